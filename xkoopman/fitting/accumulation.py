"""From labelled data to all that is kept of it: read, choose, and gather the `Training`."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from xkoopman import thresholds
from xkoopman.errors import Setting, noting_warnings
from xkoopman.execution.resources import single_threaded_blas
from xkoopman.execution.runner import Runner
from xkoopman.fitting import reads, screening
from xkoopman.fitting.checking import spikes_in
from xkoopman.fitting.choosing import choose
from xkoopman.fitting.job import Job
from xkoopman.fitting.survey import Summed, Survey
from xkoopman.fitting.training import Training
from xkoopman.options import Auto, GramOptions, Input
from xkoopman.preprocessing.shares import Shares, shares
from xkoopman.preprocessing.subsample import scattered_rows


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


@single_threaded_blas()  # The rules try many small matrices.
def _training(survey: Survey) -> Training:
    survey, window, choices = choose(survey)
    job, summed, data = survey.job, survey.without_a_read(window), survey.series["data"].fitted
    if screening.pairs_are_unfit(job, summed, survey.series["data"]):
        job = job.with_missing(
            "impute" if job.can_impute(data.preparation.active.sum()) else "fill"
        )
        return _training(reads.survey(job, survey.runner))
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
        shares=_shares(survey, summed),
        arguments=_other_arguments(job.options),
        spikes=spikes_in(job, data.preparation, summed),
        excerpt=summed.subsample.excerpt(summed.axis),
        has_absences=bool(job.axis.absences().any()),
    )


def _shares(survey: Survey, summed: Summed) -> Shares:
    """Return the shares of the record's variance in its trend, its seasons and its members' means.

    Those that an input of a forcing has too are left out. What the forcing leaves of them shows as
    a slow mode, which has its own warning.
    """
    clock, preparation = survey.job.anomalies.clock, survey.series["data"].fitted.preparation
    sample = summed.subsample.at(scattered_rows(summed.axis.length))
    series, inputs = np.split(sample.values, [summed.sums.window.features], axis=2)
    timing = summed.axis.positions(sample.rows), clock.year, clock.step
    of_data = shares(series, *timing, float((preparation.variance * preparation.scale**2).sum()))
    for at in range(inputs.shape[2]):
        of_input = shares(inputs[..., at : at + 1], *timing, 1)
        if of_input.trend > thresholds.FORCED_CYCLE:
            of_data = of_data._replace(trend=0.0)
        if sum(of_input.seasons) > thresholds.FORCED_CYCLE:
            of_data = of_data._replace(seasons=())
        of_data = of_data._replace(shared=0.0)
    return of_data


def _other_arguments(options: GramOptions) -> tuple[str, ...]:
    """Return, as text for the printout, the arguments that leave no other trace in a `Training`."""
    arguments = []
    if options.standardize != "auto":
        arguments.append(Setting("standardize", options.standardize).python)
    if options.weights is not None:
        areas = isinstance(options.weights, xr.DataArray)
        arguments.append("weights=areas" if areas else Setting("weights", "coslat").python)
    return tuple(arguments)
