"""Recognizing a record that was smoothed before it came to us, from the shape of its spectrum.

Smoothing correlates the noise, which then reads as oscillations. A running mean of q steps has the
response (sin πfq / sin πf)², with zeros at the frequencies k / q. A low-pass filter leaves a cliff.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xkoopman import thresholds
from xkoopman.arrays import Array, column_squares
from xkoopman.preprocessing.subsample import Excerpt

_SHORTEST_SEGMENT, _LONGEST_SEGMENT, _SEGMENTS = 32, 1024, 5
_MOST_FEATURES, _MOST_MEMBERS = 12, 4
_LOWEST_BIN = 4  # The taper leaks the mean into the bins below this.
_DEPTHS = 1, 0.99, 0.9  # of the zeros, which rounding and later noise fill


class Prefilter(NamedTuple):
    """A smoothing that the spectrum shows."""

    steps: int  # the running mean's length, or the shortest period that the filter passes
    lag: int  # the least `Dual.gap` that clears it
    is_mean: bool

    def is_cleared_by(self, lag: int) -> bool:
        """Return whether a gap of `lag` is wide enough. An even mean is taken as not centred."""
        return lag >= max(self.lag - (self.steps % 2 == 0), 2)

    def __str__(self) -> str:
        if self.is_mean:
            return f"a running mean of {self.steps} steps"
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
    if (welch := _spectrum(runs)) is None:
        return None
    power, segments = welch
    alive = power[:, power.min(axis=0) > 0].T
    candidates = (_low_pass(each) or _running_mean(np.log(each), segments) for each in alive)
    return max(filter(None, candidates), key=lambda each: each.lag, default=None)


def _spectrum(runs: list[Array]) -> tuple[Array, float] | None:
    """Return Welch's (frequency, feature) estimate, and how many segments long the runs are.

    Blackman and Harris's taper keeps the zeros deep. No segment counts for more than the median
    one, as a single burst of a few steps has the spectrum of a running mean too.
    """
    size = _LONGEST_SEGMENT
    while size >= _SHORTEST_SEGMENT:
        long = [run for run in runs if len(run) >= size]
        if sum(len(run) // size for run in long) >= _SEGMENTS:
            parts = np.concatenate(
                [sliding_window_view(run, size, 0)[:: size // 4] for run in long]
            )
            parts = (parts - parts.mean(axis=2, keepdims=True)) * _taper(size)
            power = np.abs(np.fft.rfft(parts)[..., _LOWEST_BIN:-1]) ** 2
            levels = np.exp(np.log(power + 1e-300).mean(axis=2, keepdims=True))
            levels = np.maximum(levels, np.median(levels, axis=0))
            return (power / levels).mean(axis=0).T, len(parts) / 4
        size //= 2
    return None


def _taper(size: int) -> Array:
    angles = 2 * np.pi * np.outer(np.arange(size), np.arange(4)) / size
    return np.asarray(np.cos(angles) @ [0.35875, -0.48829, 0.14128, -0.01168])


@cache
def _responses(bins: int) -> tuple[Array, Array, list[Prefilter]]:
    """Return a basis of cubics in log f, and the log response of each running mean beyond it."""
    size = 2 * (bins + _LOWEST_BIN)
    frequencies, taper = np.arange(_LOWEST_BIN, size // 2) / size, _taper(size)
    cubics = np.linalg.qr(np.vander(np.log(frequencies), 4))[0]
    responses, means = [], []
    for steps, depth, times in product(range(2, size // 6 + 1), _DEPTHS, (1, 2)):
        blur = taper[steps:] @ taper[:-steps] / (taper @ taper)  # The taper fills narrow zeros.
        zeros = 1 - depth * blur * np.cos(2 * np.pi * frequencies * steps)
        responses.append(times * np.log(zeros / np.sin(np.pi * frequencies) ** 2))
        # A centred mean of an even length has half weights at its ends, and so one more step.
        means.append(Prefilter(steps, times * (steps - 1) + 1 + (steps % 2 == 0), True))
    return cubics, responses - responses @ cubics @ cubics.T, means


def _running_mean(logarithm: Array, segments: float) -> Prefilter | None:
    """Return the running mean that best explains a log spectrum, if it does so clearly."""
    cubics, responses, means = _responses(len(logarithm))
    residual = logarithm - cubics @ (cubics.T @ logarithm)
    misfits = residual @ residual - 2 * responses @ residual + column_squares(responses.T)
    best = int(misfits.argmin())
    # The logarithm's variance is about 1 / (2 segments), and two bins make an independent one.
    chi_square = (residual @ residual - misfits[best]) * segments
    clear = residual @ residual > thresholds.RUNNING_MEAN_GAIN * misfits[best]
    return means[best] if clear and chi_square > thresholds.RUNNING_MEAN_CHI_SQUARE else None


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
    return Prefilter(int(period), 4 * int(period), False)
