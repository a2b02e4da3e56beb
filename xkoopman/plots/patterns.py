"""Figures of the modes' amplitude and phase."""

from collections.abc import Hashable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from xkoopman.display import number
from xkoopman.labels.dimensions import Labelled
from xkoopman.labels.geography import likeness
from xkoopman.numerics.arrays import Array
from xkoopman.plots.style import COLOURS, literal, with_units

_PHASE_TICKS = (-180, -90, 0, 90, 180)
_PHASE_LABEL = "phase (degrees)"
# Cyclic, safe for the colour-blind, and nowhere as pale as the blank land.
_PHASE_COLOURS = LinearSegmentedColormap.from_list(
    "phase", ["#2A1A3E", COLOURS[0], "#D9D49A", COLOURS[1], "#2A1A3E"]
)
_MOST_BARS = 40
_PANEL_SIZE = 5.0, 2.3


def draw_modes(
    modes: Labelled, spectrum: xr.Dataset, shown: Sequence[int], header: float
) -> Figure:
    """Draw the modes `shown`, below an empty subfigure that is `header` inches high, if any."""
    panels = _panels(modes)
    width, height = _PANEL_SIZE
    height = (height * len(panels) + 0.3) * len(shown)
    figure = plt.figure(figsize=(2 * width, header + height), layout="constrained")
    if header:
        figure.subfigures(2, 1, height_ratios=[header, height])
    body = figure.subfigs[1] if header else figure
    rows = body.subplots(len(shown) * len(panels), 2, squeeze=False).reshape(len(shown), -1, 2)
    for mode, row in zip(shown, rows, strict=True):
        for panel, axes in zip(panels, row, strict=True):
            _draw_panel(panel.isel(mode=mode, drop=True), axes)
        row[0, 0].set_title(_title(spectrum.isel(mode=mode)), loc="left", fontsize="medium")
    return figure


def _title(mode: xr.Dataset) -> str:
    period, decay, units = float(mode.period), float(mode.decay_time), mode.period.attrs["units"]
    parts = [
        f"period {number(period)} {units}" if np.isfinite(period) else "no period",
        f"{'decay' if decay >= 0 else 'growth'} time {number(abs(decay))} {units}",
    ]
    return literal(f"Mode {int(mode['mode'])}: {', '.join(parts)}")


def _panels(modes: Labelled) -> list[xr.DataArray]:
    """Arrays of a `mode` and one or two more dimensions. Indices share one set of bars."""
    arrays = [modes] if isinstance(modes, xr.DataArray) else list(modes.values())
    arrays = [array.squeeze([d for d in array.dims[1:] if array.sizes[d] == 1]) for array in arrays]
    panels = [_drawable(array) for array in arrays if array.ndim > 1 and array.notnull().any()]
    if indices := [array for array in arrays if array.ndim == 1]:
        units = {str(array.attrs.get("units", "")) for array in indices}
        shared = len(units) == 1
        names = [
            f"{array.name} ({array.attrs['units']})"
            if "units" in array.attrs and not shared
            else str(array.name)
            for array in indices
        ]
        values = np.stack([array.values for array in indices], axis=1)
        attrs = {"units": units.pop() if shared else "own units"}
        panels.append(xr.DataArray(values, {"": names}, ("mode", ""), attrs=attrs))
    return panels


def _drawable(array: xr.DataArray) -> xr.DataArray:
    """Unstack a stacked grid, and of three or more dimensions keep the strongest slice."""
    stacked = [dim for dim in array.dims if getattr(array.indexes.get(dim), "nlevels", 1) > 1]
    array = array.unstack(stacked) if stacked else array
    while array.ndim > 3:
        dim = min(
            array.dims[1:], key=lambda each: (_direction(each, array) != "", array.sizes[each])
        )
        strongest = int((abs(array) ** 2).sum([d for d in array.dims if d != dim]).values.argmax())
        name = f"{array.name or ''} at {dim}={array[dim].values[strongest]}".strip()
        array = array.isel({dim: strongest}, drop=True).rename(name)
    return array


def _direction(name: Hashable, array: xr.DataArray) -> str:
    """The side of a map that a coordinate runs along: "x", "y" or neither."""
    sides = {"x": "longitude", "y": "latitude"}
    return next(
        (side for side, kind in sides.items() if name == side or likeness(array[name], kind)), ""
    )


def _draw_panel(mode: xr.DataArray, axes: Sequence[Axes]) -> None:
    amplitude, phase = np.abs(mode.values), np.rad2deg(np.angle(mode.values))
    phase[phase < -179.999] = 180
    label = with_units("amplitude", mode.attrs)
    label = label if mode.name is None else f"{literal(mode.name)}\n{label}"
    located = _located(mode)
    if mode.ndim == 1 and not (located and mode.size > _MOST_BARS):
        _draw_profile(mode, axes[0], amplitude, label, phase=False)
        _draw_profile(mode, axes[1], phase, _PHASE_LABEL, phase=True)
        return
    x, y, labels = _map_coordinates(mode, located)

    def paint(ax: Axes, values: Array, **colours: Any) -> Collection:
        if mode.ndim == 1:  # stations, or an unstructured grid
            size = np.clip(8000 / len(x), 0.5, 30)
            return ax.scatter(x, y, size, values, linewidths=0, rasterized=True, **colours)
        return ax.pcolormesh(_edges(x), _edges(y), values, rasterized=True, **colours)

    meshes = (
        paint(axes[0], amplitude, cmap="viridis", vmin=0),
        paint(axes[1], phase, cmap=_PHASE_COLOURS, vmin=-180, vmax=180),
    )
    for ax, mesh, title, ticks in zip(
        axes, meshes, (label, _PHASE_LABEL), (None, _PHASE_TICKS), strict=True
    ):
        ax.figure.colorbar(mesh, ax=ax, label=title, ticks=ticks, aspect=12)
        ax.set_xlabel(labels[0])
    axes[0].set_ylabel(labels[1])


def _draw_profile(mode: xr.DataArray, ax: Axes, values: Array, label: str, phase: bool) -> None:
    dim = mode.dims[0]
    coord, colour = mode[dim], COLOURS[phase]
    numeric = dim in mode.coords and coord.dtype.kind in "fiu"
    if numeric or len(values) > _MOST_BARS:
        x = coord.values if numeric else np.arange(len(values))
        order = np.argsort(x)
        # Phase wraps around, and a line would cross the whole panel where it does.
        ax.plot(x[order], values[order], "." if phase else "-", color=colour)
    else:
        ax.bar(range(len(values)), values, 0.7, color=colour)
        names = [literal(name) for name in coord.values]
        slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if sum(map(len, names)) > 36 else {}
        ax.set_xticks(range(len(values)), names, fontsize="small", **slant)
    ax.set(xlabel=with_units(dim, coord.attrs), ylabel=label)
    if phase:
        ax.set(ylim=(-195, 195), yticks=_PHASE_TICKS)
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    else:
        ax.set_ylim(bottom=0)


def _located(mode: xr.DataArray) -> dict[str, Hashable]:
    """The names of a longitude ("x") and a latitude ("y") that are given for every cell."""
    found = {
        _direction(name, mode): name
        for name, coord in mode.coords.items()
        if coord.ndim == mode.ndim and coord.dtype.kind in "fiu" and np.isfinite(coord.values).all()
    }
    return found if {"x", "y"} <= set(found) else {}


def _map_coordinates(
    mode: xr.DataArray, located: dict[str, Hashable]
) -> tuple[Array, Array, list[str]]:
    """Each cell's x and y, and the labels of both."""
    first, second = mode.dims[0], mode.dims[-1]
    swapped = _direction(first, mode) == "x" or _direction(second, mode) == "y"
    chosen = located or ({"x": first, "y": second} if swapped else {"x": second, "y": first})
    places, labels = [], []
    for side in "xy":
        coord = mode[chosen[side]]
        numeric = coord.dtype.kind in "fiu"
        values = coord.variable if numeric else xr.Variable(coord.dims, np.arange(coord.size))
        places.append(values.set_dims(dict(mode.sizes)).transpose(*mode.dims).values.astype(float))
        labels.append(with_units(chosen[side], coord.attrs))
    if (
        mode.ndim == 2 and "lon" in str(chosen["x"]).lower()
    ):  # no cell may stretch across the date line
        places[0] = np.unwrap(np.unwrap(places[0], period=360, axis=1), period=360, axis=0)
    return places[0], places[1], labels


def _edges(centres: Array) -> Array:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return np.asarray((padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]) / 4)
