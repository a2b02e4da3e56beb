"""A spectrum at each point of a grid, and in each sliding window, with labels."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xkoopman.arguments import confidence, whole_number
from xkoopman.arrays import Array
from xkoopman.covariance.summing import PassSettings
from xkoopman.covariance.window import Window
from xkoopman.errors import Advice, DataError
from xkoopman.estimation.solver import SolveOptions
from xkoopman.execution.plan import Values
from xkoopman.fitting.holes import are_costly
from xkoopman.fitting.job import Job
from xkoopman.fitting.survey import bridged
from xkoopman.fitting.tables import LONG_NAMES, spectrum_table
from xkoopman.inputs.dimensions import Labelled, refuse_reserved, time_coordinate
from xkoopman.inputs.grid.layout import coords_along
from xkoopman.inputs.time.timeline import time_frame
from xkoopman.maps.points import fit_points
from xkoopman.maps.sliding import Sliding, Spans
from xkoopman.maps.solving import Solving
from xkoopman.options import Dims, GramOptions
from xkoopman.records.regions import regular

_REMOVED = {"deseasonalize": "harmonics removed", "detrend": "degree of the trend removed"}
_VARIABLES = [*LONG_NAMES, "n_samples", "significant", *_REMOVED]
_WITH_A_LEVEL = ["decay_time_bounds", "period_bounds", "growth_rate_error", "noise_fraction"]


class MapOptions(NamedTuple):
    """The arguments that only `local_spectra` has."""

    over: Dims | None
    window: int | None
    stride: int | None
    level: float | None


def local_spectra(
    data: Labelled, dim: Hashable | None, own: MapOptions, options: GramOptions, solve: SolveOptions
) -> xr.Dataset:
    delays, rank = whole_number("delays", options.delays, 0), whole_number("rank", solve.rank, 1)
    level = None if own.level is None else confidence(own.level)
    job = Job.of(data, dim, options, own.over)
    points, names = job.intake.points, _VARIABLES + [*_WITH_A_LEVEL, "bound"] * (level is not None)
    refuse_reserved(data, *(name for name in names if name in points))
    if options.missing == "impute":
        raise DataError(
            Advice("A map cannot impute its holes. Pass {missing}.", missing="pairwise")
        )
    window = job.window(delays, job.features)
    job.anomalies.check_size(math.prod(points.values()) * window.features)
    if rank > (largest := min(window.now.size, window.dual.size)):
        raise DataError(
            f"rank={rank} is more than each point supports: the largest is {largest}, from "
            f"{window.features} features and delays={delays}. Lower the rank, or add delays."
        )
    starts, stops, beyond, times = _spans(job, window, own)
    axis, records, is_auto = job.axis, job.records(), options.missing == "auto"
    absences = np.diff(np.searchsorted(axis.run_starts[1:], [starts - 1, stops], "right"), axis=0)
    is_costly = are_costly(2 * absences * window.span, stops - starts).any()
    if window.bridges or (is_auto and is_costly):  # Absent stamps then count as NaN.
        axis, records, rows = bridged(axis, records, window)
        before, after = np.minimum(beyond, window.span)
        starts, stops = rows[starts] - before, rows[stops - 1] + 1 + after
    spans = Spans.of(starts, stops, window.span)
    scaling, slides = job.scalings["data"], own.window is not None
    rescaling = scaling if slides and scaling.standardize and window.features > 1 else None
    settings = PassSettings(
        window, spans.blocks, "skip" if is_auto else options.policy, all_columns=True
    )
    solving = Solving(solve, options.center, level, slides)
    sliding = Sliding(settings, spans, Spans.of(starts, stops, 1), job.features, rescaling, is_auto)
    found = fit_points(job, records, axis, sliding, solving)
    dims = (job.intake.dim, *points) if slides else tuple(points)
    table = _labelled(job, regular(found) if slides else regular(found)[0, ...], dims, level)
    if slides:
        table = table.assign_coords(times.coords).assign_attrs(window=int(own.window or 0))
    coords = coords_along(job.intake.data, set(points)).drop_vars(names, errors="ignore")
    return table.assign_coords(coords.coords)


def _spans(job: Job, window: Window, own: MapOptions) -> tuple[Array, Array, Array, xr.Dataset]:
    """Each sliding window's first row, its stop, its absent steps at both ends, and its stamp."""
    axis = job.axis
    if own.window is None:
        if own.stride is not None:
            raise DataError("stride is the step between sliding windows. Pass window= too.")
        return np.array([0]), np.array([axis.length]), np.zeros((2, 1), int), xr.Dataset()
    length, rows = whole_number("window", own.window, 1), axis.padded(2**40)[1]
    stride = max(length // 10, 1) if own.stride is None else whole_number("stride", own.stride, 1)
    if length > rows[-1] + 1:
        raise DataError(
            f"window={length} is longer than the record, which spans {rows[-1] + 1} steps. "
            "Pass a shorter window, in time steps."
        )
    if length < (least := window.span + window.now.size // job.members):
        raise DataError(
            f"window={length} is too short for delays={window.delays}, which needs at least "
            f"{least} steps, and many times that to be of use. Pass a longer window, or fewer "
            "delays."
        )
    ends = np.arange(rows[-1], length - 2, -stride)[::-1]
    stops = np.searchsorted(rows, ends, side="right")
    starts = np.searchsorted(rows, ends - length + 1)
    beyond = np.array([rows[starts] - (ends - length + 1), ends - rows[stops - 1]])
    return starts, stops, beyond, _stamps(job, stops - 1, beyond[1])


def _stamps(job: Job, rows: Array, later: Array) -> xr.Dataset:
    """Those that lie so many steps `later` than these `rows`."""
    intake, stamps = job.intake, job.intake.stamps
    if (name := time_coordinate(intake.data, intake.dim)) is None:
        return xr.Dataset(coords={intake.dim: rows})
    if not later.any():
        own = coords_along(intake.data, {intake.dim}).isel({intake.dim: intake.data_rows(rows)})
        own = own.copy(deep=True)
        own[name].attrs.pop("bounds", None)
        return own
    parts = [
        job.anomalies.clock.future(replace(stamps, ticks=stamps.ticks[: row + 1]), steps)[-1:]
        if steps
        else stamps.restore(stamps.ticks[row : row + 1])
        for row, steps in zip(rows, later, strict=True)
    ]
    times = parts[0].append(parts[1:]) if isinstance(parts[0], pd.Index) else np.concatenate(parts)
    return time_frame(name, intake.dim, times, intake.data[name].attrs)


def _labelled(
    job: Job, found: Values, dims: tuple[Hashable, ...], level: float | None
) -> xr.Dataset:
    clock = job.anomalies.clock

    def by_mode(name: str) -> Values:
        return np.moveaxis(found[name], len(dims), 0)

    table = spectrum_table(
        by_mode("eigenvalue"), by_mode("variance_fraction"), ("mode", *dims), clock
    )
    table["n_samples"] = dims, found["n_samples"], {"long_name": "complete windows"}
    table["significant"] = dims, found["significant"], {"long_name": "dynamics stand above noise"}
    for name, long_name in _REMOVED.items():
        table[name] = (), found[name][(0,) * len(dims)], {"long_name": long_name}
    if level is not None:
        for name in ("decay_time", "period"):
            attrs = {"long_name": f"bounds of the {LONG_NAMES[name]}", "units": clock.units}
            values = by_mode(f"{name}_bounds") * clock.time_step
            table[f"{name}_bounds"] = ("mode", *dims, "bound"), values, attrs | {"level": level}
        attrs = {"long_name": "standard error of the growth rate", "units": f"{clock.unit}-1"}
        errors = by_mode("growth_rate_error") / clock.time_step
        table["growth_rate_error"] = ("mode", *dims), errors, attrs
        attrs = {"long_name": "fraction of variance that is white noise", "units": "1"}
        table["noise_fraction"] = dims, found["noise_fraction"], attrs
        table = table.assign_coords(bound=["lower", "upper"])
    if mapping := job.intake.grid.fields[0].attrs.get("grid_mapping"):
        table = table.assign(
            {k: each.assign_attrs(grid_mapping=mapping) for k, each in table.items()}
        )
    return table
