"""What a fit keeps of a field's reduction to EOFs: their variances, and the noise they leave."""

from dataclasses import replace

import numpy as np

from xkoopman.arrays import Array
from xkoopman.fitting.training import FittedGrid
from xkoopman.inputs.grid.layout import Grid
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.records.axis import Axis
from xkoopman.statespace.red_noise import RedNoise

_SAMPLED_VALUES, _FEWEST_CELLS = 2**20, 8


def sampled_cells(grid: Grid, preparation: Preparation, rows: int) -> Array:
    """Return the columns whose remainder is measured: all, or a fixed sample of each variable."""
    most = max(_SAMPLED_VALUES // (rows * len(grid.fields)), _FEWEST_CELLS)
    random, columns = np.random.default_rng(0), np.arange(len(preparation.active))
    shuffled = (random.permutation(columns[cut][preparation.active[cut]]) for cut in grid.cuts)
    return np.sort(np.concatenate([each[:most] for each in shuffled]))


def with_eofs(fitted: FittedGrid, eofs: Array, components: Array, variance: float) -> FittedGrid:
    """Return the grid with these `eofs` of a scaled total `variance`. `components` may have NaN."""
    squares = np.abs(components.reshape(-1, len(eofs))) ** 2
    variances = np.nansum(squares, axis=0) / np.maximum((~np.isnan(squares)).sum(axis=0), 1)
    preparation = replace(fitted.preparation, eofs=eofs, loadings=None)
    captured = variances.sum() / variance
    return FittedGrid(fitted.grid, preparation, min(float(captured), 1), tuple(variances.tolist()))


def with_red_noise(
    fitted: FittedGrid, columns: Array, scaled: Array, components: Array, axis: Axis
) -> FittedGrid:
    """Return the grid with red noise for what the `components` leave of some scaled `columns`."""
    assert fitted.preparation.eofs is not None
    remainders = scaled - components @ fitted.preparation.eofs[:, columns]
    by_variable = (
        remainders[..., (columns >= x.start) & (columns < x.stop)] for x in fitted.grid.cuts
    )
    return replace(fitted, red=tuple(RedNoise.of(each, axis.follows()) for each in by_variable))
