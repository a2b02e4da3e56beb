"""The time axis as the passes see it: runs of evenly spaced rows, with their seasons."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from xkoopman import thresholds
from xkoopman.arrays import Array

MOST_OFFSET = 0.25  # of a step, between a time and the row that stands for it
WEEKS = 52
_JUDGED_ROWS = 2**15


def trend_terms(along: Array, degree: int) -> Array:
    """Return half of Legendre's P₁ to P_degree, on a new last axis. Beyond ±1 they go on straight.

    They are orthogonal between -1 and 1, and have no mean there. Their slope at 1 is k (k + 1) / 2.
    """
    within, orders = np.clip(along, -1, 1), np.arange(1, degree + 1)
    terms = np.polynomial.legendre.legvander(within, degree)[..., 1:]
    if (beyond := along != within).any():
        slopes = orders * (orders + 1) / 2 * within[beyond][:, None] ** (orders + 1)
        terms[beyond] += slopes * (along - within)[beyond][:, None]
    return np.asarray(terms / 2)


@dataclass(frozen=True)
class Design:
    """What a column's baseline depends on, for each row: a season and some smooth terms."""

    seasons: int
    season: Array | None  # (row,); None where there is one season
    terms: Array  # (row, term); the last ones are the trend's
    degree: int = 0  # of the trend
    along: Array | None = None  # (row,): for a trend, the time from -1 to 1 over the fitted record
    week: Array | None = None  # (row,): for harmonics, a bit for the week of the year
    probes: Array | None = None  # (row, probe): terms that are summed, in case they are chosen

    @classmethod
    def constant(cls, rows: int) -> "Design":
        return cls(1, None, np.empty((rows, 0)))

    def repeated(self, members: int) -> "Design":
        """For the rows of several members, laid end to end."""
        if members == 1:
            return self
        by_row = {name: x for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        tiled: dict[str, Any] = {name: np.concatenate([x] * members) for name, x in by_row.items()}
        return replace(self, **tiled)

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

    def without_short_absences(self, longest: int) -> tuple["Axis", Array]:
        """With rows for each absence of at most the `longest` steps; and where the old rows lie."""
        absent, starts = self.absences(), self.run_starts
        added = np.cumsum([0, *np.where(absent <= longest, absent, 0)])
        rows = np.arange(self.length) + added.repeat(np.diff(starts.clip(0), append=self.length))
        breaks = np.append(True, (absent > longest) | (absent == 0))
        starts, positions = (starts + added)[breaks], self.run_positions[breaks]
        return Axis(int(rows[-1]) + 1, self.step, starts, positions, self.describe), rows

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

    def design(self, rows: Array | None = None) -> Design:
        """The seasons and trend of each row, or of some."""
        if self.describe is None:
            return Design.constant(self.length if rows is None else len(rows))
        return self.describe(self.positions(rows))


class Gaps(NamedTuple):
    """How missing steps break a record up."""

    rows: int  # that are usable
    runs: int  # of such rows that follow each other
    holes: int  # the short ones among the gaps between those runs
    longest: int  # the most steps that a hole may last

    @classmethod
    def of(cls, usable: Array, axis: Axis, longest: int) -> "Gaps":
        """Count them for a (member, row) mask. A hole lasts for at most the `longest` steps."""
        runs, steps = len(usable) * len(axis.run_starts), np.tile(axis.absences(), len(usable))
        if not usable.all():
            joined = np.pad(usable[:, 1:] & usable[:, :-1] & axis.follows()[1:], [(0, 0), (1, 1)])
            members, firsts = np.divmod(np.flatnonzero(usable & ~joined[:, :-1]), axis.length)
            lasts = np.flatnonzero(usable & ~joined[:, 1:]) % axis.length
            steps = np.round((axis.positions(firsts[1:]) - axis.positions(lasts[:-1])) / axis.step)
            runs, steps = len(firsts), steps[np.diff(members) == 0] - 1
        holes = int(np.count_nonzero((steps > 0) & (steps <= longest)))
        if holes and _recur(usable, axis, longest):
            holes = longest = 0
        return cls(int(np.count_nonzero(usable)), runs, holes, longest)


def _recur(usable: Array, axis: Axis, longest: int) -> bool:
    """Whether the gaps leave some lag with few pairs, as in a record of winters."""
    members, rows = np.divmod(np.flatnonzero(usable)[-_JUDGED_ROWS:], axis.length)
    steps = np.round(np.diff(axis.positions(rows)) / axis.step).astype(int).clip(1, longest + 1)
    mask = np.bincount(np.append(0, np.where(np.diff(members), longest + 1, steps).cumsum()))
    size = 1 << (len(mask) + longest).bit_length()
    lags = np.arange(1, min(longest, axis.length // 4) + 2)
    pairs = np.fft.irfft(np.abs(np.fft.rfft(mask, size)) ** 2)[lags]
    by_chance = mask.mean() ** 2 * (len(mask) - lags)
    return bool((pairs < thresholds.LEAST_PAIR_COVERAGE * by_chance).any())
