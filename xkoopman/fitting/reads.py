"""The reads that a fit is made of: the columns' statistics, any EOFs, and the lagged sums."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from xkoopman.arrays import Array
from xkoopman.covariance.summing import (
    PassResult,
    policy_of,
    sum_unprepared,
)
from xkoopman.covariance.window import Window
from xkoopman.errors import Advice, warn
from xkoopman.estimation.delays import Extent
from xkoopman.execution.runner import Runner
from xkoopman.fitting import screening
from xkoopman.fitting.job import Job
from xkoopman.fitting.reduction import sampled_cells, with_eofs, with_red_noise
from xkoopman.fitting.survey import Series, Summed, Survey, pass_settings
from xkoopman.fitting.training import FittedGrid
from xkoopman.preprocessing.eofs.first_read import inspect_wide
from xkoopman.preprocessing.eofs.iteration import inspect_for_eofs, leading_eofs
from xkoopman.preprocessing.eofs.record_matrix import RecordMatrix
from xkoopman.preprocessing.inspection import Inspection, inspect_narrow
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.preprocessing.series import prepare
from xkoopman.preprocessing.subsample import Subsample
from xkoopman.records.axis import Axis
from xkoopman.records.loading import is_small, loaded
from xkoopman.records.record import Record, Role
from xkoopman.records.regions import regions_in_time

# Sums about a shift this many standard deviations from the mean lose four digits.
_FAR_SHIFT = 100
_PAIRED_CELLS = 500  # This many cells of a field show whether its cells overlap in time.


def survey(job: Job, runner: Runner) -> Survey:
    """Read the record in as few passes as it allows, and sum the longest window to try.

    A record that is to be imputed is not summed yet.
    """
    # The window follows from the shapes at first, so that impossible settings cost no read.
    eofs = {role: job.eofs(role, count, job.intake.samples) for role, count in job.features.items()}
    widths = {role: eofs[role] or count for role, count in job.features.items()}
    window = job.window_to_sum(widths, Extent(job.intake.samples, job.runs))
    screening.refuse_rank(job.options.least_rank, job.largest_rank(window), window)
    job.anomalies.check_size(max(job.features.values()))

    records, reduced = job.records(), any(eofs.values())
    if job.options.delays == "auto" and is_small(records["data"]) and not reduced:
        records["data"] = loaded(records["data"], runner)
    first_pass, is_imputed = None, job.options.missing == "impute"
    if reduced or job.anomalies or window.powers > 1 or window.bridges or is_imputed:
        series = {role: _inspected(job, role, each, runner) for role, each in records.items()}
    else:
        # A narrow record gives its statistics and its sums in one read.
        step = sum_unprepared(records, job.axis, pass_settings(job, window, job.axis))
        first_pass = runner.run(step, "lagged sums")
        inspections = first_pass[0].inspections
        series = {
            role: _screened(job, role, x, inspections[role], runner) for role, x in records.items()
        }
    job = job.with_missing(_policy(job, series))
    for role in series:
        series[role] = _reduced(job, role, series[role], runner)
    surveyed = Survey(job, series, runner, {}, job.axis)
    if job.options.missing == "impute" and _has_holes(job, series):
        return surveyed
    if first_pass and not job.chose_missing:
        _keep_if_sound(surveyed, window, *first_pass)
    if not surveyed.passes:
        surveyed.summed(job.window_to_sum(surveyed.widths, Extent(surveyed.live_rows, job.runs)))
    return surveyed


def _has_holes(job: Job, series: dict[Role, Series]) -> bool:
    inspections = [each.inspection for each in series.values()]
    has_nan = any(each.scattered or each.live_rows < job.intake.samples for each in inspections)
    return has_nan or bool((job.axis.absences() <= job.short_gap).any())


def _policy(job: Job, series: dict[Role, Series]) -> str:
    """Return the policy for missing values, now that they are known."""
    options, data = job.options, series["data"]
    scattered, features = data.inspection.scattered, data.preparation.features
    is_bare = options.missing == options.delays == "auto" and not options.seasonal
    if not ((is_bare and scattered) or (options.missing == "impute" and _has_holes(job, series))):
        return options.missing
    # Where only whole steps are missing, the principal components are imputed.
    eofs = None if scattered else job.eofs("data", features, job.intake.samples)
    if job.can_impute(eofs or features):
        return "impute"
    policy = "bridge" if job.axis.absences().any() and not is_bare else "pairwise"
    warn(
        "The record is too large to impute its missing values in memory, so the sums are pairwise.",
        Advice("Pass {missing} to ask for those.", missing=policy),
    )
    return policy


def _inspected(job: Job, role: Role, record: Record, runner: Runner) -> Series:
    """Take a record's statistics, and the first steps towards its EOFs if it is wide."""
    count = job.eofs(role, job.features[role], job.intake.samples)
    if count is None:
        step = inspect_narrow(record, job.axis, regions_in_time([record]))
        return _screened(job, role, record, runner.run(step, "means and gaps"), runner)
    inspection, start = inspect_for_eofs(record, job.axis, job.scalings[role], count, runner)
    series = _screened(job, role, record, inspection, runner)
    return series._replace(inspection=series.inspection.brief(), start=start)


def _reduced(job: Job, role: Role, series: Series, runner: Runner) -> Series:
    """Return the series as its principal components, if it is to have EOFs."""
    _, inspection, record, preparation, start, _ = series
    missing, counts = job.options.missing, inspection.statistics.count
    screening.screen_missing(
        job.intakes[role], inspection, preparation.active, policy_of(role, missing)
    )
    count = job.eofs(role, preparation.features, inspection.live_rows)
    # Scattered holes are imputed first, as they would bend the EOFs.
    waits = role == "data" and missing == "impute" and inspection.scattered
    if count is None or waits or (role != "data" and count == preparation.features):
        return _unreduced(job, role, series, runner)
    if (usable := inspection.usable(preparation.active, missing)).sum() < 2:
        return _unreduced(job, role, series, runner)

    is_red, pairwise = role == "data" and job.options.is_red, missing == "pairwise"
    has_holes, cells = pairwise and inspection.scattered, None
    if is_red or has_holes:
        cells = sampled_cells(series.fitted.grid, preparation, job.intake.samples)
    matrix = RecordMatrix(record, job.axis, preparation, usable, runner, cells)
    eofs, components = leading_eofs(matrix, preparation, count, start)
    reduction = replace(preparation, eofs=eofs)
    if pairwise and counts[preparation.active].min() < job.intake.samples:
        components = components_of(record, job.axis, reduction, runner)
    variance = (preparation.power * (1 if pairwise else counts / inspection.live_rows)).sum()
    fitted = with_eofs(series.fitted, eofs, components, variance)
    if is_red and cells is not None and matrix.sample is not None:
        sampled = preparation.columns(cells)
        scaled = (matrix.sample - sampled.expected(job.axis.design())) * sampled.scale
        fitted = with_red_noise(fitted, cells, scaled, components, job.axis)
    reduced = Series(fitted, inspection, Record((components,)), Preparation.identity(len(eofs)))
    if has_holes and matrix.sample is not None:
        sample = matrix.sample.reshape(usable.size, -1)
        present = 1.0 * ~np.isnan(sample[:, :: sample.shape[1] // _PAIRED_CELLS + 1])
        return reduced._replace(strangers=float(np.mean(present.T @ present < 2)))
    return reduced


def _unreduced(job: Job, role: Role, series: Series, runner: Runner) -> Series:
    """Return a series that has no EOFs. Regressing any weightless cells on it takes a read."""
    record, preparation = series.record, series.preparation
    if role != "data" or not preparation.weightless.any():
        return series
    everything = np.ones((record.members, record.length), bool)
    covariance = RecordMatrix(record, job.axis, preparation, everything, runner).covariance()
    fitted = replace(series.fitted, preparation=preparation.with_loadings(covariance))
    return series._replace(fitted=fitted)


def components_of(record: Record, axis: Axis, preparation: Preparation, runner: Runner) -> Array:
    """Return the principal components that the present values alone give."""
    components = Record((prepare(record, axis, preparation, "pairwise"),))
    return np.asarray(loaded(components, runner).arrays[0])


def _keep_if_sound(
    surveyed: Survey, window: Window, result: PassResult, guesses: Mapping[Role, Preparation]
) -> None:
    """Give the survey the sums that were taken with its statistics.

    They were taken about a guess at the means and the mask, and are corrected here. They are
    dropped if the guess turns out to be too far off.
    """
    job, series, inspections = surveyed.job, surveyed.series, result.inspections
    true = {role: each.preparation for role, each in series.items()}
    if not all(_guessed_well(job, x, inspections[x], true[x], guesses[x]) for x in series):
        return
    active = np.concatenate([each.active for each in true.values()])
    scale = np.concatenate([each.scale for each in true.values()])
    shift = np.hstack([guesses[role].baseline - each.baseline for role, each in true.items()])
    summed = Summed.of(job, job.axis, window, shift, result)
    sums = summed.sums.of_channels(job.window(window.delays, surveyed.widths), active, scale)
    measured = np.flatnonzero(active[: window.measured])
    subsample = Subsample(
        summed.subsample.rows, summed.subsample.values[..., measured] * scale[measured]
    )
    surveyed.passes[sums.window] = summed._replace(sums=sums, subsample=subsample)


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
    }.get(policy_of(role, job.options.missing), not inspection.scattered)
    return bool(same_values and not far[true.active].any() and not _hides_gaps(inspection, true))


def _hides_gaps(inspection: Inspection, preparation: Preparation) -> bool:
    """Return whether cells that are set aside may have changed which rows count as complete."""
    return bool(inspection.scattered and (preparation.active != preparation.kept).any())


def _screened(
    job: Job, role: Role, record: Record, inspection: Inspection, runner: Runner
) -> Series:
    """Return the record with its preparation, after any refusals and warnings about its values."""
    intake, scaling = job.intakes[role], job.scalings[role]
    grid = screening.settled_grid(intake, inspection)
    screening.screen_values(intake, inspection)
    preparation = Preparation.fitted(inspection.statistics, scaling)
    preparation = preparation.setting_aside(scaling.weightless)
    if role == "forcing":
        screening.refuse_idle_inputs(intake, preparation, bool(job.anomalies))
    screening.refuse_lifeless(intake.title, preparation, bool(job.anomalies))
    if _hides_gaps(inspection, preparation):
        others = replace(record, excluded=~preparation.active)
        inspection = inspect_wide(others, replace(job.axis, describe=None), runner)
    screening.screen_sampling(intake, inspection, policy_of(role, job.options.missing))
    return Series(FittedGrid(grid, preparation), inspection, record, preparation)
