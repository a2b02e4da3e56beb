"""The pass that inspects a record: its column statistics, its gaps and its bad values."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from xkoopman.arrays import Array
from xkoopman.execution.plan import WIDE_FOLD, Call, Fold, merge_by_key, total
from xkoopman.execution.runner import Runner
from xkoopman.preprocessing.preparation import usable_rows
from xkoopman.preprocessing.statistics import ColumnStatistics, merge_rows, side_by_side
from xkoopman.records.axis import Axis, Design
from xkoopman.records.extremes import Extremes, merge_extremes
from xkoopman.records.record import Record, Region, RegionValues
from xkoopman.records.regions import (
    PIECE_VALUES,
    even_cuts,
    regions_in_time,
    taken_pieces,
    wide_regions,
)
from xkoopman.records.sample import Sample


def from_patches(patches: Mapping[tuple[int, int], Array]) -> Array:
    """Join (member, row, ...) arrays, which are keyed by their corners."""
    last = patches[corner := max(patches)]
    whole = np.empty((*np.add(corner, last.shape[:2]), *last.shape[2:]), last.dtype)
    for (member, row), patch in patches.items():
        whole[member : member + patch.shape[0], row : row + patch.shape[1]] = patch
    return whole


@dataclass(frozen=True)
class Inspection:
    """What one read showed."""

    tiles: dict[tuple[int, ...], ColumnStatistics]  # by tile, until they are put side by side
    extremes: dict[int, Extremes]  # by variable
    live_rows: int  # with any value present
    present: dict[tuple[int, int], Array] = field(default_factory=dict)  # values in each row

    @classmethod
    def of_piece(cls, values: Array, design: Design) -> "Inspection":
        """From (member, row, column) values with all columns."""
        flat = values.reshape(-1, values.shape[2])
        statistics = ColumnStatistics.of(flat, design.repeated(len(values)))
        uniform = statistics.exposure.shape[1] == 1 < flat.shape[1]
        live = statistics.count.max() if uniform else len(flat) - np.isnan(flat).all(axis=1).sum()
        return cls({(): statistics}, {}, int(live))

    def of_region(self, region: RegionValues, corner: tuple[int, int]) -> "Inspection":
        """Add the extremes of the narrow `region` that was inspected, and each row's count."""
        shape, alive = region.values.shape, self.statistics.alive.sum()
        dtype = np.min_scalar_type(shape[2])
        present = np.broadcast_to(alive.astype(dtype), shape[:2])
        if self.statistics.count.sum() < alive * present.size:
            present = np.einsum("mrc->mr", ~np.isnan(region.values), dtype=dtype)
        return replace(self, extremes=region.extremes, present={corner: present})

    @property
    def statistics(self) -> ColumnStatistics:
        return self.tiles[()]

    @property
    def samples(self) -> list[Sample]:
        return [each.sample for _, each in sorted(self.extremes.items())]

    def brief(self) -> "Inspection":
        return replace(self, tiles={(): self.statistics.brief()})

    def usable(self, active: Array, policy: str) -> Array:
        """(member, row): which rows a window may hold.

        Columns that are not `active` must have been excluded, or be missing only in whole rows.
        """
        shape = np.add(corner := max(self.present), self.present[corner].shape)
        if self.statistics.count[active].min() == shape.prod():
            return np.broadcast_to(True, shape)
        columns = int((active | self.statistics.alive).sum())
        return usable_rows(columns - from_patches(self.present), columns, policy)

    def of_variables(self, sizes: Sequence[int], rows: int) -> dict[int, Extremes]:
        """The extremes with what the statistics add, for variables of these `sizes` and `rows`."""
        own, ends, found = self.statistics, np.cumsum([0, *sizes]), {}
        with np.errstate(all="ignore"):  # infinities are reported from what this gives
            mean = own.mean.real
        constant = own.count * ~own.varies
        for at, each in self.extremes.items():
            columns = (
                x.reshape(-1, ends[-1])[:, ends[at] : ends[at + 1]]
                for x in (own.count, constant, mean)
            )
            counts, in_constant, means = columns
            outermost = {*each.places, 0.0}
            held = {x: int(in_constant[np.isclose(means, x, 1e-6, 0)].sum()) for x in outermost}
            present, possible = int(counts.sum()), rows * int(np.count_nonzero(counts))
            found[at] = replace(
                each, present=present, absent=possible - present, in_constant_cells=held
            )
        return found

    def is_scattered(self, columns: Array) -> bool:
        """Whether any of these `columns` is missing from a row that is not wholly missing."""
        return bool((self.statistics.count[columns] < self.live_rows).any())


def merge_inspections(parts: Sequence[Inspection]) -> Inspection:
    return Inspection(
        merge_by_key([part.tiles for part in parts], merge_rows),
        merge_by_key([part.extremes for part in parts], merge_extremes),
        sum(part.live_rows for part in parts),
        merge_by_key([part.present for part in parts], total),
    )


def _inspect_region(region: RegionValues, axis: Axis, corner: tuple[int, int]) -> Inspection:
    """The inspection of a region with all columns."""
    members, length, columns = region.values.shape
    pieces = even_cuts(length, max(PIECE_VALUES // (members * columns), 64))
    found = [Inspection.of_piece(region.values[:, cut], axis.rows(cut).design()) for cut in pieces]
    return merge_inspections(found).of_region(region, corner)


def inspect_narrow(record: Record, axis: Axis) -> Fold[Inspection]:
    """The step that inspects a record whose regions can hold all columns."""
    regions = (region for group in regions_in_time([record]) for region in group)
    reads = ((record.read(each, True), axis.rows(each.rows), each.corner) for each in regions)
    return Fold(merge_inspections, [Call(_inspect_region, *read) for read in reads])


def inspect_columns(region: RegionValues, axis: Axis, place: Region, single: bool) -> Inspection:
    """The inspection of a wide region, a few columns at a time."""
    members, length, width = region.values.shape
    design = axis.design().repeated(members)
    live = ~np.isnan(np.fmax.reduce(region.values, axis=(0, 1)))
    live[0] |= not live.any()  # which gives the sums their shape
    present = np.full(members * length, np.count_nonzero(live), np.int32)

    def pieces() -> Iterator[tuple[Array, ColumnStatistics]]:
        for columns, values in taken_pieces(region.values, np.flatnonzero(live)):
            flat = values.reshape(len(present), -1)
            found = ColumnStatistics.of(flat, design, reuse_buffer=True)
            if (found.count < len(flat)).any():
                present[...] -= np.isnan(flat).sum(axis=1, dtype=np.int32)
            yield columns, found

    tiles = {place.tile: side_by_side(pieces(), width, single)}
    return Inspection(tiles, region.extremes, 0, {place.corner: present.reshape(members, length)})


def inspect_wide(record: Record, axis: Axis, runner: Runner) -> Inspection:
    """The inspection of a field in any layout."""
    reads = ((record.read(each, True), axis.rows(each.rows), each) for each in wide_regions(record))
    parts = [Call(inspect_columns, *read, record.is_single) for read in reads]
    return joined_tiles(
        runner.run(Fold(merge_inspections, parts, WIDE_FOLD), "means and gaps"), record
    )


def joined_tiles(found: Inspection, record: Record) -> Inspection:
    """The inspection of a field, from the merged ones of its regions, whose tiles it uses up."""
    every = np.arange(record.features)
    places = {each.tile: each for each in wide_regions(record)}
    placed = ((every[record.columns(places[x])], found.tiles.pop(x)) for x in list(found.tiles))
    whole = side_by_side(placed, record.features, record.is_single)
    present = from_patches(found.present)
    return Inspection(
        {(): whole}, found.extremes, int(np.count_nonzero(present)), {(0, 0): present}
    )
