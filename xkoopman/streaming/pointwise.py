"""One fit for each point of a record: the same passes and solver, along their batch axis."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xkoopman.numerics.arrays import Array
from xkoopman.numerics.moments import Moments
from xkoopman.numerics.preparation import Preparation, Recipe
from xkoopman.numerics.solver import Solver
from xkoopman.numerics.sums import add
from xkoopman.streaming.axis import Axis
from xkoopman.streaming.execution import assemble
from xkoopman.streaming.findings import Findings, survey_narrow
from xkoopman.streaming.lagged import Summation, Summed, sum_windows, window_slabs
from xkoopman.streaming.plan import Call, Chunk, Shared, dask_arrays
from xkoopman.streaming.record import Record, is_lazy
from xkoopman.streaming.refusals import refuse_culprits, refuse_missing
from xkoopman.streaming.regions import point_cuts, sizes_of

_MATRIX_VALUES = 2**22
_IN_MEMORY_VALUES = 2**20
_FEWEST_POINTS = 64


def fit_points(
    records: Sequence[Record],
    recipes: Sequence[Recipe],
    axis: Axis,
    summation: Summation,
    rank: int,
    method: str,
    whiten: bool,
) -> Any:
    """A complex array of (*points, 2 * rank + 2), lazy if a record is.

    It holds the eigenvalues, the variance fractions, the sample count and the significance.
    """
    window, data = summation.window, records[0]
    most = _MATRIX_VALUES // (window.span * window.channels) ** 2
    lazy = any(is_lazy(array) for record in records for array in record.arrays)
    if not lazy:
        values = data.members * data.length * data.features
        most = min(most, max(_IN_MEMORY_VALUES // values, _FEWEST_POINTS))
    cuts = point_cuts(data, most)
    boxes = {
        index: tuple(side[at] for side, at in zip(cuts, index, strict=True))
        for index in np.ndindex(*map(len, cuts))
    }
    regions = {index: window_slabs(records, window, box) for index, box in boxes.items()}
    prepared: dict[tuple[int, ...], Any] = {
        index: Call(
            _prepare,
            [survey_narrow(record, axis, regions[index]) for record in records],
            tuple(recipes),
            summation,
            data.members * data.length,
        )
        for index in boxes
    }
    if lazy:
        records, prepared = _read_again(records, prepared, [len(side) for side in cuts])
    else:
        prepared = {index: Shared(step) for index, step in prepared.items()}
    steps = {}
    for index, box in boxes.items():
        preparations, origin = (Call(_item, prepared[index], at) for at in range(2))
        summed = sum_windows(records, preparations, origin, axis, summation, regions[index])
        choices = summation, recipes[0].center, rank, method, whiten
        steps[*index, 0] = Call(
            _solve, summed, preparations, origin, tuple(sizes_of(box)), *choices
        )
    return assemble(steps, [*map(sizes_of, cuts), [2 * rank + 2]], complex)


def _read_again(
    records: Sequence[Record], prepared: dict[tuple[int, ...], Any], counts: list[int]
) -> tuple[list[Record], dict[tuple[int, ...], Any]]:
    """Make the second pass read its chunks anew, once the first is over, so that none are held."""
    from xkoopman.streaming.graph import read_again

    first_pass = assemble(prepared, [[1] * count for count in counts], object)
    arrays = dask_arrays(list(prepared.values()))
    later = {id(array): read_again(array, first_pass) for array in arrays}
    return (
        [replace(r, arrays=tuple(later.get(id(a), a) for a in r.arrays)) for r in records],
        {index: Chunk(first_pass, index) for index in prepared},
    )


def _item(values: Sequence[Any], index: int) -> Any:
    return values[index]


def _prepare(
    findings: list[Findings], recipes: Sequence[Recipe], summation: Summation, rows: int
) -> tuple[list[Preparation], Array]:
    preparations, means = [], []
    for found, recipe in zip(findings, recipes, strict=True):
        refuse_culprits(found.extremes.values())
        if summation.missing == "raise":
            refuse_missing(found.survey.count[found.survey.alive] < rows)
        preparation = Preparation.fitted(found.survey, recipe)
        preparations.append(preparation)
        means.append((preparation.fill * preparation.scale).reshape(-1, sum(recipe.sizes)))
    return preparations, summation.channels(means)


def _solve(
    summed: Summed,
    preparations: Sequence[Preparation],
    origin: Array,
    shape: tuple[int, ...],
    summation: Summation,
    center: bool,
    rank: int,
    method: str,
    whiten: bool,
) -> Array:
    results = np.full((len(origin), 2 * rank + 2), complex(np.nan, np.nan))
    results[:, -2:] = 0
    if summed.segment.sums:
        sums = add(list(summed.segment.sums.values()))
        solver = Solver(Moments(sums, summation.window, origin, center), method, whiten)
        solution = solver.solve(rank)
        sound = (solver.supported_rank >= rank) & (sums.count > summation.window.now.size)
        sound &= preparations[0].variance.reshape(len(origin), -1).any(axis=1)
        found = np.concatenate([solution.eigenvalues, solution.variance_fraction], axis=1)
        results[sound, :-2] = found[sound]
        results[:, -2], results[:, -1] = sums.count, sound & solver.stands_above_noise()
    return results.reshape(*shape, -1)
