"""One page on a fit: what was found, how sure it is, and whether the model fits."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib import rcParams
from matplotlib.figure import Figure, SubFigure

from xkoopman.errors import noting_warnings
from xkoopman.fitting.fit import Fit
from xkoopman.options import Input
from xkoopman.plots.circle import draw_eigenvalues
from xkoopman.plots.history import History
from xkoopman.plots.patterns import WIDTH, Patterns, mode_title
from xkoopman.plots.power import draw_power, own_spectrum
from xkoopman.plots.responses import draw_response
from xkoopman.plots.spectra import draw_points
from xkoopman.plots.style import COLOURS, Style, literal, short
from xkoopman.results import display
from xkoopman.results.display import Report
from xkoopman.results.mode_table import ModeTable, number, percent
from xkoopman.results.modes import (
    by_importance,
    sized_patterns,
)
from xkoopman.results.new_data import NewData
from xkoopman.results.spectra import intervals_to_draw, oscillation_table

_MOST_STEPS = 2**16  # enough for the data's spectrum, however long the record
_MOST_VALUES = 2**23
_SPECTRA, _PATTERNS, _HISTORY, _TALLEST = 3.1, 5.4, 2.4, 14.0  # inches
_COLUMNS = 0.012, 0.14, 0.41, 0.68, 0.79

Line = tuple[list[str], Style]  # the cells of a line of text


def draw_summary(fit: Fit, data: Input | None, forcing: Input | None) -> Figure:
    fit.require_modes()
    training = fit.training
    ranked, history, own = by_importance(fit), None, None
    if data is not None:
        with noting_warnings(quiet=True):  # the fit's own are on the page
            alone = forcing is None
            whole = NewData(fit, *training.take(data)) if alone else NewData.of(fit, data, forcing)
            recent = whole.last(min(_MOST_STEPS, _MOST_VALUES // training.window.features**2))
            observed = np.asarray(recent.observed("pairwise"))
        history = History(whole, ranked[0], observed, forcing)
        if not history.lacks_forcing:
            forced = history.data.last(recent.axis.length).forced
            own = own_spectrum(fit, history.series - (0 if forced is None else forced), recent.axis)
    table = ModeTable.of(fit, wait=True)
    points, intervals, labels = _points(table)
    lines = _text(display.report(training, fit, wait=True))
    line_height = 1.45 * rcParams["font.size"] / 72
    heights = {"text": (len(lines) + 1.2) * line_height, "spectra": _SPECTRA}
    is_field = training.data.preparation.kept.sum() > 1
    patterns, note = _patterns(table) if is_field else None, ""
    if patterns:
        drawn = ranked if patterns.are_modes else range(len(labels))
        patterns.arrange(drawn, min(_PATTERNS, _TALLEST - sum(heights.values()) - _HISTORY - 0.3))
        note = patterns.left_out(drawn)
        heights["patterns"] = patterns.height + 0.3 * bool(note)
    if history:
        heights["history"] = _HISTORY
    figure = plt.figure(figsize=(WIDTH, sum(heights.values())), layout="constrained")
    grid = figure.add_gridspec(len(heights), height_ratios=list(heights.values()), hspace=0)
    parts = {name: figure.add_subfigure(grid[at]) for at, name in enumerate(heights)}
    _write(parts["text"], lines)

    left, right, *more = parts["spectra"].subplots(1, 2 + bool(training.window.forcings))
    draw_points(table, points, intervals, left, {})
    for ax in more:
        draw_response(fit, None, ax)
        left.set_title(literal("Modes with 95% intervals"), fontsize="medium")
    if (decays := fit.system.annual.damped.decays) or own is not None:
        draw_power(fit, own, right, decays, table)
        title = "Power spectrum" if decays else "The data's spectrum (a mode does not decay)"
        right.set_title(
            title.replace("Power spectrum", "Power, less the forced part") if more else title,
            fontsize="medium",
        )
    else:
        draw_eigenvalues(fit.modes.eigenvalues, right, {"label": "a mode does not decay"})
    if patterns:
        patterns.draw(parts["patterns"])
        if note:
            parts["patterns"].supxlabel(literal(f"{note} See plot.modes()."), fontsize="small")
    if history:
        _draw_history(parts["history"], history)
    return figure


def _points(table: ModeTable) -> tuple[xr.Dataset, xr.Dataset, list[str]]:
    """Return the printout's oscillations and decays as a spectrum, its intervals and its labels."""
    fit, rows = table.fit, table.found.rows
    own = table.listed or ([] if rows else table.shown)
    spectrum, intervals = (x.isel(mode=own) for x in (fit.spectrum(), intervals_to_draw(fit, 0.95)))
    if not rows or table.lists_all:
        return spectrum, intervals, []
    found = oscillation_table(fit).reset_coords(drop=True).rename(oscillation="mode")
    labels = [*(f"#{at}" for at in range(len(rows))), *map(str, own)]
    names = ["period", "decay_time"]
    bounds = found[[f"{x}_bounds" for x in names]].rename({f"{x}_bounds": x for x in names})
    bounds["growth_rate"] = -1 / bounds.decay_time
    pairs = (found[names], spectrum[names]), (bounds, intervals[[*names, "growth_rate"]])
    spectrum, intervals = (
        xr.concat(x, "mode").assign_coords(mode=labels).assign_attrs(x[1].attrs) for x in pairs
    )
    return spectrum, intervals, labels


def _patterns(table: ModeTable) -> Patterns:
    """Return the patterns of the printout's oscillations and decays, or else of the modes."""
    fit, rows = table.fit, table.found.rows
    if not rows or table.lists_all:
        return Patterns(fit, highest=1.6, table=table)
    shown: list[Any] = [
        sized_patterns(x.fit, fit if x.step > 1 else None).isel(mode=[x.mode]) for x in rows
    ]
    shown.append(sized_patterns(fit).isel(mode=table.listed))
    titles, step = [], fit.training.clock.time_step
    for at, row in enumerate(rows):
        times = zip((row.period[0], row.decay_time[0]), table.units_of([row]), strict=True)
        period, decay = (
            f"{number(x * step * unit.factor)} {short(unit.name, 12)}" for x, unit in times
        )
        decay = decay if row.decay_time[0] > 0 else "none"
        share = f"Oscillation {at}: {percent(row.share)} of the variance"
        titles.append(f"{share}\nperiod {period}; decay time {decay}")
    titles += [mode_title(table, mode) for mode in table.listed]
    return Patterns(fit, highest=1.6, others=(xr.concat(shown, "mode"), titles))


def _draw_history(figure: SubFigure, history: History) -> None:
    if (forecast := history.forecast()) is None:
        history.draw_record(figure.subplots())
        return
    record, future = figure.subplots(1, 2, sharey=True, width_ratios=[2.4, 1])
    history.draw_record(record)
    history.draw_forecast(future, *forecast)


def _wrapped(text: str, style: Style) -> list[Line]:
    width = int(WIDTH * 72 / (0.6 * rcParams["font.size"]))
    return [([line], style) for line in textwrap.wrap(text, width)]


def _text(report: Report) -> list[Line]:
    facts = report.facts
    counted, *shares = facts["data"].split("\nin the EOFs: ")
    names, features = counted.rsplit(": ", 1)
    title = f"Modes of {short(names, 70)}".removesuffix(" of unnamed")
    return [
        ([title], {"fontsize": "large", "fontweight": "bold"}),
        *_wrapped(f"{features}; {facts['samples']}", {}),
        *(line for each in shares for line in _wrapped(f"In the EOFs: {each}", {})),
        *(
            line
            for x in facts.get("removed", "").splitlines()
            for line in _wrapped(f"Removed: {x}", {})
        ),
        *_wrapped("; ".join([facts["settings"], *facts.get("choices", "").splitlines()]), {}),
        *_table(report.oscillations),
        ([], {}),
        *(
            line
            for name, x in report.results.items()
            for line in _wrapped(f"{name.title()}: {_in_a_line(x)}", {})
        ),
        *_table(report.modes),
        *_wrapped(" ".join(report.notes), {"fontsize": "small", "color": "0.35"}),
        *(
            line
            for x in report.warnings
            for line in _wrapped(f"Warning: {x}", {"color": COLOURS[1]})
        ),
    ]


def _in_a_line(text: str) -> str:
    return ". ".join(each.rstrip(".") for each in text.splitlines())


def _table(rows: list[list[str]]) -> list[Line]:
    header: list[Line] = [
        ([short(cell, 28) for cell in row], {"fontweight": "bold"}) for row in rows[:1]
    ]
    return [([], {}), *header, *((row, {}) for row in rows[1:])] if rows else []


def _write(figure: SubFigure, lines: list[Line]) -> None:
    for row, (cells, style) in enumerate(lines):
        for x, cell in zip(_COLUMNS, cells, strict=False):
            figure.text(x, 1 - (row + 1.2) / (len(lines) + 1.2), literal(cell), **style)
