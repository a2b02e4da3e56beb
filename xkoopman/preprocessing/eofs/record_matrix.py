"""A wide record as a matrix A of prepared values, which is never whole in memory.

Each of its products costs one read, and is the sum of those of its regions.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from xkoopman.arrays import Array, adjoint, double, reciprocal
from xkoopman.execution.plan import WIDE_FOLD, Call, Fold, Result, Shared, Step, merge_by_key, total
from xkoopman.execution.runner import Runner
from xkoopman.preprocessing.eofs import subspace
from xkoopman.preprocessing.inspection import from_patches
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.records.axis import Axis
from xkoopman.records.record import Record, Region, RegionValues
from xkoopman.records.regions import PIECE_VALUES, even_cuts, taken_pieces, wide_regions


@dataclass(frozen=True)
class RegionMatrix:
    """Its rows run over the region's members and then, faster, over time."""

    region: RegionValues
    axis: Axis
    preparation: Preparation  # of the whole record
    columns: slice | Array
    usable: Array | None
    dtype: DTypeLike  # in which pieces are multiplied; their products are added in double precision

    @cached_property
    def _own(self) -> Preparation:
        return self.preparation.columns(self.columns)

    @property
    def scale(self) -> Array:
        return self._own.scale

    @property
    def spread(self) -> float:
        """The size of the anomalies, which is the same for all regions."""
        whole = self.preparation
        return float(np.sqrt((whole.variance + np.abs(whole.fill) ** 2).max()))

    def _flat(self, values: Array, rows: slice = slice(None)) -> Array:
        if self.usable is not None:
            values[~self.usable[:, rows]] = 0
        return values.reshape(-1, values.shape[2])

    def matrix(self, rows: slice = slice(None)) -> Array:
        """The prepared values at some times."""
        design = self.axis.rows(rows).design()
        return self._flat(self._own.scaled(self.region.values[:, rows], design)[0], rows)

    def values_of(self, columns: Array) -> Array:
        """Return the raw (member, row, column) values of some columns; 0 in other regions'."""
        own = np.arange(len(self.preparation.kept))[self.columns]
        places = np.searchsorted(own, columns).clip(max=len(own) - 1)
        return np.where(own[places] == columns, self.region.values[..., places], 0)

    def covariance(self) -> Array:
        """The matrix's adjoint times itself."""
        members, length, columns = self.region.values.shape
        pieces = even_cuts(length, max(PIECE_VALUES // columns, columns) // members)
        return np.asarray(sum(adjoint(piece) @ piece for piece in map(self.matrix, pieces)))

    def _unscaled_pieces(self) -> Iterator[tuple[Array, Array]]:
        design = self.axis.design()
        for some, values in taken_pieces(self.region.values, np.flatnonzero(self._own.scale)):
            preparation = self._own.columns(some, reuse_buffer=True)
            yield some, self._flat(preparation.anomalies(values, design, self.dtype)[0])

    def times(self, directions: "Operand") -> Array:
        """(column, k) directions, which hold the columns' scale already, to (member, row, k)."""
        members, length, _ = self.region.values.shape
        values = directions.values
        image = np.zeros((members * length, values.shape[1]), double(self.dtype, values.dtype))
        for some, piece in self._unscaled_pieces():
            image += piece @ values.take(some, 0)
        return np.reshape(image * directions.size, (members, length, -1))

    def adjoint_times(self, series: "Operand") -> Array:
        """(member, row, k) to (column, k), but for the columns' scale and the operand's size."""
        values = series.values.reshape(-1, series.values.shape[2])
        product = np.zeros((self.region.values.shape[2], values.shape[1]), self.dtype)
        for some, piece in self._unscaled_pieces():
            product[some] = adjoint(adjoint(values) @ piece)
        return product


class Operand(NamedTuple):
    """Values in the pieces' type, less a factor that is taken out so that no product overflows."""

    values: Array
    size: Array  # (k,)

    @classmethod
    def of(cls, values: Array, dtype: DTypeLike, size: Array | None = None) -> "Operand":
        if size is None:
            size = np.abs(values).max(axis=tuple(range(values.ndim - 1)))
        found = np.empty(values.shape, dtype)
        return cls(np.multiply(values, reciprocal(size), out=found), size)

    def part(self, *where: slice | Array) -> "Operand":
        return Operand(self.values[where], self.size)


class _Patches(NamedTuple):
    images: dict[tuple[int, int], Array]  # by corner
    backs: dict[tuple[int, ...], Array]  # by tile
    samples: dict[tuple[int, int], Array]  # by corner


class RecordMatrix:
    """Its rows run over members and then, faster, over time. Those not `usable` are zero."""

    def __init__(
        self,
        record: Record,
        axis: Axis,
        preparation: Preparation,
        usable: Array,
        runner: Runner,
        sampled: Array | None = None,
    ) -> None:
        """The first read that has a product also keeps the values of any `sampled` columns."""
        self.sample: Array | None = None
        self._sampled = sampled
        self.record, self.usable, self.regions = record, usable, wide_regions(record)
        self._axis, self._runner, self._scale = axis, runner, preparation.scale[:, None]
        self._shared = Shared(replace(preparation, eofs=None))
        single = record.is_single and np.isrealobj(preparation.baseline)
        self._dtype = np.float32 if single else double(record.dtype, preparation.baseline.dtype)
        self._reads = 0

    @property
    def spans_features(self) -> bool:
        return not self.regions[0].is_tile

    @property
    def spans_rows(self) -> bool:
        return len({region.corner for region in self.regions}) == 1

    def part(self, region: Region, inspect: bool = False) -> Call[RegionMatrix]:
        usable = self.usable[region.members, region.rows]
        read = self.record.read(region, inspect), self._axis.rows(region.rows)
        place = self.record.columns(region), None if usable.all() else usable
        return Call(RegionMatrix, *read, self._shared, *place, self._dtype)

    def operand(self, *bundles: Array) -> Operand:
        """The bundles side by side. They are joined last, when they are smallest."""
        operands = (Operand.of(bundle * self._scale, self._dtype) for bundle in bundles)
        values, sizes = zip(*operands, strict=True)
        return Operand(np.hstack(values), np.hstack(sizes))

    def _run(self, step: Step[Result]) -> Result:
        self._reads += 1
        return self._runner.run(step, f"EOFs, read {self._reads}")

    def _patches(self, parts: list[Call[_Patches]]) -> tuple[Array, Array]:
        """The image and the product with A*. One that was not asked for is empty."""
        images, backs, samples = self._run(Fold(_add_patches, parts, WIDE_FOLD))
        if samples:
            self.sample, self._sampled = from_patches(samples), None
        width = next(iter(backs.values())).shape[1] if backs else 0
        back = np.empty((self.record.features, width), double(self._dtype))
        for region in {each.tile: each for each in self.regions if backs}.values():
            back[self.record.columns(region)] = backs[region.tile]
        back *= self._scale
        return from_patches(images) if images else np.empty(0), back

    def times(self, *bundles: Array, back: int = 0) -> tuple[Array, Array]:
        """(member, row, k): A times the (column, k) directions that `bundles` hold together.

        If the regions span all features, also A* times its last `back` series, up to their sizes.
        """
        operand = self.operand(*bundles)
        if self.spans_features:
            whole = Shared(operand)
            parts = [
                Call(_forth, self.part(each), whole, back, each, self._sampled)
                for each in self.regions
            ]
            return self._patches(parts)
        tiles = {each.tile: each for each in self.regions}
        own = {key: Shared(operand.part(self.record.columns(each))) for key, each in tiles.items()}
        del operand
        parts = [
            Call(_forth, self.part(each), own[each.tile], 0, each, self._sampled)
            for each in self.regions
        ]
        return self._patches(parts)

    def adjoint_times(self, series: Array) -> tuple[Array, Array]:
        """A* times (member, row, k) `series`, up to their sizes, comes second.

        If the regions span all rows, A times that comes first.
        """
        whole = Shared(Operand.of(series, self._dtype))
        parts = [Call(_back, self.part(x), whole, self.spans_rows, x) for x in self.regions]
        return self._patches(parts)

    def components(self, eofs: Array) -> Array:
        """(member, row, eof) principal components for (eof, column) EOFs; NaN in unusable rows."""
        return self.blanked(self.times(adjoint(eofs))[0])

    def blanked(self, components: Array) -> Array:
        components[~self.usable] = np.nan
        return components

    def covariance(self) -> Array:
        """A* A. The regions must span all features."""
        parts = [Call(RegionMatrix.covariance, self.part(each)) for each in self.regions]
        return self._run(Fold(total, parts, WIDE_FOLD))

    def decomposed(self, count: int) -> tuple[Array, Array]:
        """(column, eof) and their components, from one task that holds the whole record."""
        whole = Region(slice(0, self.record.members), slice(0, self.record.length))
        step = Call(_decompose, self.part(whole), count, self._sampled)
        eofs, components, self.sample = self._run(Fold(_only, [step]))
        return eofs, components


def _forth(
    matrix: RegionMatrix, directions: Operand, back: int, region: Region, sampled: Array | None
) -> _Patches:
    image = matrix.times(directions)
    samples = {} if sampled is None else {region.corner: matrix.values_of(sampled)}
    if not back:
        return _Patches({region.corner: image}, {}, samples)
    series = Operand.of(image[..., -back:], matrix.dtype, directions.size[-back:] * matrix.spread)
    return _Patches({region.corner: image}, {region.tile: matrix.adjoint_times(series)}, samples)


def _back(matrix: RegionMatrix, series: Operand, forth: bool, region: Region) -> _Patches:
    back = matrix.adjoint_times(series.part(region.members, region.rows))
    if not forth:
        return _Patches({}, {region.tile: back}, {})
    image = matrix.times(Operand.of(back * matrix.scale[:, None] ** 2, matrix.dtype))
    return _Patches({region.corner: image}, {region.tile: back}, {})


def _add_patches(parts: list[_Patches]) -> _Patches:
    images, backs, samples = (merge_by_key(each, total) for each in zip(*parts, strict=True))
    return _Patches(images, backs, samples)


def _decompose(
    matrix: RegionMatrix, count: int, sampled: Array | None
) -> tuple[Array, Array, Array | None]:
    eofs, components = subspace.from_rows(matrix.matrix(), count)
    sample = None if sampled is None else matrix.values_of(sampled)
    return eofs, components.reshape(*matrix.region.values.shape[:2], -1), sample


def _only(parts: list[Result]) -> Result:
    return parts[0]
