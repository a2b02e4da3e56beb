"""Stretches of a record that merge: the lagged sums inside each, and the halo at either end.

    sums(a + b) = sums(a) + sums(b) + sums(tail of a, then head of b)

This is the overlap-add of signal processing, so a record may be cut anywhere. The sums are kept in
blocks, for error bars to leave out or for sliding windows to add.
"""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from xkoopman.arrays import Array
from xkoopman.covariance.kernel import LaggedSums, add, lagged_sums
from xkoopman.covariance.window import Window
from xkoopman.execution.plan import merge_by_key

_MOST_BLOCKS = 28
_MANY_MEMBERS = 10
_MOST_STORED_VALUES = 2**26
UNUSABLE, STARTS_RUN, FOLLOWS = 0, 1, 2


@dataclass(frozen=True)
class Blocks:
    """Each window belongs to block ``index // length``.

    The index is its first row or, in a large ensemble, its member. Lengths in time are powers
    of two, so a record that grows by updates ends with the blocks of a single fit.
    """

    length: int
    by_member: bool = False

    @classmethod
    def choose(cls, members: int, rows: int, window: Window) -> "Blocks":
        """Return as many blocks as the jackknife can use and the memory can hold."""
        affordable = _MOST_STORED_VALUES // (window.span * window.summed_channels**2)
        most = max(1, min(_MOST_BLOCKS, affordable))
        if members >= _MANY_MEMBERS:
            return cls(-(-members // most), by_member=True)
        windows = max(1, rows - window.span + 1)
        return cls(1 << (-(-windows // most) - 1).bit_length())

    def cut(self, first: int, count: int) -> Iterator[tuple[int, slice]]:
        """Yield each block among the `count` indices from `first`, with its slice of them."""
        for block in range(first // self.length, (first + count - 1) // self.length + 1):
            start = block * self.length - first
            yield block, slice(max(start, 0), min(start + self.length, count))

    def regroup(self, sums: Mapping[int, LaggedSums], finer: "Blocks") -> dict[int, LaggedSums]:
        """Return `sums`, which are kept in `finer` blocks, merged into these."""
        return pool([{key * finer.length // self.length: part} for key, part in sums.items()])


@dataclass(frozen=True)
class UnevenBlocks(Blocks):
    """Block k holds the windows that start from ``edges[k - 1]`` on, and before ``edges[k]``."""

    edges: tuple[int, ...] = ()

    def cut(self, first: int, count: int) -> Iterator[tuple[int, slice]]:
        low, high = (bisect_right(self.edges, row) for row in (first, first + count - 1))
        inner = (edge - first for edge in self.edges[low:high])
        for block, (start, stop) in enumerate(pairwise([0, *inner, count]), low):
            yield block, slice(start, stop)


def pool(parts: Sequence[Mapping[int, LaggedSums]]) -> dict[int, LaggedSums]:
    """Return the sums of all `parts`, added block by block."""
    return dict(sorted(merge_by_key(parts, add).items()))


@dataclass(frozen=True)
class Samples:
    """Consecutive rows of some members, and how each links to the row before it."""

    values: Array  # (series, member, time, channel), finite
    links: Array  # (series, member, time): UNUSABLE, STARTS_RUN or FOLLOWS

    @property
    def length(self) -> int:
        return int(self.links.shape[2])

    def rows(self, rows: slice) -> "Samples":
        """Return a copy of some rows, so that a halo does not keep its whole chunk in memory."""
        return Samples(self.values[:, :, rows].copy(), self.links[:, :, rows].copy())


def _concatenate(parts: Sequence[Samples], axis: int = 2) -> Samples:
    values = np.concatenate([part.values for part in parts], axis=axis)
    return Samples(values, np.concatenate([part.links for part in parts], axis=axis))


@dataclass(frozen=True)
class PartialSums:
    """What is kept of the rows from `row` on, of the members from `member` on."""

    span: int
    blocks: Blocks
    member: int
    row: int
    head: Samples  # the first span-1 rows
    tail: Samples  # the last span-1 rows
    sums: dict[int, LaggedSums]
    # Whether only the windows that lack some of their values count. The samples then have masks.
    holed: bool = False

    @classmethod
    def of(
        cls, samples: Samples, span: int, blocks: Blocks, member: int, row: int, holed: bool = False
    ) -> "PartialSums":
        head, tail = samples.rows(slice(span - 1)), samples.rows(slice(1 - span, None))
        empty = cls(span, blocks, member, row, head, tail, {}, holed)
        return replace(empty, sums=_block_sums(samples, empty, row))

    def without_holes(self) -> "PartialSums":
        """Return the `holed` stretch of the same rows, which must have been complete."""
        head, tail = (
            Samples(np.concatenate([x.values, np.ones_like(x.values)], axis=3), x.links)
            for x in (self.head, self.tail)
        )
        return replace(self, head=head, tail=tail, sums={}, holed=True)

    def shortened(self, span: int, rows: int) -> "PartialSums":
        """Return the sums of a whole record of `rows`, for a shorter span.

        The windows that only fit into the tail are added. Those before a gap are lost.
        """
        last = _block_sums(self.tail, replace(self, span=span), rows - self.tail.length)
        sums = pool([{block: each.shortened(span) for block, each in self.sums.items()}, last])
        head, tail = self.head.rows(slice(span - 1)), self.tail.rows(slice(1 - span, None))
        return replace(self, span=span, head=head, tail=tail, sums=sums)


def join(parts: Sequence[PartialSums]) -> PartialSums:
    """Merge the sums of consecutive rows, adding the windows that straddle each cut."""
    first = parts[0]
    halo = first.span - 1
    head, tail, sums = first.head, first.tail, [first.sums]
    for part in parts[1:]:
        seam = _concatenate([tail, part.head])
        sums += [_block_sums(seam, first, part.row - tail.length), part.sums]
        if head.length < halo:
            head = _concatenate([head, part.head]).rows(slice(halo))
        tail = part.tail if part.tail.length == halo else seam.rows(slice(-halo, None))
    return replace(first, head=head, tail=tail, sums=pool(sums))


def stack(parts: Sequence[PartialSums]) -> PartialSums:
    """Merge the sums of the same rows and consecutive members."""
    head = _concatenate([part.head for part in parts], axis=1)
    tail = _concatenate([part.tail for part in parts], axis=1)
    return replace(parts[0], head=head, tail=tail, sums=pool([part.sums for part in parts]))


def whole_windows(links: Array, span: int) -> Array:
    """Return a mask of the rows from which `span` usable rows follow one another."""
    windows = links.shape[-1] - span + 1
    breaks = np.cumsum(links != FOLLOWS, axis=-1, dtype=np.int32)
    whole: Array = breaks[..., span - 1 :] == breaks[..., :windows]
    whole &= links[..., :windows] != UNUSABLE
    return whole


def _block_sums(samples: Samples, stretch: PartialSums, row: int) -> dict[int, LaggedSums]:
    """Return the lagged sums in each block, for samples of a `stretch` that start at this `row`."""
    span, blocks = stretch.span, stretch.blocks
    members, windows = samples.links.shape[1], samples.length - span + 1
    if windows < 1:
        return {}
    if blocks.by_member:
        cuts = {block: np.s_[:, part, :] for block, part in blocks.cut(stretch.member, members)}
    else:
        starts = blocks.cut(row, windows)
        cuts = {block: np.s_[:, :, part.start : part.stop + span - 1] for block, part in starts}
    values, links = samples.values, samples.links
    by_block = {
        at: _pooled_sums(values[x], links[x], span, stretch.holed) for at, x in cuts.items()
    }
    return {block: sums for block, sums in by_block.items() if sums is not None}


def _pooled_sums(values: Array, links: Array, span: int, holed: bool) -> LaggedSums | None:
    """Lay the members end to end, each starting a run, so that one call sums them all."""
    series, members, _, channels = values.shape
    if members > 1:
        links = links.copy()
        links[..., 0] = np.minimum(links[..., 0], STARTS_RUN)
    values, links = values.reshape(series, -1, channels), links.reshape(series, -1)
    if not holed and links[:, 0].all() and links[:, 1:].min() == FOLLOWS:
        return lagged_sums(values, span)
    starts = whole_windows(links, span)
    if holed:
        present = values[..., channels // 2 :] != 0
        for is_uniform in present.all(axis=2), ~present.any(axis=2):
            starts &= ~whole_windows(links * is_uniform, span)
    return lagged_sums(values, span, starts) if starts.any() else None
