"""The statistics of a wide record, which also improves a guess at its EOFs.

With B the values, Q the guess and P what removes seasons and trend, the better guess is B* P B Q.
The series B Q are probes of the statistics, and P is applied to its sums afterwards.
"""

from dataclasses import replace

import numpy as np

from xkoopman.arrays import Array
from xkoopman.execution.plan import WIDE_FOLD, Call, Fold, Shared
from xkoopman.execution.runner import Runner
from xkoopman.preprocessing.eofs.first_guess import Guess
from xkoopman.preprocessing.eofs.record_matrix import RecordMatrix
from xkoopman.preprocessing.eofs.region_matrix import Operand, RegionMatrix
from xkoopman.preprocessing.inspection import (
    Inspection,
    column_groups,
    from_patches,
    inspect_columns,
    merge_inspections,
    real_probes,
)
from xkoopman.preprocessing.regression import regress
from xkoopman.preprocessing.statistics import ColumnStatistics, side_by_side
from xkoopman.records.axis import Axis
from xkoopman.records.record import Record, Region
from xkoopman.records.regions import wide_regions

_SEED = 0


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
