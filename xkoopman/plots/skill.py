"""The figure of cross-validated skill: a row of curves for each variable, and any maps."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from xkoopman.inputs.dimensions import Labelled
from xkoopman.plots.painting import paint_correlations
from xkoopman.plots.panels import drawable
from xkoopman.plots.places import Places
from xkoopman.plots.style import GREY, colour, literal, short, with_units
from xkoopman.results.scores import Outcomes, by_variable, over_cells

_MOST_VARIABLES, _FEWEST_YEARS = 10, 10
_MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"


def draw_skill(outcomes: Outcomes, by_lead: Labelled) -> Figure:
    variables = list(by_variable(by_lead).items())[:_MOST_VARIABLES]
    forecasts, clock, months = by_variable(outcomes.forecast), outcomes.clock, outcomes.months
    years = 0 if months is None else len(months) * clock.step / (clock.year or 1)
    has_seasons = years >= _FEWEST_YEARS
    by_month = by_variable(outcomes.scores(True)) if has_seasons else {}
    maps = {name: _maps(scores) for name, scores in variables}
    heights = [
        x
        for name, _ in variables
        for x in [3.1, *(0.9 + 2.7 * np.clip(y.shape, 0.4, 1.2) for y in maps[name])]
    ]
    figure = plt.figure(figsize=(10.5, sum(heights)), layout="constrained")
    rows = iter(figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0])
    for name, scores in variables:
        row, is_index = next(rows), scores.ndim == 3
        axes = row.subplots(1, 2 + (is_index and has_seasons))
        title = f"Cross-validated skill of {short(name)}" if name else "Cross-validated skill"
        title += ", as the target's mean" if outcomes.is_of_a_target else ""
        row.suptitle(literal(title + ("" if is_index else ", as a mean over its cells")))
        _curves(axes[0], axes[1], over_cells(scores), with_units("RMSE", forecasts[name].attrs))
        if len(axes) > 2:
            _by_month(axes[2], by_month[name].sel({"score": "correlation", "method": "model"}))
        for ax in axes:
            ax.set_xlabel(f"lead ({scores['lead'].attrs['units']})")
            ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        for places in maps[name]:
            _draw_maps(next(rows), places, scores["lead"].attrs["units"])
    return figure


def _curves(left: Axes, right: Axes, scores: xr.DataArray, error_label: str) -> None:
    leads = scores["lead"].values
    styles = {
        "model": (colour(0), "-"),
        "persistence": (colour(1), "--"),
        "climatology": (GREY, ":"),
    }
    for method, (own, line) in styles.items():
        marker = "o" if method == "model" and len(leads) <= 24 else None
        for ax, score in (left, "correlation"), (right, "rmse"):
            values = scores.sel({"score": score, "method": method}).values
            ax.plot(leads, values, line, color=own, marker=marker, markersize=4, label=method)
    left.set(ylabel="anomaly correlation", ylim=(None, 1))
    right.set(ylabel=error_label, ylim=(0, None))
    right.legend(fontsize="small", loc="lower right")


def _by_month(ax: Axes, correlations: xr.DataArray) -> None:
    edges = np.arange(correlations.sizes["lead"] + 1) + 0.5, np.arange(13) + 0.5
    mesh = ax.pcolormesh(
        *edges, correlations.values.T, cmap="RdBu_r", vmin=-1, vmax=1, shading="flat"
    )
    ax.set_yticks(range(1, 13), _MONTHS.split(), fontsize="small")
    ax.set_ylabel("month of the start")
    ax.grid(False)
    ax.figure.colorbar(mesh, ax=ax, label="anomaly correlation", aspect=14, pad=0.02)


def _maps(scores: xr.DataArray) -> list[Places]:
    """Return the correlation at up to three leads, if the variable has a map."""
    longest = scores.sizes["lead"]
    leads = sorted({max(round(longest * share), 1) for share in (0.25, 0.5, 1)})
    panel = scores.sel({"score": "correlation", "method": "model", "lead": leads}, drop=True)
    panel = panel.rename(lead="mode").squeeze([x for x in panel.dims[1:] if panel.sizes[x] == 1])
    places = Places.of(drawable(panel)) if panel.ndim > 1 and panel.notnull().any() else None
    return [places] if places else []


def _draw_maps(row: SubFigure, places: Places, units: str) -> None:
    axes = row.subplots(1, len(places.panel), squeeze=False, sharex=True, sharey=True)[0]
    paint_correlations(places, axes)
    for ax, lead in zip(axes, places.panel["mode"].values, strict=True):
        ax.set_title(f"lead {lead} ({units})", loc="left", fontsize="medium")
        ax.label_outer()
