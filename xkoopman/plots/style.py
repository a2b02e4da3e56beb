"""What the figures have in common."""

from collections.abc import Hashable

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from xkoopman.labels.grid import Attrs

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
