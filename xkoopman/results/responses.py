"""The response to a forcing, and the record that a forcing alone would drive, with labels."""

from functools import partial

import numpy as np

from xkoopman.arguments import confidence
from xkoopman.arrays import Array
from xkoopman.errors import Advice, DataError, warn
from xkoopman.fitting.fit import Fit
from xkoopman.inputs.dimensions import Labelled
from xkoopman.inputs.forcing import input_labels
from xkoopman.inputs.time import timeline
from xkoopman.options import Input
from xkoopman.results.driving import Drive
from xkoopman.results.labels import as_quantity, leaving_room
from xkoopman.results.rendering import AsValues, is_large, on_grid
from xkoopman.statespace.response import step_response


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
    lazy = is_large(training.cells, intake.samples) or bool(intake.data.chunks)
    grid = leaving_room(training.data.grid, *map(str, intake.members))
    rendering = AsValues(training.data.preparation, training.anomalies)
    dtypes, kept = [training.dtype] * len(grid.fields), (bool(intake.members), True, False)
    arrays = on_grid(series, axis, rendering, grid, dtypes, kept, lazy)
    pairs = zip(arrays, grid.fields, strict=True)
    variables = [intake.along_time(array, field.dims) for array, field in pairs]
    coords = intake.coords(timed=True)
    return grid.label(variables, coords.drop_vars(list(grid.coords.coords), errors="ignore"))
