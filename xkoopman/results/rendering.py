"""From the prepared series to the cells, in their own units and with their names."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xkoopman import capacity
from xkoopman.arrays import NULL_VARIANCE, Array
from xkoopman.errors import DataError
from xkoopman.execution.plan import Call, Shared, Values, quietly
from xkoopman.execution.resources import single_threaded_blas
from xkoopman.execution.runner import assemble
from xkoopman.inputs.dimensions import Labelled
from xkoopman.inputs.grid.layout import Grid
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.records.axis import Axis, Design
from xkoopman.records.record import Record, Region, RegionValues
from xkoopman.records.regions import regular_cuts, sizes_of
from xkoopman.results.remainders import RemainderBlock, Remainders
from xkoopman.results.widening import Widening
from xkoopman.statespace.red_noise import ResidualNoise
from xkoopman.statespace.system import normal


def leaving_room(grid: Grid, *names: str) -> Grid:
    """Return the grid without scalar coordinates of these `names`, which a result needs."""
    for name in names:
        used = [dim for field in grid.fields for dim in field.dims]
        used += [field.name for field in grid.fields if grid.is_dataset]
        if name in used or (name in grid.coords and grid.coords[name].ndim):
            raise DataError(
                f"The fitted data uses the name {name!r}, which this result needs. Rename it with "
                f"data.rename({name}='{name}_'), and fit again."
            )
    return replace(grid, coords=grid.coords.drop_vars(names, errors="ignore"))


def as_quantity(result: Labelled, long_name: str, units: Callable[[str], str]) -> Labelled:
    """Return the result with the attributes of a quantity whose `units` follow from the data's."""
    for each in result.values() if isinstance(result, xr.Dataset) else [result]:
        kept = {key: each.attrs[key] for key in ("grid_mapping",) if key in each.attrs}
        its_units = units(str(each.attrs.get("units", "")))
        each.attrs = kept | {"long_name": long_name, "units": its_units}
    return result


def is_large(*sizes: int) -> bool:
    """Return whether a result of these sizes is better left lazy, even if its data is not."""
    return math.prod(sizes) > capacity.LARGE_RESULT


class Piece(NamedTuple):
    """What is asked for of one chunk."""

    series: Array  # (path, row, lead, value)
    times: Array  # (row, lead)
    leads: Array  # their numbers, from 0
    columns: slice | Array
    chunk: tuple[int, ...]  # its variable, path, row and lead
    lead_cuts: Sequence[slice]
    # These are the mean of each (path, row, 1, cell) remainder at the first lead, if the data
    # gives one, and the share of its variance that this leaves.
    remainder: Array | None = None
    unknown: Array | float = 1.0
    measured: Array | None = None  # the data, for a rendering of errors

    def factors(self, widening: Widening | None) -> Array | float:
        return widening(self.times, self.leads + 1)[..., None] if widening else 1.0


@dataclass(frozen=True)
class AsValues:
    """Renders values with their baseline and remainder, which is drawn if there is a `seed`."""

    preparation: Preparation
    describe: Callable[[Array], Design] | None  # None leaves the baseline out
    outside: ResidualNoise | None = None
    seed: int | None = None
    as_errors: bool = False  # whether the result is the data less these values
    widening: Widening | None = None  # of the remainder that is drawn

    @property
    def is_random(self) -> bool:
        return self.outside is not None and self.seed is not None

    def __call__(self, piece: Piece) -> Array:
        is_real, columns = np.isrealobj(self.preparation.baseline), piece.columns
        values = self.preparation.patterns(piece.series.real if is_real else piece.series, columns)
        if self.describe is not None:
            baseline = self.preparation.columns(columns).expected(
                self.describe(piece.times.ravel())
            )
            values += baseline.reshape(*piece.times.shape, -1) if len(baseline) > 1 else baseline
        if self.outside and piece.remainder is not None:
            fading = self.outside.red[piece.chunk[0]].persistence ** piece.leads
            for lead in np.flatnonzero(fading > NULL_VARIANCE):
                values[:, :, lead] += fading[lead] * piece.remainder[:, :, 0]
        if self.outside and self.seed is not None:
            noise = _noise(self.outside, self.seed, piece, values.shape, is_real)
            noise *= np.sqrt(self.outside.variance[columns] * piece.factors(self.widening))
            values += noise
        return values if piece.measured is None else np.asarray(piece.measured - values)


def _noise(
    outside: ResidualNoise, seed: int, piece: Piece, shape: tuple[int, ...], is_real: bool
) -> Array:
    """Return random remainders of unit variance, less what the data tells of them."""
    if not outside.red:
        return normal(np.random.default_rng([seed, 1, *piece.chunk]), shape, is_real)

    def draw(stream: int, cut: int, leads: int) -> Array:
        random = np.random.default_rng([seed, 2 + stream, *piece.chunk[:-1], cut])
        return normal(random, (*shape[:2], leads, shape[3]), is_real)

    return outside.red[piece.chunk[0]].paths(draw, piece.lead_cuts, piece.chunk[-1], piece.unknown)


@dataclass(frozen=True)
class AsVariances:
    """Renders a `power` of variances from covariances: at leads, or at a spectrum's `angles`."""

    preparation: Preparation
    outside: ResidualNoise | None
    factor: float = 1.0
    power: float = 1.0
    angles: Array | None = None
    widening: Widening | None = None
    is_random = as_errors = False

    def __call__(self, piece: Piece) -> Array:
        flat, features = piece.series.reshape(-1, piece.series.shape[3]), self.preparation.features
        # Most rows of a hindcast have the same covariances, which are rendered once.
        keys = np.ascontiguousarray(flat).view(f"V{flat[0].nbytes}").ravel()
        _, distinct, places = np.unique(keys, return_index=True, return_inverse=True)
        variances = self.preparation.variances(
            flat[distinct].reshape(-1, features, features), piece.columns
        )
        variances = np.maximum(variances, 0)[places].reshape(*piece.series.shape[:3], -1)
        if self.outside:
            variances += self.outside.variance[piece.columns] * self._shares(self.outside, piece)
        return np.asarray((self.factor * piece.factors(self.widening) * variances) ** self.power)

    def _shares(self, outside: ResidualNoise, piece: Piece) -> Array | float:
        """Return the factor on the remainder's variance, at each lead or angle."""
        if not outside.red:
            return 1.0
        red, leads = outside.red[piece.chunk[0]], piece.leads[:, None]
        if self.angles is not None:
            return red.density(self.angles[leads])
        return np.asarray(1 - red.persistence ** (2 * leads) * (1 - piece.unknown))


def on_grid(
    series: Values,
    axis: Axis,
    rendering: AsValues | AsVariances,
    grid: Grid,
    dtypes: Sequence[DTypeLike],
    kept: tuple[bool, bool, bool],
    lazy: bool = False,
    remainders: Remainders | None = None,
) -> list[Values]:
    """Return each variable as (path, row, lead, *space). `axis` has the times of the first lead.

    Leading axes that are not `kept` have one entry. They are dropped here, as dask would fuse only
    that selection into the chunks, and no longer the user's.
    """
    record, shared = Record((series,)), Shared(rendering)
    length, width = series.shape[2:]
    paths_of_a_member = record.members // (remainders.record.members if remainders else 1)
    made: dict[tuple[int, ...], Shared[RemainderBlock]] = {}
    arrays = []
    for variable, (field, dtype) in enumerate(zip(grid.fields, dtypes, strict=True)):
        tiled = remainders.sides(variable) if remainders and not rendering.is_random else None
        sides = tiled or [[slice(0, size)] for size in field.shape]
        room = capacity.RESULT_CHUNK // max(math.prod(max(sizes_of(x)) for x in sides), width)
        leads = regular_cuts(length, room)
        room //= max(sizes_of(leads))
        rows = regular_cuts(record.length, room)
        paths = regular_cuts(record.members, room // max(sizes_of(rows)))
        steps, lead_cuts = {}, Shared(leads)
        for i, j, k, *tile in np.ndindex(len(paths), len(rows), len(leads), *map(len, sides)):
            read = record.read(Region(paths[i], rows[j], (), 0, (leads[k], slice(0, width))))
            box = tuple(side[at] for side, at in zip(sides, tile, strict=True))
            members = np.arange(paths[i].start, paths[i].stop) // paths_of_a_member
            region = Region(slice(members[0], members[-1] + 1), rows[j], (), variable, box)
            stretch = remainders.around(region, rows, j, read, made) if remainders else None
            place = axis.rows(rows[j]), lead_cuts, grid.cuts[variable], (variable, i, j, k)
            index = *compress((i, j, k), kept), *tile
            steps[index] = Call(
                _Chunk, shared, read, *place, field.shape, region, dtype, kept, members, stretch
            )
        chunks = [*map(sizes_of, compress((paths, rows, leads), kept)), *map(sizes_of, sides)]
        arrays.append(assemble(steps, chunks, dtype, lazy, deferred=True))
    return arrays


@dataclass(frozen=True)
class _Chunk:
    """A (path, row, lead, *space) chunk of a variable, which renders only what is taken of it."""

    rendering: AsValues | AsVariances
    series: RegionValues
    axis: Axis
    lead_cuts: Sequence[slice]
    columns: slice  # of the whole variable
    index: tuple[int, ...]
    space: tuple[int, ...]  # of the whole variable
    region: Region
    dtype: DTypeLike
    kept: tuple[bool, bool, bool]
    members: Array  # the data's member that each path starts from
    stretch: RemainderBlock | None

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        cut = self.lead_cuts[self.index[-1]]
        shape = *self.series.values.shape[:2], *sizes_of([cut, *self.region.box])
        # Random numbers are drawn for a whole chunk, so that a selection does not change them.
        whole = self.rendering.is_random or any(each is None for each in key)
        given, present = iter(() if whole else key), (*self.kept, *[True] * len(self.space))
        sides = [next(given, slice(None)) if each else slice(None) for each in present]
        taken = [np.atleast_1d(np.arange(n)[x]) for n, x in zip(shape, sides, strict=True)]
        sizes = tuple(map(len, taken))
        if not math.prod(sizes):
            values = np.empty(sizes, self.dtype)
        else:
            with single_threaded_blas():
                values = quietly(self.rendering, quietly(self._piece, shape, taken)).reshape(sizes)
        values = values.reshape(tuple(compress(sizes, present)))
        values = values if np.dtype(self.dtype).kind == "c" else values.real
        return np.asarray(values[key if whole else tuple(map(_all_of, key))])

    def _piece(self, shape: tuple[int, ...], taken: list[Array]) -> Piece:
        """Return the piece with these indices along each axis of the chunk's `shape`."""
        (paths, rows, leads, *box), series = taken, self.series.values.reshape(*shape[:3], -1)
        is_whole = [np.array_equal(x, np.arange(n)) for x, n in zip(taken, shape, strict=True)]
        if not all(is_whole[:3]):
            series = series[np.ix_(paths, rows, leads)]
        leads = leads + self.lead_cuts[self.index[-1]].start
        times = self.axis.positions(rows)[:, None] + self.axis.step * leads
        cells: slice | Array = slice(None)
        columns: slice | Array = self.columns
        if not all(is_whole[3:]) or shape[3:] != self.space:
            cells = np.ravel_multi_index(np.ix_(*box), shape[3:]).ravel()
            places = (each + side.start for each, side in zip(box, self.region.box, strict=True))
            columns = self.columns.start + np.ravel_multi_index(np.ix_(*places), self.space).ravel()
        piece = Piece(series, times, leads, columns, self.index, self.lead_cuts)
        if self.stretch is None:
            return piece
        where = self.members[paths], rows + self.region.rows.start, cells
        if self.rendering.as_errors:
            piece = piece._replace(measured=self.stretch.measured(*where)[:, :, None])
        if not self.stretch.outside:
            return piece
        mean, variance = self.stretch.estimated(self.index[0], *where, columns)
        return piece._replace(remainder=mean[:, :, None], unknown=variance[:, :, None])


def _all_of(index: Any) -> Any:
    """Return an index of the same kind, which keeps all that `index` has selected."""
    if isinstance(index, slice):
        return slice(None)
    return np.arange(len(index)) if np.ndim(index) else 0
