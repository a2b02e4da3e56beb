"""The spectrum with labels: its error bars, its seasons, and scans over many settings."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product

import numpy as np
import xarray as xr

from xkoopman.arguments import confidence, listed, whole_number
from xkoopman.arrays import Array
from xkoopman.covariance.record_sums import RecordSums
from xkoopman.errors import Advice, DataError
from xkoopman.estimation import replicates
from xkoopman.estimation.estimate import Estimate, estimate
from xkoopman.estimation.intervals import Intervals
from xkoopman.estimation.solver import SolveOptions
from xkoopman.fitting.fit import Fit, checked_estimate, modes_of
from xkoopman.fitting.oscillations import LEVEL, oscillations
from xkoopman.fitting.tables import LONG_NAMES, labelled, spectrum_table
from xkoopman.fitting.training import Training
from xkoopman.inputs.time.seasons import mid_months
from xkoopman.statespace.modes import persists, rates_and_times

_WIDEST_MEMORY = np.log(100)  # Bounds that lie further off than this factor say nothing.
_TOO_SHORT = "The record is too short for them."


def confidence_intervals(fit: Fit, level: float) -> tuple[xr.Dataset, list[str | Advice]]:
    """Return the intervals, and the reasons why any of them are unbounded."""
    widths, clock = fit.error_bars.of_modes(confidence(level)), fit.training.clock
    half_widths, is_real = (widths.growth, widths.angle), fit.training.is_real
    bounds = replicates.bounds(fit.modes.eigenvalues, *half_widths, clock.time_step, is_real)
    table = labelled(bounds, ("mode", "bound"), clock)
    table = table.assign_attrs(level=float(level), method=_method(widths.simulated))
    table = table.assign_coords(mode=range(fit.rank), bound=["lower", "upper"])
    return table, list(_reasons(widths, fit))


def oscillation_table(fit: Fit) -> xr.Dataset:
    rows, clock = oscillations(fit).rows, fit.training.clock
    values = {
        name: np.reshape([getattr(x, name) for x in rows], (-1, 3)) * clock.time_step
        for name in ("period", "decay_time")
    }
    shares = {"variance_fraction": np.array([row.share for row in rows], float)}
    table = labelled({name: x[:, 0] for name, x in values.items()} | shares, ["oscillation"], clock)
    for name, x in values.items():
        attrs = table[name].attrs | {
            "long_name": f"bounds of the {LONG_NAMES[name]}",
            "level": LEVEL,
        }
        table[f"{name}_bounds"] = ("oscillation", "bound"), x[:, 1:], attrs
    windows = [row.fit.training.window for row in rows]
    settings = {
        "rank": [row.fit.rank for row in rows],
        "delays": [window.delays for window in windows],
        "gap": [window.dual_lag for window in windows],
        "dual_delays": [window.dual_delays or 0 for window in windows],
        "averaged_steps": [row.step for row in rows],
        "focus_mode": [row.mode for row in rows],
    }
    coords = {name: ("oscillation", np.array(x, int)) for name, x in settings.items()}
    return table.assign_coords(coords).assign_coords(
        oscillation=range(len(rows)), bound=["lower", "upper"]
    )


def focus(fit: Fit, number: int) -> tuple[Fit, int]:
    """Return the fit that one of the oscillations comes from, and its mode there."""
    rows, training = oscillations(fit).rows, fit.training
    if (number := whole_number("oscillation", number, 0)) >= len(rows):
        raise DataError(
            f"There is no oscillation {number}: the record shows {len(rows)} with bounds. "
            "See oscillations(), or spectrum for all the modes."
        )
    if (step := rows[number].step) == 1:
        return rows[number].fit, rows[number].mode
    call, clock = f'coarsen({{{training.dim!r}: {step}}}, boundary="trim")', training.clock
    if training.has_absences and clock.kind == "date" and clock.scale in ("second", "month"):
        # Blocks of rows would reach across the gaps.
        frequency = f"{round(step * clock.step)}{'MS' if clock.scale == 'month' else 's'}"
        call = f"resample({{{training.dim!r}: {frequency!r}}})"
    data = "model.anomalies(data)" if training.anomalies else "data"
    raise DataError(
        f"This oscillation is too slow for the model's time step, and comes from means of {step} "
        f"steps. For its modes, fit {data}.{call}.mean()."
    )


def intervals_to_draw(fit: Fit, level: float) -> xr.Dataset:
    """Return the intervals or, for a model that was edited, ones of no width and no `level`."""
    if not fit.edit:
        return confidence_intervals(fit, level)[0]
    return fit.spectrum().expand_dims(bound=2, axis=1).assign_attrs(level=None)


def memory(fit: Fit, level: float | None) -> xr.Dataset:
    """Return the signal's e-folding time, its bounds at any `level`, and the share of noise."""
    steps, clock = float(fit.statistics.memory.steps[0]), fit.training.clock
    time = {"long_name": "e-folding time of the signal's autocorrelation", "units": clock.units}
    share = {"long_name": "fraction of variance that is white noise", "units": "1"}
    table = xr.Dataset({"e_folding_time": ((), steps * clock.time_step, time)})
    if level is not None and not fit.edit:
        width, bounds = fit.error_bars.of_memory(steps, confidence(level)), [0.0, np.inf]
        if width < _WIDEST_MEMORY and fit.estimate.solver.stands_above_noise()[0]:
            bounds = list(steps * clock.time_step * np.exp([-width, width]))
        table["e_folding_time_bounds"] = "bound", bounds, time | {"level": float(level)}
        table = table.assign_coords(bound=["lower", "upper"])
    return table.assign(noise_fraction=((), fit.noise_fraction, share))


def _method(simulated: Array) -> str:
    if simulated.all() or not simulated.any():
        return "simulation" if simulated.any() else "jackknife"
    return f"jackknife, and simulation for modes {np.flatnonzero(simulated).tolist()}"


def _reasons(widths: Intervals, fit: Fit) -> Iterator[str | Advice]:
    noisy, short = (np.flatnonzero(each).tolist() for each in (widths.noisy, widths.short))
    resolved, clock = fit.rank - len(noisy), fit.training.clock
    if noisy:
        yield Advice(
            f"The intervals of modes {noisy} are unbounded: these modes cannot be matched from one "
            "sample of the record to another, and may be noise. "
            + ("The others may be steadier with {rank}." if resolved else _TOO_SHORT),
            rank=resolved,
        )
    if short:
        yield (
            f"The intervals of modes {short} are unbounded: blocks of "
            f"{fit.training.sums.blocks.length * clock.time_step:g} {clock.units} are too few or "
            "too short for their memory, and this model cannot be simulated, as it grows, has a "
            f"source or is too large. {_TOO_SHORT}"
        )


def by_season(fit: Fit) -> xr.Dataset:
    if not (cycle := fit.system.cycle if fit.training.window.harmonics else None):
        raise DataError("This model has the same dynamics all year. Fit it with seasonal=1.")
    clock = fit.training.clock
    middles = cycle.phases(mid_months(clock, cycle.anchor))
    eigenvalues = cycle.monthly_eigenvalues(middles, fit.modes.eigenvalues)
    values = {"eigenvalue": eigenvalues, **rates_and_times(eigenvalues, clock.time_step)}
    table = labelled(values, ("month", "mode"), clock)
    return table.assign_coords(month=range(1, 13), mode=range(fit.rank))


def scan(
    training: Training,
    options: SolveOptions,
    ranks: Iterable[int],
    delays: Iterable[int] | None = None,
    gaps: Iterable[int] | None = None,
) -> xr.Dataset:
    """Return the spectrum at each rank, in each window. A rank that is not supported is NaN."""
    rising = _rising("ranks", ranks, 1)
    if gaps is not None and (options.method == "edmd" or not training.window.has_dual):
        raise DataError("gaps belong to the dual, and EDMD has none. Leave them out.")
    sides = {
        "delays": [training.window.delays] if delays is None else _rising("delays", delays, 0),
        "gap": [training.window.dual_lag] if gaps is None else _rising("gaps", gaps, 0),
    }
    # The longest window comes first, so that one that does not fit is refused at once.
    options = replace(options, rank=rising[-1])
    longest = checked_estimate(_within(training, sides["delays"][-1], sides["gap"][-1]), options)
    tables = [
        at_ranks(training, estimate(_within(training, *pair).moments(), options), rising)
        for pair in list(product(*sides.values()))[:-1]
    ] + [at_ranks(training, longest, rising)]
    width = len(sides["gap"])
    nested = [tables[at : at + width] for at in range(0, len(tables), width)]
    table = xr.concat([xr.concat(at, "gap") for at in nested], "delays").assign_coords(sides)
    absent = [name for name, given in zip(sides, (delays, gaps), strict=True) if given is None]
    return table.squeeze(absent, drop=True)


def at_ranks(training: Training, fitted: Estimate, rising: list[int]) -> xr.Dataset:
    """Return the spectrum at each of the `rising` ranks, from the factors of one estimate."""
    shape = len(rising), rising[-1]
    eigenvalues, fractions = np.full(shape, complex(np.nan, np.nan)), np.full(shape, np.nan)
    stable = np.zeros(shape, bool)
    for at, rank in enumerate(rank for rank in rising if rank <= fitted.solver.supported_rank[0]):
        modes = modes_of(Estimate(fitted.solver, rank), training)
        eigenvalues[at, :rank] = modes.eigenvalues
        fractions[at, :rank] = modes.variance_fraction
        if at:
            earlier = eigenvalues[at - 1, : rising[at - 1]]
            stable[at, :rank] = persists(modes.eigenvalues, earlier)
    table = spectrum_table(eigenvalues, fractions, ("rank", "mode"), training.clock)
    table["stable"] = ("rank", "mode"), stable, {"long_name": "also found at the rank before"}
    return table.assign_coords(rank=rising)


def _rising(name: str, values: Iterable[int], least: int) -> list[int]:
    given: list[int] = listed(values)
    if not given or isinstance(values, int):
        raise DataError(f"{name} must list some numbers, such as range(2, 13); got {values!r}.")
    return sorted({whole_number(f"Each of {name}", value, least) for value in given})


def _within(training: Training, delays: int, lag: int) -> RecordSums:
    """Return the sums of a window that fits inside the Gram's own."""
    summed = training.window
    window = summed if training.fixed_dual else summed.with_delays(delays)
    window = replace(window, delays=delays, dual_lag=lag)
    if window.span > summed.span:
        raise DataError(
            f"delays={delays} with gap={lag} spans {window.span} steps, but the Gram's own spans "
            f"{summed.span}. Scan smaller ones, or make the Gram with the largest delays and gap."
        )
    return training.sums.within(window)
