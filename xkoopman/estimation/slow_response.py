"""Choosing a window for a forcing's slow response, by the output error.

A slow store adds much to the gain, but next to nothing to a prediction one step ahead, where the
record's own past stands in for it. So longer windows are also judged by what the forcing alone
leaves of the record, r = x - forced part. With S for the spectrum of r at low frequencies,

    score = Σ |r|² / S + cost × rank + log₂(delays + 1)

and each parameter that fits only the disturbance lowers the first term by about 1.
"""

from collections.abc import Callable

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array
from xkoopman.covariance.record_sums import RecordSums
from xkoopman.covariance.window import Window
from xkoopman.estimation.delays import Extent
from xkoopman.estimation.estimate import Estimate
from xkoopman.estimation.residuals import unforced
from xkoopman.estimation.solver import SolveOptions, Solver
from xkoopman.estimation.validation import Choice
from xkoopman.preprocessing.subsample import Excerpt

_LARGEST_SIZE, _MOST_ROWS = 200, 2**15  # These limit the time that it takes.
_LOWEST_FREQUENCIES = 20


def window_for_the_response(
    summing: Callable[[Window], RecordSums],
    excerpt: Excerpt,
    window: Window,
    rank: int,
    extent: Extent,
    fixed_rank: bool,
) -> Choice | None:
    """Return longer delays and their rank, if the forcing then explains clearly more."""
    values, possible = excerpt.evenly_spaced(_MOST_ROWS), extent.worth_trying(_LARGEST_SIZE)
    sizes = (window.delays + 1) * np.array([2, 4, 8])
    longer = {max((each for each in possible if each < size), default=0) for size in sizes}
    residuals: dict[tuple[int, int], Array] = {}
    for delays in [window.delays, *sorted(each for each in longer if each > window.delays)]:
        moments = summing(window.with_delays(delays)).moments()
        solver = Solver(moments, SolveOptions())
        for each in [rank] if fixed_rank or delays == window.delays else [rank, rank + 1]:
            is_supported = each <= solver.supported_rank[0] and not moments.unpaired[0]
            if is_supported and (system := Estimate(solver, each).system).decays:
                residuals[delays, each] = _anomalies(unforced(system, values))
        if not residuals:
            return None
    squares = {key: float((np.abs(each) ** 2).sum()) for key, each in residuals.items()}
    best = residuals[min(squares, key=squares.__getitem__)]
    lowest = np.fft.fft(best, axis=1)[:, 1 : _LOWEST_FREQUENCIES + 1]
    level = (np.abs(lowest) ** 2).sum(axis=2).mean() / np.any(best, axis=2).sum(axis=1).mean()
    if not level > 1e-10 * np.nanvar(values[..., : window.features]):
        return None
    cost = thresholds.PARAMETER_COST * (1 + window.forcings)
    doubling = thresholds.RESPONSE_COST_OF_DOUBLING
    current, *others = (
        Choice(total / level + cost * each + doubling * np.log2(delays + 1), delays, each)
        for (delays, each), total in squares.items()
    )
    chosen = min(others, default=current)
    return chosen if chosen.score < current.score - thresholds.LEAST_RESPONSE_GAIN else None


def _anomalies(residuals: Array) -> Array:
    """Return them less their mean, and 0 for NaN. The first tenth still shows the unknown start."""
    later = residuals[:, residuals.shape[1] // 10 :]
    present = ~np.isnan(later)
    mean = np.where(present, later, 0).sum(axis=(0, 1)) / np.maximum(present.sum(axis=(0, 1)), 1)
    return np.where(present, later - mean, 0)
