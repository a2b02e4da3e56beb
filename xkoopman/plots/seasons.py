"""The modes through the year."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from xkoopman.plots.style import COLOURS, GREY, MARKERS, axes_or_new, with_units

_MOST_MODES = 3
_LONGEST_PERIOD = 4  # times the annual mean's; a pair that turns real has an infinite one


def draw_seasons(
    months: xr.Dataset, annual: xr.Dataset, ranked: Sequence[int], ax: Axes | None
) -> Axes:
    ax, shown = axes_or_new(ax, (6.4, 4.2)), ranked[:_MOST_MODES]
    oscillating = [mode for mode in shown if np.isfinite(annual.period[mode])]
    right = ax.twinx() if oscillating else None
    for mode, colour, marker in zip(shown, COLOURS, MARKERS, strict=False):
        own = months.isel(mode=mode)
        ax.plot(
            own.month,
            own.growth_rate,
            color=colour,
            marker=marker,
            markersize=4,
            label=f"mode {mode}",
        )
        if right and mode in oscillating:
            period = own.period.where(own.period < _LONGEST_PERIOD * annual.period[mode])
            right.plot(
                own.month,
                period,
                "--",
                color=colour,
                marker=marker,
                markersize=4,
                markerfacecolor="none",
                linewidth=1,
            )
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set_xticks(range(1, 13), list("JFMAMJJASOND"))
    ax.set(
        xlim=(0.5, 12.5), xlabel="month", ylabel=with_units("growth rate", months.growth_rate.attrs)
    )
    if right:
        right.set(
            ylabel=with_units("period, dashed", months.period.attrs),
            ylim=(0, 1.1 * right.get_ylim()[1]),
        )
        right.grid(False)
    title = (
        f"the {len(shown)} modes with most variance, of {len(ranked)}"
        if len(ranked) > len(shown)
        else None
    )
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=_MOST_MODES,
        frameon=False,
        fontsize="small",
        title=title,
        title_fontsize="small",
    )
    return ax
