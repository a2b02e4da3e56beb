"""The reads that a fit is made of."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xkoopman.fitting import screening
from xkoopman.fitting.job import Job
from xkoopman.fitting.state import FittedGrid
from xkoopman.numerics.arrays import Array
from xkoopman.numerics.blocks import Blocks
from xkoopman.numerics.moments import Moments
from xkoopman.numerics.outline import Outline, outline_rows
from xkoopman.numerics.partial_sums import PartialSums, Samples
from xkoopman.numerics.preparation import Preparation
from xkoopman.numerics.sums import add
from xkoopman.numerics.window import Window
from xkoopman.streaming.axis import Axis
from xkoopman.streaming.eofs import leading_eofs, survey_for_eofs
from xkoopman.streaming.execution import Runner
from xkoopman.streaming.findings import Findings, survey_narrow
from xkoopman.streaming.lagged import Summation, sum_prepared, sum_unprepared
from xkoopman.streaming.loading import is_small, loaded
from xkoopman.streaming.record import Record
from xkoopman.streaming.record_matrix import RecordMatrix
from xkoopman.streaming.regions import regions_in_time
from xkoopman.streaming.series import prepare

# Sums about a shift this many standard deviations from the mean lose four digits.
_FAR_SHIFT = 100


class Surveyed(NamedTuple):
    """The data or a source after its survey. A wide one is now its principal components."""

    fitted: FittedGrid
    findings: Findings
    record: Record
    preparation: Preparation  # of `record`


class WindowSums(NamedTuple):
    """The sums of the whole record. They are not `exact` if they rest on a wrong guess."""

    window: Window
    partial: PartialSums
    origin: Array
    outline: Outline
    exact: bool = True

    def moments(self, job: Job) -> Moments:
        with np.errstate(all="ignore"):  # Moments refuses sums that overflow
            sums = add(list(self.partial.sums.values()))
        return Moments(sums, self.window, self.origin, job.options.center)


def survey_and_reduce(job: Job, part: int, record: Record, runner: Runner) -> Surveyed:
    """Survey the data (`part` 0) or the source, and reduce it to EOFs if it is wide."""
    count = job.eofs(job.features[part], job.intake.rows)
    if count is None:
        step = survey_narrow(record, job.axis, regions_in_time([record]))
        return _screened(job, part, record, runner.run(step, "means and gaps"))
    findings, start = survey_for_eofs(record, job.axis, job.scalings[part], count, runner)
    series = _screened(job, part, record, findings)
    series = series._replace(findings=(findings := findings.brief()))
    preparation = series.preparation
    count = job.eofs(preparation.features, findings.live_rows)
    usable = findings.usable(preparation.kept, job.options.missing)
    if count is None or (part and count == preparation.features) or usable.sum() < 2:
        return series
    matrix = RecordMatrix(record, job.axis, preparation, usable, runner)
    eofs, components = leading_eofs(matrix, preparation, count, start)
    if (
        job.options.missing == "pairwise"
        and findings.survey.count.sum() < job.intake.rows * preparation.features
    ):
        components = components_of(record, job.axis, replace(preparation, eofs=eofs), runner)
    whole = (preparation.power * findings.survey.count).sum() / findings.live_rows
    whole = preparation.power.sum() if job.options.missing == "pairwise" else whole
    captured = float(np.nanmean(np.abs(components[matrix.usable]) ** 2, axis=0).sum() / whole)
    fitted = FittedGrid(job.intakes[part].grid, replace(preparation, eofs=eofs), min(captured, 1))
    return Surveyed(fitted, findings, Record((components,)), Preparation.identity(len(eofs)))


def components_of(record: Record, axis: Axis, preparation: Preparation, runner: Runner) -> Array:
    """The principal components that the present values alone give."""
    found = Record((prepare(record, axis, preparation, "pairwise"),))
    return np.asarray(loaded(found, runner).arrays[0])


def sum_series(job: Job, series: list[Surveyed], window: Window, runner: Runner) -> WindowSums:
    """Sum the windows of series whose preparations are known."""
    summation = _summation(job, window)
    origin = summation.channels([each.fitted.preparation.mean for each in series])[None]
    _, _, records, preparations = zip(*series, strict=True)
    step = sum_prepared(records, preparations, origin, job.axis, summation)
    summed = runner.run(step, "lagged sums")
    return WindowSums(window, summed.partial, origin, summed.outline[0])


def survey_and_sum(
    job: Job, records: list[Record], window: Window, runner: Runner
) -> tuple[list[Surveyed], WindowSums]:
    """Sum before the means, masks and scales are known, and apply them to the sums."""
    step = sum_unprepared(records, job.axis, _summation(job, window))
    summed, guesses = runner.run(step, "lagged sums")
    series = [_screened(job, at, records[at], found) for at, found in enumerate(summed.findings)]
    pairs = list(zip(series, guesses, strict=True))
    kept = np.concatenate([each.preparation.kept for each in series])
    scale = np.concatenate([each.preparation.scale for each in series])[kept]
    shift = np.hstack([guess.baseline - each.preparation.baseline for each, guess in pairs])
    origin, partial = shift[:, kept] * scale, summed.partial
    kept, scale = window.for_summed(kept), window.for_summed(scale)
    if not (kept.all() and (scale == 1).all()):
        partial = replace(
            partial,
            sums={block: sums.of_channels(kept, scale) for block, sums in partial.sums.items()},
            tail=Samples(partial.tail.values[..., kept] * scale, partial.tail.links),
        )
    exact = all(_guessed_well(job, *pair) for pair in pairs)
    own, outline = series[0].preparation, summed.outline[0]
    outline = outline._replace(totals=own.reduce(outline.totals * own.scale))
    window = job.window(window.delays, [each.preparation.features for each in series])
    return series, WindowSums(window, partial, origin, outline, exact)


def at_window(
    job: Job, series: list[Surveyed], summed: WindowSums, window: Window, runner: Runner
) -> WindowSums:
    """The sums for another window. Those of a large record are cut down, if they can be."""
    if window == summed.window:
        return summed
    if window.span > summed.window.span or all(is_small(each.record) for each in series):
        return sum_series(job, series, window, runner)
    return summed._replace(
        window=window, partial=summed.partial.shortened(window.span, job.axis.length)
    )


def _guessed_well(job: Job, series: Surveyed, guess: Preparation) -> bool:
    true, survey = series.preparation, series.findings.survey
    far = np.abs(survey.mean - guess.baseline[0]) ** 2 > _FAR_SHIFT**2 * true.variance
    same_values = {
        "skip": (guess.kept == true.kept).all(),
        "pairwise": True,
        "fill": (survey.count[true.kept] == job.intake.rows).all(),
    }.get(job.options.missing, not series.findings.scattered)
    return bool(same_values and not far[true.kept].any())


def _summation(job: Job, window: Window) -> Summation:
    blocks = Blocks.choose(job.members, job.axis.length, window)
    return Summation(
        window,
        blocks,
        job.options.missing,
        sampled=outline_rows(job.axis.length),
        year=job.anomalies.clock.year,
    )


def _screened(job: Job, part: int, record: Record, findings: Findings) -> Surveyed:
    intake = job.intakes[part]
    screening.refuse_bad_values(intake, findings)
    preparation = Preparation.fitted(findings.survey, job.scalings[part])
    screening.refuse_lifeless(intake.title, preparation, bool(job.anomalies))
    screening.screen_missing(intake, findings, preparation.kept, job.options.missing)
    return Surveyed(FittedGrid(intake.grid, preparation), findings, record, preparation)
