"""The map from raw columns to the series that is embedded, and its inverse.

series = (values - baseline) × scale × EOFs*
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import DTypeLike

from xkoopman import thresholds
from xkoopman.arrays import (
    NULL_VARIANCE,
    Array,
    departures,
    diagonal,
    double,
    harmonics,
    inverse_root,
    precision,
    reciprocal,
)
from xkoopman.execution.resources import scratch
from xkoopman.preprocessing.statistics import ColumnStatistics, regress
from xkoopman.records.axis import WEEKS, Design, trend_terms


@dataclass(frozen=True)
class Scaling:
    """How the user wants the columns centred, standardized and weighted."""

    center: bool
    standardize: str | bool  # "variable", "feature" or False
    sizes: tuple[int, ...]  # the number of features in each variable
    weights: Array | None = None  # (feature,) areas

    @property
    def root_weights(self) -> Array:
        """The factor that each feature's weight gives its values."""
        return np.sqrt(
            np.ones(sum(self.sizes)) if self.weights is None else np.nan_to_num(self.weights)
        )

    @property
    def weightless(self) -> Array:
        """Which features have no weight beside the largest of their variable, such as a pole's."""
        weights = np.ones(sum(self.sizes)) if self.weights is None else self.weights
        largest = np.fmax.reduceat(weights, np.cumsum([0, *self.sizes[:-1]]))
        return np.asarray(weights < NULL_VARIANCE * np.repeat(largest, self.sizes))


@dataclass(frozen=True)
class Preparation:
    """Take off a baseline, fill what is missing, scale, and project on EOFs if there are any.

    The last axis of each array runs over all columns, kept or not.
    """

    kept: Array  # whether a column has any values
    active: Array  # whether it also takes part in the series, and is not set aside
    baseline: Array  # (season, column); NaN for a season that had no data
    slopes: Array  # (term, column)
    fill: Array  # the mean of what the baseline leaves
    scale: Array
    variance: Array  # of what the baseline leaves, before scaling
    eofs: Array | None = None  # (eof, column), orthonormal
    loadings: Array | None = None  # (feature, column): without EOFs, gives weightless columns
    # (2, column): the `Design.along` between which a column's trend runs, if any is not -1 to 1
    span: Array | None = None
    unseen: Array | None = None  # the `Design.week`s in which harmonics give no baseline, if any

    @classmethod
    def shifting(cls, shift: Array, kept: Array | None = None) -> "Preparation":
        """The preparation that only takes off `shift`."""
        ones = np.ones(len(shift))
        kept = ones > 0 if kept is None else kept
        return cls(kept, kept, shift[None], np.empty((0, len(shift))), 0 * ones, ones, ones)

    @classmethod
    def identity(cls, columns: int) -> "Preparation":
        """The preparation of a series that is already prepared."""
        return cls.shifting(np.zeros(columns))

    @classmethod
    def fitted(cls, statistics: ColumnStatistics, scaling: Scaling) -> "Preparation":
        """Columns are the scaling's features, repeated for each of some independent points."""
        baseline, slopes, variance = regress(statistics)
        fill = np.zeros_like(statistics.shift)
        anomalies = statistics.seasons > 1 or statistics.terms > 0
        if not (scaling.center or anomalies):
            baseline, fill = np.zeros_like(baseline), baseline[0]
        spread = np.where(variance > 0, variance, np.abs(fill) ** 2)
        scale = scale_of(spread, statistics.alive, scaling) * statistics.alive
        if anomalies:
            scale = scale * (variance > 0)  # only rounding is left of a pure cycle or trend
        fitted = cls(statistics.alive, statistics.alive, baseline, slopes, fill, scale, variance)
        if statistics.seen is None:
            return fitted
        span, weeks = statistics.seen[:2], statistics.seen[2].astype(int)
        return replace(fitted._within(span, statistics.degree), unseen=_long_absences(weeks))

    def _within(self, span: Array, degree: int) -> "Preparation":
        """Give each column that starts late or ends early its trend's terms over its `span`."""
        is_short = _falls_short(span).any(axis=0) & (span[0] < span[1])
        if not (degree and is_short.any()):
            return self
        (first, last), (nodes, weights) = span[:, is_short], leggauss(degree + 1)
        along = (first + last) / 2 + nodes[:, None] * (last - first) / 2
        trend = np.einsum("ncd,dc->nc", trend_terms(along, degree), self.slopes[-degree:, is_short])
        baseline, slopes, own = self.baseline.copy(), self.slopes.copy(), trend_terms(nodes, degree)
        baseline[:, is_short] += weights @ trend / 2
        slopes[-degree:, is_short] = (own.T * weights) @ trend / (weights @ own**2)[:, None]
        span = np.where(is_short, span, [[-1], [1]])
        return replace(self, baseline=baseline, slopes=slopes, span=span)

    def setting_aside(self, weightless: Array) -> "Preparation":
        """Take the columns without variance, and the `weightless` ones, out of the series.

        In results, the first keep their baseline. The second follow the series by regression:
        through the EOFs, which their tiny scale leaves unchanged, or else `with_loadings`.
        """
        varies = self.power > 0
        return replace(self, active=varies & ~weightless, scale=self.scale * varies)

    @property
    def weightless(self) -> Array:
        """Which columns vary, and yet are set aside."""
        return np.asarray(~self.active & (self.scale > 0))

    @property
    def shown(self) -> Array:
        """A mask of the features among those that there would be if none were set aside."""
        return self.active[self.kept] if self.eofs is None else np.ones(len(self.eofs), bool)

    def with_loadings(self, covariance: Array) -> "Preparation":
        """Regress the weightless columns on the series, given X* X for the scaled values X."""
        among_active = covariance[self.active][:, self.active]
        loadings = precision(among_active, diagonal(among_active)) @ covariance[self.active]
        loadings[:, self.active] = np.eye(len(loadings))
        return replace(self, loadings=loadings)

    @property
    def basis(self) -> Array | None:
        """The (feature, column) map from the series to the columns; None if it only places them."""
        return self.loadings if self.eofs is None else self.eofs

    @property
    def features(self) -> int:
        """The width of the prepared series."""
        return int(self.active.sum()) if self.eofs is None else len(self.eofs)

    @property
    def power(self) -> Array:
        """Each column's mean square after scaling."""
        return np.asarray((self.variance + np.abs(self.fill) ** 2) * self.scale**2)

    @property
    def mean(self) -> Array:
        """The mean of the prepared series."""
        return self.reduce(self.fill * self.scale)

    def columns(self, columns: slice | Array, reuse_buffer: bool = False) -> "Preparation":
        """The preparation of some columns alone.

        With `reuse_buffer`, its baseline shares a buffer that this thread's next call overwrites.
        """
        arrays = {name: array for name, array in vars(self).items() if array is not None}
        if isinstance(columns, slice):
            return replace(self, **{name: array[..., columns] for name, array in arrays.items()})
        shape, dtype = (len(self.baseline), len(columns)), self.baseline.dtype
        out = {"baseline": scratch("baseline", shape, dtype)} if reuse_buffer else {}
        taken = {name: x.take(columns, -1, out.get(name), "clip") for name, x in arrays.items()}
        return replace(self, **taken)

    def expected(self, design: Design, dtype: DTypeLike | None = None) -> Array:
        """The baseline in each row of `design`, or in one row for all; maybe in scratch."""
        level, shape = self.baseline, (len(design.terms), self.baseline.shape[1])
        if design.season is not None and len(level) > 1:
            level = level.take(design.season, 0, scratch("levels", shape, level.dtype), "clip")
        if not len(self.slopes):
            return level
        slopes = self.slopes.astype(dtype or self.slopes.dtype, copy=False)
        terms = design.terms.astype(slopes.real.dtype, copy=False)
        smooth = scratch("smooth", shape, slopes.dtype)
        (np.multiply if len(slopes) == 1 else np.matmul)(terms, slopes, out=smooth)
        if self.span is not None and design.along is not None:
            short, trend = np.flatnonzero((np.abs(self.span) < 1).any(axis=0)), -design.degree
            (first, last), is_held = self.span[:, short], _falls_short(self.span[:, short])
            along = (2 * design.along[:, None] - first - last) / (last - first)
            own = trend_terms(
                along.clip(*np.where(is_held, [[-1], [1]], [[-np.inf], [np.inf]])), design.degree
            )
            smooth[:, short] = terms[:, :trend] @ slopes[:trend, short]
            smooth[:, short] += np.einsum("rcd,dc->rc", own, slopes[trend:, short])
        if self.unseen is not None and design.week is not None:
            smooth[design.week[:, None] & self.unseen > 0] = np.nan
        return np.asarray(np.add(smooth, level, out=smooth))

    def removed(self, degree: int) -> tuple[Array, Array]:
        """Each column's variance in its seasons, and in its trend of this `degree`."""
        waves, trend = np.split(np.abs(self.slopes) ** 2, [len(self.slopes) - degree])
        seasons = np.ma.masked_invalid(self.baseline).var(axis=0).filled(0) + waves.sum(axis=0) / 2
        if self.unseen is not None:  # Harmonics are wild where they were not seen.
            phases = 2 * np.pi * np.arange(WEEKS) / WEEKS
            cycle = harmonics(phases, len(waves) // 2)[:, 1:] @ self.slopes[: len(waves)]
            is_unseen = 1 << np.arange(WEEKS)[:, None] & self.unseen > 0
            seasons = np.where(self.unseen, np.ma.array(cycle, mask=is_unseen).var(axis=0), seasons)
        return seasons, 0.25 / (2 * np.arange(1, degree + 1) + 1) @ trend

    def anomalies(
        self, values: Array, design: Design, dtype: DTypeLike | None = None
    ) -> tuple[Array, Array | None]:
        """(..., row, column) `values` less the baseline, filled. Also say which were missing.

        Both are scratch arrays: use or copy them before the next call.
        """
        dtype = dtype or double(values.dtype, self.baseline.dtype)
        found = scratch("departures", values.shape, dtype)
        departures(values, self.expected(design, found.dtype), found)
        missing = np.isnan(found, out=scratch("missing", values.shape, bool))
        if not missing.any():
            return found, None
        np.copyto(found, self.fill.astype(found.dtype), where=missing)
        missing &= self.active
        return found, missing

    def scaled(self, values: Array, design: Design) -> tuple[Array, Array | None]:
        """The `anomalies`, scaled: all of the preparation but `reduce`."""
        found, missing = self.anomalies(values, design)
        if (self.scale[self.kept] != 1).any():
            found *= self.scale
        return found, missing

    def reduce(self, scaled: Array) -> Array:
        """From all columns to the prepared series."""
        if self.eofs is not None:
            return np.asarray(scaled @ self.eofs.conj().T)
        return scaled if self.active.all() else scaled[..., self.active]

    def variances(self, covariances: Array, columns: slice | Array = slice(None)) -> Array:
        """(..., feature, feature) covariances of the series as variances of some columns."""
        if self.basis is None:
            scaled = diagonal(covariances)[..., np.maximum(np.cumsum(self.active)[columns] - 1, 0)]
        else:
            eofs = self.basis[:, columns]
            rows = zip(eofs, np.moveaxis(covariances, -2, 0), strict=True)
            scaled = np.asarray(sum(((row @ eofs.conj()) * eof).real for eof, row in rows))
        # A cell with about one value in each season has no anomaly to show its variance.
        is_unknown = (self.scale[columns] == 0) & np.isnan(self.baseline[:, columns]).any(axis=0)
        unscale = np.where(
            self.kept[columns] & ~is_unknown, reciprocal(self.scale[columns]), np.nan
        )
        return np.asarray(scaled * unscale**2)

    def patterns(self, series: Array, columns: slice | Array = slice(None)) -> Array:
        """Undo `reduce` and the scaling for some columns. Those that were dropped get NaN."""
        if self.basis is None:
            scaled = series[..., np.maximum(np.cumsum(self.active)[columns] - 1, 0)]
        else:
            flat = series.reshape(-1, series.shape[-1]) @ self.basis[:, columns]
            scaled = flat.reshape(*series.shape[:-1], flat.shape[1])
        unscale = np.where(self.kept[columns], reciprocal(self.scale[columns]), np.nan)
        return np.asarray(np.multiply(scaled, unscale, out=scaled))


def _falls_short(span: Array) -> Array:
    """Return whether a trend is held before the start, and after the end, of each `span`."""
    return np.asarray([1 + span[0], 1 - span[1]] > thresholds.TREND_RUNS_ON * (span[1] - span[0]))


def _long_absences(weeks: Array) -> Array | None:
    """Return the bits of the weeks that lie in a long part of the year without any seen `weeks`."""
    year, shifts = (1 << WEEKS) - 1, range(round(thresholds.LONGEST_UNSEEN_SEASON * WEEKS))

    def turned(bits: Array, by: int) -> Array:
        return np.asarray((bits << by | bits >> (WEEKS - by)) & year)

    ends = reduce(np.bitwise_and, (turned(~weeks & year, by) for by in shifts)) * (weeks > 0)
    unseen = reduce(np.bitwise_or, (turned(ends, WEEKS - by) for by in shifts))
    return np.asarray(unseen) if unseen.any() else None


def usable_rows(missing: Array, kept: Array | int, policy: str) -> Array:
    """Which rows a window may hold, given how many of their `kept` values are missing."""
    most = {"skip": 0, "fill": kept, "pairwise": kept}.get(policy, kept - 1)
    return np.asarray((missing <= most) & (kept > 0))


def scale_of(variance: Array, alive: Array, scaling: Scaling) -> Array:
    """The factor on each column, for its weight and any standardization."""
    features = sum(scaling.sizes)
    variance = (variance * alive).reshape(-1, features)
    roots = scaling.root_weights
    if scaling.standardize == "feature":
        factor = inverse_root(variance, 0)
    elif scaling.standardize == "variable":
        starts = np.cumsum([0, *scaling.sizes[:-1]])
        totals = np.add.reduceat(variance * roots**2, starts, axis=1)
        factor = np.repeat(inverse_root(totals, 0), scaling.sizes, axis=1)
    else:
        factor = np.ones_like(variance)
    return np.asarray(factor * roots).ravel()
