"""Filling holes with draws from a vector autoregression, which is fitted by stochastic EM.

A straight line or a conditional mean is smoother than the record, and would invent memory. A draw
from the conditional distribution has the record's own covariances, measurement noise included.

With F for the filter that turns the series x into white errors, its precision matrix Q = F* F is
banded. Given the present values, the missing ones m are Gaussian:

    precision = Q[m, m],    mean = -Q[m, m]⁻¹ Q[m, present] x[present]

Stochastic EM draws them, fits F to the completed series, and repeats.
"""

from dataclasses import dataclass
from functools import cached_property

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


@dataclass(frozen=True)
class Holes:
    """A series with holes. Its runs, such as the members of an ensemble, are laid end to end."""

    values: Array  # (row, feature), with NaN
    follows: Array  # (row,): whether a row comes one step after the row before it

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

    def filled(self, random: np.random.Generator) -> Array:
        """Return the values with a draw in each hole."""
        if not self.missing.any():
            return self.values
        # Each round leaves the share of the first guess that the filled steps have.
        filled_share = np.clip(1 - self.measured_shares.min(), 1e-3, 1 - 1e-3)
        rounds = np.clip(np.log(1e-3) / np.log(filled_share), _FEWEST_ROUNDS, _MOST_ROUNDS)
        series = self.as_red_noise(random)
        for _ in range(int(rounds)):
            series = self.draw(*self._moments(series), random)
        return series

    def as_red_noise(self, random: np.random.Generator) -> Array:
        """Return the values with draws of a red noise for each feature.

        Its memory is set by the mean square step, which is accurate however smooth the feature is.
        """
        mean = _mean_of_present(self.values)
        variances = _mean_of_present(np.abs(self.values - mean) ** 2)
        steps = np.abs(np.diff(self.values, axis=0)[self.follows[1:]]) ** 2
        lagged = np.maximum(variances - _mean_of_present(steps) / 2, 0) * (self.measured_shares > 0)
        covariance = np.kron(np.eye(2), np.diag(variances - lagged)) + np.tile(
            np.diag(lagged), (2, 2)
        )
        return self.draw(mean, covariance, np.inf, random)

    def _moments(self, series: Array) -> tuple[Array, Array, float]:
        """Return the mean and the covariance of a window, and how many samples they rest on."""
        rows, features = series.shape
        samples = rows * self.measured_shares.mean()
        size = min(LARGEST_SIZE, samples / thresholds.SAMPLES_PER_ENTRY_TRIED)
        in_a_run = rows / np.count_nonzero(~self.follows) / 2
        order = int(max(min(HIGHEST_ORDER, size / features, in_a_run), 1))
        mean, window = series.mean(axis=0), Window(features, order - 1)
        whole = self._neighbours[1][None, :-order] >= order
        sums = lagged_sums((series - mean)[None], window.span, None if whole.all() else whole)
        moments = Moments(sums, window, np.zeros((1, features)), True)
        return mean, moments.gram(moments.everything, moments.everything)[0], samples

    def draw(
        self, mean: Array, covariance: Array, samples: float, random: np.random.Generator
    ) -> Array:
        """Return the values with a draw in each hole, given the `covariance` of a window."""
        (rows, columns), features = np.nonzero(self.missing), len(mean)
        if not rows.size:
            return self.values
        variances = diagonal(covariance)[:features]
        unit = np.where(variances > 0, inverse_root(variances, 0), 1)
        correlations = covariance * outer(*[np.resize(unit, len(covariance))] * 2)
        highest = _BAND_VALUES // (len(rows) * features) - 1
        table = _precision_blocks(_error_filters(correlations, features, samples, highest))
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


def _error_filters(correlations: Array, features: int, samples: float, highest: int) -> Array:
    """Return the (order, lag, feature, feature) filters that give white errors one step ahead.

    They are the block rows of the inverse Cholesky factor of a window's `correlations`. The last
    has the order that scores best by the criterion of the rank, and the others serve where a run
    starts.
    """
    size, steps = len(correlations), len(correlations) // features
    factor = np.linalg.cholesky(correlations + _RIDGE * np.eye(size))
    log_determinants = 2 * np.log(diagonal(factor)).reshape(steps, features).sum(axis=1)
    costs = thresholds.PARAMETER_COST * features**2 * np.arange(steps) / samples
    order = 1 + int((log_determinants + costs)[1 : max(highest, 1) + 1].argmin())
    inverse = scipy.linalg.solve_triangular(factor, np.eye(size), lower=True)
    blocks = inverse.reshape(steps, features, steps, features).swapaxes(1, 2)
    orders, lags = np.ogrid[: order + 1, : order + 1]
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
