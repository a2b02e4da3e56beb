"""Saving models in each container, and the record behind those in formats/."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

FORMATS = Path(__file__).parent / "formats"


SETTINGS = {
    "delays": 2,
    "rank": 2,
    "eofs": 3,
    "remainder": "white",
    "weights": "coslat",
    "deseasonalize": True,
    "detrend": True,
}
CONTAINERS = pytest.mark.parametrize("suffix", [".nc", ".zarr"])


def save(model, path):
    (model.to_zarr if path.suffix == ".zarr" else model.to_netcdf)(path)
    return path


def record():
    """The data behind format 1, which was fitted to its first 600 months with `SETTINGS`.

    Its noise is arithmetic, so that no library's change of random numbers can alter it.
    """
    state, noise = 1, []
    for _ in range(624 * 7):
        state = state * 48271 % 2147483647
        noise.append(state / 2147483647 - 0.5)
    noise = np.reshape(noise, (624, 7))
    wave = noise[:, 0].astype(complex)
    for step in range(1, 624):
        wave[step] += 0.85 * np.exp(0.6j) * wave[step - 1]
    values = (wave[:, None] * np.exp(1j * np.arange(6))).real + 0.3 * noise[:, 1:] + 20
    values[:, 5] = np.nan
    time = xr.date_range("1901-01-01", periods=624, freq="MS", calendar="noleap")
    coords = {"time": time, "lat": [0.0, 30.0], "station": ["a", "b", "c"]}
    return xr.DataArray(values.reshape(624, 2, 3), coords, tuple(coords), "sst", {"units": "degC"})


def forcing_of(data):
    """The input of format 3: an index of the record's earlier values."""
    return (data[:, 0, 0] * data[:, 1, 1]).roll(time=40).reset_coords(drop=True).rename("push")


def fit_of_format_3(data):
    """With absent stamps, a curved trend and a forcing."""
    options = SETTINGS | {"detrend": 2, "missing": "bridge", "forcing": forcing_of(data)}
    return data[:600].drop_isel(time=[50, 200, 201]).koopman.fit(**options)


def with_idle_cells(data):
    """The record behind 3-idle.nc, whose cell at (0, "b") is constant."""
    return data.where((data.lat > 0) | (data.station != "b"), 20.0)


def fit_with_idle_cells(data):
    """Without EOFs, and with no weight at (30, "a")."""
    weights = xr.DataArray([[1, 1, 1], [0, 1, 1]], dims=("lat", "station"))
    return with_idle_cells(data)[:600].koopman.fit(delays=2, rank=2, weights=weights)


def fit_of_format_5(data):
    """With a station that starts late, under a trend, and with the defaults."""
    late = data.where((data.station != "b") | (data.time > data.time[200]))
    return (late + np.arange(len(data))[:, None, None] / 100)[:600].koopman.fit(eofs=3)
