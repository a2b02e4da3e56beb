"""Error bars: by the block jackknife or, where the blocks are too short, by simulation.

Each bound is the estimate of log λ, plus or minus a half-width in its growth and in its angle.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array
from xkoopman.covariance.moments import stand_above_noise
from xkoopman.covariance.record_sums import RecordSums
from xkoopman.covariance.stretches import Blocks
from xkoopman.covariance.window import Window
from xkoopman.estimation import replicates
from xkoopman.estimation.estimate import Estimate
from xkoopman.estimation.replicates import HalfWidths, Replicates
from xkoopman.statespace.modes import logarithm
from xkoopman.statespace.response import step_response

_LARGEST_SIMULATED_SIZE = 600  # of the observable; larger ones take too long
_LARGEST_QUICK_SIZE = 600


class Intervals(NamedTuple):
    """The half-widths of each mode in one step, and how they came about."""

    growth: Array
    angle: Array
    simulated: Array
    noisy: Array  # unbounded, as it cannot be told from noise
    short: Array  # unbounded, as its blocks are too short and it cannot be simulated


@dataclass(frozen=True)
class ErrorBars:
    """The error bars of one estimate. Its replicates are made once, and serve every level."""

    sums: RecordSums
    fitted: Estimate

    @cached_property
    def _blocked(self) -> RecordSums:
        """The sums for the jackknife. A forced fit has no simulation, so it joins short blocks."""
        sums = self.sums
        while (
            sums.window.forcings
            and not sums.blocks.by_member
            and sums.blocks.length < 2 * sums.window.span
            and len(sums.by_block) >= 2 * thresholds.FEWEST_BLOCKS + 2
        ):
            blocks = Blocks(2 * sums.blocks.length)
            sums = replace(sums, blocks=blocks, by_block=blocks.regroup(sums.by_block, sums.blocks))
        return sums

    @property
    def _block_steps(self) -> float:
        """The length of a block. It counts as endless for members, and for a forced fit."""
        blocks = self.sums.blocks
        return np.inf if blocks.by_member or self.sums.window.forcings else blocks.length

    @property
    def _widening(self) -> float:
        """The factor on the jackknife's widths, which take imputed values for samples."""
        return float(self.sums.measured**-0.5)

    @cached_property
    def _jackknife(self) -> tuple[Replicates, Array] | None:
        """The replicates and their blocks' sizes; None if the blocks are too few or too short."""
        few = len(self._blocked.by_block) < thresholds.FEWEST_BLOCKS
        if few or self._block_steps < self.sums.window.span / 2:
            return None
        return replicates.without_each_block(self._blocked, self.fitted)

    @cached_property
    def _simulation(self) -> tuple[Replicates, float, Array] | None:
        """The replicates, their share of the record's length, and the eigenvalues simulated."""
        window = self.sums.window
        if window.source_features or window.forcings or window.size > _LARGEST_SIMULATED_SIZE:
            return None
        accidental = replicates.grows_by_accident(self.sums, self.fitted)
        model = self.fitted.annual_model(accidental)
        if np.abs(model.eigenvalues).max() > 1 + 1e-8:
            return None
        return *replicates.simulated(self.sums, self.fitted, model), model.eigenvalues

    def of_modes(self, level: float) -> Intervals:
        """Return the half-widths. Pairs that chance could make of real modes reach a zero angle.

        Of m modes that decay faster than they turn, any two may meet and form a pair. So each such
        pair must be clear of zero at a level that allows for m / 2 trials (Bonferroni).
        """
        widths = self._of_each_mode(level)
        growth, angles = logarithm(self.fitted.modes.eigenvalues)
        overdamped = np.abs(angles) < -growth
        trials = max(overdamped.sum() / 2, 1) if self.fitted.moments.is_real else 1
        if trials == 1:
            return widths
        # The bounds of ω² ± 2 ω w reach zero at w = ω / 2.
        reach, strict = np.abs(angles) / 2, self._of_each_mode(1 - (1 - level) / trials).angle
        is_doubtful = overdamped & (strict > reach)
        return widths._replace(angle=np.maximum(widths.angle, reach * is_doubtful))

    def _of_each_mode(self, level: float) -> Intervals:
        """Return the half-widths by the jackknife, and by simulation for modes that need it."""
        none, steps = np.zeros(self.fitted.rank, bool), self._block_steps
        growth = angle = np.full(self.fitted.rank, np.inf)
        noisy, short = none, ~none
        if self._jackknife:
            left_out, counts = self._jackknife
            eigenvalues = self.fitted.modes.eigenvalues
            widths = replicates.scatter(eigenvalues, left_out.eigenvalues, counts, steps, level)
            growth, angle = self._widening * np.array([widths.growth, widths.angle])
            noisy = widths.unmatched
            short = widths.too_slow | (noisy & (steps < 2 * self.sums.window.span))
            if np.angle(eigenvalues).any():
                # The noise of a strong feature can outrank a weak one, and is in every replicate.
                is_clear = stand_above_noise(self.fitted.moments, self.fitted.modes.left)
                noisy = noisy | (~is_clear & (np.angle(eigenvalues) != 0))
                growth, angle = np.where(noisy, np.inf, [growth, angle])
        if not (short.any() and (simulated := self._by_simulation(level))):
            return Intervals(growth, angle, none, noisy & ~short, short)
        growth, angle = np.where(short, [simulated.growth, simulated.angle], [growth, angle])
        return Intervals(growth, angle, short, np.where(short, simulated.unmatched, noisy), none)

    def _by_simulation(self, level: float) -> HalfWidths | None:
        if not self._simulation:
            return None
        (simulated, share, eigenvalues), modes = self._simulation, self.fitted.modes
        widths = replicates.simulated_scatter(eigenvalues, simulated.eigenvalues, level)
        # A simulation takes every mode for real, so noise must be ruled out first.
        noisy = widths.unmatched | ~stand_above_noise(self.fitted.moments, modes.left)
        growth_held_back = np.log(np.maximum(np.abs(modes.eigenvalues), 1))
        growth = np.where(noisy, np.inf, widths.growth * share**0.5 + growth_held_back)
        angle = np.where(noisy, np.inf, widths.angle * share**0.5)
        return HalfWidths(growth, angle, noisy, widths.too_slow)

    def of_memory(self, steps: float, level: float) -> float:
        """Return the half-width in the logarithm of a memory of so many `steps`, or infinity."""

        def changes(others: Replicates) -> Array:  # An endless memory counts as a very long one.
            return np.asarray(np.log(np.minimum(others.memories / steps, 1e6)))

        if not np.isfinite(steps):
            return np.inf
        if self._block_steps > thresholds.DECAY_TIMES_IN_A_BLOCK * steps and self._jackknife:
            others, counts = self._jackknife
            return float(self._widening * replicates.half_width(changes(others), counts, level))
        if self._simulation:
            others, share, _ = self._simulation
            return float(replicates.simulated_half_width(changes(others), level) * share**0.5)
        return np.inf

    def of_response(self, leads: int | None, level: float) -> Array | None:
        """Return (block, lead, input, feature) terms whose squares add up to a half-width's."""
        if not self._jackknife:
            return None
        others, counts = self._jackknife
        if leads is None and not all(each.decays for each in others.systems):
            return None
        responses = np.stack([step_response(each, leads) for each in others.systems])
        changes = responses - step_response(self.fitted.system, leads)
        return self._widening * replicates.deviations(changes, counts, level)

    @staticmethod
    def are_quick(window: Window) -> bool:
        """Return whether error bars for a window of this size take a few seconds at most."""
        return window.size * (4 if window.masked else 1) <= _LARGEST_QUICK_SIZE


def with_hidden_direction(sums: RecordSums, counted: Estimate) -> Estimate:
    """Return one rank more than was `counted`, if that surely makes the leading mode a pair.

    The second direction of a damped oscillation seldom stands out alone. Prediction finds it, but
    cannot judge a dual with a wide gap.
    """
    if not counted.solver.signal_rank[0] or counted.rank >= counted.solver.supported_rank[0]:
        return counted
    more = Estimate(counted.solver, counted.rank + 1)
    before, after = (each.modes.variance_fraction.argmax() for each in (counted, more))
    eigenvalue = more.modes.eigenvalues[after]
    if counted.modes.eigenvalues[before].imag or not eigenvalue.imag or abs(eigenvalue) > 1:
        return counted
    sure = abs(np.angle(eigenvalue)) > ErrorBars(sums, more).of_modes(0.9).angle[after]
    return more if sure else counted
