"""The stages of a fit, in their order. `fit.solve` then makes the model."""

from collections.abc import Hashable
from dataclasses import replace

import xarray as xr

from xkoopman.errors import noting_warnings
from xkoopman.execution.resources import single_threaded_blas
from xkoopman.execution.runner import Runner
from xkoopman.fitting import checks, holes, second_look
from xkoopman.fitting.choosing import chosen_window, smoothing_of
from xkoopman.fitting.inspecting import inspected
from xkoopman.fitting.job import Job
from xkoopman.fitting.reduction import reduced
from xkoopman.fitting.survey import Survey
from xkoopman.fitting.training import Choices, Training
from xkoopman.options import Auto, GramOptions, Input


def trained(
    data: Input, dim: Hashable | None, options: GramOptions, progress: bool | Auto
) -> Training:
    """Read the data, and return its sums with all that is needed to apply them."""
    with noting_warnings() as cautions:
        # 1. Read the labels. No value is read yet.
        job = Job.of(data, dim, options)
        # 2. Inspect the values, and choose the seasons and the trend. Decide what is done with the
        # holes, and reduce a field to its EOFs.
        runner = Runner(progress)
        survey = _prepared(inspected(job, runner))
        # 3. Sum the longest window that is to be tried, and look at the series. Spikes have bent
        # all that went before.
        if (spikes := second_look.spikes_in(survey)) is not None:
            second_look.warn_of_masked_spikes(job := replace(job, spikes=spikes))
            survey = _prepared(inspected(job, runner))
        survey, shared = second_look.as_internal_variability(second_look.with_spike_limits(survey))
        with single_threaded_blas():  # The rules try many small matrices.
            # 4. Select the window.
            window, rank, reason = chosen_window(survey)
            summed, job = survey.sums_for(window), survey.job
            checks.screen_windows(job, survey.gaps, summed.sums)
            if window.forcings:
                checks.refuse_copies(summed.sums.moments())
            automatic, smoothing = _automatic(options, job), smoothing_of(survey, summed)
    # A table's dimension may be made of several columns, and then has no name to be asked by.
    is_named = isinstance(data, xr.DataArray | xr.Dataset) and job.intake.dim in data.dims
    arguments = {"standardize": job.scalings["data"].standardize, "weights": job.weights}
    return Training(
        sums=summed.sums,
        dim=job.intake.dim,
        members=dict(job.intake.members),
        member_coords=job.intake.coords(timed=False).compute(),
        anomalies=job.anomalies,
        grids={role: each.fitted for role, each in survey.series.items()},
        missing=job.options.missing,
        is_imputed=survey.is_imputed,
        choices=Choices(automatic, reason, rank, smoothing, shared),
        fixed_dual=job.fixed_dual,
        last_stamps=job.intake.last_stamps(),
        arguments=arguments | {"dim": job.intake.dim if is_named else dim},
        cautions=tuple(dict.fromkeys(cautions)),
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
    chosen = [name for name in options.automatic if name not in ("rank", "missing")]
    return (*chosen, "missing") if job.options.missing != options.missing else tuple(chosen)
