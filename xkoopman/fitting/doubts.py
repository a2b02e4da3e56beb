"""Reasons to doubt an answer."""

import numpy as np

from xkoopman.fitting.state import Solved, State
from xkoopman.numerics.solver import Solver

_SAMPLES_FOR_EACH_DUAL_ROW = 5
_GROWING = 1 + 1e-6


def doubt(state: State, solver: Solver, solved: Solved) -> str | None:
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
    if solved.options.rank != "auto" and np.abs(solved.eigenvalues).max() > _GROWING:
        signal = int(solver.signal_rank[0])
        if solved.rank > signal:
            return (
                f"A mode grows, and rank {solved.rank} reaches into the noise: only {signal} "
                f'directions stand above it. Try rank={max(signal, 1)} or rank="auto", and '
                "compare ranks with model.gram.scan()."
            )
    return None
