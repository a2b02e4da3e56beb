"""One fit for each point of a record: the same passes and solver, along their batch axis.

The first read inspects the values. Without holes or sliding windows it also gives the sums; see
`one_read`. Otherwise a further read sums the prepared values.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from operator import not_
from typing import Any

import numpy as np

from xkoopman import capacity
from xkoopman.arrays import Array
from xkoopman.covariance.moments import Moments
from xkoopman.covariance.summing import window_regions
from xkoopman.execution import plan
from xkoopman.execution.plan import WIDE_FOLD, Call, Fold, Gate, Shared, Step, Values, When, by_name
from xkoopman.execution.runner import assemble
from xkoopman.fitting.job import Job
from xkoopman.fitting.seasons_and_trend import with_candidates
from xkoopman.maps.inspecting import (
    Decision,
    Found,
    chosen_statistics,
    decided,
    decided_read,
    described,
    extremes_in,
    first_read,
    in_turn,
    second_read,
)
from xkoopman.maps.one_read import Moves, OneRead, Start
from xkoopman.maps.sliding import MATRIX_VALUES, Batch, BatchSums, Sliding, columns_of, join_batches
from xkoopman.maps.solving import Solving
from xkoopman.preprocessing.preparation import Preparation, Scaling
from xkoopman.preprocessing.statistics import ColumnStatistics
from xkoopman.records.axis import Axis
from xkoopman.records.record import Record, Region, Role, is_lazy
from xkoopman.records.regions import even_cuts, point_cuts, regular_cuts, sizes_of

_IN_MEMORY_VALUES, _FEWEST_POINTS = 2**20, 64
_SPANS_AT_A_TIME = 256
_BLOCKS_IN_A_REGION = 2048  # Each block of sliding spans keeps sums of its own.

Index = tuple[int, ...]
_ByBox = dict[Index, Step[Any]]
_POINTS_IN_A_BATCH = 512
_FEWEST_FOR_CANDIDATES = 32  # With fewer columns, their terms cost more than a further read.
_POINTS_IN_A_SOLVE = 8192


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
        summed = with_candidates(axis, job.anomalies, job.options.automatic, of_a_map=True)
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
    first = {at: first_read(records, summed, x, reading) for at, x in regions.items()}
    about = job.scalings, sliding.settings.missing, data.members * data.length
    seen = [Shared[Any](Call(extremes_in, found, *about)) for _, found in first.values()]
    validities = {role: each.validities for role, each in records.items()}
    choice = job.anomalies, job.options.automatic, summed, job.options.outliers != "keep"
    decision = Shared[Decision](Call(decided, seen, validities, *choice))
    inspects, sums = (
        Shared[bool](Call(getattr, decision, x)) for x in ("must_inspect", "must_sum")
    )
    is_done, chosen = Shared[bool](Call(not_, sums)), Shared[Axis](Call(described, axis, decision))
    moves = When(is_done, Call(Moves.of, reading, chosen))

    # The second inspects them as was decided, and the third sums the anomalies.
    statistics: _ByBox = {}
    for index, own in regions.items():
        later = {k: second_read(x, k, axis, own, decision, inspects) for k, x in records.items()}
        found = first[index][1], by_name(later), summed, chosen, data.members
        statistics[index] = Shared(Call(chosen_statistics, *found))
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


def _groups_of_spans(sliding: Sliding, fewest: int) -> list[tuple[slice, slice]]:
    """The spans that one task solves, and their rows: about twice a span's, to bound the memory."""
    edges, firsts, stops = np.array(sliding.single_rows.blocks.edges), *sliding.single_rows[1:]
    starts, stops = edges[firsts - 1], edges[stops - 1]
    size = max((stops - starts).max() // np.diff(stops).max(initial=1), fewest)
    groups = regular_cuts(len(stops), int(size))
    return [(x, slice(starts[x][0], max(stops[x][-1], starts[x][0] + 1))) for x in groups]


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
        turn = Gate(gate := in_turn(gate, steps), 3)
        reads = by_name({k: decided_read(x, k, region, decision, turn) for k, x in records.items()})
        place = Call(described, axis.rows(region.rows), decision), region.corner
        summed = Call(Sliding.of_region, sliding, reads, batches, *place)
        steps.append(When(gate, summed))
    return [(region.rows, step) for region, step in zip(regions, steps, strict=True)]


def _solved_at_once(
    reading: OneRead,
    start: Start,
    found: Found,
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
