"""Inspecting the points of a map, and deciding their anomalies and outliers for all of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from xkoopman.errors import DataError
from xkoopman.execution import plan
from xkoopman.execution.plan import WIDE_FOLD, Call, Fold, Gate, Shared, Step, When, by_name
from xkoopman.fitting.seasons_and_trend import chosen_anomalies
from xkoopman.inputs.time.seasons import Anomalies
from xkoopman.maps.one_read import OneRead, RawSums, Start, joined
from xkoopman.preprocessing.inspection import Inspection, inspect_columns, merge_inspections
from xkoopman.preprocessing.preparation import Scaling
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
from xkoopman.records.record import Record, Region, RegionValues, Role
from xkoopman.records.regions import point_count
from xkoopman.records.sample import Sample

ExtremesByVariable = dict[tuple[Role, int], Extremes]

_REGIONS_AHEAD = 8  # A second pass works on this many regions at a time, for each box of points.


class Decision(NamedTuple):
    """What the first read showed of all points together."""

    anomalies: Anomalies
    outliers: dict[Role, dict[int, Outliers]]
    must_inspect: bool  # whether that read does not give the statistics
    must_sum: bool  # or the sums


class Found(NamedTuple):
    inspections: dict[Role, Inspection]
    sums: RawSums | None


def first_read(
    records: Mapping[Role, Record], axis: Axis, regions: list[list[Region]], reading: Shared[Any]
) -> tuple[Step[Start | None], Step[Found]]:
    """The steps that give the start of some points, and what the read finds in them."""
    rows = max(point_count((x.members, x.rows)) for group in regions for x in group)
    corner = regions[0][0]._replace(members=slice(0, 1), rows=slice(0, 1))
    reads = by_name({role: record.read(corner) for role, record in records.items()})
    start = Shared[Any](Call(OneRead.start, reading, reads, rows) if reading.value else None)
    singles = {role: _is_single(record, axis) for role, record in records.items()}

    def leaf(region: Region) -> Call[Found]:
        reads = by_name({k: decided_read(x, k, region, None, None) for k, x in records.items()})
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
) -> Found:
    found = {role: _inspected(each, axis, place, singles[role]) for role, each in read.items()}
    return Found(
        found, reading.of_region(read, found, start, axis, place.corner) if reading else None
    )


def _found_in_time(parts: list[Found], in_time: bool = True) -> Found:
    inspections = plan.merge_by_key([each.inspections for each in parts], merge_inspections)
    return Found(inspections, joined([each.sums for each in parts], in_time))


def _found_in_members(parts: list[Found]) -> Found:
    return _found_in_time(parts, False)


def extremes_in(
    found: Found, scalings: Mapping[Role, Scaling], missing: str, rows: int
) -> tuple[ExtremesByVariable, bool]:
    """The extremes of some points, and whether they have their sums."""
    extremes = ExtremesByVariable()
    for role, inspection in found.inspections.items():
        of_variables = inspection.of_variables(scalings[role].sizes, rows)
        extremes |= {(role, variable): each for variable, each in of_variables.items()}
        if missing == "raise":
            refuse_missing(inspection.statistics.count[inspection.statistics.alive] < rows)
    return extremes, found.sums is not None


def decided(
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
    whole = plan.merge_by_key([each for each, _ in by_box], merge_extremes)
    for (role, variable), extremes in whole.items():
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
    chosen = chosen_anomalies(
        given, automatic, axis, samples, Scaling(True, "feature", ()), of_a_map=True
    )
    design = chosen(axis.positions(np.zeros(1, int)))
    is_among_candidates = axis.rows(slice(1)).design().probes is not None
    is_known = axis.describe == (chosen or None) or (
        is_among_candidates and not (has_holes and design.terms.size)
    )
    must_inspect = has_outliers or not is_known
    outliers = outliers if has_outliers else {role: {} for role in outliers}
    return Decision(chosen, outliers, must_inspect, must_inspect or not all(x for _, x in by_box))


def described(axis: Axis, decision: Decision) -> Axis:
    return replace(axis, describe=decision.anomalies or None)


def second_read(
    record: Record,
    role: Role,
    axis: Axis,
    regions: list[list[Region]],
    decision: Step[Decision],
    again: Step[bool],
) -> Fold[Inspection]:
    parts, gate, single = list[Step[Any]](), again, _is_single(record, axis)
    for region in (region for group in regions for region in group):
        gate = in_turn(gate, parts)
        read = decided_read(record, role, region, decision, Gate(gate))
        own = Call(described, axis.rows(region.rows), decision)
        parts.append(When(again, Call(_inspected, read, own, region, single)))
    return Fold(_merged, parts, WIDE_FOLD)


def _merged(parts: list[Inspection]) -> Inspection:
    return parts[0] and merge_inspections(parts)


def chosen_statistics(
    first: Found, second: dict[Role, Inspection | None], summed: Axis, chosen: Axis, members: int
) -> dict[Role, ColumnStatistics]:
    """Those of the chosen anomalies, from the second read if there was one."""
    found = {role: (second[role] or x).statistics for role, x in first.inspections.items()}
    if second["data"] or summed.describe == chosen.describe:
        return found
    every = np.broadcast_to(True, (members, chosen.length))
    return {role: each.of_chosen(summed, chosen, every) for role, each in found.items()}


def decided_read(
    record: Record, role: Role, region: Region, decision: Step[Decision] | None, gate: Gate | None
) -> Call[RegionValues]:
    """The step that reads a region; with its extremes, unless that is for the last time."""
    outliers = Call[Any](getitem, Call(getattr, decision, "outliers"), role) if decision else None
    return Call(_finite, record.read(region, not gate or gate.read == 2, gate, outliers))


def _finite(region: RegionValues) -> RegionValues:
    """Refuse infinities before any sum is taken. Other bad values are judged over all points."""
    for extremes in region.extremes.values():
        refuse_infinity(extremes)
    return region


def _inspected(region: RegionValues, axis: Axis, place: Region, single: bool) -> Inspection:
    (statistics,) = inspect_columns(region, axis, place, single).tiles.values()
    return Inspection({(): statistics}, region.extremes, 0)


def _is_single(record: Record, axis: Axis) -> bool:
    """A climatology is large. As in a wide fit, that of a large float32 record is float32 too."""
    return axis.rows(slice(1)).design().seasons > 1 and replace(record, point_axes=0).is_single


def in_turn(gate: Step[bool], earlier: Sequence[Step[Any]]) -> Step[bool]:
    """Nothing would keep dask from reading all chunks at once, so each waits for earlier work."""
    if len(earlier) < _REGIONS_AHEAD:
        return gate
    return Shared(Call(plan.after, earlier[-_REGIONS_AHEAD], gate))
