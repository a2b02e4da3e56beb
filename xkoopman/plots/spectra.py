"""Figures of periods and decay times."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator

from xkoopman.arrays import Array
from xkoopman.plots.style import (
    GREY,
    LEGEND_ABOVE,
    Style,
    axes_or_new,
    colour,
    literal,
    next_style,
    number_points,
    with_units,
)
from xkoopman.results.mode_table import UNRESOLVED, ModeTable, in_units

_DRAWN = "_xkoopman_spectra"


@dataclass(frozen=True)
class _TimeAxis:
    """A logarithmic axis of times, with a place beyond its end for those that are infinite."""

    low: float
    high: float

    @classmethod
    def around(cls, times: Array, bounds: Array, step: float) -> "_TimeAxis":
        finite, more = (each[np.isfinite(each) & (each > 0)] for each in (times, bounds))
        low, high = (finite.min(), finite.max()) if finite.size else (2 * step, 20 * step)
        low, high = max(more.min(initial=low), low / 5), min(more.max(initial=high), high * 5)
        margin = max(1.3, (4 * low / high) ** 0.5)
        return cls(low / margin, high * margin)

    def beyond(self, share: float) -> float:
        return float(self.high * (self.high / self.low) ** share)

    def place(self, times: Array) -> Array:
        endless = np.isinf(times) | (times < 0)
        return np.where(endless, self.beyond(0.11), np.clip(times, self.low, self.high))

    def draw(self, ax: Axes, side: str, label: str, endless: str) -> None:
        steps: tuple[float, ...] = (1, 2, 5) if self.high / self.low < 300 else (1,)
        steps = (1, 1.5, 2, 3, 5, 7) if self.high / self.low < 12 else steps
        room = 0.14 if side == "x" and ax.get_position().width < 0.3 else 0.05  # for `endless`
        ticks = LogLocator(subs=steps, numticks=9).tick_values(self.low, self.high)
        inside = [tick for tick in ticks if self.low <= tick <= self.beyond(-room)]
        ax.set(**{f"{side}scale": "log", f"{side}label": label})
        axis = ax.xaxis if side == "x" else ax.yaxis
        axis.set_ticks([*inside, self.beyond(0.11)], [*(f"{tick:g}" for tick in inside), endless])
        axis.set_ticks([], minor=True)
        span = ax.axvspan if side == "x" else ax.axhspan
        span(self.high, self.beyond(0.22), color=GREY, alpha=0.13, zorder=0, linewidth=0)
        ax.set(**{f"{side}lim": (self.low, self.beyond(0.22))})


class _Layer(NamedTuple):
    """One model's spectrum on some axes."""

    spectrum: xr.Dataset
    intervals: xr.Dataset
    style: Style

    @property
    def bounded(self) -> Array:
        return np.asarray(np.isfinite(self.intervals.growth_rate.values).all(axis=1))


def draw_spectrum(
    table: ModeTable, intervals: xr.Dataset, modes: list[int], ax: Axes | None, style: Style
) -> Axes:
    """Draw some `modes` in the units of the `table`, or of the first model on these axes."""
    return draw_points(
        table, table.fit.spectrum().isel(mode=modes), intervals.isel(mode=modes), ax, style
    )


def draw_points(
    table: ModeTable, spectrum: xr.Dataset, intervals: xr.Dataset, ax: Axes | None, style: Style
) -> Axes:
    ax = axes_or_new(ax, (6.4, 4.6))
    # The place for infinite times depends on all the models shown, so all are drawn again.
    layers, artists, known = vars(ax).get(_DRAWN, ([], [], {}))
    artists = [artist for artist in artists if artist in ax.get_children()]
    clock, known = table.fit.training.clock, known if artists else {}
    units = known.setdefault(clock.unit, table.units)
    tables = spectrum, intervals.assign_attrs(time_step=clock.time_step)
    spectrum, intervals = (in_units(each, units) for each in tables)
    layers = [*(layers if artists else []), _Layer(spectrum, intervals, next_style(ax, style))]
    for artist in artists:
        artist.remove()
    others = set(ax.get_children())
    scales = {}
    for side, name, endless in (
        ("x", "period", "no\noscillation"),
        ("y", "decay_time", "no\ndecay"),
    ):
        times = np.concatenate([layer.spectrum[name].values for layer in layers])
        bounds = np.concatenate([layer.intervals[name].values[layer.bounded] for layer in layers])
        scales[name] = _TimeAxis.around(times, bounds, spectrum.attrs["time_step"])
        scales[name].draw(
            ax, side, with_units(name.replace("_", " "), spectrum[name].attrs), endless
        )
    places = np.hstack([_draw_layer(ax, layer, scales) for layer in layers])
    number_points(ax, [mode for layer in layers for mode in layer.spectrum["mode"].values], *places)
    vars(ax)[_DRAWN] = layers, set(ax.get_children()) - others, known
    note = "" if all(layer.bounded.all() for layer in layers) else f" (hollow: {UNRESOLVED})"
    level = intervals.attrs["level"]
    title = f"Modes with {100 * level:g}% intervals{note}" if level else "Modes of the edited model"
    ax.set_title(literal(title), fontsize="medium")
    if "label" in style:
        ax.legend()
    return ax


def _draw_layer(ax: Axes, layer: _Layer, scales: dict[str, _TimeAxis]) -> Array:
    bounded = layer.bounded
    x, y = (scale.place(layer.spectrum[name].values) for name, scale in scales.items())
    across, up = (
        np.abs(scale.place(layer.intervals[name].values).T - middle)[:, bounded]
        for (name, scale), middle in zip(scales.items(), (x, y), strict=True)
    )
    ink = layer.style.get("color", GREY)
    ax.errorbar(x[bounded], y[bounded], up, across, "none", color=ink, alpha=0.6, capsize=2)
    markers = ax.scatter(x, y, **layer.style)
    if not len(markers.get_facecolor()):  # All are to be hollow.
        markers.set_edgecolor(layer.style.get("edgecolors") or ink)
        return np.stack([x, y])
    faces = np.array(np.broadcast_to(markers.get_facecolor(), (len(x), 4)))
    markers.set_edgecolor(faces.tolist())
    faces[~bounded] = ax.get_facecolor()
    markers.set_facecolor(faces.tolist())
    return np.stack([x, y])


def draw_scan(scan: xr.Dataset, chosen: int, ax: Axes | None) -> Axes:
    ax = axes_or_new(ax, (6.4, 4.6))
    period, stable = scan.period.values, scan.stable.values
    rank = np.broadcast_to(scan["rank"].values[:, None], period.shape)
    axis = _TimeAxis.around(period, np.empty(0), scan.attrs["time_step"])
    axis.draw(ax, "x", with_units("period", scan.period.attrs), "no\noscillation")
    wandering = ~stable & ~np.isnan(period)
    ax.axhline(chosen, color=colour(1), linewidth=1, linestyle="--", label="this model")
    places = axis.place(period[wandering]), rank[wandering]
    ax.scatter(*places, 22, GREY, marker="x", linewidths=1, label="not stable")
    ax.scatter(axis.place(period[stable]), rank[stable], 36, colour(0), zorder=3, label="stable")
    ax.set_ylabel("rank")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(**LEGEND_ABOVE)
    return ax
