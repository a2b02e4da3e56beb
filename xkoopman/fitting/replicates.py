"""The eigenvalues as other records would have given them."""

from dataclasses import replace

import numpy as np

from xkoopman.fitting.state import Solved, State
from xkoopman.numerics.arrays import Array
from xkoopman.numerics.innovations import Innovations
from xkoopman.numerics.kernel import lagged_sums
from xkoopman.numerics.moments import Moments
from xkoopman.numerics.solver import Solver
from xkoopman.numerics.sums import add

_MOST_SIMULATIONS, _FEWEST_SIMULATIONS = 400, 40
_MOST_OPERATIONS = 4e8
_MOST_WINDOWS = 20_000
_BATCH_VALUES = 2**22
MOST_SIMULATED_ROWS = 600


def leaving_out_blocks(state: State, solved: Solved) -> tuple[list[Array], Array]:
    """The eigenvalues without each block in turn, and the number of windows in that block."""
    total, blocks = state.total(), state.sums.values()
    solvers = (Solver(state.moments_of(add([total, -sums])), solved.options) for sums in blocks)
    replicates = [solver.eigenvalues(solved.rank)[0] for solver in solvers]
    return replicates, np.array([sums.count[0] for sums in blocks])


def simulating(state: State, solved: Solved, model: Innovations) -> tuple[list[Array], float]:
    """The eigenvalues of records that `model` makes, and their share of the record's length."""
    window, random = replace(state.window, masked=False, harmonics=0), np.random.default_rng(0)
    effective = int(state.moments.count[0]) if state.window.masked else state.count
    windows = min(effective, max(_MOST_WINDOWS, 20 * window.span))
    steps, rows = windows + window.span - 1, max(window.now.size, window.dual.size)
    operations = rows**3 + 20 * steps * (solved.rank + window.channels) * window.features
    count = int(np.clip(_MOST_OPERATIONS / operations, _FEWEST_SIMULATIONS, _MOST_SIMULATIONS))
    values = steps * window.channels + (window.span * window.channels) ** 2
    replicates: list[Array] = []
    while (batch := min(count - len(replicates), max(_BATCH_VALUES // values, 1))) > 0:
        series = model.paths(random, model.states, np.zeros((1, steps), int), batch)[:, 0]
        channels = np.concatenate([series ** (power + 1) for power in range(window.powers)], axis=2)
        origin = np.zeros((batch, window.channels))
        moments = Moments(lagged_sums(channels, window.span), window, origin, state.center)
        replicates += list(Solver(moments, solved.options).eigenvalues(solved.rank))
    return replicates, windows / effective
