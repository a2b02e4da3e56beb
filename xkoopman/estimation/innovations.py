"""Kalman's gain K and the innovations' covariance Σ, for a model whose A and C are known.

With s(t) the state that one window predicts, and e(t) = x(t) - C s(t),

    Σ = cov e,    K = cov(s(t+1) - A s(t), e) Σ⁻¹
"""

from dataclasses import replace

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array, adjoint, diagonal, precision
from xkoopman.covariance.moments import Moments
from xkoopman.covariance.window import Part
from xkoopman.statespace.system import StateSpace

_MOST_REFINEMENTS = 5000


def one_window(moments: Moments, taps: Array, a: Array, c: Array) -> tuple[Array, Array, Array]:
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
    gain = k_sigma @ precision(sigma, diagonal(gram)[latest:])
    return sigma, gain, taps @ with_state[..., :latest, :]


def riccati_refined(system: StateSpace, state_gain: Array) -> StateSpace:
    """Return the `system` with the K and Σ of a filter that sees the whole past, not one window.

    With U for what the further past adds to P, and Σ₀ and K₀ for one window's values, iterate

        Σ = Σ₀ - C U C*,    K = (K₀ Σ₀ - A U C*) Σ⁻¹,    U ← A U A* + K Σ K* - state_gain

    `state_gain` is the covariance of the window's s(t+1), less that of A s(t). Only the refined
    model has the record's variance. If no process has both these modes and that variance, the
    innovations shrink to nothing, and one window's values are kept.
    """
    if not system.decays:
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
