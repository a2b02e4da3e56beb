"""Choosing the rank, and solving."""

from xkoopman.errors import DataError, warn
from xkoopman.fitting.doubts import doubts
from xkoopman.fitting.state import Solved, State
from xkoopman.numerics.prediction import best_rank
from xkoopman.numerics.solver import Solution, Solver
from xkoopman.options import SolveOptions


def solver_for(state: State, options: SolveOptions, rank: int) -> Solver:
    """The solver, if the state allows this method and this rank."""
    if options.method == "robust" and not state.window.has_dual:
        raise DataError(
            'This Gram comes from a fit with method="edmd", and holds no dual. Solve it with '
            'method="edmd", or make one that serves both methods with data.koopman.gram(...).'
        )
    solver = Solver(state.moments, options)
    if solver.moments.unpaired[0]:
        raise DataError(
            f'missing="pairwise" finds no pairs of values at some lag below {state.window.span} '
            "steps. Use fewer delays or, if the gaps are regular, keep only the steps with values."
        )
    largest = int(solver.supported_rank[0])
    if not largest:
        raise DataError(
            "The data is constant within its complete windows, or has nothing in common with "
            "its dual, so it supports no mode. Check the selection, or use fewer delays."
        )
    if rank > largest:
        raise DataError(
            f"rank={rank} is more than the data supports: the largest is {largest}, from "
            f"{state.window.features} features, delays={state.window.delays} and {state.count} "
            "complete windows. Lower the rank, or add delays or EOFs."
        )
    return solver


def solution_at(solver: Solver, rank: int, state: State) -> Solution:
    """The solution, with fractions of the variance of the whole field and not of its EOFs."""
    solution = solver.solve(rank)
    return solution._replace(variance_fraction=solution.variance_fraction * state.data.captured)


def _automatic_rank(solver: Solver, options: SolveOptions) -> int:
    """By prediction for the default fit, and otherwise by counting what stands above noise."""
    moments, edge = solver.moments, int(solver.signal_rank[0])
    if (
        edge
        and not moments.roughness.any()
        and options.method == "robust"
        and options.whiten
        and moments.window.has_plain_dual
    ):
        return best_rank(solver, moments).rank
    return max(edge, 1)


def solve(state: State, options: SolveOptions) -> Solved:
    rank, solver = options.rank, solver_for(state, options, options.least_rank)
    if rank == "auto":
        rank = _automatic_rank(solver, options)
    elif rank is None:
        rank = int(solver.supported_rank[0])
    solution = solution_at(solver, rank, state)
    operator = solver.full_operator if options.rank is None else solver.reduced_operator
    solved = Solved(options, *(part[0] for part in (*solution, operator(rank))))
    for reason in doubts(state, solver, solved):
        warn(reason)
    return solved
