"""The rules behind "auto": from a record's sums to a plain record of choices.

They decide whether holes are bridged or imputed, how many delays the window has, and whether the
record was smoothed. The rank is chosen when the sums are solved, unless cross-validation has
settled it here.
"""

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import outer
from xkoopman.covariance.periodogram import strongest_line
from xkoopman.covariance.window import Window
from xkoopman.estimation.delays import Extent, best_window, delays_for_a_line, rule_of_thumb
from xkoopman.estimation.estimate import estimate
from xkoopman.estimation.prefilters import Prefilter, find_prefilter
from xkoopman.estimation.slow_response import window_for_the_response
from xkoopman.estimation.solver import SolveOptions
from xkoopman.estimation.validation import better_window
from xkoopman.fitting.imputing import imputed
from xkoopman.fitting.job import Job
from xkoopman.fitting.survey import Summed, Survey
from xkoopman.fitting.training import Choices


def choose(survey: Survey) -> tuple[Survey, Window, Choices]:
    """Return the survey, which may now be imputed; the window; and all that was chosen by rule."""
    if not survey.passes or _is_better_imputed(survey):
        survey = imputed(survey)
    job, summed = survey.job, next(iter(survey.passes.values()))
    automatic = [name for name in ("delays", "eofs") if getattr(job.options, name) == "auto"]
    window, rank, reason = summed.sums.window, None, None
    if "delays" in automatic:
        summed, extent = _around_gaps(survey, summed)
        window = summed.sums.window
        if job.tries_windows:
            window, rank, reason = _best_window(survey, summed, extent)
    if job.options.remainder == "auto" and survey.series["data"].fitted.red:
        automatic.append("remainder")
    if job.chose_missing or (window.bridges and not job.options.bridge):
        automatic.append("missing")
    return survey, window, Choices(tuple(automatic), reason, rank, _smoothing(survey, summed))


def _is_better_imputed(survey: Survey) -> bool:
    """Return whether holes are worth bridging, in a record that is too smooth for pairwise sums.

    Those take each lag from other rows. Their error then drowns the change from step to step,
    which is the least variance of any combination of three steps.
    """
    job, first = survey.job, next(iter(survey.passes.values()))
    is_bare = job.options.missing == job.options.delays == "auto"
    if not (
        is_bare and _holes_cost_much(survey, first) and job.can_impute(first.sums.window.channels)
    ):
        return False
    moments = _bridged(survey, first)[0].sums.moments()
    steps = moments.window.samples(0, min(moments.window.span, 3))
    unit = moments.unit_scale(steps)
    least_variance = np.linalg.eigvalsh(moments.gram(steps, steps) * outer(unit, unit))[0, 0]
    drowns = least_variance < thresholds.PAIRWISE_ERRORS_IN_A_STEP * moments.pairwise_error[0]
    return bool(drowns and moments.pair_coverage[0] > thresholds.LEAST_PAIR_COVERAGE)


def _around_gaps(survey: Survey, first: Summed) -> tuple[Summed, Extent]:
    """Return the sums of the longest window to try, and the extent of the record behind them.

    Short gaps are bridged if they would cost many windows.
    """
    job, window = survey.job, first.sums.window
    usable = min(first.usable, survey.live_rows) if window.masked else first.usable
    extent = Extent(
        round(usable * survey.measured), first.runs, window.measured, bool(window.forcings)
    )
    if _holes_cost_much(survey, first):
        bridged, unbroken = _bridged(survey, first)
        # Gaps that recur, as in a record of winters, leave some lags with few pairs or none.
        if bridged.sums.moments().pair_coverage[0] > thresholds.LEAST_PAIR_COVERAGE:
            return bridged, unbroken
    return survey.summed(job.window_to_sum(survey.widths, extent)), extent


def _bridged(survey: Survey, first: Summed) -> tuple[Summed, Extent]:
    """Return the pairwise sums across all holes, and the extent of the record without those."""
    window = first.sums.window
    extent = Extent(
        survey.live_rows, first.runs - first.holes, window.measured, bool(window.forcings)
    )
    bridging = survey.job.with_missing("bridge").window_to_sum(survey.widths, extent)
    return survey.summed(bridging), extent


def _holes_cost_much(survey: Survey, summed: Summed) -> bool:
    """Return whether bridging is worth a try.

    It is tried only where pairwise sums were asked for, or would change nothing but the gaps.
    """
    missing = survey.job.options.missing
    only_gaps = not any(each.inspection.scattered for each in survey.series.values())
    if not (missing == "pairwise" or (missing == "auto" and only_gaps)):
        return False
    unbroken = Extent(summed.usable, summed.runs - summed.holes, summed.sums.window.measured)
    windows_lost = summed.holes * 2 * (rule_of_thumb(unbroken) + 1)
    costly = windows_lost > thresholds.WINDOWS_LOST * summed.usable
    return costly and not survey.job.options.seasonal


def _best_window(
    survey: Survey, longest: Summed, extent: Extent
) -> tuple[Window, int | None, str | None]:
    """Return the window that predicts best, any rank that goes with it, and any special reason.

    Only a small record can be summed again, and so be tried with a window beyond the `longest`.
    """
    options = survey.job.options
    summing = (lambda window: survey.summed(window).sums) if survey.is_small else None
    window, rank = best_window(longest.sums, extent, options.least_rank, summing)
    if not (survey.is_small and rank) or options.rank is None:
        return window, None, None
    rank_is_given = options.rank != "auto"
    rank = options.least_rank if rank_is_given else rank
    if summing and window.forcings:
        summed = survey.summed(window)
        excerpt = summed.subsample.excerpt(summed.axis)
        slower = window_for_the_response(summing, excerpt, window, rank, extent, rank_is_given)
        if slower is None:
            return window, None, None
        return window.with_delays(slower.delays), slower.rank, "response"
    if covering := _covering_a_line(survey.job, survey.summed(window), extent, rank):
        return covering, None, "line"
    if options.center and (
        better := better_window(survey.values(), survey.axis, window, rank, extent, rank_is_given)
    ):
        return window.with_delays(better.delays), better.rank, "forecasts"
    return window, None, None


def _covering_a_line(job: Job, summed: Summed, extent: Extent, rank: int) -> Window | None:
    """Return a window that spans the strongest spectral line, or None if this one resolves it.

    Several features have short windows, which blur a cycle such as the day.
    """
    window, clock = summed.sums.window, job.anomalies.clock
    if window.features == 1 or window.is_complex:
        return None
    period = strongest_line(summed.of_data.excerpt(summed.axis, for_a_spectrum=True).values)
    delays = period and delays_for_a_line(period, extent)
    if not (period and delays) or delays <= window.delays:
        return None
    in_a_year = (clock.year or 0) / clock.step / period
    if 0.9 < in_a_year < 4.1 and abs(in_a_year - round(in_a_year)) < 0.1:
        return None  # The seasons have a warning of their own, with a better cure.
    modes = estimate(summed.sums.moments(), SolveOptions(rank, "robust", True)).modes
    angle = 2 * np.pi / period
    miss = np.abs(modes.eigenvalues - np.exp(1j * angle)).min()
    return None if miss < thresholds.RESOLVED_HARMONIC * angle else window.with_delays(delays)


def _smoothing(survey: Survey, summed: Summed) -> Prefilter | None:
    """Return the running mean or the filter that the record seems to have been through.

    A daily climatology is rough and can hide it, so the series is also tried with its seasons.
    """
    excerpt = summed.of_data.excerpt(summed.axis, for_a_spectrum=True)
    anomalies = survey.job.anomalies
    preparation = survey.series["data"].fitted.preparation
    smoothing = find_prefilter(excerpt)
    if smoothing or len(preparation.baseline) == 1 or preparation.eofs is not None:
        return smoothing
    active = preparation.columns(np.flatnonzero(preparation.active))
    seasons = np.nan_to_num(active.expected(anomalies(excerpt.axis.positions())))
    return find_prefilter(excerpt._replace(values=excerpt.values + seasons * active.scale))
