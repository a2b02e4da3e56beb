"""Reducing a field to its EOFs. A fit keeps their variances too, and the noise that they leave."""

from dataclasses import replace

import numpy as np

from xkoopman.arrays import Array
from xkoopman.fitting.survey import Series, Survey
from xkoopman.fitting.training import FittedGrid
from xkoopman.preprocessing.eofs import PreparedField
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.records.axis import Axis
from xkoopman.records.record import Record, Role
from xkoopman.records.sample import sampled_rows
from xkoopman.statespace.red_noise import RedNoise


def reduced(survey: Survey, *waiting: Role) -> Survey:
    """Return the survey with principal components for each wide record that is not `waiting`."""
    series = {k: x if k in waiting else _reduced(survey, k, x) for k, x in survey.series.items()}
    return replace(survey, series=series)


def _reduced(survey: Survey, role: Role, series: Series) -> Series:
    fitted, inspection, record, preparation, count, sketches, _ = series
    axis, runner, options = survey.axis, survey.runner, survey.job.options
    if count is None or (usable := inspection.usable(preparation.active, options.policy)).sum() < 2:
        return _with_loadings(survey, series) if role == "data" else series
    # A source's cells are not imputed, as its noise biases nothing.
    by_least_squares = options.policy not in ("skip", "fill") and series.is_scattered
    field = PreparedField(record, axis, preparation, usable, runner)
    eofs, components = field.decomposed(count, sketches)
    variance = preparation.power * inspection.statistics.count / inspection.live_rows
    if by_least_squares:
        components, variance = field.components(eofs, "pairwise"), preparation.power
    elif components is None:
        components = field.components(eofs)
    if options.policy == "pairwise" and not by_least_squares:
        components[~inspection.usable(preparation.active, "skip")] = np.nan

    squares = np.abs(components.reshape(-1, len(eofs))) ** 2
    variances = np.nansum(squares, axis=0) / np.maximum((~np.isnan(squares)).sum(axis=0), 1)
    captured = min(float(variances.sum() / variance.sum()), 1)
    reduction = replace(fitted.preparation, eofs=eofs)
    fitted, disjoint = FittedGrid(fitted.grid, reduction, captured, tuple(variances.tolist())), 0.0
    cuts = fitted.grid.cuts
    samples = [(x.start + y.cells, y.values) for x, y in zip(cuts, inspection.samples, strict=True)]
    if role == "data" and options.is_red:
        red = (_red_noise(*x, replace(preparation, eofs=eofs), components, axis) for x in samples)
        fitted = replace(fitted, red=tuple(red))
    if by_least_squares:
        present = 1.0 * ~np.isnan(np.concatenate([x for _, x in samples], axis=2))
        present = present.reshape(-1, present.shape[2])
        disjoint = float(np.mean(present.T @ present < 2))
    identity = Preparation.identity(len(eofs))
    return Series(fitted, inspection, Record((components,)), identity, None, (), disjoint)


def _with_loadings(survey: Survey, series: Series) -> Series:
    """Return a series that has no EOFs. Regressing any weightless cells on it takes a read."""
    record, own, fitted = series.record, series.preparation, series.fitted.preparation
    if fitted.basis is not None or not fitted.weightless.any():
        return series
    everything = np.ones((record.members, record.length), bool)
    covariance = PreparedField(record, survey.axis, own, everything, survey.runner).covariance()
    return series._replace(
        fitted=replace(series.fitted, preparation=fitted.with_loadings(covariance))
    )


def _red_noise(
    columns: Array, sample: Array, preparation: Preparation, components: Array, axis: Axis
) -> RedNoise:
    """Return the red noise that the `components` leave of a `sample` of some `columns`."""
    rows, own = sampled_rows(axis.length), preparation.columns(columns)
    assert own.eofs is not None
    scaled = (sample - own.expected(axis.design(rows))) * own.scale
    follows = axis.follows()[rows] & (np.diff(rows, prepend=-2) == 1)
    return RedNoise.of(
        (scaled - components[: len(sample), rows] @ own.eofs)[..., own.active], follows
    )
