"""One series of a record, with its smoothed signal and its forecast."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from xkoopman.arrays import Array, double
from xkoopman.errors import DataError, noting_warnings
from xkoopman.execution.runner import Runner
from xkoopman.inputs.dimensions import Labelled
from xkoopman.inputs.grid.layout import Field, Grid
from xkoopman.inputs.time.clock import Unit
from xkoopman.options import Draws, Input
from xkoopman.plots.panels import label_text
from xkoopman.plots.places import place_name
from xkoopman.plots.style import GREY, Style, colour, literal, short, with_units
from xkoopman.records.record import Region
from xkoopman.results import forecasting
from xkoopman.results.new_data import NewData
from xkoopman.results.signal import smoothed

_NINETY_PERCENT = 1.645
_SHOWN_STEPS, _FORECAST_STEPS = (240, 1500), (6, 120)


@dataclass(frozen=True)
class History:
    """It shows the first member, in the cell where `mode` explains most of the fit's variance."""

    data: NewData
    mode: int
    seen: Array  # what Kalman's filter takes of the last rows
    forcing: Input | None

    @property
    def lacks_forcing(self) -> bool:
        return self.forcing is None and bool(self.data.fit.training.window.forcings)

    @property
    def series(self) -> Array:
        return np.asarray(self.seen["series"][:, :, 0])

    @cached_property
    def _column(self) -> int:
        training = self.data.fit.training
        covariances = training.data.preparation.patterns(
            self.data.fit.statistics.mode_covariances[self.mode]
        )
        return int(np.nanargmax(np.abs(covariances) * training.data.preparation.scale))

    @cached_property
    def _cell(self) -> tuple[int, Field, dict[Hashable, int]]:
        return _cell(self.data.fit.training.data.grid, self._column)

    @cached_property
    def _steps(self) -> float:
        """The mode's period or, if it fades sooner, its memory; and at least the record's."""
        fit = self.data.fit
        eigenvalue, memory = fit.modes.eigenvalues[self.mode], fit.statistics.memory.steps[0]
        angle, decay = abs(np.angle(eigenvalue)), abs(np.log(abs(eigenvalue) + 1e-9))
        rate = angle / (2 * np.pi) if angle > decay else decay / 3
        return float(max(1 / max(rate, 1e-6), min(np.nan_to_num(3 * memory), 1e6)))

    @cached_property
    def _rows(self) -> slice:
        """The last stretch that has values."""
        present = np.flatnonzero(~np.isnan(self.series[0]).all(axis=1))
        first = self.data.axis.length - self.series.shape[1]
        stop = first + int(present[-1]) + 1 if present.size else self.data.axis.length
        return slice(max(stop - int(np.clip(10 * self._steps, *_SHOWN_STEPS)), first), stop)

    def _baseline(self, times: Array) -> Array:
        training = self.data.fit.training
        own = training.data.preparation.columns(slice(self._column, self._column + 1))
        return np.array(own.expected(training.anomalies(times))[:, 0].real)

    def _shown(self, values: Array, times: Array) -> Array:
        """With seasons or a trend, the anomalies; they are what the modes describe."""
        baseline = self._baseline(times) if self.data.fit.training.anomalies else 0
        return np.asarray(values.real - baseline)

    @cached_property
    def _times(self) -> Array:
        return self.data.axis.rows(self._rows).positions()

    @cached_property
    def _observed(self) -> Array:
        variable, _, cell = self._cell
        record = self.data.intake.record(last=self.data.axis.length - self._rows.start)
        box = tuple(slice(at, at + 1) for at in cell.values())
        read = record.read(Region(slice(0, 1), slice(0, len(self._times)), (), variable, box))
        values = Runner(False).run(read, "reading").values.ravel()
        return self._shown(values.astype(double(values.dtype)), self._times)

    def _curves(self) -> dict[str, Array]:
        """The signal and the forced part of the prepared series, where they can be had."""
        first, found = self.data.axis.length - self.seen.shape[1], {}
        rows = slice(max(self._rows.start - len(self._times), first), self._rows.stop)
        recent = self.seen[:1, rows.start - first : rows.stop - first]
        if not self.lacks_forcing:
            with suppress(DataError):
                signal = smoothed(replace(self.data, axis=self.data.axis.rows(rows)), recent, False)
                name = "signal in the EOFs" if self.data.fit.red else "signal"
                found[name] = np.asarray(signal)[0, -len(self._times) :]
        if self.data.drive:
            level = self.data.fit.statistics.mean
            found["from the forcing alone"] = self.data.drive.series(self._times)[0] + level
        return found

    def _in_the_cell(self, series: Array) -> Array:
        preparation = self.data.fit.training.data.preparation
        values = preparation.patterns(series, slice(self._column, self._column + 1))
        return self._shown(values[:, 0] + self._baseline(self._times), self._times)

    def draw_record(self, ax: Axes) -> None:
        training, (_, field, _) = self.data.fit.training, self._cell
        x, label = self._calendar()
        breaks = np.flatnonzero(np.diff(self._times) > 1.5 * self.data.axis.step) + 1
        x = np.insert(x, breaks, np.nan)
        _draw_values(ax, x, np.insert(self._observed, breaks, np.nan), "data")
        for ink, (name, series) in zip((0, 2), self._curves().items(), strict=False):
            values = np.insert(self._in_the_cell(series), breaks, np.nan)
            ax.plot(x, values, color=colour(ink), linewidth=1.0, label=name)
        name = "anomaly" if training.anomalies else "value"
        ax.set(
            xlabel=literal(label),
            ylabel=with_units(name if training.is_real else "real part", field.attrs),
        )
        member = " (first member)" if len(self.seen) > 1 else ""
        where = cell_name(training.data.grid, self._column) + member
        ax.set_title(literal(f"The record{where}"), loc="left", fontsize="medium")
        ax.margins(x=0, y=0.18)
        ax.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=True))
        ax.ticklabel_format(useOffset=False, axis="x")
        ax.legend(loc="upper left", ncols=3, fontsize="small", frameon=False, borderaxespad=0.1)

    def _calendar(self) -> tuple[Array, str]:
        clock, times = self.data.fit.training.clock, self._times
        if clock.kind == "date" and clock.year and np.ptp(times) > 4 * clock.year:
            return 1970 + times / clock.year, "year"
        if clock.kind == "date":
            elapsed = (times - times[0]) / clock.unit_length
            unit = Unit.for_time(elapsed[-1] / 4, clock)
            return unit.factor * elapsed, f"{unit.name} since {self._stamp(self._rows.start)}"
        return times / clock.unit_length, "year" if clock.unit == "year" else short(clock.units)

    def _stamp(self, row: int) -> str:
        """A number gets the digits that tell one step from the next."""
        clock = self.data.fit.training.clock
        if clock.kind != "number":
            text = short(self.data.intake.stamp_text(row), 19)
            return text.split()[0] if clock.year and clock.year < 400 * clock.step else text
        digits = max(int(np.ceil(-np.log10(clock.time_step))), 0)
        time = self.data.axis.positions(np.array([row]))[0] / clock.unit_length
        return f"{round(float(time), digits) + 0.0:.{digits}f}"

    def forecast(self) -> tuple[Array, Array] | None:
        """The forecast from the last value, and its spread; None without a window to start from."""
        steps, data = int(np.clip(self._steps, *_FORECAST_STEPS)), self.data.intake.data
        training, (_, field, cell) = self.data.fit.training, self._cell
        skipped = self.data.axis.length - self._rows.stop
        if skipped and not (training.clock.kind == "index" and training.anomalies):
            rows = np.arange(data.sizes[self.data.intake.dim])
            rows = rows if self.data.intake.order is None else rows[self.data.intake.order]
            data = data.isel({self.data.intake.dim: rows[self._rows]})
        elif skipped:
            return None

        def in_the_cell(result: Labelled) -> Array:
            array = result[field.name] if isinstance(result, xr.Dataset) else result
            first_member = dict.fromkeys(self.data.intake.members, 0)
            return array.isel(cell | first_member, missing_dims="ignore").values

        try:
            with noting_warnings(quiet=True):
                result = forecasting.forecast(self.data.fit, data, steps, Draws(), self.forcing)
                mean = in_the_cell(result)
                spread = in_the_cell(forecasting.spread(self.data.fit, data, steps, None))
        except DataError:
            return None
        mean = self._shown(mean, self._times[-1] + self.data.axis.step * np.arange(1, steps + 1))
        spread = spread / (1 if training.is_real else np.sqrt(2))
        return (mean, spread) if np.isfinite(mean).any() else None

    def draw_forecast(self, ax: Axes, mean: Array, spread: Array) -> None:
        clock = self.data.fit.training.clock
        unit = Unit.for_time(clock.time_step * len(mean) / 2, clock)
        leads = unit.factor * clock.time_step * np.arange(1, len(mean) + 1)
        before = unit.factor * (self._times - self._times[-1]) / clock.unit_length
        recent = before >= -0.6 * leads[-1]
        _draw_values(ax, before[recent], self._observed[recent], None)
        half = _NINETY_PERCENT * spread
        ax.fill_between(leads, mean - half, mean + half, color=colour(1), alpha=0.22, linewidth=0)
        ax.plot(leads, mean, color=colour(1), linewidth=1.6, label="forecast")
        ax.margins(x=0)
        ax.set_xlabel(literal(f"{unit.name} after {self._stamp(self._rows.stop - 1)}"))
        ax.set_title(literal("Forecast, with its 90% band"), loc="left", fontsize="medium")


def _draw_values(ax: Axes, x: Array, values: Array, label: str | None) -> None:
    """A value between two gaps makes no line, so it gets a dot."""
    gaps = np.isnan(np.pad(values, 1, constant_values=np.nan))
    dots: Style = {"marker": ".", "markersize": 3, "markevery": gaps[:-2] & gaps[2:]}
    ax.plot(x, values, color=GREY, linewidth=1.6, alpha=0.6, label=label, **dots)


def _cell(grid: Grid, column: int) -> tuple[int, Field, dict[Hashable, int]]:
    """A feature's variable, by number and as a field, and its place in that."""
    variable = next(at for at, cut in enumerate(grid.cuts) if column < cut.stop)
    field = grid.fields[variable]
    index = np.unravel_index(column - grid.cuts[variable].start, (*field.shape, 1))
    return variable, field, dict(zip(field.dims, map(int, index), strict=False))


def _place_along(coords: xr.Dataset, dim: Hashable, at: int) -> str:
    """Return a name as it is, and a number with its units or else with its dimension."""
    if dim not in coords:
        return f"{dim} {at}"
    label, units = label_text(coords[dim], at), coords[dim].attrs.get("units", "")
    if coords[dim].dtype.kind not in "fiu":
        return label
    return f"{label} {units}" if units not in ("", "1") else f"{dim} {label}"


def cell_name(grid: Grid, column: int) -> str:
    """Such as " of sst at 5°N, 170°W", for a title."""
    _, field, cell = _cell(grid, column)
    parts = [] if field.name is None else [f"of {short(field.name)}"]
    if field.size > 1:
        coords = grid.coords
        own = coords.drop_dims(set(coords.dims) - set(cell))
        one = xr.DataArray(0, own.isel(cell, missing_dims="ignore").coords)
        labels = [_place_along(coords, dim, at) for dim, at in cell.items()]
        first, *others = cell
        named = not others and first in coords and coords[first].dtype.kind not in "fiu"
        parts.append(f"at {short((not named and place_name(one)) or ', '.join(labels))}")
    return "".join(f" {part}" for part in parts)
