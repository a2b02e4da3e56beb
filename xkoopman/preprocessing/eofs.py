"""The leading EOFs and principal components of a field.

They are the singular vectors of its prepared (row, column) values A. With few rows they come
exactly from A A*, and with few columns from A* A. Otherwise they come from `eof_tree`, in the read
that inspects the field.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, pairwise
from operator import getitem, itemgetter
from typing import Any

import numpy as np

from xkoopman import capacity, thresholds
from xkoopman.arrays import NULL_VARIANCE, Array, adjoint, diagonal, leading, reciprocal, upright
from xkoopman.execution.plan import WIDE_FOLD, Call, Fold, Shared, Step, by_name, total
from xkoopman.execution.resources import blas_threads_for
from xkoopman.execution.runner import Runner
from xkoopman.preprocessing import eof_tree
from xkoopman.preprocessing.eof_tree import Sketch, Sketches
from xkoopman.preprocessing.inspection import (
    Inspection,
    inspect_columns,
    inspect_wide,
    joined_tiles,
    merge_inspections,
)
from xkoopman.preprocessing.preparation import Preparation, Scaling
from xkoopman.preprocessing.series import prepare
from xkoopman.records.axis import Axis
from xkoopman.records.loading import loaded
from xkoopman.records.record import Record, Region, RegionValues
from xkoopman.records.regions import PIECE_VALUES, even_cuts, wide_regions


def automatic_eofs(samples: int) -> int:
    """Return how many EOFs to keep of a wide field."""
    fewest = min(thresholds.FEWEST_EOFS, samples // 10)
    return max(1, fewest, min(thresholds.MOST_EOFS, round(math.sqrt(samples) / 4)))


def _has_few_rows(record: Record) -> bool:
    rows = record.members * record.length
    return rows < record.features and rows <= min(
        2 * capacity.EXACT_SIDE, capacity.EXACT_EOFS / record.features
    )


def _has_few_columns(record: Record) -> bool:
    return record.features <= capacity.EXACT_SIDE and not wide_regions(record)[0].is_tile


@dataclass(frozen=True)
class _Tree:
    """What its leaves share."""

    count: int
    length: int
    sizes: tuple[int, ...]  # of the groups of columns that are sketched apart
    scale: Array
    dtype: np.dtype

    @classmethod
    def of(
        cls, record: Record, count: int, sizes: tuple[int, ...], scale: Array
    ) -> "Shared[_Tree]":
        dtype = np.dtype(np.float32) if record.is_single else record.dtype
        return Shared(cls(count, record.length, sizes, scale, dtype))

    def leaf(
        self, values: Array, live: Array, alive: Array, region: Region, columns: slice | Array
    ) -> Sketches:
        """Return the sketches of a region's `live` rows, in its columns that are `alive`."""
        rows = np.add.outer(np.r_[region.members] * self.length, np.r_[region.rows]).ravel()
        place, found = (rows, np.arange(len(self.scale))[columns]), {}
        edges = np.searchsorted(place[1], np.cumsum([0, *self.sizes]))
        for group, (start, stop) in enumerate(pairwise(edges)):
            taken = start + np.flatnonzero(alive[start:stop])
            about = place, self.scale[columns], self.count, self.dtype
            if pieces := eof_tree.sketched(values.reshape(len(rows), -1), live, taken, *about):
                found[group] = eof_tree.merged(pieces, self.count)
        return found


def _grown(regions: list[Region], leaves: list[Step[Sketches]], count: int) -> Fold[Sketches]:
    """Return the step that merges the leaves of each tile in time, and then the tiles."""
    merge = partial(eof_tree.merged_by_variable, count)
    tiles = groupby(zip(regions, leaves, strict=True), lambda pair: pair[0].tile)
    in_time = [Fold(merge, [leaf for _, leaf in own], eof_tree.BRANCHES) for _, own in tiles]
    return Fold(merge, in_time, eof_tree.BRANCHES)


def inspect_for_eofs(
    record: Record, axis: Axis, scaling: Scaling, count: int, runner: Runner
) -> tuple[Inspection, Sketches]:
    """Return the inspection and, where they can be of use, the sketches of the weighted values."""
    if _has_few_rows(record) or _has_few_columns(record) or scaling.standardize == "feature":
        return inspect_wide(record, axis, runner), {}
    sizes = scaling.sizes if scaling.standardize else (record.features,)
    tree, regions = _Tree.of(record, count, sizes, scaling.root_weights), wide_regions(record)
    leaves = [
        Shared[Any](
            Call(_inspected, record.read(x, True), axis.rows(x.rows), x, record.columns(x), tree)
        )
        for x in regions
    ]
    inspected = Fold(merge_inspections, [Call[Any](getitem, x, 0) for x in leaves], WIDE_FOLD)
    sketched = _grown(regions, [Call[Any](getitem, x, 1) for x in leaves], count)
    found = runner.run(by_name({0: inspected, 1: sketched}), "means, gaps and EOFs")
    return joined_tiles(found[0], record), found[1]


def _inspected(
    read: RegionValues, axis: Axis, region: Region, columns: slice | Array, tree: _Tree
) -> tuple[Inspection, Sketches]:
    found = inspect_columns(read, axis, region, tree.dtype == np.float32)
    alive, present = found.tiles[region.tile].alive, found.present[region.corner].ravel()
    if not np.isin(present, [0, alive.sum()]).all():
        return found, {}
    return found, tree.leaf(read.values, present > 0, alive, region, columns)


def of_anomalies(
    sketches: Sketches,
    inspection: Inspection,
    axis: Axis,
    preparation: Preparation,
    scaling: Scaling,
) -> tuple[Sketch, ...]:
    """Return any sketches of the prepared values, from those of the weighted ones."""
    if not sketches or inspection.is_scattered(preparation.kept):
        return ()
    design, found = axis.design().repeated(len(inspection.present[0, 0])), []
    for each in sketches.values():
        roots, scale = scaling.root_weights[each.columns], preparation.scale[each.columns]
        sums = inspection.statistics.response[:, each.columns]
        sums *= roots
        rest = eof_tree.less_baseline(each, design, sums, scale * reciprocal(roots))
        found.append(rest._replace(mean=preparation.fill[each.columns] * scale))
    return tuple(found)


def components_of(
    record: Record, axis: Axis, preparation: Preparation, missing: str, runner: Runner
) -> Array:
    """Return the (member, row, eof) series of a preparation's EOFs, in memory."""
    series = Record((prepare(record, axis, preparation, missing),))
    return np.asarray(loaded(series, runner).arrays[0])


@dataclass(frozen=True)
class PreparedField:
    """The prepared values A, with 0 in the rows that are not `usable`. Each method is a read."""

    record: Record
    axis: Axis
    preparation: Preparation
    usable: Array
    runner: Runner

    def _steps(self, function: Any, regions: list[Region], *more: Any) -> list[Any]:
        shared, record = Shared(self.preparation), self.record
        return [
            Call(
                function,
                record.read(x),
                self.axis.rows(x.rows),
                shared,
                self.usable[x.members, x.rows],
                x,
                record.columns(x),
                *more,
            )
            for x in regions
        ]

    def covariance(self) -> Array:
        """Return A* A. The regions must span all features."""
        parts = self._steps(_covariance, wide_regions(self.record))
        return np.asarray(self.runner.run(Fold(total, parts, WIDE_FOLD), "covariances"))

    def components(self, eofs: Array, missing: str = "fill") -> Array:
        """Return the (member, row, eof) series of some EOFs, with NaN in unusable rows."""
        own = replace(self.preparation, eofs=eofs)
        series = components_of(self.record, self.axis, own, missing, self.runner)
        return np.where(self.usable[..., None], series, np.nan)

    def _sketched(self, count: int) -> list[Sketch]:
        record, regions = self.record, wide_regions(self.record)
        tree = _Tree.of(record, count, (record.features,), self.preparation.scale)
        leaves = self._steps(_leaf, regions, tree)
        return list(self.runner.run(_grown(regions, leaves, count), "EOFs").values())

    def decomposed(self, count: int, sketches: tuple[Sketch, ...]) -> tuple[Array, Array | None]:
        """Return at most `count` EOFs as (eof, column), and their series if those cost no read."""
        if _has_few_rows(self.record):
            whole = Region(slice(0, self.record.members), slice(0, self.record.length))
            found = self.runner.run(
                Fold(itemgetter(0), self._steps(_from_rows, [whole], count)), "EOFs"
            )
            return self._upright(*found)
        if not _has_few_columns(self.record):
            return self._upright(*self._from_a_tree(count, sketches))
        covariance = self.covariance()
        with blas_threads_for(len(covariance)):
            variances, eofs = leading(covariance, count)
        # Columns with tiny weights are divided by those on the way back to the grid.
        faint = diagonal(covariance) < NULL_VARIANCE * diagonal(covariance).max()
        eofs[faint] = covariance[faint] @ eofs / variances
        return adjoint(eofs * upright(eofs)), None

    def _from_a_tree(self, count: int, sketches: tuple[Sketch, ...]) -> tuple[Array, Array]:
        whole = eof_tree.of_all_variables(sketches, count) if sketches else None
        # Seasons of many patterns may have crowded the anomalies out of the first tree.
        if whole is None or (self.axis.describe and whole.discarded(count) > 1):
            whole = eof_tree.of_all_variables(self._sketched(count), count)
        sizes = whole.sizes[: 2 * count]
        eofs = np.zeros((len(sizes), self.record.features), whole.patterns.dtype)
        eofs[:, whole.columns] = whole.patterns[: len(sizes)] / sizes[:, None]
        if whole.discarded(count) > thresholds.MOST_DISCARDED:
            # What a tree keeps is the more persistent part, so the true series take a read.
            series = np.nan_to_num(self.components(eofs)).reshape(-1, len(eofs))
            turn = leading(adjoint(series) @ series, count)[1]
            return adjoint(turn) @ eofs, series @ turn
        eofs = eofs[:count].copy()
        series = np.tile(replace(self.preparation, eofs=eofs).mean, (self.usable.size, 1))
        series[whole.rows] = whole.series[:, :count] * sizes[:count]
        return eofs, series

    def _upright(self, eofs: Array, series: Array) -> tuple[Array, Array]:
        phases = upright(adjoint(eofs))
        series = np.reshape(series * phases, (*self.usable.shape, -1))
        return eofs * phases.conj()[:, None], np.where(self.usable[..., None], series, np.nan)


def _matrix(values: Array, axis: Axis, preparation: Preparation, usable: Array) -> Array:
    scaled = preparation.scaled(values, axis.design())[0]
    scaled[~usable] = 0
    return scaled.reshape(-1, scaled.shape[2])


def _covariance(
    read: RegionValues, axis: Axis, own: Preparation, usable: Array, *place: object
) -> Array:
    members, length, columns = read.values.shape
    cuts = even_cuts(length, max(PIECE_VALUES // columns, columns) // members)
    pieces = (_matrix(read.values[:, x], axis.rows(x), own, usable[:, x]) for x in cuts)
    return np.asarray(sum(adjoint(piece) @ piece for piece in pieces))


def _from_rows(
    read: RegionValues,
    axis: Axis,
    own: Preparation,
    usable: Array,
    region: Region,
    columns: slice,
    count: int,
) -> tuple[Array, Array]:
    matrix = _matrix(read.values, axis, own, usable)
    variances, series = leading(matrix @ adjoint(matrix), count)
    eofs = adjoint(series / np.sqrt(variances)) @ matrix
    return eofs, matrix @ adjoint(eofs)


def _leaf(
    read: RegionValues,
    axis: Axis,
    whole: Preparation,
    usable: Array,
    region: Region,
    columns: slice | Array,
    tree: _Tree,
) -> Sketches:
    own = whole.columns(columns)
    values = own.anomalies(read.values, axis.design(), tree.dtype)[0]
    return tree.leaf(values, usable.ravel(), own.scale > 0, region, columns)
