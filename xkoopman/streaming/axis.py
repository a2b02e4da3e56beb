"""The time axis as the passes see it: runs of evenly spaced rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from xkoopman.numerics.arrays import Array
from xkoopman.numerics.survey import Design


@dataclass(frozen=True)
class Axis:
    """Its size depends on the number of runs, and not on the number of rows."""

    length: int
    step: float
    run_starts: Array  # the first is negative if row 0 continues an earlier run
    run_positions: Array  # the time of each run's first row, in the units of `step`
    describe: Callable[[Array], Design] | None = None  # the seasons and trend at any times

    def rows(self, rows: slice) -> "Axis":
        """The axis of some consecutive rows."""
        start, stop, _ = rows.indices(self.length)
        first, last = np.searchsorted(self.run_starts, [start, stop - 1], side="right")
        starts, positions = self.run_starts[first - 1 : last], self.run_positions[first - 1 : last]
        return Axis(stop - start, self.step, starts - start, positions, self.describe)

    def continuing(self) -> "Axis":
        """The same axis, with row 0 following on from an earlier record."""
        back = np.arange(len(self.run_starts)) == 0
        positions = self.run_positions - back * self.step
        return replace(self, run_starts=self.run_starts - back, run_positions=positions)

    def follows(self) -> Array:
        """Whether each row comes one step after the row before."""
        follows = np.ones(self.length, bool)
        follows[self.run_starts[self.run_starts >= 0]] = False
        return follows

    def positions(self, rows: Array | None = None) -> Array:
        """The time of each row, or of some."""
        rows = np.arange(self.length) if rows is None else rows
        run = np.searchsorted(self.run_starts, rows, side="right") - 1
        return np.asarray(self.run_positions[run] + (rows - self.run_starts[run]) * self.step)

    @property
    def end(self) -> float:
        """The time of the last row."""
        return float(self.rows(slice(-1, None)).positions()[0])

    def later(self) -> "Axis":
        """The axis one step on."""
        return replace(self, run_positions=self.run_positions + self.step)

    def design(self) -> Design:
        """The seasons and trend of each row."""
        if self.describe is None:
            return Design.constant(self.length)
        return self.describe(self.positions())
