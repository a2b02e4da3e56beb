"""Grams and models as text and as notebook HTML. The summary figure shows the same report."""

import math
from collections.abc import Iterable, Iterator
from html import escape
from typing import NamedTuple

import numpy as np

from xkoopman.errors import Setting
from xkoopman.fitting.fit import Fit
from xkoopman.fitting.training import Training
from xkoopman.inputs.forcing import input_labels
from xkoopman.inputs.time.clock import Unit
from xkoopman.results.mode_table import IF_ANY, UNRESOLVED, ModeTable, number, percent, with_bounds
from xkoopman.results.modes import by_importance
from xkoopman.results.responses import gain_units, in_cells, strongest_column
from xkoopman.results.spectra import memory

_LARGEST_DESCRIBED = 2000  # entries of the observable; larger moments take seconds to assemble
_MOST_GAINS, _MOST_VARIABLES, _MOST_CAUTIONS = 4, 10, 5
_USUAL: dict[str, object] = {
    "method": "robust",
    "whiten": True,
    "center": True,
    "weights": None,
    "deseasonalize": False,
    "detrend": False,
    "seasonal": 0,
    "realizations": None,
    "outliers": "mask",
}
_REASONS = {
    "forecasts": "by cross-validated forecasts of many steps",
    "line": "to give each spectral line a mode",
    "response": "to follow a slow response to the forcing",
}


class Report(NamedTuple):
    title: str
    oscillations: list[list[str]]
    results: dict[str, str]  # by their titles
    modes: list[list[str]]
    facts: dict[str, str]
    notes: list[str]
    warnings: list[str]


def report(training: Training, fit: Fit | None = None, wait: bool = False) -> Report:
    """Return what the printout says. Slow intervals are left out, unless the caller will `wait`."""
    cautions = list(training.cautions[-_MOST_CAUTIONS:])
    if fit is None:
        return Report("xkoopman.Gram", [], {}, [], _facts(training, None), [], cautions)
    facts, modes, results = _facts(training, fit), ModeTable.of(fit, wait), {}
    bounded, table = modes.intervals is not None, modes.rows
    if bounded and (periods := _on_the_periods(modes)):
        results["periods"] = periods
    if wait or training.window.size <= _LARGEST_DESCRIBED:
        results["memory"] = _memory(modes)
        if shares := _shares_in_the_eofs(fit):
            facts["data"] += f"\nin the EOFs: {shares}"
    if training.window.forcings:
        results |= _gains(fit, 0.95 if bounded else None)
    if not table:
        share = percent(fit.shares[by_importance(fit)].sum())
        results["modes"] = f"{fit.rank} in the spectrum, with {share} of the variance"
    brackets = (
        "Brackets hold 95% intervals."
        if bounded
        else "For error bars, call .oscillations() and .intervals()."
    )
    whole = "what is not removed" if "removed" in facts else "the whole record's"
    notes = [f"{brackets} Variance is a share of {whole}, noise included."]
    if fit.edit:
        notes = ["It has no error bars. Variance is a share of this model's own, noise included."]
    if training.window.forcings:
        notes = [
            f"{brackets} A gain is the lasting change for a unit rise of the input.",
            "Memory, modes and variance describe what the forcing leaves of the record.",
        ]
    if "memory" in results:
        notes.append("Noise is all that is uncorrelated from step to step, fast weather included.")
    if any(IF_ANY in cell for row in table for cell in row):
        notes.append(f'A pair with a period "{IF_ANY}" may as well be two modes that only decay.')
    if any(UNRESOLVED in cell for row in table for cell in row):
        notes.append(f'A mode that is "{UNRESOLVED}" may be noise, or a blend of others.')
    kind = "edited" if fit.edit else fit.options.method
    tables = (modes.oscillation_rows, results, table)
    warnings = [*map(str, fit.diagnostics), *cautions]
    return Report(f"xkoopman.Model ({kind})", *tables, facts, notes, warnings)


def _on_the_periods(modes: ModeTable) -> str:
    """Return what the table of oscillations does not say."""
    (rows, least, missed), training = modes.found, modes.fit.training

    def in_words(steps: float) -> str:
        unit = Unit.for_time(time := steps * training.clock.time_step, training.clock)
        return f"{number(time * unit.factor)} {unit.name}"

    lines = [] if rows else ["The record shows none with bounds."]
    if least:
        lines[0] += f" Its likeliest pair has one of over {in_words(least)}, if any."
    if rows and (doubtful := modes.doubtful_period):
        lines.append(f"A pair near {in_words(doubtful)} has no bounds, and may be noise.")
    if missed:
        lines.append(f"A peak near {in_words(missed)} has no mode, and no bounds.")
    if rows and training.choices.smoothing and training.choices.smoothing.is_band:
        lines.append("The record seems to be band-passed, so the filter may set them.")
    return "\n".join(lines)


def _facts(training: Training, fit: Fit | None) -> dict[str, str]:
    """Return the lines above the table, by their titles. Those with nothing to say are left out."""
    data, preparation = training.data, training.data.preparation
    names = ", ".join(str(field.name) for field in data.grid.fields if field.name is not None)
    features, aside = preparation.active.sum(), (preparation.kept & ~preparation.active).sum()
    counted = "1 feature" if features == 1 else f"{features} features"
    if preparation.eofs is not None:
        counted += f", {data.captured:.0%} of their variance in the EOFs"
    if aside:
        counted += f"; {aside} more without variance or weight"
    windows = f"{training.sums.count} windows" if training.sums.by_block else "none"
    if training.sums.by_block and training.sums.measured < 1:
        windows += (
            f", worth {math.ceil(training.sums.count * training.sums.measured)} without holes"
        )
    facts = {
        "data": f"{names or 'unnamed'}: {counted}",
        "samples": f"{windows}, time step {training.clock.in_words()}",
        "removed": "\n".join(_removed(training)),
        "settings": ", ".join(_settings(training, fit)),
        "choices": "\n".join(_choices(training, fit)),
    }
    if training.window.forcings and fit is None:
        inputs = input_labels(training.grids["forcing"].grid).forcing.values
        facts["forcing"] = ", ".join(map(str, inputs))
    facts["left out"] = ", ".join(f"{name} ({why})" for name, why in data.grid.left_out.items())
    return {title: text for title, text in facts.items() if text}


def _removed(training: Training) -> Iterator[str]:
    """Yield what the record lost beside its mean, with each part's share of the variance."""
    anomalies, own, grid = training.anomalies, training.data.preparation, training.data.grid
    weights = own.scale**2 * own.active
    seasons, trend = (each * weights for each in own.removed(anomalies.detrend))
    total = (seasons + trend + own.variance * weights).sum()
    if anomalies.deseasonalize:
        has_days = len(own.slopes) - anomalies.detrend > 2 * anomalies.harmonics > 0
        cycles = "the seasons and the day" if has_days else "the seasons"
        yield f"{cycles}, with {percent(seasons.sum() / total)} of the variance"
    if degree := anomalies.detrend:
        cut = max(grid.cuts, key=lambda each: trend[each].sum())
        field, clock = grid.field_of(cut.start), training.clock
        # Only the odd terms differ between the ends, and each by its coefficient.
        change = np.average(
            own.slopes[-degree::2, cut].real.sum(axis=0), weights=weights[cut] + 1e-300
        )
        length = (anomalies.last - anomalies.first + clock.step) / clock.unit_length
        unit, name = Unit.for_time(length, clock), f" of {field.name}" * (len(grid.fields) > 1)
        size = f"{'+' * int(change > 0)}{number(change)} {field.attrs.get('units', '')}".strip()
        yield (
            f"a {'curved' if degree > 1 else 'linear'} trend, with {percent(trend.sum() / total)} "
            f"of the variance: a {'mean ' * (field.size > 1)}change{name} by {size} in "
            f"{number(length * unit.factor)} {unit.name}"
        )
    if share := training.choices.shared:
        yield f"from the fit only, what the members share, with {percent(share)} of what is left"


def _choices(training: Training, fit: Fit | None) -> Iterator[str]:
    """Yield what the rules chose or guessed, beyond the settings that are marked as automatic."""
    choices = training.choices
    if fit and fit.edit:
        yield "edited: L and Q were given to with_generator, and not fitted"
    if choices.reason in _REASONS:
        validated = fit and fit.options.rank == "auto" and fit.rank == choices.rank
        yield f"{'rank and delays' if validated else 'delays'} {_REASONS[choices.reason]}"
    if choices.smoothing and training.oversampling > 1:
        yield f"noise is taken as smoothed, by {choices.smoothing}"


def _settings(training: Training, fit: Fit | None) -> list[str]:
    """Return the arguments that give this fit again: the main three, and any that is not usual."""
    window, settings = training.window, (fit or training).settings
    automatic = {*training.choices.automatic, "rank" if fit and fit.options.rank == "auto" else ""}
    method = settings.get("method", "robust")
    usual = _USUAL | {"dual": settings["dual"], "dim": settings["dim"]}
    if method == "edmd" or not settings["eofs"]:
        usual["remainder"] = "white"
    if "standardize" in automatic:
        usual["standardize"] = settings["standardize"]
    if not settings["center"]:
        usual["outliers"] = "keep"
    # A policy that a rule chose is shown if it has filled or bridged anything.
    if "missing" in automatic and not training.fills_steps:
        usual["missing"] = settings["missing"]
    if fit and fit.edit:
        usual |= {name: settings[name] for name in ("rank", "delays")}
    names = sorted(settings, key=lambda name: name not in ("rank", "delays", "eofs"))
    shown = (name for name in names if settings[name] != usual.get(name, ...))
    texts = [Setting(x, settings[x]).python + (" (auto)" if x in automatic else "") for x in shown]
    texts += ["forcing=forcing"] * bool(window.forcings)
    texts += ["weights=areas"] * (training.arguments.get("weights") == "areas")
    of_dual = {
        "gap": (window.dual_lag, 1),
        "delays": (window.dual_delays, window.delays),
        "powers": (window.powers, 1),
        "source": ("source" if window.source_features else None, None),
    }
    dual = ", ".join(f"{name}={x}" for name, (x, usual) in of_dual.items() if x != usual)
    has_dual = dual and window.has_dual and method == "robust"
    return [*texts, f"dual=xk.Dual({dual})"] if has_dual else texts


def _shares_in_the_eofs(fit: Fit) -> str:
    """Return the share of each of several variables that the EOFs hold, from the least on."""
    data = fit.training.data
    if data.preparation.eofs is None or len(data.grid.fields) == 1:
        return ""
    whole, outside = fit.variances_by_variable()
    pairs = zip(data.grid.fields, whole, outside, strict=True)
    shares = sorted((1 - rest / total, str(field.name)) for field, total, rest in pairs if total)
    texts = [f"{name} {share:.0%}" for share, name in shares[:_MOST_VARIABLES]]
    if rest := shares[_MOST_VARIABLES:]:
        texts.append(f"{len(rest)} more from {rest[0][0]:.0%} up")
    return ", ".join(texts)


def _memory(modes: ModeTable) -> str:
    fit, cycle = modes.fit, modes.cycle_of_the_memory
    table = memory(fit, None if cycle or modes.intervals is None else 0.95)
    clock, outside = fit.training.clock, 1 - fit.training.data.captured
    time, bounds = float(table.e_folding_time), table.get("e_folding_time_bounds", np.empty(0))
    unit = Unit.for_time(time, clock)
    noise = f"{float(table.noise_fraction):.0%} of the variance is noise"
    if fit.red_fraction >= 0.005:
        noise += f"\nAnother {fit.red_fraction:.0%} lies outside the EOFs, as red noise."
    elif not fit.red and outside >= 0.005:
        noise += f", with the {outside:.0%} outside the EOFs"
    if cycle:
        return f"hidden by the lasting cycle of {cycle}; {noise}"
    if np.isinf(time):
        return f"does not fade; {noise}"
    if not np.isfinite([time, *bounds]).all():
        return f"{UNRESOLVED}; {noise}"
    return f"{with_bounds(*unit.factor * np.r_[time, bounds])} {unit.name}; {noise}"


def _gains(fit: Fit, level: float | None) -> dict[str, str]:
    """Return a line for each input. Of several features, it gives the one that answers most."""
    labels, grid = input_labels(fit.training.grids["forcing"].grid), fit.training.data.grid
    names, lines = labels.forcing.values.tolist(), []
    if not fit.system.decays:
        return {"gain": f"none to {', '.join(map(str, names))}: a mode does not decay"}
    for at, name in enumerate(names[:_MOST_GAINS]):
        column = strongest_column(fit, at)
        gain, width = (x[0, at, 0] for x in in_cells(fit, None, level, slice(column, column + 1)))
        gain, field = gain if fit.training.is_real else abs(gain), grid.field_of(column)
        text = with_bounds(gain) if level is None else with_bounds(gain, gain - width, gain + width)
        units = gain_units(str(field.attrs.get("units", "")), {labels.forcing_units.values[at]})
        variable = f", in {field.name}" if len(grid.fields) > 1 else ""
        place = ", where it is largest" if field.size > 1 else ""
        lines.append(f"{name}: {text} {units}{variable}{place}")
    if len(names) > _MOST_GAINS:
        lines.append(f"and {len(names) - _MOST_GAINS} more; see .response()")
    return {"gain": "\n".join(lines)}


def text_table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def as_text(contents: Report) -> str:
    def lines(texts: dict[str, str]) -> list[str]:
        return [f"{name + ':':<9} {x}".replace("\n", "\n" + " " * 10) for name, x in texts.items()]

    parts = [f"<{contents.title}>", text_table(contents.oscillations), *lines(contents.results)]
    parts += [text_table(contents.modes), *lines(contents.facts), *contents.notes]
    return "\n".join([*filter(None, parts), *(f"Warning: {each}" for each in contents.warnings)])


def as_html(contents: Report) -> str:
    def table(rows: list[list[str]]) -> str:
        tags = ["th", *["td"] * len(rows)]
        cells = (
            "".join(f"<{x}>{escape(cell)}</{x}>" for cell in row)
            for x, row in zip(tags, rows, strict=False)
        )
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>" if rows else ""

    def lines(texts: Iterable[tuple[str, str]]) -> str:
        return "".join(
            f"<div><b>{name}:</b> {escape(x)}</div>".replace("\n", "<br>") for name, x in texts
        )

    html = table(contents.oscillations) + lines(contents.results.items()) + table(contents.modes)
    html += lines(contents.facts.items())
    html += "".join(f"<div><small>{escape(note)}</small></div>" for note in contents.notes)
    html += lines(("Warning", each) for each in contents.warnings)
    return f"<div><div><code>{contents.title}</code></div>{html}</div>"
