"""The leading EOFs and principal components of a wide record: exactly, or by iteration.

EOFs are the leading eigenvectors of B* B, for the prepared (row, column) values B. A large record
gets them by block Krylov iteration: the best EOFs within

    [Q, B* B Q, (B* B)² Q, …]

Each term is a *bundle* of patterns, and costs one read. `first_read` gives Q and the
second bundle, and `subspace` holds the arithmetic.
"""

import math
from typing import NamedTuple

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array, adjoint
from xkoopman.execution.resources import single_threaded_blas
from xkoopman.execution.runner import Runner
from xkoopman.preprocessing.eofs import subspace
from xkoopman.preprocessing.eofs.first_read import guess_eofs, inspect_and_improve, inspect_wide
from xkoopman.preprocessing.eofs.record_matrix import RecordMatrix
from xkoopman.preprocessing.inspection import Inspection
from xkoopman.preprocessing.preparation import Preparation, Scaling
from xkoopman.records.axis import Axis
from xkoopman.records.record import Record
from xkoopman.records.regions import wide_regions

_SMALL_SIDE = 1024
_SMALL_MATRIX = 2**24
_RANDOM_PROBES = 4
_MOST_BUNDLES = 3


class FirstBundles(NamedTuple):
    """The first two bundles of the iteration, as (column, k) patterns before scaling."""

    bundles: list[Array]
    seen: Array  # the columns that the first bundle knows of


def _has_few_rows(record: Record) -> bool:
    rows = record.members * record.length
    return rows < record.features and rows <= min(2 * _SMALL_SIDE, _SMALL_MATRIX / record.features)


def _has_few_columns(record: Record) -> bool:
    return record.features <= _SMALL_SIDE and not wide_regions(record)[0].is_tile


def inspect_for_eofs(
    record: Record, axis: Axis, scaling: Scaling, count: int, runner: Runner
) -> tuple[Inspection, FirstBundles | None]:
    """The statistics, and the start of the iteration if the record is too large for exact EOFs."""
    if _has_few_rows(record) or _has_few_columns(record):
        return inspect_wide(record, axis, runner), None
    width = count + (max(count, 20) if record.is_large else max(2 * count, 60))
    guess = guess_eofs(record, axis, scaling, width - _RANDOM_PROBES, runner)
    inspection, better = inspect_and_improve(record, axis, guess, width, runner)
    return inspection, FirstBundles([guess.patterns, better], guess.scale > 0)


def leading_eofs(
    matrix: RecordMatrix, preparation: Preparation, count: int, start: FirstBundles | None
) -> tuple[Array, Array]:
    """At most `count` EOFs, as (eof, column), and their `components`."""
    components = None
    if start is not None:
        eofs, components = _iterate(matrix, preparation, count, start)
    elif _has_few_rows(matrix.record):
        eofs, components = matrix.decomposed(count)
    else:
        eofs = subspace.from_covariance(matrix.covariance(), count)
    phases = subspace.upright(eofs)
    eofs = np.ascontiguousarray(adjoint(eofs * phases))
    if components is None:
        return eofs, matrix.components(eofs)
    return eofs, matrix.blanked(components * phases)


@single_threaded_blas()
def _iterate(
    matrix: RecordMatrix, preparation: Preparation, count: int, start: FirstBundles
) -> tuple[Array, Array]:
    """Block Krylov iteration. Any regions build the same subspace."""
    if preparation.fill.any():  # the mean is part of data that is not centred
        start.bundles[0] = np.column_stack([start.bundles[0], preparation.fill.conj()])
    basis: list[Array] = []
    scale = preparation.scale[:, None]
    while start.bundles:
        basis.append(subspace.fresh_directions(start.bundles.pop(0) * scale, basis)[0])
    # A first bundle that missed some cells is worth little, so one more may follow.
    poor = basis[0].shape[1] < count or not start.seen[preparation.scale > 0].all()
    most = _MOST_BUNDLES + poor
    shape = matrix.record.members, matrix.record.length, -1
    image, bundle = matrix.times(*basis, back=basis[1].shape[1])
    images = np.split(image.reshape(matrix.usable.size, -1), [basis[0].shape[1]], axis=1)
    before = subspace.best_within(images[:1], count)[0]
    while True:
        variances, best = subspace.best_within(images, count)
        done = subspace.has_converged(before, variances, count) or not images[-1].size
        if done or len(basis) == most:
            return subspace.combine(basis, best), subspace.combine(images, best).reshape(shape)
        if not matrix.spans_features:
            image, bundle = matrix.adjoint_times(images[-1].reshape(shape))
        fresh, weights = subspace.fresh_directions(bundle, basis)
        if not fresh.size:
            image = images[0][:, :0]
        elif matrix.spans_rows and not matrix.spans_features:
            image = subspace.combine([*images, image.reshape(len(images[0]), -1)], weights)
        else:
            image, bundle = matrix.times(fresh, back=fresh.shape[1] * (len(basis) + 1 < most))
        basis.append(fresh)
        images.append(image.reshape(len(images[0]), fresh.shape[1]))
        before = variances


def automatic_eofs(samples: int) -> int:
    """How many EOFs to keep of a wide field."""
    fewest = min(thresholds.FEWEST_EOFS, samples // 10)
    return max(1, fewest, min(thresholds.MOST_EOFS, round(math.sqrt(samples) / 4)))
