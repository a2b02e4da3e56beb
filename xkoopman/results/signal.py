"""The signal in any data, and the modes' amplitudes: by Kalman's smoother, or window by window."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from xkoopman.arrays import Array
from xkoopman.execution.plan import Values
from xkoopman.fitting.fit import Fit
from xkoopman.inputs.dimensions import Labelled
from xkoopman.options import Input
from xkoopman.records.record import is_lazy
from xkoopman.records.regions import PIECE_VALUES
from xkoopman.results.modes import chosen, mode_coords, phases, warn_of_cancelling
from xkoopman.results.new_data import NewData
from xkoopman.results.passes import Stretches, in_stretches
from xkoopman.statespace.kalman import KalmanFilter
from xkoopman.statespace.red_noise import RedNoise
from xkoopman.statespace.signal import (
    AmplitudeMaps,
    Projector,
    Smoother,
    missing_noise,
    predictions,
)
from xkoopman.statespace.system import WindowFilter

ModeNumbers = int | Sequence[int] | None


def smoothed(data: NewData, observed: Values, causal: bool, of_modes: bool = False) -> Values:
    """Return the (member, row, feature) signal, or the unforced amplitudes of the annual modes."""
    fit, system = data.fit, data.fit.system.annual if of_modes else data.fit.system
    data.require_forcing()
    if of_modes:
        fit.require_modes()
    kalman = KalmanFilter(system, fit.mean_outside, missing_noise(fit.system.annual))
    smoother = Smoother(kalman, causal, AmplitudeMaps.of(kalman) if of_modes else None)
    stretches = Stretches.of_filter(kalman, fit.training.cells, causal)
    width, dtype = (fit.rank, complex) if of_modes else (len(system.mean), system.K.dtype)
    return in_stretches(observed, data.forced, data.axis, smoother, stretches, width, dtype)


def _projected(data: NewData) -> Values:
    """Return the unforced (member, row, mode) amplitudes in the window that starts in each row."""
    fit, training = data.fit, data.fit.training
    fit.require_modes()
    observed, features = data.observed(training.policy_for_new_data), training.window.features
    taps = WindowFilter.of(fit.modes.left, -fit.statistics.amplitude_means, features)
    kalman = None
    stretches = Stretches(PIECE_VALUES // features + len(taps.taps), 0, len(taps.taps))
    if is_lazy(observed) or data.axis.absences().any() or np.isnan(observed["series"]).any():
        kalman = KalmanFilter(fit.system, fit.mean_outside)
        stretches = Stretches.of_filter(kalman, training.cells, causal=False)
        stretches = stretches.along_chunks(observed, kalman)
        stretches = stretches._replace(after=stretches.after + len(taps.taps))
    work = Projector(taps, kalman, training.fills_steps)
    return in_stretches(observed, data.forced, data.axis, work, stretches, fit.rank, complex)


def _part_of_modes(data: NewData, amplitudes: Values, mask: Array) -> Labelled:
    """Return the part of the data in the modes of a `mask`, from their unforced amplitudes."""
    fit = data.fit
    warn_of_cancelling(fit, mask)
    series = (
        amplitudes @ (fit.modes.right[: fit.training.window.features] * mask).T
        + fit.statistics.mean
    )
    forced = data.drive.series(data.axis.positions(), mask) if data.drive else None
    return data.like(series if forced is None else series + forced)


def smooth(
    fit: Fit, given: Input, modes: ModeNumbers, causal: bool, forcing: Input | None
) -> Labelled:
    fit = fit.for_smoothing if modes is None else fit
    mask, data = chosen(fit, modes), NewData.of(fit, given, forcing, causal)
    result = smoothed(data, observed := data.observed("skip"), causal, of_modes=modes is not None)
    if modes is not None:
        return _part_of_modes(data, result, mask)
    return data.like(result, data.remainders(observed, partial(RedNoise.smoothed, causal=causal)))


def reconstruct(fit: Fit, given: Input, modes: ModeNumbers, forcing: Input | None) -> Labelled:
    mask, data = chosen(fit, modes), NewData.of(fit, given, forcing)
    return _part_of_modes(data, _projected(data), mask)


def eigenfunctions(fit: Fit, given: Input, causal: bool, forcing: Input | None) -> xr.DataArray:
    data = NewData.of(fit, given, forcing, causal)
    amplitudes = smoothed(data, data.observed("skip"), True, True) if causal else _projected(data)
    if data.drive:
        amplitudes = amplitudes + data.drive.amplitudes(data.axis.positions())
    return data.as_series(
        amplitudes / phases(fit), mode_coords(fit), "eigenfunction", "Koopman eigenfunction"
    )


def innovations(fit: Fit, given: Input, forcing: Input | None) -> Labelled:
    data, kalman = NewData.of(fit, given, forcing, True), KalmanFilter(fit.system, fit.mean_outside)
    data.require_forcing()
    work = partial(predictions, kalman)
    stretches = Stretches.of_filter(kalman, fit.training.cells, True)
    shape, observed = (fit.training.window.features, fit.system.K.dtype), data.observed("skip")
    predicted = in_stretches(observed, data.forced, data.axis, work, stretches, *shape)
    return data.like(predicted, data.stretches(observed, RedNoise.before), as_errors=True)
