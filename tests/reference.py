"""The method on explicit matrices. It shares no code with the package."""

import numpy as np
from scipy.optimize import linear_sum_assignment


def snapshots(
    runs, delays, gap=1, dual_delays=None, powers=1, sources=None, center=True, past=True
):
    """X, Y and Z from unbroken (time, feature) runs."""
    runs = [np.asarray(run, np.result_type(run, float)).reshape(len(run), -1) for run in runs]
    sources = runs if sources is None else [np.reshape(z, (len(z), -1)) for z in sources]
    mean = np.concatenate(sources).mean(axis=0) if center else 0
    m = delays if dual_delays is None else dual_delays
    columns = []
    for x, z in zip(runs, sources, strict=True):
        h = np.hstack([(z - mean) ** power for power in range(1, powers + 1)])
        for t in range(gap + m if past else 0, len(x) - delays - 1):
            f = x[t : t + delays + 1].ravel()
            g = h[t - gap - m : t - gap + 1].ravel() if past else f
            columns.append((f, x[t + 1 : t + delays + 2].ravel(), g))
    matrices = [np.array(each).T for each in zip(*columns, strict=True)]
    return [each - each.mean(axis=1, keepdims=True) if center else each for each in matrices]


def grams(x, y, z):
    return x @ z.conj().T / x.shape[1], y @ z.conj().T / x.shape[1]


def eigenvalues(x, y, z, rank=None, method="robust", whiten=True):
    if method == "edmd":
        z = x
    elif whiten:
        _, s, vh = np.linalg.svd(z, full_matrices=False)
        z = vh[s > 1e-7 * s[0]]
    g0, g1 = grams(x, y, z)
    if rank is None:
        found = np.linalg.eigvals(g1 @ np.linalg.pinv(g0))
        return found[np.argsort(-np.abs(found))][: min(g0.shape)]
    w, s, vh = np.linalg.svd(g0)
    return np.linalg.eigvals(w[:, :rank].conj().T @ g1 @ vh[:rank].conj().T / s[:rank, None])


def principal_components(values, count):
    """Of a (time, ...) array, without the cells that are NaN."""
    matrix = np.asarray(values, np.result_type(values, float)).reshape(len(values), -1)
    matrix = matrix[:, ~np.isnan(matrix).all(axis=0)]
    u, s, _ = np.linalg.svd(matrix - matrix.mean(axis=0), full_matrices=False)
    return (u * s)[:, :count]


def runs_of(values, usable):
    """The stretches of `values` in which `usable` holds."""
    pieces = np.split(np.arange(len(values)), np.flatnonzero(np.diff(usable)) + 1)
    return [values[rows] for rows in pieces if usable[rows[0]]]


def distance(first, second):
    """The largest difference after the best pairing."""
    differences = np.abs(np.asarray(first)[:, None] - np.asarray(second))
    return differences[linear_sum_assignment(differences)].max()
