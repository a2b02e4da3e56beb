"""The eigenvalues as other records would have given them, and what that says of growth.

The delete-a-block jackknife estimates again without each block of the sums. The parametric
bootstrap estimates again from records that the model itself simulates.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array, adjoint, diagonal
from xkoopman.covariance.kernel import lagged_sums
from xkoopman.covariance.moments import Moments
from xkoopman.covariance.record_sums import RecordSums
from xkoopman.estimation import jackknife
from xkoopman.estimation.estimate import Estimate, estimate
from xkoopman.estimation.memory import Autocovariance
from xkoopman.execution.resources import blas_threads_for
from xkoopman.statespace.system import StateSpace

_MOST_SIMULATIONS, _FEWEST_SIMULATIONS = 400, 40
_MOST_OPERATIONS = 4e8
_MOST_WINDOWS = 20_000
_BATCH_VALUES = 2**22
_ROUNDING = 1e-9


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
        with blas_threads_for(fitted.moments.window.size):
            for moments in samples:
                replicate = estimate(moments, options)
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
        widths = jackknife.scatter(eigenvalues, others.eigenvalues, counts, np.inf, sure)
        true[true] = np.log(moduli[true]) > widths.growth[true]
    return np.asarray(growing & ~true)
