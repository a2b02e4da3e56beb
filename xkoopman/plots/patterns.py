"""The modes' patterns, laid out on a page."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure, FigureBase

from xkoopman.fitting.fit import Fit
from xkoopman.inputs.dimensions import Labelled
from xkoopman.plots.painting import height_of_names, paint_map, paint_profile
from xkoopman.plots.panels import panels_of
from xkoopman.plots.places import Places
from xkoopman.plots.projections import Projected
from xkoopman.plots.style import literal, short
from xkoopman.results.mode_table import NO_OSCILLATION, ModeTable, percent
from xkoopman.results.modes import (
    by_importance,
    chosen,
    patterns_to_draw,
    variance_shares,
)

if TYPE_CHECKING:
    from cartopy import crs

# In inches.
WIDTH, _TALLEST = 10.0, 14.0
_PANEL_WIDTH, _TITLE, _TICKS, _FOOTER = 3.7, 0.45, 0.4, 0.3
_LOWEST_PANEL, _HIGHEST_PANEL, _PROFILE = 1.25, 3.0, 1.6


class Patterns:
    """Rows of panels. An oscillation takes a whole row, and a real mode half of one."""

    def __init__(
        self,
        fit: Fit,
        projection: "crs.Projection | None" = None,
        highest: float = _HIGHEST_PANEL,
        table: ModeTable | None = None,
        others: tuple[Labelled, Sequence[str]] | None = None,
    ) -> None:
        """`others` are patterns along a `mode`, with their titles, to draw in the modes' place."""
        shown, self._titles = others or (patterns_to_draw(fit), ())
        self._fit, self._highest, self._table = fit, highest, table
        panels = panels_of(fit, shown)
        self._panels = [Places.of(each, projection is not None) or each for each in panels]
        self._arrays = [each.values for each in panels]
        maps = [each for each in self._panels if isinstance(each, Places) and each.is_geographic]
        self._projected = None if projection is None else Projected(projection, maps)
        self.rows: list[list[int]] = []
        self._hidden_panels = 0

    def arrange(self, modes: Sequence[int], room: float) -> None:
        """Take as many of `modes`, in their order, as fit in `room` inches; and at least one."""
        while len(self._panels) > 1 and self._row_height > room:
            self._panels.pop()
            self._hidden_panels += 1
        for mode in modes:
            last = self.rows[-1] if self.rows else []
            if len(last) == 1 and self._is_real(last[0]) and self._is_real(mode):
                last.append(mode)
            elif self.rows and self.height + self._row_height > room:
                return
            else:
                self.rows.append([mode])

    @property
    def height(self) -> float:
        return len(self.rows) * self._row_height

    @property
    def is_narrow(self) -> bool:
        return len(self.rows) == len(self.rows[0]) == 1 and self._is_real(self.rows[0][0])

    def left_out(self, modes: Sequence[int]) -> str:
        """A sentence on what there was no room for, if anything."""
        hidden = [mode for mode in modes if not any(mode in row for row in self.rows)]
        fitted, parts = self._fit, []
        if hidden:
            count = int(chosen(self._fit, hidden).sum())
            share = percent(variance_shares(fitted)[hidden].sum())
            parts.append(f"{count} of {fitted.rank} modes, with {share} of the variance")
        if self._hidden_panels:
            parts.append(
                f"the last {self._hidden_panels} of {len(self._arrays)} panels of variables"
            )
        return f"Left out: {'; '.join(parts)}." if parts else ""

    def _is_real(self, mode: int) -> bool:
        values = np.nan_to_num(np.concatenate([each[mode].ravel() for each in self._arrays]))
        return bool(np.abs(values.imag).max() <= 1e-9 * np.abs(values).max())

    def _projection_of(self, panel: Places | xr.DataArray) -> Projected | None:
        return self._projected if isinstance(panel, Places) and panel.is_geographic else None

    def _panel_height(self, panel: Places | xr.DataArray) -> float:
        if not isinstance(panel, Places):
            return _PROFILE + height_of_names(panel)
        shape = projected.shape(panel) if (projected := self._projection_of(panel)) else panel.shape
        return float(np.clip(_PANEL_WIDTH * shape, _LOWEST_PANEL, self._highest))

    @property
    def _row_height(self) -> float:
        return _TITLE + sum(self._panel_height(each) + _TICKS for each in self._panels)

    def draw(self, figure: FigureBase, narrow: bool = False) -> None:
        heights = [self._panel_height(each) for each in self._panels] * len(self.rows)
        grid = figure.add_gridspec(len(heights), 1 if narrow else 2, height_ratios=heights)
        for row, modes in enumerate(self.rows):
            for side, mode in enumerate(modes):
                real = self._is_real(mode)
                for line, panel in enumerate(self._panels):
                    at = row * len(self._panels) + line
                    if not real:
                        spots = [grid[at, 0], grid[at, 1]]
                    elif narrow or len(modes) > 1:
                        spots = [grid[at, side]]
                    else:  # before matplotlib 3.11, axes that span columns can collapse the page
                        spots = [grid[at, :].subgridspec(1, 3, width_ratios=[2, 3, 2])[1]]
                    projected = self._projection_of(panel)
                    on = {"projection": projected.projection} if projected else {}
                    axes = [figure.add_subplot(spot, **on) for spot in spots]
                    if isinstance(panel, Places):
                        paint_map(panel, mode, axes, projected)
                    else:
                        paint_profile(panel, mode, axes)
                    if not line:
                        title = literal(self._titles[mode]) if self._titles else self._title(mode)
                        axes[0].set_title(title, loc="left", fontsize="medium")

    def _title(self, mode: int) -> str:
        """Return a mode's name, and what the printout says of it."""
        table = self._table = self._table or ModeTable.of(self._fit)
        period = table.period(mode, short(table.period_unit.name, 12))
        decay_time = table.decay_time(mode, short(table.decay_unit.name, 12))
        turning = period if period == NO_OSCILLATION else f"period {period}"
        fading = decay_time if decay_time.startswith("grows") else f"decay time {decay_time}"
        share = percent(variance_shares(self._fit)[mode])
        times = f"{turning}, {fading}"
        return literal(f"{mode_name(self._fit, mode)}: {share} of the variance\n{times}")


def mode_name(fit: Fit, mode: int) -> str:
    """A pair has the share of both its modes, so it is named by both."""
    others = np.flatnonzero(chosen(fit, mode)).tolist()
    return f"Mode {mode}" + "".join(f" (with {each})" for each in others if each != mode)


def draw_modes(
    fit: Fit, modes: Sequence[int] | None, projection: "crs.Projection | None"
) -> Figure:
    """Draw `modes`; by default those that matter most, as far as a page holds them."""
    patterns, wanted = Patterns(fit, projection), modes or by_importance(fit)
    patterns.arrange(wanted, np.inf if modes else _TALLEST - _FOOTER)
    note, narrow = patterns.left_out(wanted), patterns.is_narrow
    size = WIDTH * (0.55 if narrow else 1), patterns.height + _FOOTER * bool(note)
    figure = plt.figure(figsize=size, layout="constrained")
    patterns.draw(figure, narrow)
    if note:
        figure.supxlabel(literal(f"{note} Choose others with modes=."), fontsize="small")
    return figure
