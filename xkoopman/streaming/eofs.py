"""The leading EOFs and principal components of a wide record, in a few reads."""

from dataclasses import replace
from typing import Any

import numpy as np

from xkoopman.numerics import subspace
from xkoopman.numerics.arrays import Array, adjoint, double
from xkoopman.numerics.blocks import merge_by_key
from xkoopman.numerics.preparation import Preparation, usable_rows
from xkoopman.streaming.axis import Axis
from xkoopman.streaming.execution import Runner
from xkoopman.streaming.findings import Findings, corner, from_patches, total
from xkoopman.streaming.plan import WIDE_FOLD, Argument, Call, Fold, Result, Shared, Step
from xkoopman.streaming.record import Record, Region
from xkoopman.streaming.region_matrix import RegionMatrix
from xkoopman.streaming.regions import wide_regions

_SMALL_SIDE = 1024
_SMALL_MATRIX = 2**24
_KRYLOV_BLOCKS = 3
_LARGE_RECORD = 2**26
_NEAR_ZERO = 10  # standard deviations
_SEED = 0

Patches = tuple[dict[tuple[int, int], Array], dict[int, Array]]


def _method(record: Record) -> str:
    rows = record.members * record.length
    if (
        rows < record.features
        and rows <= 2 * _SMALL_SIDE
        and rows * record.features <= _SMALL_MATRIX
    ):
        return "rows"
    if record.features <= _SMALL_SIDE and not wide_regions(record)[0].is_tile:
        return "columns"
    return "krylov"


def _is_large(record: Record) -> bool:
    return record.members * record.length * record.features >= _LARGE_RECORD


def _in_single_precision(record: Record) -> bool:
    """Whether to multiply pieces in float32: twice as fast, and no coarser than the data."""
    return _is_large(record) and all(array.dtype == np.float32 for array in record.arrays)


def random_probes(record: Record, count: int) -> Array | None:
    """The (member, row, probe) numbers that start the iteration, if one is needed.

    They belong to rows and not to chunks, so the answer does not depend on the chunking.
    """
    if _method(record) != "krylov":
        return None
    spare = max(count, 20) if _is_large(record) else max(2 * count, 60)
    shape = record.members, record.length, count + spare
    probes = np.random.default_rng(_SEED).standard_normal(shape)
    return probes.astype(np.float32) if _in_single_precision(record) else probes


def _products(
    matrix: RegionMatrix,
    directions: Array | None,
    series: Array | None,
    both: bool,
    keys: tuple[tuple[int, int], int],
) -> Patches:
    """Multiply by whichever is given, and if `both` multiply the result back."""
    image = None if directions is None else matrix.times(directions)
    back = None if series is None else matrix.adjoint_times(series)
    if both and image is not None:
        back = matrix.adjoint_times(image)
    elif both and back is not None:
        image = matrix.times(back)
    return {} if image is None else {keys[0]: image}, {} if back is None else {keys[1]: back}


def _add_patches(parts: list[Patches]) -> Patches:
    images, backs = zip(*parts, strict=True)
    return merge_by_key(images, total), merge_by_key(backs, total)


def _decompose(matrix: RegionMatrix, count: int) -> tuple[Array, Array]:
    eofs, components = subspace.from_rows(matrix.matrix(), count)
    return eofs, components.reshape(*matrix.region.values.shape[:2], -1)


class RecordMatrix:
    """The prepared record as a matrix A, whose products each cost one read."""

    def __init__(
        self,
        record: Record,
        axis: Axis,
        preparation: Preparation,
        findings: Findings,
        policy: str,
        runner: Runner,
    ) -> None:
        missing = int(preparation.kept.sum()) - findings.present[0, 0]
        self._record, self._axis, self._runner = record, axis, runner
        self._shared = Shared(replace(preparation, eofs=None))
        self.usable = usable_rows(missing, int(preparation.kept.sum()), policy)
        # Anomalies with no NaN need no preparing, and lose no precision without it.
        near_zero = np.abs(preparation.baseline) ** 2 <= _NEAR_ZERO**2 * preparation.variance
        complete = preparation.kept.all() and not missing.any()
        self._as_stored = bool(complete and axis.describe is None and near_zero.all())
        self._regions = wide_regions(record)
        self._dtype = (
            np.float32
            if _in_single_precision(record) and np.isrealobj(preparation.baseline)
            else double(record.dtype, preparation.baseline.dtype)
        )
        self._reads = 0

    def _matrix(self, region: Region) -> Call[RegionMatrix]:
        usable = self.usable[region.members, region.rows]
        return Call(
            RegionMatrix,
            self._record.read(region),
            self._axis.rows(region.rows),
            self._shared,
            self._record.columns(region),
            None if usable.all() else usable,
            self._as_stored and all(array.dtype == self._dtype for array in self._record.arrays),
            self._dtype,
        )

    def _run(self, step: Step[Result]) -> Result:
        self._reads += 1
        return self._runner.run(step, f"EOFs, read {self._reads}")

    def _multiply(
        self, directions: Array | None = None, series: Array | None = None, both: bool = False
    ) -> tuple[Any, Any]:
        """A times `directions`, or A* times `series`; and if `both`, the other times that."""
        whole = Shared(series if self._regions[0].is_tile else directions)
        parts = []
        given: tuple[Argument, Argument]
        for number, region in enumerate(self._regions):
            if region.is_tile:
                columns = self._record.columns(region)
                given = None if directions is None else directions[columns], whole
            else:
                given = whole, None if series is None else series[region.members, region.rows]
            keys = corner(region), number if region.is_tile else 0
            parts.append(Call(_products, self._matrix(region), *given, both, keys))
        images, backs = self._run(Fold(_add_patches, parts, WIDE_FOLD))
        back = None
        if backs:
            back = np.empty((self._record.features, backs[0].shape[1]), backs[0].dtype)
            for number, patch in backs.items():
                back[self._record.columns(self._regions[number])] = patch
        return from_patches(images, self._record) if images else None, back

    def components(self, eofs: Array) -> Array:
        """(member, row, eof) principal components for (eof, column) EOFs; NaN in unusable rows."""
        return self._blanked(self._multiply(adjoint(eofs))[0])

    def _blanked(self, components: Array) -> Array:
        components[~self.usable] = np.nan
        return components

    def reduce(self, count: int, sketch: Array | None) -> tuple[Array, Array]:
        """At most `count` EOFs, as (eof, column), and their `components`.

        `sketch` is A* times the `random_probes`, if the survey has already found it.
        """
        method, components = _method(self._record), None
        if method == "rows":
            whole = Region(slice(0, self._record.members), slice(0, self._record.length))
            step = Fold(_only, [Call(_decompose, self._matrix(whole), count)])
            eofs, components = self._run(step)
        elif method == "columns":
            parts = [
                Call(RegionMatrix.covariance, self._matrix(region)) for region in self._regions
            ]
            eofs = subspace.from_covariance(self._run(Fold(total, parts, WIDE_FOLD)), count)
        else:
            if sketch is None:
                probes = np.asarray(random_probes(self._record, count), float)
                sketch = self._multiply(series=probes)[1]
            eofs, components = self._iterate(sketch, count)
        turn = subspace.upright(eofs)
        eofs = np.ascontiguousarray(adjoint(eofs * turn))
        return eofs, self.components(eofs) if components is None else self._blanked(
            components * turn
        )

    def _iterate(self, block: Array, count: int) -> tuple[Array, Array]:
        """Block Krylov iteration. Any regions build the same subspace, a block each read."""
        basis: list[Array] = []
        images: list[Array] = []
        tiled, variances = self._regions[0].is_tile, np.empty(0)
        shape = self._record.members, self._record.length, -1
        for blocks in range(1, _KRYLOV_BLOCKS + 1):
            if tiled and basis:
                image, block = self._multiply(series=images[-1].reshape(shape), both=True)
                fresh, weights = subspace.fresh_directions(block, basis)
                image = subspace.combine([*images, image.reshape(len(images[0]), -1)], weights)
            else:
                fresh, _ = subspace.fresh_directions(block, basis)
                if fresh.size:
                    image, block = self._multiply(fresh, both=not tiled and blocks < _KRYLOV_BLOCKS)
            if not fresh.size:
                break
            basis.append(fresh)
            images.append(image.reshape(-1, fresh.shape[1]))
            before, (variances, best) = variances, subspace.best_within(images, count)
            if subspace.has_converged(before, variances, count):
                break
        return subspace.combine(basis, best), subspace.combine(images, best).reshape(shape)


def _only(parts: list[Result]) -> Result:
    return parts[0]
