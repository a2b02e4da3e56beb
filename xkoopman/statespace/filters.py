"""Finite impulse response filters, from a window of samples to a state or to the modes.

output(t) = Σₖ x(t + k) taps[k] + offset
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xkoopman.arrays import Array, spread_over
from xkoopman.records.axis import Axis

_BATCH_VALUES = 2**22


@dataclass(frozen=True)
class WindowFilter:
    """A linear map from each window of consecutive samples."""

    taps: Array  # (position, feature, output)
    offset: Array  # (output,)
    prior: tuple[Array, Array] | None = None  # a window's mean and precision, to fill in its NaN
    bridges: bool = False  # whether absent stamps are filled in too

    def __call__(self, series: Array, axis: Axis, at_end: bool) -> Array:
        """Return the (member, row, output) result for the window that starts, or ends, in each row.

        It is NaN where the window runs off the series or across a gap, or holds NaN that no
        `prior` fills in.
        """
        given, rows, length = series, np.arange(axis.length), len(self.taps)
        if self.bridges and axis.absences().any():
            axis, rows = axis.padded(length)
            series = spread_over(series, rows)
        outputs = np.full((*series.shape[:2], len(self.offset)), np.nan * self.offset)
        if axis.length >= length:
            runs, windows = np.cumsum(~axis.follows()), axis.length - length + 1
            within_a_run = (runs[:windows] == runs[-windows:])[:, None]
            placed = outputs[:, -windows:] if at_end else outputs[:, :windows]
            np.copyto(placed, self._convolved(series, windows), where=within_a_run)
        if self.bridges:
            outputs = outputs[:, rows]
            outputs[np.isnan(given).all(axis=2)] = np.nan
        return outputs

    def _convolved(self, series: Array, windows: int) -> Array:
        if self.prior and np.isnan(series).any():
            views = sliding_window_view(series, len(self.taps), axis=1).swapaxes(2, 3)
            complete = _completed(views.reshape(-1, self.prior[0].size), *self.prior)
            outputs = complete @ self.taps.reshape(-1, len(self.offset)) + self.offset
            return np.reshape(outputs, (len(series), windows, -1))
        terms = (series[:, at : at + windows] @ tap for at, tap in enumerate(self.taps))
        return sum(terms, self.offset)


def _completed(windows: Array, mean: Array, precision: Array) -> Array:
    """Return the (window, value) array with each NaN replaced by its mean given the others.

    With Ω for the precision, the missing anomalies m solve Ω[m, m] x[m] = -Ω[m, rest] x[rest].
    """
    anomalies, size = windows - mean, windows.shape[1]
    gappy = np.flatnonzero(np.isnan(anomalies).any(axis=1))
    for batch in np.array_split(gappy, len(gappy) * size**2 // _BATCH_VALUES + 1):
        missing = np.isnan(anomalies[batch])
        known = np.where(missing, 0, anomalies[batch])
        system = np.where(missing[:, :, None] & missing[:, None], precision, np.eye(size))
        coupling = (known @ precision.T * missing)[..., None]
        anomalies[batch] = known - np.linalg.solve(system, coupling)[..., 0]
    return np.asarray(anomalies + mean)
