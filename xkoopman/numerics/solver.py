"""The one solver, of which the four algorithms are settings."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from xkoopman.numerics import arrays
from xkoopman.numerics.arrays import Array, adjoint, diagonal, inverse_root, outer, reciprocal
from xkoopman.numerics.correlations import count_above_noise, dimensions, noise_edge, whitener
from xkoopman.numerics.moments import Moments
from xkoopman.numerics.spectrum import by_falling_modulus
from xkoopman.numerics.window import Part
from xkoopman.options import SolveOptions

# Whitening turns variances into amplitudes, and magnifies rounding in the weakest of them.
_NULL_WHITENED = 1e-9
_ROUNDING = 1e-14


class Solution(NamedTuple):
    """Eigenpairs for each series. f is about `right @ left @ f`."""

    eigenvalues: Array  # (series, mode)
    right: Array  # (series, row, mode)
    left: Array  # (series, mode, row); `left @ f` has unit mean square
    variance_fraction: Array  # (series, mode)


class Solver:
    """The singular value decomposition of G0, from which every rank follows."""

    def __init__(self, moments: Moments, options: SolveOptions) -> None:
        self.moments = moments
        self._robust = options.method == "robust"
        window = moments.window
        self._dual = window.dual if self._robust else window.now
        self._g0 = moments.gram(window.now, self._dual)
        whitened = options.whiten and self._robust
        g0 = self._g0 @ self._dual_whitener if whitened else self._g0
        self._w, self._s, vh = np.linalg.svd(g0, full_matrices=False)
        self._v = self._dual_whitener @ adjoint(vh) if whitened else adjoint(vh)
        self._live = self._s > self._s[:, :1] * (
            _NULL_WHITENED if whitened else arrays.NULL_VARIANCE
        )
        # Where X is constant, even the largest singular value is only rounding in the sums.
        left, right = (
            np.linalg.norm(vectors * reciprocal(moments.unit_scale(part))[..., None], axis=1)
            for vectors, part in ((self._w, window.now), (self._v, self._dual))
        )
        self._live = np.logical_and.accumulate(
            self._live & (self._s > _ROUNDING * left * right), axis=1
        )
        self.supported_rank: Array = np.count_nonzero(self._live, axis=1)

    @cached_property
    def _dual_whitener(self) -> Array:
        return whitener(self.moments, self._dual)

    @property
    def dual_rank(self) -> Array:
        """How many independent rows the dual has."""
        return dimensions(self._dual_whitener)

    @cached_property
    def _covariance(self) -> Array:
        now = self.moments.window.now
        return self.moments.covariance(now)

    @cached_property
    def _g1(self) -> Array:
        return self.moments.gram(self.moments.window.next, self._dual)

    def _least_variance_coordinates(self, rank: int) -> Array:
        """The left inverse of W whose output varies least, by generalized least squares.

        W* itself weighs all of f alike, although its later samples hold forcing that came after
        t. An eigenfunction from W* would grow noisier with each delay.
        """
        w, covariance = self._w[..., :rank], self._covariance
        ridge = 10 * arrays.NULL_VARIANCE * diagonal(covariance).max(axis=1)
        ridge = np.where(ridge > 0, ridge, 1)[:, None, None] * np.eye(w.shape[1])
        weights = adjoint(np.linalg.solve(covariance + ridge, w))
        inverse = np.linalg.solve(weights @ w, weights)
        return np.asarray(inverse + (np.eye(rank) - inverse @ w) @ adjoint(w))  # mends rounding

    def _projector(self, rank: int, coordinates: Array | None = None) -> Array:
        """The inverse of S, times W* or another left inverse of W."""
        coordinates = adjoint(self._w[..., :rank]) if coordinates is None else coordinates
        return np.asarray(reciprocal(self._s, self._live)[:, :rank, None] * coordinates)

    def reduced_operator(self, rank: int) -> Array:
        """The matrix A."""
        return np.asarray(self._projector(rank) @ self._g1 @ self._v[..., :rank])

    def bases(self, rank: int) -> tuple[Array, Array, Part]:
        """W; V over S; and the part of the window that is the dual. For a single series."""
        v = self._v[0, :, :rank] * reciprocal(self._s, self._live)[0, :rank]
        return self._w[0, :, :rank], v, self._dual

    def state_space(self, rank: int) -> tuple[Array, Array, Array]:
        """A, C and the map from the dual to the state. Lower ranks take their first entries."""
        first = slice(self.moments.window.features)
        output = self._g0[:, first] @ self._v[..., :rank]
        return self.reduced_operator(rank), output, adjoint(self._v[..., :rank])

    def full_operator(self, rank: int) -> Array:
        """The matrix C: G1 times the pseudo-inverse of G0."""
        return np.asarray(self._g1 @ self._v[..., :rank] @ self._projector(rank))

    def eigenvalues(self, rank: int) -> Array:
        """The eigenvalues alone, in no order."""
        return np.linalg.eigvals(self.reduced_operator(rank)).astype(complex)

    def solve(self, rank: int) -> Solution:
        """The eigenpairs, by falling modulus, with the positive frequency of a pair first."""
        values, vectors = (
            part.astype(complex) for part in np.linalg.eig(self.reduced_operator(rank))
        )
        order = by_falling_modulus(values)
        vectors = np.take_along_axis(vectors, order[:, None], axis=2)
        left = _inverse(vectors) @ self._projector(rank, self._least_variance_coordinates(rank))
        # G0 V equals W S, but keeps its relative accuracy in rows with tiny weights.
        right = self._g0 @ self._v[..., :rank] @ vectors
        loadings = self._covariance @ adjoint(left)
        overlaps = left @ loadings
        unit = inverse_root(diagonal(overlaps), 0)
        first = slice(self.moments.window.features)  # x(t), of all the samples in f(t)
        explained = _explained(loadings[:, first] * unit[:, None], overlaps * outer(unit, unit))
        return Solution(
            np.take_along_axis(values, order, axis=1),
            right * reciprocal(unit)[:, None],
            left * unit[..., None],
            explained * reciprocal(diagonal(self._covariance)[:, first].sum(axis=1, keepdims=True)),
        )

    @cached_property
    def signal_rank(self) -> Array:
        """How many directions stand above noise."""
        moments, window = self.moments, self.moments.window
        now = whitener(moments, window.now)
        if self._robust:
            found = count_above_noise(moments, self._g0, now, self._dual_whitener)
            return np.asarray(np.minimum(found, self.supported_rank))
        # EDMD has no dual, so the older half of its window stands in for one.
        middle = (window.past + window.span) // 2
        older, newer = window.samples(window.past, middle), window.samples(middle, window.span)
        found = count_above_noise(
            moments, moments.gram(newer, older), whitener(moments, newer), whitener(moments, older)
        )
        extended = whitener(moments, window.samples(window.past, window.span))
        noise_free = dimensions(extended) <= dimensions(now)
        return np.where(noise_free, self.supported_rank, np.minimum(found, self.supported_rank))

    def stands_above_noise(self) -> Array:
        """Whether any direction does. The leading one usually settles it, at little cost."""
        moments, window = self.moments, self.moments.window
        w, v = self._w[..., :1], self._v[..., :1]
        other = self._dual if self._robust else window.samples(window.span - 1, window.span)
        if not self._robust:
            v = moments.gram(other, window.now) @ w
        spreads = (adjoint(w) @ self._covariance @ w) * (adjoint(v) @ moments.covariance(other) @ v)
        shared = adjoint(w) @ moments.gram(window.now, other) @ v
        correlation = (np.abs(shared) * inverse_root(spreads.real, 0))[:, 0, 0]
        clear = correlation > noise_edge(moments, window.now.size, self._dual.size)
        if (clear | (self.supported_rank == 0)).all():
            return np.asarray(clear)
        return np.asarray(clear | (self.signal_rank > 0))


def _inverse(vectors: Array) -> Array:
    try:
        return np.linalg.inv(vectors)
    except np.linalg.LinAlgError:  # a defective operator has too few eigenvectors
        return np.linalg.pinv(vectors)


def _explained(loadings: Array, correlations: Array) -> Array:
    """Share out the variance that the eigenfunctions explain together.

    They are correlated, so each is credited through the nearest orthonormal set. The shares
    then add up, and the members of a pair get the same.
    """
    variances, directions = np.linalg.eigh(correlations)
    root = directions * inverse_root(variances, arrays.NULL_VARIANCE)[:, None] @ adjoint(directions)
    return np.asarray((np.abs(loadings @ root) ** 2).sum(axis=1))
