"""What the figures have in common."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import rcParams, rcParamsDefault
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from xkoopman.arrays import Array
from xkoopman.inputs.grid.layout import Attrs

# Okabe and Ito's colours, which stay distinct in every common colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = ("o", "X", "^", "s", "D", "v")
GREY = "0.55"
NUMBER_MARK, MODEL_MARK = "xkoopman-number", "xkoopman-model"
_LONGEST_NAME = 28
Style = dict[str, Any]  # keywords for matplotlib
LEGEND_ABOVE: Style = {
    "loc": "lower center",
    "bbox_to_anchor": (0.5, 1),
    "ncols": 3,
    "frameon": False,
}
_TEX = {"\\": r"\textbackslash{}", "<": r"\textless{}", ">": r"\textgreater{}"}


def colour(number: int) -> ColorType:
    """From the user's cycle of colours, if they have set one."""
    cycle = rcParams["axes.prop_cycle"]
    own = cycle.by_key().get("color") if cycle != rcParamsDefault["axes.prop_cycle"] else None
    return (own or COLOURS)[number % len(own or COLOURS)]


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def literal(text: Hashable) -> str:
    """Text that is kept from being read as mathematics or as TeX."""
    if rcParams["text.usetex"]:
        return re.sub(r"[\\<>$%&#_^~{}]", lambda m: _TEX.get(m[0], rf"\{m[0]}{{}}"), str(text))
    return str(text).replace("$", r"\$") if rcParams["text.parse_math"] else str(text)


def short(name: Hashable, most: int = _LONGEST_NAME) -> str:
    """A user's name, cut to what fits beside a panel."""
    text = " ".join(str(name).split())
    return text if len(text) <= most else f"{text[: most - 1]}…"


def with_units(name: Hashable, attrs: Attrs) -> str:
    units = str(attrs.get("units", ""))
    return literal(f"{short(name)} ({short(units)})" if units not in ("", "1") else short(name))


def number_points(ax: Axes, numbers: Sequence[object], x: Array, y: Array) -> Array:
    """Write each number beside its point, where there is room. Mark the points in a crowd."""
    ax.autoscale_view()
    ax.apply_aspect()
    points = (ax.transData.transform(np.column_stack([x, y])) * 72 / ax.figure.dpi) @ [1, 1j]
    (left, low), (right, high) = np.asarray(ax.bbox) * 72 / ax.figure.dpi
    size = rcParams["font.size"]
    sides = 1.05 * size * np.exp(1j * np.pi * np.array([1, 3, 7, 5, 2, 0, 4, 6]) / 4)
    taken, crowded = list(points), np.zeros(len(points), bool)
    for at, number in enumerate(numbers):
        spots = points[at] + sides
        room = np.abs(spots[:, None] - np.array(taken)).min(axis=1) / size
        room *= (spots.real > left + 5) & (spots.real < right - 5)
        room *= (spots.imag > low + 5) & (spots.imag < high - 5)
        best = int(np.argmax(np.minimum(room, 1.04)))
        crowded[at] = room[best] < 1 or np.count_nonzero(abs(points - points[at]) < 0.6 * size) > 1
        if room[best] >= 1:
            taken += [spots[best] + shift * size * (len(str(number)) > 1) for shift in (-0.3, 0.3)]
            offset = sides[best].real * (1.2 if len(str(number)) > 1 else 1), sides[best].imag
            look: Style = {"fontsize": "small", "ha": "center", "va": "center", "in_layout": False}
            look |= {"textcoords": "offset points", "gid": NUMBER_MARK}
            ax.annotate(str(number), (x[at], y[at]), offset, **look)
    return crowded


def next_style(ax: Axes, style: Style) -> Style:
    """Each model on the axes takes the next colour and marker."""
    drawn = sum(each.get_gid() == MODEL_MARK for each in ax.collections)
    marker = MARKERS[drawn % len(MARKERS)]
    chosen: Style = {"marker": marker, "s": 45, "zorder": 3, "gid": MODEL_MARK}
    if "c" not in style:
        chosen["color"] = colour(drawn)
    return chosen | style | ({"label": literal(style["label"])} if "label" in style else {})
