"""A fitted model applied to a record: prepare it, and filter it into states.

Each result is lazy if the record is.
"""

from collections import defaultdict

import numpy as np
from numpy.typing import DTypeLike

from xkoopman.numerics.arrays import Array, double, outer
from xkoopman.numerics.filters import Filter
from xkoopman.numerics.gappy import gappy_components
from xkoopman.numerics.partial_sums import whole_windows
from xkoopman.numerics.preparation import Preparation, usable_rows
from xkoopman.streaming import regions
from xkoopman.streaming.axis import Axis
from xkoopman.streaming.execution import assemble
from xkoopman.streaming.findings import total
from xkoopman.streaming.plan import Call, Fold, Shared, Step, Values
from xkoopman.streaming.record import Record, Region, RegionValues
from xkoopman.streaming.refusals import refuse_culprits, refuse_missing
from xkoopman.streaming.regions import sizes_of


def _by_region(
    grid: list[list[Region]], steps: list[Call[Array]], width: int, dtype: DTypeLike
) -> Values:
    """The (member, row, width) array of one step for each region."""
    chunks = sizes_of([group[0].members for group in grid]), sizes_of([r.rows for r in grid[0]])
    places = [(*index, 0) for index in np.ndindex(len(grid), len(grid[0]))]
    return assemble(dict(zip(places, steps, strict=True)), [*chunks, [width]], dtype)


def prepare(record: Record, axis: Axis, preparation: Preparation, missing: str) -> Values:
    """The prepared (member, row, feature) series, with NaN in rows that no window may hold."""
    shared, kept = Shared(preparation), int(preparation.kept.sum())

    def partial(region: Region) -> Call[Array]:
        read = record.read(region, inspect=True)
        return Call(_partial, read, axis.rows(region.rows), shared, record.columns(region), missing)

    grid, tiles = regions.tall_regions(record), regions.wide_regions(record)
    sums: list[Step[Array]]
    if preparation.eofs is not None and tiles[0].is_tile:
        beside = defaultdict(list)
        for tile in tiles:
            beside[tile.corner].append(partial(tile))
        sums = [Fold(total, beside[slab.corner]) for group in grid for slab in group]
    else:
        sums = [partial(region) for group in grid for region in group]
    reduced = preparation.eofs is not None
    steps = [Call(_finished, each, kept, preparation.features, reduced, missing) for each in sums]
    dtype = double(preparation.baseline.dtype, record.dtype)
    return _by_region(grid, steps, preparation.features, dtype)


def _partial(
    region: RegionValues, axis: Axis, preparation: Preparation, columns: slice | Array, policy: str
) -> Array:
    """These columns' share of the series, then what is missing: a count, or EOFs' overlaps."""
    refuse_culprits(region.extremes.values())
    members, length, width = region.values.shape
    own, design = preparation.columns(columns), axis.design()
    overlaps = policy == "pairwise" and own.eofs is not None
    series, absent = np.zeros(()), np.zeros((members, length, own.features**2 if overlaps else 1))
    for cut in (
        [slice(None)] if own.eofs is None else regions.column_pieces(members * length, width)
    ):
        part = own.columns(cut)
        scaled, missing = part.scaled(region.values[..., cut], design)
        if missing is not None and policy == "pairwise":
            scaled[missing] = np.nan if part.eofs is None else 0
        series = series + part.reduce(scaled)
        if missing is not None and overlaps and part.eofs is not None:
            products = outer(part.eofs.T, part.eofs.T).conj()
            absent = absent + missing @ products.reshape(len(products), -1)
        elif missing is not None:
            absent += missing.sum(axis=2, keepdims=True)
    return np.concatenate([series, absent], axis=2)


def _finished(summed: Array, kept: int, features: int, reduced: bool, missing: str) -> Array:
    series, absent = np.split(summed, [features], axis=2)
    if missing == "raise":
        refuse_missing(absent)
    if missing == "pairwise":
        return gappy_components(series, absent) if reduced else series
    return np.where(usable_rows(absent.real, kept, missing), series, np.nan)


def slide(series: Values, axis: Axis, weights: Filter, at_end: bool) -> Values:
    """The (member, row, mode) states of the windows that start, or that end, in each row."""
    record, shared, halo = Record((series,)), Shared(weights), len(weights.taps) - 1
    grid = regions.aligned(regions.regions_in_time([record], fewest_rows=4 * halo))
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
