"""The state-space model of dx/dt = L x + ξ, which is measured once in a step under white noise.

    A = exp(L),    W = ∫₀¹ exp(L s) Q exp(L* s) ds

W is the covariance of one step's process noise. With N for that of the measurement noise, the error
E of Kalman's prediction solves Riccati's equation, and gives the innovations form:

    Σ = E + N,    K = A E Σ⁻¹,    E = (A - K) E A* + W
"""

import numpy as np
import scipy

from xkoopman.arrays import Array, adjoint, diagonal, outer
from xkoopman.statespace.modes import by_falling_modulus
from xkoopman.statespace.system import NULL_DECAY, StateSpace, WindowFilter

_RIDGE = 1e-10  # Process noise of this share of each variance keeps the filter well posed.
_FORGOTTEN, _MOST_TAPS, _MOST_ITERATIONS = 1e-9, 2000, 20_000


def stationary_covariance(rates: Array, process_noise: Array) -> Array:
    """Return the Λ that solves L Λ + Λ L* + Q = 0, or NaN if L is not stable."""
    if np.linalg.eigvals(rates).real.max() > -NULL_DECAY:
        return np.full_like(process_noise, np.nan)
    covariance = scipy.linalg.solve_continuous_lyapunov(rates, -process_noise)
    return np.asarray((covariance + adjoint(covariance)) / 2)


def _one_step(rates: Array, process_noise: Array) -> tuple[Array, Array]:
    """Return A and W: by Van Loan's exponential for a short step, which is then doubled."""
    size, doublings = len(rates), int(np.log2(1 + np.linalg.norm(rates, 1))) + 1
    blocks = np.block([[-rates, process_noise], [np.zeros_like(rates), adjoint(rates)]])
    exponential = scipy.linalg.expm(blocks / 2**doublings)
    a = adjoint(exponential[size:, size:])
    w = a @ exponential[:size, size:]
    for _ in range(doublings):
        a, w = a @ a, w + a @ w @ adjoint(a)
    return a, (w + adjoint(w)) / 2


def sampled_model(
    rates: Array, process_noise: Array, noise: Array, mean: Array, record: Array
) -> StateSpace:
    """Return the model for L, Q and N. The `record`'s covariance stands in if L is not stable."""
    spread = np.sqrt(diagonal(record))  # In these units no feature is lost to rounding.
    products, identity = outer(spread, spread), np.eye(len(spread))
    rates, process_noise, noise = (
        rates * outer(1 / spread, spread),
        process_noise / products,
        noise / products,
    )
    a, w = _one_step(rates, process_noise)
    error = w = w + _RIDGE * identity
    for _ in range(_MOST_ITERATIONS):
        gain = a @ error @ np.linalg.inv(error + noise)
        before = error
        error = (a - gain) @ error @ adjoint(a - gain) + gain @ noise @ adjoint(gain) + w
        if np.abs(error - before).max() <= 1e-13 * np.abs(error).max():
            break
    taps = [gain]
    while np.abs(older := (a - gain) @ taps[-1]).max() > _FORGOTTEN and len(taps) < _MOST_TAPS:
        taps.append(older)
    signal = stationary_covariance(rates, process_noise)
    states = record / products if np.isnan(signal).any() else signal - error
    eigenvalues, eigenvectors = (each.astype(complex) for each in np.linalg.eig(a))
    order, weights = by_falling_modulus(eigenvalues), np.array(taps[::-1]) / spread
    return StateSpace(
        A=a[None],
        C=np.diag(spread).astype(a.dtype)[None],
        K=(gain / spread)[None],
        Sigma=((error + noise) * products)[None],
        P=states[None],
        P_start=0 * states[None],
        R=diagonal(noise * products),
        B=np.empty((len(a), 0)),
        D=np.empty((len(a), 0)),
        input_mean=np.empty(0),
        lasting_inputs=np.empty(0, bool),
        mean=mean,
        drift=np.zeros(len(a), a.dtype),
        eigenvalues=eigenvalues[order],
        eigenvectors=eigenvectors[:, order],
        window_filter=WindowFilter(weights.swapaxes(1, 2), -weights.sum(axis=0) @ mean),
        is_real=np.isrealobj(a),
        held=np.zeros(len(a), bool),
    )
