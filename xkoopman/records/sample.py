"""A sample of a record's values, which its first read keeps. Rules on the record look at it.

The cells have a fixed scattered order, and the sample has the first ones that hold any values.
Those are also among the first in each region, so the chunks do not change the sample.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xkoopman.arrays import Array

MOST_CELLS = 128
_MOST_ROWS, _LAST_ROWS, _MOST_MEMBERS = 4096, 8192, 8


class Patch(NamedTuple):
    """What one region has of a variable's sample."""

    member: int  # its first
    row: int  # its first, among the sampled rows
    cells: Array  # each counts over the variable's points and then, faster, over its space
    values: Array  # (member, row, cell)


class Sample(NamedTuple):
    """A variable's (member, row, cell) values in the `sampled_rows`."""

    cells: Array
    values: Array


def scattered_rows(length: int) -> Array:
    """Return one row from each of many stretches. They are scattered, so no cycle is aliased."""
    edges = np.linspace(0, length, min(length, _MOST_ROWS) + 1).astype(int)
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


def sampled_rows(length: int) -> Array:
    """Return the scattered rows, and the last ones, which show how a step follows from the last."""
    return np.union1d(scattered_rows(length), np.arange(max(length - _LAST_ROWS, 0), length))


def _in_order(cells: Array) -> Array:
    """Return the indices that put `cells` in their fixed order, which is by Knuth's hash."""
    return np.argsort(cells.astype(np.uint32) * np.uint32(2654435761))


def patches_of(
    values: Array, corner: Sequence[int], shape: Sequence[int], sampled: Array
) -> tuple[Patch, ...]:
    """Return any patch in the `values` that start at this `corner` of an array of this `shape`."""
    first, stop = np.searchsorted(sampled, [corner[1], corner[1] + values.shape[1]])
    if first == stop or corner[0] >= _MOST_MEMBERS:
        return ()
    sides = [at + np.arange(size) for at, size in zip(corner[2:], values.shape[2:], strict=True)]
    cells = np.ravel(np.ravel_multi_index(np.ix_(*sides), shape[2:]) if sides else 0)
    flat = values[: _MOST_MEMBERS - corner[0]].reshape(-1, values.shape[1], len(cells))
    rows, order = sampled[first:stop] - corner[1], _in_order(cells)
    some = order[: 2 * MOST_CELLS]
    is_live = ~np.isnan(flat.take(some, 2)[:, rows]).all(axis=(0, 1))
    if is_live.sum() < MOST_CELLS and len(some) < len(order):  # It is mostly land.
        some, is_live = order, ~np.isnan(np.fmax.reduce(flat, axis=(0, 1)))[order]
    live = some[is_live][:MOST_CELLS]
    return (Patch(corner[0], int(first), cells[live], flat.take(live, 2)[:, rows]),)


def _first_cells(patches: Sequence[Patch]) -> Array:
    cells = np.unique(np.concatenate([patch.cells for patch in patches]))
    return cells[_in_order(cells)[:MOST_CELLS]]


def merge_patches(patches: Sequence[Patch]) -> tuple[Patch, ...]:
    """Return them without the cells that can no longer be in the sample."""
    first = _first_cells(patches) if patches else np.empty(0)
    masks = ((patch, np.isin(patch.cells, first)) for patch in patches)
    return tuple(x._replace(cells=x.cells[kept], values=x.values[..., kept]) for x, kept in masks)


def sample_of(patches: Sequence[Patch]) -> Sample:
    """Return the sample that the patches of a whole variable make."""
    cells, patches = _first_cells(patches), merge_patches(patches)
    ends = np.max([np.add(x[:2], x.values.shape[:2]) for x in patches], axis=0)
    dtype = np.result_type(float, *{patch.values.dtype for patch in patches})
    values, by_cell = np.full((*ends, len(cells)), np.nan, dtype), np.argsort(cells)
    for member, row, own, part in patches:
        columns = by_cell[np.searchsorted(cells, own, sorter=by_cell)]
        values[member : member + part.shape[0], row : row + part.shape[1], columns] = part
    return Sample(cells, values)
