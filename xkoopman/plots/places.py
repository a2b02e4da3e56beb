"""Where each cell of a panel lies, so that no grid is torn at the date line."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from xkoopman.arrays import Array
from xkoopman.inputs.grid import geography
from xkoopman.plots.panels import direction
from xkoopman.plots.style import with_units

_FEWEST_DOTS = 41
_PRESSURES = "plev", "pressure", "pressure_level", "air_pressure", "isobaricinhpa"
_DOWNWARD = "depth", "deptht", "lev", "level", "z_t", "sea_water_pressure", *_PRESSURES
_UPWARD = "altitude", "height"
_AIR_UNITS = "pa", "hpa", "kpa", "mb", "mbar", "millibar", "millibars"


@dataclass(frozen=True)
class Places:
    """A panel with its cells in order, and their centres."""

    panel: xr.DataArray  # (mode, ...)
    x: Array
    y: Array
    across: xr.DataArray  # the coordinates that `x` and `y` come from
    up: xr.DataArray

    @classmethod
    def of(cls, panel: xr.DataArray, projected: bool = False) -> "Places | None":
        """None for a profile, or for stations that are few enough to name."""
        cells = panel.isel(mode=0, drop=True)
        names = _located(cells)
        if cells.ndim == 1 and not (names and (projected or cells.size >= _FEWEST_DOTS)):
            return None
        if names:
            places = cls._along(panel, *names)
            if cells.ndim == 1 or projected or not places._circles_a_pole:
                return places
        first, second = cells.dims
        swapped = direction(first, cells) == "x" or direction(second, cells) == "y"
        swapped = is_vertical(cells[second]) or (swapped and not is_vertical(cells[first]))
        names = (first, second) if swapped else (second, first)
        order = {name: np.argsort(_numbers(cells[name]), kind="stable") for name in names}
        return cls._along(panel.isel(order), *names)

    @classmethod
    def _along(cls, panel: xr.DataArray, across: Hashable, up: Hashable) -> "Places":
        sizes = {dim: panel.sizes[dim] for dim in panel.dims[1:]}
        x, y = (
            xr.Variable(panel[name].dims, _numbers(panel[name])).set_dims(sizes).values
            for name in (across, up)
        )
        return cls(panel, x, y, panel[across], panel[up])

    @property
    def is_geographic(self) -> bool:
        return (_kind(self.across), _kind(self.up)) == ("longitude", "latitude")

    @property
    def _circles_a_pole(self) -> bool:
        """Whether this is a polar grid, which only its own rows and columns show whole."""
        jump = max(np.abs(np.diff(self.x, axis=axis)).max() for axis in (0, 1))
        return bool(self.is_geographic and jump > 150 and np.ptp(self.y) < 90)

    @property
    def shape(self) -> float:
        """The height over the width that draws the cells true."""
        lengths = self.is_geographic or (
            direction(self.across.name, self.panel),
            direction(self.up.name, self.panel),
        ) == ("x", "y")
        return float(np.ptp(self.y) / np.ptp(self.x)) if lengths and np.ptp(self.x) else 0.6

    def edges(self) -> tuple[Array, Array]:
        x = _edges(self.x)
        y = np.exp(_edges(np.log(self.y))) if _is_logarithmic(self.up) else _edges(self.y)
        return x, np.clip(y, -90, 90) if _kind(self.up) == "latitude" else y


def label_axis(axis: Axis, coord: xr.DataArray) -> None:
    """Degrees read as 120°W, which needs no further label."""
    if not (kind := _kind(coord)):
        axis.set_label_text(with_units(coord.name, coord.attrs))
        return
    low, high = axis.get_view_interval()
    steps = [1, 1.5, 3, 6, 9, 10] if abs(high - low) > 50 else [1, 2, 5, 10]
    axis.set_major_locator(MaxNLocator(5, steps=steps))
    axis.set_major_formatter(partial(_tick, kind))


def _tick(kind: str, value: float, _: int) -> str:
    return degrees(value, kind)


def degrees(value: float, kind: str) -> str:
    if kind == "longitude":
        value = (value + 180) % 360 - 180
    value, letters = round(value, 4), "WE" if kind == "longitude" else "SN"
    return f"{abs(value):g}°{letters[int(value > 0)] * (abs(value) not in (0, 180))}"


def place_name(cell: xr.DataArray) -> str:
    """Where a single cell lies, or nothing if it has no latitude and longitude."""
    found = {kind: geography.best(cell.coords.values(), kind) for kind in ("latitude", "longitude")}
    if any(each is None or not np.isfinite(each) for each in found.values()):
        return ""
    known = {kind: float(_in_degrees(each)) for kind, each in found.items() if each is not None}
    return ", ".join(degrees(round(value, 1), kind) for kind, value in known.items())


def _kind(coord: xr.DataArray) -> str:
    return next((each for each in ("longitude", "latitude") if geography.likeness(coord, each)), "")


def _names(coord: xr.DataArray) -> set[str]:
    return {str(coord.name).lower(), str(coord.attrs.get("standard_name"))}


def _is_air_pressure(coord: xr.DataArray) -> bool:
    units = str(coord.attrs.get("units", "")).lower()
    return units in _AIR_UNITS if units else bool(_names(coord) & set(_PRESSURES))


def _is_logarithmic(coord: xr.DataArray) -> bool:
    return _is_air_pressure(coord) and coord.dtype.kind in "fiu" and bool((coord > 0).all())


def is_vertical(coord: xr.DataArray) -> bool:
    is_named = bool(_names(coord) & {*_DOWNWARD, *_UPWARD}) or coord.attrs.get("units") == "dbar"
    return "positive" in coord.attrs or is_named or _is_air_pressure(coord)


def orient(ax: Axes, coord: xr.DataArray) -> None:
    """Label the y axis. Depth and pressure run down it, the air's pressure on a log scale."""
    if _is_logarithmic(coord):
        ax.set_yscale("log")
        span = float(coord.max() / coord.min())
        ax.yaxis.set_major_locator(
            LogLocator(
                subs=(1,) if span > 200 else (1, 2, 5) if span > 10 else (1, 2, 3, 5, 7, 8.5)
            )
        )
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(NullFormatter())
    label_axis(ax.yaxis, coord)
    usual = "up" if _names(coord) & set(_UPWARD) else "down"
    runs_down = _is_air_pressure(coord) or str(coord.attrs.get("positive", usual)).lower() == "down"
    ax.yaxis.set_inverted(is_vertical(coord) and runs_down)


def _located(cells: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    """The names of an x and a y that are given for every cell."""
    numeric = [coord for coord in cells.coords.values() if coord.dtype.kind in "fiu"]
    whole = [c for c in numeric if c.ndim == cells.ndim and np.isfinite(c.values).all()]
    x, y = (geography.best(whole, kind) for kind in ("longitude", "latitude"))
    if x is not None and y is not None:
        return x.name, y.name
    return ("x", "y") if {"x", "y"} <= {coord.name for coord in whole} else None


def _in_degrees(coord: xr.DataArray) -> Array:
    radians = str(coord.attrs.get("units")).lower().startswith("rad")
    return np.asarray(coord.values.astype(float) * (180 / np.pi if radians else 1))


def _numbers(coord: xr.DataArray) -> Array:
    if coord.dtype.kind not in "fiu" or not np.isfinite(coord.values).all():
        return np.arange(coord.size, dtype=float)
    values = _in_degrees(coord) if _kind(coord) else coord.values.astype(float)
    if _kind(coord) != "longitude":
        return values
    return _from_widest_gap(values) if values.ndim == 1 else _unwrapped(values)


def _from_widest_gap(longitudes: Array) -> Array:
    """The same longitudes, counted east from the widest stretch that has none."""
    distinct = np.unique(longitudes)
    gaps = np.diff(distinct, append=distinct[0] + 360)
    if gaps.max() <= 1.5 * max(gaps[-1], np.median(gaps)):
        return longitudes
    return np.asarray(longitudes + 360 * (longitudes <= distinct[gaps.argmax()]))


def _unwrapped(longitudes: Array) -> Array:
    """Continuous along the middle row, and from there outwards, so a pole disturbs only itself."""
    rows, columns = (
        np.unwrap(each[len(each) // 2], period=360) for each in (longitudes, longitudes.T)
    )
    if np.ptp(columns) > np.ptp(rows):
        return _unwrapped(longitudes.T).T
    outwards = np.unwrap(longitudes, period=360, axis=0)
    return np.asarray(outwards + rows - outwards[len(outwards) // 2])


def _edges(centres: Array) -> Array:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return np.asarray((padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]) / 4)
