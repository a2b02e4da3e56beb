"""Solving one Gram at many settings."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product

import numpy as np
import xarray as xr

from xkoopman.arguments import listed, whole_number
from xkoopman.errors import DataError
from xkoopman.fitting import solving
from xkoopman.fitting.state import State
from xkoopman.labels.tables import spectrum_table
from xkoopman.numerics.solver import Solver
from xkoopman.numerics.spectrum import persists
from xkoopman.options import SolveOptions


def scan(
    state: State,
    options: SolveOptions,
    ranks: Iterable[int],
    delays: Iterable[int] | None = None,
    gaps: Iterable[int] | None = None,
) -> xr.Dataset:
    """The spectrum at each rank, in each window. A rank that a window cannot support is NaN."""
    rising = _rising("ranks", ranks, 1)
    if gaps is not None and (options.method == "edmd" or not state.window.has_dual):
        raise DataError("gaps belong to the dual, and EDMD has none. Leave them out.")
    sides = {
        "delays": [state.window.delays] if delays is None else _rising("delays", delays, 0),
        "gap": [state.window.gap] if gaps is None else _rising("gaps", gaps, 0),
    }
    # The longest window comes first, so that one that does not fit is refused at once.
    longest = _within(state, sides["delays"][-1], sides["gap"][-1])
    solver = solving.solver_for(longest, options, rising[-1])
    tables = [
        at_ranks(state, Solver(_within(state, *pair).moments, options), rising)
        for pair in list(product(*sides.values()))[:-1]
    ] + [at_ranks(state, solver, rising)]
    rows = [tables[at : at + len(sides["gap"])] for at in range(0, len(tables), len(sides["gap"]))]
    table = xr.concat([xr.concat(row, "gap") for row in rows], "delays").assign_coords(sides)
    absent = [name for name, given in zip(sides, (delays, gaps), strict=True) if given is None]
    return table.squeeze(absent, drop=True)


def at_ranks(state: State, solver: Solver, rising: list[int]) -> xr.Dataset:
    shape = len(rising), rising[-1]
    eigenvalues, fractions = np.full(shape, complex(np.nan, np.nan)), np.full(shape, np.nan)
    stable = np.zeros(shape, bool)
    for row, rank in enumerate(rank for rank in rising if rank <= solver.supported_rank[0]):
        solution = solving.solution_at(solver, rank, state)
        eigenvalues[row, :rank] = solution.eigenvalues[0]
        fractions[row, :rank] = solution.variance_fraction[0]
        if row:
            earlier = eigenvalues[row - 1, : rising[row - 1]]
            stable[row, :rank] = persists(solution.eigenvalues[0], earlier)
    table = spectrum_table(eigenvalues, fractions, ("rank", "mode"), state.clock)
    table["stable"] = ("rank", "mode"), stable, {"long_name": "also found at the rank before"}
    return table.assign_coords(rank=rising)


def _rising(name: str, values: Iterable[int], least: int) -> list[int]:
    given: list[int] = listed(values)
    if not given or isinstance(values, int):
        raise DataError(f"{name} must list some numbers, such as range(2, 13); got {values!r}.")
    return sorted({whole_number(f"Each of {name}", value, least) for value in given})


def _within(state: State, delays: int, gap: int) -> State:
    """The state of a window that fits inside this one's."""
    own = state.window
    window = replace(own if state.fixed_dual else own.with_delays(delays), delays=delays, gap=gap)
    if window.span > own.span:
        raise DataError(
            f"delays={delays} with gap={gap} spans {window.span} steps, but the Gram's own spans "
            f"{own.span}. Scan smaller ones, or make the Gram with the largest delays and gap."
        )
    return replace(state, window=window, sums=state.partial.shortened(window.span, state.rows).sums)
