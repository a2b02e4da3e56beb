"""What the figures have in common."""

from collections.abc import Hashable, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from xkoopman.labels.grid import Attrs
from xkoopman.numerics.arrays import Array

# Okabe and Ito's colours, which stay distinct in every common colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = ("o", "X", "^", "s", "D", "v")
GREY = "0.55"


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def literal(text: Hashable) -> str:
    """A user's text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def with_units(name: Hashable, attrs: Attrs) -> str:
    units = str(attrs.get("units", ""))
    return literal(f"{name} ({units})" if units not in ("", "1") else name)


def number_points(ax: Axes, numbers: Sequence[int], x: Array, y: Array) -> None:
    """Write each number beside its point, on whichever side is furthest from all else."""
    ax.autoscale_view()
    points = ax.transData.transform(np.column_stack([x, y])) * 72 / ax.figure.dpi
    box = np.asarray(ax.bbox) * 72 / ax.figure.dpi
    sides = 10 * np.exp(1j * np.pi * np.array([1, 3, 7, 5, 2, 0, 4, 6]) / 4)
    taken = list(points @ [1, 1j])
    for number, point, *place in zip(numbers, list(taken), x, y, strict=True):
        spots = point + sides
        room = np.abs(spots[:, None] - np.array(taken)).min(axis=1)
        inside = (spots.real > box[0, 0] + 4) & (spots.real < box[1, 0] - 4)
        inside &= (spots.imag > box[0, 1] + 4) & (spots.imag < box[1, 1] - 4)
        best = int(np.argmax(np.minimum(room, 9.9) * inside))
        if room[best] > 7:  # a crowd is left unnumbered
            taken.append(spots[best])
            offset = sides[best].real, sides[best].imag
            ax.annotate(
                str(number),
                tuple(place),
                offset,
                textcoords="offset points",
                fontsize="small",
                ha="center",
                va="center",
            )
