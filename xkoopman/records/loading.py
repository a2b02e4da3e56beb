"""Bringing into memory a small record, so that further passes cost no read; or some rows."""

from dataclasses import replace

import numpy as np

from xkoopman import capacity
from xkoopman.arrays import Array
from xkoopman.execution.plan import Call, Fold
from xkoopman.execution.runner import Runner
from xkoopman.records.record import Record, RegionValues, is_lazy
from xkoopman.records.regions import regions_in_time, wide_regions


def is_small(record: Record) -> bool:
    return record.members * record.length * record.features <= capacity.SMALL_RECORD


def loaded(record: Record, runner: Runner) -> Record:
    """The same record, in NumPy arrays. What it declares missing is still masked when read."""
    if not any(map(is_lazy, record.arrays)):
        return record
    grid, unmasked = regions_in_time([record]), replace(record, validities={}, outliers={})
    reads = [Call(_listed, unmasked.read(region)) for group in grid for region in group]
    found = runner.run(Fold(_chained, reads), "reading")
    parts = iter(found)
    values = np.concatenate([np.hstack([next(parts) for _ in group]) for group in grid])
    columns = np.split(values, np.cumsum(record.sizes[:-1]), axis=2)
    arrays = (each.reshape(array.shape) for each, array in zip(columns, record.arrays, strict=True))
    return replace(record, arrays=tuple(arrays))


def _listed(region: RegionValues) -> list[Array]:
    return [region.values]


def _chained(parts: list[list[Array]]) -> list[Array]:
    return [array for part in parts for array in part]


def gathered(record: Record, members: Array, rows: Array, runner: Runner) -> Array:
    """The (row, column) values at some `members` and `rows`. Infinities are given as NaN."""
    parts, places = [], []
    for region in wide_regions(record):
        inside = (members >= region.members.start) & (members < region.members.stop)
        picked = np.flatnonzero(inside & (rows >= region.rows.start) & (rows < region.rows.stop))
        if picked.size:
            span = slice(int(rows[picked].min()), int(rows[picked].max()) + 1)
            own = members[picked] - region.members.start, rows[picked] - span.start
            parts.append(Call(_picked, record.read(region._replace(rows=span)), own))
            columns = record.columns(region)
            whole = isinstance(columns, slice)
            places.append((picked, columns) if whole else np.ix_(picked, np.asarray(columns)))
    found = runner.run(Fold(_chained, parts), "some rows")
    dtype = np.float32 if record.is_single else record.dtype
    values = np.empty((len(rows), record.features), dtype)
    for place in places:
        values[place] = found.pop(0)
    return values


def _picked(region: RegionValues, where: tuple[Array, Array]) -> list[Array]:
    values = region.values[where]
    if (infinite := np.isinf(values)).any():
        values[infinite] = np.nan
    return [values]
