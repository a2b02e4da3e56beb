"""The eigenvalues as other records would have given them, and their scatter.

The delete-a-block jackknife estimates again without each block of the sums. The parametric
bootstrap estimates again from records that the model itself simulates.

With θ for log λ, and θᵢ for it without block i of B equal ones, the jackknife's variance is

    var θ = (B - 1) / B × Σᵢ (θᵢ - mean θᵢ)²

Blocks of unequal size are weighted. Replicates from simulations show their scatter directly.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from xkoopman import thresholds
from xkoopman.arrays import Array, adjoint, diagonal
from xkoopman.covariance.kernel import lagged_sums
from xkoopman.covariance.moments import Moments
from xkoopman.covariance.record_sums import RecordSums
from xkoopman.estimation.estimate import Estimate
from xkoopman.estimation.memory import Autocovariance
from xkoopman.estimation.solver import Solver
from xkoopman.execution.resources import blas_threads_for
from xkoopman.statespace.modes import logarithm, partners, rates_and_times
from xkoopman.statespace.system import StateSpace

_MOST_SIMULATIONS, _FEWEST_SIMULATIONS = 400, 40
_MOST_OPERATIONS = 4e8
_MOST_WINDOWS = 20_000
_BATCH_VALUES = 2**22
_ROUNDING = 1e-9


@dataclass(frozen=True)
class HalfWidths:
    """Half-widths for each mode's growth and angle in one step, and where they are unknown."""

    growth: Array
    angle: Array
    unmatched: Array
    too_slow: Array


def scatter(
    eigenvalues: Array, replicates: list[Array], counts: Array, block_steps: float, level: float
) -> HalfWidths:
    """Return the jackknife's half-widths, with each block weighted by its `counts` of windows."""
    matched = np.array([partners(eigenvalues, replicate) for replicate in replicates])
    distances = np.abs(eigenvalues[:, None] - eigenvalues)
    np.fill_diagonal(distances, np.inf)
    # Beyond half-way to a neighbour, or to zero, a replicate may be some other mode.
    reach = np.minimum(distances.min(axis=1) / 2, np.abs(eigenvalues))
    unmatched = ~(np.abs(matched - eigenvalues) < reach).all(axis=0)
    too_slow = np.abs(logarithm(eigenvalues)[0]) * block_steps < thresholds.DECAY_TIMES_IN_A_BLOCK
    if np.isinf(block_steps):
        too_slow[:] = False
    unknown = unmatched | too_slow
    ratios = np.divide(matched, eigenvalues, out=np.ones_like(matched), where=~unknown)
    growth, angle = (
        np.where(unknown, np.inf, half_width(each, counts, level)) for each in logarithm(ratios)
    )
    return HalfWidths(growth, angle, unmatched, too_slow)


def deviations(changes: Array, counts: Array, level: float) -> Array:
    """Return terms whose squares add up to that of the half-width, by Student's t.

    `changes` is (block, ...), and holds what leaving out each block does to the estimate. The same
    holds for any linear function of the terms.
    """
    shares = (counts / counts.sum()).reshape(-1, *[1] * (changes.ndim - 1))
    odds = 1 / shares - 1
    factor = -scipy.special.stdtrit(len(counts) - 1, (1 - level) / 2) / np.sqrt(odds * len(counts))
    pseudovalues = odds * changes
    return np.asarray(factor * (pseudovalues - (shares * pseudovalues).sum(axis=0)))


def half_width(changes: Array, counts: Array, level: float) -> Array:
    return np.asarray(np.linalg.norm(deviations(changes, counts, level), axis=0))


def simulated_half_width(changes: Array, level: float) -> Array:
    """Return the half-width from the (replicate, ...) `changes` that simulations show."""
    # The model is itself an estimate, and so is its scatter. Student's t allows for that.
    outer, freedom = thresholds.OUTER_SHARE, thresholds.SIMULATED_FREEDOM
    factor = scipy.special.stdtrit(freedom, (1 - level) / 2) / scipy.special.ndtri(outer / 2)
    return np.asarray(factor * np.quantile(np.abs(changes), 1 - outer, axis=0))


def angle_bounds(angles: Array, half_widths: Array, has_pairs: bool) -> Array:
    """Return (..., 2) bounds on signed angles. Those of conjugate pairs come from their squares.

    Where two real eigenvalues nearly meet, sampling error makes a pair of them. There ω² is smooth
    in the covariances, but ω is not, and bounds of ω ± w would exclude 0 twice too easily. So the
    bounds are the roots of ω² ± 2 ω w, which for a sharp line is the same.
    """
    angles, widths = angles[..., None], np.array([-1, 1]) * half_widths[..., None]
    with np.errstate(invalid="ignore"):  # A real eigenvalue may have an infinite half-width.
        roots = np.sign(angles) * np.sqrt(np.maximum(angles**2 + 2 * angles * widths, 0)) + 0.0
    paired = has_pairs & (angles != 0) & np.isfinite(widths)
    return np.asarray(np.where(paired, roots, angles + widths))


def bounds(
    eigenvalues: Array, growth: Array, angle: Array, step: float, has_pairs: bool
) -> dict[str, Array]:
    """Return (mode, 2) bounds on the rates and times, from half-widths in one step."""
    best = rates_and_times(eigenvalues, step)
    sides = np.array([-1, 1])
    finite_rate = np.where(np.isfinite(growth), best["growth_rate"], 0)
    rate = finite_rate[:, None] + sides * growth[:, None] / step
    frequency = angle_bounds(logarithm(eigenvalues)[1], angle, has_pairs) / (2 * np.pi * step)
    speeds = np.abs(frequency)
    slowest = np.where((frequency[:, 0] <= 0) & (frequency[:, 1] >= 0), 0, speeds.min(axis=1))
    with np.errstate(divide="ignore"):
        period = 1 / np.stack([speeds.max(axis=1), slowest], axis=1)
        decay_time = -1 / rate
    # Decay time passes through infinity at zero growth: keep the side that holds the estimate.
    neutral = (rate[:, 0] <= 0) & (rate[:, 1] >= 0)
    growing = best["growth_rate"] > 0
    decay_time[neutral & ~growing, 1] = np.inf
    decay_time[neutral & growing, 0] = -np.inf
    return {"growth_rate": rate, "frequency": frequency, "period": period, "decay_time": decay_time}


def simulated_scatter(eigenvalues: Array, replicates: list[Array], level: float) -> HalfWidths:
    """Return the half-widths from fits to simulations of a model with these `eigenvalues`."""
    matched = np.array([partners(eigenvalues, replicate) for replicate in replicates])
    distances = np.abs(eigenvalues[:, None] - eigenvalues)
    # A pair may fall onto the real axis, which its interval then reaches.
    twins = eigenvalues[:, None] == eigenvalues.conj()
    distances[np.eye(len(distances), dtype=bool) | twins] = np.inf
    reach = np.minimum(distances.min(axis=1) / 2, np.abs(eigenvalues))
    unmatched = ~(np.median(np.abs(matched - eigenvalues), axis=0) < reach)
    ratios = np.divide(matched, eigenvalues, out=np.ones_like(matched), where=~unmatched)
    changes = logarithm(ratios)
    growth, angle = (simulated_half_width(each, level) for each in changes)
    growth[unmatched] = angle[unmatched] = np.inf
    return HalfWidths(growth, angle, unmatched, np.zeros_like(unmatched))


class Replicates(NamedTuple):
    """Estimates from other samples."""

    eigenvalues: list[Array]
    memories: Array  # in steps
    systems: list[StateSpace]  # only with a forcing, for its response

    @classmethod
    def of(cls, samples: Iterable[Moments], fitted: Estimate) -> "Replicates":
        """Solve each of the `samples` with the settings and the rank of the `fitted` estimate."""
        options = replace(fitted.solver.options, rank=fitted.rank)
        eigenvalues, memories, systems = [], [], []
        near = None if fitted.moments.window.forcings else fitted.solver.leading(fitted.rank)
        with blas_threads_for(fitted.moments.window.size):
            for moments in samples:
                replicate = Estimate(Solver(moments, options, near), fitted.rank)
                values, right = replicate.solver.eigenpairs(fitted.rank)
                eigenvalues += list(values)
                if moments.window.forcings:
                    memories += list(replicate.memory.steps)
                    systems.append(replicate.system)
                else:
                    memories += list(Autocovariance.of(moments, values, right).memory().steps)
        return cls(eigenvalues, np.array(memories), systems)


def without_each_block(sums: RecordSums, fitted: Estimate) -> tuple[Replicates, Array]:
    """Return the jackknife's replicates, and the number of windows that each leaves out."""
    counts = np.array([each.count[0] for each in sums.by_block.values()])
    return Replicates.of(sums.leaving_out_blocks(), fitted), counts


def simulated(sums: RecordSums, fitted: Estimate, system: StateSpace) -> tuple[Replicates, float]:
    """Return replicates from records that `system` makes, and their length over the record's."""
    window = replace(sums.window, masked=False, harmonics=0, bridges=False)
    random = np.random.default_rng(0)
    effective = int(fitted.moments.count[0])
    windows = min(effective, max(_MOST_WINDOWS, 20 * window.span))
    steps, size = windows + window.span - 1, window.size
    operations = size**3 + 20 * steps * (fitted.rank + window.channels) * window.features
    count = int(np.clip(_MOST_OPERATIONS / operations, _FEWEST_SIMULATIONS, _MOST_SIMULATIONS))
    values = steps * window.channels + (window.span * window.channels) ** 2

    def batch(size: int) -> Moments:
        series = system.paths(random, system.P[None], np.zeros((1, steps), int), size)[:, 0]
        channels = np.concatenate([series ** (power + 1) for power in range(window.powers)], axis=2)
        origin = np.zeros((size, window.channels))
        return Moments(lagged_sums(channels, window.span), window, origin, sums.center)

    most = max(_BATCH_VALUES // values, 1)
    sizes = (min(most, count - done) for done in range(0, count, most))
    return Replicates.of(map(batch, sizes), fitted), windows / effective


def grows_by_accident(sums: RecordSums, fitted: Estimate) -> Array:
    """Return a mask of the growing modes whose growth cannot be told from none.

    True growth shows in the record: the mode's own amplitude rises at least half as fast as its
    eigenvalue says. It also survives leaving out any block.
    """
    moduli, left = np.abs(fitted.modes.eigenvalues), fitted.modes.left
    growing = moduli > 1 + _ROUNDING
    if not growing.any():
        return growing
    grams = (fitted.moments.gram(part, part)[0] for part in (sums.window.now, sums.window.next))
    now, later = (diagonal(left @ gram @ adjoint(left)) for gram in grams)
    true = growing & (later >= now * moduli)
    if true.any() and len(sums.by_block) >= thresholds.FEWEST_BLOCKS:
        others, counts = without_each_block(sums, fitted)
        sure, eigenvalues = thresholds.SURE_OF_GROWTH, fitted.modes.eigenvalues
        widths = scatter(eigenvalues, others.eigenvalues, counts, np.inf, sure)
        true[true] = np.log(moduli[true]) > widths.growth[true]
    return np.asarray(growing & ~true)
