"""One fit for each point of a record: the same passes and solver, along their batch axis."""

from collections.abc import Sequence
from dataclasses import replace
from operator import getitem

import numpy as np

from xkoopman.numerics.arrays import Array
from xkoopman.numerics.moments import Moments
from xkoopman.numerics.preparation import Preparation, Scaling
from xkoopman.numerics.solver import Solver
from xkoopman.numerics.sums import add
from xkoopman.options import SolveOptions
from xkoopman.streaming.axis import Axis
from xkoopman.streaming.execution import assemble
from xkoopman.streaming.findings import Findings, survey_narrow
from xkoopman.streaming.lagged import Summation, Summed, sum_windows, window_regions
from xkoopman.streaming.plan import Argument, Call, Chunk, Shared, Step, Values, dask_arrays
from xkoopman.streaming.record import Record, is_lazy
from xkoopman.streaming.refusals import refuse_culprits, refuse_missing
from xkoopman.streaming.regions import point_cuts, sizes_of

_MATRIX_VALUES = 2**22
_IN_MEMORY_VALUES = 2**20
_FEWEST_POINTS = 64

_Preparing = dict[tuple[int, ...], Step[tuple[list[Preparation], Array]]]  # for each box of points


def fit_points(
    records: Sequence[Record],
    scalings: tuple[Scaling, ...],
    axis: Axis,
    summation: Summation,
    rank: int,
    options: SolveOptions,
) -> Values:
    """A complex array of (*points, 2 * rank + 2), lazy if a record is.

    It holds the eigenvalues, the variance fractions, the sample count and the significance.
    """
    window, data = summation.window, records[0]
    most = _MATRIX_VALUES // (window.span * window.summed_channels) ** 2
    lazy = any(is_lazy(array) for record in records for array in record.arrays)
    if not lazy:
        values = data.members * data.length * data.features
        most = min(most, max(_IN_MEMORY_VALUES // values, _FEWEST_POINTS))
    cuts = point_cuts(data, most)
    boxes = {
        index: tuple(side[at] for side, at in zip(cuts, index, strict=True))
        for index in np.ndindex(*map(len, cuts))
    }
    regions = {index: window_regions(records, window, box) for index, box in boxes.items()}
    prepared: _Preparing = {}
    for index in boxes:
        surveys = [survey_narrow(record, axis, regions[index]) for record in records]
        prepared[index] = Call(_prepare, surveys, scalings, summation, data.members * data.length)
    if lazy:
        records, prepared = _read_again(records, prepared, [len(side) for side in cuts])
    else:
        prepared = {index: Shared(step) for index, step in prepared.items()}
    steps = {}
    for index, box in boxes.items():
        preparations, origin = (Call[Argument](getitem, prepared[index], at) for at in range(2))
        summed = sum_windows(records, preparations, origin, axis, summation, regions[index])
        choices = summation, scalings[0].center, rank, options
        steps[*index, 0] = Call(
            _solve, summed, preparations, origin, tuple(sizes_of(box)), *choices
        )
    return assemble(steps, [*map(sizes_of, cuts), [2 * rank + 2]], complex)


def _read_again(
    records: Sequence[Record], prepared: _Preparing, counts: list[int]
) -> tuple[list[Record], _Preparing]:
    """Make the second pass read its chunks anew, once the first is over, so that none are held."""
    from xkoopman.streaming.graph import lazy_array, read_again

    first_pass = lazy_array(prepared, [[1] * count for count in counts], object)
    arrays = dask_arrays(list(prepared.values()))
    later = {id(array): read_again(array, first_pass) for array in arrays}
    return (
        [replace(r, arrays=tuple(later.get(id(a), a) for a in r.arrays)) for r in records],
        {index: Chunk(first_pass, index) for index in prepared},
    )


def _prepare(
    findings: list[Findings], scalings: Sequence[Scaling], summation: Summation, rows: int
) -> tuple[list[Preparation], Array]:
    preparations, means = [], []
    for found, scaling in zip(findings, scalings, strict=True):
        refuse_culprits(found.extremes.values())
        if summation.missing == "raise":
            refuse_missing(found.survey.count[found.survey.alive] < rows)
        preparation = Preparation.fitted(found.survey, scaling)
        preparations.append(preparation)
        means.append((preparation.fill * preparation.scale).reshape(-1, sum(scaling.sizes)))
    return preparations, summation.channels(means)


def _solve(
    summed: Summed,
    preparations: Sequence[Preparation],
    origin: Array,
    shape: tuple[int, ...],
    summation: Summation,
    center: bool,
    rank: int,
    options: SolveOptions,
) -> Array:
    results = np.full((len(origin), 2 * rank + 2), complex(np.nan, np.nan))
    results[:, -2:] = 0
    if summed.partial.sums:
        sums = add(list(summed.partial.sums.values()))
        solver = Solver(Moments(sums, summation.window, origin, center), options)
        solution = solver.solve(rank)
        sound = (solver.supported_rank >= rank) & (solver.moments.count > summation.window.now.size)
        sound &= ~solver.moments.unpaired
        sound &= preparations[0].variance.reshape(len(origin), -1).any(axis=1)
        found = np.concatenate([solution.eigenvalues, solution.variance_fraction], axis=1)
        results[sound, :-2] = found[sound]
        results[:, -2], results[:, -1] = sums.count, sound & solver.stands_above_noise()
    return results.reshape(*shape, -1)
