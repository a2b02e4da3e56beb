"""Choosing the delays: by a rule of thumb, and then by how well each window predicts.

The rule keeps the observable's size, p (d + 1), near 0.5 √n p^¼. Other windows are scored by the
information criterion in `rank`, all on the same samples, and must gain enough to replace it.
One step ahead, a window that blends two spectral lines predicts about as well as one that parts
them. So the window then climbs the same ladder, until each line has a mode of its own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array
from xkoopman.covariance.record_sums import RecordSums
from xkoopman.covariance.window import Window
from xkoopman.estimation.rank import RankScore, best_rank
from xkoopman.estimation.solver import SolveOptions, Solver
from xkoopman.statespace.modes import logarithm

_LADDER = (0, 1, 2, 3, 5, 7, 11, 15, 23, 31, 47, 63, 95, 127, 191, 255, 383)
# These limit the time that a fit takes. Sizes are the entries of the observable.
_MOST_DELAYS, _LARGEST_SIZE = 95, 200
_LARGEST_SIZE_FOR_LINES = 600


class Extent(NamedTuple):
    """What decides how long a window a record can support."""

    samples: int
    runs: int
    features: int = 1  # with the inputs of any forcing
    forced: bool = False

    def ladder(self, size: float) -> list[int]:
        """Return the delays that fit in an observable of this `size`, and within the runs."""
        in_a_run = self.samples / max(self.runs, 1) / thresholds.RUN_LENGTHS_PER_DELAY
        most = min(size / self.features, in_a_run) - 1
        return [delays for delays in _LADDER if delays <= max(most, 0)]

    def worth_trying(self, size: int) -> list[int]:
        """Return the part of the `ladder` that leaves the dual enough samples for each entry."""
        return self.ladder(min(size, self.samples / thresholds.SAMPLES_PER_ENTRY_TRIED))


def rule_of_thumb(extent: Extent) -> int:
    """Return the most delays on the ladder that keep the matrices well below the sample count."""
    samples, features = extent.samples, extent.features
    size = thresholds.ENTRIES_PER_ROOT_OF_SAMPLES * math.sqrt(samples) * features**0.25
    for_fields = thresholds.SAMPLES_IN_A_FIELDS_WINDOW * features
    size = max(size, min(for_fields, samples / thresholds.SAMPLES_PER_ENTRY_OF_A_FIELD))
    size = min(size, _LARGEST_SIZE)
    if samples >= thresholds.SAMPLES_FOR_ONE_DELAY * features:
        size = max(size, 2 * features)
    return min(extent.ladder(size)[-1], _MOST_DELAYS)


def longest_hole(samples: int, members: int) -> int:
    """Return the longest gap that counts as a hole: the span that the record's length allows."""
    return 2 * rule_of_thumb(Extent(samples, members)) + 3


def delays_to_try(extent: Extent) -> list[int]:
    """Return the rule's delays, and about half, twice and three times as many where they fit."""
    rule, possible = rule_of_thumb(extent), extent.worth_trying(_LARGEST_SIZE)
    sizes = 2 * (rule + 1), 3 * (rule + 1)
    others = {max((each for each in possible if each < size), default=rule) for size in sizes}
    # Short windows predict a field's next step well, and its next year badly. But in a long one,
    # slow noise can outweigh a quick response to a forcing.
    shorter = [rule // 2] if (extent.features <= 2 or extent.forced) and rule > 2 else []
    return sorted({*shorter, rule, *(delays for delays in others if delays > rule)})


def best_window(sums: RecordSums, extent: Extent, least_rank: int) -> tuple[Window, int]:
    """Return the window that predicts best one step ahead, and its rank, or 0 for only noise."""
    window, rule, tried = sums.window, rule_of_thumb(extent), delays_to_try(extent)
    scores, gain = _scores(sums, tried, rule, least_rank), thresholds.LEAST_WINDOW_GAIN
    if rule not in scores:
        # A short memory that drowns among many lags may stand out among few.
        fewer = [each for each in (1, 0) if each < rule and extent.features <= 2 and not scores]
        few = _scores(sums, fewer, rule, least_rank) if fewer else {}
        return window.with_delays(max(few, default=rule)), few[max(few)].rank if few else 0
    chosen = min(scores, key=lambda d: (scores[d].score + gain * (d != rule), d != rule))
    return window.with_delays(chosen), scores[chosen].rank


def _scores(sums: RecordSums, tried: list[int], rule: int, least_rank: int) -> dict[int, RankScore]:
    """Return the best score of each of the `tried` delays, all on the same samples.

    Windows that show only noise are left out.
    """
    if not sums.by_block:
        return {}
    validation_moments, scores = sums.moments(), {}
    for delays in tried:
        moments = validation_moments.within(sums.window.with_delays(delays))
        solver = Solver(moments, SolveOptions())
        if solver.supported_rank[0] >= least_rank and solver.signal_rank[0]:
            best = best_rank(solver, validation_moments)
            doublings = np.log2(max((delays + 1) / (rule + 1), 1))
            cost = thresholds.COST_OF_DOUBLING * moments.count[0] * doublings
            scores[delays] = best._replace(score=best.score + float(cost))
    return scores


def window_for_lines(
    summing: Callable[[Window], RecordSums],
    window: Window,
    lines: Array,
    extent: Extent,
    rank: int | None,
) -> Window:
    """Return the shortest window from this one on that gives the most `lines` a mode each."""
    possible = [
        each for each in extent.worth_trying(_LARGEST_SIZE_FOR_LINES) if each > window.delays
    ]
    lines = lines[2 * np.pi / lines < 2 * max(possible, default=0)]
    best, most = window, -1
    for delays in [window.delays, *possible[::-2][::-1]] if lines.size else ():
        sums = summing(window.with_delays(delays))
        if not sums.by_block or (moments := sums.moments()).unpaired[0]:
            break
        solver = Solver(moments, SolveOptions())
        own = min(rank or best_rank(solver, moments).rank, int(solver.supported_rank[0]))
        eigenvalues = np.linalg.eigvals(solver.reduced_operator(own)[0])
        if (count := _with_a_mode(lines, eigenvalues, sums)) > most:
            best, most = sums.window, count
        if count == len(lines):
            break
    return best


def _with_a_mode(lines: Array, eigenvalues: Array, sums: RecordSums) -> int:
    """Return how many lines each lie within the peak of a mode that lasts, and holds no other."""
    growth, angles = logarithm(eigenvalues.astype(complex))
    lasts = np.abs(growth) < thresholds.DAMPING_OF_A_LINE * angles
    reach = np.abs(growth)
    if sums.window.features > 1:  # Their short windows blur a cycle such as the day.
        reach = np.minimum(reach, thresholds.PLACE_OF_A_LINE * angles)
    # A mode that is drawn towards a neighbouring line has bounds that miss its own.
    apart = np.abs(lines[:, None] - lines) + np.diag(np.full(len(lines), np.inf))
    reach = np.minimum(reach, thresholds.PULL_OF_A_LINE * apart.min(axis=1, keepdims=True))
    holds = lasts & (np.abs(lines[:, None] - angles) < reach + 2 * np.pi / sums.length)
    return int((holds & (holds.sum(axis=0) == 1)).any(axis=1).sum())
