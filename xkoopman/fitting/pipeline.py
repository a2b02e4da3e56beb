"""The stages of a fit, in their order. `fit.solve` then makes the model."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xkoopman import thresholds
from xkoopman.errors import noting_warnings
from xkoopman.execution.resources import single_threaded_blas
from xkoopman.execution.runner import Runner
from xkoopman.fitting import checks, holes
from xkoopman.fitting.checks import spikes_in
from xkoopman.fitting.choosing import chosen_window, smoothing_of
from xkoopman.fitting.inspecting import inspected
from xkoopman.fitting.job import Job
from xkoopman.fitting.reduction import reduced
from xkoopman.fitting.survey import Summed, Survey
from xkoopman.fitting.training import Choices, Training
from xkoopman.options import Auto, GramOptions, Input
from xkoopman.preprocessing.shares import Shares, shares
from xkoopman.preprocessing.subsample import scattered_rows


def trained(
    data: Input, dim: Hashable | None, options: GramOptions, progress: bool | Auto
) -> Training:
    """Read the data, and return its sums with all that is needed to apply them."""
    with noting_warnings() as cautions:
        # 1. Read the labels. No value is read yet.
        job = Job.of(data, dim, options)
        # 2. Inspect the values.
        survey = inspected(job, Runner(progress))
        # 3. Decide what is done with the holes, and reduce a field to its EOFs.
        survey = _prepared(survey)
        # 4. Sum the longest window that is to be tried.
        survey.longest()
        with single_threaded_blas():  # The rules try many small matrices.
            # 5. Select the window.
            window, rank, reason = chosen_window(survey)
            summed, job = survey.sums_for(window), survey.job
            checks.screen_windows(job, survey.gaps, summed.sums)
            if window.forcings:
                checks.refuse_copies(summed.sums.moments())
            choices = Choices(_automatic(options, job), reason, rank, smoothing_of(survey, summed))
            found = _shares(survey, summed)
            spikes = spikes_in(job, survey.series["data"].fitted.preparation, summed)
    # A table's dimension may be made of several columns, and then has no name to be asked by.
    is_named = isinstance(data, xr.DataArray | xr.Dataset) and job.intake.dim in data.dims
    weights = "areas" if isinstance(options.weights, xr.DataArray) else options.weights
    arguments = {"standardize": job.scalings["data"].standardize, "weights": weights}
    return Training(
        sums=summed.sums,
        dim=job.intake.dim,
        members=dict(job.intake.members),
        member_coords=job.intake.coords(timed=False).compute(),
        anomalies=job.anomalies,
        grids={role: each.fitted for role, each in survey.series.items()},
        missing=job.options.missing,
        is_imputed=survey.is_imputed,
        choices=choices,
        fixed_dual=job.fixed_dual,
        last_stamps=job.intake.last_stamps(),
        shares=found,
        arguments=arguments | {"dim": job.intake.dim if is_named else dim},
        cautions=tuple(dict.fromkeys(cautions)),
        spikes=spikes,
        excerpt=summed.subsample.excerpt(summed.axis),
        has_absences=bool(job.axis.absences().any()),
    )


def _prepared(survey: Survey) -> Survey:
    """Return the survey of the series that is fitted, under a resolved policy for its holes.

    Scattered holes are imputed before the EOFs, which they would bend. Whole steps are imputed
    after them, which is far less work.
    """
    is_scattered = survey.series["data"].is_scattered
    others = reduced(survey, "data")
    waits = is_scattered and survey.job.options.missing in ("auto", "impute")
    whole = others if waits else reduced(others)
    missing = holes.policy(whole)
    if missing != "impute" or not (whole.gaps.holes or holes.is_scattered(whole)):
        return whole.under(missing)
    return reduced(holes.imputed((others if is_scattered else whole).under(missing)))


def _automatic(options: GramOptions, job: Job) -> tuple[str, ...]:
    """Return the names of the settings that rules chose."""
    names = "delays", "eofs", "remainder", "standardize"
    chosen = [name for name in names if getattr(options, name) == "auto"]
    return (*chosen, "missing") if job.options.missing != options.missing else tuple(chosen)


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
