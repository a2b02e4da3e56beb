"""Recognizing a record that was smoothed before it came to us, from the shape of its spectrum.

Smoothing correlates the noise, which then reads as oscillations. A running mean of q steps has the
response (sin πfq / sin πf)², with zeros at the frequencies k / q. A low-pass filter leaves a cliff.
"""

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xkoopman import thresholds
from xkoopman.arrays import Array, column_squares
from xkoopman.preprocessing.subsample import Excerpt

_SHORTEST_SEGMENT, _LONGEST_SEGMENT, _SEGMENTS = 32, 1024, 5
_MOST_FEATURES, _MOST_MEMBERS = 12, 4
_LEAST_DIP = 0.25
_LOWEST_BIN = 4  # The taper leaks the mean into the bins below this.
_FLOORS = 1e-5, 1e-3, 3e-2  # of the response, whose zeros rounding and later noise fill
_LONGEST_MEAN, _SHORTEST_RUN, _LONGEST_RUN, _BURST, _LEAK = 60, 80, 1500, 24, 1e-5


class Prefilter(NamedTuple):
    """A smoothing that the spectrum shows."""

    steps: int  # the running mean's length, or the shortest period that the filter passes
    lag: int  # the least `Dual.gap` that clears it
    is_mean: bool
    is_band: bool = False  # whether the filter cuts long periods too, so that no gap clears it

    def is_cleared_by(self, lag: int) -> bool:
        """Return whether a gap of `lag` is wide enough. An even mean is taken as not centred."""
        return lag >= max(self.lag - (self.steps % 2 == 0), 2)

    def __str__(self) -> str:
        if self.is_mean:
            return f"a running mean of {self.steps} steps"
        if self.is_band:
            return "a band-pass filter"
        return f"a filter that cuts periods below about {self.steps} steps"


def find_prefilter(excerpt: Excerpt) -> Prefilter | None:
    """Return the longest smoothing in the first features, from the excerpt's complete rows."""
    runs, times = [], excerpt.axis.positions() / excerpt.axis.step
    for values in excerpt.values[:_MOST_MEMBERS]:
        whole = np.flatnonzero(~np.isnan(values).any(axis=1))
        breaks = np.abs(np.diff(times[whole]) - 1) > 0.5
        edges = np.r_[0, np.flatnonzero(breaks) + 1, len(whole)]
        for at in np.flatnonzero(np.diff(edges) >= _SHORTEST_SEGMENT):
            runs.append(values[whole[edges[at] : edges[at + 1]], :_MOST_FEATURES].real)
    power = _spectrum(runs)
    candidates = [] if power is None else [_low_pass(x) for x in power.T if x.min() > 0]
    size = min(max(map(len, runs), default=0), _LONGEST_RUN)
    if size >= _SHORTEST_RUN and not any(candidates):
        longest = np.stack([run[-size:] for run in runs if len(run) >= size])
        candidates = [_running_mean(each) for each in np.moveaxis(longest, 2, 0)]
    return max(filter(None, candidates), key=lambda each: each.lag, default=None)


def _spectrum(runs: list[Array]) -> Array | None:
    """Return Welch's (frequency, feature) estimate. Blackman and Harris's taper keeps it deep."""
    size = _LONGEST_SEGMENT
    while size >= _SHORTEST_SEGMENT:
        long = [run for run in runs if len(run) >= size]
        if sum(len(run) // size for run in long) >= _SEGMENTS:
            parts = np.concatenate([sliding_window_view(x, size, 0)[:: size // 4] for x in long])
            angles = 2 * np.pi * np.outer(np.arange(size), np.arange(4)) / size
            taper = np.cos(angles) @ [0.35875, -0.48829, 0.14128, -0.01168]
            parts = (parts - parts.mean(axis=2, keepdims=True)) * taper
            return np.asarray((np.abs(np.fft.rfft(parts)[..., _LOWEST_BIN:-1]) ** 2).mean(axis=0).T)
        size //= 2
    return None


@lru_cache(2)
def _responses(size: int) -> tuple[Array, list[Prefilter | None]]:
    """Return one over the response of no mean and of each running one, at a geometric mean of 1."""
    angles = np.pi * np.arange(1, (size + 1) // 2) / size
    responses, means = [np.ones(len(angles))], list[Prefilter | None]([None])
    for steps, times in product(range(2, min(size // 10, _LONGEST_MEAN) + 1), (1, 2)):
        response = (np.sin(angles * steps) / (steps * np.sin(angles))) ** (2 * times)
        responses += [response + floor / steps ** (2 * times) for floor in _FLOORS]
        # A centred mean of an even length has half weights at its ends, and so one more step.
        means += [Prefilter(steps, times * (steps - 1) + 1 + (steps % 2 == 0), True)] * len(_FLOORS)
    logarithms = np.log(responses)
    return np.exp(logarithms.mean(axis=1, keepdims=True) - logarithms), means


def _running_mean(runs: Array) -> Prefilter | None:
    """Return the running mean that best explains (run, row) series, if it does so clearly.

    The periodogram is divided by a mean's response, and an autoregression is fitted to that.
    Whittle's deviance is then n ln σ², for the innovations' variance σ² under a unit gain.
    """
    size, changes = runs.shape[1], np.diff(runs) ** 2
    # A single burst of a few steps has the spectrum of a running mean too.
    totals = changes.cumsum()
    if not (totals[_BURST:] - totals[:-_BURST]).max() < max(0.5, 4 * _BURST / size) * totals[-1]:
        return None
    from_an_end = np.minimum(np.arange(size), np.arange(size)[::-1])
    taper = np.sin(np.pi / 2 * np.minimum(5 * from_an_end / size, 1)) ** 2  # Tukey's
    spectra = np.fft.rfft((runs - runs.mean(axis=1, keepdims=True)) * taper)
    power = column_squares(spectra[:, 1 : (size + 1) // 2])
    # A mean of q steps lowers the cepstrum at lag q by about 1. That rules most series out quickly.
    cepstrum = np.fft.irfft(np.log(np.append(power[0], power) + 1e-300), size)
    if np.diff(cepstrum[1 : _LONGEST_MEAN + 2], 2).max() < 2 * _LEAST_DIP:
        return None
    inverses, means = _responses(size)
    lags = np.arange(np.clip(size // thresholds.ROWS_PER_LAG_OF_A_MEAN, 4, 16) + 1)
    turns = np.exp(2j * np.pi * np.outer(np.arange(1, len(power) + 1), lags) / size)
    adjusted = inverses * (power / power.mean())
    covariances = (adjusted @ turns.real)[:, np.abs(lags[:, None] - lags)]
    ridge = 1e-12 * covariances[:, :1, :1] * np.eye(len(lags))
    weights = np.linalg.inv(covariances + ridge)[:, 0]  # Yule and Walker's, at any scale
    gains = (weights @ turns.real.T) ** 2 + (weights @ turns.imag.T) ** 2
    deviances = runs.size * (np.log((adjusted * gains).mean(axis=1)) - np.log(gains).mean(axis=1))
    least = max(2 * np.log(runs.size), thresholds.RUNNING_MEAN_GAIN * runs.size)
    likely = dict.fromkeys(
        means[at] for at in deviances.argsort() if deviances[0] - deviances[at] > least
    )
    return next((x for x in likely if x and _has_zeros(power, size, x.steps)), None)


def _has_zeros(power: Array, size: int, steps: int) -> bool:
    """Return whether the periodogram dips at most zeros of a running mean, beside their flanks.

    The deviance alone also gains from sharp lines, from removed seasons, and from multiples of the
    true length.
    """
    if steps == 2 and np.median(power) < _LEAK * power.mean():
        return False  # What leaks from pure tones has that one zero too.
    cycles, depths = np.arange(1, len(power) + 1) * steps / size, []
    for zero in range(1, steps // 2 + 1):
        offsets = cycles - zero
        parts = (power[abs(offsets - middle) < 0.1] for middle in (0, -0.2, 0.2))
        inside, *flanks = (np.log(np.median(each) + 1e-300) for each in parts if each.size)
        depths.append(inside - np.mean(flanks))
    return bool(np.quantile(depths, 0.7) < np.log(thresholds.DEPTH_OF_A_ZERO))


def _low_pass(power: Array) -> Prefilter | None:
    """Return the low-pass filter that would leave a cliff in this spectrum, if it has one."""
    level = np.median(sliding_window_view(np.pad(power, 4, "edge"), 9), axis=1)
    bins = np.arange(len(power)) + _LOWEST_BIN
    highest_beyond = np.maximum.accumulate(level[::-1])[::-1]
    drops = level / highest_beyond[np.minimum(2 * bins - _LOWEST_BIN, len(power) - 3)]
    # A pure tone has a cliff too, but no band of frequencies before it.
    broad = level < 1e3 * np.minimum.accumulate(level)
    steep = drops > thresholds.LOW_PASS_DROP
    cliff = np.flatnonzero(steep & broad & (bins > 2 * _LOWEST_BIN + 2))
    if not cliff.size:
        return None
    edge = np.flatnonzero(level > level[cliff[0]] / 10)[-1]
    period = round(2 * (len(power) + _LOWEST_BIN) / bins[edge])
    is_band = power[0] < thresholds.BAND_PASS_DROP * level.max()
    return Prefilter(int(period), 4 * int(period), False, bool(is_band))
