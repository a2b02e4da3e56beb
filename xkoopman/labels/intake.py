"""A user's object as a plain record in time order, and results labelled like it again."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xkoopman.errors import DataError
from xkoopman.labels.dimensions import Labelled, data_variables, time_coordinate
from xkoopman.labels.grid import Grid, coords_along, same_labels
from xkoopman.labels.stamps import Stamps, read_stamps
from xkoopman.numerics.arrays import Array
from xkoopman.streaming.plan import Values
from xkoopman.streaming.record import Record

_LARGEST_LOAD = 2**27
_CHUNK_BYTES = 2**25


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
    title: str = "The data"  # in messages

    @classmethod
    def of(
        cls,
        data: Labelled,
        dim: Hashable,
        members: Sequence[Hashable] = (),
        points: Sequence[Hashable] = (),
        wall_clock: bool | None = None,
    ) -> "Intake":
        variables = data_variables(data, dim)
        for array in variables.values():
            if not array.size:
                raise DataError(
                    f"The data is empty: its sizes are {dict(array.sizes)}. Check the selection; "
                    "a slice must run in the direction of its coordinate."
                )
        name = time_coordinate(data, dim)
        coordinate = None if name is None else data.coords[name].variable
        stamps, order = read_stamps(name, coordinate, data.sizes[dim], wall_clock).in_order()
        member_sizes, point_sizes = ({d: data.sizes[d] for d in dims} for dims in (members, points))
        grid = Grid.of(data, variables, [dim, *members, *points])
        return cls(data, dim, member_sizes, point_sizes, stamps, order, grid)

    @property
    def rows(self) -> int:
        """Of all members together."""
        return self.length * math.prod(self.members.values())

    @property
    def length(self) -> int:
        return len(self.stamps.ticks)

    def beside(self, source: Labelled, dim: Hashable) -> "Intake":
        """The intake of a dual's source, which must share this one's times and members."""
        shared = [[d for d in dims if d in source.dims] for dims in (self.members, self.points)]
        other = Intake.of(source, dim, shared[0], shared[1], self.stamps.wall_clock)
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

    def on(self, grid: Grid) -> "Intake":
        """This data with its variables and dimensions in the order of a model's `grid`."""
        grid.refuse_other(self.grid)
        own = {field.name: field for field in self.grid.fields}
        fields = tuple(
            replace(
                own[f.name] if grid.is_dataset else self.grid.fields[0], dims=f.dims, shape=f.shape
            )
            for f in grid.fields
        )
        return replace(self, grid=replace(self.grid, fields=fields))

    @cached_property
    def variables(self) -> list[xr.Variable]:
        """In the order of the grid's fields."""
        found = data_variables(self.data, self.dim)
        return [found[field.name].variable for field in self.grid.fields]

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
            variable = xr.Variable(variable.dims, _numbers(variable))
            space = dict(zip(field.dims, field.shape, strict=True))
            sizes = {**self.members, self.dim: variable.sizes[self.dim], **self.points, **space}
            arrays.append(_with_one_member_axis(variable.set_dims(sizes).data, len(self.members)))
        fills = tuple(_declared_fill_values(variable) for variable in self.variables)
        return Record(
            tuple(arrays), len(self.points), fills, excluded if np.any(excluded) else None
        )

    def place(self, variable: int, index: Sequence[int]) -> str:
        """Where an index into one of the record's arrays lies, in the data's own labels."""
        member = [*map(int, np.unravel_index(index[0], (*self.members.values(), 1)))]
        dims = (*self.members, *self.points, *self.grid.fields[variable].dims)
        time = str(index[1]) if self.stamps.kind == "index" else self.stamps.text(index[1])
        others = [
            f"{dim}={self.data[dim].values[at]}"
            for dim, at in zip(dims, (*member[: len(self.members)], *index[2:]), strict=True)
            if dim in self.data.dims
        ]
        return ", ".join([f"{self.dim}={time}", *others])

    def with_members(self, array: Values, dims: Sequence[Hashable]) -> xr.Variable:
        """Label a (member, *dims) array."""
        sizes = (*self.members.values(), *array.shape[1:])
        return xr.Variable(
            (*self.members, *dims), array.reshape(sizes) if self.members else array[0]
        )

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

    def coords(self, timed: bool) -> xr.Dataset:
        """The members' coordinates, and the time coordinates if `timed`."""
        return coords_along(self.data, {*self.members, *([self.dim] if timed else [])})


def _same_times(first: Stamps, second: Stamps) -> bool:
    if first.kind != second.kind or len(first.ticks) != len(second.ticks):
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
    return np.may_share_memory(variable[corner].values, variable[corner].values)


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


def _numbers(variable: xr.Variable) -> Values:
    """A dask array or a NumPy array. Reading leaves the user's variable as it was."""
    return variable.data if variable.chunks is not None else variable.copy(deep=False).to_numpy()


def _with_one_member_axis(array: Values, member_axes: int) -> Values:
    if member_axes < 2:
        return array if member_axes else array[None]
    shape = (math.prod(array.shape[:member_axes]), *array.shape[member_axes:])
    if isinstance(array, np.ndarray):
        return array.reshape(shape)
    return array.reshape(shape, merge_chunks=False)  # type: ignore[no-any-return]


def _declared_fill_values(variable: xr.Variable) -> tuple[float, ...]:
    """Decoding moves these from the attributes to the encoding, so these are not decoded."""
    declared = (np.ravel(variable.attrs.get(key, [])) for key in ("_FillValue", "missing_value"))
    numbers = (value for each in declared if each.dtype.kind in "fiu" for value in each.tolist())
    return tuple({value for value in numbers if value == value})
