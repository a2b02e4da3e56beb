"""A user's object as a plain record in time order, and results labelled like it again."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from xkoopman.arrays import Array
from xkoopman.errors import DataError
from xkoopman.execution.plan import Values
from xkoopman.inputs.cf.decoding import unpacked
from xkoopman.inputs.cf.missing import validity_of
from xkoopman.inputs.cf.variables import not_data, numeric_along
from xkoopman.inputs.dimensions import Labelled, time_coordinate
from xkoopman.inputs.grid.layout import Grid, coords_along, same_labels
from xkoopman.inputs.time.clock import Clock
from xkoopman.inputs.time.stamps import LATENESS, Reading, Stamps, read_stamps, refuse_ages
from xkoopman.inputs.time.timeline import time_frame
from xkoopman.records.bad_values import Validity
from xkoopman.records.record import Record

_LARGEST_LOAD = 2**27
_CHUNK_BYTES = 2**25
_RECENT_STAMPS = 48


@dataclass(frozen=True)
class Intake:
    """The data with the role of each of its dimensions. No values are read until asked for."""

    data: Labelled
    dim: Hashable
    members: Mapping[Hashable, int]
    points: Mapping[Hashable, int]
    stamps: Stamps  # in order
    order: Array | slice | None  # the data's rows that give `stamps`, if not all in turn
    grid: Grid
    variables: tuple[xr.Variable, ...]  # unpacked, in the order of the grid's fields
    title: str = "The data"  # in messages

    @classmethod
    def of(
        cls,
        data: Labelled,
        dim: Hashable,
        members: Sequence[Hashable] = (),
        points: Sequence[Hashable] = (),
        clock: Clock | None = None,
        fitted: Grid | None = None,
        noun: str = "data",
    ) -> "Intake":
        """New data is read as a model's `clock` was, and put in the order of its `fitted` grid."""
        arrays = numeric_along(data, dim)
        for array in arrays.values():
            if not array.size:
                raise DataError(
                    f"The {noun} is empty: its sizes are {dict(array.sizes)}. Check the selection; "
                    "a slice must run in the direction of its coordinate."
                )
        stamps = stamps_of(data, dim, clock)
        known = {field.name: field for field in fitted.fields} if fitted else {}
        if fitted and not fitted.is_dataset:
            known = dict.fromkeys(arrays, fitted.fields[0])
        left_out = not_data(data, dim, stamps, known, fitted.left_out if fitted else {})
        variables = {
            name: unpacked(
                array.variable, name, known[name].attrs.get("units") if name in known else None
            )
            for name, array in arrays.items()
            if name not in left_out
        }
        grid = Grid.of(data, variables, [dim, *members, *points], left_out)
        if fitted:
            grid = fitted.arranging(grid, noun)
        member_sizes, point_sizes = ({d: data.sizes[d] for d in dims} for dims in (members, points))
        in_order = tuple(variables[field.name] for field in grid.fields)
        sizes, title = (member_sizes, point_sizes), f"The {noun}"
        return cls(data, dim, *sizes, *stamps.in_order(), grid, in_order, title)

    @property
    def samples(self) -> int:
        """The rows of all members together."""
        return self.length * math.prod(self.members.values())

    @property
    def length(self) -> int:
        return len(self.stamps.ticks)

    @property
    def is_complex(self) -> bool:
        return any(each.dtype.kind == "c" for each in self.variables)

    def beside(
        self, source: Labelled, dim: Hashable, clock: Clock, fitted: Grid | None
    ) -> "Intake":
        """The intake of a dual's source, which must share this one's times and members."""
        shared = [[d for d in dims if d in source.dims] for dims in (self.members, self.points)]
        other = Intake.of(source, dim, shared[0], shared[1], clock, fitted)
        if other.stamps.kind == "index" and source.sizes[dim] == self.data.sizes[self.dim]:
            other = replace(other, stamps=self.stamps, order=self.order)
        if not _same_times(self.stamps, other.stamps):
            raise DataError(
                f"The dual's source does not align with the data along time: it has {other.length} "
                f"steps and the data {self.length}, or their stamps differ. Give both the same "
                'time axis, with xarray.align(data, source, join="inner").'
            )
        for each in (*shared[0], *shared[1]):
            if not same_labels(self.data[each], source[each]):
                raise DataError(
                    f"The dual's source does not align with the data along {each!r}. Give both "
                    'the same coordinate, with xarray.align(data, source, join="inner").'
                )
        return replace(other, members=self.members, points=self.points, title="The dual's source")

    def record(self, excluded: Array | None = None, last: int | None = None) -> Record:
        """The values as a record: all rows, or the `last` few."""
        rows = self.order
        if last is not None:
            every = np.arange(self.data.sizes[self.dim]) if rows is not None else None
            rows = slice(-last, None) if every is None else every[rows][-last:]
        arrays = []
        for field, variable in zip(self.grid.fields, self.variables, strict=True):
            if last is None:
                variable = _streamed(variable, self.dim)
            if rows is not None:
                variable = _streamed(variable.isel({self.dim: rows}), self.dim)
            if variable.chunks is None:  # reading a copy leaves the user's variable as it was
                variable = xr.Variable(variable.dims, variable.copy(deep=False).to_numpy())
            space = dict(zip(field.dims, field.shape, strict=True))
            sizes = {**self.members, self.dim: variable.sizes[self.dim], **self.points, **space}
            arrays.append(_with_one_member_axis(variable.set_dims(sizes).data, len(self.members)))
        excluded = excluded if np.any(excluded) else None
        outliers = {at: x.outliers for at, x in enumerate(self.grid.fields) if x.outliers}
        return Record(tuple(arrays), len(self.points), excluded, self.validities, outliers)

    @property
    def validities(self) -> dict[int, Validity]:
        """What each variable declares missing."""
        pairs = zip(self.variables, self.grid.fields, strict=True)
        found = (validity_of(variable, field.ranges) for variable, field in pairs)
        return {at: validity for at, validity in enumerate(found) if validity}

    def subject(self, variable: int) -> str:
        """One variable's name in a message."""
        name = self.grid.fields[variable].name
        return self.title if name is None else f"{self.title} ({name!r})"

    def stamp_text(self, row: int) -> str:
        return _stamp_text(self.stamps, 0, row)

    def stamp_texts(self, first: int) -> Callable[[int], str]:
        """`stamp_text` for rows that count from the `first`, without the data, for a task."""
        return partial(_stamp_text, replace(self.stamps, ticks=self.stamps.ticks[first:]), first)

    def place(self, variable: int, index: Sequence[int]) -> str:
        """Where an index into one of the record's arrays lies, in the data's own labels."""
        member = [*map(int, np.unravel_index(index[0], (*self.members.values(), 1)))]
        dims = (*self.members, *self.points, *self.grid.fields[variable].dims)
        others = [
            f"{dim}={self.data[dim].values[at]}"
            for dim, at in zip(dims, (*member[: len(self.members)], *index[2:]), strict=True)
            if dim in self.data.dims
        ]
        return ", ".join([f"{self.dim}={self.stamp_text(index[1])}", *others])

    def with_members(self, array: Values, dims: Sequence[Hashable]) -> xr.Variable:
        """Label a (member, *dims) array. Without members, it may lack that axis."""
        if not self.members:
            return xr.Variable(tuple(dims), array[0] if array.ndim > len(dims) else array)
        sizes = (*self.members.values(), *array.shape[1:])
        return xr.Variable((*self.members, *dims), array.reshape(sizes))

    def along_time(self, array: Values, dims: Sequence[Hashable]) -> xr.Variable:
        """Label a (member, row, *dims) array, and put its rows back in the data's own order."""
        variable = self.with_members(array, (self.dim, *dims))
        if not isinstance(self.order, np.ndarray):
            return variable if self.order is None else variable.isel({self.dim: self.order})
        rows = np.full(self.data.sizes[self.dim], -1)
        rows[self.order] = np.arange(self.length)
        stamped: xr.Variable = variable.isel({self.dim: rows}).where(
            xr.Variable((self.dim,), rows >= 0)
        )
        return stamped

    def data_rows(self, rows: Array) -> Array:
        """Where these `rows` of the record, which is in time order, lie in the data as given."""
        given = np.arange(self.data.sizes[self.dim])
        return np.asarray((given if self.order is None else given[self.order])[rows])

    def ordered_alike(self, variables: Sequence[xr.Variable]) -> list[xr.Variable]:
        """Results with their dimensions in the order of the data's."""
        pairs = zip(variables, self.variables, strict=True)
        return [variable.transpose(..., *original.dims) for variable, original in pairs]

    def last_stamps(self) -> xr.Dataset:
        """The end of the time coordinate, in order: enough to continue its pattern."""
        if (name := time_coordinate(self.data, self.dim)) is None:
            return xr.Dataset()
        recent = self.stamps.restore(self.stamps.ticks[-_RECENT_STAMPS:])
        return time_frame(name, self.dim, recent, self.data[name].attrs)

    def coords(self, timed: bool) -> xr.Dataset:
        """The members' coordinates, and the time coordinates if `timed`."""
        return coords_along(self.data, {*self.members, *([self.dim] if timed else [])})


def stamps_of(data: Labelled, dim: Hashable, clock: Clock | None = None) -> Stamps:
    """The stamps along `dim`, in the data's own order."""
    name = time_coordinate(data, dim)
    if name is None:
        return Stamps("index", np.broadcast_to(0, data.sizes[dim]))
    reading = Reading() if clock is None else Reading(clock.kind, clock.calendar, clock.wall_clock)
    variable = data.coords[name].variable
    refuse_ages(name, variable)
    return replace(read_stamps(name, variable, reading), lateness=variable.encoding.get(LATENESS))


def _stamp_text(stamps: Stamps, first: int, row: int) -> str:
    return str(first + row) if stamps.kind == "index" else stamps.text(row)


def _same_times(first: Stamps, second: Stamps) -> bool:
    if first.kind != second.kind or len(first.ticks) != len(second.ticks):
        return False
    if (
        first.unit
        and second.unit
        and first.kind == "number"
        and (first.unit, first.reference) != (second.unit, second.reference)
    ):
        return False
    if (first.tick, first.epoch) == (second.tick, second.epoch):
        return np.array_equal(first.ticks, second.ticks)
    return np.allclose(first.positions(), second.positions(), rtol=0, atol=1e-3)


def _streamed(variable: xr.Variable, dim: Hashable) -> xr.Variable:
    """Chunk a variable that is still on disk and too large to load."""
    if variable.chunks is not None or variable.nbytes <= _LARGEST_LOAD or _is_loaded(variable):
        return variable
    return in_chunks(variable, dim)


def _is_loaded(variable: xr.Variable) -> bool:
    """Two looks at a value in memory share it, whereas two reads from a file do not."""
    corner = (slice(1),) * variable.ndim
    return np.may_share_memory(variable[corner].to_numpy(), variable[corner].to_numpy())


def in_chunks(variable: xr.Variable, dim: Hashable) -> xr.Variable:
    """Chunk a variable along time or, where those would be huge, as it is stored."""
    stored = variable.encoding.get("preferred_chunks") or {dim: 1}
    chunks = {each: min(stored.get(each, size), size) for each, size in variable.sizes.items()}
    if chunks[dim] * variable.nbytes // max(variable.sizes[dim], 1) <= 2 * _LARGEST_LOAD:
        chunks = {**variable.sizes, dim: chunks[dim]}
    for each in (dim, *reversed(variable.dims)):  # whole stored chunks, up to a useful size
        size = max(math.prod(chunks.values()) * variable.dtype.itemsize, 1)
        chunks[each] = min(chunks[each] * max(_CHUNK_BYTES // size, 1), variable.sizes[each])
    return variable.chunk(chunks)


def _with_one_member_axis(array: Values, member_axes: int) -> Values:
    if member_axes < 2:
        return array if member_axes else array[None]
    shape = (math.prod(array.shape[:member_axes]), *array.shape[member_axes:])
    if isinstance(array, np.ndarray):
        return array.reshape(shape)
    return array.reshape(shape, merge_chunks=False)  # type: ignore[no-any-return]
