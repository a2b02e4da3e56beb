"""The pass that prepares new data as the training record was. It is lazy if the data is."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array, adjoint, diagonal, double, reciprocal
from xkoopman.execution.plan import Call, Fold, Shared, Step, Values, total
from xkoopman.preprocessing.preparation import Preparation, usable_rows
from xkoopman.preprocessing.spikes import beyond_limits, warn_of_spikes
from xkoopman.records.axis import Axis
from xkoopman.records.bad_values import refuse_missing
from xkoopman.records.extremes import refuse_infinity, warn_of_masking
from xkoopman.records.record import Record, Region, RegionValues
from xkoopman.records.regions import by_region, taken_pieces, tall_regions, wide_regions

_NULL_OVERLAP = 1e-12


class _Share(NamedTuple):
    """What some columns add to each (member, row) of the series."""

    filled: Array  # with each missing value at its mean
    present: Array  # from the present values alone; without EOFs, NaN for the others
    absent: Array  # how many values are missing
    hidden: Array  # objects: the matrix of the EOFs' overlaps on the missing cells, or 0 for none


def prepare(
    record: Record, axis: Axis, preparation: Preparation, missing: str, screen: bool = False
) -> Values:
    """The prepared (member, row, feature) series, with NaN in rows that no window may hold.

    With `screen`, it refuses infinities, and warns of the fill values that it masks.
    """
    grid, shares = _shares(record, axis, preparation, missing == "pairwise", screen)
    steps = [Call(_series, each, int(preparation.active.sum()), missing) for each in shares]
    dtype = double(preparation.baseline.dtype, record.dtype)
    return by_region(grid, steps, preparation.features, dtype)


def observe(
    record: Record, axis: Axis, preparation: Preparation, missing: str, limits: Array | None
) -> Values:
    """All that the present values tell of the series, as a structured (member, row, 1) array.

    Its field "series" is what `prepare` gives. "values" has NaN only for what was not seen at all.
    With EOFs it is their least-squares fit to the cells that are present, and "overlaps" has the
    matrix of their overlaps on those cells, in the rows that lack some. Spikes beyond any `limits`
    count as not seen.
    """
    grid, shares = _shares(record, axis, preparation, True, True)
    row = double(preparation.baseline.dtype, record.dtype), (preparation.features,)
    fields: list[Any] = [("series", *row), ("values", *row), ("overlaps", object)]
    dtype = np.dtype(fields[:2] if preparation.eofs is None else fields)
    steps = [
        Call(_observed, x, int(preparation.active.sum()), missing, dtype, limits) for x in shares
    ]
    return by_region(grid, steps, 1, dtype)


def _shares(
    record: Record, axis: Axis, preparation: Preparation, overlaps: bool, screen: bool
) -> tuple[list[list[Region]], list[Step[_Share]]]:
    """The slabs of the record, and what all the columns of each give."""
    shared = Shared(preparation)

    def partial(region: Region) -> Call[_Share]:
        read = Call(_screened, record.read(region, True)) if screen else record.read(region)
        return Call(_share, read, axis.rows(region.rows), shared, record.columns(region), overlaps)

    grid, tiles = tall_regions(record), wide_regions(record)
    if preparation.eofs is None or not tiles[0].is_tile:
        return grid, [partial(region) for group in grid for region in group]
    beside = defaultdict(list)
    for tile in tiles:
        beside[tile.corner].append(partial(tile))
    return grid, [Fold(_added, beside[slab.corner]) for group in grid for slab in group]


def _screened(region: RegionValues) -> RegionValues:
    for found in region.extremes.values():
        refuse_infinity(found)
        warn_of_masking(found, "The data")
    return region


def _share(
    region: RegionValues, axis: Axis, whole: Preparation, columns: slice | Array, overlaps: bool
) -> _Share:
    preparation, design, rows = whole.columns(columns), axis.design(), region.values.shape[:2]
    absent = np.zeros(rows, int)
    if preparation.eofs is None:
        scaled, missing = preparation.scaled(region.values, design)
        filled = preparation.reduce(scaled).copy()
        if missing is None:
            return _Share(filled, filled, absent, np.empty(0))
        present = np.where(preparation.reduce(missing), np.nan, filled)
        return _Share(filled, present, missing.sum(axis=2), np.empty(0))
    dtype = double(region.values.dtype, preparation.baseline.dtype)
    filled, filling = np.zeros((2, *rows, preparation.features), dtype)
    hidden = np.zeros(rows, object)
    for some, values in taken_pieces(region.values, np.flatnonzero(preparation.active)):
        part, eofs = preparation.columns(some, reuse_buffer=True), preparation.eofs[:, some].T
        anomalies, missing = part.anomalies(values, design)
        weights = eofs.conj() * part.scale[:, None]
        filled += anomalies @ weights
        if missing is None:
            continue
        absent += missing.sum(axis=2)
        if part.fill.any():
            filling += missing @ (part.fill[:, None] * weights)
        for row in map(tuple, np.argwhere(missing.any(axis=2) & overlaps)):
            under_cloud = eofs[missing[row]]
            hidden[row] = hidden[row] + adjoint(under_cloud) @ under_cloud
    return _Share(filled, filled - filling, absent, hidden)


def _added(shares: list[_Share]) -> _Share:
    return _Share(*(total(list(each)) for each in zip(*shares, strict=True)))


def _overlaps(share: _Share, rows: Array) -> Array:
    """The EOFs' overlaps on the cells that are present, in some `rows` that lack others."""
    features = share.filled.shape[2]
    hidden = np.array(list(share.hidden[rows])).reshape(-1, features, features)
    return np.asarray(np.eye(features) - hidden)


def _series(share: _Share, columns: int, missing: str) -> Array:
    if not (gappy := share.absent > 0).any():
        return share.filled
    if missing == "raise":
        refuse_missing(gappy)
    if missing != "pairwise":
        usable = usable_rows(share.absent, columns, missing)
        return np.where(usable[..., None], share.filled, np.nan)
    if not share.hidden.size:
        return share.present
    # The components follow by least squares. One that the present cells hardly show is missing.
    sizes, directions = np.linalg.eigh(_overlaps(share, gappy))
    inverse = directions * reciprocal(np.maximum(sizes, 1e-9))[..., None, :] @ adjoint(directions)
    known = diagonal(inverse) * thresholds.LEAST_SEEN_OF_AN_EOF <= 1
    components = share.present.copy()
    components[gappy] = np.where(known, (inverse @ components[gappy][..., None])[..., 0], np.nan)
    return components


def _observed(
    share: _Share, columns: int, missing: str, dtype: np.dtype, limits: Array | None
) -> Array:
    observed = np.zeros(share.absent.shape, dtype)
    observed["series"], observed["values"] = _series(share, columns, missing), share.present
    if share.hidden.size:
        partial = (share.absent > 0) & (share.absent < columns)
        overlaps = _overlaps(share, partial)
        regular = overlaps + _NULL_OVERLAP * np.eye(overlaps.shape[1])
        components = np.linalg.solve(regular, share.present[partial][..., None])[..., 0]
        observed["values"][partial] = components
        observed["values"][share.absent == columns] = np.nan
        observed["overlaps"][partial] = np.fromiter(overlaps, object, len(overlaps))
    if limits is not None:
        # Components from a few cells are too noisy to be judged, and a spike spoils all of a row's.
        spikes = beyond_limits(observed["series" if share.hidden.size else "values"], limits)
        rows = np.asarray(spikes.any(axis=2))
        observed["series"][rows] = np.nan
        observed["values"][rows if share.hidden.size else spikes] = np.nan
        warn_of_spikes(int(rows.sum()))
    return observed[..., None]
