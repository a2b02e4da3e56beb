"""A user's program, written against release 43ffe5e. Run it there to get 43ffe5e.json.

Neither file is ever changed: later releases must give the same names and numbers.
"""

import inspect
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import xkoopman as xk

FITS = {
    "field": {"eofs": 4, "weights": "coslat", "deseasonalize": True, "detrend": True},
    "dataset": {"eofs": None, "standardize": "variable", "missing": "skip"},
    "edmd": {"eofs": 5, "method": "edmd", "center": False},
    "powers": {"eofs": None, "dual": xk.Dual(gap=2, delays=3, powers=2), "whiten": False},
}


def field(steps=1524):
    """Two waves in arithmetic noise, which no library's change of random numbers can alter."""
    state, noise = 1, []
    for _ in range(steps * 14):
        state = state * 48271 % 2147483647
        noise.append(state / 2147483647 - 0.5)
    noise = np.reshape(noise, (steps, 14))
    waves = noise[:, :2].astype(complex)
    for step in range(1, steps):
        waves[step] += np.array([0.88 * np.exp(0.5j), 0.8 * np.exp(1.3j)]) * waves[step - 1]
    patterns = np.exp(1j * np.outer([1, 2.3], np.arange(12))) * np.linspace(1, 2, 12)
    values = (waves @ patterns).real + 0.4 * noise[:, 2:]
    values[:, 5] = np.nan
    time = xr.date_range("1880-03-01", periods=steps, freq="MS")
    coords = {"time": time, "lat": [-20.0, 10.0, 40.0], "lon": [0.0, 10.0, 20.0, 30.0]}
    return xr.DataArray(values.reshape(steps, 3, 4), coords, tuple(coords), "sst", {"units": "K"})


def data_for(name):
    sst = field()
    if name == "field":
        return sst + 285 + 2 * np.cos(sst.time.dt.month / 2) + sst.time.dt.year / 100
    if name == "dataset":
        return xr.Dataset({"sst": sst[:, 0].drop_vars("lat"), "index": 50 * sst[:, 2].mean("lon")})
    return sst[:, 0] if name == "powers" else sst


def digest(result):
    """The dimensions of each variable, and some of its values from first to last."""
    found = {}
    for name, array in result.items() if isinstance(result, xr.Dataset) else [("", result)]:
        values = array.values.astype(complex).ravel()
        some = values[np.linspace(0, len(values) - 1, min(len(values), 12)).astype(int)]
        parts = [some.real, some.imag] if array.dtype.kind == "c" else [some.real]
        found[name] = [list(array.dims), [f"{x:.11g}" for x in np.concatenate(parts)]]
    return found


def results(name):
    whole = data_for(name)
    data, later = whole.isel(time=slice(1500)), whole.isel(time=slice(1500, None))
    model = data.koopman.fit("time", delays=2, rank=4, progress=False, **FITS[name])
    solving = {key: FITS[name][key] for key in ("method", "whiten") if key in FITS[name]}
    found = {
        "spectrum": model.spectrum,
        "intervals": model.intervals(0.9),
        "modes": model.modes,
        "g0": abs(model.gram.g0),
        "eigenfunctions": model.eigenfunctions(data),
        "reconstruct": model.reconstruct(data, [0]),
        "forecast": model.forecast(data, 5),
        "hindcast": model.hindcast(whole, 3),
        "scan": model.gram.scan([2, 4], **solving),
        "update": model.gram.update(later).solve(4, **solving).spectrum,
    }
    with tempfile.TemporaryDirectory() as folder:
        model.to_netcdf(Path(folder, "m.nc"))
        model.to_zarr(Path(folder, "m.zarr"))
        for suffix in ("nc", "zarr"):
            found[suffix] = xk.open_model(Path(folder, f"m.{suffix}")).forecast(whole, 2)
    if name == "powers":
        found["local"] = data.koopman.local_spectra("lon", delays=5, rank=2)
        found["embed"], found["dual"] = data.koopman.embed(2), data.koopman.dual(1, powers=2)
    return {key: digest(result) for key, result in found.items()}


def interface():
    """Each public name, with the name, kind and default of each of its parameters."""
    model = field(300).koopman.fit(delays=2, rank=2)
    owners = {
        "xk": (xk, xk.__all__),
        "datasets": (xk.datasets, xk.datasets.__all__),
        "koopman": (xr.DataArray.koopman, None),
        "Gram": (xk.Gram, None),
        "Model": (xk.Model, None),
        "plot": (type(model.plot), None),
    }
    found = {}
    for title, (owner, names) in owners.items():
        for name in names or [name for name in dir(owner) if not name.startswith("_")]:
            member = getattr(owner, name)
            called = inspect.isfunction(member) or name in ("Dual", "Simulation")
            parameters = inspect.signature(member).parameters.values() if called else []
            found[f"{title}.{name}"] = [[p.name, p.kind.name, repr(p.default)] for p in parameters]
    return found


if __name__ == "__main__":
    pinned = {"interface": interface(), **{name: results(name) for name in FITS}}
    lines = [
        f"{json.dumps(f'{part}/{key}')}: {json.dumps(value)}"
        for part, values in pinned.items()
        for key, value in values.items()
    ]
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
