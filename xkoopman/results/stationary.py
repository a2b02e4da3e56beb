"""The process that a model describes: simulations of it, and its power spectrum."""

import math
from collections.abc import Hashable
from functools import partial
from operator import length_hint

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xkoopman.arguments import limited
from xkoopman.arrays import Array
from xkoopman.errors import DataError
from xkoopman.fitting.fit import Fit
from xkoopman.inputs.dimensions import Labelled
from xkoopman.inputs.time import timeline
from xkoopman.options import Draws, Input
from xkoopman.records.axis import Axis
from xkoopman.results import passes
from xkoopman.results.forecasting import member_coords
from xkoopman.results.passes import Layout
from xkoopman.results.rendering import (
    AsValues,
    AsVariances,
    as_quantity,
    is_large,
    leaving_room,
    on_grid,
)
from xkoopman.results.responses import Drive
from xkoopman.statespace.system import StateSpace
from xkoopman.statespace.trajectories import stationary_paths

_FEWEST_FREQUENCIES, _MOST_FREQUENCIES = 512, 8192


def simulate(
    fit: Fit,
    steps: int,
    draws: Draws,
    start: timeline.Start | None,
    given: Input | None,
) -> Labelled:
    training, system = fit.training, fit.system.damped
    _refuse_undamped(fit, system, "record to simulate")
    times, before, drive = _timing(fit, steps, start, given)
    scenarios = drive.forcing.intake.members if drive else {}
    if set(draws.dims) & set(scenarios):
        raise DataError(
            "The forcing has a 'member' of its own, and members= would add another. Rename it."
        )
    grid = leaving_room(training.data.grid, *draws.dims, *map(str, scenarios))
    sizes: dict[Hashable, int] = {**scenarios, **dict.fromkeys(draws.dims, draws.members or 1)}
    layout = Layout(
        math.prod(sizes.values()), steps, len(system.mean), fit.rank, system.K.dtype, True
    )
    lazy = is_large(training.cells, layout.paths, steps)
    trajectory = partial(stationary_paths, system, draws.entropy)
    forced = drive.forced if drive else None
    values = passes.trajectories(np.zeros((1, 1, 1)), before, trajectory, layout, lazy, forced)
    coords = [times, member_coords(draws), *([drive.forcing.intake.coords(False)] if drive else [])]
    seasons = training.anomalies.without_trend
    rendering = AsValues(training.data.preparation, seasons, fit.outside, draws.entropy)
    dtypes, kept = [training.dtype] * len(grid.fields), (bool(sizes), False, True)
    arrays = on_grid(values, before.later(), rendering, grid, dtypes, kept, lazy)
    sizes[training.dim] = steps
    variables = [
        xr.Variable((*sizes, *field.dims), array.reshape((*sizes.values(), *field.shape)))
        for array, field in zip(arrays, grid.fields, strict=True)
    ]
    return grid.label(variables, *coords)


def _timing(
    fit: Fit, steps: int, start: timeline.Start | None, given: Input | None
) -> tuple[xr.Dataset, Axis, Drive | None]:
    """Return a simulation's stamps, the step before its first, and any forcing over them."""
    training, step = fit.training, fit.training.clock.step
    record = training.clock, training.dim, training.last_stamps, training.sums.timing.end
    times, first = timeline.continuing(*record, steps, start)
    forcing = training.take_forcing(given, None, single_row(first, step))
    ahead = step * np.arange(steps)
    if forcing is None:
        return times, single_row(first - step, step), None
    if start is None and training.clock.kind != "index" and not forcing.covers(first + ahead):
        stamps = forcing.intake.stamps
        times, first = timeline.continuing(*record, steps, stamps.restore(stamps.ticks[:1])[0])
    drive = Drive(fit, forcing)
    drive.require(first + ahead, "the simulation", "ask for fewer steps or another start")
    return times, single_row(first - step, step), drive


def power_spectrum(fit: Fit, frequencies: ArrayLike | None) -> Labelled:
    training = fit.training
    grid, clock = leaving_room(training.data.grid, "frequency"), training.clock
    chosen, densities = spectral_densities(fit, frequencies)
    factor = density_factor(fit)
    rendering = AsVariances(
        training.data.preparation, fit.outside, factor, angles=2 * np.pi * clock.time_step * chosen
    )
    series, dtypes = densities.reshape(1, 1, len(chosen), -1), [np.dtype(float)] * len(grid.fields)
    lazy = is_large(training.cells, len(chosen))
    arrays = on_grid(series, single_row(0, 1), rendering, grid, dtypes, (False, False, True), lazy)
    pairs = zip(arrays, grid.fields, strict=True)
    variables = [xr.Variable(("frequency", *field.dims), array) for array, field in pairs]
    attrs = {"long_name": "frequency", "units": f"{clock.unit}-1"}
    result = grid.label(variables, xr.Dataset(coords={"frequency": ("frequency", chosen, attrs)}))

    def density_units(units: str) -> str:
        squared = f"{units}2 " if units.isalpha() else f"({units})2 "
        return clock.unit if units in ("", "1") else squared + clock.unit

    return as_quantity(result, "power spectral density", density_units)


def density_factor(fit: Fit) -> float:
    """Return the factor from H Σ H* to the power for each cycle in a unit of time."""
    return fit.training.clock.time_step * (2 if fit.training.is_real else 1)


def spectral_densities(fit: Fit, frequencies: ArrayLike | None) -> tuple[Array, Array]:
    """Return the frequencies, and the spectral density H Σ H* of the prepared series at each."""
    system, step = fit.system.annual.damped, fit.training.clock.time_step
    _refuse_undamped(fit, system, "spectrum")
    highest = 0.5 / step
    lowest = 0 if system.is_real else -highest
    if frequencies is None:
        chosen = _resolving(fit.system.annual.damped.eigenvalues, system.is_real) / step
    else:
        limited("frequencies", getattr(frequencies, "size", 0) or length_hint(frequencies))
        chosen = np.atleast_1d(np.asarray(frequencies))
        usable = chosen.ndim == 1 and chosen.size and chosen.dtype.kind in "fiu"
        if not (
            usable and lowest * (1 + 1e-9) <= chosen.min() and chosen.max() <= highest * (1 + 1e-9)
        ):
            raise DataError(
                f"frequencies must list numbers from {lowest:g} to {highest:g}, in cycles per "
                f"{fit.training.clock.unit}. A frequency is 1 / period."
            )
    return chosen.astype(float), system.densities(2 * np.pi * step * chosen)


def _resolving(eigenvalues: Array, is_real: bool) -> Array:
    """Return even frequencies for each step, and more around any peak too sharp for them."""
    widths = 1 - np.abs(eigenvalues)
    count = int(np.clip(6 / widths.min(), _FEWEST_FREQUENCIES, _MOST_FREQUENCIES))
    even = np.linspace(0, 0.5, count + 1) if is_real else np.linspace(-0.5, 0.5, 2 * count + 1)
    sharp = widths * count < 3
    flanks = np.sinh(np.linspace(-1, 1, 301) * np.arcsinh(0.01 / widths[sharp, None]))
    peaks = (np.angle(eigenvalues[sharp, None]) + widths[sharp, None] * flanks) / (2 * np.pi)
    return np.union1d(even, peaks[(peaks > even[0]) & (peaks < 0.5)])


def single_row(time: float, step: float) -> Axis:
    return Axis(1, step, np.zeros(1, int), np.array([time], float))


def _refuse_undamped(fit: Fit, system: StateSpace, what: str) -> None:
    if not system.decays:
        raise DataError(
            f"A mode of this model does not decay, so it has no stationary {what}.",
            "Its L is not stable. Damp it more, or ask for a forecast with members."
            if fit.edit
            else "Remove a trend or a seasonal cycle with detrend=True or deseasonalize=True, or "
            "lower the rank.",
        )
