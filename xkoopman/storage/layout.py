"""Which variable or key of a saved model holds what.

The keys are spelt out here, so that renaming a field elsewhere cannot change the format.
"""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xkoopman.covariance.kernel import LaggedSums
from xkoopman.covariance.moments import Timing
from xkoopman.covariance.record_sums import RecordSums
from xkoopman.covariance.stretches import Blocks, Samples
from xkoopman.covariance.window import Window
from xkoopman.estimation.prefilters import Prefilter
from xkoopman.estimation.solver import SolveOptions
from xkoopman.fitting.fit import Edit, Fit
from xkoopman.fitting.tables import LONG_NAMES
from xkoopman.fitting.training import Choices, FittedGrid, Training
from xkoopman.inputs.grid.layout import Attrs, Field, Grid
from xkoopman.inputs.time.clock import Clock
from xkoopman.inputs.time.seasons import Anomalies
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.preprocessing.subsample import Excerpt
from xkoopman.records.axis import Axis
from xkoopman.records.extremes import Outliers
from xkoopman.results.modes import labelled_modes
from xkoopman.statespace.modes import Modes
from xkoopman.statespace.red_noise import RedNoise
from xkoopman.storage import coordinates, matrices
from xkoopman.storage.archive import (
    Entry,
    Reader,
    Saved,
    Writer,
    meaning,
    metadata_of,
    refuse_other_settings,
    verified,
)
from xkoopman.storage.migrations import migrated, migrated_metadata

_RESERVED = (
    "mode|period|frequency|growth_rate|decay_time|variance_fraction"
    "|(eigenvalue|modes|solution|gram|data|source|label)(_.*)?"
    "|(system|smoother|statistics|excerpt)_.*"
    "|forcing_(kept|active|baseline|slopes|fill|scale|variance|span|unseen|end|cell|season|term)(_real|_imag)?"
)
_CLOCK = "kind scale step unit unit_length calendar reference tolerance wall_clock pattern late"
_WINDOW = "features delays dual_delays powers source_features forcings masked harmonics bridges"
_ANOMALIES = "deseasonalize detrend first last harmonics"
_TRAINING = "dim members missing is_imputed fixed_dual cautions arguments has_absences"
_OUTLIERS = "fill_values never_zero usual only_sure"
_MODES = "eigenvalue solution_right solution_left variance_fraction"
_EDITED = {
    "rates": "L that was given, for one step of the prepared series",
    "pushes": "Q that was given, for one step of the prepared series",
    "noise": "covariance of the measurement noise",
}
_PREPARATION = {
    "kept": ((), "1 for cells that are not always missing"),
    "active": ((), "1 for cells that take part in the fit"),
    "baseline": (("season",), "mean or climatology that is subtracted"),
    "slopes": (("term",), "coefficients of the harmonics and the trend that are subtracted"),
    "fill": ((), "value given to missing anomalies"),
    "scale": ((), "factor for weights and standardization"),
    "variance": ((), "variance of the anomalies"),
    "span": (("end",), "times, from -1 to 1, between which each cell's own trend runs"),
    "unseen": ((), "a bit for each week of the year in which harmonics give no baseline"),
    "eofs": (("eof",), "EOFs of the scaled anomalies"),
    "loadings": (("feature",), "regression of each scaled cell on the fitted ones"),
}


def _pick(source: object, names: str) -> Entry:
    return {name: getattr(source, name) for name in names.split()}


def to_dataset(fit: Fit) -> xr.Dataset:
    """What a file holds: the layout, and the modes on their grid for other programs."""
    writer = Writer(_RESERVED)
    metadata = _write(writer, fit.training, fit)
    if fit.has_distinct_modes:
        _write_patterns(writer, fit)
    return writer.dataset(metadata, _settings(fit))


def to_saved(training: Training, fit: Fit | None = None) -> Saved:
    """What a pickle holds."""
    writer = Writer(_RESERVED)
    return writer.saved(_write(writer, training, fit))


def _write(writer: Writer, training: Training, fit: Fit | None) -> Entry:
    sums, smoothing = training.sums, training.choices.smoothing
    own = {"center": sums.center, "rows": sums.length, "end": sums.timing.end}
    own |= _pick(sums, "measured copies")
    metadata = {
        "parts": [_write_part(writer, *pair) for pair in training.grids.items()],
        "roles": list(training.grids),
        "member_coords": coordinates.write(writer, "members", training.member_coords),
        "last_stamps": coordinates.write(writer, "times", training.last_stamps, shown=False),
        "state": _pick(training, _TRAINING) | own,
        "prefilter": smoothing and _pick(smoothing, "steps lag is_mean is_band"),
        "choices": _pick(training.choices, "automatic reason rank shared"),
        "clock": _pick(training.clock, _CLOCK),
        "anomalies": _pick(training.anomalies, _ANOMALIES),
        "window": _pick(sums.window, _WINDOW) | {"gap": sums.window.dual_lag},
        "blocks": _pick(sums.blocks, "length by_member"),
    }
    if fit:
        metadata["solve"] = _pick(
            fit.options, "rank method whiten oversampling drops_stop_band in_eofs"
        )
        _write_solution(writer, fit)
        metadata["matrices"] = matrices.write(writer, fit.parts)
    for (name, long_name), values in zip(_EDITED.items(), (fit and fit.edit) or (), strict=False):
        dims = "solution_row", "solution_column"
        writer.put(f"solution_{name}", dims, values, {"long_name": long_name})
    if training.excerpt:
        metadata["excerpt"] = _write_excerpt(writer, training.excerpt)
    _write_sums(writer, sums)
    return metadata


def _settings(fit: Fit) -> Entry:
    options, training, window = fit.options, fit.training, fit.training.window
    settings = {"method": options.method, "rank": fit.rank, "delays": window.delays}
    if window.has_dual:
        settings |= {"dual_gap": window.dual_lag, "dual_delays": window.dual_delays}
        settings["dual_powers"] = window.powers
    if window.forcings:
        settings["forcings"] = window.forcings
    if window.harmonics:
        settings["seasonal"] = window.harmonics
    if training.anomalies.harmonics:
        settings["harmonics"] = training.anomalies.harmonics
    if (eofs := training.data.preparation.eofs) is not None:
        settings["eofs"] = len(eofs)
    if fit.edit:
        settings["edited"] = 1
    if fit.red:
        settings["remainder"] = "red"
    flags = {"whiten": options.whiten, "center": training.sums.center}
    flags |= _pick(training.anomalies, "deseasonalize detrend")
    settings |= {name: int(value) for name, value in flags.items()}
    settings |= {"missing": training.missing, "n_samples": training.sums.count}
    settings |= {"time_step": training.clock.time_step, "time_unit": training.clock.unit}
    return settings


def from_dataset(dataset: xr.Dataset) -> Fit:
    training, fit = _read(saved := verified(dataset))
    assert fit
    if "digests" not in saved["metadata"]:
        _check_format_1(dataset, fit)
    return migrated(saved["metadata"], training, fit)[1] or fit


def from_saved(saved: Saved) -> tuple[Training, Fit | None]:
    return migrated(saved["metadata"], *_read(saved))


def _read(saved: Saved) -> tuple[Training, Fit | None]:
    reader, metadata = Reader(saved), migrated_metadata(saved["metadata"])
    entries, clock = metadata["state"], Clock(**metadata["clock"])
    grids = {
        role: _read_part(reader, role, each)
        for role, each in zip(metadata["roles"], metadata["parts"], strict=False)
    }
    window = {{"gap": "dual_lag"}.get(key, key): each for key, each in metadata["window"].items()}
    sums = RecordSums(
        Window(**window, is_complex=np.iscomplexobj(grids["data"].preparation.baseline)),
        reader["gram_origin"][None],
        entries["center"],
        Blocks(**metadata["blocks"]),
        _read_sums(reader),
        Samples(reader["gram_last_samples"][None], reader["gram_last_links"][None]),
        entries["rows"],
        Timing(clock.step, clock.year, entries["end"]),
        entries.get("measured", 1.0),
        entries.get("copies", 1),
    )
    smoothing = metadata["prefilter"]
    training = Training(
        sums,
        **{key: entries[key] for key in _TRAINING.split()},
        member_coords=coordinates.read(reader, metadata["member_coords"]),
        last_stamps=coordinates.read(reader, metadata["last_stamps"]),
        anomalies=Anomalies(clock, **metadata["anomalies"]),
        grids=grids,
        choices=Choices(**metadata["choices"], smoothing=smoothing and Prefilter(**smoothing)),
        excerpt=_read_excerpt(reader, metadata["excerpt"]) if "excerpt" in metadata else None,
    )
    if "solve" not in metadata:
        return training, None
    modes = Modes(*(reader[name] for name in _MODES.split()))
    options = SolveOptions(**metadata["solve"])
    given = matrices.read(reader, metadata["matrices"]) if "matrices" in metadata else None
    edit = Edit(*(reader[f"solution_{x}"] for x in _EDITED)) if "solution_rates" in reader else None
    return training, Fit(training, options, modes, reader["solution_operator"], given, edit)


def _check_format_1(dataset: xr.Dataset, fit: Fit) -> None:
    """Its checksum leaves out what is only there for other programs, so that is derived again."""
    policy = {"missing": metadata_of(dataset)["state"]["missing"]}
    refuse_other_settings(dataset.attrs, _settings(fit) | policy)
    writer = Writer(_RESERVED)
    _write_part(writer, "data", fit.training.data)
    _write_solution(writer, fit)
    _write_patterns(writer, fit)
    again = writer.dataset({}, {})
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


def _write_part(writer: Writer, scope: str, part: FittedGrid) -> Entry:
    for name, (dims, long_name) in _PREPARATION.items():
        if (values := getattr(part.preparation, name)) is not None:
            scoped = [f"{scope}_{dim}" for dim in (*dims, "cell")]
            writer.put(f"{scope}_{name}", scoped, values, {"long_name": long_name})
    grid = part.grid
    fields = [
        _pick(x, "name dims shape attrs ranges")
        | {"outliers": x.outliers and _pick(x.outliers, _OUTLIERS)}
        for x in grid.fields
    ]
    own = {"fields": fields, "coords": coordinates.write(writer, scope, grid.coords)}
    eofs: Entry = {"has_eofs": part.preparation.eofs is not None, "captured": part.captured}
    eofs |= {
        "eof_variances": part.eof_variances,
        "red": [_pick(x, "persistence white_share") for x in part.red],
    }
    return own | _pick(grid, "is_dataset attrs left_out") | eofs


def _read_part(reader: Reader, scope: str, entry: Entry) -> FittedGrid:
    fields = tuple(
        Field(**x | {"outliers": x["outliers"] and Outliers(**x["outliers"])})
        for x in entry["fields"]
    )
    coords = coordinates.read(reader, entry["coords"])
    grid = Grid(fields, coords, entry["is_dataset"], entry["attrs"], entry.get("left_out", {}))
    arrays = {name: reader[key] for name in _PREPARATION if (key := f"{scope}_{name}") in reader}
    arrays |= {name: arrays.get(name, arrays["kept"]).astype(bool) for name in ("kept", "active")}
    reduction = entry["captured"], entry.get("eof_variances", ())
    red = tuple(RedNoise(**each) for each in entry.get("red", ()))
    return FittedGrid(grid, Preparation(**arrays), *reduction, red)


def _write_patterns(writer: Writer, fit: Fit) -> None:
    grid, modes = fit.training.data.grid, labelled_modes(fit)
    for field in grid.fields:
        name = f"modes_{writer.plain_name('fields', field.name)}" if grid.is_dataset else "modes"
        dims = ["mode", *(writer.plain_name("data", dim) for dim in field.dims)]
        values = (modes[field.name] if isinstance(modes, xr.Dataset) else modes).values
        attrs: Attrs = {"long_name": "Koopman mode", "units": field.attrs.get("units")}
        writer.put(name, dims, values, attrs)


def _write_solution(writer: Writer, fit: Fit) -> None:
    for name, variable in fit.spectrum().variables.items():
        writer.put(str(name), ["mode"], variable.values, variable.attrs)
    for key, axes, values, long_name in (
        ("right", ("solution_observable", "mode"), fit.modes.right, "right eigenvectors"),
        ("left", ("mode", "solution_observable"), fit.modes.left, "left eigenvectors"),
        ("operator", ("solution_row", "solution_column"), fit.operator, "Koopman matrix"),
    ):
        writer.put(f"solution_{key}", axes, values, {"long_name": long_name})


def _write_excerpt(writer: Writer, excerpt: Excerpt) -> Entry:
    dims = [f"excerpt_{dim}" for dim in ("member", "step", "channel")]
    writer.put("excerpt_values", dims, excerpt.values, {"long_name": "last rows of the series"})
    for name, long_name in ("run_starts", "first row"), ("run_positions", "time of the first row"):
        attrs: Attrs = {"long_name": f"{long_name} of each run"}
        writer.put(f"excerpt_{name}", ["excerpt_run"], getattr(excerpt.axis, name), attrs)
    return _pick(excerpt.axis, "length step unbroken")


def _read_excerpt(reader: Reader, entry: Entry) -> Excerpt:
    runs: Entry = {name: reader[f"excerpt_{name}"] for name in ("run_starts", "run_positions")}
    return Excerpt(reader["excerpt_values"], Axis(**entry, **runs))


def _write_sums(writer: Writer, whole: RecordSums) -> None:
    blocks = list(whole.by_block.values())

    def put(name: str, dims: str, values: ArrayLike, long_name: str) -> None:
        scoped = [f"gram_{dim}" for dim in dims.split()]
        writer.put(f"gram_{name}", scoped, np.asarray(values), {"long_name": long_name})

    put("block", "block", list(whole.by_block), "block number")
    put("count", "block", [sums.count[0] for sums in blocks], "complete windows")
    put("totals", "block lag channel", [sums.totals[0] for sums in blocks], "sums of samples")
    products = [sums.products[0] for sums in blocks]
    put("products", "block lag channel other", products, "lagged product sums")
    for name, place in (("head", "starts"), ("tail", "ends")):
        rows = [getattr(sums, f"{name}s")[0] for sums in blocks]
        put(
            f"{name}s",
            f"{name} value",
            np.concatenate(rows) if rows else [],
            f"samples at the {place} of runs",
        )
        put(f"{name}_count", "block", [len(each) for each in rows], f"rows of gram_{name}s")
    put("origin", "value_channel", whole.origin[0], "value about which samples are taken")
    put("last_samples", "member step channel", whole.tail.values[0], "last samples of the record")
    put("last_links", "member step", whole.tail.links[0], "0 missing, 1 starts a run, 2 follows on")


def _read_sums(reader: Reader) -> dict[int, LaggedSums]:
    if not reader["gram_block"].size:
        return {}
    heads, tails = (
        np.split(reader[f"gram_{name}s"], reader[f"gram_{name}_count"].cumsum()[:-1])
        for name in ("head", "tail")
    )
    parts = reader["gram_count"], reader["gram_totals"], reader["gram_products"], heads, tails
    return {
        int(block): LaggedSums(*(np.asarray(part[at])[None] for part in parts))
        for at, block in enumerate(reader["gram_block"])
    }
