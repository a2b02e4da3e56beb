"""What follows a push: the response to a forcing, and the growth of an anomaly."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xkoopman.fitting.fit import Fit
from xkoopman.inputs.forcing import input_labels
from xkoopman.inputs.time.clock import Unit
from xkoopman.plots.history import cell_name
from xkoopman.plots.patterns import WIDTH, Patterns
from xkoopman.plots.style import GREY, axes_or_new, colour, literal, short, with_units
from xkoopman.results.growth import optimal_growth
from xkoopman.results.mode_table import number
from xkoopman.results.responses import in_cells, strongest_column
from xkoopman.statespace.response import step_response

_MOST_INPUTS, _MOST_STEPS = 6, 5000
_SETTLED = 0.02  # of the largest response, still to come
_CURVE = 3.2  # inches


def draw_response(fit: Fit, steps: int | None, ax: Axes | None) -> Axes:
    training, column = fit.training, strongest_column(fit)
    inputs, clock = training.grids["forcing"], training.clock
    steps, labels = steps or _settling_steps(fit), input_labels(inputs.grid)
    values, widths = (x[..., 0].real for x in in_cells(fit, steps, 0.95, slice(column, column + 1)))
    units = [short(each, 14) for each in labels.forcing_units.values]
    alike = len(units) == 1 or (len(set(units)) == 1 and bool(units[0]))
    rises = np.ones(len(units)) if alike else np.sqrt(inputs.preparation.variance)
    unit = Unit.for_time(clock.time_step * steps / 2, clock)
    times, ax = unit.factor * clock.time_step * np.arange(steps + 1), axes_or_new(ax, (6.4, 4.2))
    for at, name in enumerate(labels.forcing.values[:_MOST_INPUTS]):
        line, band = values[:, at] * rises[at], widths[:, at] * rises[at]
        label = f"{short(name)} +{1 if alike else number(rises[at], 2)} {units[at]}".strip()
        ax.plot(times, line, color=colour(at), linewidth=1.8, label=literal(label))
        if np.isfinite(band).all():
            ax.fill_between(times, line - band, line + band, color=colour(at), alpha=0.2, lw=0)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    field = training.data.grid.field_of(column)
    ax.set(xlabel=literal(f"{short(unit.name)} after the rise"), xlim=(0, times[-1]))
    ax.set_ylabel(with_units("change" if training.is_real else "real part", field.attrs))
    ax.set_title(literal(f"Response{cell_name(training.data.grid, column)}"), fontsize="medium")
    ax.legend(fontsize="small")
    return ax


def _settling_steps(fit: Fit) -> int:
    longest = int(np.clip(fit.training.sums.length // 2, 10, _MOST_STEPS))
    curve = step_response(fit.system, longest)
    to_come = np.abs(curve - curve[-1]).max(axis=(1, 2)) > _SETTLED * np.abs(curve).max()
    return int(np.clip(1.2 * np.flatnonzero(to_come).max(initial=0), 10, longest))


def draw_growth(fit: Fit, steps: int | None) -> Figure:
    clock = fit.training.clock
    longest = steps or int(
        np.clip(np.nan_to_num(4 * fit.statistics.memory.steps[0], posinf=0), 12, 400)
    )
    growth = optimal_growth(fit, longest)
    curve, unit = growth.amplification.values, Unit.for_time(clock.time_step * longest / 2, clock)
    times, peak = unit.factor * clock.time_step * np.arange(longest + 1), int(curve.argmax())
    when, patterns = f"{times[peak + 1]:.4g} {short(unit.name)}", None
    if fit.training.data.preparation.kept.sum() > 1:
        pair = xr.concat([x.isel(lead=peak, drop=True) for x in growth[1:]], "mode")
        titles = "The initial pattern, of one standard deviation", f"What it is after {when}"
        patterns = Patterns(fit, others=(pair, titles))
        patterns.arrange([0, 1], np.inf)
    heights = [_CURVE, *([patterns.height] if patterns else [])]
    figure = plt.figure(figsize=(WIDTH if patterns else 6.4, sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    ax = figure.add_subfigure(grid[0]).subplots()
    ax.plot(times, np.r_[1, curve], color=colour(0), linewidth=1.8)
    ax.plot(times[peak + 1], curve[peak], "o", color=colour(1))
    ax.axhline(1, color=GREY, linewidth=0.8, zorder=0)
    ax.set(xlabel=literal(f"lead ({short(unit.name)})"), ylabel="amplification of the variance")
    ax.set(xlim=(0, times[-1]), ylim=(0, None))
    title = f"Optimal growth: {number(curve[peak], 2)} times, after {when}"
    ax.set_title(literal(title if curve[peak] > 1 else "No anomaly grows"), fontsize="medium")
    if patterns:
        patterns.draw(figure.add_subfigure(grid[1]))
    return figure
