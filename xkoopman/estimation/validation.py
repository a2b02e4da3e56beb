"""Choosing the window and the rank together, by cross-validated forecasts of many steps.

One step ahead, a short window that blends two periods predicts about as well as a long one that
tells them apart. Further ahead it does not. So time is cut into folds, each of which is forecast
at the leads h = 1, 2, 4, … by a fit to the others:

    x(t + h) ≈ C Aʰ⁻¹ V* g,    score = mean over h of log(mean square error) + cost × rank
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import NULL_VARIANCE, Array, spread_over, with_straight_lines
from xkoopman.covariance.kernel import lagged_sums
from xkoopman.covariance.moments import Moments
from xkoopman.covariance.stretches import FOLLOWS, STARTS_RUN, whole_windows
from xkoopman.covariance.window import Window
from xkoopman.estimation.delays import Extent, rule_of_thumb
from xkoopman.estimation.solver import SolveOptions, Solver
from xkoopman.records.axis import Axis

# These limit the time that it takes.
_LARGEST_SIZE, _CHEAP_SIZE = 200, 100
_MOST_VALUES, _MOST_ORIGINS = 2**16, 3000


class Choice(NamedTuple):
    score: float
    delays: int
    rank: int


def better_window(
    values: Array, axis: Axis, window: Window, rank: int, extent: Extent, fixed_rank: bool
) -> Choice | None:
    """Return the delays and rank that forecast clearly better than those given, if any do.

    `values` is the prepared (member, row, feature) series.
    """
    rule = rule_of_thumb(extent)
    shortest = (rule + 1) * thresholds.SHORTEST_VALIDATED
    longest = (rule + 1) * thresholds.LONGEST_VALIDATED
    tried = [each for each in extent.worth_trying(_LARGEST_SIZE) if shortest <= each + 1 <= longest]
    if len(tried) < 2 or window.delays > tried[-1]:
        return None
    folds = _Folds.of(values, axis, replace(window, harmonics=0), tried[-1])
    if folds is None:
        return None
    most = max(thresholds.RANKS_VALIDATED, rank + 2 * (window.features > 1))
    others = np.linspace(most, max(1, most - 14), 0 if fixed_rank else 8).round()
    ranks = np.union1d(others, [rank]).astype(int)
    scores = {window.delays: folds.scores(window.delays, ranks)}
    current = float(scores[window.delays][ranks == rank][0])
    if not np.isfinite(current):
        return None
    for delays in (each for each in tried if each != window.delays):
        gain = current - min(each.min() for each in scores.values())
        promising = gain > thresholds.LEAST_FORECAST_GAIN / 2
        if window.with_delays(delays).now.size <= _CHEAP_SIZE or promising:
            scores[delays] = folds.scores(delays, ranks)
    best = min(Choice(float(s.min()), d, int(ranks[s.argmin()])) for d, s in scores.items())
    return best if best.score < current - thresholds.LEAST_FORECAST_GAIN else None


@dataclass(frozen=True)
class _Folds:
    """The record cut into folds of time, with its members laid end to end."""

    window: Window
    values: Array  # (row, feature), with NaN
    links: Array  # (row,)
    fold: Array  # (row,): its number
    origins: Array  # (fold, origin): the last known row of each forecast
    leads: Array

    @classmethod
    def of(cls, values: Array, axis: Axis, window: Window, longest: int) -> "_Folds | None":
        if window.bridges:
            axis, rows = axis.padded(2 * longest + 3)
            values = spread_over(values, rows)
        links = np.tile(axis.follows() + 1, len(values))
        links[:: axis.length] = STARTS_RUN
        recent = slice(-_MOST_VALUES // window.features, None)
        values, links = values.reshape(-1, window.features)[recent], links[recent]
        present = np.asarray(~np.isnan(values).all(axis=1))
        links = links * (present | window.masked)
        count = thresholds.FOLDS
        fold = np.asarray((np.cumsum(present) - present) * count // max(int(present.sum()), 1))
        if len(links) <= 2 * longest:
            return None
        ends = np.flatnonzero(whole_windows(links, longest + 1)) + longest
        by_fold = [ends[present[ends] & (fold[ends] == at)] for at in range(count)]
        by_fold = [each for each in by_fold if len(each)]
        if len(by_fold) < count - 1:
            return None
        width = min(max(map(len, by_fold)), _MOST_ORIGINS // count)
        origins = np.stack([x[np.linspace(0, len(x) - 1, width).astype(int)] for x in by_fold])
        leads = 2 ** np.arange((longest + 1).bit_length())
        return cls(window, values - np.nanmean(values, axis=0), links, fold, origins, leads)

    @cached_property
    def _outcomes(self) -> Array:
        """What each forecast should give, as (fold, lead, origin, feature); NaN beyond a fold."""
        origins = self.origins[:, None]
        later = np.minimum(origins + self.leads[:, None], len(self.links) - 1)
        breaks = np.cumsum(self.links != FOLLOWS)
        within = (self.fold[later] == self.fold[origins]) & (breaks[later] == breaks[origins])
        within &= later - origins == self.leads[:, None]
        return np.where(within[..., None], self.values[later], np.nan)

    @cached_property
    def _known(self) -> Array:
        """The values that forecasts start from, with a straight line through each hole."""
        return with_straight_lines(self.values)

    def _moments(self, window: Window) -> Moments:
        """Return the moments of the record without each fold, along their axis of series."""
        channels = np.nan_to_num(self.values)
        if window.masked:
            channels = np.hstack([channels, ~np.isnan(self.values)])
        parts, edges = [], np.searchsorted(self.fold, range(thresholds.FOLDS + 1))
        whole = whole_windows(self.links, window.span)
        for at in self.fold[self.origins[:, 0]]:
            parts.append(whole.copy())
            parts[-1][max(edges[at] - window.span + 1, 0) : edges[at + 1]] = False
        series = np.broadcast_to(channels, (len(parts), *channels.shape))
        sums = lagged_sums(series, window.span, np.stack(parts))
        return Moments(sums, window, np.zeros((len(parts), window.channels)), True)

    def scores(self, delays: int, ranks: Array) -> Array:
        """Return the score of each of the `ranks`; infinite if some fold cannot support it."""
        window = self.window.with_delays(delays)
        solver = Solver(self._moments(window), SolveOptions())
        supported = ranks[ranks <= solver.supported_rank.min()]
        scores = np.full(len(ranks), np.inf)
        if not supported.size or solver.moments.unpaired.any():
            return scores
        a, c, taps = solver.state_space(int(supported[-1]))
        pasts = self._known[self.origins[..., None] + np.arange(-delays, 1)]
        pasts = pasts.reshape(*self.origins.shape, -1) - solver.moments.mean(window.dual)[:, None]
        states = pasts @ taps.swapaxes(1, 2)
        means = solver.moments.mean(window.now)[:, None, None, : window.features]
        outcomes = self._outcomes - means
        scored = ~np.isnan(outcomes)
        counts, outcomes = scored.sum(axis=(0, 2, 3)), np.nan_to_num(outcomes)
        for at, rank in enumerate(supported):
            eigenvalues, vectors = np.linalg.eig(a[:, :rank, :rank])
            stable = eigenvalues / np.maximum(np.abs(eigenvalues), 1)
            powers = stable[:, None, None] ** (self.leads[:, None, None] - 1)
            maps = (c[..., :rank] @ vectors)[:, None] * powers @ np.linalg.pinv(vectors)[:, None]
            maps = maps.real if solver.moments.is_real else maps
            errors = (states[:, None, :, :rank] @ maps.swapaxes(2, 3) - outcomes) * scored
            squares = (np.abs(errors) ** 2).sum(axis=(0, 2, 3))[counts > 0] / counts[counts > 0]
            floor = NULL_VARIANCE * np.abs(outcomes).max() ** 2
            scores[at] = np.log(squares + floor).mean() + thresholds.COST_OF_A_RANK * rank
        return scores
