"""The modes of an operator: rates and times from their eigenvalues, and pairing two sets.

growth rate = log|λ| / Δt,    frequency = arg λ / (2π Δt)
"""

from typing import NamedTuple

import numpy as np
import scipy

from xkoopman import thresholds
from xkoopman.arrays import Array

# An angle this small is the rounding of a real eigenvalue in complex arithmetic.
_NULL_ANGLE = 1e-14


class Modes(NamedTuple):
    """The eigenpairs of the operator: f is about `right @ left @ f`. Series may come first."""

    eigenvalues: Array  # (mode,)
    right: Array  # (entry of f, mode)
    left: Array  # (mode, entry of f); `left @ f` has unit mean square
    variance_fraction: Array  # (mode,)


def by_falling_modulus(eigenvalues: Array) -> Array:
    """Return the order of the modes. Pairs stay together, with the positive frequency first."""
    return np.lexsort((-eigenvalues.imag, np.abs(np.angle(eigenvalues)), -np.abs(eigenvalues)))


def logarithm(eigenvalues: Array) -> tuple[Array, Array]:
    """Return the growth and the angle in one step."""
    angle = np.angle(eigenvalues)
    with np.errstate(divide="ignore"):
        return np.log(np.abs(eigenvalues)), np.where(np.abs(angle) < _NULL_ANGLE, 0.0, angle)


def rates_and_times(eigenvalues: Array, step: float) -> dict[str, Array]:
    """Return growth rate, frequency, period and decay time, for samples that are `step` apart."""
    growth, angle = logarithm(eigenvalues)
    rates = {"growth_rate": growth / step, "frequency": angle / (2 * np.pi * step)}
    return rates | times_of(*rates.values())


def times_of(growth_rate: Array, frequency: Array) -> dict[str, Array]:
    """Return the period and the decay time."""
    with np.errstate(divide="ignore"):
        decay_time = np.where(growth_rate == 0, np.inf, -1 / growth_rate)
        return {"period": 1 / np.abs(frequency), "decay_time": decay_time}


def partners(eigenvalues: Array, others: Array) -> Array:
    """Return the member of `others` that the best pairing gives each eigenvalue, or NaN."""
    rows, columns = scipy.optimize.linear_sum_assignment(np.abs(eigenvalues[:, None] - others))
    matched = np.full(len(eigenvalues), np.nan, complex)
    matched[rows] = others[columns]
    return matched


def persists(eigenvalues: Array, earlier: Array) -> Array:
    """Return whether each eigenvalue is also among `earlier`, with about the same damping."""
    matched, modulus = partners(eigenvalues, earlier), np.abs(eigenvalues)
    move, share = thresholds.PERSISTENT_MOVE, thresholds.PERSISTENT_SHARE
    near = np.abs(matched - eigenvalues) <= np.minimum(move, share * np.abs(1 - eigenvalues) + 1e-6)
    return np.asarray(near & (np.abs(np.abs(matched) - modulus) <= share * abs(1 - modulus) + 1e-3))
