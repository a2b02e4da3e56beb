"""The leading EOFs and principal components of a wide record: exactly, or by iteration."""

from typing import NamedTuple

import numpy as np

from xkoopman.numerics import subspace
from xkoopman.numerics.arrays import Array, adjoint
from xkoopman.numerics.preparation import Preparation, Scaling
from xkoopman.streaming.axis import Axis
from xkoopman.streaming.execution import Runner
from xkoopman.streaming.findings import Findings
from xkoopman.streaming.head import guess_eofs
from xkoopman.streaming.record import Record
from xkoopman.streaming.record_matrix import RecordMatrix
from xkoopman.streaming.regions import wide_regions
from xkoopman.streaming.wide_survey import survey_and_improve, survey_wide

_SMALL_SIDE = 1024
_SMALL_MATRIX = 2**24
_RANDOM_PROBES = 4
_MOST_BLOCKS = 3


class Start(NamedTuple):
    """The first two blocks of the iteration, as (column, k) patterns before scaling."""

    blocks: list[Array]
    seen: Array  # the columns that the first block knows of


def _has_few_rows(record: Record) -> bool:
    rows = record.members * record.length
    return rows < record.features and rows <= min(2 * _SMALL_SIDE, _SMALL_MATRIX / record.features)


def _has_few_columns(record: Record) -> bool:
    return record.features <= _SMALL_SIDE and not wide_regions(record)[0].is_tile


def survey_for_eofs(
    record: Record, axis: Axis, scaling: Scaling, count: int, runner: Runner
) -> tuple[Findings, Start | None]:
    """The survey, and the start of the iteration if the record is too large for exact EOFs."""
    if _has_few_rows(record) or _has_few_columns(record):
        return survey_wide(record, axis, runner), None
    width = count + (max(count, 20) if record.is_large else max(2 * count, 60))
    guess = guess_eofs(record, axis, scaling, width - _RANDOM_PROBES, runner)
    findings, better = survey_and_improve(record, axis, guess, width, runner)
    return findings, Start([guess.patterns, better], guess.scale > 0)


def leading_eofs(
    matrix: RecordMatrix, preparation: Preparation, count: int, start: Start | None
) -> tuple[Array, Array]:
    """At most `count` EOFs, as (eof, column), and their `components`."""
    components = None
    if start is not None:
        eofs, components = _iterate(matrix, preparation, count, start)
    elif _has_few_rows(matrix.record):
        eofs, components = matrix.decomposed(count)
    else:
        eofs = subspace.from_covariance(matrix.covariance(), count)
    turn = subspace.upright(eofs)
    eofs = np.ascontiguousarray(adjoint(eofs * turn))
    if components is None:
        return eofs, matrix.components(eofs)
    return eofs, matrix.blanked(components * turn)


def _iterate(
    matrix: RecordMatrix, preparation: Preparation, count: int, start: Start
) -> tuple[Array, Array]:
    """Block Krylov iteration. Any regions build the same subspace."""
    if preparation.fill.any():  # the mean is part of data that is not centred
        start.blocks[0] = np.column_stack([start.blocks[0], preparation.fill.conj()])
    basis: list[Array] = []
    scale = preparation.scale[:, None]
    while start.blocks:
        basis.append(subspace.fresh_directions(start.blocks.pop(0) * scale, basis)[0])
    # A first block that missed some cells is worth little, so one more may follow.
    most = _MOST_BLOCKS + (basis[0].shape[1] < count or not start.seen[preparation.scale > 0].all())
    shape = matrix.record.members, matrix.record.length, -1
    image, block = matrix.times(*basis, back=basis[1].shape[1])
    images = np.split(image.reshape(matrix.usable.size, -1), [basis[0].shape[1]], axis=1)
    before = subspace.best_within(images[:1], count)[0]
    while True:
        variances, best = subspace.best_within(images, count)
        done = subspace.has_converged(before, variances, count) or not images[-1].size
        if done or len(basis) == most:
            return subspace.combine(basis, best), subspace.combine(images, best).reshape(shape)
        if not matrix.spans_features:
            image, block = matrix.adjoint_times(images[-1].reshape(shape))
        fresh, weights = subspace.fresh_directions(block, basis)
        if not fresh.size:
            image = images[0][:, :0]
        elif matrix.spans_rows and not matrix.spans_features:
            image = subspace.combine([*images, image.reshape(len(images[0]), -1)], weights)
        else:
            image, block = matrix.times(fresh, back=fresh.shape[1] * (len(basis) + 1 < most))
        basis.append(fresh)
        images.append(image.reshape(len(images[0]), fresh.shape[1]))
        before = variances
