"""The model's power spectrum over the data's own."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from xkoopman.arrays import Array, diagonal
from xkoopman.covariance.periodogram import periodogram, red_envelope
from xkoopman.errors import DataError
from xkoopman.fitting.fit import Fit
from xkoopman.plots.style import GREY, axes_or_new, colour, literal, number_points, short
from xkoopman.preprocessing.subsample import Excerpt
from xkoopman.records.axis import Axis
from xkoopman.results import stationary
from xkoopman.results.mode_table import ModeTable
from xkoopman.results.modes import (
    by_importance,
)

Periodogram = tuple[Array, Array]
_POINTS = 600
_MOST_MARKS = 6


def own_spectrum(fit: Fit, series: Array, axis: Axis) -> Periodogram:
    """The frequencies and the density of a prepared series."""
    if axis.length < 3:
        raise DataError(
            f"The data has {axis.length} of the 3 steps or more that a power spectrum needs. "
            "Pass a longer record, or none."
        )
    return periodogram(
        Excerpt(series, axis).evenly_spaced(4 * series[..., 0].size), fit.training.is_real
    )


def draw_power(
    fit: Fit,
    own: Periodogram | None,
    ax: Axes | None,
    modelled: bool = True,
    table: ModeTable | None = None,
) -> Axes:
    """Unless it is `modelled`, only the data's spectrum is drawn, with the modes on it.

    Periods have the printout's unit. Beside a `table`, only its oscillations are marked.
    """
    training = fit.training
    step = training.clock.time_step
    cycles = np.angle(fit.system.annual.damped.eigenvalues) / (2 * np.pi)
    factor, label = _scale(fit)
    slowest = _slowest(fit) if own is None else np.abs(own[0][own[0] != 0]).min()
    own_rows = table is None or table.lists_all
    marked = (table.oscillations if table else by_importance(fit)) if own_rows else []
    marks: dict[object, float] = {mode: cycles[mode] for mode in marked}
    if table and not own_rows:
        marks = {f"#{at}": 1 / row.period[0] for at, row in enumerate(table.found.rows)}
    marks = {name: x for name, x in list(marks.items())[:_MOST_MARKS] if abs(x) >= slowest}
    shown = np.array(list(marks.values()))
    unit = (table or ModeTable.of(fit)).period_unit
    shown_step = step * unit.factor
    rising = np.union1d(np.geomspace(slowest, 0.5, _POINTS), np.abs(shown))

    def power(frequencies: Array) -> Array:
        if own is not None and not modelled:
            return np.asarray(np.interp(frequencies, *own) * factor)
        densities = stationary.spectral_densities(fit, frequencies / step)[1]
        return np.asarray(diagonal(densities).mean(axis=1) * factor)

    curves = {side: power(side * rising) for side in ((1,) if training.is_real else (1, -1))}
    ax = axes_or_new(ax, (6.4, 4.2))
    for side, curve in curves.items():
        dashes, suffix = ("-", "") if side > 0 else ("--", ", negative frequencies")
        if own is not None:
            frequencies, density = (each[side * own[0] > 0] for each in own)
            line = shown_step / np.abs(frequencies), density * factor
            ax.plot(*line, dashes, color=GREY, linewidth=1, label=f"data{suffix}")
        if modelled:
            ax.plot(
                shown_step / rising,
                curve,
                dashes,
                color=colour(0),
                linewidth=2,
                label=f"model{suffix}",
            )
    if not fit.edit:
        envelope = _red_envelope(fit, rising, own) * factor
        ax.plot(shown_step / rising, envelope, ":", color=GREY, label="95% of red noise")
    ax.set(xscale="log", yscale="log", xlim=(2 * shown_step, shown_step / slowest))
    ax.set(xlabel=literal(f"period ({short(unit.name)})"), ylabel=literal(label))
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if slowest > 1e-3 else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.margins(y=0.15)
    low, high = ax.get_ylim()
    if high < 30 * low:  # so that the axis has two labels
        ax.set_ylim(np.sqrt(low * high / 30), np.sqrt(low * high * 30))
    if marks:
        places = shown_step / np.abs(shown), power(shown)
        ax.scatter(
            *places, 30, color=colour(1), zorder=3, label="modes" if own_rows else "oscillations"
        )
        number_points(ax, list(marks), *places)
    ax.legend(loc="best", fontsize="small")
    return ax


def _red_envelope(fit: Fit, frequencies: Array, own: Periodogram | None) -> Array:
    """Return it for red noise with the record's variance and its correlation at lag 1."""
    moments, window = fit.estimate.unforced_moments, fit.training.window
    lag_0, lag_1 = (moments.gram(window.samples(h, h + 1), window.samples(0, 1))[0] for h in (0, 1))
    variance, length = np.trace(lag_0).real, fit.sums.length
    # Features that are alike average as few independent ones.
    series = variance**2 / (np.abs(lag_0) ** 2).sum() * max(fit.sums.count // length, 1)
    length = length if own is None else round(1 / np.abs(own[0]).min())
    persistence = min(np.trace(lag_1).real / variance, 1 - 1 / length)
    return np.asarray(
        red_envelope(frequencies, persistence, length, series) * variance / window.features
    )


def _slowest(fit: Fit) -> float:
    """The frequency below which the model's spectrum is flat, or the record says nothing."""
    eigenvalues, least = fit.system.annual.damped.eigenvalues, 1 / fit.training.sums.length
    cycles = np.abs(np.angle(eigenvalues)) / (2 * np.pi)
    flat = min(
        cycles[cycles > least].min(initial=1) / 4, (1 - np.abs(eigenvalues)).min() / 12, 0.02
    )
    return float(max(flat, least))


def _scale(fit: Fit) -> tuple[float, str]:
    """The factor to the density that is drawn, and its name. One series keeps its own units."""
    preparation, clock = fit.training.data.preparation, fit.training.clock
    factor, scales = stationary.density_factor(fit), preparation.scale[preparation.active]
    fields = fit.training.data.grid.fields
    if preparation.eofs is not None or len(fields) > 1 or np.ptp(scales) > 0:
        variance = preparation.power.sum() / preparation.features
        return factor / variance, f"power / variance ({short(clock.unit)})"
    units = short(fields[0].attrs.get("units", "1"), 16)
    squared = "" if units in ("", "1") else f"{units}² " if units.isalpha() else f"({units})² "
    return factor / scales[0] ** 2, f"power ({squared}{clock.unit})"
