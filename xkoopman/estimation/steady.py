"""The state-space model whose dynamics are the same all year, from the modes and the moments.

The state is the expected f, in an orthonormal basis Q of the modes. With the modes as the columns
of V, and Λ for their eigenvalues, A = (Q* V) Λ (Q* V)⁻¹, and C is the first rows of Q.

The filter from a complete window to that state is a Wiener filter: the regression of later samples
on the latest ones, which weighs each by its noise.
With s(t) the state that one window predicts, and e(t) = x(t) - C s(t),

    Σ = cov e,    K = cov(s(t+1) - A s(t), e) Σ⁻¹
"""

from dataclasses import replace

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import (
    Array,
    adjoint,
    column_squares,
    diagonal,
    fixed_rotation,
    inverse_root,
    left_inverse,
    outer,
    precision,
)
from xkoopman.covariance.moments import Moments, whitener
from xkoopman.covariance.window import Part
from xkoopman.estimation.forcing import InputMatrices
from xkoopman.statespace.modes import Modes
from xkoopman.statespace.system import StateSpace, WindowFilter

_MOST_REFINEMENTS = 5000
_NOISE_FREE = 1e-8


def trusted_directions(moments: Moments, in_eofs: bool) -> Array | None:
    """Return the (feature, direction) basis that forecasts may draw on; None if that is all.

    A regression gives large weights to the faint differences between nearly redundant features.
    If those later grow, forecasts blow up. Without noise, they are exact and can stay.
    """
    window = moments.window
    if window.features == 1:
        return None
    covariance = moments.covariance(window.samples(0, 1))[0]
    unit = np.ones(window.features) if in_eofs else inverse_root(diagonal(covariance), 0)
    variances, directions = np.linalg.eigh(covariance * outer(unit, unit))
    if (strong := variances > thresholds.FAINT_DIRECTION * variances[-1]).all():
        return None
    earlier, last = window.samples(0, window.span - 1), window.samples(window.span - 1, window.span)
    explained = column_squares((moments.gram(last, earlier) @ whitener(moments, earlier))[0].T)
    is_exact = (explained > (1 - _NOISE_FREE) * diagonal(moments.gram(last, last)[0])).all()
    return None if is_exact else unit[:, None] * directions[:, strong]


def trusted_precision(covariance: Array, variances: Array, trusted: Array | None) -> Array:
    """Return the inverse covariance of some samples, within the `trusted` directions of each."""
    if trusted is None:
        return precision(covariance, variances)
    basis = np.kron(np.eye(covariance.shape[-1] // len(trusted)), trusted)
    within = adjoint(basis) @ covariance @ basis
    return np.asarray(basis @ precision(within, diagonal(within)) @ adjoint(basis))


def regression(moments: Moments, target: Part, samples: Part, trusted: Array | None) -> Array:
    """Return the slope of a `target` on the `trusted` directions of some `samples`."""
    cross = moments.gram(target, samples)[0]
    if trusted is not None:
        return np.asarray(
            cross @ trusted_precision(moments.covariance(samples)[0], np.empty(0), trusted)
        )
    whitening = whitener(moments, samples)[0]
    return np.asarray(cross @ whitening @ adjoint(whitening))


def one_window(
    moments: Moments, taps: Array, a: Array, c: Array, trusted: Array | None = None
) -> tuple[Array, Array, Array]:
    """Return Σ, K and the covariance P of the state s = `taps` @ the latest samples.

    `c` may have rows of zeros for the forcing, whose new value is then a part of e.
    """
    features, latest = c.shape[-2], taps.shape[-1]
    gram = moments.covariance(Part(slice(0, latest // features + 1), slice(0, features)))[0]
    with_state = gram[:, :latest] @ adjoint(taps)
    with_error = gram[:, latest:] - with_state @ adjoint(c)
    # This is zero for the default dual, whose state is the best linear predictor.
    state_with_error = taps @ with_error[..., :latest, :]
    sigma = with_error[..., latest:, :] - c @ state_with_error
    k_sigma = taps @ with_error[..., features:, :] - a @ state_with_error
    gain = k_sigma @ trusted_precision(sigma, diagonal(gram)[latest:], trusted)
    return sigma, gain, taps @ with_state[..., :latest, :]


def riccati_refined(system: StateSpace, state_gain: Array, trusted: Array | None) -> StateSpace:
    """Return the `system` with the K and Σ of a filter that sees the whole past, not one window.

    With U for what the further past adds to P, and Σ₀ and K₀ for one window's values, iterate

        Σ = Σ₀ - C U C*,    K = (K₀ Σ₀ - A U C*) Σ⁻¹,    U ← A U A* + K Σ K* - state_gain

    `state_gain` is the covariance of the window's s(t+1), less that of A s(t). Only the refined
    model has the record's variance. If no process has both these modes and that variance, the
    innovations shrink to nothing, and one window's values are kept.
    """
    # A refined K would draw on the directions that are not trusted.
    if not system.decays or trusted is not None:
        return system
    a, c, seasons = system.A, system.C, len(system.A)
    variances = diagonal(system.Sigma + c @ system.P @ adjoint(c))
    first_precision = precision(system.Sigma, variances)
    sigma, gain, added = system.Sigma.copy(), system.K.copy(), system.P_start.copy()
    for _ in range(max(_MOST_REFINEMENTS // seasons, 3)):
        before = added[0].copy()
        for now in range(seasons):
            explained = c[now] @ added[now] @ adjoint(c[now])
            share = np.linalg.eigvals(first_precision[now] @ explained).real.max()
            if share > thresholds.MOST_EXPLAINED_INNOVATION:
                return system
            sigma[now] = system.Sigma[now] - explained
            k_sigma = system.K[now] @ system.Sigma[now] - a[now] @ added[now] @ adjoint(c[now])
            gain[now] = k_sigma @ precision(sigma[now], variances[now])
            later = a[now] @ added[now] @ adjoint(a[now]) + gain[now] @ adjoint(k_sigma)
            added[(now + 1) % seasons] = later - state_gain[now]
        if np.abs(added[0] - before).max() <= 1e-9 * np.abs(system.P).max():
            return replace(system, K=gain, Sigma=sigma, P=system.P + added, P_start=added)
    return system


def state_filter(moments: Moments, to_state: Array, trusted: Array | None) -> WindowFilter:
    """Return the filter from the latest samples, up to x(t), to `to_state` @ the expected f(t+1).

    Where the window holds too few later samples, the regression runs again on its own output.
    """
    window = moments.window
    latest, later = window.samples(0, window.memory), window.samples(window.memory, window.span)
    slope = regression(moments, later, latest, trusted)
    intercept = moments.mean(later)[0] - slope @ moments.mean(latest)[0]
    # Each row gives one value as an affine function of the latest samples.
    values = np.eye(latest.size, latest.size + 1, dtype=slope.dtype)
    while len(values) < latest.size + window.now.size:
        predicted = slope @ values[-latest.size :]
        predicted[:, -1] += intercept
        values = np.concatenate([values, predicted])
    state = to_state @ values[latest.size : latest.size + window.now.size]
    offset = state[:, -1] - to_state @ moments.mean(window.now)[0]
    return WindowFilter.of(state[:, :-1], offset, window.features)


def transition(modes: Modes, basis: Array, is_real: bool) -> Array:
    """Return A for the state `basis`* f, where the columns of `basis` are orthonormal."""
    vectors = adjoint(basis) @ modes.right
    matrix = vectors * modes.eigenvalues @ left_inverse(vectors)
    return np.asarray(matrix.real if is_real else matrix)


def one_window_model(
    moments: Moments,
    modes: Modes,
    inputs: InputMatrices,
    trusted: Array | None,
    neutral: Array | bool = False,
) -> StateSpace:
    """Return the model with these `modes`, for any method and dual. Its R is left at zero.

    Its K and Σ are those of a predictor that sees one window.

    The `moments` are those of the unforced part. Modes that are held `neutral` get no drift.
    """
    window, rank = moments.window, len(modes.eigenvalues)

    def as_the_data(matrix: Array) -> Array:
        return matrix.real if moments.is_real else matrix

    # A real basis gives real data real matrices.
    unit = modes.right * inverse_root(column_squares(modes.right), 0)
    spanning = np.hstack([unit.real, unit.imag]) if moments.is_real else unit
    basis = np.linalg.svd(spanning, full_matrices=False)[0][:, :rank]
    basis = basis @ fixed_rotation(basis)
    eigenvectors, to_modes = adjoint(basis) @ modes.right, left_inverse(modes.right)
    window_filter = state_filter(moments, as_the_data(eigenvectors @ to_modes), trusted)
    a = transition(modes, basis, moments.is_real)
    # This equals the basis's first rows, but keeps its relative accuracy in very small features.
    c = as_the_data(modes.right[: window.features] @ left_inverse(eigenvectors))
    sigma, gain, p = one_window(moments, window_filter.taps.reshape(-1, rank).T, a, c, trusted)
    mean = moments.mean(window.now)[0]
    drift = np.where(neutral, 0, to_modes @ (moments.mean(window.next)[0] - mean))
    return StateSpace(
        A=a[None],
        C=c[None],
        K=gain[None],
        Sigma=sigma[None],
        P=p[None],
        P_start=0 * p[None],
        R=np.zeros(window.features),
        B=as_the_data(eigenvectors @ inputs.B),
        D=as_the_data(inputs.D),
        input_mean=inputs.mean,
        lasting_inputs=inputs.lasting,
        mean=mean[: window.features],
        drift=as_the_data(eigenvectors @ drift),
        eigenvalues=modes.eigenvalues,
        eigenvectors=eigenvectors,
        window_filter=window_filter,
        is_real=not window.is_complex,
        held=np.zeros(rank, bool) | neutral,
    )


def refined(system: StateSpace, trusted: Array | None) -> StateSpace:
    """Return the `one_window_model` with the K and Σ of a predictor that sees the whole past."""
    # With a forcing, P also holds what that did before the window, which no refinement can add.
    if system.B.size:
        return system
    return riccati_refined(system, system.P - system.A @ system.P @ adjoint(system.A), trusted)
