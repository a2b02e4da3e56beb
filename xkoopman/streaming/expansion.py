"""From states to their course over some leads, and from there to the grid.

Chunks follow from the shapes alone, so random numbers that are seeded by a chunk's index do not
depend on how the data was chunked.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from xkoopman.numerics.arrays import Array
from xkoopman.streaming.axis import Axis
from xkoopman.streaming.execution import assemble
from xkoopman.streaming.plan import Call, Shared, Values
from xkoopman.streaming.record import Record, Region, RegionValues
from xkoopman.streaming.regions import even_cuts, sizes_of

_CHUNK_VALUES = 2**22

# From (member, row, mode) states, the rows' times, a number of paths and a chunk's index,
# to (member, path, row, lead, value).
Course = Callable[[Array, Array, int, tuple[int, ...]], Array]
# From (path, row, lead, value), the (row, lead) times, some columns and a chunk's index,
# to (path, row, lead, column).
Rendering = Callable[[Array, Array, slice, tuple[int, ...]], Array]


class Layout(NamedTuple):
    """The shape of what a course gives for each state."""

    paths: int
    leads: int
    width: int
    dtype: DTypeLike


def courses(states: Values, axis: Axis, course: Course, layout: Layout, lazy: bool) -> Values:
    """(path, row, lead, value), with all the paths of one member before the next member's."""
    record, shared = Record((states,)), Shared(course)
    room = _CHUNK_VALUES // (layout.leads * max(layout.width, record.features))
    paths = even_cuts(layout.paths, room)
    rows = even_cuts(record.length, room // max(sizes_of(paths)))
    together = room // (layout.paths * max(sizes_of(rows)))
    groups = [
        (some, cut) for some in even_cuts(record.members, together) for cut in sizes_of(paths)
    ]
    steps: dict[tuple[int, ...], Call[Array]] = {
        (i, j, 0, 0): Call(
            _course, shared, record.read(Region(some, cut)), axis.rows(cut), count, (i, j)
        )
        for i, (some, count) in enumerate(groups)
        for j, cut in enumerate(rows)
    }
    first = [(some.stop - some.start) * count for some, count in groups]
    return assemble(
        steps, [first, sizes_of(rows), [layout.leads], [layout.width]], layout.dtype, lazy
    )


def _course(
    course: Course, states: RegionValues, axis: Axis, paths: int, index: tuple[int, ...]
) -> Array:
    found = course(states.values, axis.positions(), paths, index)
    return found.reshape(-1, *found.shape[2:])


def on_grid(
    series: Values,
    axis: Axis,
    rendering: Rendering,
    spaces: Sequence[tuple[int, ...]],
    dtypes: Sequence[DTypeLike],
    lazy: bool = False,
) -> list[Values]:
    """Each variable as (path, row, lead, *space). `axis` holds the time of each first lead."""
    record, shared = Record((series,)), Shared(rendering)
    sizes, (_, _, length, width) = [math.prod(space) for space in spaces], series.shape
    arrays = []
    for variable, (space, dtype) in enumerate(zip(spaces, dtypes, strict=True)):
        columns = slice(sum(sizes[:variable]), sum(sizes[: variable + 1]))
        room = _CHUNK_VALUES // max(sizes[variable], width)
        leads = even_cuts(length, room)
        room //= max(sizes_of(leads))
        rows = even_cuts(record.length, room)
        paths = even_cuts(record.members, room // max(sizes_of(rows)))
        steps = {}
        for i, j, k in np.ndindex(len(paths), len(rows), len(leads)):
            read = record.read(Region(paths[i], rows[j], (), 0, (leads[k], slice(0, width))))
            place = axis.rows(rows[j]), leads[k], columns, (variable, i, j, k)
            steps[i, j, k, *(0 for _ in space)] = Call(
                _rendered, shared, read, *place, space, dtype
            )
        chunks = [*map(sizes_of, (paths, rows, leads)), *([size] for size in space)]
        arrays.append(assemble(steps, chunks, dtype, lazy))
    return arrays


def _rendered(
    rendering: Rendering,
    series: RegionValues,
    axis: Axis,
    leads: slice,
    columns: slice,
    index: tuple[int, ...],
    space: tuple[int, ...],
    dtype: DTypeLike,
) -> Array:
    times = axis.positions()[:, None] + axis.step * np.arange(leads.start, leads.stop)
    values = rendering(
        series.values.reshape(-1, *times.shape, series.values.shape[2] // times.shape[1]),
        times,
        columns,
        index,
    )
    values = values if np.dtype(dtype).kind == "c" else values.real
    return values.reshape(*values.shape[:3], *space)
