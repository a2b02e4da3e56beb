"""Where a forecast starts: at the last complete window, which need not be at the very end."""

from functools import partial

import numpy as np

from xkoopman.applying.application import Application
from xkoopman.errors import DataError, warn
from xkoopman.labels.intake import Intake
from xkoopman.numerics.arrays import Array
from xkoopman.numerics.filters import Filter
from xkoopman.streaming import series
from xkoopman.streaming.axis import Axis
from xkoopman.streaming.execution import assemble
from xkoopman.streaming.plan import Call, Values
from xkoopman.streaming.record import Record, Region, RegionValues


def latest_states(application: Application, weights: Filter, intake: Intake, axis: Axis) -> Values:
    """(member, 1, mode + 1): each last state, and then how many steps it lies before the end.

    Lazy data is searched when the result is computed, and no further back than it must be.
    """
    needed = len(weights.taps)
    if axis.length < needed:
        raise DataError(
            f"A forecast starts from the last {needed} time steps, but the data has {axis.length}. "
            "Pass a longer stretch."
        )
    last = application.series(intake, axis.rows(slice(-needed, None)), needed)
    search = partial(_search, application, weights, intake, axis)
    if isinstance(last, np.ndarray):
        return search(RegionValues(last, {}))
    read = Record((last,)).read(Region(slice(0, len(last)), slice(0, needed)))
    chunks = [len(last)], [1], [len(weights.offset) + 1]
    return assemble({(0, 0, 0): Call(_call, search, read)}, chunks, complex)


def _call(search: partial[Array], last: RegionValues) -> Array:
    return search(last)


def _search(
    application: Application, weights: Filter, intake: Intake, axis: Axis, last: RegionValues
) -> Array:
    values = last.values
    while True:
        recent = axis.rows(slice(-values.shape[1], None))
        states = np.asarray(series.slide(values, recent, weights, at_end=True))
        complete = ~np.isnan(states).any(axis=2)
        if complete.any(axis=1).all() or recent.length == axis.length:
            break
        length = min(8 * recent.length, axis.length)
        values = np.asarray(application.series(intake, axis.rows(slice(-length, None)), length))
    if not complete.any():
        raise DataError(
            f"A forecast starts from the last {len(weights.taps)} time steps that are complete and "
            'in a row, and the data has no such. Fit with fewer delays, or with missing="pairwise".'
        )
    rows = recent.length - 1 - complete[:, ::-1].argmax(axis=1)
    gaps = np.round((recent.end - recent.positions(rows)) / axis.step)
    if gaps.any():
        stamp = intake.stamp_text(axis.length - recent.length + int(rows.min()))
        warn(
            f"The data ends in a gap, so the forecast starts from the last complete window, at "
            f"{stamp}, and runs through {gaps.max():.0f} time steps before its own first."
        )
    return np.column_stack([states[np.arange(len(rows)), rows], gaps])[:, None]
