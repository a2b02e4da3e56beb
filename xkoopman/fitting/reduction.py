"""Reducing a field to its EOFs. A fit keeps their variances too, and the noise that they leave."""

from dataclasses import replace

import numpy as np

from xkoopman.arrays import Array
from xkoopman.execution.runner import Runner
from xkoopman.fitting.survey import Series, Survey
from xkoopman.fitting.training import FittedGrid
from xkoopman.inputs.grid.layout import Grid
from xkoopman.preprocessing.eofs.iteration import leading_eofs
from xkoopman.preprocessing.eofs.record_matrix import RecordMatrix
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.preprocessing.series import prepare
from xkoopman.records.axis import Axis
from xkoopman.records.loading import loaded
from xkoopman.records.record import Record, Role
from xkoopman.statespace.red_noise import RedNoise

_SAMPLED_VALUES, _FEWEST_CELLS = 2**20, 8
_PAIRED_CELLS = 500  # This many cells of a field show whether its cells overlap in time.


def reduced(survey: Survey, *waiting: Role) -> Survey:
    """Return the survey with principal components for each wide record that is not `waiting`."""
    series = {k: x if k in waiting else _reduced(survey, k, x) for k, x in survey.series.items()}
    return replace(survey, series=series)


def _reduced(survey: Survey, role: Role, series: Series) -> Series:
    fitted, inspection, record, preparation, count, start, _ = series
    axis, runner, options = survey.axis, survey.runner, survey.job.options
    if count is None or (usable := inspection.usable(preparation.active, options.policy)).sum() < 2:
        return _with_loadings(survey, series) if role == "data" else series
    # A source's cells are not imputed, as its noise biases nothing.
    by_least_squares = options.policy not in ("skip", "fill") and series.is_scattered
    is_red, cells = role == "data" and options.is_red, None
    if is_red or by_least_squares:
        cells = _sampled_cells(fitted.grid, preparation, usable.size)
    matrix = RecordMatrix(record, axis, preparation, usable, runner, cells)
    eofs, components = leading_eofs(matrix, preparation, count, start)
    variance = preparation.power * inspection.statistics.count / inspection.live_rows
    if by_least_squares:
        components = components_of(record, axis, replace(preparation, eofs=eofs), runner)
        variance = preparation.power
    elif options.policy == "pairwise":
        components[~inspection.usable(preparation.active, "skip")] = np.nan

    squares = np.abs(components.reshape(-1, len(eofs))) ** 2
    variances = np.nansum(squares, axis=0) / np.maximum((~np.isnan(squares)).sum(axis=0), 1)
    captured, reduction = (
        min(float(variances.sum() / variance.sum()), 1),
        replace(fitted.preparation, eofs=eofs),
    )
    fitted, disjoint = FittedGrid(fitted.grid, reduction, captured, tuple(variances.tolist())), 0.0
    if is_red and cells is not None and matrix.sample is not None:
        sampled = preparation.columns(cells)
        scaled = (matrix.sample - sampled.expected(axis.design())) * sampled.scale
        fitted = _with_red_noise(fitted, cells, scaled, components, axis)
    if by_least_squares and matrix.sample is not None:
        sample = matrix.sample.reshape(usable.size, -1)
        present = 1.0 * ~np.isnan(sample[:, :: sample.shape[1] // _PAIRED_CELLS + 1])
        disjoint = float(np.mean(present.T @ present < 2))
    identity = Preparation.identity(len(eofs))
    return Series(fitted, inspection, Record((components,)), identity, None, None, disjoint)


def _with_loadings(survey: Survey, series: Series) -> Series:
    """Return a series that has no EOFs. Regressing any weightless cells on it takes a read."""
    record, own, fitted = series.record, series.preparation, series.fitted.preparation
    if fitted.basis is not None or not fitted.weightless.any():
        return series
    everything = np.ones((record.members, record.length), bool)
    covariance = RecordMatrix(record, survey.axis, own, everything, survey.runner).covariance()
    return series._replace(
        fitted=replace(series.fitted, preparation=fitted.with_loadings(covariance))
    )


def components_of(record: Record, axis: Axis, preparation: Preparation, runner: Runner) -> Array:
    """Return the principal components that the present values alone give."""
    components = Record((prepare(record, axis, preparation, "pairwise"),))
    return np.asarray(loaded(components, runner).arrays[0])


def _sampled_cells(grid: Grid, preparation: Preparation, rows: int) -> Array:
    """Return the columns whose remainder is measured: all, or a fixed sample of each variable."""
    most = max(_SAMPLED_VALUES // (rows * len(grid.fields)), _FEWEST_CELLS)
    random, columns = np.random.default_rng(0), np.arange(len(preparation.active))
    shuffled = (random.permutation(columns[cut][preparation.active[cut]]) for cut in grid.cuts)
    return np.sort(np.concatenate([each[:most] for each in shuffled]))


def _with_red_noise(
    fitted: FittedGrid, columns: Array, scaled: Array, components: Array, axis: Axis
) -> FittedGrid:
    """Return the grid with red noise for what the `components` leave of some scaled `columns`."""
    assert fitted.preparation.eofs is not None
    remainders = scaled - components @ fitted.preparation.eofs[:, columns]
    by_variable = (
        remainders[..., (columns >= x.start) & (columns < x.stop)] for x in fitted.grid.cuts
    )
    return replace(fitted, red=tuple(RedNoise.of(each, axis.follows()) for each in by_variable))
