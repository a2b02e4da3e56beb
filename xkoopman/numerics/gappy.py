"""Estimates from the values that are present, for missing="pairwise"."""

import numpy as np

from xkoopman.numerics.arrays import Array, adjoint, diagonal, reciprocal

# An amplitude is missing if less than this share of its EOF can be told from the others.
_LEAST_SEEN = 0.1
_BATCH_VALUES = 2**22


def gappy_components(products: Array, unseen: Array) -> Array:
    """Least squares, from the EOFs' `products` with the present cells, and overlaps on the rest."""
    count = products.shape[-1]
    seen = np.eye(count) - unseen.reshape(*products.shape, count)
    sizes, directions = np.linalg.eigh(seen)
    inverse = directions * reciprocal(np.maximum(sizes, 1e-9))[..., None, :] @ adjoint(directions)
    found = (inverse @ products[..., None])[..., 0]
    return np.where(diagonal(inverse) * _LEAST_SEEN <= 1, found, np.nan)


def completed(windows: Array, mean: Array, precision: Array) -> Array:
    """(window, value) with each NaN replaced by what the rest of its window leads one to expect."""
    found, size = windows - mean, windows.shape[1]
    gappy = np.flatnonzero(np.isnan(found).any(axis=1))
    for rows in np.array_split(gappy, len(gappy) * size**2 // _BATCH_VALUES + 1):
        missing = np.isnan(found[rows])
        known = np.where(missing, 0, found[rows])
        system = np.where(missing[:, :, None] & missing[:, None], precision, np.eye(size))
        found[rows] = (
            known - np.linalg.solve(system, (known @ precision.T * missing)[..., None])[..., 0]
        )
    return np.asarray(found + mean)
