"""One fit for each point of a record: the same passes and solver, along their batch axis."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from operator import getitem

import numpy as np

from xkoopman.arrays import Array
from xkoopman.covariance.moments import Moments
from xkoopman.covariance.summing import (
    PassSettings,
    window_regions,
)
from xkoopman.errors import DataError
from xkoopman.execution.plan import (
    WIDE_FOLD,
    Call,
    Chunk,
    Fold,
    Shared,
    Step,
    Values,
    by_name,
    dask_arrays,
    merge_by_key,
)
from xkoopman.execution.runner import assemble
from xkoopman.maps.sliding import Batch, BatchSums, Sliding, Spans, columns_of, join_batches
from xkoopman.maps.solving import Solving
from xkoopman.preprocessing.inspection import (
    Inspection,
    inspect_columns,
    merge_inspections,
)
from xkoopman.preprocessing.preparation import Preparation, Scaling
from xkoopman.records.axis import Axis
from xkoopman.records.bad_values import (
    Extremes,
    heeds_range,
    merge_extremes,
    refuse_missing,
    report,
    warn_of_masking,
)
from xkoopman.records.record import Record, Region, RegionValues, Role, is_lazy
from xkoopman.records.regions import even_cuts, point_cuts, sizes_of
from xkoopman.records.validity import Validity

_SUM_VALUES = 2**20  # for the points of one task
_MATRIX_VALUES, _POINTS_IN_A_BATCH = 2**18, 512
_IN_MEMORY_VALUES = 2**20
_FEWEST_POINTS = 64

_Found = dict[tuple[Role, int], Extremes]  # by role and variable
_Preparing = dict[tuple[int, ...], Step[tuple[list[Batch], _Found]]]  # by box of points


def fit_points(
    records: Mapping[Role, Record],
    scalings: Mapping[Role, Scaling],
    axis: Axis,
    sliding: Sliding,
    solving: Solving,
) -> Values:
    """A (span, *points) array with the fields of `solving`. It is lazy if a record is."""
    window, data = sliding.settings.window, records["data"]
    most = _SUM_VALUES // (window.span * window.summed_channels**2)
    lazy = any(is_lazy(array) for record in records.values() for array in record.arrays)
    if not lazy:
        values = data.members * data.length * data.features
        most = min(most, max(_IN_MEMORY_VALUES // values, _FEWEST_POINTS))
    cuts = point_cuts(data, most)
    boxes = dict(zip(np.ndindex(*map(len, cuts)), product(*cuts), strict=True))
    regions = {index: window_regions(records, window, box) for index, box in boxes.items()}
    prepared: _Preparing = {}
    for index in boxes:
        found = by_name({k: _inspection(v, axis, regions[index]) for k, v in records.items()})
        prepared[index] = Call(
            _prepare, found, scalings, sliding.settings, data.members * data.length
        )
    if lazy:
        records, prepared = _read_again(records, prepared, [len(side) for side in cuts])
    else:
        prepared = {index: Shared(step) for index, step in prepared.items()}
    groups, steps = (
        _groups_of_spans(sliding.spans) if lazy else [slice(0, len(sliding.spans.stops))],
        {},
    )
    shared = Shared(sliding)
    for index, box in boxes.items():
        batches = Call[list[Batch]](getitem, prepared[index], 0)
        leaves = [
            {x.corner: _leaf(records, x, batches, axis, shared) for x in group}
            for group in regions[index]
        ]
        for at, some in enumerate(groups):
            first, stop = sliding.spans.starts[some][0], sliding.spans.stops[some][-1]
            by_member = [
                Fold(
                    join_batches,
                    [
                        own[x.corner]
                        for x in group
                        if x.rows.stop > first and x.rows.start < max(stop, first + 1)
                    ],
                    WIDE_FOLD,
                )
                for group, own in zip(regions[index], leaves, strict=True)
            ]
            steps[at, *index] = Call(
                _solve, by_member, batches, some, tuple(sizes_of(box)), shared, solving
            )
    found_in_all = Fold[_Found](_merged, [Call(getitem, each, 1) for each in prepared.values()])
    check = Call(_screen, found_in_all, {role: each.validities for role, each in records.items()})
    return assemble(steps, [sizes_of(groups), *map(sizes_of, cuts)], solving.fields, check=check)


def _groups_of_spans(spans: Spans) -> list[slice]:
    """Those that one task solves. Its rows are at most twice a span's, which bounds the memory."""
    longest, step = (spans.stops - spans.starts).max(), np.diff(spans.stops).max(initial=1)
    return even_cuts(len(spans.stops), max(int(longest // step), 1))


def _inspection(record: Record, axis: Axis, regions: list[list[Region]]) -> Fold[Inspection]:
    # A climatology is large. As in a wide fit, that of a large float32 record is float32 too.
    single = axis.rows(slice(1)).design().seasons > 1 and replace(record, point_axes=0).is_single
    reads = ((record.read(x, True), axis.rows(x.rows), x) for group in regions for x in group)
    return Fold(merge_inspections, [Call(_inspected, *read, single) for read in reads], WIDE_FOLD)


def _inspected(region: RegionValues, axis: Axis, place: Region, single: bool) -> Inspection:
    (statistics,) = inspect_columns(region, axis, place, single).tiles.values()
    return Inspection({(): statistics}, region.extremes, 0)


def _leaf(
    records: Mapping[Role, Record],
    region: Region,
    batches: Step[list[Batch]],
    axis: Axis,
    sliding: Shared[Sliding],
) -> Call[list[BatchSums]]:
    reads = by_name({role: record.read(region) for role, record in records.items()})
    return Call(Sliding.of_region, sliding, reads, batches, axis.rows(region.rows), region.corner)


def _read_again(
    records: Mapping[Role, Record], prepared: _Preparing, counts: list[int]
) -> tuple[dict[Role, Record], _Preparing]:
    """Make the second pass read its chunks anew, once the first is over, so that none are held."""
    from xkoopman.execution.graph import lazy_array, read_again

    first_pass = lazy_array(prepared, [[1] * count for count in counts], object)
    arrays = dask_arrays(list(prepared.values()))
    later = {id(array): read_again(array, first_pass) for array in arrays}
    anew = {role: tuple(later.get(id(a), a) for a in each.arrays) for role, each in records.items()}
    again = {role: replace(record, arrays=anew[role]) for role, record in records.items()}
    return again, {index: Chunk(first_pass, index) for index in prepared}


def _prepare(
    inspections: dict[Role, Inspection],
    scalings: Mapping[Role, Scaling],
    settings: PassSettings,
    rows: int,
) -> tuple[list[Batch], _Found]:
    preparations, means, extremes = {}, {}, {}
    for role, found in inspections.items():
        for variable, each in found.of_variables(scalings[role].sizes, rows).items():
            extremes[role, variable] = each
            report(each.impossible())  # the rest is judged over all points
        if settings.missing == "raise":
            refuse_missing(found.statistics.count[found.statistics.alive] < rows)
        own = preparations[role] = Preparation.fitted(found.statistics, scalings[role])
        means[role] = (own.fill * own.scale).reshape(-1, sum(scalings[role].sizes))
    origin, window = settings.window.channels_of(means), settings.window
    alive = np.flatnonzero(preparations["data"].kept.reshape(len(origin), -1).any(axis=1))
    most = min(_MATRIX_VALUES // (window.span * window.summed_channels) ** 2, _POINTS_IN_A_BATCH)
    batches = []
    for points in (alive[cut] for cut in even_cuts(len(alive), most)):
        columns = {role: columns_of(points, each.shape[1]) for role, each in means.items()}
        some = {role: each.columns(columns[role]) for role, each in preparations.items()}
        batches.append(Batch(points, some, origin[points]))
    return batches, extremes


def _merged(parts: list[_Found]) -> _Found:
    return merge_by_key(parts, merge_extremes)


def _screen(found: _Found, validities: Mapping[Role, Mapping[int, Validity]]) -> None:
    """Judge each variable as a whole. A map cannot read it again, as a fit would."""
    for (role, variable), extremes in found.items():
        validity = validities[role].get(variable)
        if validity and heeds_range(extremes, validity) != validity.heeded:
            raise DataError(
                "The data has values outside its valid range, but may have been changed since "
                "that was written. Set them to NaN if they are missing, and delete the attributes "
                "valid_range, valid_min and valid_max."
            )
        if validity and validity.heeded:
            warn_of_masking(extremes, "The data")
        report(extremes.suspect())


def _solve(
    by_member: list[list[BatchSums]],
    batches: list[Batch],
    spans: slice,
    shape: tuple[int, ...],
    sliding: Sliding,
    solving: Solving,
) -> Array:
    window, count = sliding.settings.window, spans.stop - spans.start
    results = solving.blank(count, math.prod(shape))
    for batch, *sums in zip(batches, *by_member, strict=True):
        size, added = len(batch.points), sliding.adding(sums, spans)
        if added is None:
            continue
        varies = batch.preparations["data"].variance.reshape(size, -1).any(axis=1)
        most = _MATRIX_VALUES // (size * (window.span * window.summed_channels) ** 2)
        for some in even_cuts(count, most):
            found, scale = added(some)
            origin = np.tile(batch.origin, (some.stop - some.start, 1)) * scale
            moments = Moments(found, window, origin, solving.center)
            results[some, batch.points] = solving(moments, np.resize(varies, len(origin))).reshape(
                -1, size
            )
    return results.reshape(count, *shape)
