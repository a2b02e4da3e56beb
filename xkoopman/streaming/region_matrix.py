"""One region of a wide record as a matrix of prepared values, which is never whole in memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from xkoopman.numerics.arrays import Array, adjoint
from xkoopman.numerics.preparation import Preparation
from xkoopman.streaming.axis import Axis
from xkoopman.streaming.record import RegionValues
from xkoopman.streaming.regions import PIECE_VALUES, column_pieces, even_cuts


@dataclass(frozen=True)
class RegionMatrix:
    """Its rows run over the region's members and then, faster, over time."""

    region: RegionValues
    axis: Axis
    preparation: Preparation  # of the whole record
    columns: slice | Array
    usable: Array | None
    as_stored: bool  # whether products may use the raw values, and take the mean off afterwards
    dtype: DTypeLike  # in which pieces are multiplied; their products are added in double precision

    @cached_property
    def _own(self) -> Preparation:
        return self.preparation.columns(self.columns)

    def _flat(self, values: Array, rows: slice = slice(None)) -> Array:
        if self.usable is not None:
            values[~self.usable[:, rows]] = 0
        return values.reshape(-1, values.shape[2])

    def matrix(self, rows: slice = slice(None)) -> Array:
        """The prepared values at some times."""
        design = self.axis.rows(rows).design()
        return self._flat(self._own.scaled(self.region.values[:, rows], design)[0], rows)

    def covariance(self) -> Array:
        """The matrix's adjoint times itself."""
        members, length, columns = self.region.values.shape
        pieces = even_cuts(length, max(PIECE_VALUES // columns, columns) // members)
        return np.asarray(sum(adjoint(piece) @ piece for piece in map(self.matrix, pieces)))

    def _unscaled_pieces(self) -> Iterator[tuple[slice, Array]]:
        members, length, columns = self.region.values.shape
        design = self.axis.design()
        for cut in column_pieces(members * length, columns):
            values = self.region.values[..., cut]
            if self.as_stored:
                yield cut, self._flat(values)
                continue
            yield cut, self._flat(self._own.columns(cut).anomalies(values, design, self.dtype)[0])

    def _operand(self, values: Array) -> tuple[Array, np.float64]:
        """`values` in the pieces' type, and the factor taken out so that no product overflows."""
        size = np.float64(np.abs(values).max() or 1)
        return (values / size).astype(self.dtype, copy=False), size

    def times(self, directions: Array) -> Array:
        """(column, k) to (member, row, k)."""
        image = np.zeros(())
        for cut, piece in self._unscaled_pieces():
            operand, size = self._operand(directions[cut] * self._own.scale[cut, None])
            image = image + (piece @ operand) * size
            if self.as_stored:
                image -= self._own.baseline[:, cut] @ operand * size
        return np.reshape(image, (*self.region.values.shape[:2], -1))

    def adjoint_times(self, series: Array) -> Array:
        """(member, row, k) to (column, k)."""
        operand, size = self._operand(series.reshape(-1, series.shape[2]))
        totals = operand.sum(axis=0)
        product = np.empty(
            (self.region.values.shape[2], series.shape[2]), np.result_type(series, self.dtype)
        )
        for cut, piece in self._unscaled_pieces():
            part = adjoint(piece) @ operand
            if self.as_stored:
                part -= adjoint(self._own.baseline[:, cut]).astype(self.dtype) * totals
            np.multiply(part, size * self._own.scale[cut, None], out=product[cut])
        return product
