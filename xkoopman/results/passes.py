"""The model's passes over long records, cut into tasks: windows, filters and trajectories."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from xkoopman import capacity
from xkoopman.arrays import Array
from xkoopman.execution.plan import Call, Shared, Values
from xkoopman.execution.resources import single_threaded_blas
from xkoopman.execution.runner import assemble
from xkoopman.records.axis import Axis
from xkoopman.records.record import Record, Region, RegionValues, is_lazy
from xkoopman.records.regions import even_cuts, regular_cuts, sizes_of, with_halos
from xkoopman.statespace.kalman import KalmanFilter
from xkoopman.statespace.response import Forced
from xkoopman.statespace.trajectories import Trajectory

_GAIN_VALUES = 2**21  # The rows that are filtered together have about this many matrix entries.
_HALO_VALUES, _HALO_ROWS = 2**16, 2**11  # A mode that never decays gets the longer of these halos.

# This takes the rows of a stretch, their forced part, their axis, and which of them are wanted.
# It gives (member, row, value) for those.
OfStretch = Callable[[Array, Array, Axis, slice], Array]


class Layout(NamedTuple):
    """The shape of what a trajectory gives for each origin."""

    paths: int
    leads: int
    width: int
    rank: int  # of the states that lie behind those values
    dtype: DTypeLike
    random: bool = False


def trajectories(
    origins: Values,
    axis: Axis,
    trajectory: Trajectory,
    layout: Layout,
    lazy: bool,
    forced: Forced | None = None,
) -> Values:
    """Return (path, row, lead, value), with all the paths of one member before the next member's.

    Each chunk of random paths is seeded by its index, so those chunks follow from the shapes
    alone. Others are no longer than the origins' own, so that a selection reads little.
    """
    record, shared = Record((origins,)), (Shared(trajectory), Shared(forced))
    room = capacity.RESULT_CHUNK // (layout.leads * max(layout.width, layout.rank))
    paths = sizes_of(even_cuts(layout.paths, room))
    longest = min(room, max(origins.chunks[1])) if is_lazy(origins) else room
    rows = regular_cuts(axis.length, room // max(paths) if layout.random else longest)
    together = room // (layout.paths * max(sizes_of(rows)))
    groups = list(product(even_cuts(record.members, together), paths))
    sizes = [(members.stop - members.start) * count for members, count in groups]
    shares = np.split(np.arange(sum(sizes)) / sum(sizes), np.cumsum(sizes))
    steps: dict[tuple[int, ...], Call[Array]] = {}
    for (i, (members, count)), (j, cut) in product(enumerate(groups), enumerate(rows)):
        place = axis.rows(cut), layout.leads, count, (i, j), shares[i] + 0.5 / sum(sizes)
        steps[i, j, 0, 0] = Call(_followed, *shared, record.read(Region(members, cut)), *place)
    chunks = [sizes, sizes_of(rows), [layout.leads], [layout.width]]
    return assemble(steps, chunks, layout.dtype, lazy)


@single_threaded_blas()
def _followed(
    trajectory: Trajectory,
    forced: Forced | None,
    origins: RegionValues,
    axis: Axis,
    leads: int,
    paths: int,
    index: tuple[int, ...],
    places: Array,
) -> Array:
    """Return one chunk. Its paths have these `places`, from 0 to 1, among all the paths."""
    times = axis.positions()[:, None] + axis.step * np.arange(1, leads + 1)
    values = trajectory(origins.values, times, paths, index)
    return values if forced is None else values + forced.ahead(places, times)


class Stretches(NamedTuple):
    """How a record is cut, so that each stretch can be worked on alone."""

    rows: int  # in a stretch
    before: int  # the rows of halo that it needs
    after: int
    first: int = 0  # the first row that is wanted

    @classmethod
    def of_filter(cls, kalman: KalmanFilter, cells: int, causal: bool) -> "Stretches":
        """Return those for Kalman's filter, which forgets what lies beyond a halo of its memory.

        They do not depend on the data's chunks or its length.
        """
        features, rank = kalman.system.C.shape[1:]
        halo = int(min(kalman.memory, max(_HALO_VALUES // features, _HALO_ROWS))) + 1
        halo = max(halo, len(kalman.system.window_filter.taps))
        rows = min(capacity.FILTERED // cells, _GAIN_VALUES // (features * (features + 2 * rank)))
        return cls(max(rows, 4 * halo), halo, 0 if causal else halo)

    def along_chunks(self, series: Values, kalman: KalmanFilter) -> "Stretches":
        """Return stretches as short as the chunks, if the halo holds all the filter's memory."""
        if not (is_lazy(series) and self.before > kalman.memory):
            return self
        return self._replace(rows=int(np.clip(max(series.chunks[1]), self.before // 4, self.rows)))


def in_stretches(
    series: Values,
    forced: Array | None,
    axis: Axis,
    work: OfStretch,
    stretches: Stretches,
    width: int,
    dtype: DTypeLike,
) -> Values:
    """Return the (member, row, width) result of doing the `work` on each stretch of the `series`.

    The (member, row, feature) `forced` part may have one member for all.
    """
    record, shared = Record((series,)), Shared(work)

    def step(near: Region, wanted: slice) -> Call[Array]:
        members = near.members if forced is not None and len(forced) > 1 else slice(1)
        part = None if forced is None else forced[members, near.rows]
        return Call(_worked, shared, record.read(near), part, axis.rows(near.rows), wanted)

    return with_halos(record, stretches, step, width, dtype)


@single_threaded_blas()
def _worked(
    work: OfStretch, region: RegionValues, forced: Array | None, axis: Axis, wanted: slice
) -> Array:
    values = region.values[..., 0] if region.values.dtype.names else region.values
    return work(values, np.zeros((1, axis.length, 1)) if forced is None else forced, axis, wanted)
