"""The policy for missing values: deciding it, and handing a record over to be imputed.

By default no value gets the mean. Scattered NaN are imputed. Missing steps stay gaps, unless short
ones would cost many windows. Those are then imputed in a smooth record, and bridged in a noisy one.
"""

from dataclasses import replace

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array, adjoint, outer, spread_over
from xkoopman.covariance.moments import whitener
from xkoopman.covariance.record_sums import RecordSums
from xkoopman.errors import Advice, warn
from xkoopman.estimation.delays import Extent, rule_of_thumb
from xkoopman.execution.plan import Values
from xkoopman.execution.runner import Runner
from xkoopman.fitting.inspecting import statistics_of
from xkoopman.fitting.survey import Series, Survey
from xkoopman.imputation.completion import Rows, completed, continued
from xkoopman.preprocessing.eofs import automatic_eofs, of_anomalies
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.preprocessing.series import prepare
from xkoopman.preprocessing.statistics import regress
from xkoopman.records.axis import Axis
from xkoopman.records.record import Record, Role

_CHECKED_SIZE = 200  # Pairwise sums are checked on an observable of at most this many entries.


def are_costly(windows_lost: Array | int, windows: Array | int) -> Array:
    """Return whether holes cost too many windows to be left as gaps. Updates and maps ask too."""
    return np.greater(windows_lost, thresholds.WINDOWS_LOST * windows)


def is_scattered(survey: Survey) -> bool:
    """Return whether a row lacks only some features. A forcing's row then counts as missing."""
    return any(each.is_scattered for role, each in survey.series.items() if role != "forcing")


def policy(survey: Survey) -> str:
    """Return the `missing` that the fit takes, which is never "auto"."""
    options, (rows, runs, holes, _) = survey.job.options, survey.gaps
    if options.policy == "pairwise" and _pairs_are_unfit(survey):
        return "impute"
    if options.missing != "auto":
        return options.missing
    if is_scattered(survey) or not holes:
        return "impute"
    span = 2 * (rule_of_thumb(Extent(rows, runs - holes, survey.extent.features)) + 1)
    if options.delays != "auto":
        span = survey.job.window(options.delays, survey.widths).span - 1
    elif len(survey.lines) > 1 and are_costly(holes * span * thresholds.WINDOWS_FOR_LINES, rows):
        return "impute"  # It takes a long window to part the lines.
    if not are_costly(holes * span, rows):
        return "skip"
    if options.seasonal:
        return "impute"
    moments = survey.under("bridge").longest().sums.moments()
    # Pairwise sums take each lag from other rows. In a smooth record their error drowns the change
    # from step to step, which is the least variance of any combination of three steps.
    steps = moments.window.samples(0, min(moments.window.span, 3))
    unit = moments.unit_scale(steps)
    least_variance = np.linalg.eigvalsh(moments.gram(steps, steps) * outer(unit, unit))[0, 0]
    drowns = least_variance < thresholds.PAIRWISE_ERRORS_IN_A_STEP * moments.pairwise_error[0]
    return "impute" if drowns else "bridge"


def _pairs_are_unfit(survey: Survey) -> bool:
    """Return whether pairwise sums of several features must be given up, and warn of any doubt.

    Each entry comes from other rows, so together they may describe no possible record. The past
    then seems to explain more than all of the future.
    """
    data = survey.series["data"]
    if not (data.is_scattered and (sums := survey.longest().sums).count):
        return False
    window = sums.window
    delays = min(window.delays, window.dual_delays or 0, _CHECKED_SIZE // window.channels)
    moments = sums.within(window.with_delays(delays)).moments()
    past, future = moments.window.dual, moments.window.next
    whitened = moments.gram(future, past) @ whitener(moments, past)
    correlation = np.linalg.norm((adjoint(whitener(moments, future)) @ whitened)[0], 2)
    # If stations never overlap, EOFs separate periods of time, and not dynamics.
    is_unfit = moments.never_meet[0] or data.disjoint_pair_fraction > thresholds.MOST_DISJOINT_PAIRS
    is_unfit = bool(is_unfit or correlation > thresholds.UNFIT_CORRELATION)
    if is_unfit or correlation > thresholds.DOUBTFUL_CORRELATION:
        warn(
            "Pairwise sums do not suit this record: its features overlap too little, or too "
            "unevenly.",
            "So the holes were imputed instead." if is_unfit else "Modes may be lost or split.",
            Advice("Pass {missing}.", missing="impute"),
        )
    return is_unfit


def imputed(survey: Survey) -> Survey:
    """Return the survey of the record with a draw in each hole. Long gaps stay gaps."""
    job, data = survey.job, survey.series["data"]
    seasons = job.options.seasonal, job.anomalies.clock.year
    axis, places, rows = _rows(survey.usable, survey.axis, survey.gaps.longest, *seasons)
    anomalies = [
        spread_over(_anomalies(each, survey.axis), places) for each in survey.series.values()
    ]
    active = [each.preparation.active for each in survey.series.values()]
    factors, live_rows = None, data.inspection.live_rows
    # Features that are many, or short, cannot be regressed on each other.
    shortest = data.inspection.statistics.count[data.fitted.preparation.active].min() / live_rows
    is_wide = active[0].sum() > thresholds.MOST_UNREDUCED_FEATURES
    if is_wide or shortest < thresholds.LEAST_REGRESSED_SHARE:
        factors = min(data.eofs or automatic_eofs(live_rows), thresholds.MOST_FACTORS)
    values, share = completed(anomalies, active, rows, factors, survey.runner)
    series = {
        role: _refitted(survey, role, each, Record((own,)), axis)
        for (role, each), own in zip(survey.series.items(), values, strict=True)
    }
    return Survey(job, series, survey.runner, axis, rows.kept, share, is_imputed=True)


def _anomalies(series: Series, axis: Axis) -> Values:
    """Return all columns less their baseline, unscaled and with their NaN."""
    ones = np.ones(series.record.features)
    return prepare(
        series.record, axis, replace(series.preparation, active=ones > 0, scale=ones), "pairwise"
    )


def _refitted(survey: Survey, role: Role, series: Series, record: Record, axis: Axis) -> Series:
    """Return the series of the completed anomalies in `record`.

    A station's own years are not the record's, so its mean and its variance are taken again.
    """
    fitted, job = series.fitted.preparation, survey.job
    if fitted.eofs is not None:
        return series._replace(record=record)
    plain = replace(axis, describe=None)
    scaling, (values,) = job.scalings[role], record.arrays
    record = Record(tuple(values[..., cut] for cut in series.fitted.grid.cuts))
    inspection, sketches = statistics_of(record, plain, scaling, series.eofs, survey.runner)
    (level,), _, variance = regress(inspection.statistics)
    is_centred = job.options.center or bool(job.anomalies)
    shift, fill = (np.where(fitted.active, level, x) for x in (0, fitted.fill))
    shift, fill = (shift, fitted.fill) if is_centred else (0 * shift, fill)
    own = replace(fitted, fill=fill, variance=np.where(fitted.active, variance, fitted.variance))
    grid = replace(series.fitted, preparation=replace(own, baseline=own.baseline + shift))
    own = replace(own, baseline=shift[None], slopes=own.slopes[:0], span=None, unseen=None)
    prepared = of_anomalies(sketches, inspection, plain, own, scaling)
    return Series(grid, inspection.brief(), record, own, series.eofs, prepared)


def imputed_later(
    sums: RecordSums,
    series: dict[Role, tuple[Record, Preparation]],
    usable: Array,
    axis: Axis,
    longest: int,
    runner: Runner,
) -> tuple[dict[Role, tuple[Record, Preparation]], Axis, float]:
    """Return an update's records with a draw in each hole, their axis, and the measured share."""
    padded, places, rows = _rows(usable, axis, longest, sums.window.harmonics, sums.timing.year)
    prepared = [
        spread_over(prepare(x, axis, own, "pairwise"), places) for x, own in series.values()
    ]
    values, share = continued(sums, prepared, rows, runner)
    identities = ((Record((each,)), Preparation.identity(each.shape[2])) for each in values)
    return dict(zip(series, identities, strict=True)), padded, share


def _rows(
    usable: Array, axis: Axis, longest: int, harmonics: int, year: float | None
) -> tuple[Axis, Array, Rows]:
    """Return the axis with rows for short absences, where the old rows lie, and those to fill."""
    axis, places = axis.without_short_absences(longest)
    live = np.zeros((len(usable), axis.length), bool)
    live[:, places] = usable
    numbers, runs = np.arange(axis.length), np.cumsum(~axis.follows())
    last = np.maximum.accumulate(np.where(live, numbers, -1), axis=1)
    backwards = np.where(live, numbers, axis.length)[:, ::-1]
    following = np.minimum.accumulate(backwards, axis=1)[:, ::-1]
    kept = (last >= 0) & (following < axis.length) & (following - last <= longest + 1)
    kept &= runs.take(last, mode="clip") == runs.take(following, mode="clip")
    follows = axis.follows() & np.pad(kept[:, :-1], [(0, 0), (1, 0)], constant_values=True)
    seasons = np.zeros(axis.length, np.int16)
    if harmonics and year:
        count = min(thresholds.SEASONS_OF_A_HARMONIC * harmonics, round(year / axis.step))
        seasons[:] = (axis.positions() + axis.step / 4) / year % 1 * count
    return axis, places, Rows(kept, follows, seasons)
