"""Which variable or key of a saved model holds what.

The keys are spelt out here, so that renaming a field elsewhere cannot change the format.
"""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xkoopman.applying.application import Application
from xkoopman.fitting.state import FittedGrid, Solved, State
from xkoopman.labels.anomalies import Anomalies
from xkoopman.labels.clock import Clock
from xkoopman.labels.grid import Attrs, Field, Grid
from xkoopman.labels.tables import LONG_NAMES
from xkoopman.numerics.blocks import Blocks
from xkoopman.numerics.outline import Shares
from xkoopman.numerics.partial_sums import Samples
from xkoopman.numerics.preparation import Preparation
from xkoopman.numerics.sums import Sums
from xkoopman.numerics.window import Window
from xkoopman.options import SolveOptions
from xkoopman.storage import coordinates
from xkoopman.storage.archive import Entry, Reader, Writer, meaning, refuse_other_settings

_RESERVED = (
    "mode|period|frequency|growth_rate|decay_time|variance_fraction"
    "|(eigenvalue|modes|solution|gram|data|source|label)(_.*)?"
)
_SCOPES = "data", "source"
_CLOCK = "kind scale step unit unit_length calendar reference tolerance wall_clock pattern"
_WINDOW = "features delays gap dual_delays powers source_features masked harmonics"
_ANOMALIES = "deseasonalize detrend first last"
_STATE = "dim members center missing automatic rows end fixed_dual cautions"
_SOLVED = "eigenvalue solution_right solution_left variance_fraction solution_operator"
_PREPARATION = {
    "kept": ((), "1 for cells that are not always missing"),
    "baseline": (("season",), "mean or climatology that is subtracted"),
    "slopes": (("term",), "coefficients of the harmonics and the trend that are subtracted"),
    "fill": ((), "value given to missing anomalies"),
    "scale": ((), "factor for weights and standardization"),
    "variance": ((), "variance of the anomalies"),
    "eofs": (("eof",), "EOFs of the scaled anomalies"),
}


def _pick(source: object, names: str) -> Entry:
    return {name: getattr(source, name) for name in names.split()}


def to_dataset(state: State, solved: Solved) -> xr.Dataset:
    writer = Writer(_RESERVED)
    options, window = solved.options, state.window
    metadata = {
        "parts": [_write_part(writer, *pair) for pair in zip(_SCOPES, state.parts, strict=False)],
        "member_coords": coordinates.write(writer, "members", state.member_coords),
        "last_stamps": coordinates.write(writer, "times", state.last_stamps, shown=False),
        "state": _pick(state, _STATE),
        "shares": _pick(state.shares, "trend seasons"),
        "clock": _pick(state.clock, _CLOCK),
        "anomalies": _pick(state.anomalies, _ANOMALIES),
        "window": _pick(window, _WINDOW),
        "blocks": _pick(state.blocks, "length by_member"),
        "solve": _pick(options, "rank method whiten"),
    }
    _write_solution(writer, state, solved)
    _write_sums(writer, state)
    return writer.dataset(metadata, _settings(state, solved))


def _settings(state: State, solved: Solved) -> Entry:
    options, window = solved.options, state.window
    settings = {"method": options.method, "rank": solved.rank, "delays": window.delays}
    if window.has_dual:
        settings |= {"dual_gap": window.gap, "dual_delays": window.dual_delays}
        settings["dual_powers"] = window.powers
    if window.harmonics:
        settings["seasonal"] = window.harmonics
    if (eofs := state.data.preparation.eofs) is not None:
        settings["eofs"] = len(eofs)
    flags = {"whiten": options.whiten, "center": state.center}
    flags |= _pick(state.anomalies, "deseasonalize detrend")
    settings |= {name: int(value) for name, value in flags.items()}
    settings |= {"missing": state.missing, "n_samples": state.count}
    settings |= {"time_step": state.clock.time_step, "time_unit": state.clock.unit}
    return settings


def from_dataset(dataset: xr.Dataset) -> tuple[State, Solved]:
    reader = Reader(dataset)
    metadata = _migrated(reader.metadata)
    state = State(
        **metadata["state"],
        member_coords=coordinates.read(reader, metadata["member_coords"]),
        last_stamps=coordinates.read(reader, metadata["last_stamps"]),
        anomalies=Anomalies(Clock(**metadata["clock"]), **metadata["anomalies"]),
        parts=tuple(
            _read_part(reader, *pair) for pair in zip(_SCOPES, metadata["parts"], strict=False)
        ),
        shares=Shares(**metadata["shares"]),
        window=Window(**metadata["window"]),
        origin=reader["gram_origin"][None],
        blocks=Blocks(**metadata["blocks"]),
        sums=_read_sums(reader),
        tail=Samples(reader["gram_last_samples"][None], reader["gram_last_links"][None]),
    )
    solved = Solved(SolveOptions(**metadata["solve"]), *(reader[k] for k in _SOLVED.split()))
    if "digests" not in metadata:
        _check_format_1(dataset, state, solved)
    return state, solved


def _check_format_1(dataset: xr.Dataset, state: State, solved: Solved) -> None:
    """Its checksum leaves out what is only there for other programs, so that is derived again."""
    refuse_other_settings(dataset.attrs, _settings(state, solved))
    again = to_dataset(state, solved)
    for name, expected in again.variables.items():
        if not str(name).startswith(("modes", *LONG_NAMES)):
            continue
        found, wanted = dataset[name].values, expected.values
        if str(name).startswith("modes"):  # rounding may pick another phase on another machine
            parts = f"{str(name)[:-4]}real", f"{str(name)[:-4]}imag"
            found = np.hypot(*(dataset[part].values for part in parts))
            wanted = np.hypot(*(again[part].values for part in parts))
        if meaning(dataset.variables[name]) != meaning(expected) or not np.allclose(
            found, wanted, 1e-9, 1e-12 * np.abs(wanted[np.isfinite(wanted)]).max(initial=0), True
        ):
            raise ValueError(f"{name} does not match the model")


def _migrated(metadata: Entry) -> Entry:
    """The metadata with what format 1 lacks."""
    window = metadata["window"]
    state = {"fixed_dual": window["dual_delays"] not in (None, window["delays"])}
    return {"shares": {}, "last_stamps": []} | metadata | {"state": state | metadata["state"]}


def _write_part(writer: Writer, scope: str, part: FittedGrid) -> Entry:
    for name, (dims, long_name) in _PREPARATION.items():
        if (values := getattr(part.preparation, name)) is not None:
            scoped = [f"{scope}_{dim}" for dim in (*dims, "cell")]
            writer.put(f"{scope}_{name}", scoped, values, {"long_name": long_name})
    grid = part.grid
    return {
        "fields": [_pick(field, "name dims shape attrs") for field in grid.fields],
        "coords": coordinates.write(writer, scope, grid.coords),
        "is_dataset": grid.is_dataset,
        "attrs": grid.attrs,
        "left_out": grid.left_out,
        "has_eofs": part.preparation.eofs is not None,
        "captured": part.captured,
    }


def _read_part(reader: Reader, scope: str, entry: Entry) -> FittedGrid:
    fields = tuple(Field(**field) for field in entry["fields"])
    grid = Grid(
        fields,
        coordinates.read(reader, entry["coords"]),
        entry["is_dataset"],
        entry["attrs"],
        entry.get("left_out", {}),
    )
    names = (name for name in _PREPARATION if name != "eofs" or entry["has_eofs"])
    arrays = {name: reader[f"{scope}_{name}"] for name in names}
    arrays["kept"] = arrays["kept"].astype(bool)
    return FittedGrid(grid, Preparation(**arrays), entry["captured"])


def _write_solution(writer: Writer, state: State, solved: Solved) -> None:
    spectrum = solved.spectrum(state.clock)
    for name, variable in spectrum.variables.items():
        writer.put(str(name), ["mode"], variable.values, variable.attrs)
    grid, modes = state.data.grid, Application(state, solved).modes()
    for field in grid.fields:
        name = f"modes_{writer.plain_name('fields', field.name)}" if grid.is_dataset else "modes"
        dims = ["mode", *(writer.plain_name("data", dim) for dim in field.dims)]
        values = (modes[field.name] if isinstance(modes, xr.Dataset) else modes).values
        attrs: Attrs = {"long_name": "Koopman mode", "units": field.attrs.get("units")}
        writer.put(name, dims, values, attrs)
    for name, axes, values, long_name in (
        ("right", ("solution_observable", "mode"), solved.right, "right eigenvectors"),
        ("left", ("mode", "solution_observable"), solved.left, "left eigenvectors"),
        ("operator", ("solution_row", "solution_column"), solved.operator, "Koopman matrix"),
    ):
        writer.put(f"solution_{name}", axes, values, {"long_name": long_name})


def _write_sums(writer: Writer, state: State) -> None:
    blocks = list(state.sums.values())

    def put(name: str, dims: str, values: ArrayLike, long_name: str) -> None:
        scoped = [f"gram_{dim}" for dim in dims.split()]
        writer.put(f"gram_{name}", scoped, np.asarray(values), {"long_name": long_name})

    put("block", "block", list(state.sums), "block number")
    put("count", "block", [sums.count[0] for sums in blocks], "complete windows")
    put("totals", "block lag channel", [sums.totals[0] for sums in blocks], "sums of samples")
    products = [sums.products[0] for sums in blocks]
    put("products", "block lag channel other", products, "lagged product sums")
    for name, place in (("head", "starts"), ("tail", "ends")):
        rows = [getattr(sums, f"{name}s")[0] for sums in blocks]
        put(f"{name}s", f"{name} value", np.concatenate(rows), f"samples at the {place} of runs")
        put(f"{name}_count", "block", [len(each) for each in rows], f"rows of gram_{name}s")
    put("origin", "value_channel", state.origin[0], "value about which samples are taken")
    put("last_samples", "member step channel", state.tail.values[0], "last samples of the record")
    put("last_links", "member step", state.tail.links[0], "0 missing, 1 starts a run, 2 follows on")


def _read_sums(reader: Reader) -> dict[int, Sums]:
    heads, tails = (
        np.split(reader[f"gram_{name}s"], reader[f"gram_{name}_count"].cumsum()[:-1])
        for name in ("head", "tail")
    )
    parts = reader["gram_count"], reader["gram_totals"], reader["gram_products"], heads, tails
    return {
        int(block): Sums(*(np.asarray(part[at])[None] for part in parts))
        for at, block in enumerate(reader["gram_block"])
    }
