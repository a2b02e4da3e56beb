"""One fit for each point of a record: the same passes and solver, along their batch axis.

The points are prepared from their statistics, or from a guess that is corrected.
A guess lets one read give both the statistics and the sums. The values are summed less a shift and
unscaled, and the sums are corrected afterwards.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from xkoopman.arrays import Array, double
from xkoopman.covariance.moments import Moments
from xkoopman.covariance.summing import Preparations, window_regions
from xkoopman.errors import DataError
from xkoopman.execution import plan
from xkoopman.execution.plan import WIDE_FOLD, Call, Fold, Gate, Shared, Step, Values, When, by_name
from xkoopman.execution.runner import assemble
from xkoopman.fitting.job import Job
from xkoopman.fitting.seasons_and_trend import chosen_anomalies
from xkoopman.inputs.time.seasons import Anomalies
from xkoopman.maps.sliding import Batch, BatchSums, Sliding, columns_of, join_batches
from xkoopman.maps.solving import Solving
from xkoopman.preprocessing.inspection import Inspection, inspect_columns, merge_inspections
from xkoopman.preprocessing.preparation import Preparation, Scaling
from xkoopman.preprocessing.statistics import side_by_side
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
from xkoopman.records.regions import even_cuts, point_cuts, regular_cuts, sizes_of
from xkoopman.records.sample import Sample

_SUM_VALUES = 2**20  # for the points of one task
_IN_MEMORY_VALUES, _FEWEST_POINTS = 2**20, 64
_SPANS_AT_A_TIME = 256
_BLOCKS_IN_A_REGION = 2048  # Each block of sliding spans keeps sums of its own.
_REGIONS_AHEAD = 8  # A second pass works on this many regions at a time, for each box of points.

Index = tuple[int, ...]
Leaves = list[list[tuple[slice, Step[Any]]]]  # by members: the rows of each region, and its sums
_ByBox = dict[Index, Step[Any]]
MATRIX_VALUES, _POINTS_IN_A_BATCH = 2**18, 512
_FAR_SHIFT = 1e5  # Sums about a shift this many standard deviations off lose ten digits.

ExtremesByVariable = dict[tuple[Role, int], Extremes]


class Decision(NamedTuple):
    """What the first read showed of all points together."""

    anomalies: Anomalies
    outliers: dict[Role, dict[int, Outliers]]
    must_read: bool  # whether that read assumed otherwise


def fit_points(
    job: Job, records: Mapping[Role, Record], axis: Axis, sliding: Sliding, solving: Solving
) -> Values:
    """A (span, *points) array with the fields of `solving`.

    It is lazy if a record is. So the graph holds every read that may be needed, and a
    `Decision` after the first leaves out the others.
    """
    data, settings, window = records["data"], sliding.settings, sliding.settings.window
    lazy = any(is_lazy(array) for record in records.values() for array in record.arrays)
    several = max(sliding.widths.values()) > 1
    corrects = not solving.center or len(records) > 1
    corrects |= several and bool(job.scalings["data"].standardize) and not sliding.rescaling
    # Only a whole read can give the mean that fills holes, or the mask that rows are skipped by.
    one_read = lazy and not (axis.describe or window.powers > 1 or settings.missing == "fill")
    one_read &= sliding.bridges or not (several and settings.missing == "skip")
    # The sums of sliding spans would all wait in memory for their correction.
    one_read &= not corrects or len(sliding.spans.stops) == 1

    most = _SUM_VALUES // (window.span * window.summed_channels**2)
    if not lazy:
        values = data.members * data.length * data.features
        most = min(most, max(_IN_MEMORY_VALUES // values, _FEWEST_POINTS))
    cuts, shared = point_cuts(data, most), Shared(sliding)
    boxes = dict(zip(np.ndindex(*map(len, cuts)), product(*cuts), strict=True))
    most_rows = _BLOCKS_IN_A_REGION * data.length // len(sliding.spans.blocks.edges)
    regions = {at: window_regions(records, window, box, most_rows) for at, box in boxes.items()}
    about = job.scalings, settings.missing, data.members * data.length
    groups = _groups_of_spans(sliding, 1 if lazy else _SPANS_AT_A_TIME)

    def solved(index: Index, leaves: Leaves, batches: Step[Any], *rest: Any) -> _ByBox:
        """The step for each group of spans. It takes the `rest` of the arguments of `_solve`."""
        steps: _ByBox = {}
        for at, (some, rows) in enumerate(groups):
            held = [[x for cut, x in of_members if _meet(cut, rows)] for of_members in leaves]
            needed = [[Call(_needed, shared, leaf, some) for leaf in each] for each in held]
            by_member = [Fold(_joined, each, WIDE_FOLD) for each in needed]
            place = some, tuple(sizes_of(boxes[index])), shared
            steps[at, *index] = Shared(Call(_solve, by_member, batches, *place, *rest))
        return steps

    # The first read inspects the values and, where it can, sums them about a guess.
    fitted: _ByBox = {}
    first: _ByBox = {}
    inspecting = Shared(replace(sliding, settings=replace(settings, inspect=True)))
    for index, own in regions.items():
        if not one_read:
            inspections = by_name({k: _inspection(x, k, axis, own) for k, x in records.items()})
            fitted[index] = Shared(Call(fitted_points, inspections, [], *about))
            continue
        start = by_name({role: x.read(own[0][0]) for role, x in records.items()})
        batches = Shared[list[Batch]](Call(guessed_batches, start, shared))
        leaves = [_leaves(records, group, batches, axis, inspecting) for group in own]
        parts = [Call[Any](getitem, leaf, 1) for group in leaves for _, leaf in group]
        inspected = Fold(_merged_inspections, parts, WIDE_FOLD)
        fitted[index] = Shared(Call(fitted_points, inspected, batches, *about))
        true = Call(getitem, fitted[index], 0) if corrects else None
        first |= solved(index, leaves, batches, true, solving)
    validities = {role: each.validities for role, each in records.items()}
    choice = job.anomalies, job.options.automatic, axis, job.options.outliers != "keep"
    extremes = [Call[Any](getitem, each, 1) for each in fitted.values()]
    decision = Shared[Decision](Call(_decided, extremes, validities, *choice))
    again = Shared[bool](Call(getitem, decision, 2))

    # The second inspects them as was decided, and the third sums the anomalies.
    for index, own in regions.items():
        later = {k: _inspection(x, k, axis, own, decision, again) for k, x in records.items()}
        refitted = When(again, Call(fitted_points, by_name(later), [], *about))
        fitted[index] = Shared(Call(_latest, refitted, None if one_read else fitted[index]))
    awaited = list(fitted.values()) if lazy else []
    gate = Shared[bool](Call(plan.after, awaited, again if one_read else True))
    steps: _ByBox = {}
    for index, own in regions.items():
        batches = Shared[Any](When(gate, Call(batches_of, fitted[index], shared)))
        used = [
            [x for x in group if any(_meet(x.rows, rows) for _, rows in groups)] for group in own
        ]
        leaves = [_leaves(records, group, batches, axis, shared, decision, gate) for group in used]
        for place, step in solved(index, leaves, batches, None, solving, decision).items():
            steps[place] = Shared(
                Call(_with_removed, Call(_latest, step, first.get(place)), decision)
            )
    chunks = [sizes_of([some for some, _ in groups]), *map(sizes_of, cuts)]
    return assemble(steps, chunks, solving.fields)


def _latest(second: Any, first: Any) -> Any:
    return first if second is None else second


def _with_removed(results: Array, decision: Decision) -> Array:
    """Means of each season are as many harmonics as the steps show."""
    anomalies, results = decision.anomalies, results.copy()
    most = int((anomalies.clock.year or 0) / anomalies.clock.step / 1.99)
    results["deseasonalize"] = most if anomalies.argument is True else anomalies.harmonics
    results["detrend"] = anomalies.detrend
    return results


def _needed(sliding: Sliding, leaf: Any, some: slice) -> list[BatchSums] | None:
    return leaf and sliding.needed(leaf, some)


def _joined(parts: list[Any]) -> list[BatchSums] | None:
    return parts[0] and join_batches(parts)


def _described(axis: Axis, decision: Decision | None) -> Axis:
    return replace(axis, describe=decision.anomalies or None) if decision else axis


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


def _inspection(
    record: Record,
    role: Role,
    axis: Axis,
    regions: list[list[Region]],
    decision: Step[Decision] | None = None,
    again: Step[bool] | None = None,
) -> Fold[Inspection]:
    # A climatology is large. As in a wide fit, that of a large float32 record is float32 too.
    single = axis.rows(slice(1)).design().seasons > 1 and replace(record, point_axes=0).is_single
    parts, gate = list[Step[Any]](), again
    for region in (region for group in regions for region in group):
        gate = gate and _in_turn(gate, parts)
        read = _read(record, role, region, decision, Gate(gate) if gate else None)
        step = Call(
            _inspected, read, Call(_described, axis.rows(region.rows), decision), region, single
        )
        parts.append(When(again, step) if again else step)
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


def _merged_inspections(parts: list[dict[Role, Inspection]]) -> dict[Role, Inspection]:
    return plan.merge_by_key(parts, merge_inspections)


def _meet(first: slice, second: slice) -> bool:
    return bool(first.stop > second.start and first.start < second.stop)


def _leaves(
    records: Mapping[Role, Record],
    regions: list[Region],
    batches: Step[Any],
    axis: Axis,
    sliding: Shared[Sliding],
    decision: Step[Decision] | None = None,
    gate: Step[bool] | None = None,
) -> list[tuple[slice, Step[Any]]]:
    """The rows of each of some consecutive regions, and the step that sums them."""
    steps: list[Step[Any]] = []
    for region in regions:
        gate = gate and _in_turn(gate, steps)
        turn = Gate(gate, 3) if gate else None
        reads = by_name({k: _read(x, k, region, decision, turn) for k, x in records.items()})
        place = Call(_described, axis.rows(region.rows), decision), region.corner
        summed = Call(Sliding.of_region, sliding, reads, batches, *place)
        steps.append(When(gate, summed) if gate else Shared(summed))
    return [(region.rows, step) for region, step in zip(regions, steps, strict=True)]


def _decided(
    by_box: list[ExtremesByVariable],
    validities: Mapping[Role, Mapping[int, Validity]],
    given: Anomalies,
    automatic: list[str],
    axis: Axis,
    masks: bool,
) -> Decision:
    """Judge each variable as a whole. Every cell counts alike in the choice of anomalies."""
    outliers: dict[Role, dict[int, Outliers]] = {role: {} for role in validities}
    samples, must_read = {}, False
    for (role, variable), extremes in plan.merge_by_key(by_box, merge_extremes).items():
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
        must_read |= bool(dropped)
        if role == "data":
            cells, values = extremes.sample
            samples[variable] = Sample(cells, without_outliers(values, own)[0])
    chosen = chosen_anomalies(given, automatic, axis, samples, Scaling(True, "feature", ()))
    return Decision(
        chosen,
        outliers if must_read else {role: {} for role in outliers},
        must_read or chosen != given,
    )


def _solve(
    by_member: list[list[BatchSums]],
    batches: list[Batch] | None,
    spans: slice,
    shape: tuple[int, ...],
    sliding: Sliding,
    true: Preparations | None,
    solving: Solving,
    decision: Decision | None = None,
) -> Array | None:
    """The results of some `spans`. Guessed `batches` are corrected to any `true` preparations."""
    if batches is None:
        return None
    if decision and not solving.slides:
        solving = replace(solving, degree=decision.anomalies.detrend)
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
