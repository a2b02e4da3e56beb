"""Filling the holes of a wide record from a few common factors, which are fitted by EM.

    x(t) = mean + W z(t) + noise,    z ~ N(0, I)

It is probabilistic PCA (Tipping and Bishop 1999), with a noise variance for each cell, on the
values that are present. Stations that never overlap are tied together by those that overlap both.
"""

from typing import NamedTuple

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array, adjoint, column_squares, diagonal, outer, root, upright
from xkoopman.records.regions import even_cuts
from xkoopman.statespace.system import normal

_LEAST_NOISE = 1e-8  # This share of a cell's variance keeps a noise-free record well posed.
_ITERATIONS, _SPARE_PATTERNS, _BATCH_VALUES = 8, 12, 2**22
_ENOUGH_VALUES = 1000  # of each cell, which is 50 for each of the most factors
_MOST_ROUNDS, _LEAST_GAIN = 40, 1e-3  # The gain is in the mean logarithm of the noise.


class Factors(NamedTuple):
    """The model of each cell."""

    mean: Array  # (cell,)
    loadings: Array  # (cell, factor)
    noise: Array  # (cell,): its variance

    def given(self, values: Array, present: Array) -> tuple[Array, Array]:
        """Return the mean and the covariance of z in each row. `values` has 0 in its holes."""
        count, weights = self.loadings.shape[1], self.loadings.conj() / self.noise[:, None]
        overlaps = sum(
            _weighted_sums(present[:, cut], outer(weights[cut], self.loadings[cut].conj()))
            for cut in _batches(self)
        )
        covariances = np.linalg.inv(overlaps + np.eye(count))
        evidence = values @ weights - present @ (self.mean[:, None] * weights)
        return (covariances @ evidence[..., None])[..., 0], covariances

    def scores(self, values: Array, random: np.random.Generator) -> Array:
        """Return a draw of z for each row, and NaN for factors that the row hardly shows."""
        present = ~np.isnan(values)
        means, covariances = self.given(np.where(present, values, 0), 1.0 * present)
        white = normal(random, (*means.shape, 1), np.isrealobj(means))
        draws = means + (np.linalg.cholesky(covariances) @ white)[..., 0]
        # A weak factor is uncertain even in a complete row.
        least = diagonal(self.given(self.mean[None], np.ones((1, len(self.mean))))[1])
        seen = 1 - diagonal(covariances) > thresholds.LEAST_SEEN_OF_A_FACTOR * (1 - least)
        return np.where(seen, draws, np.nan)

    def of_cells(self, cells: slice) -> "Factors":
        return Factors(*(each[cells] for each in self))

    def common_part(self, scores: Array) -> Array:
        """Return the (row, cell) values that these `scores` give without noise."""
        return np.asarray(self.mean + scores @ self.loadings.T)


def _weighted_sums(weights: Array, matrices: Array) -> Array:
    """Return a sum of Hermitian `matrices` for each row of `weights`, from one triangle of them."""
    rows, columns = np.triu_indices(size := matrices.shape[1])
    places = np.zeros((size, size), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    sums = (weights @ matrices[:, rows, columns]).take(places, axis=1)
    return np.where(np.tri(size, dtype=bool), sums.conj(), sums) if np.iscomplexobj(sums) else sums


def _batches(factors: Factors) -> list[slice]:
    """Return cuts of the cells that are few enough for each to have a matrix."""
    cells, count = factors.loadings.shape
    return even_cuts(cells, _BATCH_VALUES // (count + 1) ** 2)


def fitted_factors(values: Array, count: int, random: np.random.Generator) -> Factors:
    """Return at most so many factors of (row, cell) `values` with NaN: those above the noise."""
    present = 1.0 * ~np.isnan(values)
    counts = present.sum(axis=0)
    mean = np.nansum(values, axis=0) / np.maximum(counts, 1)
    values = np.where(present, values - mean, 0)
    # A sample may have too little of a cell to show its spread. It then gets the usual one.
    spread = np.sqrt(column_squares(values) / np.maximum(counts, 1))
    spread = np.where(spread > 0, spread, np.median(spread[spread > 0]))
    values /= spread
    # The eigenvalues of noise alone reach (1 + √ratio)², by the law of Marchenko and Pastur.
    cells, ratio = len(mean), len(mean) / len(values)
    least_gain = thresholds.FACTOR_MARGIN * (2 * ratio**0.5 + ratio) / present.mean()
    factors = Factors(np.zeros(cells), np.zeros((cells, 0)), np.ones(cells))
    # Some rows find the factors as well as all do, which then only have to refine them.
    stride = max(int(counts.min()) // _ENOUGH_VALUES, 1)
    whole = (values, present)
    some = np.sort(np.random.default_rng(0).permutation(len(values))[::stride])
    values, present = values[some], present[some]
    # The factors are taken in by doubling. If all came at once, each era of a network would start
    # with its own, and one cycle would stay split among them.
    for size in np.unique(np.minimum(2 ** np.arange(count.bit_length() + 1), count)):
        scores = factors.given(values, present)[0]
        rest = values - present * factors.common_part(scores)
        more = _leading_patterns(rest, size - scores.shape[1], random)
        if size == 1:  # The pattern fades away from the largest era, but its signs hold.
            more = np.sign(more) / 2
        factors = factors._replace(loadings=np.hstack([factors.loadings, more]))
        for _ in range(_MOST_ROUNDS):
            before, factors = factors, _regressed(values, present, factors)
            if np.average(np.log(before.noise / factors.noise), weights=counts) < _LEAST_GAIN:
                break
        if _gains(factors)[0][0] < least_gain * stride**0.5:
            break
    gains, axes = _gains(factors := _regressed(*whole, factors) if stride > 1 else factors)
    clear = max(int((gains > least_gain).sum()), 1)
    loadings, weak = np.split(factors.loadings @ axes[:, ::-1] * spread[:, None], [clear], axis=1)
    noise = factors.noise * spread**2 + column_squares(weak.T)
    # Rounding decides the sign of an axis, and must not decide what the seed draws.
    return Factors(mean + factors.mean * spread, loadings * upright(loadings), noise)


def _gains(factors: Factors) -> tuple[Array, Array]:
    """Return the rising ratios of signal to noise along the factors' axes, and those axes."""
    return np.linalg.eigh(adjoint(factors.loadings) / factors.noise @ factors.loadings)


def _leading_patterns(values: Array, count: int, random: np.random.Generator) -> Array:
    """Return (cell, factor) loadings for (row, cell) `values`, by subspace iteration.

    Eras that hardly overlap have nearly equal singular values, and only the converged pattern
    gives them matching signs. EM cannot mend those later, so some spare patterns speed it up.
    """
    patterns = random.standard_normal((values.shape[1], count + _SPARE_PATTERNS))
    for _ in range(_ITERATIONS):
        scores = np.linalg.qr(values @ patterns.conj())[0]
        patterns = values.T @ scores.conj() / len(values) ** 0.5
    directions, sizes, _ = np.linalg.svd(patterns, full_matrices=False)
    return np.asarray((directions * upright(directions) * sizes)[:, :count])


def _regressed(values: Array, present: Array, before: Factors) -> Factors:
    """Return each cell's regression on the factors, in the rows where it is present.

    A station with few values would be fitted exactly. So the spread of the loadings over all cells
    serves as a prior for each, and their mean noise as one for its noise (empirical Bayes).
    """
    scores, covariances = before.given(values, present)
    count, counts = scores.shape[1], present.sum(axis=0)
    design = np.column_stack([scores, np.ones(len(scores))])
    squares = outer(design.conj(), design.conj())
    squares[:, :count, :count] += covariances.conj()
    cross, earlier = values.T @ design.conj(), np.column_stack([before.loadings, before.mean])
    centre = earlier.mean(axis=0)
    scatter = (earlier - centre).T @ (earlier - centre).conj() / len(earlier)
    prior_precision = np.linalg.inv(scatter + np.eye(count + 1) / counts.mean())
    slopes, fitted = np.empty((2, *cross.shape, 1), cross.dtype)
    for cut in _batches(before):
        normal_matrices = _weighted_sums(present[:, cut].T, squares)
        prior = prior_precision * before.noise[cut, None, None]
        slopes[cut] = np.linalg.solve(
            normal_matrices + prior, (cross[cut] + prior @ centre)[..., None]
        )
        fitted[cut] = normal_matrices @ slopes[cut]
    slopes = slopes[..., 0]
    explained = (slopes.conj() * (2 * cross - fitted[..., 0])).real
    errors = np.maximum(counts - explained.sum(axis=1), 0)  # Each cell has a mean square of 1.
    noise = (errors + (count + 1) * errors.sum() / counts.sum()) / (counts + count + 1)
    # Giving z a mean of 0 and a covariance of I again speeds EM up (parameter expansion).
    level, loadings = scores.mean(axis=0), slopes[:, :count]
    covariance = squares[:, :count, :count].mean(axis=0).conj() - outer(level, level)
    mean = slopes[:, count] + loadings @ level
    return Factors(mean, loadings @ root(covariance), np.maximum(noise, _LEAST_NOISE))
