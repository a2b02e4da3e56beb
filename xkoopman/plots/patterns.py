"""The modes' patterns, laid out on a page."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.gridspec import SubplotSpec

from xkoopman import thresholds
from xkoopman.fitting.fit import Fit
from xkoopman.inputs.dimensions import Labelled
from xkoopman.plots.painting import paint_map, paint_profile, profile_height
from xkoopman.plots.panels import panels_of
from xkoopman.plots.places import Places
from xkoopman.plots.projections import Projected
from xkoopman.plots.style import literal, short
from xkoopman.results.mode_table import NO_OSCILLATION, ModeTable, number, percent
from xkoopman.results.modes import (
    by_importance,
    chosen,
    part_of_the_variance,
    patterns_to_draw,
    variance_shares,
)

if TYPE_CHECKING:
    from cartopy import crs

# In inches.
WIDTH, _TALLEST = 10.0, 14.0
_PANEL_WIDTH, _TITLE, _TICKS, _FOOTER, _NOTE = 3.7, 0.45, 0.4, 0.3, 0.15
_LOWEST_PANEL, _HIGHEST_PANEL = 1.25, 3.0


class Frame(NamedTuple):
    """A mode as it is, or an oscillation at one phase."""

    mode: int
    phase: float | None = None  # in cycles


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
    ) -> None:
        """`others` are patterns along a `mode`, with their titles, to draw in the modes' place."""
        shown, self._titles = others or (patterns_to_draw(fit), ())
        self._fit, self._highest, self._table = fit, highest, table
        (panels, self._shares), self._phases = panels_of(fit, shown), phases
        self._panels = [Places.of(each, projection is not None) or each for each in panels]
        self._arrays = [each.values for each in panels]
        maps = [each for each in self._panels if isinstance(each, Places) and each.is_geographic]
        self._projected = None if projection is None else Projected(projection, maps)
        self.rows: list[list[Frame]] = []
        self._count = len(panels)  # of the panels that each mode gets

    def arrange(self, modes: Sequence[int], room: float) -> None:
        """Take as many of `modes`, in their order, as fit in `room` inches; and at least one."""
        while self._count > 1 and sum(map(self._row_height, self._rows_of(modes[0]))) > room:
            self._count -= 1
        for mode in modes:
            rows, last = self._rows_of(mode), self.rows[-1] if self.rows else []
            if len(last) == 1 and self._is_real(last[0].mode) and self._is_real(mode):
                rows = [*self.rows[:-1], last + rows[0]]
            else:
                rows = self.rows + rows
            if self.rows and sum(map(self._row_height, rows)) > max(room, self.height):
                return
            self.rows = rows

    def _rows_of(self, mode: int) -> list[list[Frame]]:
        if not self._phases or self._is_real(mode):
            return [[Frame(mode)]]
        frames = [Frame(mode, at / self._phases / 2) for at in range(self._phases)]
        return [frames[at : at + 2] for at in range(0, len(frames), 2)]

    def _panels_of(self, mode: int) -> list[int]:
        """Return the panels that hold most of a mode, as many as there is room for."""
        return sorted(np.argsort(-self._shares[mode], kind="stable")[: self._count].tolist())

    @property
    def height(self) -> float:
        return sum(map(self._row_height, self.rows))

    @property
    def is_narrow(self) -> bool:
        return len(self.rows) == len(self.rows[0]) == 1 and self._is_signed(self.rows[0][0])

    def _is_signed(self, frame: Frame) -> bool:
        return frame.phase is not None or self._is_real(frame.mode)

    def left_out(self, modes: Sequence[int]) -> str:
        """A sentence on what there was no room for, if anything."""
        shown = {frame.mode for row in self.rows for frame in row}
        hidden = [mode for mode in modes if mode not in shown]
        fitted, parts = self._fit, []
        if hidden:
            count = int(chosen(self._fit, hidden).sum())
            share = percent(variance_shares(fitted)[hidden].sum())
            parts.append(f"{count} of {fitted.rank} modes, with {share} of the variance")
        if weakest := len(self._panels) - self._count:
            parts.append(
                f"each mode's weakest {weakest} of {len(self._panels)} panels of variables"
            )
        return f"Left out: {'; '.join(parts)}." if parts else ""

    def notes_on_the_scale(self) -> list[str]:
        """Return sentences on how the drawn sizes relate to those in the data."""
        fit, modes = self._fit, sorted({frame.mode for row in self.rows for frame in row})
        notes = []
        if any(chosen(fit, mode).sum() > 1 for mode in modes):
            notes.append("A pair swings by twice the size that is drawn.")
        ratios = {mode: part_of_the_variance(fit, chosen(fit, mode))[0] for mode in modes}
        if large := [str(x) for x in modes if ratios[x] > thresholds.CANCELLING_PART]:
            names = f"Modes {', '.join(large)} are" if large[1:] else f"Mode {large[0]} is"
            notes.append(f"{names} larger than the data, and partly cancelled by others.")
        return notes

    def _is_real(self, mode: int) -> bool:
        values = np.nan_to_num(np.concatenate([each[mode].ravel() for each in self._arrays]))
        return bool(np.abs(values.imag).max() <= 1e-9 * np.abs(values).max())

    def _projection_of(self, panel: Places | xr.DataArray) -> Projected | None:
        return self._projected if isinstance(panel, Places) and panel.is_geographic else None

    def _panel_height(self, panel: Places | xr.DataArray) -> float:
        if not isinstance(panel, Places):
            return profile_height(panel, any(isinstance(x, Places) for x in self._panels))
        shape = projected.shape(panel) if (projected := self._projection_of(panel)) else panel.shape
        return float(np.clip(_PANEL_WIDTH * shape, _LOWEST_PANEL, self._highest))

    def _heights(self, row: list[Frame]) -> list[float]:
        """Return the height of each line of panels in a row."""
        lines = zip(*(self._panels_of(frame.mode) for frame in row), strict=True)
        return [max(self._panel_height(self._panels[at]) for at in line) for line in lines]

    def _row_height(self, row: list[Frame]) -> float:
        title = _TITLE if row[0].phase is None else _TITLE / 2 * (1 if row[0].phase else 3)
        return title + sum(height + _TICKS for height in self._heights(row))

    def draw(self, figure: FigureBase, narrow: bool = False) -> None:
        heights = [height for row in self.rows for height in self._heights(row)]
        grid = figure.add_gridspec(len(heights), 1 if narrow else 2, height_ratios=heights)
        for count, row in enumerate(self.rows):
            for (side, frame), line in product(enumerate(row), range(self._count)):
                at = count * self._count + line
                if not self._is_signed(frame):
                    spots = [grid[at, 0], grid[at, 1]]
                elif narrow or len(row) > 1 or frame.phase is not None:
                    spots = [grid[at, side]]
                else:  # Before matplotlib 3.11, axes that span columns can collapse the page.
                    spots = [grid[at, :].subgridspec(1, 3, width_ratios=[2, 3, 2])[1]]
                first = self._paint(figure, spots, frame, self._panels_of(frame.mode)[line])
                if not line:
                    first.set_title(self._heading(frame), loc="left", fontsize="medium")

    def _paint(self, figure: FigureBase, spots: list[SubplotSpec], frame: Frame, at: int) -> Axes:
        """Paint one panel of a frame, and return its first axes."""
        panel, turn = self._panels[at], 1.0
        projected = self._projection_of(panel)
        on = {"projection": projected.projection} if projected else {}
        axes: list[Axes] = [figure.add_subplot(spot, **on) for spot in spots]
        if frame.phase:  # A mode of negative frequency turns the other way as time goes on.
            sign = -1 if self._fit.modes.eigenvalues[frame.mode].imag < 0 else 1
            turn = np.exp(2j * np.pi * sign * frame.phase)
        if isinstance(panel, Places):
            paint_map(panel, panel.panel.values[frame.mode] * turn, axes, projected)
        else:
            paint_profile(panel, panel.values[frame.mode] * turn, axes)
        return axes[0]

    def _heading(self, frame: Frame) -> str:
        if self._titles:
            return literal(self._titles[frame.mode])
        if frame.phase is None:
            return self._title(frame.mode)
        if not frame.phase:
            return f"{self._title(frame.mode)}\n{literal('phase 0°')}"
        unit = self._mode_table.period_unit
        time = frame.phase * unit.factor * self._fit.spectrum().period.values[frame.mode]
        later = (
            f", {number(time, 2)} {short(unit.name, 12)} later"
            if frame.mode in self._mode_table.oscillations
            else ""
        )
        return literal(f"phase {360 * frame.phase:.3g}°{later}")

    @cached_property
    def _mode_table(self) -> ModeTable:
        return self._table or ModeTable.of(self._fit)

    def _title(self, mode: int) -> str:
        """Return a mode's name, and what the printout says of it."""
        table = self._mode_table
        period = table.period(mode, short(table.period_unit.name, 12))
        decay_time = table.decay_time(mode, short(table.decay_unit.name, 12))
        turning = period if period == NO_OSCILLATION else f"period {period}"
        fading = decay_time if decay_time.startswith("grows") else f"decay time {decay_time}"
        share = percent(variance_shares(self._fit)[mode])
        times = f"{turning}; {fading}"
        return literal(f"{mode_name(self._fit, mode)}: {share} of the variance\n{times}")


def mode_name(fit: Fit, mode: int) -> str:
    """A pair has the share of both its modes, so it is named by both."""
    others = np.flatnonzero(chosen(fit, mode)).tolist()
    return f"Mode {mode}" + "".join(f" (with {each})" for each in others if each != mode)


def draw_modes(
    fit: Fit, modes: Sequence[int] | None, projection: "crs.Projection | None", phases: int | None
) -> Figure:
    """Draw `modes`; by default those that matter most, as far as a page holds them."""
    patterns, wanted = Patterns(fit, projection, phases=phases), modes or by_importance(fit)
    patterns.arrange(wanted, np.inf if modes else _TALLEST - _FOOTER - 2 * _NOTE)
    left_out, narrow = patterns.left_out(wanted), patterns.is_narrow
    notes = patterns.notes_on_the_scale()
    notes += [f"{left_out} Choose others with modes=."] if left_out else []
    footer = _FOOTER + _NOTE * (len(notes) - 1) if notes else 0
    size = WIDTH * (0.55 if narrow else 1), patterns.height + footer
    figure = plt.figure(figsize=size, layout="constrained")
    patterns.draw(figure, narrow)
    if notes:
        figure.supxlabel(literal("\n".join(notes)), fontsize="small")
    return figure
