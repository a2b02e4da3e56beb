"""From labelled data to all that is kept of it: read, choose, and gather the `Training`."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from xkoopman import thresholds
from xkoopman.errors import Setting, noting_warnings
from xkoopman.execution.runner import Runner
from xkoopman.fitting import reads, screening
from xkoopman.fitting.choosing import choose
from xkoopman.fitting.job import Job
from xkoopman.fitting.reads import Series, Summed, Survey
from xkoopman.fitting.training import Training
from xkoopman.options import Auto, GramOptions, Input
from xkoopman.preprocessing import subsample
from xkoopman.preprocessing.series import prepare
from xkoopman.preprocessing.subsample import CycleShares, Subsample, scattered_rows


def accumulate(
    data: Input, dim: Hashable | None, options: GramOptions, progress: bool | Auto
) -> Training:
    """Read the data, and return its sums with all that is needed to apply them."""
    runner = Runner(progress)
    with noting_warnings() as cautions:
        job, training = Job.of(data, dim, options), None
        while training is None:
            try:
                training = _training(reads.survey(job, runner))
            except screening.RangeMisjudged as misjudged:
                job = job.with_intake(misjudged.intake)
    return replace(training, cautions=tuple(dict.fromkeys(cautions)))


def _training(survey: Survey) -> Training:
    job, (window, choices) = survey.job, choose(survey)
    summed = survey.without_a_read(window)
    screening.screen_windows(job, summed)
    if window.forcings:
        screening.refuse_copies(summed.sums.moments())
    return Training(
        sums=summed.sums,
        dim=job.intake.dim,
        members=dict(job.intake.members),
        member_coords=job.intake.coords(timed=False).compute(),
        anomalies=job.anomalies,
        grids={role: each.fitted for role, each in survey.series.items()},
        missing="pairwise" if window.masked else job.options.missing,
        choices=choices,
        fixed_dual=job.fixed_dual,
        last_stamps=job.intake.last_stamps(),
        shares=_cycle_shares(survey, summed),
        arguments=_other_arguments(job.options),
    )


def _cycle_shares(survey: Survey, summed: Summed) -> CycleShares:
    """Return the shares of the record's variance in its trend and its seasons."""
    clock, preparation = survey.job.anomalies.clock, survey.series["data"].fitted.preparation
    sample = summed.subsample.at(scattered_rows(summed.axis.length))
    variance = float((preparation.variance * preparation.scale**2).sum())
    times = summed.axis.positions(sample.rows)
    shares = subsample.shares(sample, times, clock.year, clock.step, variance)
    forcing = survey.series.get("forcing")
    return _beyond_the_forcing(survey.job, forcing, shares) if forcing else shares


def _beyond_the_forcing(job: Job, forcing: Series, shares: CycleShares) -> CycleShares:
    """Return the `shares` without a trend or seasons that an input has too.

    What the forcing leaves of those shows as a slow mode, which has its own warning.
    """
    rows, clock = scattered_rows(job.axis.length), job.anomalies.clock
    inputs = np.asarray(prepare(forcing.record, job.axis, forcing.preparation, "skip"))[0, rows]
    known, times = ~np.isnan(inputs).any(axis=1), job.axis.positions(rows)
    for values in np.nan_to_num(inputs).T:
        sample = Subsample(rows, values[:, None], 1.0 * known)
        of_input = subsample.shares(sample, times, clock.year, clock.step, 1)
        if of_input.trend > thresholds.FORCED_CYCLE:
            shares = shares._replace(trend=0.0)
        if sum(of_input.seasons) > thresholds.FORCED_CYCLE:
            shares = shares._replace(seasons=())
    return shares


def _other_arguments(options: GramOptions) -> tuple[str, ...]:
    """Return, as text for the printout, the arguments that leave no other trace in a `Training`."""
    arguments = []
    if options.standardize != "auto":
        arguments.append(Setting("standardize", options.standardize).python)
    if options.weights is not None:
        areas = isinstance(options.weights, xr.DataArray)
        arguments.append("weights=areas" if areas else Setting("weights", "coslat").python)
    return tuple(arguments)
