"""Reasons to doubt an answer. Each is a function that gives its message, or None."""

import numpy as np

from xkoopman.fitting.growth import grows_by_accident
from xkoopman.fitting.seasons import seasonal_predictor
from xkoopman.fitting.state import Solved, State
from xkoopman.numerics.solver import Solver

_SAMPLES_FOR_EACH_DUAL_ROW = 5
_GROWING = 1 + 1e-6
_NOTABLE_SEASONS, _DOMINANT_TREND, _NOTABLE_MODE = 0.05, 0.2, 0.05
_RESOLVED = 0.01  # of a harmonic's own frequency
_WINDOWS_IN_A_PERIOD = 6
_SAMPLES_FOR_EACH_PARAMETER, _SAMPLES_FOR_EACH_WAVE = 12, 40


def doubts(state: State, solver: Solver, solved: Solved) -> list[str]:
    """What the record holds that stands in the way; or else the first doubt about the fit."""
    always = _few_years, _crowded_dual, _only_noise
    checks = *always, _rank_in_the_noise, _short_window, _accidental_growth, _growing_year
    of_record = [check(state, solver, solved) for check in (_seasons, _trend)]
    of_fit = (check(state, solver, solved) for check in (always if any(of_record) else checks))
    return [message for message in (*of_record, next(filter(None, of_fit), None)) if message]


def _seasons(state: State, solver: Solver, solved: Solved) -> str | None:
    shares, clock = np.array(state.shares.seasons), state.clock
    angles = 2 * np.pi * clock.step / (clock.year or 1) * np.arange(1, len(shares) + 1)
    misses = np.abs(solved.eigenvalues - np.exp(1j * angles)[:, None]).min(axis=1)
    if shares[misses > _RESOLVED * angles].sum() < _NOTABLE_SEASONS:
        return None
    return (
        f"A seasonal cycle holds {min(shares.sum(), 1):.0%} of the variance, and the modes do not "
        "resolve it, so it distorts them. Pass deseasonalize=True to fit the anomalies."
    )


def _trend(state: State, solver: Solver, solved: Solved) -> str | None:
    if state.shares.trend < _DOMINANT_TREND:
        return None
    exponential = (
        solved.variance_fraction[0] > 0.99 and abs(solved.eigenvalues[0]) > 1 + 0.5 / state.rows
    )
    if exponential and not grows_by_accident(state, solved, solver.moments)[0]:
        return None
    return (
        f"A linear trend holds {state.shares.trend:.0%} of the variance. It reads as a mode that "
        "hardly decays, and can hide others. Pass detrend=True to fit the departures from it."
    )


def _crowded_dual(state: State, solver: Solver, solved: Solved) -> str | None:
    rows, count = state.window.dual.size, int(solver.moments.count[0])
    crowded = solved.options.method == "robust" and rows * _SAMPLES_FOR_EACH_DUAL_ROW > count
    if not (crowded and solver.dual_rank[0] * _SAMPLES_FOR_EACH_DUAL_ROW > count):
        return None
    return (
        f"The dual has {rows} rows for {count} samples, too many to average the noise away, "
        "so the eigenvalues are biased as plain DMD's are. Use fewer delays or fewer eofs, "
        "or a longer record."
    )


def _only_noise(state: State, solver: Solver, solved: Solved) -> str | None:
    if solver.stands_above_noise()[0]:
        return None
    return (
        "Nothing stands above noise: the record shows no more memory than chance would give, "
        "so these modes mean nothing. Try a longer record, fewer delays or eofs, or a time "
        "step that is shorter than the memory you expect."
    )


def _rank_in_the_noise(state: State, solver: Solver, solved: Solved) -> str | None:
    if solved.options.rank == "auto" or np.abs(solved.eigenvalues).max() <= _GROWING:
        return None
    if solved.rank <= (signal := int(solver.signal_rank[0])):
        return None
    return (
        f"A mode grows, and rank {solved.rank} reaches into the noise: only {signal} "
        f'directions stand above it. Try rank={max(signal, 1)} or rank="auto", and '
        "compare ranks with model.gram.scan()."
    )


def _short_window(state: State, solver: Solver, solved: Solved) -> str | None:
    """One or two series show a lasting oscillation only if the window covers a good part of it."""
    window, clock = state.window, state.clock
    if "delays" not in state.automatic or window.features > 2:
        return None
    angles = np.abs(np.angle(solved.eigenvalues))
    lasting = (angles > 0) & (np.abs(solved.eigenvalues) > np.exp(-angles / (2 * np.pi)))
    slow = angles * _WINDOWS_IN_A_PERIOD * window.now.size < 2 * np.pi
    if not (found := lasting & slow & (solved.variance_fraction > _NOTABLE_MODE)).any():
        return None
    steps = 2 * np.pi / angles[found].min()
    return (
        f"The window of {window.delays + 1} steps is too short for a period of about "
        f"{steps * clock.time_step:.3g} {clock.units}, which may be far off. Pass "
        f"delays={round(min(steps / 3, state.count / 8))}, or average to a longer time step."
    )


def _accidental_growth(state: State, solver: Solver, solved: Solved) -> str | None:
    """Growth that would hardly show within the record's length is a neutral mode's scatter."""
    telling = np.abs(solved.eigenvalues) > max(np.exp(1 / state.count), _GROWING)
    if not telling.any():
        return None
    if not (found := telling & grows_by_accident(state, solved, solver.moments)).any():
        return None
    return (
        f"A mode grows by accident: the record does not bear out the growth of modes "
        f"{np.flatnonzero(found).tolist()}, so forecasts hold them neutral. Compare other delays "
        "and ranks with model.gram.scan()."
    )


def _few_years(state: State, solver: Solver, solved: Solved) -> str | None:
    if not (harmonics := state.window.harmonics):
        return None
    waves, in_a_year = 2 * harmonics + 1, (state.clock.year or 0) / state.clock.step
    each = max(_SAMPLES_FOR_EACH_PARAMETER * solved.rank, _SAMPLES_FOR_EACH_WAVE)
    if state.count >= (needed := max(waves * each, (waves + 0.5) * in_a_year)):
        return None
    return (
        f"The record has too few years for seasonal={harmonics} at rank {solved.rank}: "
        f"{state.count / in_a_year:.3g}, where {waves * solved.rank**2} parameters need about "
        f"{needed / in_a_year:.0f}. Use fewer harmonics, a lower rank or a longer record."
    )


def _growing_year(state: State, solver: Solver, solved: Solved) -> str | None:
    if not state.window.harmonics:
        return None
    least = max(np.exp(1 / state.count), np.abs(solved.eigenvalues).max())
    if seasonal_predictor(state, solver, solved.rank).growth <= least:
        return None
    return (
        "The seasonal dynamics grow over the year as a whole, so forecasts hold them neutral. Use "
        "fewer harmonics or a lower rank."
    )
