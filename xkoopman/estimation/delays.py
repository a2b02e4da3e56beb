"""Choosing the delays: by a rule of thumb, and then by how well each window predicts.

The rule keeps the observable's size, p (d + 1), near 0.5 √n p^¼. Other windows are scored by the
information criterion in `rank`, all on the same samples, and must gain enough to replace it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xkoopman import thresholds
from xkoopman.covariance.record_sums import RecordSums
from xkoopman.covariance.window import Window
from xkoopman.estimation.estimate import estimate
from xkoopman.estimation.rank import RankScore, best_rank
from xkoopman.estimation.solver import SolveOptions

_LADDER = (0, 1, 2, 3, 5, 7, 11, 15, 23, 31, 47, 63, 95, 127, 191, 255, 383)
# These limit the time that a fit takes. Sizes are the entries of the observable.
_MOST_DELAYS, _LARGEST_SIZE = 95, 200
_CHEAP_SIZE, _LARGEST_SIZE_FOR_LINES, _LARGEST_SIZE_FOR_A_CYCLE = 256, 400, 600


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


def best_window(
    sums: RecordSums, extent: Extent, least_rank: int, longer: Callable[[Window], RecordSums] | None
) -> tuple[Window, int]:
    """Return the window that predicts best one step ahead, and its rank, or 0 for only noise.

    `longer` gives the sums of a longer window, where that costs no read.
    """
    window, rule, tried = sums.window, rule_of_thumb(extent), delays_to_try(extent)
    scores, gain = _scores(sums, tried, rule, least_rank), thresholds.LEAST_WINDOW_GAIN
    if rule not in scores:
        # A short memory that drowns among many lags may stand out among few.
        fewer = [each for each in (1, 0) if each < rule and extent.features <= 2 and not scores]
        few = _scores(sums, fewer, rule, least_rank) if fewer else {}
        return window.with_delays(max(few, default=rule)), few[max(few)].rank if few else 0
    chosen = min(scores, key=lambda d: (scores[d].score + gain * (d != rule), d != rule))
    while longer and chosen >= tried[-1] and _has_sharp_lines(scores[chosen], chosen):
        possible = extent.worth_trying(_LARGEST_SIZE_FOR_LINES)
        more = max((each for each in possible if chosen < each <= 2 * chosen + 1), default=None)
        before = scores[max((each for each in scores if each < chosen), default=chosen)]
        promising = before.score - scores[chosen].score > thresholds.PROMISING_GAIN * extent.samples
        if more is None or (window.with_delays(more).now.size > _CHEAP_SIZE and not promising):
            break
        pair = _scores(longer(window.with_delays(more)), [chosen, more], rule, least_rank)
        if len(pair) < 2 or pair[more].score + gain >= pair[chosen].score:
            break
        chosen, scores = more, pair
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
        solver = estimate(moments, SolveOptions(None, "robust", True)).solver
        if solver.supported_rank[0] >= least_rank and solver.signal_rank[0]:
            best = best_rank(solver, validation_moments)
            doublings = np.log2(max((delays + 1) / (rule + 1), 1))
            cost = thresholds.COST_OF_DOUBLING * moments.count[0] * doublings
            scores[delays] = best._replace(score=best.score + float(cost))
    return scores


def _has_sharp_lines(best: RankScore, delays: int) -> bool:
    """Return whether an oscillation outlasts the window several times over."""
    steps = thresholds.WINDOWS_IN_A_SHARP_LINE * (delays + 1)
    lasting = np.abs(best.eigenvalues) > np.exp(-1 / steps)
    return bool(np.isfinite(best.score) and (lasting & (best.eigenvalues.imag != 0)).any())


def delays_for_a_line(period: float, extent: Extent) -> int | None:
    """Return the fewest delays that cover a `period` of so many rows; None if too many."""
    possible = extent.worth_trying(_LARGEST_SIZE_FOR_A_CYCLE)
    return next((each for each in possible if each + 1 > 0.95 * period), None)
