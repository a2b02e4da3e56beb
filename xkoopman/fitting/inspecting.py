"""Inspecting a fit's records: each column's statistics, the gaps, and any bad values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xkoopman.covariance.summing import PassResult, Preparations, policy_of, sum_unprepared
from xkoopman.covariance.window import Window
from xkoopman.estimation.delays import Extent
from xkoopman.execution.runner import Runner
from xkoopman.fitting import checks
from xkoopman.fitting.job import Job
from xkoopman.fitting.seasons_and_trend import chosen_anomalies, with_candidates
from xkoopman.fitting.survey import Series, Summed, Survey, pass_settings, usable_in_all
from xkoopman.fitting.training import FittedGrid
from xkoopman.inputs.intake import Intake
from xkoopman.preprocessing.eof_tree import Sketches
from xkoopman.preprocessing.eofs import inspect_for_eofs, of_anomalies
from xkoopman.preprocessing.inspection import Inspection, inspect_narrow, inspect_wide
from xkoopman.preprocessing.preparation import Preparation, Scaling
from xkoopman.preprocessing.subsample import Subsample
from xkoopman.records.axis import Axis
from xkoopman.records.bad_values import refuse_missing
from xkoopman.records.loading import is_small, loaded
from xkoopman.records.record import Record, Role

# Sums about a shift this many standard deviations from the mean lose four digits.
_FAR_SHIFT = 100


class _Read(NamedTuple):
    record: Record
    inspection: Inspection
    sketches: Sketches
    axis: Axis  # with the design that was summed


def inspected(job: Job, runner: Runner) -> Survey:
    """Return the survey of the records as they are, after any refusals and warnings."""
    # The window follows from the shapes at first, so that impossible settings cost no read.
    eofs = job.eofs(job.features, job.intake.samples)
    widths = {role: eofs[role] or count for role, count in job.features.items()}
    window = job.window_to_sum(widths, Extent(job.intake.samples, job.runs))
    checks.refuse_rank(job.options.least_rank, job.largest_rank(window), window)
    job.anomalies.check_size(max(job.features.values()))

    # Only all of a variable's values show what it needs. If a read has assumed otherwise, it is
    # done again.
    reads, first_sums = _read(job, eofs, window, runner)
    for settle in (_with_ranges, _with_outliers):
        job, must_read = settle(job, {role: each.inspection for role, each in reads.items()})
        if must_read:
            reads, first_sums = _read(job, eofs, window, runner)
    job = _with_anomalies(job, reads)
    reads = {role: _of_chosen(job, each, runner) for role, each in reads.items()}

    series = {role: _screened(job, role, each, runner) for role, each in reads.items()}
    features = {role: each.preparation.features for role, each in series.items()}
    eofs = job.eofs(features, series["data"].inspection.live_rows)
    series = {role: each._replace(eofs=eofs[role]) for role, each in series.items()}
    columns = {role: (each.inspection, each.preparation.active) for role, each in series.items()}
    survey = Survey(job, series, runner, job.axis, usable_in_all(columns, job.options.missing))
    if first_sums and not job.anomalies:
        _keep_if_sound(survey, window, *first_sums)
    return survey


def _with_ranges(job: Job, found: Mapping[Role, Inspection]) -> tuple[Job, bool]:
    return _with_intakes(job, {k: checks.with_ranges(job.intakes[k], x) for k, x in found.items()})


def _with_outliers(job: Job, found: Mapping[Role, Inspection]) -> tuple[Job, bool]:
    masked = () if job.options.outliers == "keep" else found.items()
    return _with_intakes(
        job, {k: checks.with_outliers(job.intakes[k], x, k == "forcing") for k, x in masked}
    )


def _with_intakes(job: Job, settled: Mapping[Role, tuple[Intake, bool]]) -> tuple[Job, bool]:
    intakes = job.intakes | {role: intake for role, (intake, _) in settled.items()}
    return replace(job, intakes=intakes), any(must_read for _, must_read in settled.values())


def _with_anomalies(job: Job, reads: Mapping[Role, _Read]) -> Job:
    data, inputs = (reads[x].inspection.extremes if x in reads else {} for x in ("data", "forcing"))
    samples = {at: each.sample for at, each in data.items()}
    about = job.anomalies, job.options.automatic, job.axis, samples, job.scalings["data"]
    return job.with_anomalies(chosen_anomalies(*about, [each.sample for each in inputs.values()]))


def _of_chosen(job: Job, read: _Read, runner: Runner) -> _Read:
    """Return the read with the statistics of the job's anomalies. A field may have them already."""
    found, axis, own = read.inspection, job.axis, read.inspection.statistics
    if read.axis.describe == axis.describe:
        return read
    if read.axis.rows(slice(1)).design().probes is None:
        found = runner.run(inspect_narrow(read.record, axis), "seasons and trend")
    elif axis.rows(slice(1)).design().terms.size and found.is_scattered(own.alive):
        found = inspect_wide(read.record, axis, runner)
    else:
        found = replace(found, tiles={(): own.of_chosen(read.axis, axis, found.present[0, 0] > 0)})
    return read._replace(inspection=found)


def _read(
    job: Job, eofs: Mapping[Role, int | None], window: Window, runner: Runner
) -> tuple[dict[Role, _Read], tuple[PassResult, Preparations] | None]:
    """Inspect each record. A narrow one without anomalies gives its sums in the same read."""
    records, is_wide = job.records(), any(eofs.values())
    if is_small(records["data"]) and (is_wide or job.tries_windows):
        records["data"] = loaded(records["data"], runner)
    if is_wide or job.anomalies or window.powers > 1 or window.bridges:
        reads, candidates = {}, with_candidates(job.axis, job.anomalies, job.options.automatic)
        for role, each in records.items():
            axis = candidates if eofs[role] else job.axis
            found = statistics_of(each, axis, job.scalings[role], eofs[role], runner)
            reads[role] = _Read(each, *found, axis)
        return reads, None
    step = sum_unprepared(records, job.axis, pass_settings(job, window, job.axis))
    result, guesses = runner.run(step, "lagged sums")
    reads = {k: _Read(x, result.inspections[k], {}, job.axis) for k, x in records.items()}
    return reads, (result, guesses)


def statistics_of(
    record: Record, axis: Axis, scaling: Scaling, eofs: int | None, runner: Runner
) -> tuple[Inspection, Sketches]:
    """Return a record's inspection, and any sketches that give its `eofs`."""
    if eofs:
        return inspect_for_eofs(record, axis, scaling, eofs, runner)
    return runner.run(inspect_narrow(record, axis), "means and gaps"), {}


def _screened(job: Job, role: Role, read: _Read, runner: Runner) -> Series:
    """Return the record with its preparation, after any refusals and warnings about its values."""
    (record, inspection, sketches, _), intake, scaling = read, job.intakes[role], job.scalings[role]
    grid = checks.screened_grid(intake, inspection)
    preparation = Preparation.fitted(inspection.statistics, scaling)
    preparation = preparation.setting_aside(scaling.weightless)
    if role == "forcing":
        checks.refuse_idle_inputs(intake, preparation, bool(job.anomalies))
    checks.refuse_lifeless(intake.title, preparation, bool(job.anomalies))
    prepared = of_anomalies(sketches, inspection, job.axis, preparation, scaling)
    if _hides_gaps(inspection, preparation):
        others = replace(record, excluded=~preparation.active)
        inspection = inspect_wide(others, replace(job.axis, describe=None), runner)
    checks.screen_sampling(intake, inspection, policy_of(role, job.options.policy))
    if job.options.missing == "raise":
        refuse_missing(inspection.statistics.count[preparation.active] < intake.samples)
    fitted = FittedGrid(grid, preparation)
    return Series(fitted, inspection.brief(), record, preparation, sketches=prepared)


def _hides_gaps(inspection: Inspection, preparation: Preparation) -> bool:
    """Return whether cells that are set aside may have changed which rows count as complete."""
    sets_aside = (preparation.active != preparation.kept).any()
    return bool(sets_aside and inspection.is_scattered(preparation.kept))


def _keep_if_sound(
    survey: Survey, window: Window, result: PassResult, guesses: Preparations
) -> None:
    """Give the survey the sums that were taken with its statistics.

    They were taken about a guess at the means and the mask, and are corrected here. They are
    dropped if the guess turns out to be too far off.
    """
    job, series, inspections = survey.job, survey.series, result.inspections
    true = {role: each.preparation for role, each in series.items()}
    if not all(_guessed_well(job, x, inspections[x], true[x], guesses[x]) for x in series):
        return
    active = np.concatenate([each.active for each in true.values()])
    scale = np.concatenate([each.scale for each in true.values()])
    shift = np.hstack([guesses[role].baseline - each.baseline for role, each in true.items()])
    summed = Summed.of(job, job.axis, window, shift, result)
    sums = summed.sums.of_channels(job.window(window.delays, survey.widths), active, scale)
    measured = np.flatnonzero(active[: window.measured])
    subsample = Subsample(
        summed.subsample.rows, summed.subsample.values[..., measured] * scale[measured]
    )
    survey.passes[sums.window] = summed._replace(sums=sums, subsample=subsample)


def _guessed_well(
    job: Job, role: Role, inspection: Inspection, true: Preparation, guess: Preparation
) -> bool:
    """Return whether sums about the `guess` hold the right windows, and have lost few digits."""
    statistics = inspection.statistics
    far = np.abs(statistics.mean - guess.baseline[0]) ** 2 > _FAR_SHIFT**2 * true.variance
    same_values = {
        "skip": (guess.kept == true.kept).all(),
        "pairwise": True,
        "fill": (statistics.count[true.kept] == job.intake.samples).all(),
    }.get(policy_of(role, job.options.policy), not inspection.is_scattered(true.kept))
    return bool(same_values and not far[true.active].any() and not _hides_gaps(inspection, true))
