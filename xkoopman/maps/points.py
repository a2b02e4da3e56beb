"""One fit for each point of a record: the same passes and solver, along their batch axis.

The first read inspects the values. Without holes or sliding windows it also gives the sums; see
`one_read`. Otherwise a further read sums the prepared values.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from operator import getitem, not_
from typing import Any, NamedTuple

import numpy as np

from xkoopman import capacity
from xkoopman.arrays import Array
from xkoopman.covariance.moments import Moments
from xkoopman.covariance.summing import window_regions
from xkoopman.errors import DataError
from xkoopman.execution import plan
from xkoopman.execution.plan import WIDE_FOLD, Call, Fold, Gate, Shared, Step, Values, When, by_name
from xkoopman.execution.runner import assemble
from xkoopman.fitting.job import Job
from xkoopman.fitting.seasons_and_trend import chosen_anomalies, with_candidates
from xkoopman.inputs.time.seasons import Anomalies
from xkoopman.maps.one_read import Moves, OneRead, RawSums, Start, joined
from xkoopman.maps.sliding import MATRIX_VALUES, Batch, BatchSums, Sliding, columns_of, join_batches
from xkoopman.maps.solving import Solving
from xkoopman.preprocessing.inspection import Inspection, inspect_columns, merge_inspections
from xkoopman.preprocessing.preparation import Preparation, Scaling
from xkoopman.preprocessing.statistics import ColumnStatistics
from xkoopman.records.axis import Axis
from xkoopman.records.bad_values import Validity, refuse_missing
from xkoopman.records.extremes import (
    Extremes,
    Outliers,
    heeds_range,
    merge_extremes,
    refuse_infinity,
    warn_of_masking,
    without_outliers,
)
from xkoopman.records.record import Record, Region, RegionValues, Role, is_lazy
from xkoopman.records.regions import even_cuts, point_count, point_cuts, regular_cuts, sizes_of
from xkoopman.records.sample import Sample

_IN_MEMORY_VALUES, _FEWEST_POINTS = 2**20, 64
_SPANS_AT_A_TIME = 256
_BLOCKS_IN_A_REGION = 2048  # Each block of sliding spans keeps sums of its own.
_REGIONS_AHEAD = 8  # A second pass works on this many regions at a time, for each box of points.

Index = tuple[int, ...]
_ByBox = dict[Index, Step[Any]]
_POINTS_IN_A_BATCH = 512
_FEWEST_FOR_CANDIDATES = 32  # With fewer columns, their terms cost more than a further read.
_POINTS_IN_A_SOLVE = 8192

ExtremesByVariable = dict[tuple[Role, int], Extremes]


class Decision(NamedTuple):
    """What the first read showed of all points together."""

    anomalies: Anomalies
    outliers: dict[Role, dict[int, Outliers]]
    must_inspect: bool  # whether that read does not give the statistics
    must_sum: bool  # or the sums


class _Found(NamedTuple):
    inspections: dict[Role, Inspection]
    sums: RawSums | None


_Solved = list[tuple[slice, Array, Array]]  # some spans, some points, and their results


def fit_points(
    job: Job, records: Mapping[Role, Record], axis: Axis, sliding: Sliding, solving: Solving
) -> Values:
    """A (span, *points) array with the fields of `solving`.

    It is lazy if a record is. So the graph holds every read that may be needed, and a
    `Decision` after the first leaves out the others.
    """
    data, window = records["data"], sliding.settings.window
    lazy = any(is_lazy(array) for record in records.values() for array in record.arrays)
    summed = axis
    if math.prod(job.intake.points.values()) * data.features >= _FEWEST_FOR_CANDIDATES:
        summed = with_candidates(axis, job.anomalies, job.options.automatic)
    one_read = None if solving.slides else OneRead.of(window, job.scalings, summed)

    most = capacity.MAP_SUMS // (window.span * window.summed_channels**2)
    if not lazy:
        values = data.members * data.length * data.features
        most = min(most, max(_IN_MEMORY_VALUES // values, _FEWEST_POINTS))
    cuts, shared = point_cuts(data, most), Shared(sliding)
    boxes = dict(zip(np.ndindex(*map(len, cuts)), product(*cuts), strict=True))
    most_rows = _BLOCKS_IN_A_REGION * data.length // len(sliding.spans.blocks.edges)
    regions = {at: window_regions(records, window, box, most_rows) for at, box in boxes.items()}
    groups = _groups_of_spans(sliding, 1 if lazy else _SPANS_AT_A_TIME)

    # The first read inspects the values and, where it can, sums them.
    reading = Shared(one_read)
    first = {at: _first_read(records, summed, x, reading) for at, x in regions.items()}
    about = job.scalings, sliding.settings.missing, data.members * data.length
    seen = [Shared[Any](Call(_seen, found, *about)) for _, found in first.values()]
    validities = {role: each.validities for role, each in records.items()}
    choice = job.anomalies, job.options.automatic, summed, job.options.outliers != "keep"
    decision = Shared[Decision](Call(_decided, seen, validities, *choice))
    inspects, sums = (Shared[bool](Call(getitem, decision, at)) for at in (2, 3))
    is_done, chosen = Shared[bool](Call(not_, sums)), Shared[Axis](Call(_described, axis, decision))
    moves = When(is_done, Call(Moves.of, reading, chosen))

    # The second inspects them as was decided, and the third sums the anomalies.
    statistics: _ByBox = {}
    for index, own in regions.items():
        later = {k: _inspection(x, k, axis, own, decision, inspects) for k, x in records.items()}
        found = first[index][1], by_name(later), summed, chosen, data.members
        statistics[index] = Shared(Call(_statistics, *found))
    batches = {
        at: When(sums, Call(_batches, x, job.scalings, shared)) for at, x in statistics.items()
    }
    gate = Shared[bool](Call(plan.after, list(batches.values()) if lazy else [], sums))
    steps: _ByBox = {}
    for index, own in regions.items():
        used = [[x for x in each if any(_meet(x.rows, rows) for _, rows in groups)] for each in own]
        leaves = [_leaves(records, x, batches[index], axis, shared, decision, gate) for x in used]
        shape = tuple(sizes_of(boxes[index]))
        count = -(-math.prod(shape) // _POINTS_IN_A_SOLVE) if one_read else 0
        known = reading, *first[index], statistics[index], moves, solving, decision
        at_once = [When(is_done, Call(_solved_at_once, *known, at, count)) for at in range(count)]
        for at, (some, rows) in enumerate(groups):
            held = [[x for cut, x in of_members if _meet(cut, rows)] for of_members in leaves]
            needed = [[Call(_needed, shared, leaf, some) for leaf in each] for each in held]
            by_member = [Fold(_joined, each, WIDE_FOLD) for each in needed]
            later_parts = Call(_solved, by_member, batches[index], some, shared, solving, decision)
            size = some.stop - some.start, *shape
            steps[at, *index] = Shared(
                Call(_placed, [later_parts, *at_once], size, solving, decision)
            )
    chunks = [sizes_of([some for some, _ in groups]), *map(sizes_of, cuts)]
    return assemble(steps, chunks, solving.fields)


def _first_read(
    records: Mapping[Role, Record], axis: Axis, regions: list[list[Region]], reading: Shared[Any]
) -> tuple[Step[Start | None], Step[_Found]]:
    """The steps that give the start of some points, and what the read finds in them."""
    rows = max(point_count((x.members, x.rows)) for group in regions for x in group)
    corner = regions[0][0]._replace(members=slice(0, 1), rows=slice(0, 1))
    reads = by_name({role: record.read(corner) for role, record in records.items()})
    start = Shared[Any](Call(OneRead.start, reading, reads, rows) if reading.value else None)
    singles = {role: _is_single(record, axis) for role, record in records.items()}

    def leaf(region: Region) -> Call[_Found]:
        reads = by_name({k: _read(x, k, region, None, None) for k, x in records.items()})
        return Call(_found_in, reads, axis.rows(region.rows), region, singles, reading, start)

    by_member = [Fold(_found_in_time, list(map(leaf, group)), WIDE_FOLD) for group in regions]
    return start, Fold(_found_in_members, by_member, WIDE_FOLD)


def _found_in(
    read: dict[Role, RegionValues],
    axis: Axis,
    place: Region,
    singles: dict[Role, bool],
    reading: OneRead | None,
    start: Start,
) -> _Found:
    found = {role: _inspected(each, axis, place, singles[role]) for role, each in read.items()}
    return _Found(
        found, reading.of_region(read, found, start, axis, place.corner) if reading else None
    )


def _found_in_time(parts: list[_Found], in_time: bool = True) -> _Found:
    inspections = plan.merge_by_key([each.inspections for each in parts], merge_inspections)
    return _Found(inspections, joined([each.sums for each in parts], in_time))


def _found_in_members(parts: list[_Found]) -> _Found:
    return _found_in_time(parts, False)


def _seen(
    found: _Found, scalings: Mapping[Role, Scaling], missing: str, rows: int
) -> tuple[ExtremesByVariable, bool]:
    """The extremes of some points, and whether they have their sums."""
    extremes = ExtremesByVariable()
    for role, inspection in found.inspections.items():
        of_variables = inspection.of_variables(scalings[role].sizes, rows)
        extremes |= {(role, variable): each for variable, each in of_variables.items()}
        if missing == "raise":
            refuse_missing(inspection.statistics.count[inspection.statistics.alive] < rows)
    return extremes, found.sums is not None


def _statistics(
    first: _Found, second: dict[Role, Inspection | None], summed: Axis, chosen: Axis, members: int
) -> dict[Role, ColumnStatistics]:
    """Those of the chosen anomalies, from the second read if there was one."""
    found = {role: (second[role] or x).statistics for role, x in first.inspections.items()}
    if second["data"] or summed.describe == chosen.describe:
        return found
    every = np.ones((members, chosen.length), bool)
    return {role: each.of_chosen(summed, chosen, every) for role, each in found.items()}


def _placed(
    parts: list[_Solved | None], shape: tuple[int, ...], solving: Solving, decision: Decision
) -> Array:
    """The (span, *points) results. Means of each season are as many harmonics as the steps show."""
    anomalies, results = decision.anomalies, solving.blank(shape[0], math.prod(shape[1:]))
    for spans, points, solved in (each for part in parts for each in part or ()):
        results[spans, points] = solved
    most = int((anomalies.clock.year or 0) / anomalies.clock.step / 1.99)
    results["deseasonalize"] = most if anomalies.argument is True else anomalies.harmonics
    results["detrend"] = anomalies.detrend
    return results.reshape(shape)


def _needed(sliding: Sliding, leaf: Any, some: slice) -> list[BatchSums] | None:
    return leaf and sliding.needed(leaf, some)


def _joined(parts: list[Any]) -> list[BatchSums] | None:
    return parts[0] and join_batches(parts)


def _described(axis: Axis, decision: Decision) -> Axis:
    return replace(axis, describe=decision.anomalies or None)


def _read(
    record: Record, role: Role, region: Region, decision: Step[Decision] | None, gate: Gate | None
) -> Call[RegionValues]:
    """The step that reads a region; with its extremes, unless that is for the last time."""
    outliers = Call[Any](getitem, Call(getitem, decision, 1), role) if decision else None
    return Call(_finite, record.read(region, not gate or gate.read == 2, gate, outliers))


def _groups_of_spans(sliding: Sliding, fewest: int) -> list[tuple[slice, slice]]:
    """The spans that one task solves, and their rows: about twice a span's, to bound the memory."""
    edges, firsts, stops = np.array(sliding.single_rows.blocks.edges), *sliding.single_rows[1:]
    starts, stops = edges[firsts - 1], edges[stops - 1]
    size = max((stops - starts).max() // np.diff(stops).max(initial=1), fewest)
    groups = regular_cuts(len(stops), int(size))
    return [(x, slice(starts[x][0], max(stops[x][-1], starts[x][0] + 1))) for x in groups]


def _is_single(record: Record, axis: Axis) -> bool:
    """A climatology is large. As in a wide fit, that of a large float32 record is float32 too."""
    return axis.rows(slice(1)).design().seasons > 1 and replace(record, point_axes=0).is_single


def _inspection(
    record: Record,
    role: Role,
    axis: Axis,
    regions: list[list[Region]],
    decision: Step[Decision],
    again: Step[bool],
) -> Fold[Inspection]:
    parts, gate, single = list[Step[Any]](), again, _is_single(record, axis)
    for region in (region for group in regions for region in group):
        gate = _in_turn(gate, parts)
        read, own = (
            _read(record, role, region, decision, Gate(gate)),
            Call(_described, axis.rows(region.rows), decision),
        )
        parts.append(When(again, Call(_inspected, read, own, region, single)))
    return Fold(_merged, parts, WIDE_FOLD)


def _merged(parts: list[Inspection]) -> Inspection:
    return parts[0] and merge_inspections(parts)


def _in_turn(gate: Step[bool], earlier: Sequence[Step[Any]]) -> Step[bool]:
    """Nothing would keep dask from reading all chunks at once, so each waits for earlier work."""
    if len(earlier) < _REGIONS_AHEAD:
        return gate
    return Shared(Call(plan.after, earlier[-_REGIONS_AHEAD], gate))


def _inspected(region: RegionValues, axis: Axis, place: Region, single: bool) -> Inspection:
    (statistics,) = inspect_columns(region, axis, place, single).tiles.values()
    return Inspection({(): statistics}, region.extremes, 0)


def _finite(region: RegionValues) -> RegionValues:
    """Refuse infinities before any sum is taken. Other bad values are judged over all points."""
    for extremes in region.extremes.values():
        refuse_infinity(extremes)
    return region


def _meet(first: slice, second: slice) -> bool:
    return bool(first.stop > second.start and first.start < second.stop)


def _leaves(
    records: Mapping[Role, Record],
    regions: list[Region],
    batches: Step[Any],
    axis: Axis,
    sliding: Shared[Sliding],
    decision: Step[Decision],
    gate: Step[bool],
) -> list[tuple[slice, Step[Any]]]:
    """The rows of each of some consecutive regions, and the step that sums them."""
    steps: list[Step[Any]] = []
    for region in regions:
        turn = Gate(gate := _in_turn(gate, steps), 3)
        reads = by_name({k: _read(x, k, region, decision, turn) for k, x in records.items()})
        place = Call(_described, axis.rows(region.rows), decision), region.corner
        summed = Call(Sliding.of_region, sliding, reads, batches, *place)
        steps.append(When(gate, summed))
    return [(region.rows, step) for region, step in zip(regions, steps, strict=True)]


def _decided(
    by_box: list[tuple[ExtremesByVariable, bool]],
    validities: Mapping[Role, Mapping[int, Validity]],
    given: Anomalies,
    automatic: list[str],
    axis: Axis,
    masks: bool,
) -> Decision:
    """Judge each variable as a whole. Every cell counts alike in the choice of anomalies."""
    outliers: dict[Role, dict[int, Outliers]] = {role: {} for role in validities}
    samples, has_outliers, has_holes = {}, False, False
    for (role, variable), extremes in plan.merge_by_key(
        [x for x, _ in by_box], merge_extremes
    ).items():
        validity = validities[role].get(variable)
        if validity and heeds_range(extremes, validity) != validity.heeded:
            raise DataError(
                "The data has values outside its valid range, but may have been changed since "
                "that was written. Set them to NaN if they are missing, and delete the attributes "
                "valid_range, valid_min and valid_max."
            )
        own = outliers[role][variable] = extremes.outliers(False) if masks else Outliers()
        dropped = {0.0: extremes.blank} if extremes.has(own._replace(fill_values=())) else {}
        dropped |= {code: extremes.counts[code] for code in own.fill_values}
        warn_of_masking(replace(extremes, dropped=dropped), "The data", validity)
        has_outliers, has_holes = has_outliers or bool(dropped), has_holes or extremes.absent > 0
        if role == "data":
            cells, values = extremes.sample
            samples[variable] = Sample(cells, without_outliers(values, own)[0])
    chosen = chosen_anomalies(given, automatic, axis, samples, Scaling(True, "feature", ()))
    design = chosen(axis.positions(np.zeros(1, int)))
    is_among_candidates = axis.rows(slice(1)).design().probes is not None
    is_known = axis.describe == (chosen or None) or (
        is_among_candidates and not (has_holes and design.terms.size)
    )
    must_inspect = has_outliers or not is_known
    outliers = outliers if has_outliers else {role: {} for role in outliers}
    return Decision(chosen, outliers, must_inspect, must_inspect or not all(x for _, x in by_box))


def _solved_at_once(
    reading: OneRead,
    start: Start,
    found: _Found,
    statistics: dict[Role, ColumnStatistics],
    moves: Moves,
    solving: Solving,
    decision: Decision,
    first: int,
    stride: int,
) -> _Solved:
    """The results of some batches of the first read."""
    assert found.sums
    results, solving = [], replace(solving, degree=decision.anomalies.detrend)
    for at, points in list(enumerate(start.batches))[first::stride]:
        if known := reading.moments(found.sums, at, points, statistics, moves, solving.center):
            results.append((slice(1), points, solving(*known)))
    return results


def _solved(
    by_member: list[list[BatchSums]],
    batches: list[Batch] | None,
    spans: slice,
    sliding: Sliding,
    solving: Solving,
    decision: Decision,
) -> _Solved:
    """The results of some `spans` of the last read."""
    if not solving.slides:
        solving = replace(solving, degree=decision.anomalies.detrend)
    results, size = [], sliding.settings.window.span * sliding.settings.window.summed_channels
    for batch, *sums in zip(batches, *by_member, strict=True) if batches else ():
        if (sums_of := sliding.adder(sums)) is None:
            continue
        count = len(batch.points)
        varies = batch.preparations["data"].variance.reshape(count, -1).any(axis=1)
        most = min(MATRIX_VALUES // (count * size**2), _SPANS_AT_A_TIME)
        for some in even_cuts(spans.stop - spans.start, most, spans.start):
            added, window = sums_of(some)
            origin = np.tile(batch.origin, (some.stop - some.start, 1))
            if sliding.rescaling:
                scales = np.ones((len(origin), window.summed_channels))
                scales[:, : window.features] = sliding.scales(sums, some)
                added, origin = added.scaled(scales), origin * scales[:, : window.channels]
            moments = Moments(added, window, origin, solving.center)
            solved = solving(moments, np.resize(varies, len(origin))).reshape(-1, count)
            results.append(
                (slice(some.start - spans.start, some.stop - spans.start), batch.points, solved)
            )
    return results


def _batches(
    statistics: dict[Role, ColumnStatistics], scalings: Mapping[Role, Scaling], sliding: Sliding
) -> list[Batch]:
    """Batches of the points that have values."""
    widths, window = sliding.widths, sliding.settings.window
    fitted = {role: Preparation.fitted(each, scalings[role]) for role, each in statistics.items()}
    origin = window.channels_of(
        {k: (x.fill * x.scale).reshape(-1, widths[k]) for k, x in fitted.items()}
    )
    alive = np.flatnonzero(fitted["data"].kept.reshape(len(origin), -1).any(axis=1))
    most = min(MATRIX_VALUES // (window.span * window.summed_channels) ** 2, _POINTS_IN_A_BATCH)
    return [
        Batch(
            points,
            {k: x.columns(columns_of(points, widths[k])) for k, x in fitted.items()},
            origin[points],
        )
        for points in (alive[cut] for cut in even_cuts(len(alive), most))
    ]
