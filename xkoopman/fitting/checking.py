"""What the kept rows of a record show: spikes, and peaks that a fit missed. Each has its cure."""

import math

import numpy as np

from xkoopman import thresholds
from xkoopman.errors import Advice, Phrase, Setting
from xkoopman.estimation.diagnostics import harmonics_to_remove, paired_shares, rounded
from xkoopman.estimation.estimate import Estimate
from xkoopman.estimation.residuals import missed_peak
from xkoopman.fitting.job import Job
from xkoopman.fitting.survey import Summed
from xkoopman.fitting.training import Training
from xkoopman.inputs.intake import Intake
from xkoopman.inputs.time.calendars import DAY
from xkoopman.inputs.time.units import Unit
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.preprocessing.spikes import Spikes, find_spikes

_LARGEST_SIZE = 1000  # of the observable; the predictor of a larger one takes seconds to set up
_FURTHER_RANKS, _MOST_LISTED_SPIKES = 12, 30


def check(training: Training, fitted: Estimate) -> Advice | None:
    """Return advice on a peak of the record that the model lacks, if there is one."""
    excerpt, window, clock = training.excerpt, training.window, training.clock
    if excerpt is None or window.size > _LARGEST_SIZE:
        return None
    if not (peak := missed_peak(fitted.rough_system, paired_shares(fitted), excerpt)):
        return None
    period, share = peak.period * clock.time_step, peak.share * training.data.captured
    unit = Unit.for_time(period, clock)
    cure = _cure(training, fitted, peak.period, excerpt.axis.length)
    return Advice(
        "The fit has missed a peak at a period of about {} {}, which holds {} of the variance. "
        + cure.template,
        rounded(period * unit.factor),
        unit.name,
        f"{share:.0%}" if share >= 0.01 else "under 1%",
        *cure.values,
        **{name: setting.value for name, setting in cure.settings.items()},
    )


def _cure(training: Training, fitted: Estimate, period: float, rows: int) -> Advice:
    """Return how a fit can see a `period` of so many steps, found in so many `rows`."""
    clock, length = training.clock, training.sums.length
    harmonic = (clock.year or 0) / clock.step / period
    # The period is known to about one cycle in the record.
    is_seasonal = abs(harmonic - round(harmonic)) < harmonic * period / rows
    if is_seasonal and (
        seasons := harmonics_to_remove(training.anomalies, training.shares, round(harmonic))
    ):
        return Advice("It belongs to the seasons. Pass {deseasonalize}.", deseasonalize=seasons)
    # In a window that is shorter than the period, more modes would place it badly.
    is_covered = training.window.delays + 1 >= period
    if is_covered and (rank := _rank_that_finds(fitted, period)):
        return Advice("Pass {rank}, with {delays}.", rank=rank, delays=training.window.delays)
    steps = min(period / thresholds.STEPS_IN_A_PERIOD, length / thresholds.FEWEST_AVERAGED_STEPS)
    if averaging := _averaging(training, steps):
        return averaging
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


def _averaging(training: Training, most: float) -> Advice | None:
    """Return the advice to average over at `most` so many steps, if any number suits.

    Whole days and years are best, as they take those cycles out and leave none aliased.
    """
    clock, anomalies, seasonal = training.clock, training.anomalies, training.window.harmonics
    in_a_day = DAY / clock.step if clock.scale == "second" else 0
    in_a_year = (clock.year or 0) / clock.step
    settings = [Setting("deseasonalize", False)] if anomalies.deseasonalize else []
    settings += [Setting("seasonal", 0)] if seasonal else []
    if settings and most < round(in_a_year):  # The longer step must still resolve the harmonics.
        most = min(most, in_a_year / (2 * max(anomalies.harmonics, seasonal, 1) + 1))
        settings = []
    whole = max(cycle for cycle in (1, round(in_a_day), round(in_a_year)) if cycle <= max(most, 1))
    if (steps := int(most) // whole * whole) < 2:
        return None
    size = f"{training.dim}={steps}" if str(training.dim).isidentifier() else {training.dim: steps}
    call = f'coarsen({size}, boundary="trim")'
    if training.has_absences:  # Blocks of rows would reach across the gaps.
        if clock.kind != "date" or clock.scale not in ("second", "month"):
            return None
        frequency = f"{round(steps * clock.step)}{'MS' if clock.scale == 'month' else 's'}"
        call = f"resample({{{training.dim!r}: {frequency!r}}})"
    records = "both records" if training.window.forcings else "the record"
    first = f"Pass {' and '.join(['{}'] * len(settings))}, and average" if settings else "Average"
    template = f"{first} {records} to a longer step {{}}."
    return Advice(template, *settings, Phrase(f"with data.{call}.mean()"))


def spikes_in(job: Job, preparation: Preparation, summed: Summed) -> Advice | None:
    """Return advice on any spikes, which read as noise and hide the record's own."""
    intake, excerpt = job.intake, summed.of_data.excerpt(summed.axis)
    if not (spikes := find_spikes(excerpt.values, preparation.mean)):
        return None
    rows = job.axis.rows_at(excerpt.axis.positions(spikes.rows))[0]
    rows = rows[np.sort(np.unique(rows, return_index=True)[1])]  # The largest stays first.
    subject, cure = intake.title, None
    if preparation.eofs is None:
        columns = np.flatnonzero(preparation.active)[spikes.features]
        variables = np.searchsorted([cut.stop for cut in intake.grid.cuts], columns, "right")
        if (variables == variables[0]).all():
            subject = intake.subject(variables[0])
        if len(rows) > _MOST_LISTED_SPIKES:
            cure = _by_running_median(intake, variables[0], spikes, preparation.scale[columns[0]])
    places = np.sort(intake.data_rows(rows[:_MOST_LISTED_SPIKES])).tolist()
    time = f"data[{intake.dim!r}]"
    cure = cure or f"with data.where(~{time}.isin({time}[{places}]))"
    is_whole = excerpt.values[..., 0].size == job.members * summed.axis.length
    counted = "1 spike" if len(rows) == 1 else f"{len(rows)} spikes"
    return Advice(
        "{} has {}, the largest at {}. Spikes hold {:.0%} of the variance, and read as noise or as "
        "fast modes. If they are errors, set them to NaN {}.",
        subject,
        counted if is_whole else f"at least {counted}",
        intake.stamp_text(rows[0]),
        spikes.share,
        Phrase(cure),
    )


def _by_running_median(intake: Intake, variable: int, spikes: Spikes, scale: float) -> str:
    """Return the words that mask spikes which are too many to list."""
    name = intake.grid.fields[variable].name
    values = f"data[{name!r}]" if intake.grid.is_dataset else "data"
    rolling = f"rolling({{{intake.dim!r}: {thresholds.MEDIAN_STEPS}}}, center=True, min_periods=1)"
    kept = (
        f"{values}.where(abs({values} - {values}.{rolling}.median()) < {spikes.limit / scale:.3g})"
    )
    return f"with data.assign({{{name!r}: {kept}}})" if intake.grid.is_dataset else f"with {kept}"
