"""Forecasts, their spread and their members, with labels."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xkoopman import thresholds
from xkoopman.arguments import limited
from xkoopman.arrays import Array
from xkoopman.errors import Advice, DataError, Phrase, warn
from xkoopman.execution.plan import Values
from xkoopman.fitting.fit import Fit
from xkoopman.inputs import dimensions
from xkoopman.inputs.dimensions import Labelled
from xkoopman.inputs.time import timeline
from xkoopman.options import Draws, Input
from xkoopman.records.axis import Axis
from xkoopman.records.record import is_lazy
from xkoopman.results import passes
from xkoopman.results.new_data import NewData
from xkoopman.results.passes import Layout, Stretches, in_stretches
from xkoopman.results.remainders import Remainders
from xkoopman.results.rendering import AsValues, AsVariances, is_large, on_grid
from xkoopman.results.responses import Drive
from xkoopman.results.widening import Widening
from xkoopman.statespace import trajectories
from xkoopman.statespace.kalman import KalmanFilter
from xkoopman.statespace.red_noise import RedNoise
from xkoopman.statespace.trajectories import Origins


def hindcast(fit: Fit, given: Input, steps: int, draws: Draws, forcing: Input | None) -> Labelled:
    data = NewData.of(fit, given, forcing)
    dimensions.refuse_reserved(data.intake.data, *{"lead", "init"} - ({data.intake.dim} & {"init"}))
    observed = data.observed(fit.training.policy_for_new_data)
    starts = origins_in(data, observed, bool(draws.members))
    remainders = data.remainders(observed, RedNoise.after)
    arrays = _values(data, starts, remainders, steps, draws, from_each_row=True)
    return _along_init(data, arrays, steps, draws)


def hindcast_anomalies(data: NewData, steps: int) -> tuple[Labelled, Labelled]:
    """Return the hindcast less its baseline, and its spread."""
    observed = data.observed(data.fit.training.policy_for_new_data)
    starts, remainders = origins_in(data, observed, True), data.remainders(observed, RedNoise.after)
    means = _values(data, starts, remainders, steps, Draws(), True, with_baseline=False)
    spreads = _spreads(data, starts, remainders, steps, True)
    return _along_init(data, means, steps, Draws()), _along_init(data, spreads, steps, Draws())


def origins_in(data: NewData, observed: Values, with_errors: bool) -> Values:
    """Return the (member, row, value) origin of a forecast from each row."""
    fit = data.fit
    origins = Origins(KalmanFilter(fit.system, fit.mean_outside), with_errors)
    stretches = Stretches.of_filter(origins.filter, fit.training.cells, causal=True)
    stretches = stretches.along_chunks(observed, origins.filter)
    shape = origins.width, fit.system.K.dtype
    return in_stretches(observed, data.forced, data.axis, origins, stretches, *shape)


def _along_init(data: NewData, arrays: list[Values], steps: int, draws: Draws) -> Labelled:
    fit, intake = data.fit, data.intake
    order = intake.dim, "lead", *draws.dims, ...
    variables = [
        intake.along_time(array, ("lead", *field.dims, *draws.dims)).transpose(*order)
        for array, field in zip(arrays, intake.grid.fields, strict=True)
    ]
    taken = "lead_time" in {*dimensions.names_in(intake.data), intake.grid.fields[0].name}
    leads = timeline.leads(fit.training.clock, steps, with_time=not taken)
    result = intake.grid.label(variables, intake.coords(timed=True), leads, member_coords(draws))
    result = result.rename({intake.dim: "init"}) if intake.dim != "init" else result
    if timeline.VALID_TIME in {*result.dims, *(field.name for field in intake.grid.fields)}:
        return result
    times = timeline.valid_times(
        fit.training.clock, intake.stamps, data.axis, steps, is_lazy(arrays[0])
    )
    name = dimensions.time_coordinate(intake.data, intake.dim)
    own = {} if name is None or times.dtype.kind in "MmO" else intake.data[name].attrs
    attrs = {key: own[key] for key in ("units", "calendar") if key in own}
    valid = replace(intake, members={}).along_time(times, ["lead"]).data
    return result.assign_coords({timeline.VALID_TIME: (("init", "lead"), valid, attrs)})


def forecast(fit: Fit, given: Input, steps: int, draws: Draws, forcing: Input | None) -> Labelled:
    data = _with_forcing_to_come(NewData(fit, *fit.training.take(given)), forcing, steps)
    origin = _last_origin(data, with_errors=bool(draws.members))
    arrays = _values(data.last(1), origin, _last_remainders(data), steps, draws, False)
    return _after(data, arrays, steps, draws)


def spread(fit: Fit, given: Input, steps: int, forcing: Input | None) -> Labelled:
    data = NewData(fit, *fit.training.take(given))
    if forcing is not None:  # A known forcing adds no error, so it is only checked.
        _with_forcing_to_come(data, forcing, steps)
    origin = _last_origin(data, with_errors=True)
    arrays = _spreads(data.last(1), origin, _last_remainders(data), steps, False)
    return _after(data, arrays, steps, Draws())


def _spreads(
    data: NewData, origins: Values, remainders: Remainders | None, steps: int, from_each_row: bool
) -> list[Values]:
    fit, axis, grid = data.fit, data.axis, data.intake.grid
    layout = Layout(1, steps, fit.training.window.features**2, fit.rank, fit.system.K.dtype)
    lazy = is_large(max(fit.training.cells, layout.width), len(origins), axis.length, steps)
    trajectory = partial(trajectories.covariances, fit.system)
    covariances = passes.trajectories(origins, axis, trajectory, layout, lazy)
    rendering = AsVariances(
        fit.training.data.preparation, fit.outside, power=0.5, widening=Widening.of(fit)
    )
    dtypes = [np.dtype(float)] * len(grid.fields)
    kept = (bool(data.intake.members), from_each_row, True)
    return on_grid(covariances, axis.later(), rendering, grid, dtypes, kept, lazy, remainders)


def _with_forcing_to_come(data: NewData, given: Input | None, steps: int) -> NewData:
    """Return the data with a forcing that is known over its last window and the `steps` to come."""
    fit, axis = data.fit, data.axis
    if (forcing := fit.training.take_forcing(given, data.intake, axis)) is None:
        return data
    drive, window = Drive(fit, forcing), len(fit.system.window_filter.taps)
    later = axis.end + axis.step * np.arange(1, steps + 1)
    drive.require(
        np.concatenate([data.last(window).axis.positions(), later]),
        f"the data's last {window} steps and the forecast's {steps}",
        "ask for fewer steps, or cut any empty end off the data",
    )
    return NewData(fit, data.intake, axis, drive)


def _last_origin(data: NewData, with_errors: bool) -> Values:
    """Return each member's (member, 1, value) origin at the end of the data.

    It reads as far back as the filter remembers, unless the last window is seen to be complete.
    Lazy data cannot be seen before it is computed.
    """
    fit, intake = data.fit, data.intake
    origins = Origins(KalmanFilter(fit.system, fit.mean_outside), with_errors)
    recent = data.last(max(len(fit.system.window_filter.taps), thresholds.MEDIAN_STEPS))
    observed = recent.observed(fit.training.policy_for_new_data)
    if is_lazy(observed) or recent.axis.absences().any() or np.isnan(observed["series"]).any():
        recent = data.last(Stretches.of_filter(origins.filter, 1, causal=True).before + 1)
        observed = recent.observed(fit.training.policy_for_new_data)
    rows, first = recent.axis.length, intake.length - recent.axis.length
    work = partial(_checked_origin, origins, intake.stamp_texts(first), whole=not first)
    stretches, dtype = Stretches(rows, rows, 0, first=rows - 1), fit.system.K.dtype
    return in_stretches(observed, recent.forced, recent.axis, work, stretches, origins.width, dtype)


def _last_remainders(data: NewData) -> Remainders | None:
    """Return what the end of the data tells of the part outside the EOFs."""
    if not data.fit.red:
        return None
    recent = data.last(max(each.reach for each in data.fit.red))
    return recent.remainders(recent.observed("skip"), RedNoise.after, recent.axis.length - 1)


def _checked_origin(
    origins: Origins,
    stamp: Callable[[int], str],
    observed: Array,
    forced: Array,
    axis: Axis,
    wanted: slice,
    whole: bool,
) -> Array:
    """Return the last row's origin, with a warning if the data ends in a gap."""
    seen = ~(np.isnan(observed["values"]) & np.isnan(observed["series"])).all(axis=2)
    if whole and not seen.any():
        raise DataError("The data is all NaN, so a forecast has nothing to start from.")
    if not seen[:, -1].all():
        last = int((seen * np.arange(1, axis.length + 1)).max(axis=1).min()) - 1
        steps = round((axis.end - axis.positions()[max(last, 0)]) / axis.step)
        warn(
            f"The data ends in a gap, so the forecast starts from its last value, at "
            f"{stamp(last)}, and runs through {steps} time steps before its own first."
            if last >= 0
            else f"The data ends in a gap of over {steps} time steps, so the forecast is the mean."
        )
    return origins(observed, forced, axis, wanted)


def _values(
    data: NewData,
    origins: Values,
    remainders: Remainders | None,
    steps: int,
    draws: Draws,
    from_each_row: bool,
    with_baseline: bool = True,
) -> list[Values]:
    """Return each variable's forecasts as (any members, any rows, lead, *space, any paths)."""
    fit, intake, axis, paths = data.fit, data.intake, data.axis, draws.members or 1
    if draws.members and "member" in {*intake.data.dims, *intake.data.coords}:
        raise DataError(
            Advice("The data has a 'member' of its own, and {members} would add", members=...),
            Advice(
                "another. Rename the data's {}.", Phrase("with data.rename(member='realization')")
            ),
        )
    size = len(origins) * axis.length * steps * fit.training.cells
    lazy = bool(draws.members) and is_large(size, paths)
    if not (lazy or is_lazy(origins)):
        limited("values for a result in memory", size)
    layout = Layout(
        paths,
        steps,
        fit.training.window.features,
        fit.rank,
        fit.system.K.dtype,
        bool(draws.members),
    )
    trajectory, widening = partial(trajectories.means, fit.system), Widening.of(fit)
    if draws.members:
        trajectory = partial(trajectories.members, fit.system, draws.entropy, widening)
    forced = data.drive.forced if data.drive else None
    values = passes.trajectories(origins, axis, trajectory, layout, lazy, forced)
    seed = draws.entropy if draws.members else None
    outside = fit.outside if draws.members or remainders else None
    describe = fit.training.anomalies if with_baseline else None
    rendering = AsValues(fit.training.data.preparation, describe, outside, seed, widening=widening)
    kept = bool(intake.members or draws.members), from_each_row, True
    arrays = on_grid(
        values, axis.later(), rendering, intake.grid, data.dtypes, kept, lazy, remainders
    )
    if not draws.members:
        return arrays
    arrays = [each.reshape((-1, paths, *each.shape[1:])) for each in arrays]
    return [each.transpose(0, *range(2, each.ndim), 1) for each in arrays]


def _after(data: NewData, arrays: list[Values], steps: int, draws: Draws) -> Labelled:
    """Return the `arrays` with the labels of the steps that follow the data."""
    intake = data.intake
    variables = [
        intake.with_members(array, (intake.dim, *field.dims, *draws.dims))
        for array, field in zip(arrays, intake.grid.fields, strict=True)
    ]
    coords = [intake.coords(timed=False), member_coords(draws)]
    if (name := dimensions.time_coordinate(intake.data, intake.dim)) is not None:
        future = data.fit.training.clock.future(intake.stamps, steps)
        coords.append(timeline.time_frame(name, intake.dim, future, intake.data[name].attrs))
    return intake.grid.label(intake.ordered_alike(variables), *coords)


def member_coords(draws: Draws) -> xr.Dataset:
    attrs = {"standard_name": "realization"}
    numbers = np.arange(draws.members or 0)
    return xr.Dataset(coords={dim: (dim, numbers, attrs) for dim in draws.dims})
