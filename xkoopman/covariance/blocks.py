"""The blocks that sums are kept in: for error bars to leave out, or for sliding windows to add."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from xkoopman.covariance.lagged_sums import LaggedSums, add
from xkoopman.covariance.window import Window
from xkoopman.execution.plan import merge_by_key

_MOST_BLOCKS = 28
_MANY_MEMBERS = 10
_MOST_STORED_VALUES = 2**26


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
