"""Error bars from the Gram's blocks."""

from numbers import Real

import numpy as np
import xarray as xr

from xkoopman.errors import DataError
from xkoopman.fitting.state import Solved, State
from xkoopman.labels.tables import labelled
from xkoopman.numerics import jackknife
from xkoopman.numerics.solver import Solver
from xkoopman.numerics.sums import add


def confidence_intervals(
    state: State, solved: Solved, level: float
) -> tuple[xr.Dataset, list[str]]:
    """The intervals, and the reasons why any of them are unbounded."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise DataError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    block_steps = np.inf if state.blocks.by_member else state.blocks.length
    if len(state.sums) < jackknife.FEWEST_BLOCKS or block_steps < state.window.span / 2:
        growth = angle = np.full(solved.rank, np.inf)
        reasons = [
            f"All intervals are unbounded: the record gives {len(state.sums)} blocks, which are "
            f"too few or too short for windows of {state.window.span} steps. Use a longer record "
            "or fewer delays."
        ]
    else:
        total, options = state.total(), solved.options
        replicates = []
        for sums in state.sums.values():
            solver = Solver(state.moments_of(add([total, -sums])), options)
            replicates.append(solver.eigenvalues(solved.rank)[0])
        counts = np.array([sums.count[0] for sums in state.sums.values()])
        found = jackknife.scatter(solved.eigenvalues, replicates, counts, block_steps, float(level))
        growth, angle, reasons = found.growth, found.angle, _reasons(found, state)
    bounds = jackknife.bounds(solved.eigenvalues, growth, angle, state.clock.time_step)
    table = labelled(bounds, ("mode", "bound"), state.clock).assign_attrs(level=float(level))
    return table.assign_coords(mode=range(solved.rank), bound=["lower", "upper"]), reasons


def _reasons(found: jackknife.Scatter, state: State) -> list[str]:
    reasons = []
    if found.unmatched.any():
        reasons.append(
            f"The intervals of modes {np.flatnonzero(found.unmatched).tolist()} are unbounded: "
            "these modes cannot be matched when a block of the record is left out, and may be "
            "noise. Try a lower rank."
        )
    if found.too_slow.any():
        block = state.blocks.length * state.clock.time_step
        reasons.append(
            f"The intervals of modes {np.flatnonzero(found.too_slow).tolist()} are unbounded: "
            f"blocks of {block:g} {state.clock.units} are too short for their memory. Use a "
            "longer record, or remove a trend or seasonal cycle with detrend or deseasonalize."
        )
    return reasons
