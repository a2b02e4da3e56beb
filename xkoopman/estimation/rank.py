"""Choosing the rank: an information criterion on the error of a prediction one step ahead.

    score(k) = n log det Σ(k) + cost × 2 p k

Σ(k) is the error covariance of the Kalman predictor of rank k, which has 2 p k parameters for
p features, and k more for each input of a forcing.
With a cost of 2 this would be Akaike's criterion.
"""

from typing import NamedTuple

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array, adjoint, diagonal, inverse_root, outer
from xkoopman.covariance.moments import Moments
from xkoopman.estimation.solver import Solver
from xkoopman.estimation.steady import one_window

_NULL_ERROR, _NOISE_FREE = 1e-9, 1e-8


class RankScore(NamedTuple):
    """The best rank of one window. A lower score is better."""

    score: float
    rank: int
    eigenvalues: Array


def best_rank(solver: Solver, validation_moments: Moments) -> RankScore:
    """Return the rank whose predictor scores best on the windows of `validation_moments`.

    The `solver` must whiten its dual. All ranks are run at once, along a leading axis.
    """
    moments = solver.whole
    edge, features = int(solver.signal_rank[0]), moments.window.features
    # In a field, further ranks gain a little at one step, and split its modes among them.
    few = features <= thresholds.FEW_FEATURES
    extra_ranks = thresholds.RANKS_ABOVE_THE_EDGE if few else int(edge < features)
    most = min(int(solver.supported_rank[0]), edge + extra_ranks)
    ranks = np.arange(max(1, edge - thresholds.RANKS_BELOW_THE_EDGE), most + 1)
    used = np.arange(most) < ranks[:, None]
    a, c, taps = (part[0] for part in solver.state_space(most))
    c = np.pad(c, [(0, moments.window.forcings), (0, 0)])
    a, c, taps = a * outer(used, used), c * used[:, None], taps * used[..., None]
    gain = one_window(moments, taps, a, c)[1]
    span = validation_moments.window.span
    gram = validation_moments.covariance(validation_moments.window.both(0, span))[0]
    with np.errstate(all="ignore"):  # An unstable predictor overflows.
        errors = _error_weights(a - gain @ c, gain, c, taps, span)
        weighted = (errors.reshape(-1, len(gram)) @ gram).reshape(errors.shape)
        unit = inverse_root(diagonal(gram)[-moments.window.measured :], 0)
        covariances = weighted @ adjoint(errors) * outer(unit, unit)
    usable = np.isfinite(covariances).all(axis=(1, 2))
    covariances[~usable] = np.eye(moments.window.measured)
    if moments.window.forcings:  # The forcing of the same step is regressed out of the error.
        error, shared = np.split(covariances[:, :features], [features], axis=2)
        inverse = np.linalg.pinv(covariances[:, features:, features:], hermitian=True)
        covariances = error - shared @ inverse @ adjoint(shared)
    sizes = np.maximum(np.linalg.eigvalsh(covariances), _NULL_ERROR)
    eigenvalues, count = np.linalg.eigvals(a), int(validation_moments.count[0])
    parameters = ranks * (features + moments.window.measured)
    scores = count * np.log(sizes).sum(axis=1) + thresholds.PARAMETER_COST * parameters
    overfitting_penalty = thresholds.OVERFITTING_COST * taps.shape[-1]
    # Ranks above the noise edge are penalized, since many instruments overfit. The first is exempt,
    # as a damped oscillation usually hides one direction in the noise.
    penalty = max(np.log(count) - thresholds.PARAMETER_COST, 0) * 2 * features + overfitting_penalty
    # With a forcing none is exempt, as a false mode that is slow would spoil the gain.
    scores += penalty * np.maximum(ranks - edge - (not moments.window.forcings), 0)
    grows = np.abs(eigenvalues).max(axis=1) > 1 + 1 / count
    scores += grows * (thresholds.GROWTH_COST * features + overfitting_penalty)
    if edge and sizes[ranks == edge].max() < _NOISE_FREE:  # Only rounding is left to score.
        return RankScore(-np.inf, edge, eigenvalues[ranks == edge][0])
    best = int(np.where(usable, scores, np.inf).argmin())
    return RankScore(float(scores[best]), int(ranks[best]), eigenvalues[best])


def _error_weights(closed_loop: Array, gain: Array, output: Array, taps: Array, span: int) -> Array:
    """Return the (rank, feature, value) map from a window to the error in its last sample.

    The predictor starts from the regression on the first samples, and then filters the rest.
    """
    ranks, features, _ = output.shape
    steps = span - 1 - taps.shape[-1] // features
    # This grows to [C, C L, C L², …] by doubling.
    observability, power = output[:, None], closed_loop
    while observability.shape[1] <= steps:
        stacked = observability.reshape(ranks, -1, power.shape[-1])
        later = (stacked @ power).reshape(observability.shape)
        observability, power = np.concatenate([observability, later], axis=1), power @ power
    filtered = (observability[:, :steps][:, ::-1] @ gain[:, None]).swapaxes(1, 2)
    last = np.broadcast_to(np.eye(features), (ranks, features, features))
    parts = -observability[:, steps] @ taps, -filtered.reshape(ranks, features, -1), last
    return np.concatenate(parts, axis=2)


def choose_rank(solver: Solver) -> int:
    """Return the rank that the options ask for. Only the default fit is scored by prediction."""
    options, moments = solver.options, solver.moments
    if options.rank != "auto":
        return options.rank or int(solver.supported_rank[0])
    edge = int(solver.signal_rank[0])
    default = options.method == "robust" and options.whiten and moments.window.has_plain_dual
    if edge and default:
        return best_rank(solver, solver.whole).rank
    return max(edge, 1)
