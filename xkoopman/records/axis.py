"""The time axis as the passes see it: runs of evenly spaced rows, with their seasons."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from xkoopman.arrays import Array

MOST_OFFSET = 0.25  # of a step, between a time and the row that stands for it


@dataclass(frozen=True)
class Design:
    """What a column's baseline depends on, for each row: a season and some smooth terms."""

    seasons: int
    season: Array | None  # (row,); None where there is one season
    terms: Array  # (row, term)

    @classmethod
    def constant(cls, rows: int) -> "Design":
        return cls(1, None, np.empty((rows, 0)))

    def repeated(self, members: int) -> "Design":
        """For the rows of several members, laid end to end."""
        if members == 1:
            return self
        season = None if self.season is None else np.tile(self.season, members)
        return Design(self.seasons, season, np.tile(self.terms, (members, 1)))

    def coarse(self, most: int) -> "Design":
        """With neighbouring seasons joined, so that at most `most` occur."""
        if self.season is None:
            return self
        occurring, season = np.unique(self.season, return_inverse=True)
        seasons = max(min(most, len(occurring)), 1)
        return Design(seasons, season * seasons // len(occurring), self.terms)

    @cached_property
    def _membership(self) -> "scipy.sparse.csr_array":
        rows = len(self.terms)
        places = self.season, np.arange(rows)
        return scipy.sparse.csr_array((np.ones(rows), places), (self.seasons, rows))

    def season_sums(self, values: Array, out: Array | None = None) -> Array:
        """(row, column) to (season, column)."""
        out = np.empty((self.seasons, values.shape[1]), values.dtype) if out is None else out
        if self.season is None:
            np.matmul(np.ones((1, len(values))), values, out=out)
        elif (counts := np.diff(self._membership.indptr)).max() > 1:
            out[...] = self._membership @ values
        else:  # no more than a year
            out[counts == 0], out[self.season] = 0, values
        return out


@dataclass(frozen=True)
class Axis:
    """Its size depends on the number of runs, and not on the number of rows."""

    length: int
    step: float
    run_starts: Array  # the first is negative if row 0 continues an earlier run
    run_positions: Array  # the time of each run's first row, in the units of `step`
    describe: Callable[[Array], Design] | None = None  # the seasons and trend at any times
    unbroken: bool = False  # whether each row follows the last, although the times jump

    def rows(self, rows: slice) -> "Axis":
        """The axis of some consecutive rows."""
        start, stop, _ = rows.indices(self.length)
        first, last = np.searchsorted(self.run_starts, [start, stop - 1], side="right")
        starts, positions = self.run_starts[first - 1 : last], self.run_positions[first - 1 : last]
        return Axis(
            stop - start, self.step, starts - start, positions, self.describe, self.unbroken
        )

    def continuing(self) -> "Axis":
        """The same axis, with row 0 following on from an earlier record."""
        back = np.arange(len(self.run_starts)) == 0
        positions = self.run_positions - back * self.step
        return replace(self, run_starts=self.run_starts - back, run_positions=positions)

    def follows(self) -> Array:
        """Whether each row comes one step after the row before."""
        follows = np.ones(self.length, bool)
        follows[self.run_starts[self.run_starts >= 0]] = self.unbroken
        return follows

    def absences(self) -> Array:
        """How many steps are absent before each run but the first."""
        ends = self.run_positions[:-1] + np.diff(self.run_starts) * self.step
        return np.asarray(np.maximum(np.round((self.run_positions[1:] - ends) / self.step), 0), int)

    def padded(self, most: int, before: int = 0) -> tuple["Axis", Array]:
        """With up to `most` rows in each gap and `before` it; and where the old rows then lie."""
        added = np.cumsum([min(before, most), *np.minimum(self.absences(), most)])
        starts, positions = self.run_starts + added, self.run_positions.astype(float)
        rows = np.arange(self.length)
        rows += np.repeat(added, np.diff(np.maximum(self.run_starts, 0), append=self.length))
        starts[0], positions[0] = self.run_starts[0], positions[0] - added[0] * self.step
        return Axis(int(rows[-1]) + 1, self.step, starts, positions, self.describe, True), rows

    def positions(self, rows: Array | None = None) -> Array:
        """The time of each row, or of some."""
        rows = np.arange(self.length) if rows is None else rows
        run = np.searchsorted(self.run_starts, rows, "right") - 1 if len(self.run_starts) > 1 else 0
        return np.asarray(self.run_positions[run] + (rows - self.run_starts[run]) * self.step)

    def rows_at(self, times: Array) -> tuple[Array, Array]:
        """The row at each of these times, or -1; and how many steps the nearest row lies off."""
        own = self.positions()
        rows = np.minimum(np.searchsorted(own, times - self.step / 2), len(own) - 1)
        offsets = np.abs(own[rows] - times) / self.step
        return np.where(offsets <= MOST_OFFSET, rows, -1), offsets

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
