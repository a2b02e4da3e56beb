"""A user's program, written against release 3ecbe37. Run it there to get 3ecbe37.json.

Neither file is ever changed: later releases must give the same names and numbers.
From `tests/`, the command is ``python -m release.program_3ecbe37``.
"""

import json
import sys

import numpy as np
import pandas as pd
import xarray as xr
from release.program import data_for, digest, field, interface

import xkoopman as xk

MODELS = {
    "index": {"delays": 7, "rank": 2},
    "stations": {"eofs": None, "detrend": 2},
    "field": {"eofs": 5, "weights": "coslat", "deseasonalize": True, "detrend": True},
    "seasonal": {"eofs": 4, "deseasonalize": True, "detrend": True, "seasonal": 1},
    "bridged": {"eofs": None, "missing": "bridge"},
    "wide gap": {"eofs": None, "dual": xk.Dual(gap=3)},
}
FITS = [*MODELS, "forced", "windows", "table"]


def with_holes(data):
    """A fifth of the values are missing, and all of five steps."""
    holes = data.where(np.arange(data.size).reshape(data.shape) ** 2 % 101 > 20)
    return holes.where((data.time < data.time[700]) | (data.time > data.time[704]))


def of_a_model(name):
    data = data_for("field") if name in ("field", "seasonal") else field()[:, 0]
    data = data[:, 0] if name == "index" else data
    holes = with_holes(data)
    fitted = holes.drop_isel(time=[90, 91, 400]) if name == "bridged" else data
    model = xk.fit(fitted, **{"delays": 2, "rank": 4} | MODELS[name])
    growth = model.optimal_growth(6)
    return {
        "memory": model.memory(0.9),
        "smooth": model.smooth(data),
        "smooth holes": model.smooth(holes),
        "smooth absent": model.smooth(holes.drop_isel(time=[136, 137, 275])),
        "smooth modes": model.smooth(holes, 0),
        "smooth causal": model.smooth(holes, causal=True),
        "causal index": model.eigenfunctions(holes, causal=True),
        "hindcast": model.hindcast(fitted, 3)[20:],
        "amplification": growth.amplification,
        "initial": growth.initial,
        "final": growth.final,
        "propagate": model.propagate(model.modes.sel(mode=0).real, 4),
    }


def forced():
    sst = field()
    pushes = {"rain": sst[:, 2, 0] * sst[:, 2, 3], "wind": abs(sst[:, 2, 1])}
    forcing = xr.Dataset({k: v.roll(time=200).reset_coords(drop=True) for k, v in pushes.items()})
    store = np.convolve(forcing.rain - 0.5 * forcing.wind, 0.7 ** np.arange(99))[: len(sst)]
    whole = sst[:, 0] + xr.DataArray(np.outer(store, [1, 2, 0, -1]), dims=("time", "lon"))
    data = whole[:1500]
    model = xk.fit(data, delays=3, rank=5, forcing=forcing)
    return {
        "spectrum": model.spectrum,
        "memory": model.memory(),
        "gain": model.response(level=0.9),
        "response": model.response(5),
        "forced": model.forced(forcing),
        "forecast": model.forecast(data, 6, forcing=forcing),
        "members": model.forecast(data, 3, members=2, seed=1, forcing=forcing),
        "spread": model.spread(data, 6),
        "hindcast": model.hindcast(whole, 3, forcing=forcing)[20:],
        "simulate": model.simulate(20, seed=2, forcing=forcing),
        "smooth": model.smooth(with_holes(data), forcing=forcing),
        "smooth modes": model.smooth(data, 0, forcing=forcing),
        "eigenfunctions": model.eigenfunctions(data, forcing=forcing),
        "reconstruct": model.reconstruct(data, forcing=forcing),
        "amplification": model.optimal_growth(4).amplification,
        "update": model.gram.update(whole[1500:], forcing=forcing).solve(5).response(),
    }


def windows():
    data, options = field()[:, 0], {"delays": 5, "rank": 2, "window": 400}
    return {
        "cells": data.koopman.local_spectra("lon", **options, stride=150, level=0.9),
        "together": data.koopman.local_spectra(**options, standardize="feature", detrend=True),
        "absent": data[:, 0].drop_isel(time=[500, 501, 900]).koopman.local_spectra(**options),
    }


def table():
    sst = field()
    frame = pd.DataFrame({"west": sst[:, 0, 0], "east": sst[:, 2, 3]}, sst.indexes["time"])
    written = frame.reset_index(drop=True).assign(date=frame.index.strftime("%Y-%m-%d"))
    counted = frame.reset_index(drop=True).assign(year=frame.index.year, month=frame.index.month)
    results = {}
    for name, given in {"index": frame, "text": written, "parts": counted}.items():
        model = xk.fit(given, delays=3, rank=4)
        results |= {f"{name} spectrum": model.spectrum, f"{name} later": model.forecast(given, 2)}
    return results | {"series": xk.fit(frame.west, delays=7, rank=2).smooth(frame.west)}


def results(name):
    others = {"forced": forced, "windows": windows, "table": table}
    computed = others[name]() if name in others else of_a_model(name)
    return {key: digest(each) for key, each in computed.items()}


if __name__ == "__main__":
    pinned = {"interface": interface(), **{name: results(name) for name in FITS}}
    lines = [
        f"{json.dumps(f'{part}/{key}')}: {json.dumps(value)}"
        for part, values in pinned.items()
        for key, value in values.items()
    ]
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
