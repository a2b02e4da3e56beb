"""The variance of an ensemble that is no dynamics: its members' own means, and their common course.

It is a two-way analysis of variance, whose tests allow for the members' memory.
"""

import numpy as np
import scipy

from xkoopman import thresholds
from xkoopman.arrays import NULL_VARIANCE, Array, column_squares

_CURVES = 9


def of_members(values: Array, times: Array) -> tuple[float, float, bool]:
    """Return the shares in the own means and in the course of (member, row, feature) `values`.

    A share that does not stand clear of chance is 0. Last comes whether the members differ only by
    white noise. They are then measurements of one course, which is the signal.
    """
    live = ~np.asarray(np.isnan(values).all(axis=2))
    values, times = values[live.any(axis=1)][:, live.any(axis=0)], times[live.any(axis=0)]
    present, (members, rows, _) = ~np.isnan(values), values.shape
    if members < 2 or rows < 2 * _CURVES:
        return 0.0, 0.0, False

    def mean(array: Array, axis: int) -> Array:
        counts = np.maximum(present.sum(axis, keepdims=True), 1)
        return np.asarray(np.where(present, array, 0).sum(axis, keepdims=True) / counts)

    course = mean(values - mean(values, 1), 0)
    departures = np.where(present, values - course - mean(mean(values, 1), 0), 0)
    curves = np.polynomial.legendre.legvander(2 * (times - times[0]) / np.ptp(times) - 1, _CURVES)
    parts = np.linalg.qr(curves)[0].T @ np.hstack(list(departures))
    powers = column_squares(parts.T) / rows / (members - 1)
    # Memory alone gives the slowest curves as much as the mean or, if it is very long, makes the
    # power fall from each curve to the next.
    own, slowest, faster = powers[0], powers[1:3].mean(), powers[5:].mean()
    steep = max(slowest / faster, 1) if faster > 0 else 1
    chance = scipy.special.fdtri(members - 1, 2 * (members - 1), 1 - thresholds.CHANCE_IN_MEMBERS)
    offsets = (own - slowest) * (own > max(chance, thresholds.CLEAR_OFFSETS * steep) * slowest)

    spectrum = (np.abs(np.fft.fft(departures, axis=1)[:, 1:]) ** 2).sum(axis=(0, 2))
    scatter = spectrum.sum() / (present.mean() * rows**2 * (members - 1))
    common = column_squares(course[0]).sum() / rows
    total = common + scatter + offsets
    if not scatter > NULL_VARIANCE * total:
        return float(offsets / (total or 1)), float(common > 0), True
    freedom = spectrum.sum() ** 2 / (spectrum**2).sum()  # Satterthwaite's, for correlated rows
    chance = scipy.special.fdtri(freedom, freedom * (members - 1), 1 - thresholds.CHANCE_IN_MEMBERS)
    of_chance = scatter * np.mean(1 / np.maximum(present.sum(axis=0), 1))
    shared = (common - of_chance) * (common > chance * of_chance)
    departures = np.where(present, departures - mean(departures, 1), 0)
    lagged = np.abs((departures[:, 1:] * departures[:, :-1].conj()).sum(axis=(0, 1)))
    squares = column_squares(np.vstack([*departures]))
    is_white = (lagged <= np.sqrt(thresholds.CLEAR_LINE / members / rows) * squares).all()
    rest = total - (0 if is_white else shared)
    return float(offsets / rest), float(shared / (shared + scatter)), bool(is_white)
