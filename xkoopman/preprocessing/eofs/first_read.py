"""The statistics of a wide record, whose read also improves a guess at its EOFs.

The guess comes from some rows of the record's first tenth.
With B the values, Q the guess and P what removes seasons and trend, the better guess is B* P B Q.
The series B Q are probes of the statistics, and P is applied to its sums afterwards.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xkoopman.arrays import Array, adjoint, double, reciprocal
from xkoopman.execution.plan import WIDE_FOLD, Call, Fold, Shared
from xkoopman.execution.runner import Runner
from xkoopman.preprocessing.eofs import subspace
from xkoopman.preprocessing.eofs.record_matrix import Operand, RecordMatrix, RegionMatrix
from xkoopman.preprocessing.inspection import (
    Inspection,
    column_groups,
    from_patches,
    inspect_columns,
    merge_inspections,
    real_probes,
)
from xkoopman.preprocessing.preparation import Preparation, Scaling
from xkoopman.preprocessing.statistics import ColumnStatistics, regress, side_by_side
from xkoopman.records.axis import Axis, Design
from xkoopman.records.loading import gathered
from xkoopman.records.record import Record, Region
from xkoopman.records.regions import column_pieces, wide_regions

_HEAD_VALUES = 2**24
_MOST_ROWS = 800
_ROWS_IN_A_SEASON = 16
_SEED = 0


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


def inspect_wide(record: Record, axis: Axis, runner: Runner) -> Inspection:
    """The statistics of a field in any layout."""
    reads = ((record.read(each, True), axis.rows(each.rows), each) for each in wide_regions(record))
    parts = [Call(inspect_columns, *read, record.is_single) for read in reads]
    return _whole(record, parts, None, runner)


def inspect_and_improve(
    record: Record, axis: Axis, guess: Guess, count: int, runner: Runner
) -> tuple[Inspection, Array]:
    """The inspection, and `count` better patterns. Tiles need a read for the probes first."""
    everything = np.ones((record.members, record.length), bool)
    matrix = RecordMatrix(record, replace(axis, describe=None), guess.centring, everything, runner)
    directions, single = guess.patterns * guess.scale[:, None], record.is_single
    # Random series find what the first rows lack. They belong to rows, and not to chunks.
    shape = record.members, record.length, count - directions.shape[1]
    probes = np.random.default_rng(_SEED).standard_normal(shape).astype(record.dtype)
    parts = []
    if matrix.spans_features:
        shared = Shared(matrix.operand(directions)), Shared(guess.mean)
        for each in matrix.regions:
            own = probes[each.members, each.rows], axis.rows(each.rows), each
            parts.append(Call(_probed, matrix.part(each, inspect=True), *shared, *own))
    else:
        if directions.size:
            probes = np.concatenate([matrix.times(directions)[0], probes], axis=2)
        for each in matrix.regions:
            read = record.read(each, True), axis.rows(each.rows), each
            known = probes[each.members, each.rows], guess.mean[record.columns(each)]
            parts.append(Call(inspect_columns, *read, single, *known))
    del directions
    inspection = _whole(record, parts, guess.mean, runner)
    probes = real_probes(from_patches(inspection.probes) if inspection.probes else probes)
    probes[inspection.present[0, 0].ravel() == 0] = np.nan
    with np.errstate(all="ignore"):  # bad values are reported next
        design = axis.design().repeated(record.members)
        levels, slopes, _ = regress(ColumnStatistics.of(probes, design))
        better = inspection.statistics.against_residuals(np.nan_to_num(np.vstack([levels, slopes])))
        if record.dtype.kind == "c":
            better = better[:, ::2].conj() + 1j * better[:, 1::2].conj()
    return replace(inspection, probes={}), better


def _whole(
    record: Record, parts: list[Call[Inspection]], near: Array | None, runner: Runner
) -> Inspection:
    found = runner.run(Fold(merge_inspections, parts, WIDE_FOLD), "means and gaps")
    places, every = {}, np.arange(record.features)
    for region in {each.tile: each for each in wide_regions(record)}.values():
        own = every[record.columns(region)]
        for group, columns in enumerate(
            column_groups(len(own), None if near is None else near[own])
        ):
            places[(*region.tile, group)] = own[columns]
    placed = ((places[key], found.tiles.pop(key)) for key in list(found.tiles))
    found.tiles[()] = side_by_side(placed, record.features, record.is_single)
    present = from_patches(found.present)
    return replace(found, live_rows=int(np.count_nonzero(present)), present={(0, 0): present})


def _probed(
    matrix: RegionMatrix, directions: Operand, near: Array, random: Array, axis: Axis, place: Region
) -> Inspection:
    probes = np.concatenate([matrix.times(directions), random], axis=2)
    found = inspect_columns(matrix.region, axis, place, matrix.dtype == np.float32, probes, near)
    return replace(found, probes={place.corner: probes})
