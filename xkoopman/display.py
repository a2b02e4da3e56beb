"""Grams and models as text and as notebook HTML."""

from html import escape

import numpy as np
import xarray as xr

from xkoopman.fitting.state import Solved, State

_MOST_ROWS = 24


def facts(state: State, solved: Solved | None = None) -> dict[str, str]:
    """What was fitted, and with which settings."""
    window, data = state.window, state.data

    def chosen(name: str, value: object) -> str:
        automatic = name in state.automatic or (
            name == "rank" and solved and solved.options.rank == "auto"
        )
        return f"{name}={value}" + (" (auto)" if automatic else "")

    names = ", ".join(str(field.name) for field in data.grid.fields if field.name is not None)
    features = int(data.preparation.kept.sum())
    eofs = data.preparation.eofs
    settings = [
        chosen("delays", window.delays),
        chosen("eofs", None if eofs is None else len(eofs)),
    ]
    settings += [name for name in ("deseasonalize", "detrend") if getattr(state.anomalies, name)]
    settings += [f"seasonal={window.harmonics}"] * bool(window.harmonics)
    found = {
        "data": f"{names or 'unnamed'}: {features} feature{'s' * (features != 1)}"
        + ("" if eofs is None else f", {data.captured:.0%} of their variance in the EOFs"),
        "samples": f"{state.count} windows, time step {state.clock}",
        "settings": ", ".join([chosen("rank", solved.rank), *settings] if solved else settings),
    }
    if data.grid.left_out:
        found["left out"] = ", ".join(f"{name} ({why})" for name, why in data.grid.left_out.items())
    if window.has_dual and not (solved and solved.options.method == "edmd"):
        source = ", from a source" if window.source_features else ""
        found["dual"] = (
            f"gap={window.gap}, delays={window.dual_delays}, powers={window.powers}{source}"
        )
    return found


def number(value: float) -> str:
    """At least three significant digits."""
    return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:#.3g}"


def spectrum_rows(spectrum: xr.Dataset, intervals: xr.Dataset | None = None) -> list[list[str]]:
    """A header, and a row for each mode."""
    units = spectrum.period.attrs["units"]
    rows = [["mode", "eigenvalue", f"period ({units})", f"decay time ({units})", "variance"]]
    for mode, eigenvalue in enumerate(spectrum.eigenvalue.values):
        times = []
        for name in ("period", "decay_time"):
            bounds = (
                [] if intervals is None else [number(each) for each in intervals[name].values[mode]]
            )
            times.append(
                number(spectrum[name].values[mode]) + (f" [{', '.join(bounds)}]" if bounds else "")
            )
        share = f"{spectrum.variance_fraction.values[mode]:.1%}"
        rows.append([str(mode), f"{eigenvalue.real:.4f}{eigenvalue.imag:+.4f}i", *times, share])
    return rows


def text_table(rows: list[list[str]]) -> str:
    widths = np.max([[len(cell) for cell in row] for row in rows], axis=0)
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def _title(solved: Solved | None) -> str:
    return f"xkoopman.Model ({solved.options.method})" if solved else "xkoopman.Gram"


def _rows(state: State, solved: Solved, intervals: xr.Dataset | None = None) -> list[list[str]]:
    rows = spectrum_rows(solved.spectrum(state.clock), intervals)
    whole = intervals is not None or len(rows) <= _MOST_ROWS + 2
    return rows if whole else [*rows[: _MOST_ROWS + 1], ["..."] * len(rows[0])]


def as_text(state: State, solved: Solved | None = None, intervals: xr.Dataset | None = None) -> str:
    lines = [f"{name + ':':<10}{text}" for name, text in facts(state, solved).items()]
    table = [text_table(_rows(state, solved, intervals))] if solved else []
    return "\n".join([f"<{_title(solved)}>", *lines, *table])


def as_html(state: State, solved: Solved | None = None) -> str:
    def line(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    found = facts(state, solved)
    html = "".join(f"<div><b>{name}:</b> {escape(text)}</div>" for name, text in found.items())
    if solved:
        header, *rows = _rows(state, solved)
        body = "".join(line(row, "td") for row in rows)
        html += f"<table><thead>{line(header, 'th')}</thead><tbody>{body}</tbody></table>"
    return f"<div><div><code>{_title(solved)}</code></div>{html}</div>"
