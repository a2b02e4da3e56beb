"""A fit's seasonal dynamics. They follow from its sums, so nothing more is saved."""

import numpy as np
import xarray as xr

from xkoopman.errors import DataError
from xkoopman.fitting.state import Solved, State
from xkoopman.labels.seasons import mid_months
from xkoopman.labels.tables import labelled
from xkoopman.numerics.seasonal import SeasonalPredictor
from xkoopman.numerics.seasonal_moments import SeasonalMoments
from xkoopman.numerics.solver import Solver
from xkoopman.numerics.spectrum import rates_and_times


def seasonal_predictor(state: State, solver: Solver, rank: int) -> SeasonalPredictor:
    turn = 2 * np.pi * state.clock.step / (state.clock.year or 0)
    moments = SeasonalMoments(state.total(), solver.moments, state.origin, turn)
    return SeasonalPredictor.of(moments, solver, rank, state.clock.step, state.end, state.is_real)


def by_season(state: State, solved: Solved) -> xr.Dataset:
    if not state.window.harmonics:
        raise DataError("This model has the same dynamics all year. Fit it with seasonal=1.")
    predictor = seasonal_predictor(state, Solver(state.moments, solved.options), solved.rank)
    middles = predictor.phases(mid_months(state.clock, state.end))
    eigenvalues = predictor.eigenvalues(middles, solved.eigenvalues)
    values = {"eigenvalue": eigenvalues, **rates_and_times(eigenvalues, state.clock.time_step)}
    table = labelled(values, ("month", "mode"), state.clock)
    return table.assign_coords(month=range(1, 13), mode=range(solved.rank))
