"""Cutting a record into the regions that single tasks read, along its own chunks."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import pairwise, product
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import DTypeLike

from xkoopman import capacity
from xkoopman.arrays import Array
from xkoopman.execution.plan import Call, Values
from xkoopman.execution.resources import scratch
from xkoopman.execution.runner import assemble
from xkoopman.records.record import Record, Region, is_lazy

if TYPE_CHECKING:
    from dask.array.core import Array as DaskArray

# Work on this many values at a time stays within the processor's cache.
PIECE_VALUES = 2**20
_WIDE_TASK_ROWS = 64


def even_cuts(length: int, most: int, start: int = 0) -> list[slice]:
    """Cut `length` indices into nearly equal slices of at most `most`."""
    count = -(-length // max(most, 1))
    edges = [start + length * at // max(count, 1) for at in range(count + 1)]
    return [slice(*pair) for pair in pairwise(edges)]


def regular_cuts(length: int, size: int, start: int = 0) -> list[slice]:
    """Cut `length` indices into slices of one `size`, but for a shorter last one."""
    size, stop = max(size, 1), start + length
    return [slice(at, min(at + size, stop)) for at in range(start, stop, size)]


def column_pieces(rows: int, columns: int) -> list[slice]:
    """Cuts of the columns that keep each piece within the cache."""
    return even_cuts(columns, max(PIECE_VALUES // (2 * rows), 64))


def taken_pieces(values: Array, columns: Array) -> Iterator[tuple[Array, Array]]:
    """Some columns of (member, row, column) values, a piece at a time."""
    for cut in column_pieces(values.shape[0] * values.shape[1], len(columns)):
        yield columns[cut], taken_columns(values, columns[cut])


def taken_columns(values: Array, columns: Array, purpose: str = "taken") -> Array:
    """`values[..., columns]` for rising columns, as a view or in the scratch for this `purpose`."""
    if columns[-1] - columns[0] == len(columns) - 1:
        return values[..., columns[0] : columns[-1] + 1]
    if not values.flags.c_contiguous:  # `take` would first copy all of them.
        return values[..., columns]
    out = scratch(purpose, (*values.shape[:2], len(columns)), values.dtype)
    return values.take(columns, 2, out, "clip")


def regular(array: Values) -> Values:
    """The array with chunks that Zarr takes: all alike along an axis, but for a shorter last."""
    chunks = getattr(array, "chunks", ())
    if all({*sizes[:-1]} <= {max(sizes)} for sizes in chunks):
        return array
    return cast("DaskArray", array).rechunk(tuple(map(max, chunks)))  # type: ignore[no-any-return]


def _chunk_cuts(sizes: Sequence[int], most: int = 0) -> list[slice]:
    """One slice for each chunk, joining neighbours while together they are at most `most`."""
    cuts, start, stop, joined = [], 0, 0, 0
    for size in filter(None, sizes):
        if joined and (stop + size - start > most or joined == capacity.CHUNKS_IN_A_TASK):
            cuts.append(slice(start, stop))
            start, joined = stop, 0
        stop, joined = stop + size, joined + 1
    return [*cuts, slice(start, stop)]


def _guide(records: Collection[Record]) -> "DaskArray | None":
    """The largest dask array, whose chunks the tasks follow; None if there is none."""
    lazy = [array for record in records for array in record.arrays if is_lazy(array)]
    return max(lazy, key=lambda array: array.size, default=None)


def regions_in_time(
    records: Collection[Record],
    values: int = PIECE_VALUES,
    fewest_rows: int = 1,
    points: tuple[slice, ...] = (),
) -> list[list[Region]]:
    """Regions with all features, of about `values` if the chunks allow: by members, then rows."""
    members, length = next((record.members, record.length) for record in records)
    width = sum(record.features for record in records) * point_count(points)
    guide = _guide(records)
    if guide is None:
        groups = even_cuts(members, values // (length * width))
    else:
        groups = _chunk_cuts(guide.chunks[0], values // (max(guide.chunks[1]) * width))
    regions = []
    for group in groups:
        rows = max(values // ((group.stop - group.start) * width), fewest_rows)
        cuts = even_cuts(length, rows) if guide is None else _chunk_cuts(guide.chunks[1], rows)
        regions.append([Region(group, cut, points) for cut in cuts])
    return regions


def tall_regions(record: Record) -> list[list[Region]]:
    """Regions in time that are tall enough for their products to outweigh their results."""
    return aligned(regions_in_time([record], capacity.WIDE_TASK, _WIDE_TASK_ROWS))


def aligned(grid: list[list[Region]]) -> list[list[Region]]:
    """Cut the rows of all members alike, as the chunks of an array must be."""
    return [[region._replace(members=group[0].members) for region in grid[0]] for group in grid]


def wide_regions(record: Record) -> list[Region]:
    """Regions that span all features; or, if those would be far larger than the chunks, tiles."""
    slabs = [region for group in tall_regions(record) for region in group]
    slabs_need = max(_values(record, region) for region in slabs)
    if _guide([record]) is None or slabs_need <= 4 * capacity.WIDE_TASK:
        return slabs
    cells = capacity.WIDE_TASK * record.features // slabs_need
    tiles = [
        slab._replace(variable=variable, box=box)
        for variable, array in enumerate(record.arrays)
        for box in _tile_boxes(array, cells)
        for slab in slabs
    ]
    return tiles if 3 * max(_values(record, tile) for tile in tiles) <= slabs_need else slabs


def _tile_boxes(array: Values, cells: int) -> list[tuple[slice, ...]]:
    """The chunks of a variable's space, joined along its last axis up to about `cells`."""
    chunks = array.chunks[2:] if is_lazy(array) else [(size,) for size in array.shape[2:]]
    sides = [_chunk_cuts(sizes) for sizes in chunks]
    if sides:
        sides[-1] = _chunk_cuts(chunks[-1], cells // math.prod(map(max, chunks[:-1])))
    return list(product(*sides))


def _values(record: Record, region: Region) -> int:
    width = point_count(region.box) if region.is_tile else record.features
    return point_count((region.members, region.rows)) * width


def point_count(box: Sequence[slice]) -> int:
    return math.prod(side.stop - side.start for side in box)


def point_cuts(record: Record, most: int) -> list[list[slice]]:
    """For each point axis, cuts along its chunks that leave at most `most` points in a box."""
    guide = _guide([record])
    shape = record.arrays[0].shape[2 : 2 + record.point_axes]
    chunks = [(size,) for size in shape] if guide is None else guide.chunks[2 : 2 + len(shape)]
    cuts = []
    for axis, sizes in enumerate(chunks):
        longest = most // int(np.prod([max(later) for later in chunks[axis + 1 :]]))
        whole = _chunk_cuts(sizes)
        cuts.append([c for w in whole for c in even_cuts(w.stop - w.start, longest, w.start)])
    return cuts


def sizes_of(cuts: Sequence[slice]) -> list[int]:
    return [cut.stop - cut.start for cut in cuts]


def by_region(
    grid: list[list[Region]], steps: list[Call[Array]], width: int, dtype: DTypeLike
) -> Values:
    """The (member, row, width) array of one step for each region."""
    chunks = sizes_of([group[0].members for group in grid]), sizes_of([r.rows for r in grid[0]])
    places = [(*index, 0) for index in np.ndindex(len(grid), len(grid[0]))]
    return assemble(dict(zip(places, steps, strict=True)), [*chunks, [width]], dtype)


def with_halos(
    record: Record,
    stretches: tuple[int, int, int, int],
    step: Callable[[Region, slice], Call[Array]],
    width: int,
    dtype: DTypeLike,
) -> Values:
    """The same for a `step` that takes a stretch with its halos, and which rows are wanted.

    The `stretches` have so many rows, halos before and after them, and a first wanted row.
    """
    rows, before, after, first = stretches
    cuts = regular_cuts(record.length - first, rows, first)
    groups, steps = regular_cuts(record.members, rows // min(rows, record.length)), []
    for members, cut in product(groups, cuts):
        near = slice(max(cut.start - before, 0), min(cut.stop + after, record.length))
        steps.append(
            step(Region(members, near), slice(cut.start - near.start, cut.stop - near.start))
        )
    return by_region([[Region(x, cut) for cut in cuts] for x in groups], steps, width, dtype)
