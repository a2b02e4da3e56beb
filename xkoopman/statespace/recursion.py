"""Linear maps and recursions whose matrix varies from row to row, without a loop over the rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from xkoopman.arrays import Array, adjoint

_BATCH_VALUES = 2**18


class Varying(NamedTuple):
    """A matrix for each row. Most rows share one, so each holds only an index into a table."""

    table: Array
    entries: Array

    @property
    def adjoint(self) -> "Varying":
        return Varying(adjoint(self.table), self.entries)

    def __matmul__(self, vectors: Array) -> Array:
        """Return each row's matrix times that row's vector."""
        usual = self.entries[len(self.entries) // 2]
        products: Array = np.dot(vectors, self.table[usual].T)
        if len(self.table) == 1:
            return products
        others = np.flatnonzero(self.entries != usual)
        for rows in np.array_split(others, len(others) * self.table[0].size // _BATCH_VALUES + 1):
            products[rows] = np.einsum("tij,tj->ti", self.table[self.entries[rows]], vectors[rows])
        return products


def recursion(
    table: Callable[[slice], Array], entries: Array, pushes: Array, backwards: bool = False
) -> Array:
    """Return y(t) = L(t-1) y(t-1) + push(t) from y(0) = push(0); or y(t) = L(t)* y(t+1) + push(t).

    Both solve a triangular banded system, for which BLAS has a routine. L(t) is that row's entry
    of a table, which may be too large to hold whole, so `table` gives a slice of it at a time.
    """
    length, size = pushes.shape
    solution = pushes.astype(np.result_type(table(slice(1)), pushes))
    solve = scipy.linalg.get_blas_funcs("tbsv", [solution])
    batch = max(_BATCH_VALUES // (2 * size**2), 16)
    for start in range(0, length - 1, batch)[:: -1 if backwards else 1]:
        rows = slice(start, start + batch + 1)  # The row that two batches share carries the state.
        first = entries[rows].min()
        matrices = table(slice(first, entries[rows].max() + 1))
        # Column j of -L starts size - j places below the diagonal. Reading a padded array with a
        # row length of one more puts each column there.
        padded = np.zeros((len(matrices), 2 * size**2), solution.dtype)
        skewed = padded[:, size:].reshape(-1, size, 2 * size - 1)
        np.negative(matrices.swapaxes(1, 2), out=skewed[..., :size])
        bands = padded.take(entries[rows] - first, axis=0).reshape(-1, 2 * size).T
        values = solution[rows].ravel()
        values = solve(2 * size - 1, bands, values, lower=1, trans=2 * backwards, diag=1)
        solution[rows] = values.reshape(-1, size)
    return solution
