"""Checking a fit against its record, and what to do about an oscillation that it missed."""

import math

import numpy as np

from xkoopman import thresholds
from xkoopman.errors import Advice, Phrase
from xkoopman.estimation.diagnostics import harmonics_to_remove, paired_shares, rounded
from xkoopman.estimation.estimate import Estimate
from xkoopman.estimation.residuals import missed_peak
from xkoopman.fitting.training import Training
from xkoopman.inputs.time.units import Unit

_LARGEST_SIZE = 1000  # of the observable; the predictor of a larger one takes seconds to set up
_FURTHER_RANKS = 12


def check(training: Training, fitted: Estimate, rank_is_given: bool) -> Advice | None:
    """Return advice on a peak of the record that the model lacks, if there is one."""
    excerpt, window, clock = training.excerpt, training.window, training.clock
    size = max(window.now.size, window.dual.size)
    if excerpt is None or size > _LARGEST_SIZE:
        return None
    if not (peak := missed_peak(fitted, paired_shares(fitted), excerpt)):
        return None
    period, share = peak.period * clock.time_step, peak.share * training.data.captured
    unit = Unit.for_time(period, clock)
    cure = _cure(training, fitted, peak.period, excerpt.axis.length, rank_is_given)
    return Advice(
        "The fit has missed a peak at a period of about {} {}, which holds {} of the variance. "
        + cure.template,
        rounded(period * unit.factor),
        unit.name,
        f"{share:.0%}" if share >= 0.01 else "under 1%",
        *cure.values,
        **{name: setting.value for name, setting in cure.settings.items()},
    )


def _cure(
    training: Training, fitted: Estimate, period: float, rows: int, rank_is_given: bool
) -> Advice:
    """Return how a fit can see a `period` of so many steps, found in so many `rows`."""
    clock, length = training.clock, training.sums.length
    harmonic = (clock.year or 0) / clock.step / period
    # The period is known to about one cycle in the record.
    is_seasonal = abs(harmonic - round(harmonic)) < harmonic * period / rows
    if is_seasonal and (seasons := harmonics_to_remove(training.anomalies, (), round(harmonic))):
        return Advice("It belongs to the seasons. Pass {deseasonalize}.", deseasonalize=seasons)
    # In a window that is shorter than the period, more modes would place it badly.
    is_covered = training.window.delays + 1 >= period
    if (rank_is_given or is_covered) and (rank := _rank_that_finds(fitted, period)):
        return Advice("Pass {rank}, with {delays}.", rank=rank, delays=training.window.delays)
    steps = min(period / thresholds.STEPS_IN_A_PERIOD, length / thresholds.FEWEST_AVERAGED_STEPS)
    if steps >= 2 and (averaging := _averaging(training, int(steps))):
        records = "both records" if training.window.forcings else "the record"
        return Advice(f"To see it, average {records} to a longer step {{}}.", Phrase(averaging))
    most = training.sums.count / thresholds.SAMPLES_PER_ENTRY_TRIED
    delays = math.ceil(min(2 * period, min(most, _LARGEST_SIZE) / training.window.measured - 1))
    if delays > 1.25 * training.window.delays:
        return Advice("The window is too short for it. Pass {delays}.", delays=delays)
    return Advice("The record is too short to give it a mode.")


def _rank_that_finds(fitted: Estimate, period: float) -> int | None:
    """Return the least rank that has a lasting mode with this `period`, if a near one does."""
    most = min(fitted.rank + _FURTHER_RANKS, int(fitted.solver.supported_rank[0]))
    operator, angle = fitted.solver.reduced_operator(most)[0], 2 * np.pi / period
    for rank in range(fitted.rank + 1, most + 1):
        eigenvalues = np.linalg.eigvals(operator[:rank, :rank])
        near = np.abs(np.abs(np.angle(eigenvalues)) / angle - 1) < thresholds.NEAR_A_MODE / 2
        lasting = np.abs(eigenvalues) > np.exp(-1 / period)
        if (near & lasting).any() and np.abs(eigenvalues).max() < 1 + 1 / period / 10:
            return rank
    return None


def _averaging(training: Training, steps: int) -> str | None:
    """Return the call that averages over about so many `steps`; None if there is none.

    Whole days and years are best, as they take those cycles out and leave none aliased.
    """
    clock, dim = training.clock, training.dim
    lengths = (86400 if clock.scale == "second" else 0, clock.year or 0)
    for in_a_cycle in (length / clock.step for length in lengths):
        if 1 < in_a_cycle <= steps and in_a_cycle % 1 == 0:
            steps -= steps % int(in_a_cycle)
    if training.has_absences:
        if clock.kind != "date" or clock.scale not in ("second", "month"):
            return None
        count = round(steps * clock.step)
        frequency = f"{count}MS" if clock.scale == "month" else f"{count}s"
        return f"with data.resample({{{dim!r}: {frequency!r}}}).mean()"
    size = f"{dim}={steps}" if str(dim).isidentifier() else f"{{{dim!r}: {steps}}}"
    return f'with data.coarsen({size}, boundary="trim").mean()'
