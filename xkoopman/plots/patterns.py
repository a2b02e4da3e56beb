"""The modes' patterns, laid out on a page."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.gridspec import SubplotSpec

from xkoopman.fitting.fit import Fit
from xkoopman.inputs.dimensions import Labelled
from xkoopman.plots.painting import paint, paint_cycle, profile_height
from xkoopman.plots.panels import panels_of
from xkoopman.plots.places import Places
from xkoopman.plots.projections import Projected
from xkoopman.plots.style import literal, short
from xkoopman.results.mode_table import NO_OSCILLATION, ModeTable, number, percent
from xkoopman.results.modes import (
    by_importance,
    chosen,
    patterns_to_draw,
)

if TYPE_CHECKING:
    from cartopy import crs

# In inches.
WIDTH, _TALLEST = 10.0, 14.0
_PANEL_WIDTH, _TITLE, _TICKS, _FOOTER, _NOTE = 3.7, 0.45, 0.4, 0.3, 0.15
_LOWEST_PANEL, _HIGHEST_PANEL = 1.25, 3.0
_MOST_COLUMNS = 4
_ON_THE_SIZE = "Values are an oscillation's typical peak, or one standard deviation of a decay."


class Patterns:
    """Rows of panels. An oscillation takes a whole row, and a real mode half of one."""

    def __init__(
        self,
        fit: Fit,
        projection: "crs.Projection | None" = None,
        highest: float = _HIGHEST_PANEL,
        table: ModeTable | None = None,
        others: tuple[Labelled, Sequence[str]] | None = None,
        phases: int | None = None,
        name: str = "",
    ) -> None:
        """`others` are patterns along a `mode`, with their titles, to draw in the modes' place.

        A `name` stands in a title for the mode's number.
        """
        shown, self._titles = others or (patterns_to_draw(fit), ())
        self._fit, self._highest, self._table = fit, highest, table
        self.are_modes, self._name = others is None, name
        (panels, self._shares), self._phases = panels_of(fit, shown), phases
        self._panels = [Places.of(each, projection is not None) or each for each in panels]
        self._arrays = [each.values for each in panels]
        maps = [each for each in self._panels if isinstance(each, Places) and each.is_geographic]
        self._projected = None if projection is None else Projected(projection, maps)
        self.rows: list[list[int]] = []  # of modes
        self._count = len(panels)  # of the panels that each mode gets

    def arrange(self, modes: Sequence[int], room: float) -> None:
        """Take as many of `modes`, in their order, as fit in `room` inches; and at least one."""
        while self._count > 1 and self._row_height([modes[0]]) > room:
            self._count -= 1
        for mode in modes:
            last = self.rows[-1] if self.rows else []
            shares_a_row = len(last) == 1 and self._is_real(last[0]) and self._is_real(mode)
            rows = [*self.rows[:-1], [*last, mode]] if shares_a_row else [*self.rows, [mode]]
            if self.rows and sum(map(self._row_height, rows)) > max(room, self.height):
                return
            self.rows = rows

    def _panels_of(self, mode: int) -> list[int]:
        """Return the panels that hold most of a mode, as many as there is room for."""
        return sorted(np.argsort(-self._shares[mode], kind="stable")[: self._count].tolist())

    @property
    def height(self) -> float:
        return sum(map(self._row_height, self.rows))

    @property
    def is_narrow(self) -> bool:
        return len(self.rows) == len(self.rows[0]) == 1 and self._is_real(self.rows[0][0])

    def left_out(self, modes: Sequence[int]) -> str:
        """A sentence on what there was no room for, if anything."""
        shown = {mode for row in self.rows for mode in row}
        hidden = [mode for mode in modes if mode not in shown]
        fitted, parts = self._fit, []
        if hidden and not self.are_modes:
            parts.append(f"{len(hidden)} of {len(modes)} patterns")
        elif hidden:
            count = int(chosen(self._fit, hidden).sum())
            share = percent(fitted.shares[hidden].sum())
            parts.append(f"{count} of {fitted.rank} modes, with {share} of the variance")
        if weakest := len(self._panels) - self._count:
            parts.append(
                f"each mode's weakest {weakest} of {len(self._panels)} panels of variables"
            )
        return f"Left out: {'; '.join(parts)}." if parts else ""

    def _is_real(self, mode: int) -> bool:
        values = np.nan_to_num(np.concatenate([each[mode].ravel() for each in self._arrays]))
        return bool(np.abs(values.imag).max() <= 1e-9 * np.abs(values).max())

    def _projection_of(self, panel: Places | xr.DataArray) -> Projected | None:
        return self._projected if isinstance(panel, Places) and panel.is_geographic else None

    def _panel_height(self, panel: Places | xr.DataArray, columns: int) -> float:
        if not isinstance(panel, Places):
            return profile_height(panel, any(isinstance(x, Places) for x in self._panels))
        shape = projected.shape(panel) if (projected := self._projection_of(panel)) else panel.shape
        width = 2 * _PANEL_WIDTH / columns
        return float(np.clip(width * shape, _LOWEST_PANEL * min(3.5 / columns, 1), self._highest))

    def _cycle(self, mode: int) -> tuple[int, int]:
        """Return the lines and the columns that a mode takes for each variable."""
        if not self._phases or self._is_real(mode):
            return 1, 2
        lines = -(-self._phases // _MOST_COLUMNS)
        return lines, -(-self._phases // lines)

    def _heights(self, row: list[int]) -> list[float]:
        """Return the height of each variable's panels in a row."""
        (lines, columns), panels = self._cycle(row[0]), zip(*map(self._panels_of, row), strict=True)
        tallest = (max(self._panel_height(self._panels[at], columns) for at in x) for x in panels)
        return [lines * height + (lines - 1) * 2 * _TICKS for height in tallest]

    def _row_height(self, row: list[int]) -> float:
        title = _TITLE * (1.5 if self._phases and not self._is_real(row[0]) else 1)
        return title + sum(height + _TICKS for height in self._heights(row))

    def draw(self, figure: FigureBase, narrow: bool = False) -> None:
        heights = []
        for row in self.rows:  # The titles and ticks of a cycle lie within its part of the grid.
            first, *others = (
                x + _TICKS * (self._cycle(row[0]) != (1, 2)) for x in self._heights(row)
            )
            heights += [first + 1.5 * _TITLE * (self._cycle(row[0]) != (1, 2)), *others]
        grid = figure.add_gridspec(len(heights), 1 if narrow else 2, height_ratios=heights)
        for count, row in enumerate(self.rows):
            for (side, mode), line in product(enumerate(row), range(self._count)):
                at, panel = count * self._count + line, self._panels[self._panels_of(mode)[line]]
                if self._is_real(mode) and (narrow or len(row) > 1):
                    spots = [grid[at, side]]
                elif self._is_real(mode):
                    # Before matplotlib 3.11, axes that span columns can collapse the page.
                    spots = [grid[at, :].subgridspec(1, 3, width_ratios=[2, 3, 2])[1]]
                elif self._phases:
                    cycle = grid[at, :].subgridspec(*self._cycle(mode))
                    spots = [cycle[phase] for phase in range(self._phases)]
                else:
                    spots = [grid[at, 0], grid[at, 1]]
                titles = self._paint(figure, spots, mode, panel)
                for ax, title in titles if not line else ():
                    ax.set_title(literal(title), loc="left", fontsize="medium")

    def _paint(
        self, figure: FigureBase, spots: list[SubplotSpec], mode: int, panel: Places | xr.DataArray
    ) -> list[tuple[Axes, str]]:
        """Paint one variable of a mode, and return the titles that its axes may get."""
        projected = self._projection_of(panel)
        on = {"projection": projected.projection} if projected else {}
        axes: list[Axes] = [figure.add_subplot(spot, **on) for spot in spots]
        values = (panel.panel if isinstance(panel, Places) else panel).values[mode]
        heading = (
            self._titles[mode] if self._titles else mode_title(self._mode_table, mode, self._name)
        )
        if not self._phases or self._is_real(mode):
            paint(panel, values, axes, projected)
            return [(axes[0], heading)]
        # A mode of negative frequency turns the other way as time goes on.
        cycles = np.arange(self._phases) / self._phases / 2
        sign = np.sign(self._fit.modes.eigenvalues[mode].imag) or 1
        paint_cycle(
            panel, np.multiply.outer(np.exp(2j * np.pi * sign * cycles), values), axes, projected
        )
        titles, unit = [f"{360 * each:.3g}°" for each in cycles], self._mode_table.period_unit
        if mode in self._mode_table.oscillations:
            times = cycles * unit.factor * self._fit.spectrum().period.values[mode]
            later = (f", {number(time, 2)} {short(unit.name, 12)} later" for time in times[1:])
            titles[1:] = map(str.__add__, titles[1:], later)
        return list(zip(axes, [f"{heading}\nphase 0°", *titles[1:]], strict=True))

    @cached_property
    def _mode_table(self) -> ModeTable:
        return self._table or ModeTable.of(self._fit)


def mode_title(table: ModeTable, mode: int, name: str = "") -> str:
    """Return a mode's name, and what the printout says of it."""
    period = table.period(mode, short(table.period_unit.name, 12))
    decay_time = table.decay_time(mode, short(table.decay_unit.name, 12))
    turning = period if period == NO_OSCILLATION else f"period {period}"
    fading = decay_time if decay_time.startswith("grows") else f"decay time {decay_time}"
    share = percent(table.fit.shares[mode])
    return f"{name or mode_name(table.fit, mode)}: {share} of the variance\n{turning}; {fading}"


def mode_name(fit: Fit, mode: int) -> str:
    """A pair has the share of both its modes, so it is named by both."""
    others = np.flatnonzero(chosen(fit, mode)).tolist()
    return f"Mode {mode}" + "".join(f" (with {each})" for each in others if each != mode)


def draw_modes(
    fit: Fit,
    modes: Sequence[int] | None,
    projection: "crs.Projection | None",
    phases: int | None,
    name: str = "",
) -> Figure:
    """Draw `modes`; by default those that matter most, as far as a page holds them."""
    patterns, wanted = (
        Patterns(fit, projection, phases=phases, name=name),
        modes or by_importance(fit),
    )
    patterns.arrange(wanted, np.inf if modes else _TALLEST - _FOOTER - 2 * _NOTE)
    left_out, narrow = patterns.left_out(wanted), patterns.is_narrow
    notes = [_ON_THE_SIZE]
    notes += [f"{left_out} Choose others with modes=."] if left_out else []
    footer = _FOOTER + _NOTE * (len(notes) - 1)
    size = WIDTH * (0.55 if narrow else 1), patterns.height + footer
    figure = plt.figure(figsize=size, layout="constrained")
    patterns.draw(figure, narrow)
    figure.supxlabel(literal("\n".join(notes)), fontsize="small")
    return figure
