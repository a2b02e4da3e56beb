"""Filling holes with draws from a vector autoregression, which is fitted by stochastic EM.

A straight line or a conditional mean is smoother than the record, and would invent memory. A draw
from the conditional distribution has the record's own covariances, measurement noise included.

With F for the filter that turns the series x into white errors, its precision matrix Q = F* F is
banded. Given the present values, the missing ones m are Gaussian:

    precision = Q[m, m],    mean = -Q[m, m]⁻¹ Q[m, present] x[present]

Stochastic EM draws them, fits F to the completed series, and repeats. Where the dynamics follow the
season, each season has its own F, and its holes are drawn given all the others (Gibbs sampling).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from xkoopman import thresholds
from xkoopman.arrays import Array, adjoint, diagonal, inverse_root, outer
from xkoopman.covariance.kernel import lagged_sums
from xkoopman.covariance.moments import Moments
from xkoopman.covariance.window import Window
from xkoopman.statespace.recursion import Varying
from xkoopman.statespace.system import normal

_RIDGE = 1e-10  # White noise of this share keeps a noise-free series well posed.
# These limit the time and the memory that it takes.
HIGHEST_ORDER, LARGEST_SIZE, _BAND_VALUES = 32, 200, 2**25
_FEWEST_ROUNDS, _MOST_ROUNDS = 6, 40
_SEASONAL_ROUNDS, _SWEEPS = 6, 3


class Lagged(NamedTuple):
    """The mean of a row and the covariance of a window, which give an autoregression."""

    mean: Array
    covariance: Array
    samples: float  # that they rest on. With infinitely many, the order is the window's.


@dataclass(frozen=True)
class Holes:
    """A series with holes. Its runs, such as the members of an ensemble, are laid end to end."""

    values: Array  # (row, feature), with NaN
    follows: Array  # (row,): whether a row comes one step after the row before it
    seasons: Array | None = None  # (row,): a number for each, if the dynamics follow them

    @cached_property
    def missing(self) -> Array:
        return np.asarray(np.isnan(self.values))

    @cached_property
    def _neighbours(self) -> tuple[Array, Array]:
        """How many rows of its own run come before each row, and how many after it."""
        starts = np.flatnonzero(~self.follows)
        lengths = np.diff(starts, append=len(self.follows))
        before = np.arange(len(self.follows)) - starts.repeat(lengths)
        return before, lengths.repeat(lengths) - before - 1

    @cached_property
    def measured_shares(self) -> Array:
        """Each feature's share of the steps from row to row that were measured at both ends."""
        both = ~(self.missing[1:] | self.missing[:-1])[self.follows[1:]]
        return np.asarray(both.sum(axis=0) / max(len(both), 1))

    def learned(self, random: np.random.Generator) -> Lagged:
        """Return the moments of the complete series, by stochastic EM."""
        rows, features = self.values.shape
        samples = rows * self.measured_shares.mean()
        size = min(LARGEST_SIZE, samples / thresholds.SAMPLES_PER_ENTRY_TRIED)
        in_a_run = rows / np.count_nonzero(~self.follows) / 2
        order = int(max(min(HIGHEST_ORDER, size / features, in_a_run), 1))
        # Each round leaves the share of the first guess that the filled steps have.
        filled_share = np.clip(1 - self.measured_shares.min(), 1e-3, 1 - 1e-3)
        rounds = np.clip(np.log(1e-3) / np.log(filled_share), _FEWEST_ROUNDS, _MOST_ROUNDS)
        series = self.as_red_noise(random)
        for _ in range(int(rounds) - 1):
            series = self.draw(
                series.mean(axis=0), self._covariance(series, order), samples, random
            )
        return Lagged(series.mean(axis=0), self._covariance(series, order), samples)

    def by_season(self, annual: Lagged, random: np.random.Generator) -> dict[int, Lagged]:
        """Return each season's moments. One that has few windows keeps near the `annual` ones."""
        features = len(annual.mean)
        order = _best_order(_correlations(annual.covariance, features)[0], features, annual.samples)
        size, found = (order + 1) * features, dict[int, Lagged]()
        if self.seasons is None or len(self.values) <= order:
            return found
        series = self.draw(*annual, random)
        for _ in range(_SEASONAL_ROUNDS):
            for season in np.unique(self.seasons).tolist():
                # A row takes part in its own prediction, and most of all in the next one's.
                own = np.equal(self.seasons, season)
                ends = own[order:] | own[order - 1 : -1]
                weight = ends.sum() / (ends.sum() + 2 * size)
                covariance = weight * self._covariance(series, order, ends)
                covariance = covariance + (1 - weight) * annual.covariance[:size, :size]
                found[season] = Lagged(annual.mean, covariance, np.inf)
            series = self._swept(series, found, random)
        return found

    def filled(
        self, annual: Lagged, by_season: dict[int, Lagged], random: np.random.Generator
    ) -> Array:
        """Return the values with a draw in each hole."""
        series = self.draw(*annual, random)
        for _ in range(_SWEEPS):
            series = self._swept(series, by_season, random)
        return series

    def _swept(
        self, series: Array, by_season: dict[int, Lagged], random: np.random.Generator
    ) -> Array:
        """Return the complete `series` with the holes of each season in turn drawn again."""
        for season, lagged in by_season.items():
            own = self.missing & np.asarray(self.seasons == season)[:, None]
            series = Holes(np.where(own, np.nan, series), self.follows).draw(*lagged, random)
        return series

    def as_red_noise(self, random: np.random.Generator) -> Array:
        """Return the values with draws of a red noise for each feature.

        Its memory is set by the mean square step, which is accurate however smooth the feature is.
        """
        mean = _mean_of_present(self.values)
        variances = _mean_of_present(np.abs(self.values - mean) ** 2)
        steps = np.abs(np.diff(self.values, axis=0)[self.follows[1:]]) ** 2
        lagged = np.maximum(variances - _mean_of_present(steps) / 2, 0) * (self.measured_shares > 0)
        at_0, at_1 = np.diag(variances), np.diag(lagged)
        return self.draw(mean, np.block([[at_0, at_1], [at_1, at_0]]), np.inf, random)

    def _covariance(self, series: Array, order: int, chosen: Array | bool = True) -> Array:
        """Return the covariance of the windows of `order` + 1 rows, or of some `chosen` ones."""
        window = Window(series.shape[1], order - 1)
        whole = (self._neighbours[1][None, :-order] >= order) & chosen
        anomalies = (series - series.mean(axis=0))[None]
        sums = lagged_sums(anomalies, window.span, None if whole.all() else whole)
        moments = Moments(sums, window, np.zeros((1, window.features)), True)
        return np.asarray(moments.gram(moments.everything, moments.everything)[0])

    def draw(
        self, mean: Array, covariance: Array, samples: float, random: np.random.Generator
    ) -> Array:
        """Return the values with a draw in each hole, given the `covariance` of a window."""
        (rows, columns), features = np.nonzero(self.missing), len(mean)
        if not rows.size:
            return self.values
        correlations, unit = _correlations(covariance, features)
        highest = max(_BAND_VALUES // (len(rows) * features) - 1, 1)
        size = (highest + 1) * features
        table = _precision_blocks(_error_filters(correlations[:size, :size], features, samples))
        order = table.shape[1] - 1
        before, after = (np.minimum(each, order) for each in self._neighbours)
        kinds = before * (order + 1) + after

        known, gappy = np.where(self.missing, 0, (self.values - mean) * unit), np.unique(rows)
        coupling = np.zeros((len(gappy), features), np.result_type(known, table))
        for lag in range(order + 1):
            later = known.take(gappy + lag, 0, mode="clip")
            coupling += Varying(table[:, lag], kinds[gappy]).adjoint @ later
            if lag:
                earlier = np.maximum(gappy - lag, 0)
                pushes = known[earlier] * (before[gappy] >= lag)[:, None]
                coupling += Varying(table[:, lag], kinds[earlier]) @ pushes

        band = np.zeros((_bandwidth(rows, order), len(rows)), coupling.dtype, order="F")
        for offset, entries in enumerate(band):
            first, second = slice(len(rows) - offset), slice(offset, None)
            lags = rows[second] - rows[first]
            blocks = kinds[rows[first]], np.minimum(lags, order)
            entries[first] = table[(*blocks, columns[second], columns[first])] * (lags <= order)
        # With Q[m, m] = L L*, a draw is L*⁻¹ (L⁻¹ b + white noise).
        factor = scipy.linalg.cholesky_banded(band, True, lower=True, check_finite=False)
        solve = scipy.linalg.get_blas_funcs("tbsv", [factor])
        half = solve(len(band) - 1, factor, -coupling[self.missing[gappy]], lower=1)
        half += normal(random, half.shape, np.isrealobj(half))
        draws = solve(len(band) - 1, factor, half, lower=1, trans=2)
        series = self.values.copy()
        series[self.missing] = mean[columns] + draws / unit[columns]
        return series


def _mean_of_present(values: Array) -> Array:
    return np.asarray(np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1))


def _bandwidth(rows: Array, order: int) -> int:
    """Return the most of these rising `rows` that lie within `order` of the first of them."""
    return int((np.searchsorted(rows, rows + order, "right") - np.arange(len(rows))).max())


def _correlations(covariance: Array, features: int) -> tuple[Array, Array]:
    """Return a window's correlations, and the factors that give each feature unit variance."""
    variances = diagonal(covariance)[:features]
    unit = np.where(variances > 0, inverse_root(variances, 0), 1)
    ridge = _RIDGE * np.eye(len(covariance))
    return covariance * outer(*[np.resize(unit, len(covariance))] * 2) + ridge, unit


def _best_order(correlations: Array, features: int, samples: float) -> int:
    """Return the order of the autoregression that scores best by the criterion of the rank."""
    logarithms = 2 * np.log(diagonal(np.linalg.cholesky(correlations))).reshape(-1, features)
    costs = thresholds.PARAMETER_COST * features**2 * np.arange(len(logarithms)) / samples
    return 1 + int((logarithms.sum(axis=1) + costs)[1:].argmin())


def _error_filters(correlations: Array, features: int, samples: float) -> Array:
    """Return the (order, lag, feature, feature) filters that give white errors one step ahead.

    They are the block rows of the inverse Cholesky factor of a window's `correlations`. The last
    has the best order, and the others serve where a run starts.
    """
    order = _best_order(correlations, features, samples)
    steps, size = order + 1, (order + 1) * features
    factor = np.linalg.cholesky(correlations[:size, :size])
    inverse = scipy.linalg.solve_triangular(factor, np.eye(size), lower=True)
    blocks = inverse.reshape(steps, features, steps, features).swapaxes(1, 2)
    orders, lags = np.ogrid[:steps, :steps]
    return np.asarray(blocks[orders, orders - lags] * (lags <= orders)[..., None, None])


def _precision_blocks(filters: Array) -> Array:
    """Return the blocks Q[t + lag, t] as (kind of row t, lag, feature, feature).

    A row's kind is how many rows come before it in its run, and how many after, up to the order.
    It takes part in the errors of the rows t + ahead, each of which adds a term.
    """
    order = len(filters) - 1
    before, ahead, lags = np.ogrid[: order + 1, : order + 1, : order + 1]
    used = np.minimum(before + ahead, order)
    terms = adjoint(filters[used, ahead - lags]) @ filters[used, ahead]
    terms *= (lags <= ahead)[..., None, None]
    return np.asarray(terms.cumsum(axis=1).reshape(-1, *terms.shape[2:]))
