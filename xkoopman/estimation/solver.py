"""The one solver: regression with instrumental variables, at a reduced rank.

The model is f(t+1) = K f(t) + noise. Least squares is biased, as the noise is correlated with
f(t). The dual g(t) is the instrument: it is correlated with f(t), but not with the noise. So

    G0 = E[f(t) g(t)*] ≈ W S V*,    G1 = E[f(t+1) g(t)*],    A = S⁻¹ W* G1 V

and A has the eigenvalues of K. That is Algorithm 4 of Wanner and Mezić. Their Algorithm 3 keeps
every singular value, and with g = f the two are EDMD, their Algorithms 2 and 1.

A forcing adds a term in its values U within f. Those are regressed out of both sides first.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from xkoopman import thresholds
from xkoopman.arguments import flag, number_or, one_of
from xkoopman.arrays import (
    NULL_VARIANCE,
    Array,
    adjoint,
    diagonal,
    fixed_rotation,
    inverse_root,
    outer,
    reciprocal,
)
from xkoopman.covariance.moments import (
    Moments,
    count_above_noise,
    dimensions,
    given_forcing,
    noise_edge,
    whitener,
)
from xkoopman.covariance.window import Part
from xkoopman.statespace.modes import Modes, by_falling_modulus

# Whitening turns variances into amplitudes, and magnifies rounding in the weakest of them.
_NULL_WHITENED = 1e-9
_ROUNDING = 1e-14
# The iteration squares the singular values, and so needs them to lie within this range.
_ITERATIONS, _SPARE_VECTORS, _MOST_SQUARED_RANGE = 2, 12, 1e5


@dataclass(frozen=True)
class SolveOptions:
    """The arguments that decide how the sums are solved."""

    rank: int | Literal["auto"] | None = "auto"
    method: str = "robust"
    whiten: bool = True
    oversampling: float = 1.0  # the rows for each independent one, in a record that was smoothed
    drops_stop_band: bool = False  # whether whitening leaves out what such smoothing has removed
    in_eofs: bool = False  # whether the features are principal components, and so share one unit

    def __post_init__(self) -> None:
        object.__setattr__(self, "rank", number_or("rank", self.rank, 1, "auto", None))
        object.__setattr__(self, "method", one_of("method", self.method, "robust", "edmd"))
        object.__setattr__(self, "whiten", flag("whiten", self.whiten))

    @property
    def least_rank(self) -> int:
        return self.rank if isinstance(self.rank, int) else 1


class _Factors(NamedTuple):
    w: Array
    inverse_s: Array  # 0 for singular values that are rounding
    v: Array


class Solver:
    """The singular value decomposition of G0, from which every rank follows. It is lazy."""

    def __init__(self, moments: Moments, options: SolveOptions, near: Array | None = None) -> None:
        """With `leading` vectors of much the same moments, `near`, it finds only so many itself."""
        self._near = near
        self.whole = moments = copy(moments)
        moments.oversampling = options.oversampling
        moments.least_variance = thresholds.STOP_BAND if options.drops_stop_band else NULL_VARIANCE
        self.options = options
        self.moments = given_forcing(moments, moments.window.past)
        self._robust = options.method == "robust"
        self._dual = moments.window.dual if self._robust else moments.window.now

    @cached_property
    def _g0(self) -> Array:
        return self.moments.gram(self.moments.window.now, self._dual)

    @cached_property
    def _svd(self) -> _Factors:
        if self._near is not None:
            return self._iterated(self._near)
        whitened = self.options.whiten and self._robust
        g0 = self._g0 @ self._dual_whitener if whitened else self._g0
        w, s, vh = np.linalg.svd(g0, full_matrices=False)
        v = self._dual_whitener @ adjoint(vh) if whitened else adjoint(vh)
        live = s > s[:, :1] * (_NULL_WHITENED if whitened else NULL_VARIANCE)
        # Where X is constant, even the largest singular value is only rounding in the sums.
        left, right = (
            np.linalg.norm(vectors * reciprocal(self.moments.unit_scale(part))[..., None], axis=1)
            for vectors, part in ((w, self.moments.window.now), (v, self._dual))
        )
        live = np.logical_and.accumulate(live & (s > _ROUNDING * left * right), axis=1)
        return _Factors(w, reciprocal(s, live), v)

    def _iterated(self, w: Array) -> _Factors:
        """Return the leading factors by subspace iteration on G0 cov(g)⁻¹ G0*, from `w` on."""
        weights = np.linalg.solve(self.moments.gram(self._dual, self._dual), adjoint(self._g0))
        for _ in range(_ITERATIONS):
            w = np.linalg.qr(self._g0 @ (weights @ w))[0]
        squares, rotation = (
            x[..., ::-1] for x in np.linalg.eigh(adjoint(w) @ self._g0 @ (weights @ w))
        )
        inverse_s, w = inverse_root(squares, 0), w @ rotation
        return _Factors(w, inverse_s, weights @ w * inverse_s[:, None])

    def leading(self, rank: int) -> Array | None:
        """Return the vectors from which a replicate can start; None if it must be factored whole.

        There are more than the `rank`, so that a mode of noise can still change places with others.
        """
        count, inverse_s = 2 * rank + _SPARE_VECTORS, self._svd.inverse_s[0]
        is_plain = self._robust and self.options.whiten and not self.moments.window.masked
        if not is_plain or 2 * count > len(inverse_s) or self.dual_rank[0] < self._dual.size:
            return None
        is_sound = 0 < inverse_s[count] < _MOST_SQUARED_RANGE * inverse_s[0]
        return self._svd.w[..., :count] if is_sound else None

    @property
    def supported_rank(self) -> Array:
        """How many singular values are more than rounding."""
        return np.asarray(np.count_nonzero(self._svd.inverse_s, axis=1))

    @cached_property
    def _dual_whitener(self) -> Array:
        return whitener(self.moments, self._dual)

    @property
    def dual_rank(self) -> Array:
        """How many independent entries the dual has."""
        return dimensions(self._dual_whitener)

    @cached_property
    def _covariance(self) -> Array:
        return self.moments.covariance(self.moments.window.now)

    @cached_property
    def _g1(self) -> Array:
        return self.moments.gram(self.moments.window.next, self._dual)

    def _least_variance_coordinates(self, rank: int) -> Array:
        """Return the left inverse of W whose output varies least, by generalized least squares.

        W* itself weighs all of f alike, although its later samples hold forcing that came after
        t. An eigenfunction from W* would grow noisier with each delay.
        """
        w, covariance = self._svd.w[..., :rank], self._covariance
        ridge = 10 * NULL_VARIANCE * diagonal(covariance).max(axis=1)
        ridge = np.where(ridge > 0, ridge, 1)[:, None, None] * np.eye(w.shape[1])
        weights = adjoint(np.linalg.solve(covariance + ridge, w))
        inverse = np.linalg.solve(weights @ w, weights)
        # One step of refinement mends the rounding.
        return np.asarray(inverse + (np.eye(rank) - inverse @ w) @ adjoint(w))

    def _projector(self, rank: int, coordinates: Array | None = None) -> Array:
        """Return the inverse of S, times W* or another left inverse of W."""
        coordinates = adjoint(self._svd.w[..., :rank]) if coordinates is None else coordinates
        return np.asarray(self._svd.inverse_s[:, :rank, None] * coordinates)

    def reduced_operator(self, rank: int) -> Array:
        """Return A = S⁻¹ W* G1 V."""
        return np.asarray(self._projector(rank) @ self._g1 @ self._svd.v[..., :rank])

    def bases(self, rank: int) -> tuple[Array, Array, Part]:
        """Return W U, V S⁻¹ U and the part that is the dual, for one series and a fixed U."""
        w, v = self._svd.w[0, :, :rank], self._svd.v[0, :, :rank] * self._svd.inverse_s[0, :rank]
        rotation = fixed_rotation(w)
        return w @ rotation, v @ rotation, self._dual

    def state_space(self, rank: int) -> tuple[Array, Array, Array]:
        """Return A, C and the map from dual to state. A lower rank takes their first entries."""
        first = slice(self.moments.window.features)
        output = self._g0[:, first] @ self._svd.v[..., :rank]
        return self.reduced_operator(rank), output, adjoint(self._svd.v[..., :rank])

    def full_operator(self, rank: int) -> Array:
        """Return G1 times the pseudo-inverse of G0, which acts on f itself."""
        return np.asarray(self._g1 @ self._svd.v[..., :rank] @ self._projector(rank))

    def eigenpairs(self, rank: int) -> tuple[Array, Array]:
        """Return the eigenvalues in no order, and their right eigenvectors at any scale."""
        values, vectors = np.linalg.eig(self.reduced_operator(rank))
        return values.astype(complex), self._g0 @ self._svd.v[..., :rank] @ vectors

    def _ordered(self, rank: int) -> tuple[Array, Array]:
        """Return the eigenvalues of A by falling modulus, and its eigenvectors."""
        operator = self.reduced_operator(rank)
        # Most maps have rank 1, and LAPACK's calls would take a tenth of their time.
        if rank == 1:
            return operator[..., 0].astype(complex), np.ones(operator.shape, complex)
        values, vectors = (x.astype(complex) for x in np.linalg.eig(operator))
        order = by_falling_modulus(values)
        return np.take_along_axis(values, order, 1), np.take_along_axis(vectors, order[:, None], 2)

    def coordinates(self, rank: int) -> tuple[Array, Array, Array, Part]:
        """Return the eigenvalues, vectors with L G0 R = 1 and L G1 R = λ for each, and the dual."""
        values, vectors = self._ordered(rank)
        left, right = _inverse(vectors) @ self._projector(rank), self._svd.v[..., :rank] @ vectors
        return values, left, right, self._dual

    def solve(self, rank: int) -> Modes:
        """Return the modes by falling modulus, with the positive frequency of a pair first."""
        values, vectors = self._ordered(rank)
        left = _inverse(vectors) @ self._projector(rank, self._least_variance_coordinates(rank))
        # G0 V equals W S, but keeps its relative accuracy in entries with tiny weights.
        right = self._g0 @ self._svd.v[..., :rank] @ vectors
        return scaled_modes(values, right, left, self._covariance, self.moments.window.features)

    @cached_property
    def signal_rank(self) -> Array:
        """How many canonical correlations stand above the noise edge."""
        moments, window = self.moments, self.moments.window
        now = whitener(moments, window.now)
        if self._robust:
            count = count_above_noise(moments, self._g0, now, self._dual_whitener)
            return np.asarray(np.minimum(count, self.supported_rank))
        # EDMD has no dual, so the older half of its window stands in for one.
        middle = (window.past + window.span) // 2
        older, newer = window.samples(window.past, middle), window.samples(middle, window.span)
        whiteners = whitener(moments, newer), whitener(moments, older)
        count = count_above_noise(moments, moments.gram(newer, older), *whiteners)
        extended = whitener(moments, window.samples(window.past, window.span))
        noise_free = dimensions(extended) <= dimensions(now)
        return np.where(noise_free, self.supported_rank, np.minimum(count, self.supported_rank))

    def stands_above_noise(self) -> Array:
        """Return whether any direction does. The leading one usually settles it cheaply."""
        moments, window = self.moments, self.moments.window
        w, v = self._svd.w[..., :1], self._svd.v[..., :1]
        instrument = self._dual if self._robust else window.samples(window.span - 1, window.span)
        if not self._robust:
            v = moments.gram(instrument, window.now) @ w
        variances = adjoint(w) @ self._covariance @ w
        variances = variances * (adjoint(v) @ moments.covariance(instrument) @ v)
        covariance = adjoint(w) @ moments.gram(window.now, instrument) @ v
        correlation = (np.abs(covariance) * inverse_root(variances.real, 0))[:, 0, 0]
        clear = correlation > noise_edge(moments, window.now.size, self._dual.size)
        if (clear | (self.supported_rank == 0)).all():
            return np.asarray(clear)
        return np.asarray(clear | (self.signal_rank > 0))


def scaled_modes(
    values: Array, right: Array, left: Array, covariance: Array, features: int
) -> Modes:
    """Return the modes with amplitudes of unit variance, given the `covariance` of f.

    Their shares are those of x(t), which is the first `features` entries of f(t).
    """
    loadings = covariance @ adjoint(left)
    overlaps = left @ loadings
    unit = inverse_root(diagonal(overlaps), 0)
    explained = _explained(loadings[:, :features] * unit[:, None], overlaps * outer(unit, unit))
    shares = explained * reciprocal(diagonal(covariance)[:, :features].sum(1, keepdims=True))
    return Modes(values, right * reciprocal(unit)[:, None], left * unit[..., None], shares)


def _inverse(vectors: Array) -> Array:
    try:
        return np.linalg.inv(vectors)
    except np.linalg.LinAlgError:  # A defective operator has too few eigenvectors.
        return np.linalg.pinv(vectors)


def _explained(loadings: Array, correlations: Array) -> Array:
    """Return each eigenfunction's part in the variance that they explain together.

    They are correlated, so each is credited through the nearest orthonormal set. The shares
    then add up, and the members of a pair get the same.
    """
    variances, directions = np.linalg.eigh(correlations)
    root = directions * inverse_root(variances, NULL_VARIANCE)[:, None] @ adjoint(directions)
    return np.asarray((np.abs(loadings @ root) ** 2).sum(axis=1))
