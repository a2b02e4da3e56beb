"""What shows only in the prepared series: spikes, and what the members of an ensemble share."""

from dataclasses import replace

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array
from xkoopman.errors import Advice, DataError, Phrase
from xkoopman.fitting.job import Job
from xkoopman.fitting.survey import Survey
from xkoopman.preprocessing.members import of_members
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.preprocessing.series import prepare
from xkoopman.preprocessing.spikes import find_spikes, spike_limits, warn_of_spikes
from xkoopman.records.axis import Axis
from xkoopman.records.record import Record
from xkoopman.records.sample import scattered_rows


def spikes_in(survey: Survey) -> Array | None:
    """Return `Job.spikes` for a small series. A field's spike shows in its EOFs, as a row."""
    job, data, summed = survey.job, survey.series["data"], survey.longest()
    own = data.fitted.preparation
    if job.options.outliers == "keep" or not survey.is_small:
        return None
    values, axis = summed.of_data.excerpt(summed.axis)
    if values.shape[:2] != (job.members, summed.axis.length):
        values, axis = survey.values(), survey.axis
    if own.eofs is None:  # A switch or a count of rare events has no spikes.
        fields = job.intake.grid.fields
        is_measured = np.repeat(
            [not (x.outliers and x.outliers.only_sure) for x in fields], [x.size for x in fields]
        )
        values = np.where(is_measured[own.active], values, np.nan)
    if (found := find_spikes(values, own.mean)) is None:
        return None
    members, rows, features = np.nonzero(found)
    rows = job.axis.rows_at(axis.positions(rows))[0]
    columns = np.flatnonzero(own.active)[features] if own.eofs is None else 0 * features
    spikes = np.zeros(
        (job.members, job.axis.length, len(own.active) if own.eofs is None else 1), bool
    )
    spikes[members[rows >= 0], rows[rows >= 0], columns[rows >= 0]] = True
    return spikes if spikes.any() else None


def warn_of_masked_spikes(job: Job) -> None:
    if job.spikes is not None:
        first = job.intake.stamp_text(int(job.spikes.any(axis=(0, 2)).argmax()))
        warn_of_spikes(int(job.spikes.sum()), job.intake.title, first)


def with_spike_limits(survey: Survey) -> Survey:
    """Return the survey of a large series whose sums leave out spikes, if its end has any."""
    if survey.job.options.outliers == "keep" or survey.is_small:
        return survey
    values = (summed := survey.longest()).of_data.excerpt(summed.axis).values
    if (found := find_spikes(values, survey.series["data"].fitted.preparation.mean)) is None:
        return survey
    survey = replace(survey, limits=spike_limits(np.where(found, np.nan, values)), passes={})
    warn_of_spikes(survey.longest().spikes, survey.job.intake.title)
    return survey


def as_internal_variability(survey: Survey) -> tuple[Survey, float]:
    """Return the survey without any signal that the members share, and that signal's share.

    Either that or the members' own means would read as a mode that hardly decays. A forcing
    can account for both.
    """
    job, data = survey.job, survey.series["data"]
    if job.members < 2 or not job.options.center or "forcing" in survey.series:
        return survey, 0.0
    sample = (summed := survey.longest()).of_data.at(scattered_rows(summed.axis.length))
    offsets, shared, is_one_course = of_members(sample.values, summed.axis.positions(sample.rows))
    if offsets > thresholds.NOTABLE_IN_MEMBERS:
        raise DataError(
            f"The members have means of their own, which hold {offsets:.0%} of the variance and "
            "would read as a mode that hardly decays.",
            Advice(
                "Remove each member's mean {}.",
                Phrase(f"with data - data.mean({job.intake.dim!r})"),
            ),
        )
    if shared < thresholds.NOTABLE_IN_MEMBERS:
        return survey, 0.0
    if is_one_course:  # All the members then tell no more of the dynamics than one.
        return replace(survey, job=replace(job, copies=job.members), passes={}), 0.0
    for at, (_, values) in enumerate(data.inspection.samples):
        is_same = np.array_equal(values[1:], values[:-1], equal_nan=True)
        if is_same and (np.abs(np.diff(values[0], axis=0)) > 0).any():
            raise DataError(
                f"{job.intake.subject(at)} is the same in all members, and what they share is left "
                "out of the fit.",
                Advice("Drop that variable, or pass it as {forcing}.", forcing=...),
            )
    record, preparation = less_the_members_mean(data.record, survey.axis, data.preparation)
    series = dict(survey.series)
    series["data"] = data._replace(record=record, preparation=preparation)
    return replace(survey, series=series, passes={}), shared


def less_the_members_mean(
    record: Record, axis: Axis, preparation: Preparation
) -> tuple[Record, Preparation]:
    """Return the prepared series so. The mean of m members takes 1/m of their own variance too."""
    values = prepare(record, axis, preparation, "pairwise")
    count = (~np.isnan(values)).sum(axis=0)
    count = np.where(count > 1, count, np.nan)
    departures = (values - np.nansum(values, axis=0) / count) * np.sqrt(count / (count - 1))
    return Record((departures,)), Preparation.identity(preparation.features)
