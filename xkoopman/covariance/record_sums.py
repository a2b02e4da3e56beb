"""The lagged sums of a whole record, kept in blocks: all that an estimate needs of the data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from xkoopman.arrays import Array
from xkoopman.covariance.kernel import LaggedSums, add
from xkoopman.covariance.moments import Moments, Timing
from xkoopman.covariance.stretches import Blocks, PartialSums, Samples
from xkoopman.covariance.window import Window


@dataclass(frozen=True)
class RecordSums:
    """The sums of a record, which give its moments: whole, less a block, or in a shorter window."""

    window: Window
    origin: Array  # (1, channel): the summed samples are departures from it
    center: bool
    blocks: Blocks
    by_block: dict[int, LaggedSums]
    tail: Samples  # the last rows, from which an update continues
    length: int  # in rows
    timing: Timing
    measured: float = 1.0  # the share of the samples that were not imputed
    copies: int = 1  # how many members measure one and the same course

    @property
    def count(self) -> int:
        """The number of complete windows."""
        return sum(int(sums.count[0]) for sums in self.by_block.values())

    @property
    def stretch(self) -> PartialSums:
        """The record as a stretch that a later one can be joined to."""
        tail = self.tail
        return PartialSums(self.window.span, self.blocks, 0, 0, tail, tail, self.by_block)

    def _total(self) -> LaggedSums:
        with np.errstate(all="ignore"):  # Moments refuses sums that overflow.
            return add(list(self.by_block.values()))

    def _moments(self, sums: LaggedSums) -> Moments:
        share = self.measured / self.copies
        return Moments(sums, self.window, self.origin, self.center, self.timing, share)

    def moments(self) -> Moments:
        """Return the moments. They are assembled anew each time, as they can take gigabytes."""
        return self._moments(self._total())

    def leaving_out_blocks(self) -> Iterator[Moments]:
        """Yield the moments without each block in turn."""
        total = self._total()
        return (self._moments(add([total, -sums])) for sums in self.by_block.values())

    def within(self, window: Window) -> "RecordSums":
        """Return the sums of a shorter `window`. Those that fit only just before a gap are lost."""
        shorter = self.stretch.shortened(window.span, self.length)
        return replace(self, window=window, by_block=shorter.sums, tail=shorter.tail)

    def emptied(self, window: Window) -> "RecordSums":
        """Return no sums at all, on the same timing and for another `window`."""
        return replace(self, window=window, by_block={}, tail=self.tail.rows(slice(0)))

    def of_channels(self, window: Window, kept: Array, scale: Array) -> "RecordSums":
        """Return the sums of the `kept` channels times their `scale`, as those of `window`."""
        narrowed = replace(self, window=window, origin=(self.origin * scale)[:, kept])
        kept, scale = self.window.for_summed(kept), self.window.for_summed(scale[kept])
        if kept.all() and (scale == 1).all():
            return narrowed
        by_block = {block: sums.of_channels(kept, scale) for block, sums in self.by_block.items()}
        tail = Samples(self.tail.values[..., kept] * scale, self.tail.links)
        return replace(narrowed, by_block=by_block, tail=tail)
