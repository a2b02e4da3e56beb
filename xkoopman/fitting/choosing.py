"""Selecting the window from a record's sums, and guessing whether the record was smoothed.

The rank is chosen when the sums are solved, unless cross-validation has settled it here.
"""

import numpy as np

from xkoopman.covariance.record_sums import RecordSums
from xkoopman.covariance.window import Window
from xkoopman.estimation.delays import best_window, window_for_lines
from xkoopman.estimation.prefilters import Prefilter, find_prefilter
from xkoopman.estimation.slow_response import window_for_the_response
from xkoopman.estimation.validation import better_window
from xkoopman.fitting.survey import Summed, Survey


def chosen_window(survey: Survey) -> tuple[Window, int | None, str | None]:
    """Return the window that predicts best, any rank that goes with it, and any special reason.

    Only a small record can be summed again, and so be tried with a window beyond the longest.
    """
    options, longest, extent = survey.job.options, survey.longest(), survey.extent
    if not survey.job.tries_windows:
        return longest.sums.window, None, None
    window, rank = best_window(longest.sums, extent, options.least_rank)
    if not (survey.is_small and rank) or options.rank is None:
        return window, None, None
    given = None if options.rank == "auto" else options.least_rank
    summed = survey.sums_for(window)

    def summing(longer: Window) -> RecordSums:
        return survey.sums_for(longer).sums

    if window.forcings:
        excerpt = summed.subsample.excerpt(summed.axis)
        slower = window_for_the_response(
            summing, excerpt, window, given or rank, extent, bool(given)
        )
        if slower is None:
            return window, None, None
        return window.with_delays(slower.delays), slower.rank, "response"
    if (longer := window_for_lines(summing, window, survey.lines, extent, given)) != window:
        return longer, None, "line"
    values = survey.values()[:: survey.job.copies]
    if options.center and (
        better := better_window(values, survey.axis, window, given or rank, extent, bool(given))
    ):
        return window.with_delays(better.delays), better.rank, "forecasts"
    return window, None, None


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
