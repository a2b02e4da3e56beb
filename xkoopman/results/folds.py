"""Cross-validation: each stretch of a record is forecast by a fit to all the rest."""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple, cast

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xkoopman import capacity, thresholds
from xkoopman.arguments import whole_number
from xkoopman.arrays import Array
from xkoopman.errors import Advice, DataError, noting_warnings, warn
from xkoopman.execution.runner import Runner
from xkoopman.fitting.fit import Fit
from xkoopman.fitting.job import Job
from xkoopman.inputs import dimensions
from xkoopman.inputs.dimensions import Labelled
from xkoopman.inputs.intake import Intake
from xkoopman.inputs.tidying import as_record
from xkoopman.inputs.time import timeline
from xkoopman.inputs.time.seasons import months_of
from xkoopman.options import GramOptions, Input
from xkoopman.records.axis import Axis
from xkoopman.records.record import is_lazy
from xkoopman.results import forecasting
from xkoopman.results.new_data import NewData, anomalies
from xkoopman.results.passes import Stretches
from xkoopman.results.rendering import is_large
from xkoopman.results.scores import Outcomes, by_variable
from xkoopman.results.targets import Target
from xkoopman.statespace.kalman import KalmanFilter


class _Anomalies(NamedTuple):
    """The anomalies of one stretch, with its rows along `init`."""

    forecast: Labelled
    spread: Labelled
    series: Labelled
    usual: Labelled  # the standard deviation in the other stretches


def cross_validated(
    fitting: Callable[..., Fit],
    given: Input,
    dim: Hashable | None,
    options: GramOptions,
    steps: int,
    folds: int | Sequence[slice],
    target: Labelled | None,
    runner: Runner,
) -> Outcomes:
    """`fitting` takes some of the data, and any other settings that must be cut like it."""
    with noting_warnings(quiet=True) as cautions:
        job = Job.of(given, dim, options)
        intake, axis, dim = job.intake, job.axis, job.intake.dim
        if intake.is_complex:
            raise DataError(
                "Scores need real values. Pass the two parts as variables of a Dataset."
            )
        dimensions.refuse_reserved(intake.data, *{"init", "lead", "score", "method"} - {dim})
        data, forcing = _in_order(intake), options.forcing
        if forcing is not None and intake.stamps.kind == "index":
            forcing = _numbered(*as_record(forcing, None, (), dim, False, "forcing"))
        source = _in_order(job.intakes["source"]) if "source" in job.intakes else None
        stretches = _stretches(folds, data, intake, steps)
        weights = None if target is None else Target.of(target, intake.grid)
        outcomes, removed = [], []
        for rows in runner.over(stretches, "folds"):
            others: dict[str, Any] = {"dim": dim, "forcing": forcing, "progress": False}
            if options.dual and source is not None:
                others["dual"] = replace(
                    options.dual, source=_without(source, job.intakes["source"].dim, rows)
                )
            try:
                fit = fitting(_without(data, dim, rows), **others)
            except DataError as error:
                ends = (intake.stamp_text(row) for row in (rows.start, rows.stop - 1))
                raise DataError(
                    "Without the steps from {} to {}:".format(*ends), *error.parts
                ) from None
            fold = _fold(fit, data, dim, rows, steps, forcing, weights)
            outcomes.append(_outcomes(fold, axis.rows(rows), steps))
            removed.append(fit.training.anomalies)
    if any(x.deseasonalize for x in removed) and any(
        x.years < 1.99 and not x.deseasonalize for x in removed
    ):
        raise DataError(
            "The record has seasons, but some folds leave less than the two years that it takes to "
            "find them, and they would count as skill.",
            Advice("Pass {deseasonalize}, or more folds.", deseasonalize=2),
        )
    # The folds' warnings differ only in their numbers, their places and their plurals.
    by_wording = {re.sub(r"\(.*?\)|[^a-rt-z]", "", each): each for each in cautions[::-1]}
    for message in by_wording.values():
        warn(message)
    inits, clock = np.concatenate([np.r_[each] for each in stretches]), job.anomalies.clock
    *by_lead, start, usual = (
        xr.concat(each, "init", coords="minimal", compat="override", join="override")
        for each in zip(*outcomes, strict=True)
    )
    leads = timeline.leads(clock, steps, with_time=False).coords
    forecast, spread, observed = (each.assign_coords(leads) for each in by_lead)
    if all(not x.chunks and x.isnull().all() for x in by_variable(start).values()):
        raise DataError("The folds hold no values, so there is nothing to score.")
    months = months_of(clock, data[dim].isel({dim: inits}), axis.positions(inits))
    about = tuple(intake.members), months, tuple(removed), target is not None
    return Outcomes(forecast, spread, observed, start, usual, *about)


def _numbered(data: Labelled, dim: Hashable) -> Labelled:
    """Without stamps, nothing would show where a stretch was left out."""
    is_stamped = dimensions.time_coordinate(data, dim) is not None
    return data if is_stamped else data.assign_coords({dim: np.arange(data.sizes[dim])})


def _in_order(intake: Intake) -> Labelled:
    data = intake.data if intake.order is None else intake.data.isel({intake.dim: intake.order})
    return _numbered(data, intake.dim)


def _without(data: Labelled, dim: Hashable, rows: slice) -> Labelled:
    """Return the data less some rows. Its chunks stay, which dask's own indexing would copy."""
    rest = data.isel({dim: np.r_[: rows.start, rows.stop : data.sizes[dim]]})
    for whole, own in zip(by_variable(data).values(), by_variable(rest).values(), strict=True):
        if dim in own.dims and own.chunks:
            ends = (
                whole.variable[{dim: x}].data for x in (slice(rows.start), slice(rows.stop, None))
            )
            own.variable.data = np.concatenate(list(ends), own.get_axis_num(dim))
    return rest


def _stretches(
    folds: int | Sequence[slice], data: Labelled, intake: Intake, steps: int
) -> list[slice]:
    """Return the rows of each, in order."""
    folds = [folds] if isinstance(folds, slice) else folds
    if not isinstance(folds, list | tuple):
        count = whole_number("folds", folds, 2)
        if intake.length < count * (steps + 1):
            raise DataError(
                f"The record has {intake.length} steps, which are too few for {count} folds that "
                f"are each longer than the lead of {steps}. Pass fewer folds or steps: it has "
                f"room for {intake.length // (steps + 1)} such folds."
            )
        return [
            slice(intake.length * at // count, intake.length * (at + 1) // count)
            for at in range(count)
        ]
    if not folds or not all(isinstance(each, slice) and each.step is None for each in folds):
        raise DataError('folds must be a number, or a list such as [slice("1980", "1999")].')
    found = []
    for each in folds:
        try:
            rows = np.arange(intake.length)[
                _times(data, intake, each).slice_indexer(each.start, each.stop)
            ]
        except (KeyError, TypeError, ValueError) as error:
            raise DataError(f"The fold {each} does not select times of the data: {error}") from None
        if not steps < len(rows) < intake.length:
            raise DataError(
                f"The fold {each} holds {len(rows)} of the {intake.length} steps. Each needs more "
                f"than the lead of {steps}, and must leave others to be fitted."
            )
        found.append(slice(int(rows[0]), int(rows[-1]) + 1))
    found.sort(key=lambda rows: rows.start)
    for earlier, later in pairwise(found):
        if later.start < earlier.stop:
            raise DataError(
                f"Two folds overlap at {intake.stamp_text(later.start)}, which would be scored "
                "twice. A slice of stamps includes its end."
            )
    return found


def _times(data: Labelled, intake: Intake, fold: slice) -> pd.Index:
    """Return the stamps in the terms of a fold's ends. pandas would compare text with numbers."""
    times = data[dimensions.time_coordinate(data, intake.dim)].to_index()
    if times.dtype.kind not in "fiu" or all(
        isinstance(x, Real | None) for x in (fold.start, fold.stop)
    ):
        return times
    if (stamps := intake.stamps).kind != "date":
        raise TypeError("they are plain numbers.")
    return xr.CFTimeIndex(
        cftime.num2date(stamps.positions(), "seconds since 1970-01-01", stamps.calendar)
    )


def _fold(
    fit: Fit,
    data: Labelled,
    dim: Hashable,
    rows: slice,
    steps: int,
    forcing: Input | None,
    target: Target | None,
) -> _Anomalies:
    """A forecast may start from all that came before it, as far back as the model remembers."""
    memory = Stretches.of_filter(KalmanFilter(fit.system, fit.mean_outside), 1, causal=True).before
    reach = max(
        memory,
        len(fit.system.window_filter.taps),
        thresholds.MEDIAN_STEPS,
        *(x.reach for x in fit.red),
    )
    own = data.isel({dim: slice(start := max(rows.start - reach - 1, 0), rows.stop)})
    cells = fit.training.cells * fit.training.sums.tail.links.shape[1]
    is_loaded = not any(x.chunks for x in by_variable(own).values())
    if target is None and is_loaded and is_large(data.sizes[dim], steps, cells):
        own = own.chunk({dim: max(capacity.RESULT_CHUNK // cells, 1)})
    if fit.training.choices.shared:
        own = _less_the_members_mean(fit, own)
    new = NewData.of(fit, own, forcing)
    intake, preparation = new.intake, fit.training.data.preparation
    if target is None:
        forecast, spread = forecasting.hindcast_anomalies(new, steps)
        series = _along_init(anomalies(fit, own), dim)
        deviations = np.where(
            preparation.kept, np.sqrt(preparation.variance + preparation.fill**2), np.nan
        )
        usual = intake.grid.labelled(deviations, [])
    else:
        *arrays, deviation = target.hindcast(new, steps)
        labels: dict[str, Any] = {
            "coords": intake.coords(timed=True).coords,
            "name": target.name,
            "attrs": target.attrs,
        }
        forecast, spread, series = (
            _along_init(xr.DataArray(intake.along_time(x, ["lead"][: x.ndim - 2]), **labels), dim)
            for x in arrays
        )
        usual = xr.DataArray(deviation)
    wanted = {"init": slice(rows.start - start, None)}
    return _Anomalies(forecast.isel(wanted), spread.isel(wanted), series.isel(wanted), usual)


def _less_the_members_mean(fit: Fit, data: Labelled) -> Labelled:
    """Return the data as the fit saw its own, with the variance that the mean takes put back."""
    warn("The members share a signal. The scores leave it out, as the fits do.")
    found, members = anomalies(fit, data), list(fit.training.members)
    count = found.count(members)
    with xr.set_options(keep_attrs=True):
        own = (found - found.mean(members)) * (count / (count - 1).where(count > 1)) ** 0.5
        return data - found + own


def _along_init(data: Labelled, dim: Hashable) -> Labelled:
    return data.rename({dim: "init"}) if dim != "init" else data


def _outcomes(fold: _Anomalies, axis: Axis, steps: int) -> list[Labelled]:
    """Return the fields of `Outcomes`. A forecast counts only within its own stretch."""
    padded, rows = axis.padded(steps)
    known = np.full(padded.length + steps, -1)
    known[rows] = np.arange(axis.length)
    later = fold.series.drop_vars([k for k, x in fold.series.coords.items() if "init" in x.dims])
    later = later.isel(init=np.maximum.accumulate(known)).where(
        xr.DataArray(known >= 0, dims="init")
    )
    observed = later.rolling(init=steps).construct("lead").isel(init=rows + steps)
    observed = observed.assign_coords(fold.forecast.coords)
    is_within = xr.DataArray(
        rows[:, None] + np.arange(1, steps + 1) <= rows[-1], dims=("init", "lead")
    )
    fields = (
        x.where(is_within).transpose("init", "lead", ...)
        for x in (fold.forecast, fold.spread, observed)
    )
    start = fold.series.copy()
    for each in by_variable(start).values():
        each.variable.data = _last_seen(each.data, each.get_axis_num("init"))
    return [*fields, start, fold.usual.expand_dims(init=axis.length)]


def _last_seen(values: Array, axis: int, dtype: object = None) -> Array:
    """Return the values with the last present one in each hole, which persistence starts from."""
    if is_lazy(values):
        from dask.array.reductions import cumreduction

        return cast(
            "Array", cumreduction(_last_seen, _or_earlier, np.nan, values, axis, values.dtype)
        )
    rows = np.arange(values.shape[axis]).reshape(-1, *[1] * (values.ndim - axis - 1))
    last = np.maximum.accumulate(np.where(np.isnan(values), 0, rows), axis)
    return np.take_along_axis(values, last, axis)


def _or_earlier(earlier: Array, later: Array) -> Array:
    return np.where(np.isnan(later), earlier, later)
