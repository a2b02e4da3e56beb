"""Leading EOFs of a matrix A of (row, column) values: exactly, or within a Krylov subspace.

Directions are only ever combined from the right. That keeps the relative accuracy of columns
with tiny weights, which are divided by those weights on the way back to the grid.
"""

import numpy as np

from xkoopman.arrays import NULL_VARIANCE, Array, adjoint, column_squares, diagonal, inverse_root
from xkoopman.execution.resources import blas_threads_for

# The estimate below is four or more times the true shortfall, for variances from 1/k² to 1/√k.
_NEGLIGIBLE = 0.015


def leading(gram: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues of a Gram matrix, at most `count` and none null, with vectors."""
    with blas_threads_for(len(gram)):
        variances, directions = np.linalg.eigh(gram)
    count = min(count, int(np.count_nonzero(variances > NULL_VARIANCE * variances.max(initial=0))))
    return variances[::-1][:count], directions[:, ::-1][:, :count]


def from_covariance(covariance: Array, count: int) -> Array:
    """(column, eof), from A* A."""
    variances, eofs = leading(covariance, count)
    faint = diagonal(covariance) < NULL_VARIANCE * diagonal(covariance).max()
    eofs[faint] = covariance[faint] @ eofs / variances
    return eofs


def from_rows(matrix: Array, count: int) -> tuple[Array, Array]:
    """(column, eof) and the principal components, from an A that has few rows."""
    variances, series = leading(matrix @ adjoint(matrix), count)
    eofs = adjoint(matrix) @ (series / np.sqrt(variances))
    return eofs, matrix @ eofs


def fresh_directions(bundle: Array, known: list[Array]) -> tuple[Array, list[Array]]:
    """An orthonormal basis for what `bundle` adds to the orthonormal bundles in `known`.

    Also the weights that combine ``[*known, bundle]`` into that basis.
    """
    size = inverse_root(column_squares(bundle), 0)
    fresh = bundle * size
    weights = [np.zeros((part.shape[1], len(size)), bundle.dtype) for part in known]
    weights.append(np.diag(size).astype(bundle.dtype))
    for _ in range(2):  # the second round removes what rounding left in the first
        for index, part in enumerate(known):
            overlap = adjoint(part) @ fresh
            fresh -= part @ overlap
            weights[index] -= overlap
        variances, directions = np.linalg.eigh(adjoint(fresh) @ fresh)
        live = variances > NULL_VARIANCE * variances.max(initial=1)
        rotation = directions[:, live] / np.sqrt(variances[live])
        fresh, weights = fresh @ rotation, [weight @ rotation for weight in weights]
    return fresh, weights


def combine(bundles: list[Array], weights: list[Array]) -> Array:
    """The sum of each bundle times its weights."""
    total = bundles[0] @ weights[0]
    for bundle, weight in zip(bundles[1:], weights[1:], strict=True):
        total += bundle @ weight
    return np.asarray(total)


def best_within(images: list[Array], count: int) -> tuple[Array, list[Array]]:
    """The variances within a basis Q, and the best `count` EOFs' weights on each bundle of it.

    `images` holds A times each bundle.
    """
    gram = np.block([[adjoint(left) @ right for right in images] for left in images])
    variances, weights = leading(gram, len(gram))
    cuts = np.cumsum([image.shape[1] for image in images[:-1]], dtype=int)
    return variances, np.split(weights[:, :count], cuts)


def has_converged(before: Array, after: Array, count: int) -> bool:
    """Whether a further bundle would add next to nothing, given the variances at two bundles.

    An EOF's error shrinks at each bundle by about the squared ratio of the first variance
    beyond the bundle to its own.
    """
    if len(before) < count:
        return len(before) == len(after)
    beyond = after[min(len(before), len(after) - 1)]
    shrinkage = np.minimum((2 * beyond / after[:count]) ** 2, 1)
    still_to_gain = ((after[:count] - before[:count]) * shrinkage).sum()
    return bool(still_to_gain <= _NEGLIGIBLE * after[:count].sum())


def upright(eofs: Array) -> Array:
    """The factors that make each EOF's largest entry real and positive."""
    largest = eofs[np.abs(eofs).argmax(axis=0), np.arange(eofs.shape[1])]
    return np.asarray(largest.conj() / np.abs(largest))
