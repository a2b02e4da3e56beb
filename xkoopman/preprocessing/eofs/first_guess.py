"""A first guess at a wide record's EOFs, from some rows of its first tenth."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xkoopman.arrays import Array, adjoint, double, reciprocal
from xkoopman.execution.runner import Runner
from xkoopman.preprocessing.eofs import subspace
from xkoopman.preprocessing.preparation import Preparation, Scaling
from xkoopman.preprocessing.statistics import ColumnStatistics, side_by_side
from xkoopman.records.axis import Axis, Design
from xkoopman.records.loading import gathered
from xkoopman.records.record import Record
from xkoopman.records.regions import column_pieces

_HEAD_VALUES = 2**24
_MOST_ROWS = 800
_ROWS_IN_A_SEASON = 16


class Guess(NamedTuple):
    """The rows are picked by the time axis, so a guess does not depend on the chunks."""

    mean: Array  # (column,); NaN for a column that has no value yet
    scale: Array
    patterns: Array  # (column, k), before scaling; their series have about unit variance

    @property
    def centring(self) -> Preparation:
        return replace(Preparation.shifting(np.nan_to_num(self.mean)), scale=self.scale)


def guess_eofs(record: Record, axis: Axis, scaling: Scaling, count: int, runner: Runner) -> Guess:
    """At most `count` patterns. They are fewer if the first rows hardly vary."""
    fewest = -(-3 * count // record.members)
    length = min(max(record.length // 10, fewest), record.length)
    wanted = max(min(_HEAD_VALUES // record.features, _MOST_ROWS), 3 * count)
    picks = np.linspace(0, record.members * length - 1, min(wanted, record.members * length))
    members, rows = np.divmod(picks.round().astype(int), length)
    values = gathered(record, members, rows, runner)
    design = Design.constant(len(rows))
    if axis.describe:
        design = axis.describe(axis.positions(rows)).coarse(len(rows) // _ROWS_IN_A_SEASON)
    with np.errstate(
        all="ignore"
    ):  # bad values are reported after the statistics, with their place
        return _decomposed(values, design, scaling, count)


def _decomposed(values: Array, design: Design, scaling: Scaling, count: int) -> Guess:
    """`values` are overwritten."""
    columns, cuts = np.arange(values.shape[1]), column_pieces(*values.shape)
    tiles = ((columns[cut], ColumnStatistics.of(values[:, cut], design)) for cut in cuts)
    statistics = side_by_side(tiles, len(columns), single=False)
    preparation = Preparation.fitted(statistics, replace(scaling, center=True))
    scale = np.nan_to_num(preparation.scale * (preparation.variance > 0), posinf=0)
    scale = scale * reciprocal(np.sqrt(np.nansum(preparation.variance * scale**2)))
    for cut in cuts:
        found = preparation.columns(cut).anomalies(values[:, cut], design, values.dtype)[0]
        np.multiply(found, scale[cut], out=values[:, cut])
    gram = np.nan_to_num(values @ adjoint(values), posinf=0, neginf=0)
    variances, series = subspace.leading(gram.astype(double(gram.dtype)), count)
    live = variances > 100 * np.finfo(values.dtype).eps * variances.max(initial=0)
    weights = series[:, live] * np.sqrt(len(values)) / variances[live]
    patterns = adjoint(adjoint(weights).astype(values.dtype) @ values)
    patterns *= reciprocal(scale)[:, None]
    return Guess(np.where(statistics.alive, statistics.mean, np.nan), scale, patterns)
