"""A record as plain arrays, and the reading of any region of it without rechunking."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeGuard

import numpy as np

from xkoopman import capacity
from xkoopman.arrays import Array, double, spread_over
from xkoopman.execution.plan import Call, Chunk, Gate, Shared, Step, Values
from xkoopman.records.bad_values import Validity, masked
from xkoopman.records.extremes import Extremes, Outliers, without_outliers
from xkoopman.records.sample import patches_of, sampled_rows

if TYPE_CHECKING:
    from dask.array.core import Array as DaskArray

# What a record is to a fit: the data itself, what drives it, or the source of its dual.
Role = Literal["data", "forcing", "source"]


def is_lazy(array: Values) -> TypeGuard["DaskArray"]:
    return not isinstance(array, np.ndarray)


class Region(NamedTuple):
    """Some members, rows and points. It has all features, or a `box` in one variable's space."""

    members: slice
    rows: slice
    points: tuple[slice, ...] = ()
    variable: int | None = None
    box: tuple[slice, ...] = ()

    @property
    def is_tile(self) -> bool:
        return self.variable is not None

    @property
    def corner(self) -> tuple[int, int]:
        return self.members.start, self.rows.start

    @property
    def tile(self) -> tuple[int, ...]:
        """A key that regions with the same features share."""
        return () if self.variable is None else (self.variable, *(side.start for side in self.box))


class RegionValues(NamedTuple):
    """The values of a region. Columns run over points and then, faster, over features."""

    values: Array  # (member, row, column)
    extremes: dict[int, Extremes]  # by variable


@dataclass(frozen=True)
class Record:
    """Variables as NumPy or dask arrays of (member, row, *points, *space).

    Points are fitted independently of each other. Space holds the features.
    """

    arrays: tuple[Values, ...]
    point_axes: int = 0
    excluded: Array | None = None  # (feature,): read as NaN
    validities: Mapping[int, Validity] = field(default_factory=dict)  # by variable
    outliers: Mapping[int, Outliers] = field(default_factory=dict)

    @property
    def members(self) -> int:
        return int(self.arrays[0].shape[0])

    @property
    def length(self) -> int:
        return int(self.arrays[0].shape[1])

    @property
    def dtype(self) -> np.dtype:
        """The type that the record's sums have."""
        return double(*(array.dtype for array in self.arrays))

    @property
    def spaces(self) -> list[tuple[int, ...]]:
        return [array.shape[2 + self.point_axes :] for array in self.arrays]

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(math.prod(space) for space in self.spaces)

    @property
    def features(self) -> int:
        return sum(self.sizes)

    @property
    def is_large(self) -> bool:
        return self.members * self.length * self.features >= capacity.LARGE_RECORD

    @property
    def is_single(self) -> bool:
        """Whether to multiply pieces in float32: twice as fast, and no coarser than the data."""
        return self.is_large and all(array.dtype == np.float32 for array in self.arrays)

    def columns(self, region: Region) -> slice | Array:
        """The features that `region` holds."""
        if region.variable is None:
            return slice(None)
        ranges = np.ix_(*(np.arange(side.start, side.stop) for side in region.box))
        within = np.ravel_multi_index(ranges, self.spaces[region.variable]) if region.box else 0
        return np.ravel(within + sum(self.sizes[: region.variable]))

    def spread_over(self, rows: Array) -> "Record":
        """The record with its own rows at these `rows`, and NaN between them."""
        return replace(self, arrays=tuple(spread_over(array, rows) for array in self.arrays))

    def without(self, mask: Array) -> "Record":
        """The record with NaN under a (member, row, feature) `mask`, or under one of whole rows."""
        arrays, starts = [], np.cumsum([0, *self.sizes])
        for array, start, stop in zip(self.arrays, starts, starts[1:], strict=False):
            shape = (*array.shape[:2], *[1] * (array.ndim - 2))
            own = (
                mask[..., start:stop].reshape(array.shape)
                if mask.shape[2] > 1
                else mask.reshape(shape)
            )
            arrays.append(np.where(own, np.nan, array))
        return replace(self, arrays=tuple(arrays))

    @cached_property
    def _masks(self) -> list[Shared[Array] | None]:
        if self.excluded is None:
            return [None] * len(self.arrays)
        masks = np.split(self.excluded, np.cumsum(self.sizes[:-1]))
        return [Shared(mask.reshape(space)) for mask, space in zip(masks, self.spaces, strict=True)]

    @cached_property
    def _sampling(self) -> Shared[tuple[list[tuple[int, ...]], Array]]:
        return Shared(([each.shape for each in self.arrays], sampled_rows(self.length)))

    def read(
        self,
        region: Region,
        inspect: bool = False,
        after: Gate | None = None,
        outliers: Step[Mapping[int, Outliers]] | None = None,
    ) -> Call[RegionValues]:
        """The step that gives the region's `RegionValues`, with its extremes if `inspect`.

        An earlier step may give other `outliers` than the record's own.
        """
        boxes = {
            at: tuple(slice(0, size) for size in space) for at, space in enumerate(self.spaces)
        }
        if region.variable is not None:
            boxes = {region.variable: region.box}
        parts, corners = {}, {}
        for variable, space in boxes.items():
            box = (region.members, region.rows, *region.points, *space)
            part = _box(self.arrays[variable], box, after)
            mask = self._masks[variable]
            parts[variable] = part if mask is None else Call(_masked, part, mask, space)
            corners[variable] = tuple(side.start for side in box) if inspect else None
        masking = self.validities, outliers or self.outliers, self._sampling if inspect else None
        return Call(_region_values, list(parts.values()), corners, *masking, self.point_axes)


def _box(array: Values, box: tuple[slice, ...], after: Gate | None) -> Array | Call[Array]:
    """A view of a NumPy array, or the step that joins the chunks of a dask array in `box`."""
    if isinstance(array, np.ndarray):
        return array[box]
    sides = [_overlaps(edges, side) for edges, side in zip(_edges(array), box, strict=True)]
    chunks = [Chunk[Array](array, index, after) for index in product(*sides)]
    return Call(_joined, chunks, tuple(tuple(side.values()) for side in sides))


def _edges(array: "DaskArray") -> list[Sequence[int]]:
    from dask.utils import cached_cumsum

    return [cached_cumsum(sizes, initial_zero=True) for sizes in array.chunks]


def _overlaps(edges: Sequence[int], side: slice) -> dict[int, slice]:
    """For each chunk that meets `side`, the part of it that does."""
    return {
        chunk: slice(
            max(side.start - edges[chunk], 0), min(side.stop, edges[chunk + 1]) - edges[chunk]
        )
        for chunk in range(bisect_right(edges, side.start) - 1, bisect_left(edges, side.stop))
    }


def _joined(chunks: list[Array], cuts: tuple[tuple[slice, ...], ...]) -> Array:
    parts = [_plain(chunk)[cut] for chunk, cut in zip(chunks, product(*cuts), strict=True)]
    if len(parts) == 1:
        return parts[0]
    places = []
    for side in cuts:
        edges = np.cumsum([0, *(cut.stop - cut.start for cut in side)])
        places.append([slice(*edges[at : at + 2]) for at in range(len(side))])
    whole = np.empty([side[-1].stop for side in places], np.result_type(*{p.dtype for p in parts}))
    for part, place in zip(parts, product(*places), strict=True):
        whole[place] = part
    return whole


def _plain(chunk: Array) -> Array:
    if np.ma.isMaskedArray(chunk):
        return np.where(np.ma.getmaskarray(chunk), np.nan, chunk.data)
    return np.asarray(chunk.todense() if hasattr(chunk, "todense") else chunk)


def _masked(values: Array, mask: Array, space: tuple[slice, ...]) -> Array:
    largest = np.fmax.reduce(values, axis=tuple(range(values.ndim - mask.ndim)))
    if np.isnan(largest[mask[space]]).all():  # land is mostly NaN already, which spares a copy
        return values
    return np.where(mask[space], np.nan, values)


def _region_values(
    parts: list[Array],
    corners: dict[int, tuple[int, ...] | None],
    validities: Mapping[int, Validity],
    outliers: Mapping[int, Outliers],
    sampling: tuple[list[tuple[int, ...]], Array],
    point_axes: int,
) -> RegionValues:
    leading, flat, extremes = parts[0].shape[: 2 + point_axes], [], {}
    for part, (variable, corner) in zip(parts, corners.items(), strict=True):
        validity = validities.get(variable)
        part, outside = masked(part, validity) if validity else (part, None)
        part, dropped = without_outliers(part, outliers.get(variable, Outliers()))
        if corner is not None:
            part = np.ascontiguousarray(part)
            patches = patches_of(part, corner, sampling[0][variable], sampling[1])
            found = Extremes.of(part, corner)
            extremes[variable] = replace(found, outside=outside, dropped=dropped, patches=patches)
        flat.append(part.reshape(*leading, -1))
    values = flat[0] if len(flat) == 1 else np.concatenate(flat, axis=-1)
    return RegionValues(values.reshape(*leading[:2], -1), extremes)
