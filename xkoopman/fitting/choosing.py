"""Selecting the window from a record's sums, and guessing whether the record was smoothed.

The rank is chosen when the sums are solved, unless cross-validation has settled it here.
"""

import numpy as np

from xkoopman import thresholds
from xkoopman.covariance.periodogram import strongest_line
from xkoopman.covariance.window import Window
from xkoopman.estimation.delays import Extent, best_window, delays_for_a_line
from xkoopman.estimation.estimate import estimate
from xkoopman.estimation.prefilters import Prefilter, find_prefilter
from xkoopman.estimation.slow_response import window_for_the_response
from xkoopman.estimation.solver import SolveOptions
from xkoopman.estimation.validation import better_window
from xkoopman.fitting.job import Job
from xkoopman.fitting.survey import Summed, Survey


def chosen_window(survey: Survey) -> tuple[Window, int | None, str | None]:
    """Return the window that predicts best, any rank that goes with it, and any special reason.

    Only a small record can be summed again, and so be tried with a window beyond the longest.
    """
    options, longest, extent = survey.job.options, survey.longest(), survey.extent
    if not survey.job.tries_windows:
        return longest.sums.window, None, None
    summing = (lambda window: survey.sums_for(window).sums) if survey.is_small else None
    window, rank = best_window(longest.sums, extent, options.least_rank, summing)
    if not (survey.is_small and rank) or options.rank is None:
        return window, None, None
    rank_is_given = options.rank != "auto"
    rank = options.least_rank if rank_is_given else rank
    if summing and window.forcings:
        summed = survey.sums_for(window)
        excerpt = summed.subsample.excerpt(summed.axis)
        slower = window_for_the_response(summing, excerpt, window, rank, extent, rank_is_given)
        if slower is None:
            return window, None, None
        return window.with_delays(slower.delays), slower.rank, "response"
    if covering := _covering_a_line(survey.job, survey.sums_for(window), extent, rank):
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


def smoothing_of(survey: Survey, summed: Summed) -> Prefilter | None:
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
