"""A fitted model applied to a record: prepare it, filter it, and expand it to the grid again.

Each result is lazy if the record is.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from xkoopman.numerics.arrays import Array, double
from xkoopman.numerics.filters import Filter, Readout
from xkoopman.numerics.partial_sums import whole_windows
from xkoopman.numerics.preparation import Preparation, usable_rows
from xkoopman.streaming import regions
from xkoopman.streaming.axis import Axis
from xkoopman.streaming.execution import assemble
from xkoopman.streaming.findings import total
from xkoopman.streaming.plan import Call, Fold, Shared, Step, Values
from xkoopman.streaming.record import Record, Region, RegionValues
from xkoopman.streaming.refusals import refuse_culprits, refuse_missing
from xkoopman.streaming.regions import even_cuts, sizes_of

_CHUNK_VALUES = 2**23


def _by_region(
    grid: list[list[Region]], steps: list[Call[Array]], width: int, dtype: DTypeLike
) -> Values:
    """The (member, row, width) array of one step for each region."""
    chunks = sizes_of([group[0].members for group in grid]), sizes_of([r.rows for r in grid[0]])
    places = [(*index, 0) for index in np.ndindex(len(grid), len(grid[0]))]
    return assemble(dict(zip(places, steps, strict=True)), [*chunks, [width]], dtype)


def _aligned(grid: list[list[Region]]) -> list[list[Region]]:
    """Cut the rows of all members alike, as the chunks of an array must be."""
    return [[region._replace(members=group[0].members) for region in grid[0]] for group in grid]


def prepare(record: Record, axis: Axis, preparation: Preparation, missing: str) -> Values:
    """The prepared (member, row, feature) series, with NaN in rows that no window may hold."""
    shared, kept = Shared(preparation), int(preparation.kept.sum())

    def partial(region: Region) -> Call[Array]:
        read = record.read(region, inspect=True)
        return Call(_partial, read, axis.rows(region.rows), shared, record.columns(region))

    tiles = regions.wide_regions(record)
    sums: list[Step[Array]]
    if preparation.eofs is not None and tiles[0].is_tile:
        grid, sums = [tiles[:1]], [Fold(total, [partial(tile) for tile in tiles])]
    else:
        grid = _aligned(regions.tall_regions(record))
        sums = [partial(region) for group in grid for region in group]
    steps = [Call(_finished, each, kept, missing) for each in sums]
    dtype = double(preparation.baseline.dtype, record.dtype)
    return _by_region(grid, steps, preparation.features, dtype)


def _partial(
    region: RegionValues, axis: Axis, preparation: Preparation, columns: slice | Array
) -> Array:
    """These columns' share of the series, and last the number of them that are missing."""
    refuse_culprits(region.extremes.values())
    members, length, width = region.values.shape
    own, design = preparation.columns(columns), axis.design()
    series, absent = np.zeros(()), np.zeros((members, length, 1))
    for cut in (
        [slice(None)] if own.eofs is None else regions.column_pieces(members * length, width)
    ):
        part = own.columns(cut)
        scaled, missing = part.scaled(region.values[..., cut], design)
        series = series + part.reduce(scaled)
        if missing is not None:
            absent += missing.sum(axis=2, keepdims=True)
    return np.concatenate([series, absent], axis=2)


def _finished(summed: Array, kept: int, missing: str) -> Array:
    absent = summed[..., -1:].real
    if missing == "raise":
        refuse_missing(absent)
    return np.where(usable_rows(absent, kept, missing), summed[..., :-1], np.nan)


def slide(series: Values, axis: Axis, weights: Filter, at_end: bool) -> Values:
    """The (member, row, mode) states of the windows that start, or that end, in each row."""
    record, shared, halo = Record((series,)), Shared(weights), len(weights.taps) - 1
    grid = _aligned(regions.regions_in_time([record], fewest_rows=4 * halo))
    steps = []
    for region in (region for group in grid for region in group):
        start = region.rows.start - halo * at_end
        rows = slice(max(start, 0), min(region.rows.stop + halo * (not at_end), record.length))
        read = record.read(region._replace(rows=rows))
        length = region.rows.stop - region.rows.start
        steps.append(Call(_states, read, axis.rows(rows), shared, rows.start - start, length))
    return _by_region(grid, steps, len(weights.offset), complex)


def _states(region: RegionValues, axis: Axis, weights: Filter, skipped: int, length: int) -> Array:
    states = np.full((len(region.values), length, len(weights.offset)), complex(np.nan, np.nan))
    if axis.length >= len(weights.taps):
        whole = whole_windows(axis.follows() + 1, len(weights.taps))
        states[:, skipped : skipped + len(whole)][:, whole] = weights(region.values)[:, whole]
    return states


def expand(
    states: Values,
    axis: Axis,
    readout: Readout,
    first_lead: int,
    preparation: Preparation,
    spaces: list[tuple[int, ...]],
    dtypes: Sequence[DTypeLike],
) -> list[Values]:
    """Each variable as (member, row, lead, *space), in its own units."""
    record, shared = Record((states,)), Shared(preparation)
    sizes = [math.prod(space) for space in spaces]
    arrays = []
    for variable, (space, dtype) in enumerate(zip(spaces, dtypes, strict=True)):
        columns = slice(sum(sizes[:variable]), sum(sizes[: variable + 1]))
        rows_in_a_chunk = _CHUNK_VALUES // max(
            sizes[variable], preparation.features, record.features
        )
        leads = even_cuts(len(readout.offset), rows_in_a_chunk)
        rows_in_a_chunk //= max(sizes_of(leads))
        rows = even_cuts(record.length, rows_in_a_chunk)
        members = even_cuts(record.members, rows_in_a_chunk // max(sizes_of(rows)))
        readouts = [Shared(Readout(readout.patterns[cut], readout.offset[cut])) for cut in leads]
        steps = {
            (i, j, k, *(0 for _ in space)): Call(
                _expanded,
                record.read(Region(members[i], rows[j])),
                axis.rows(rows[j]),
                readouts[k],
                first_lead + leads[k].start,
                shared,
                columns,
                space,
                dtype,
            )
            for i, j, k in np.ndindex(len(members), len(rows), len(leads))
        }
        chunks = [*map(sizes_of, (members, rows, leads)), *([size] for size in space)]
        arrays.append(assemble(steps, chunks, dtype))
    return arrays


def _expanded(
    states: RegionValues,
    axis: Axis,
    readout: Readout,
    first_lead: int,
    preparation: Preparation,
    columns: slice,
    space: tuple[int, ...],
    dtype: DTypeLike,
) -> Array:
    series = readout(states.values)
    real = not np.iscomplexobj(preparation.baseline)
    values = preparation.patterns(series.real if real else series, columns)
    own = preparation.columns(columns)
    for lead in range(values.shape[2]):
        values[:, :, lead] += own.expected(axis.design(first_lead + lead))
    values = values if np.dtype(dtype).kind == "c" else values.real
    return values.reshape(*values.shape[:3], *space)
