"""Column statistics: sums, and from them each column's climatology and trend by least squares.

    x(t) = level[season(t)] + Σⱼ slopeⱼ termⱼ(t) + anomaly(t)

The levels are eliminated first (Frisch–Waugh), which leaves a small system for the slopes.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike

from xkoopman import thresholds
from xkoopman.arrays import (
    NULL_VARIANCE,
    Array,
    column_squares,
    column_sums,
    departures,
    double,
    reciprocal,
)
from xkoopman.execution.resources import scratch
from xkoopman.records.axis import Axis, Design
from xkoopman.records.sample import scattered_rows

_VALUES_IN_A_RUN = 500
_CACHED_VALUES = 2**16
_NOTHING_SEEN = np.array([[2.0], [-2.0], [0.0]])


@dataclass(frozen=True)
class ColumnStatistics:
    """Sums over the values that are present, taken about `shift` to keep their precision.

    `response` holds the sums of each column times the season indicators, the terms and any probes.
    `exposure` holds the same sums of 1, then those of each term within each
    season and of each product of terms. It has a single column if it is the same for every
    column that is alive.
    """

    seasons: int
    terms: int
    alive: Array  # (column,): whether any value is present
    shift: Array  # (column,)
    squares: Array  # (column,)
    response: Array
    exposure: Array
    degree: int = 0  # of the trend, whose terms are the last
    seen: Array | None = None  # (3, column): the first and last `Design.along`, and all its `week`s

    @classmethod
    def of(
        cls,
        values: Array,
        design: Design,
        reuse_buffer: bool = False,
    ) -> "ColumnStatistics":
        """Of (row, column) `values`, in which NaN is missing.

        With `reuse_buffer`, the result shares a buffer that this thread's next call overwrites.
        """
        missing = np.isnan(values, out=scratch("absent", values.shape, bool))
        alive = np.ones(values.shape[1], bool)
        shift = values[0].astype(double(values.dtype))
        present = np.ones((len(values), 1))
        if gappy := missing.any():
            alive = np.asarray(~missing.all(axis=0))
            late = np.flatnonzero(alive & missing[0])
            shift[late] = values[missing[:, late].argmin(axis=0), late]
            shift[~alive] = 0
            live_rows = ~missing.all(axis=1, keepdims=True)
            uniform = missing.size - np.count_nonzero(missing) == live_rows.sum() * alive.sum()
            present = (live_rows if uniform else ~missing).astype(float)
        shifted = departures(values, shift, scratch("shifted", values.shape, shift.dtype))
        if gappy:
            np.copyto(shifted, 0, where=missing)
        terms = design.terms
        factors = terms if design.probes is None else np.hstack([terms, design.probes])
        exposure = [design.season_sums(present), factors.T @ present]
        exposure += [design.season_sums(term[:, None] * present) for term in terms.T]
        exposure += [(terms * term[:, None]).T @ present for term in terms.T]
        shape = design.seasons + factors.shape[1], values.shape[1]
        dtype = shift.dtype
        response = scratch("response", shape, dtype) if reuse_buffer else np.empty(shape, dtype)
        design.season_sums(shifted, response[: design.seasons])
        np.matmul(factors.T, shifted, out=response[design.seasons :])
        sums = column_squares(shifted), response, np.concatenate(exposure)
        seen = _seen(design, present > 0, alive)
        return cls(design.seasons, terms.shape[1], alive, shift, *sums, design.degree, seen)

    @classmethod
    def of_departures(cls, shifted: Array, shift: Array) -> "ColumnStatistics | None":
        """Of complete (row, column) values less `shift`; None if it is too far off."""
        total, squares = column_sums(shifted)[None], column_squares(shifted)
        if not (np.abs(total[0]) ** 2 <= 0.99 * len(shifted) * squares).all():
            return None
        alive, exposure = np.ones(len(shift), bool), np.full((1, 1), float(len(shifted)))
        return cls(1, 0, alive, shift, squares, total, exposure)

    @property
    def count(self) -> Array:
        return np.asarray(self.exposure[: self.seasons].sum(axis=0, dtype=float) * self.alive)

    @property
    def mean(self) -> Array:
        return np.asarray(self.shift + self._total / np.maximum(self.count, 1))

    @property
    def varies(self) -> Array:
        """Whether each column has more than one value, beyond rounding."""
        with np.errstate(all="ignore"):  # Infinities are reported elsewhere.
            spread = self.squares - self.count * np.abs(self.mean - self.shift) ** 2
        return np.asarray(~(spread <= 1e-10 * self.squares))

    @property
    def _total(self) -> Array:
        return np.asarray(
            np.ones(self.seasons, self.response.real.dtype) @ self.response[: self.seasons],
            self.shift.dtype,
        )

    def columns(self, columns: slice | Array) -> "ColumnStatistics":
        """The statistics of some columns, in double precision."""
        exposure = self.exposure[:, columns] if self.exposure.shape[1] > 1 else self.exposure
        own = self.alive[columns], self.shift[columns], self.squares[columns]
        response = self.response[:, columns].astype(self.shift.dtype, copy=False)
        return type(self)(self.seasons, self.terms, *own, response, np.asarray(exposure, float))

    def brief(self) -> "ColumnStatistics":
        """Only what gives each column's count and mean. The rest is as large as a climatology."""
        sums = self._total[None], self.count[None]
        return ColumnStatistics(1, 0, self.alive, self.shift, self.squares, *sums)

    def of_chosen(self, summed: Axis, chosen: Axis, live: Array) -> "ColumnStatistics":
        """Return the statistics of a `chosen` design, from those of the `summed` candidates.

        If it has terms, each column that is alive must have all the `live` (member, row) values.
        """
        candidates, design = (x.design(scattered_rows(x.length)) for x in (summed, chosen))
        response, counts = self.response[: self.seasons], self.exposure[: self.seasons]
        if design.seasons < self.seasons:
            response, counts = self._total[None].astype(response.dtype), counts.sum(axis=0)[None]
        own = replace(self, seasons=design.seasons, response=response, exposure=counts)
        if candidates.probes is None or not design.terms.size:
            return own
        picks = np.linalg.lstsq(candidates.probes, design.terms)[0].T.astype(response.real.dtype)
        response = np.vstack([response, picks @ self.response[self.seasons :]])
        cuts = [slice(at, at + _CACHED_VALUES) for at in range(0, chosen.length, _CACHED_VALUES)]
        designs = (chosen.rows(cut).design().repeated(len(live)) for cut in cuts)
        zeros = (np.where(live[:, cut], 0.0, np.nan).reshape(-1, 1) for cut in cuts)
        like = merge_rows(list(map(self.of, zeros, designs)))
        seen = None if like.seen is None else np.where(self.alive, like.seen, _NOTHING_SEEN)
        return replace(
            like,
            alive=self.alive,
            shift=self.shift,
            squares=self.squares,
            response=response,
            seen=seen,
        )


def _seen(design: Design, present: Array, alive: Array) -> Array | None:
    """Return `ColumnStatistics.seen`, for a (row, column) mask or one for all that are `alive`."""
    if design.along is None and design.week is None:
        return None
    along, week = (
        np.broadcast_to(0 if x is None else x[:, None], present.shape)
        for x in (design.along, design.week)
    )
    first, last = along.min(0, initial=2, where=present), along.max(0, initial=-2, where=present)
    seen = [first, last, np.bitwise_or.reduce(week, 0, initial=0, where=present)]
    return np.where(alive, seen, _NOTHING_SEEN)


def merge_rows(parts: Sequence[ColumnStatistics]) -> ColumnStatistics:
    """Merge statistics of the same columns."""
    merged = parts[0]
    for part in parts[1:]:
        shift = np.where(merged.alive, merged.shift, part.shift)
        response, squares = merged.response + part.response, merged.squares + part.squares
        if (move := np.where(part.alive, part.shift - shift, 0)).any():
            squares += 2 * (move.conj() * part._total).real + part.count * np.abs(move) ** 2
            move = move.astype(response.dtype)
            for sums, exposure in zip(response, part.exposure, strict=False):  # within the cache
                sums += exposure.astype(move.real.dtype) * move
        if (merged.alive == part.alive).all() and merged.exposure.shape == part.exposure.shape:
            exposure = merged.exposure + part.exposure
        else:
            dtype = response.real.dtype
            exposure = _of_each_column(merged, dtype) + _of_each_column(part, dtype)
        alive = merged.alive | part.alive
        if (seen := merged.seen) is not None and part.seen is not None:
            weeks = seen[2].astype(int) | part.seen[2].astype(int)
            seen = np.array([np.fmin(seen[0], part.seen[0]), np.fmax(seen[1], part.seen[1]), weeks])
        sums = squares, response, exposure, merged.degree, seen
        merged = ColumnStatistics(merged.seasons, merged.terms, alive, shift, *sums)
    return merged


def _of_each_column(statistics: ColumnStatistics, dtype: DTypeLike) -> Array:
    exposure = statistics.exposure.astype(dtype, copy=False)
    return exposure if exposure.shape[1] > 1 else np.asarray(exposure * statistics.alive)


def side_by_side(
    parts: Iterable[tuple[Array, ColumnStatistics]], width: int, single: bool
) -> ColumnStatistics:
    """Put statistics of the same rows in their columns, one at a time. Other columns are not alive.

    With `single`, the sums that are as large as a climatology are kept in single precision.
    """
    whole = None
    for columns, part in parts:
        real = np.float32 if single else float
        if whole is None:
            alive, shift = np.zeros(width, bool), np.zeros(width, part.shift.dtype)
            response = np.zeros((len(part.response), width), real if single else shift.dtype)
            seen = None if part.seen is None else np.tile(_NOTHING_SEEN, width)
            sums = np.zeros(width), response, 0 * part.exposure[:, :1], part.degree, seen
            whole = ColumnStatistics(part.seasons, part.terms, alive, shift, *sums)
        if not part.alive.any():
            continue
        if whole.exposure.shape[1] == part.exposure.shape[1] == 1 and not whole.alive.any():
            whole = replace(whole, exposure=part.exposure)
        elif whole.exposure.shape[1] > 1 or not np.array_equal(whole.exposure, part.exposure):
            whole = replace(whole, exposure=_of_each_column(whole, real))
            _place(whole.exposure, columns, _of_each_column(part, real))
        whole.alive[columns], whole.shift[columns] = part.alive, part.shift
        whole.squares[columns] = part.squares
        _place(whole.response, columns, part.response)
        if whole.seen is not None:
            whole.seen[:, columns] = part.seen
    assert whole is not None
    return replace(whole, shift=whole.shift * whole.alive)


def _place(whole: Array, columns: Array, part: Array) -> None:
    """`whole[:, columns] = part`, which is much quicker a run at a time, as the sea's runs are."""
    edges = [0, *np.flatnonzero(np.diff(columns) != 1) + 1, len(columns)]
    if len(edges) > len(whole) * len(columns) / _VALUES_IN_A_RUN:
        whole[:, columns] = part
        return
    for start, stop in pairwise(edges):
        whole[:, columns[start] : columns[start] + stop - start] = part[:, start:stop]


def regress(statistics: ColumnStatistics) -> tuple[Array, Array, Array]:
    """The levels, which are NaN for a season with no data; the slopes; and the variance left."""
    width, dtype = len(statistics.alive), statistics.shift.dtype
    # A climatology is large, and need be no finer than the sums that give it.
    coarse = statistics.response.dtype if statistics.seasons > 1 else dtype
    levels = np.empty((statistics.seasons, width), coarse)
    found = levels, np.empty((statistics.terms, width), dtype), np.empty(width)
    null = 1e-5 if statistics.exposure.dtype == np.float32 else 1e-10
    step = max(_CACHED_VALUES // statistics.seasons, 16)
    for start in range(0, width, step):
        cut = slice(start, start + step)
        for whole, part in zip(found, _regress(statistics.columns(cut), null), strict=True):
            whole[..., cut] = part
    return found


def _regress(statistics: ColumnStatistics, null: float) -> tuple[Array, Array, Array]:
    seasons, terms = statistics.seasons, statistics.terms
    counts, totals = statistics.exposure[:seasons], statistics.response[:seasons]
    per_value = reciprocal(counts)
    levels = totals * per_value
    residual = statistics.squares - np.einsum("sc,sc->c", levels.conj(), totals).real
    slopes = np.zeros((terms, len(statistics.alive)), levels.dtype)
    if terms:
        rest = statistics.exposure[len(statistics.response) :]
        term_totals = rest[: terms * seasons].reshape(terms, seasons, -1)
        products = rest[terms * seasons :].reshape(terms, terms, -1)
        normal = products - np.einsum("isc,jsc->ijc", term_totals, term_totals * per_value)
        cross = statistics.response[seasons : seasons + terms] - (term_totals * levels).sum(axis=1)
        sizes, axes = np.linalg.eigh(normal.transpose(2, 0, 1))
        floor = null * np.einsum("iic->c", products)[:, None]
        inverse = axes * reciprocal(sizes, sizes > floor)[:, None] @ axes.swapaxes(1, 2)
        slopes = (inverse @ cross.T[..., None])[..., 0].T
        for means, slope in zip(term_totals * per_value, slopes, strict=True):
            levels -= means * slope
        residual = residual - (slopes.conj() * cross).real.sum(axis=0)
    variance = np.where(residual > NULL_VARIANCE * statistics.squares, residual, 0)
    if seasons > 1:  # a season's only value is its own mean, and leaves no anomaly
        lone = (counts == 1).sum(axis=0)
        variance = variance * (lone <= thresholds.MOST_LONE_VALUES * statistics.count)
    levels += statistics.shift
    if not counts.all():
        levels[(counts == 0) & statistics.alive] = np.nan
    return levels, slopes, variance / np.maximum(statistics.count, 1)
