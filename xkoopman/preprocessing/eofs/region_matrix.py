"""One region of a wide record as a matrix of prepared values, which is never whole in memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from xkoopman.arrays import Array, adjoint, double, reciprocal
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.records.axis import Axis
from xkoopman.records.record import RegionValues
from xkoopman.records.regions import PIECE_VALUES, even_cuts, taken_pieces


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
