"""The model's power spectrum over the data's own."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from xkoopman.applying import stationary
from xkoopman.applying.forecasting import Forecaster
from xkoopman.labels.dimensions import Labelled
from xkoopman.numerics.arrays import Array, diagonal
from xkoopman.numerics.periodogram import welch
from xkoopman.plots.style import COLOURS, GREY, axes_or_new, literal, number_points

_POINTS = 600
_MOST_MARKS = 6


def draw_power(forecaster: Forecaster, data: Labelled | None, ax: Axes | None) -> Axes:
    state, fit = forecaster.state, forecaster.application
    step, turns = state.clock.time_step, np.angle(fit.eigenvalues) / (2 * np.pi)
    factor, label = _scale(forecaster)
    own = None if data is None else welch(_evenly_spaced(forecaster, data), state.is_real)
    slowest = min(
        np.abs(turns[np.abs(turns) > 1 / state.rows]).min(initial=1) / 4,
        (1 - np.abs(fit.eigenvalues)).min() / 12,
    )
    slowest = (
        max(min(slowest, 0.02), 1 / state.rows)
        if own is None
        else np.abs(own[0][own[0] != 0]).min()
    )
    shown = [mode for mode in fit.by_importance()[:_MOST_MARKS] if abs(turns[mode]) >= slowest]
    rising = np.union1d(np.geomspace(slowest, 0.5, _POINTS), np.abs(turns[shown]))

    def model(frequencies: Array) -> Array:
        densities = stationary.spectral_densities(forecaster, frequencies / step)[1]
        return np.asarray(diagonal(densities).mean(axis=1) * factor)

    curves = {side: model(side * rising) for side in ((1,) if state.is_real else (1, -1))}
    ax = axes_or_new(ax, (6.4, 4.2))
    for side, curve in curves.items():
        dashes, suffix = ("-", "") if side > 0 else ("--", ", negative frequencies")
        if own is not None:
            chosen = side * own[0] > 0
            power = np.where(own[1][chosen] > 0, own[1][chosen] * factor, np.nan)
            ax.plot(
                step / np.abs(own[0][chosen]),
                power,
                dashes,
                color=GREY,
                linewidth=1,
                label=f"data{suffix}",
            )
        ax.plot(step / rising, curve, dashes, color=COLOURS[0], linewidth=2, label=f"model{suffix}")
    ax.set(xscale="log", yscale="log", xlim=(2 * step, step / slowest))
    ax.set(xlabel=literal(f"period ({state.clock.units})"), ylabel=literal(label))
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if slowest > 1e-3 else (1,)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    if shown:
        places = step / np.abs(turns[shown]), model(turns[shown])
        ax.scatter(*places, 30, COLOURS[1], zorder=3, label="modes")
        number_points(ax, shown, *places)
    ax.legend(loc="lower right", fontsize="small")
    return ax


def _scale(forecaster: Forecaster) -> tuple[float, str]:
    """The factor to the density that is drawn, and its name. One series keeps its own units."""
    preparation, clock = forecaster.state.data.preparation, forecaster.state.clock
    factor, scales = stationary.density_factor(forecaster), preparation.scale[preparation.kept]
    fields = forecaster.state.data.grid.fields
    if preparation.eofs is not None or len(fields) > 1 or np.ptp(scales) > 0:
        variance = preparation.power.sum() / preparation.features
        return factor / variance, f"share of variance per cycle / {clock.unit}"
    units = str(fields[0].attrs.get("units", "1"))
    squared = "" if units in ("", "1") else f"{units}² " if units.isalpha() else f"({units})² "
    return factor / scales[0] ** 2, f"power ({squared}{clock.unit})"


def _evenly_spaced(forecaster: Forecaster, data: Labelled) -> Array:
    """The prepared series, with NaN for absent stamps. Very long gaps are cut short."""
    intake, axis = forecaster.state.take(data)
    values = np.asarray(forecaster.application.series(intake, axis))
    steps = np.clip(np.round(np.diff(axis.positions()) / axis.step), 1, axis.length // 4 + 1)
    rows = np.concatenate([[0], steps.cumsum()]).astype(int)
    even = np.full((len(values), rows[-1] + 1, values.shape[2]), np.nan, values.dtype)
    even[:, rows] = values
    return even
