"""From a survey of a record with holes to one of the same record, imputed."""

from dataclasses import replace

import numpy as np

from xkoopman.arrays import Array, adjoint, spread_over
from xkoopman.covariance.record_sums import RecordSums
from xkoopman.covariance.stretches import FOLLOWS, UNUSABLE
from xkoopman.covariance.window import Part
from xkoopman.estimation.delays import Extent
from xkoopman.fitting.reads import components_of
from xkoopman.fitting.reduction import sampled_cells, with_eofs, with_red_noise
from xkoopman.fitting.survey import Series, Survey
from xkoopman.fitting.training import FittedGrid
from xkoopman.imputation.autoregression import HIGHEST_ORDER, LARGEST_SIZE, Holes
from xkoopman.imputation.completion import completed
from xkoopman.preprocessing.eofs import subspace
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.records.axis import Axis
from xkoopman.records.record import Record, Role


def imputed(survey: Survey) -> Survey:
    """Return the survey of the record with a draw in each hole. Long gaps stay gaps."""
    job = survey.job
    values = {
        role: components_of(each.record, job.axis, each.preparation, survey.runner)
        for role, each in survey.series.items()
    }
    axis, rows = _with_short_absences(job.axis, job.short_gap)
    values = {role: spread_over(each, rows) for role, each in values.items()}
    # The forcing and the source may have steps that the data lacks, but tell little of it there.
    kept = _without_long_gaps(values["data"], axis, job.short_gap)
    follows = (axis.follows() & np.roll(kept, 1, axis=1))[kept]
    values = {role: each[kept] for role, each in values.items()}

    (length, cells), edges = values["data"].shape, np.cumsum([x.shape[1] for x in values.values()])
    joined, share = completed(np.hstack(list(values.values())), follows, cells, job.factors(cells))
    values = dict(zip(values, np.split(joined, edges[:-1], axis=1), strict=True))

    series = {}
    for role, each in survey.series.items():
        fitted, filled = _refitted(each, values[role])
        whole = np.full((*kept.shape, filled.shape[1]), np.nan, filled.dtype)
        whole[kept] = filled
        if (
            role == "data"
            and fitted.preparation.eofs is None
            and (count := job.eofs(role, cells, length))
        ):
            fitted, whole = _reduced(fitted, whole, count, axis, job.options.is_red)
        inspection = replace(each.inspection, live_rows=length)
        series[role] = Series(
            fitted, inspection, Record((whole,)), Preparation.identity(whole.shape[2])
        )
    survey = Survey(job.with_missing("impute"), series, survey.runner, {}, axis, share)
    extent = Extent(round(length * share), int((~follows).sum()))
    survey.summed(job.window_to_sum(survey.widths, extent))
    return survey


def _with_short_absences(axis: Axis, longest: int) -> tuple[Axis, Array]:
    """Return the axis with rows for its short absences, and where the old rows then lie."""
    absent, starts = axis.absences(), axis.run_starts
    added = np.cumsum([0, *np.where(absent <= longest, absent, 0)])
    rows = np.arange(axis.length) + added.repeat(np.diff(starts, append=axis.length))
    breaks = np.append(True, (absent > longest) | (absent == 0))
    runs = {"run_starts": rows[starts[breaks]], "run_positions": axis.run_positions[breaks]}
    return replace(axis, length=int(rows[-1]) + 1, **runs), rows


def _without_long_gaps(values: Array, axis: Axis, longest: int) -> Array:
    """Return the (member, row) mask of the rows with `values`, and of the short holes between."""
    live = ~np.isnan(values).all(axis=2)
    rows, runs = np.arange(axis.length), np.cumsum(~axis.follows())
    last = np.maximum.accumulate(np.where(live, rows, -1), axis=1)
    following = np.minimum.accumulate(np.where(live, rows, axis.length)[:, ::-1], axis=1)[:, ::-1]
    between = (last >= 0) & (following < axis.length) & (following - last <= longest + 1)
    return np.asarray(between & (runs.take(last, mode="clip") == runs.take(following, mode="clip")))


def _refitted(series: Series, values: Array) -> tuple[FittedGrid, Array]:
    """Return the preparation that the completed (row, feature) `values` give, and their series.

    A station's own years are not the record's, so its mean and its variance are taken again.
    """
    fitted, preparation = series.fitted, series.fitted.preparation
    values = values if np.iscomplexobj(series.preparation.baseline) else values.real
    if preparation.eofs is not None:
        return fitted, values
    active, mean = preparation.active, values.mean(axis=0)
    level, variance = preparation.fill.copy(), preparation.variance.copy()
    level[active] = mean / preparation.scale[active]
    variance[active] = values.var(axis=0) / preparation.scale[active] ** 2
    if preparation.fill.any():  # The record is not centred.
        preparation = replace(preparation, fill=level, variance=variance)
    else:
        preparation = replace(preparation, baseline=preparation.baseline + level, variance=variance)
        values = values - mean
    return replace(fitted, preparation=preparation), values


def _reduced(
    fitted: FittedGrid, series: Array, count: int, axis: Axis, is_red: bool
) -> tuple[FittedGrid, Array]:
    """Return the grid with so many EOFs of a completed series, and their components."""
    preparation, values = fitted.preparation, series[~np.isnan(series[..., 0])]
    if len(values) < values.shape[1]:
        patterns = subspace.from_rows(values, count)[0]
    else:
        patterns = subspace.from_covariance(adjoint(values) @ values, count)
    patterns, active = patterns * subspace.upright(patterns), preparation.active
    eofs, components = np.zeros((patterns.shape[1], len(active)), patterns.dtype), series @ patterns
    eofs[:, active] = adjoint(patterns)
    if preparation.loadings is not None:  # The weightless cells follow the others.
        eofs = adjoint(patterns) @ preparation.loadings
    fitted = with_eofs(fitted, eofs, components, preparation.power[active].sum())
    if is_red:
        cells = sampled_cells(fitted.grid, preparation, len(values))
        scaled = series[..., np.cumsum(active)[cells] - 1]
        fitted = with_red_noise(fitted, cells, scaled, components, axis)
    return fitted, components


def continued(
    sums: RecordSums, records: dict[Role, Record], axis: Axis
) -> tuple[dict[Role, Record], float]:
    """Return later prepared `records` with a draw in each hole, and their measured share.

    They may be short, so the autoregression is that of the `sums`, whose last rows lead into them.
    """
    values = np.concatenate([np.asarray(each.arrays[0]) for each in records.values()], axis=2)
    window, links, channels = sums.window, sums.tail.links[0], values.shape[2]
    fillable = _without_long_gaps(values[..., : window.features], axis, window.span)
    kept = np.hstack([links != UNUSABLE, fillable])
    follows = np.hstack([links == FOLLOWS, np.tile(axis.follows(), (len(values), 1))])
    follows[:, 0] = False
    joined = np.hstack([(sums.tail.values[0] + sums.origin[0])[..., :channels], values])
    holes = Holes(joined[kept], (follows & np.roll(kept, 1, axis=1))[kept])
    if not np.isnan(values[fillable]).any():
        return records, 1.0
    steps = max(min(window.span, LARGEST_SIZE // channels, HIGHEST_ORDER), 2)
    moments, part = replace(sums, center=True).moments(), Part(slice(0, steps), slice(0, channels))
    mean, covariance = moments.mean(part)[0, :channels], moments.gram(part, part)[0]
    joined[kept] = holes.draw(
        mean, covariance, moments.count[0], np.random.default_rng(sums.length)
    )
    edges = np.cumsum([each.features for each in records.values()])[:-1]
    parts = zip(records, np.split(joined[:, links.shape[1] :], edges, axis=2), strict=True)
    share = float(holes.measured_shares[: window.features].mean())
    return {role: Record((each,)) for role, each in parts}, share
