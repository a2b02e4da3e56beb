"""What a forcing does: its part in a record, the response to it, and what it alone would drive."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from xkoopman.arguments import LIMITS, confidence
from xkoopman.arrays import Array, spread_over
from xkoopman.errors import Advice, DataError, Phrase, warn
from xkoopman.execution.runner import Runner
from xkoopman.fitting.fit import Fit
from xkoopman.inputs.dimensions import Labelled
from xkoopman.inputs.forcing import Forcing, input_labels
from xkoopman.inputs.time import timeline
from xkoopman.options import Input
from xkoopman.preprocessing.series import prepare
from xkoopman.records.extremes import refuse_infinity, warn_of_masking
from xkoopman.records.record import Record, Region
from xkoopman.results.rendering import AsValues, as_quantity, is_large, leaving_room, on_grid
from xkoopman.statespace.response import Forced, forced_amplitudes, step_response

_FILLING = (
    "first: reindex it to every stamp, and then use "
    'forcing.interpolate_na("time").fillna(forcing.mean("time")), for example'
)


@dataclass(frozen=True)
class Drive:
    """A forcing, run through a fit's model. Its results are NaN where the forcing is not known."""

    fit: Fit
    forcing: Forcing
    causal: bool = False  # whether its start must not depend on later values

    @cached_property
    def _inputs(self) -> Array:
        """The (member, row, input) anomalies. A forcing that members share is held once."""
        training, intake = self.fit.training, self.forcing.intake
        shared = not any(dim in intake.data.dims for dim in intake.members)
        record = (replace(intake, members={}) if shared else intake).record()
        axis = replace(self.forcing.axis, describe=training.anomalies or None)
        self._screen(record)
        values = prepare(record, axis, training.grids["forcing"].preparation, "skip")
        anomalies = np.asarray(values - self.fit.system.input_mean)
        # A season that the fit never saw has no climatology, and its results are NaN anyway.
        baseline = training.grids["forcing"].preparation.expected(axis.design())
        anomalies[:, np.broadcast_to(np.isnan(baseline).all(axis=1), axis.length)] = 0
        return anomalies

    def _screen(self, record: Record) -> None:
        whole = Region(slice(0, record.members), slice(0, record.length))
        for at, found in Runner(False).run(record.read(whole, True), "reading").extremes.items():
            refuse_infinity(found, self.forcing.intake.subject(at))
            warn_of_masking(found, self.forcing.intake.subject(at))

    @cached_property
    def _amplitudes(self) -> Array:
        """The (member, row, mode) amplitudes. Through a gap, the forcing counts as its mean."""
        rows = self.forcing.axis.padded(LIMITS["steps"])[1]
        inputs = np.nan_to_num(spread_over(self._inputs, rows))
        return np.stack([forced_amplitudes(self.fit.system, x, self.causal)[rows] for x in inputs])

    def _at(self, values: Array, times: Array) -> Array:
        rows = self.forcing.rows_at(times)
        known = ~np.asarray(np.isnan(self._inputs).any(axis=2))[:, rows] & (rows >= 0)
        return np.where(known[..., None], values[:, rows], np.nan)

    def amplitudes(self, times: Array) -> Array:
        """Return the forced part of each mode's amplitude, as (member, *times, mode)."""
        return self._at(self._amplitudes, times)

    def series(self, times: Array, chosen: Array | None = None) -> Array:
        """Return the forced part of x, or of the `chosen` modes, as (member, *times, feature)."""
        system = self.fit.system
        if chosen is None or chosen.all():
            series = self._amplitudes @ system.patterns.T + self._inputs @ system.D.T
        else:
            series = self._amplitudes * chosen @ system.patterns.T
        return self._at(series.real if system.is_real else series, times)

    @property
    def forced(self) -> Forced:
        """The forced part of x, in a form that tasks can take."""
        return Forced(self.series(self.forcing.axis.positions()), self.forcing.axis)

    def require(self, times: Array, needed: str, cure: str) -> None:
        """Refuse a forcing that is not known at all these `times`, which are what is `needed`."""
        self.forcing.refuse_short(times, needed, cure)
        if (unknown := np.isnan(self._at(self._inputs, times)).any(axis=(0, 2))).any():
            raise DataError(
                f"The forcing is NaN or absent at {unknown.sum()} of the time steps of {needed}.",
                Advice("Fill it {}.", Phrase(_FILLING, "first")),
            )


def refuse_unforced(fit: Fit) -> None:
    if not fit.training.window.forcings:
        raise DataError(
            Advice("The model was fitted without a forcing. Fit it with {forcing}.", forcing=...)
        )


def in_cells(
    fit: Fit, steps: int | None, level: float | None, columns: slice = slice(None)
) -> tuple[Array, Array]:
    """Return the (lead, input, column) response in the data's own units, and its half-widths."""
    preparation, is_real = fit.training.data.preparation, fit.training.is_real
    per_unit = fit.training.grids["forcing"].preparation.scale[:, None]

    def unprepared(values: Array) -> Array:
        return preparation.patterns(values.real if is_real else values, columns) * per_unit

    values = unprepared(step_response(fit.system, steps))
    changes = None if level is None else fit.error_bars.of_response(steps, confidence(level))
    if changes is None:
        return values, np.full(values.shape, np.inf)
    return values, np.sqrt(sum(np.abs(unprepared(each)) ** 2 for each in changes))


def strongest_column(fit: Fit, inputs: int | slice = slice(None)) -> int:
    """Return the cell that answers some inputs most, in the fit's own scales."""
    preparation = fit.training.data.preparation
    balance = step_response(fit.system, None if fit.system.decays else fit.training.window.span)[-1]
    sizes = np.abs(preparation.patterns(np.atleast_2d(balance[inputs]))) * preparation.scale
    return int(np.nanargmax(sizes.sum(axis=0)))


def response(fit: Fit, steps: int | None, level: float | None) -> Labelled:
    refuse_unforced(fit)
    if steps is None and not fit.system.decays:
        raise DataError(
            "A mode of this model does not decay, so its response never settles. Ask for the "
            "response over some steps, as in response(100), or fit with detrend=True."
        )
    training, labels = fit.training, input_labels(fit.training.grids["forcing"].grid)
    dims = ["forcing"] if steps is None else ["lead", "forcing"]
    last = [] if level is None else ["bound"]
    grid = leaving_room(training.data.grid, *dims, *last, "forcing_units")
    values, widths = in_cells(fit, steps, level)
    if level is not None:
        if np.isinf(widths).all():
            warn(
                "The response is unbounded: the record is too short to show where it settles, or "
                "to be cut into blocks. The response over a few steps may be bounded."
            )
        sides = [np.subtract, np.add]
        margin = widths if training.is_real else np.nan_to_num(widths) * (1 + 1j)
        values = np.stack([side(values, margin) for side in sides])
        labels = labels.assign_coords(bound=["lower", "upper"])
    if steps is None:
        values = values[..., 0, :, :]
    else:
        lead = timeline.leads(training.clock, steps, with_time=False).lead
        attrs = lead.attrs | {"long_name": "time steps after the rise"}
        labels = labels.assign_coords(lead=("lead", np.arange(steps + 1), attrs))
    result = grid.labelled(values, (*last, *dims), labels).transpose(..., *last)
    units = partial(gain_units, inputs=set(labels.forcing_units.values))
    return as_quantity(result, "response to a lasting unit rise", units)


def gain_units(of_data: str, inputs: set[str]) -> str:
    """Return the data's units over those of the inputs, if they all have the same."""
    per, *others = inputs
    if others or not per:
        return f"{of_data} per unit of input".strip()
    return f"{of_data or 1}/{per if per.isalpha() else f'({per})'}"


def forced(fit: Fit, given: Input) -> Labelled:
    training = fit.training
    refuse_unforced(fit)
    forcing = training.take_forcing(given, None, None)
    assert forcing
    intake, axis, drive = forcing.intake, forcing.axis, Drive(fit, forcing)
    drive.require(axis.positions(), "the record to drive", "")
    if absent := int(axis.absences().sum()):
        warn(
            f"The forcing lacks {absent} stamps, and counts as its fitted mean there. Reindex it "
            "and fill them, to have other values."
        )
    series = drive.series(axis.positions()[:, None]) + fit.statistics.mean
    lazy = is_large(training.cells, intake.samples) or any(x.chunks for x in intake.variables)
    grid = leaving_room(training.data.grid, *map(str, intake.members))
    rendering = AsValues(training.data.preparation, training.anomalies)
    dtypes, kept = [training.dtype] * len(grid.fields), (bool(intake.members), True, False)
    arrays = on_grid(series, axis, rendering, grid, dtypes, kept, lazy)
    pairs = zip(arrays, grid.fields, strict=True)
    variables = [intake.along_time(array, field.dims) for array, field in pairs]
    coords = intake.coords(timed=True)
    return grid.label(variables, coords.drop_vars(list(grid.coords.coords), errors="ignore"))
