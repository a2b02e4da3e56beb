"""One mode on one panel: signed if it is real, and otherwise by amplitude and phase."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import Collection
from matplotlib.colors import (
    LinearSegmentedColormap,
    ListedColormap,
    Normalize,
    to_rgba,
    to_rgba_array,
)

from xkoopman.arrays import Array
from xkoopman.plots.panels import label_text
from xkoopman.plots.places import Places, is_vertical, label_axis, orient
from xkoopman.plots.projections import Projected
from xkoopman.plots.style import COLOURS, GREY, Style, colour, literal, short, with_units

_PHASE_TICKS = (-180, -90, 0, 90, 180)
_PHASE_LABEL = "phase (°)"
# Cyclic, safe for the colour-blind, and nowhere grey.
_PHASE_COLOURS = LinearSegmentedColormap.from_list(
    "phase", ["#3B1A5E", COLOURS[0], "#E8D860", COLOURS[1], "#3B1A5E"]
)
_LAND = "0.66"
_FEWEST_BARS, _MOST_BARS = 6, 40
_UPRIGHT, _PROFILE, _INDICES = 2.6, 1.6, 1.0  # inches
_MOST_TRANSLUCENT = 5000  # cells; matplotlib takes a Python call for each


def _phase(values: Array) -> Array:
    phase = np.rad2deg(np.angle(values))
    return np.where(phase < -179.999, 180, phase)


def _opacity(values: Array) -> Array:
    """Phase means little where the amplitude is small. Land is solid."""
    amplitude = np.abs(values)
    full = 0.7 * (np.nanquantile(amplitude, 0.98) or np.nanmax(amplitude) or 1)
    return np.where(np.isnan(amplitude), 1, np.minimum(amplitude / full, 1))


def _label(panel: xr.DataArray, signed: bool) -> str:
    label = with_units("pattern" if signed else "amplitude", panel.attrs)
    return label if panel.name is None else f"{literal(short(panel.name, 20))}\n{label}"


def paint(
    panel: Places | xr.DataArray, values: Array, axes: Sequence[Axes], projected: Projected | None
) -> None:
    """On one axes, the real part of a mode's `values`; on two, their amplitude and phase."""
    if isinstance(panel, Places):
        _paint_map(panel, values, axes, projected, axes[:1])
    else:
        _paint_profile(panel, values, axes)


def paint_cycle(
    panel: Places | xr.DataArray, phases: Array, axes: Sequence[Axes], projected: Projected | None
) -> None:
    """The real part at each of the `phases`, on one scale."""
    for ax, values in zip(axes, phases, strict=True):
        if isinstance(panel, Places):
            _paint_map(panel, values, [ax], projected, axes if ax is axes[-1] else [])
        else:
            _paint_profile(panel, values, [ax], is_a_phase=True)
        if (spot := ax.get_subplotspec()) and not spot.is_first_col():
            ax.set_ylabel("")
            ax.tick_params(labelleft=False)


def paint_correlations(places: Places, axes: Sequence[Axes]) -> None:
    """Each of a panel's maps, on the scale from -1 to 1."""
    for ax, values in zip(axes, places.panel.values, strict=True):
        _paint_map(
            places, values, [ax], None, axes if ax is axes[-1] else [], 1, "anomaly correlation"
        )


def _paint_map(
    places: Places,
    values: Array,
    axes: Sequence[Axes],
    projected: Projected | None,
    beside: Sequence[Axes],
    largest: float = 0,
    label: str = "",
) -> None:
    """The colour bar of a signed map stands `beside` some axes, if there are any."""
    signed = len(axes) == 1
    largest = largest or np.nanmax(np.abs(values)) or 1.0
    diverging: Style = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    layers = [(values.real, label or _label(places.panel, True), diverging)]
    if not signed:
        cyclic = {"cmap": _PHASE_COLOURS, "vmin": -180, "vmax": 180}
        layers = [
            (np.abs(values), _label(places.panel, False), {"vmin": 0, "vmax": largest}),
            (_phase(values), _PHASE_LABEL, cyclic | {"alpha": _opacity(values)}),
        ]
    for ax, (shown, label, style) in zip(axes, layers, strict=True):
        # cartopy cuts a mesh at the map's edge by masking it, so there the land is another mesh.
        apart = projected is not None and values.ndim == 2
        land = "none" if apart else _LAND
        style["cmap"] = plt.get_cmap(style.get("cmap")).with_extremes(bad=land)
        ticks = _PHASE_TICKS if label == _PHASE_LABEL else None
        where = projected.from_degrees if projected else {}
        cells: ScalarMappable
        opaque = projected or places.across.ndim == 2 or values.size > _MOST_TRANSLUCENT
        if "alpha" in style and values.ndim == 2 and opaque:
            # Slanted cells overlap by a pixel, which would show if they were translucent.
            cells = ScalarMappable(Normalize(style["vmin"], style["vmax"]), style["cmap"])
            colours, share = cells.to_rgba(shown), style["alpha"][..., None]
            colours[..., :3] = share * colours[..., :3] + (1 - share) * _background(ax)
            ax.pcolormesh(*places.edges(), colours, rasterized=True, shading="flat", **where)
        else:
            cells = _paint(ax, places, shown, style | where)
        ax.tick_params(labelsize="small")
        if owners := list(beside if signed else [ax]):
            bar = ax.figure.colorbar(cells, ax=owners, ticks=ticks, aspect=14, pad=0.02)
            bar.set_label(label, fontsize="small")
            bar.ax.tick_params(labelsize="small")
        if projected:
            if apart and np.isnan(values).any():
                grey = {"cmap": ListedColormap([_LAND]), **where}
                _paint(ax, places, np.where(np.isnan(values), 0, np.nan), grey)
            projected.finish(ax, places)
            continue
        ax.grid(False)
        label_axis(ax.xaxis, places.across)
        orient(ax, places.up)


def _background(ax: Axes) -> Array:
    """The colour behind the cells. Through a transparent one, the page is taken as white."""
    *colour, alpha = to_rgba(ax.get_facecolor())
    return np.asarray(1 - alpha * (1 - np.array(colour)))


def _paint(ax: Axes, places: Places, values: Array, style: Style) -> Collection:
    if values.ndim == 2:
        return ax.pcolormesh(*places.edges(), values, rasterized=True, shading="flat", **style)
    size = np.clip(12000 / len(values), 0.5, 45)  # stations, or an unstructured grid
    rims: Style = {"edgecolors": GREY, "linewidths": 0.4 * (size > 15)}
    return ax.scatter(
        places.x, places.y, size, values, plotnonfinite=True, rasterized=True, **rims, **style
    )


def _paint_profile(
    panel: xr.DataArray, values: Array, axes: Sequence[Axes], is_a_phase: bool = False
) -> None:
    """The same along one dimension: as a line over numbers, and as bars over names."""
    coord, as_line, upright = panel[panel.dims[1]], _is_line(panel), _is_upright(panel)
    places = coord.values if as_line and coord.dtype.kind in "fiu" else np.arange(len(values))
    order, signed = np.argsort(places), len(axes) == 1
    sizes = values.real if signed else np.abs(values)
    largest = 1.08 * (np.nanmax(np.abs(np.nan_to_num(values))) or 1)
    # A vertical coordinate takes the y axis, and the values the x axis.
    turn, side = (slice(None, None, -1), "x") if upright else (slice(None), "y")
    if as_line:
        axes[0].plot(*(places[order], sizes[order])[turn], color=colour(0))
    else:
        axes[0].bar(places, sizes, 0.7, color=colour(0))
        margin = max(_FEWEST_BARS - len(places), 0) / 2 + 0.6  # A lone bar is no wider than others.
        axes[0].set_xlim(-margin, len(places) - 1 + margin)
    if is_a_phase:
        axes[0].set(**{f"{side}lim": (-largest, largest)})
    labels = [_label(panel, signed), _PHASE_LABEL]
    for ax in axes[1:]:  # Phase wraps around, and a line would cross the whole panel where it does.
        faces = to_rgba_array([colour(1)] * len(places), _opacity(values))
        x, y = (places, _phase(values))[turn]
        ax.scatter(x, y, s=14 if as_line else 40, c=faces, linewidths=0)
        ax.set(**{f"{side}lim": (-200, 200), f"{side}ticks": _PHASE_TICKS})
        if not upright:
            ax.set_xlim(axes[0].get_xlim())
    for ax, label in zip(axes, labels, strict=False):
        (ax.axvline if upright else ax.axhline)(0, color=GREY, linewidth=0.8, zorder=0)
        ax.tick_params(labelsize="small")
        if upright:
            ax.set_xlabel(label.replace("\n", " "), fontsize="small")
            orient(ax, coord)
            continue
        # Bars beside a field are too low for a name and its units on one line.
        ax.set_ylabel(label.replace(" (std.", "\n(std."), fontsize="small")
        if as_line:
            label_axis(ax.xaxis, coord)
        else:
            _name_bars(ax, coord)


def _is_upright(panel: xr.DataArray) -> bool:
    coord = panel[panel.dims[1]]
    return coord.name in panel.coords and coord.dtype.kind in "fiu" and is_vertical(coord)


def _is_line(panel: xr.DataArray) -> bool:
    coord = panel[panel.dims[1]]
    numeric = coord.name in panel.coords and coord.dtype.kind in "fiu"
    return (numeric and coord.size > 3) or coord.size > _MOST_BARS or _is_upright(panel)


def _names(coord: xr.DataArray) -> tuple[list[str], bool]:
    """The bars' names, and whether they are too long to stand side by side."""
    names = [short(label_text(coord, at), 16) for at in range(coord.size)]
    return names, max(map(len, names)) * len(names) > 32


def profile_height(panel: xr.DataArray, beside_a_field: bool) -> float:
    """Return the inches that a line takes, or bars with their slanted names."""
    if _is_line(panel):
        return _UPRIGHT if _is_upright(panel) else _PROFILE
    names, crowded = _names(panel[panel.dims[1]])
    height = _INDICES if beside_a_field else _PROFILE
    return height + 0.04 * max(max(map(len, names)) - 5, 0) * crowded


def _name_bars(ax: Axes, coord: xr.DataArray) -> None:
    names, crowded = _names(coord)
    rotation = 40 if len(names) <= 14 else 90
    slant: Style = {"rotation": rotation, "rotation_mode": "anchor", "ha": "right", "va": "center"}
    size = "small" if len(names) <= 20 else "xx-small"
    ax.set_xticks(
        range(len(names)), map(literal, names), fontsize=size, **(slant if crowded else {})
    )
    if coord.dtype.kind in "fiu":
        ax.set_xlabel(with_units(coord.name, coord.attrs))
