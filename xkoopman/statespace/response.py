"""What a forcing u does to the record, in the coordinates of the modes.

    s(t+1) = λ s(t) + B u(t),    x(t) = mean + C s(t) + D u(t) + the unforced part

The system is linear, so the unforced part obeys the model without forcing. Forecasts, simulations
and the smoother therefore take the forced part off, do their work, and add it back.
"""

from typing import NamedTuple

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array, column_squares, reciprocal
from xkoopman.records.axis import Axis
from xkoopman.statespace.recursion import recursion
from xkoopman.statespace.system import NULL_DECAY, StateSpace


def step_response(system: StateSpace, leads: int | None) -> Array:
    """Return the (lead, input, feature) change after a lasting unit rise of each input at lead 0.

    It is D + C (1 + λ + … + λʰ⁻¹) B. Without `leads` there is one lead, at which it has settled.
    """
    if leads is None:
        sums = reciprocal(1 - system.eigenvalues)[None]
    else:
        with np.errstate(over="ignore", invalid="ignore"):  # A growing mode overflows in the end.
            powers = system.eigenvalues ** np.arange(leads)[:, None]
        sums = np.concatenate([0 * system.eigenvalues[None], powers.cumsum(axis=0)])
    modal_b = system.to_modes @ system.B
    return np.asarray(sums[:, None] * modal_b.T @ system.patterns.T + system.D.T)


def forced_amplitudes(system: StateSpace, inputs: Array, causal: bool) -> Array:
    """Return the (row, mode) amplitudes that consecutive (row, input) anomalies drive.

    They start in balance with the first value of each input that lasts, such as a ramp, and with
    the mean of the others. Whether an input lasts is judged on its own first values or, where
    later values must not matter as the result is `causal`, on the fitted record.
    """
    eigenvalues, modal_b = system.eigenvalues, system.to_modes @ system.B
    lasting = system.lasting_inputs if causal else _lasts(inputs, eigenvalues)
    pushes = np.roll(inputs @ modal_b.T, 1, axis=0)
    decaying = np.abs(eigenvalues) < 1 - NULL_DECAY
    pushes[0] = modal_b @ (inputs[0] * lasting) * reciprocal(1 - eigenvalues, decaying)
    return recursion(lambda _: np.diag(eigenvalues)[None], np.zeros(len(inputs), np.intp), pushes)


def slowest_decay_time(eigenvalues: Array) -> float:
    """Return the longest decay time in steps, which is at least 1 and finite."""
    return float(max(-1 / np.log(np.clip(np.abs(eigenvalues).max(), 1e-300, 1 - NULL_DECAY)), 1))


def _lasts(inputs: Array, eigenvalues: Array) -> Array:
    """Return whether each input's first values stay correlated over the slowest decay time."""
    lag = int(min(slowest_decay_time(eigenvalues), max(len(inputs) // 4, 1)))
    first = inputs[: thresholds.MEMORIES_IN_A_START * lag]
    early, late = first[: max(len(first) - lag, 1)], first[min(lag, len(first) - 1) :]
    products = (early.conj() * late).sum(axis=0).real
    sizes = np.sqrt(column_squares(early) * column_squares(late))
    return np.asarray(products > thresholds.LASTING_INPUT * sizes)


class Forced(NamedTuple):
    """The forced part of the series, on the forcing's own rows."""

    series: Array  # (member, row, feature), and NaN where the forcing is
    axis: Axis

    def ahead(self, places: Array, times: Array) -> Array:
        """Return it at (row, lead) `times`, and NaN from the first lead at which it is unknown.

        The members share out the range from 0 to 1, and each of the `places` picks one of them.
        """
        members, rows = (places * len(self.series)).astype(int), self.axis.rows_at(times)[0]
        series = self.series[members[: None if len(self.series) > 1 else 1, None, None], rows]
        unknown = np.logical_or.accumulate(np.isnan(series) | (rows < 0)[..., None], axis=2)
        return np.where(unknown, np.nan, series)
