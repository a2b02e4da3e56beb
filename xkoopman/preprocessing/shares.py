"""The shares of a record's variance that are no dynamics: seasons, a trend, and members' means.

Each share comes from a regression on a sample of the record. It counts only if it stands clear of
the same regression on slow curves, or on the frequencies beside it.
"""

from typing import NamedTuple

import numpy as np
import scipy

from xkoopman import thresholds
from xkoopman.arrays import Array, column_squares
from xkoopman.preprocessing.subsample import member_mean

_HARMONICS, _HARMONICS_OF_SHORT_STEPS = 4, 12
_NEIGHBOURS = np.array([-4, -3, -2, -1, 1, 2, 3, 4])
_CURVES = 9


class Shares(NamedTuple):
    """The shares of variance that stand clear of chance. The others are 0."""

    trend: float = 0.0  # in a straight line
    seasons: tuple[float, ...] = ()  # in each harmonic of the year
    offsets: float = 0.0  # in the members' own means
    shared: float = 0.0  # in what all members do alike, with any trend and seasons
    unseen: float = 0.0  # This is a share of the year: its longest part that has no value at all.


def shares(values: Array, times: Array, year: float | None, step: float, variance: float) -> Shares:
    """Return what (member, row, feature) `values` show of a series with this total `variance`."""
    means, present = member_mean(values)
    if present.sum() < 2 * _CURVES or not variance > 0:
        return Shares()
    times = times[present] - times[present][0]
    curves = np.polynomial.legendre.legvander(2 * times / times[-1] - 1, _CURVES)
    trend, seasons = _trend_and_seasons(means[present], times, curves, year, step)
    offsets, shared = _of_members(values[:, present], curves) if len(values) > 1 else (0.0, 0.0)
    trend, offsets, shared, *of_seasons = np.minimum(
        np.array([trend, offsets, shared, *seasons]) / variance, 1
    ).tolist()
    return Shares(trend, tuple(of_seasons), offsets, shared, _unseen(times, year, step))


def _unseen(times: Array, year: float | None, step: float) -> float:
    """Return the longest part of the year in which none of these `times` lies."""
    if not year or step > year / 2:
        return 0.0
    phases = np.sort(times % year)
    return float(max(np.diff(phases, append=phases[0] + year).max() - step, 0) / year)


def _trend_and_seasons(
    values: Array, times: Array, curves: Array, year: float | None, step: float
) -> tuple[float, Array]:
    """Return the variance of (row, feature) `values` in a straight line, and in each harmonic."""
    span, harmonics = times[-1] + step, 0
    if year and span >= 1.99 * year:
        most = _HARMONICS_OF_SHORT_STEPS if year > 13 * step else _HARMONICS
        harmonics = min(most, int(year / step / 1.99), len(times) // (2 * _CURVES) + _HARMONICS)
    elif year and span >= thresholds.ABOUT_A_YEAR * year and year > 13 * step:
        harmonics = 1
    turns = np.exp(2j * np.pi * times / (year or 1))[:, None].repeat(harmonics, 1).cumprod(axis=1)
    waves = turns.view(float)
    # The line is measured beside the seasons, and then the seasons beside the line.
    seasons = np.hstack([curves[:, :1], waves[:, : 2 * _HARMONICS]])
    without_seasons = _regressed(seasons, np.hstack([values, curves[:, 1:]]))[1]
    bends = without_seasons[:, -_CURVES:].real
    line, *bent = _regressed(bends, without_seasons[:, :-_CURVES])[0]
    # An accelerating trend bends once, which is no sign of redness.
    clear = thresholds.CLEAR_LINE
    trend = line * (line > clear * (np.mean(bent[1:]) + bent[0] / clear**2))
    if not (year and harmonics):
        return trend, np.empty(0)
    powers, rest = _regressed(np.hstack([curves[:, :2], waves]), values)
    powers = powers[2:].reshape(-1, 2).sum(axis=1)
    # Frequencies at which the mean or a harmonic was taken off say nothing of the level.
    cycles = span / year
    off_a_harmonic = np.abs(_NEIGHBOURS - cycles * np.round(_NEIGHBOURS / cycles)) > 0.5
    offsets = _NEIGHBOURS[off_a_harmonic] if harmonics > 1 else np.arange(1, 5)
    detuning = np.exp(2j * np.pi * offsets[:, None] * times / span)
    beside = [column_squares((detuning * turn @ rest).T).mean() for turn in turns.T]
    return trend, powers * (powers > clear * 2 * np.array(beside) / len(times) ** 2)


def _regressed(design: Array, values: Array) -> tuple[Array, Array]:
    """Return the variance that each column explains beyond those before it, and the residuals."""
    basis, triangle = np.linalg.qr(design)
    independent = np.abs(triangle.diagonal()) > 1e-8 * len(design) ** 0.5
    coefficients = basis.T @ values * independent[:, None]
    return column_squares(coefficients.T) / len(values), values - basis @ coefficients


def _of_members(values: Array, curves: Array) -> tuple[float, float]:
    """Return the variance in the members' own means, and that in their common course.

    It is a two-way analysis of variance, whose tests allow for the members' memory.
    """
    values = values[~np.isnan(values).all(axis=(1, 2))]
    present, (members, rows, _) = ~np.isnan(values), values.shape
    if members < 2:
        return 0.0, 0.0

    def mean(array: Array, axis: int) -> Array:
        counts = np.maximum(present.sum(axis, keepdims=True), 1)
        return np.asarray(np.where(present, array, 0).sum(axis, keepdims=True) / counts)

    course = mean(values - mean(values, 1), 0)
    departures = np.where(present, values - course - mean(mean(values, 1), 0), 0)
    powers = _regressed(curves, np.hstack(list(departures)))[0] / (members - 1)
    # Memory alone gives the slowest curves as much as the mean or, if it is very long, makes the
    # power fall from each curve to the next.
    own, slowest, faster = powers[0], powers[1:3].mean(), powers[5:].mean()
    steep = max(slowest / faster, 1) if faster > 0 else 1
    chance = scipy.special.fdtri(members - 1, 2 * (members - 1), 1 - thresholds.CHANCE_IN_MEMBERS)
    offsets = (own - slowest) * (own > max(chance, thresholds.CLEAR_OFFSETS * steep) * slowest)

    spectrum = (np.abs(np.fft.fft(departures, axis=1)[:, 1:]) ** 2).sum(axis=(0, 2))
    scatter = spectrum.sum() / (present.mean() * rows**2 * (members - 1))
    if not scatter > 0:
        return float(offsets), 0.0
    freedom = spectrum.sum() ** 2 / (spectrum**2).sum()  # Satterthwaite's, for correlated rows
    chance = scipy.special.fdtri(freedom, freedom * (members - 1), 1 - thresholds.CHANCE_IN_MEMBERS)
    of_chance = scatter * np.mean(1 / np.maximum(present.sum(axis=0), 1))
    common = column_squares(course[0]).sum() / rows
    return float(offsets), float((common - of_chance) * (common > chance * of_chance))
