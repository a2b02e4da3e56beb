"""Error bars: from the Gram's blocks or, where those are too short, from simulations."""

from numbers import Real

import numpy as np
import xarray as xr

from xkoopman.errors import DataError
from xkoopman.fitting import replicates
from xkoopman.fitting.growth import held_neutral
from xkoopman.fitting.state import Solved, State
from xkoopman.labels.tables import labelled
from xkoopman.numerics import jackknife
from xkoopman.numerics.arrays import Array
from xkoopman.numerics.correlations import stand_above_noise
from xkoopman.numerics.innovations import Innovations
from xkoopman.numerics.jackknife import Scatter


def confidence_intervals(
    state: State, solved: Solved, level: float
) -> tuple[xr.Dataset, list[str]]:
    """The intervals, and the reasons why any of them are unbounded."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise DataError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    growth, angle, noisy, short = _by_jackknife(state, solved, float(level))
    simulated = np.zeros_like(short)
    if short.any() and (found := _by_simulation(state, solved, float(level))):
        growth, angle = np.where(short, found.growth, growth), np.where(short, found.angle, angle)
        simulated, noisy, short = short, np.where(short, found.unmatched, noisy), simulated
    bounds = jackknife.bounds(solved.eigenvalues, growth, angle, state.clock.time_step)
    table = labelled(bounds, ("mode", "bound"), state.clock)
    table = table.assign_attrs(level=float(level), method=_method(simulated))
    table = table.assign_coords(mode=range(solved.rank), bound=["lower", "upper"])
    return table, _reasons(noisy & ~short, short, state)


def _by_jackknife(state: State, solved: Solved, level: float) -> tuple[Array, Array, Array, Array]:
    """The half-widths; the modes that look like noise; and those whose blocks are too short."""
    steps, span = np.inf if state.blocks.by_member else state.blocks.length, state.window.span
    if len(state.sums) < jackknife.FEWEST_BLOCKS or steps < span / 2:
        unknown, every = np.full(solved.rank, np.inf), np.ones(solved.rank, bool)
        return unknown, unknown, ~every, every
    found = jackknife.scatter(
        solved.eigenvalues, *replicates.leaving_out_blocks(state, solved), steps, level
    )
    return (
        found.growth,
        found.angle,
        found.unmatched,
        found.too_slow | (found.unmatched & (steps < 2 * span)),
    )


def _by_simulation(state: State, solved: Solved, level: float) -> Scatter | None:
    window = state.window
    if (
        window.source_features
        or max(window.now.size, window.dual.size) > replicates.MOST_SIMULATED_ROWS
    ):
        return None
    moments = state.moments
    eigenvalues = held_neutral(state, solved, moments)
    if np.abs(eigenvalues).max() > 1 + 1e-8:
        return None
    found, share = replicates.simulating(
        state, solved, Innovations.of(moments, eigenvalues, solved.right, state.is_real)
    )
    scatter = jackknife.simulated_scatter(eigenvalues, found, level)
    # A simulation takes every mode for real, so noise must be ruled out first.
    noisy = scatter.unmatched | ~stand_above_noise(moments, solved.left)
    held = np.log(np.maximum(np.abs(solved.eigenvalues), 1))
    growth = np.where(noisy, np.inf, scatter.growth * share**0.5 + held)
    return Scatter(
        growth, np.where(noisy, np.inf, scatter.angle * share**0.5), noisy, scatter.too_slow
    )


def _method(simulated: Array) -> str:
    if simulated.all() or not simulated.any():
        return "simulation" if simulated.any() else "jackknife"
    return f"jackknife, and simulation for modes {np.flatnonzero(simulated).tolist()}"


def _reasons(noisy: Array, short: Array, state: State) -> list[str]:
    reasons = []
    if noisy.any():
        reasons.append(
            f"The intervals of modes {np.flatnonzero(noisy).tolist()} are unbounded: these modes "
            "cannot be matched from one sample of the record to another, and may be noise. Try a "
            "lower rank."
        )
    if short.any():
        block = state.blocks.length * state.clock.time_step
        reasons.append(
            f"The intervals of modes {np.flatnonzero(short).tolist()} are unbounded: blocks of "
            f"{block:g} {state.clock.units} are too few or too short for their memory, and this "
            "model cannot be simulated, as it grows, has a source or is too large. Use a longer "
            "record or fewer delays, or remove a trend with detrend=True."
        )
    return reasons
