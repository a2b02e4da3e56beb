"""From the prepared series to the cells, in their own units."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from xkoopman.arrays import Array
from xkoopman.execution.plan import Call, Shared, Values, quietly
from xkoopman.execution.resources import single_threaded_blas
from xkoopman.execution.runner import assemble
from xkoopman.inputs.grid.layout import Grid
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.records.axis import Axis, Design
from xkoopman.records.record import Record, Region, RegionValues
from xkoopman.records.regions import even_cuts, regular_cuts, sizes_of
from xkoopman.statespace import passes
from xkoopman.statespace.system import normal

_LARGE_RESULT = 2**24


def is_large(*sizes: int) -> bool:
    """Return whether a result of these sizes is better left lazy, even if its data is not."""
    return math.prod(sizes) > _LARGE_RESULT


@dataclass(frozen=True)
class AsValues:
    """Renders values: with the baseline, and with white noise for any variance `outside`."""

    preparation: Preparation
    describe: Callable[[Array], Design]
    outside: Array | None = None  # each column's variance outside the EOFs
    seed: int = 0

    @property
    def is_random(self) -> bool:
        return self.outside is not None

    def __call__(
        self, series: Array, times: Array, columns: slice | Array, index: tuple[int, ...]
    ) -> Array:
        is_real = np.isrealobj(self.preparation.baseline)
        values = self.preparation.patterns(series.real if is_real else series, columns)
        baseline = self.preparation.columns(columns).expected(self.describe(times.ravel()))
        values += baseline.reshape(*times.shape, -1) if len(baseline) > 1 else baseline
        if self.outside is not None:
            noise = normal(np.random.default_rng([self.seed, 1, *index]), values.shape, is_real)
            noise *= np.sqrt(self.outside[columns])
            values += noise
        return values


@dataclass(frozen=True)
class AsVariances:
    """Renders variances, or a `power` of them, from covariances and what lies `outside`."""

    preparation: Preparation
    outside: Array | None
    factor: float = 1.0
    power: float = 1.0
    is_random = False

    def __call__(
        self, series: Array, times: Array, columns: slice | Array, index: tuple[int, ...]
    ) -> Array:
        covariances = series.reshape(*series.shape[:3], -1, self.preparation.features)
        variances = np.maximum(self.preparation.variances(covariances, columns), 0)
        variances += 0 if self.outside is None else self.outside[columns]
        return np.asarray((self.factor * variances) ** self.power)


def on_grid(
    series: Values,
    axis: Axis,
    rendering: AsValues | AsVariances,
    grid: Grid,
    dtypes: Sequence[DTypeLike],
    kept: tuple[bool, bool, bool],
    lazy: bool = False,
) -> list[Values]:
    """Return each variable as (path, row, lead, *space). `axis` has the times of the first lead.

    Leading axes that are not `kept` have one entry. They are dropped here, as dask would fuse only
    that selection into the chunks, and no longer the user's.
    """
    record, shared = Record((series,)), Shared(rendering)
    length, width = series.shape[2:]
    # What a seed draws depends on the cuts, so random values keep even ones.
    cuts, arrays = even_cuts if rendering.is_random else regular_cuts, []
    for variable, (columns, dtype) in enumerate(zip(grid.cuts, dtypes, strict=True)):
        space = grid.fields[variable].shape
        room = passes.CHUNK_VALUES // max(math.prod(space), width)
        leads = cuts(length, room)
        room //= max(sizes_of(leads))
        rows = cuts(record.length, room)
        paths = cuts(record.members, room // max(sizes_of(rows)))
        steps = {}
        for i, j, k in np.ndindex(len(paths), len(rows), len(leads)):
            read = record.read(Region(paths[i], rows[j], (), 0, (leads[k], slice(0, width))))
            place = axis.rows(rows[j]), leads[k], columns, (variable, i, j, k)
            index = *compress((i, j, k), kept), *(0 for _ in space)
            steps[index] = Call(_Chunk, shared, read, *place, space, dtype, kept)
        chunks = [*map(sizes_of, compress((paths, rows, leads), kept)), *([size] for size in space)]
        arrays.append(assemble(steps, chunks, dtype, lazy, deferred=True))
    return arrays


@dataclass(frozen=True)
class _Chunk:
    """A (path, row, lead, *space) chunk of a variable, which renders only what is taken of it."""

    rendering: AsValues | AsVariances
    series: RegionValues
    axis: Axis
    leads: slice
    columns: slice
    index: tuple[int, ...]
    space: tuple[int, ...]
    dtype: DTypeLike
    kept: tuple[bool, bool, bool]

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        leads = np.arange(self.leads.start, self.leads.stop)
        shape = *self.series.values.shape[:2], len(leads), *self.space
        # Random numbers are drawn for a whole chunk, so that a selection does not change them.
        whole = self.rendering.is_random or any(each is None for each in key)
        given, present = iter(() if whole else key), (*self.kept, *[True] * len(self.space))
        sides = [next(given, slice(None)) if each else slice(None) for each in present]
        paths, rows, some, *box = (
            np.atleast_1d(np.arange(n)[x]) for n, x in zip(shape, sides, strict=True)
        )
        series = self.series.values.reshape(*shape[:3], -1)
        if not all(isinstance(side, slice) and side == slice(None) for side in sides[:3]):
            series = series[np.ix_(paths, rows, some)]
        times = self.axis.positions(rows)[:, None] + self.axis.step * leads[some]
        columns: slice | Array = self.columns
        if not all(np.array_equal(x, np.arange(n)) for x, n in zip(box, self.space, strict=True)):
            columns = self.columns.start + np.ravel_multi_index(np.ix_(*box), self.space).ravel()
        sizes = *series.shape[:3], *map(len, box)
        if not math.prod(sizes):
            values = np.empty(sizes, self.dtype)
        else:
            with single_threaded_blas():
                values = quietly(self.rendering, series, times, columns, self.index).reshape(sizes)
        values = values.reshape(tuple(compress(sizes, present)))
        values = values if np.dtype(self.dtype).kind == "c" else values.real
        return np.asarray(values[key if whole else tuple(map(_all_of, key))])


def _all_of(index: Any) -> Any:
    """Return an index of the same kind, which keeps all that `index` has selected."""
    if isinstance(index, slice):
        return slice(None)
    return np.arange(len(index)) if np.ndim(index) else 0
