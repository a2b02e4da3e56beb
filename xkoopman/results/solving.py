"""Choosing the rank, solving, and saying when the answer deserves doubt."""

from dataclasses import dataclass, replace

import numpy as np

from xkoopman.errors import DataError, warn
from xkoopman.numerics.arrays import Array
from xkoopman.numerics.solver import Solution, Solver
from xkoopman.results.options import SolveOptions
from xkoopman.results.state import State

_SAMPLES_FOR_EACH_DUAL_ROW = 5
_GROWING = 1 + 1e-6


@dataclass(frozen=True)
class Solved:
    """A solution for a single series, and the settings that gave it."""

    options: SolveOptions
    eigenvalues: Array  # (mode,)
    right: Array  # (row, mode)
    left: Array  # (mode, row)
    variance_fraction: Array
    operator: Array

    @property
    def rank(self) -> int:
        return len(self.eigenvalues)


def solver_for(state: State, options: SolveOptions, *ranks: int) -> Solver:
    """The solver, if the state allows this method and these ranks."""
    if options.method == "robust" and not state.window.has_dual:
        raise DataError(
            'This Gram comes from a fit with method="edmd", and holds no dual. Solve it with '
            'method="edmd", or make one that serves both methods with data.koopman.gram(...).'
        )
    solver = Solver(state.moments(), options.method, options.whiten)
    largest = int(solver.supported_rank[0])
    if not largest:
        raise DataError(
            "The data is constant within its complete windows, or has nothing in common with "
            "its dual, so it supports no mode. Check the selection, or use fewer delays."
        )
    if max(ranks, default=0) > largest:
        raise DataError(
            f"rank={max(ranks)} is more than the data supports: the largest is {largest}, from "
            f"{state.window.features} features, delays={state.window.delays} and {state.count} "
            "complete windows. Lower the rank, or add delays or EOFs."
        )
    return solver


def solution_at(solver: Solver, rank: int, state: State) -> Solution:
    """The solution, with fractions of the variance of the whole field and not of its EOFs."""
    solution = solver.solve(rank)
    return replace(solution, variance_fraction=solution.variance_fraction * state.data.captured)


def solve(state: State, options: SolveOptions) -> Solved:
    rank = options.rank
    solver = solver_for(state, options, *([rank] if isinstance(rank, int) else []))
    if rank == "auto":
        rank = max(int(solver.signal_rank[0]), 1)
    elif rank is None:
        rank = int(solver.supported_rank[0])
    solution = solution_at(solver, rank, state)
    operator = solver.full_operator if options.rank is None else solver.reduced_operator
    solved = Solved(
        options,
        solution.eigenvalues[0],
        solution.right[0],
        solution.left[0],
        solution.variance_fraction[0],
        operator(rank)[0],
    )
    if doubt := _doubt(state, solver, solved):
        warn(doubt)
    return solved


def _grows(eigenvalues: Array) -> bool:
    return bool(np.abs(eigenvalues).max() > _GROWING)


def _doubt(state: State, solver: Solver, solved: Solved) -> str | None:
    rows, count = state.window.dual.size, state.count
    crowded = solved.options.method == "robust" and rows * _SAMPLES_FOR_EACH_DUAL_ROW > count
    if crowded and solver.dual_rank[0] * _SAMPLES_FOR_EACH_DUAL_ROW > count:
        return (
            f"The dual has {rows} rows for {count} samples, too many to average the noise away, "
            "so the eigenvalues are biased as plain DMD's are. Use fewer delays or fewer eofs, "
            "or a longer record."
        )
    if not solver.stands_above_noise()[0]:
        return (
            "Nothing stands above noise: the record shows no more memory than chance would give, "
            "so these modes mean nothing. Try a longer record, fewer delays or eofs, or a time "
            "step that is shorter than the memory you expect."
        )
    if solved.options.rank != "auto" and _grows(solved.eigenvalues):
        signal = int(solver.signal_rank[0])
        if solved.rank > signal:
            return (
                f"A mode grows, and rank {solved.rank} reaches into the noise: only {signal} "
                f'directions stand above it. Try rank={max(signal, 1)} or rank="auto", and '
                "compare ranks with model.gram.scan()."
            )
    return None
