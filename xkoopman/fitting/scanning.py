"""Solving one Gram at many settings."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from xkoopman.arguments import listed, whole_number
from xkoopman.errors import DataError
from xkoopman.fitting import solving
from xkoopman.fitting.state import State
from xkoopman.labels.tables import spectrum_table
from xkoopman.numerics.spectrum import persists
from xkoopman.options import SolveOptions


def scan_ranks(
    state: State, options: SolveOptions, ranks: Iterable[int], trim: bool = False
) -> xr.Dataset:
    """The spectrum at each rank. `trim` leaves out ranks that the data cannot support."""
    given: list[int] = listed(ranks)
    rising = sorted({whole_number("Each rank", rank, 1) for rank in given})
    if not rising or isinstance(ranks, int):
        raise DataError(f"ranks must list some ranks, such as range(2, 13); got {ranks!r}.")
    solver = solving.solver_for(state, options, 1 if trim else rising[-1])
    rising = [rank for rank in rising if rank <= solver.supported_rank[0]]
    shape = len(rising), rising[-1]
    eigenvalues, fractions = np.full(shape, complex(np.nan, np.nan)), np.full(shape, np.nan)
    stable = np.zeros(shape, bool)
    for row, rank in enumerate(rising):
        solution = solving.solution_at(solver, rank, state)
        eigenvalues[row, :rank] = solution.eigenvalues[0]
        fractions[row, :rank] = solution.variance_fraction[0]
        if row:
            earlier = eigenvalues[row - 1, : rising[row - 1]]
            stable[row, :rank] = persists(solution.eigenvalues[0], earlier)
    table = spectrum_table(eigenvalues, fractions, ("rank", "mode"), state.clock)
    table["stable"] = ("rank", "mode"), stable, {"long_name": "also found at the rank before"}
    return table.assign_coords(rank=rising)
