"""One fit for each point of a record: the same passes and solver, along their batch axis.

The points are prepared from their statistics, or from a guess that is corrected.
A guess lets one read give both the statistics and the sums. The values are summed less a shift and
unscaled, and the sums are corrected afterwards.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from operator import getitem
from typing import Any

import numpy as np

from xkoopman.arrays import Array, double
from xkoopman.covariance.moments import Moments
from xkoopman.covariance.summing import Preparations, window_regions
from xkoopman.errors import DataError
from xkoopman.execution import plan
from xkoopman.execution.plan import WIDE_FOLD, Call, Fold, Shared, Step, Values, by_name
from xkoopman.execution.runner import assemble
from xkoopman.maps.sliding import Batch, BatchSums, Sliding, columns_of, join_batches
from xkoopman.maps.solving import Solving
from xkoopman.preprocessing.inspection import Inspection, inspect_columns, merge_inspections
from xkoopman.preprocessing.preparation import Preparation, Scaling
from xkoopman.preprocessing.statistics import side_by_side
from xkoopman.records.axis import Axis
from xkoopman.records.bad_values import (
    Extremes,
    Validity,
    heeds_range,
    merge_extremes,
    refuse_missing,
    report,
    warn_of_masking,
)
from xkoopman.records.record import Record, Region, RegionValues, Role, is_lazy
from xkoopman.records.regions import even_cuts, point_cuts, regular_cuts, sizes_of

_SUM_VALUES = 2**20  # for the points of one task
_IN_MEMORY_VALUES, _FEWEST_POINTS = 2**20, 64
_SPANS_AT_A_TIME = 256
_BLOCKS_IN_A_REGION = 2048  # Each block of sliding spans keeps sums of its own.
_REGIONS_AHEAD = 8  # A second pass works on this many regions at a time, for each box of points.

_ByBox = dict[tuple[int, ...], Step[Any]]
MATRIX_VALUES, _POINTS_IN_A_BATCH = 2**18, 512
_FAR_SHIFT = 1e5  # Sums about a shift this many standard deviations off lose ten digits.

ExtremesByVariable = dict[tuple[Role, int], Extremes]


def fit_points(
    records: Mapping[Role, Record],
    scalings: Mapping[Role, Scaling],
    axis: Axis,
    sliding: Sliding,
    solving: Solving,
) -> Values:
    """A (span, *points) array with the fields of `solving`. It is lazy if a record is."""
    data, settings, window = records["data"], sliding.settings, sliding.settings.window
    lazy = any(is_lazy(array) for record in records.values() for array in record.arrays)
    several = max(sliding.widths.values()) > 1
    corrects = not solving.center or len(records) > 1
    corrects |= several and bool(scalings["data"].standardize) and not sliding.rescaling
    # Only a whole read can give the mean that fills holes, or the mask that rows are skipped by.
    one_read = lazy and not (axis.describe or window.powers > 1 or settings.missing == "fill")
    one_read &= sliding.bridges or not (several and settings.missing == "skip")
    # The sums of sliding spans would all wait in memory for their correction.
    one_read &= not corrects or len(sliding.spans.stops) == 1
    if one_read:
        sliding = replace(sliding, settings=replace(settings, inspect=True))

    most = _SUM_VALUES // (window.span * window.summed_channels**2)
    if not lazy:
        values = data.members * data.length * data.features
        most = min(most, max(_IN_MEMORY_VALUES // values, _FEWEST_POINTS))
    cuts, shared = point_cuts(data, most), Shared(sliding)
    boxes = dict(zip(np.ndindex(*map(len, cuts)), product(*cuts), strict=True))
    most_rows = _BLOCKS_IN_A_REGION * data.length // len(sliding.spans.blocks.edges)
    regions = {at: window_regions(records, window, box, most_rows) for at, box in boxes.items()}
    about = scalings, settings.missing, data.members * data.length
    fitted: _ByBox = {}
    for index in () if one_read else boxes:
        inspections = by_name({k: _inspection(v, axis, regions[index]) for k, v in records.items()})
        fitted[index] = Shared(Call(fitted_points, inspections, [], *about))
    awaited = list(fitted.values()) if lazy else []
    first_pass = None if one_read else Shared[None](Call(plan.ignore, awaited))

    groups = _groups_of_spans(sliding, 1 if lazy else _SPANS_AT_A_TIME)
    steps: _ByBox = {}
    for index, box in boxes.items():
        if one_read:
            first = by_name({role: x.read(regions[index][0][0]) for role, x in records.items()})
            batches = Shared[list[Batch]](Call(guessed_batches, first, shared))
        else:
            batches = Shared(Call(batches_of, fitted[index], shared))
        leaves = []
        for group in regions[index]:
            used = [x for x in group if one_read or any(_meet(x.rows, rows) for _, rows in groups)]
            leaves.append(_leaves(records, used, batches, axis, shared, first_pass))
        if one_read:
            parts = [Call[Any](getitem, leaf, 1) for group in leaves for _, leaf in group]
            inspected = Fold(_merged_inspections, parts, WIDE_FOLD)
            fitted[index] = Shared(Call(fitted_points, inspected, batches, *about))
        true = Call(getitem, fitted[index], 0) if one_read and corrects else None
        for at, (some, rows) in enumerate(groups):
            by_member = []
            for of_members in leaves:
                held = [x for cut, x in of_members if _meet(cut, rows)]
                needed = [Call(Sliding.needed, shared, leaf, some) for leaf in held]
                by_member.append(Fold(join_batches, needed, WIDE_FOLD))
            place = some, tuple(sizes_of(box))
            solved = Call(_solve, by_member, batches, true, *place, shared, solving)
            steps[at, *index] = Shared(solved)
    validities = {role: each.validities for role, each in records.items()}
    check = Call(_screen, [Call(getitem, each, 1) for each in fitted.values()], validities)
    chunks = [sizes_of([some for some, _ in groups]), *map(sizes_of, cuts)]
    return assemble(steps, chunks, solving.fields, check=check)


def _groups_of_spans(sliding: Sliding, fewest: int) -> list[tuple[slice, slice]]:
    """The spans that one task solves, and their rows: about twice a span's, to bound the memory."""
    edges, firsts, stops = np.array(sliding.single_rows.blocks.edges), *sliding.single_rows[1:]
    starts, stops = edges[firsts - 1], edges[stops - 1]
    size = max((stops - starts).max() // np.diff(stops).max(initial=1), fewest)
    groups = regular_cuts(len(stops), int(size))
    return [(x, slice(starts[x][0], max(stops[x][-1], starts[x][0] + 1))) for x in groups]


def _inspection(record: Record, axis: Axis, regions: list[list[Region]]) -> Fold[Inspection]:
    # A climatology is large. As in a wide fit, that of a large float32 record is float32 too.
    single = axis.rows(slice(1)).design().seasons > 1 and replace(record, point_axes=0).is_single
    reads = ((record.read(x, True), axis.rows(x.rows), x) for group in regions for x in group)
    return Fold(merge_inspections, [Call(_inspected, *read, single) for read in reads], WIDE_FOLD)


def _inspected(region: RegionValues, axis: Axis, place: Region, single: bool) -> Inspection:
    (statistics,) = inspect_columns(_possible(region), axis, place, single).tiles.values()
    return Inspection({(): statistics}, region.extremes, 0)


def _possible(region: RegionValues) -> RegionValues:
    """Refuse infinities before any sum is taken. Other bad values are judged over all points."""
    for extremes in region.extremes.values():
        report(extremes.impossible())
    return region


def _merged_inspections(parts: list[dict[Role, Inspection]]) -> dict[Role, Inspection]:
    return plan.merge_by_key(parts, merge_inspections)


def _meet(first: slice, second: slice) -> bool:
    return bool(first.stop > second.start and first.start < second.stop)


def _leaves(
    records: Mapping[Role, Record],
    regions: list[Region],
    batches: Step[list[Batch]],
    axis: Axis,
    sliding: Shared[Sliding],
    gate: Step[None] | None,
) -> list[tuple[slice, Step[Any]]]:
    """The rows of each of some consecutive regions, and the step that sums them.

    A second pass reads its chunks anew, once the first has passed the `gate`. Nothing would then
    keep dask from reading them all at once, so each also waits for the sums of earlier ones.
    """
    leaves: list[tuple[slice, Step[Any]]] = []
    for region in regions:
        if gate and len(leaves) >= _REGIONS_AHEAD:
            gate = Shared(Call(plan.ignore, gate, leaves[-_REGIONS_AHEAD][1]))
        reads = {k: Call(_possible, x.read(region, not gate, gate)) for k, x in records.items()}
        place = axis.rows(region.rows), region.corner
        summed = Call(Sliding.of_region, sliding, by_name(reads), batches, *place)
        leaves.append((region.rows, Shared(summed)))
    return leaves


def _screen(
    by_box: list[ExtremesByVariable], validities: Mapping[Role, Mapping[int, Validity]]
) -> None:
    """Judge each variable as a whole. A map cannot read it again, as a fit would."""
    for (role, variable), extremes in plan.merge_by_key(by_box, merge_extremes).items():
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
    true: Preparations | None,
    spans: slice,
    shape: tuple[int, ...],
    sliding: Sliding,
    solving: Solving,
) -> Array:
    """The results of some `spans`. Guessed `batches` are corrected to any `true` preparations."""
    results = solving.blank(spans.stop - spans.start, math.prod(shape))
    for batch, *sums in zip(batches, *by_member, strict=True):
        if (sums_of := sliding.adder(sums)) is None:
            continue
        factors, batch = correction(batch, true, sliding) if true else (None, batch)
        size, data = len(batch.points), batch.preparations["data"]
        alive, varies = (x.reshape(size, -1).any(axis=1) for x in (data.kept, data.variance))
        values = (
            size * (sliding.settings.window.span * sliding.settings.window.summed_channels) ** 2
        )
        for some in even_cuts(
            spans.stop - spans.start, min(MATRIX_VALUES // values, _SPANS_AT_A_TIME), spans.start
        ):
            (added, window), origin = (
                sums_of(some),
                np.tile(batch.origin, (some.stop - some.start, 1)),
            )
            if factors is not None or sliding.rescaling:
                scales = np.ones((len(origin), window.summed_channels))
                if sliding.rescaling:
                    scales[:, : window.features] = sliding.scales(sums, some)
                    origin = origin * scales[:, : window.channels]
                scales[:, : window.channels] *= 1 if factors is None else factors
                added = added.scaled(scales)
            moments = Moments(added, window, origin, solving.center)
            solved = solving(moments, np.resize(varies, len(origin))).reshape(-1, size)
            rows = slice(some.start - spans.start, some.stop - spans.start)
            results[rows, batch.points[alive]] = solved[:, alive]
    return results.reshape(len(results), *shape)


def batches_of(
    fitted: tuple[Preparations, object], sliding: Sliding, seen: Array | None = None
) -> list[Batch]:
    """Batches of the points that have values; or of those `seen` so far, and then the rest."""
    preparations, widths, window = fitted[0], sliding.widths, sliding.settings.window
    means = {role: (x.fill * x.scale).reshape(-1, widths[role]) for role, x in preparations.items()}
    origin = window.channels_of(means)
    if sliding.bridges:  # One read cannot know which features are always NaN, so no route does.
        preparations = {
            k: replace(x, active=np.ones_like(x.active)) for k, x in preparations.items()
        }
    alive = preparations["data"].kept.reshape(len(origin), -1).any(axis=1)
    most = min(MATRIX_VALUES // (window.span * window.summed_channels) ** 2, _POINTS_IN_A_BATCH)
    return [
        Batch(group[cut], _of_points(preparations, group[cut], widths), origin[group[cut]])
        for group in map(np.flatnonzero, [alive] if seen is None else [seen, ~seen])
        for cut in even_cuts(len(group), most)
    ]


def _of_points(
    preparations: Preparations, points: Array, widths: Mapping[Role, int]
) -> Preparations:
    return {role: x.columns(columns_of(points, widths[role])) for role, x in preparations.items()}


def guessed_batches(first: dict[Role, RegionValues], sliding: Sliding) -> list[Batch]:
    """Batches that take off each column's largest value in the `first` region, or a usual one."""
    guesses, seen = {}, {}
    for role, region in first.items():
        shifts = np.fmax.reduce(region.values, axis=(0, 1)).reshape(-1, sliding.widths[role])
        seen[role] = np.isfinite(shifts)
        usual = np.nan_to_num(shifts).sum(axis=0) / np.maximum(seen[role].sum(axis=0), 1)
        shifts = np.where(seen[role], shifts, usual).astype(double(shifts.dtype))
        guesses[role] = Preparation.shifting(shifts.ravel())
    return batches_of((guesses, None), sliding, seen["data"].any(axis=1))


def fitted_points(
    inspections: dict[Role, Inspection],
    guessed: list[Batch],
    scalings: Mapping[Role, Scaling],
    missing: str,
    rows: int,
) -> tuple[Preparations, ExtremesByVariable]:
    """The true preparations and the extremes, from tiles of any `guessed` batches' statistics."""
    preparations, extremes = {}, ExtremesByVariable()
    for role, inspection in inspections.items():
        if guessed:
            columns = [columns_of(batch.points, sum(scalings[role].sizes)) for batch in guessed]
            tiles = zip(columns, inspection.tiles.values(), strict=True)
            whole = side_by_side(tiles, sum(map(len, columns)), single=False)
            inspection = Inspection({(): whole}, inspection.extremes, 0)
        statistics = inspection.statistics
        of_variables = inspection.of_variables(scalings[role].sizes, rows)
        extremes |= {(role, variable): each for variable, each in of_variables.items()}
        if missing == "raise":
            refuse_missing(statistics.count[statistics.alive] < rows)
        true = preparations[role] = Preparation.fitted(statistics, scalings[role])
        if guessed:
            own = np.concatenate(columns)
            shifts = np.hstack([x.preparations[role].baseline[0] for x in guessed])
            spread = np.sqrt(true.variance[own])
            if (np.abs(statistics.mean[own] - shifts) > _FAR_SHIFT * spread)[spread > 0].any():
                raise DataError(
                    "Some cells start late, and their level is too far from the others' for one "
                    "read to keep their precision. Subtract each cell's mean first."
                )
    return preparations, extremes


def correction(batch: Batch, preparations: Preparations, sliding: Sliding) -> tuple[Array, Batch]:
    """The (point, channel) factors on a guessed batch's sums, and the batch as it should be."""
    true = _of_points(preparations, batch.points, sliding.widths)

    def channels(field: str, of: Preparations = true) -> Array:
        values = {role: getattr(x, field).reshape(len(batch.points), -1) for role, x in of.items()}
        return sliding.settings.window.channels_of(values)

    offset = channels("baseline", batch.preparations) - channels("baseline")
    return channels("scale"), Batch(batch.points, true, offset * channels("scale"))
