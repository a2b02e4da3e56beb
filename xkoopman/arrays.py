"""The array type, and the matrix operations that work along leading batch axes."""

from typing import Any, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]

# Variances below this share of the largest cannot be told from rounding in a Gram matrix.
NULL_VARIANCE = 1e-13
_NULL_INNOVATION = 1e-11  # Innovations below this share of a feature's variance are rounding.
_GRADED = 1e-8  # Variances that are this far apart must be brought to one scale to be factored.
_LONG_ROW = 512


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose."""
    return matrix.conj().swapaxes(-1, -2)


def outer(left: Array, right: Array) -> Array:
    """The outer product, conjugating `right`."""
    product: Array = left[..., :, None] * right.conj()[..., None, :]
    return product


def diagonal(matrix: Array) -> Array:
    """The real part of the diagonal."""
    return np.diagonal(matrix, axis1=-2, axis2=-1).real


def reciprocal(values: Array, where: Array | None = None) -> Array:
    """1 / values, and 0 for values that are 0 or outside `where`."""
    usable = values != 0 if where is None else where & (values != 0)
    result = np.zeros(usable.shape, np.result_type(values, float))
    np.divide(1, values, out=result, where=usable)
    return result


def inverse_root(variances: Array, floor: Array | float) -> Array:
    """1 / sqrt(variances), and 0 for variances that do not exceed `floor`."""
    return reciprocal(np.sqrt(np.abs(variances)), variances > floor)


def precision(covariance: Array, variances: Array) -> Array:
    """The inverse of a covariance, without the directions that are null beside `variances`."""
    unit = outer(*[inverse_root(variances, 0)] * 2)
    sizes, directions = np.linalg.eigh(covariance * unit)
    half = directions * inverse_root(sizes, _NULL_INNOVATION)[..., None, :]
    return np.asarray(half @ adjoint(half) * unit)


def root(covariance: Array) -> Array:
    """The symmetric R with R R* = `covariance`. Negative variances are taken as none."""
    sizes, directions = np.linalg.eigh(covariance)
    half = directions * np.sqrt(np.maximum(sizes, 0))[..., None, :]
    return np.asarray(half @ adjoint(directions))


def graded_root(covariance: Array) -> Array:
    """An R with R R* = `covariance`, which stays accurate in features of very small variance."""
    variances = np.abs(diagonal(covariance))
    if variances.min() >= _GRADED * variances.max():
        return root(covariance)
    correlations = covariance * outer(*[inverse_root(variances, 0)] * 2)
    return np.asarray(np.sqrt(variances)[..., None] * root(correlations))


def left_inverse(matrix: Array) -> Array:
    """The pseudo-inverse, taken with the columns at unit length so that none is lost as small."""
    unit = inverse_root(column_squares(matrix), 0)
    return np.asarray(unit[:, None] * np.linalg.pinv(matrix * unit))


def leading(gram: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues of a Gram matrix, at most `count` and none null, with vectors."""
    variances, directions = np.linalg.eigh(gram)
    count = min(count, int(np.count_nonzero(variances > NULL_VARIANCE * variances.max(initial=0))))
    return variances[::-1][:count], directions[:, ::-1][:, :count]


def upright(patterns: Array) -> Array:
    """The factors that make each column's largest entry real and positive."""
    largest = patterns[np.abs(patterns).argmax(axis=0), np.arange(patterns.shape[1])]
    return np.asarray(largest.conj() / np.abs(largest))


def fixed_rotation(basis: Array) -> Array:
    """The unitary U for which an orthonormal `basis` @ U depends only on its span.

    Rounding chooses the signs of singular vectors, and turns those of equal value at will. It must
    not choose what a seed draws, so this takes the basis that lies nearest to a fixed matrix.
    """
    left, _, right = np.linalg.svd(
        adjoint(basis) @ np.random.default_rng(0).normal(size=basis.shape)
    )
    return np.asarray(left @ right)


def harmonics(phases: Array, count: int) -> Array:
    """[1, cos θ, sin θ, cos 2θ, ...] along a new last axis."""
    waves = (wave(order * phases) for order in range(1, count + 1) for wave in (np.cos, np.sin))
    return np.stack([np.ones(np.shape(phases)), *waves], axis=-1)


def make_contiguous(instance: object) -> None:
    """Give a frozen dataclass's arrays the order in memory that they have when read from a file.

    BLAS rounds by that order, and a saved model should give the very same numbers.
    """
    arrays = {name: x for name, x in vars(instance).items() if isinstance(x, np.ndarray)}
    vars(instance).update({name: np.ascontiguousarray(x) for name, x in arrays.items()})


def double(*dtypes: DTypeLike) -> np.dtype:
    """The double-precision type, real or complex, that holds all of `dtypes`."""
    return np.dtype(complex if any(np.dtype(each).kind == "c" for each in dtypes) else float)


def spread_over(array: Any, rows: Array) -> Array:
    """A (member, row, ...) array with its own rows at these `rows`, and NaN between them.

    A dask array stays lazy.
    """
    if rows[-1] == len(rows) - 1:
        return cast("Array", array)
    nearest = np.searchsorted(rows, np.arange(rows[-1] + 1))
    known = rows[nearest] == np.arange(len(nearest))
    return np.where(known.reshape(-1, *[1] * (array.ndim - 2)), array[:, nearest], np.nan)


def with_straight_lines(series: Array) -> Array:
    """A (..., row, column) series with a line through each hole. A column of NaN becomes 0."""
    filled, rows = series.copy(), np.arange(series.shape[-2])
    for index in np.argwhere(np.isnan(series).any(axis=-2)):
        column = filled[(*index[:-1], slice(None), index[-1])]
        known = ~np.isnan(column)
        column[~known] = np.interp(rows[~known], rows[known], column[known]) if known.any() else 0
    return filled


def _in_long_rows(matrix: Array) -> tuple[Array, Array, int]:
    """Most rows of a narrow matrix, laid some to a row; the other rows; and how many to a row.

    NumPy's loops are several times faster along long rows.
    """
    rows, columns = matrix.shape
    together = max(_LONG_ROW // max(columns, 1), 1)
    most = rows - rows % together
    return matrix[:most].reshape(most // together, together * columns), matrix[most:], together


def departures(values: Array, level: Array, out: Array) -> Array:
    """Fill the C-ordered `out` with `values` less `level`."""
    level = level.astype(out.dtype, copy=False)
    if level.size > values.shape[-1] or (
        values.dtype == out.dtype and 16 * level.size >= _LONG_ROW
    ):
        return np.asarray(np.subtract(values, level, out=out))
    out[...] = values
    long_rows, rest, together = _in_long_rows(out.reshape(-1, level.size))
    long_rows -= np.tile(level.ravel(), together)
    rest -= level.ravel()
    return out


def column_sums(matrix: Array) -> Array:
    long_rows, rest, together = _in_long_rows(matrix)
    most = np.ones(len(long_rows)) @ long_rows
    return np.asarray(most.reshape(together, -1).sum(axis=0) + rest.sum(axis=0))


def column_squares(matrix: Array) -> Array:
    """The sum of each column's squared magnitudes."""
    long_rows, rest, together = _in_long_rows(matrix)
    most, others = (np.einsum("ij,ij->j", part, part.conj()).real for part in (long_rows, rest))
    return np.asarray(most.reshape(together, -1).sum(axis=0) + others)
