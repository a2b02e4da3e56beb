"""Forced records with known responses."""

from pathlib import Path

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import xkoopman as xk

POLE, PUSH = np.exp(-1 / 12 + 2j * np.pi / 44), 0.3
GAIN = (PUSH / (1 - POLE)).real


def rotation(seed, steps=4000, noise=0.7):
    """One component of a damped rotation, under noise; and the red forcing that pushes it."""
    random = np.random.default_rng(seed)
    forcing = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], random.standard_normal(steps + 300))
    pushes = PUSH * (forcing + random.standard_normal((steps + 300, 2)) @ [1, 1j])
    seen = lfilter([0, 1], [1, -POLE], pushes).real + noise * random.standard_normal(steps + 300)
    time = {"time": np.arange(steps)}
    return xr.DataArray(seen[300:], time, name="x"), xr.DataArray(forcing[300:], time, name="u")


def ours(seed):
    """The eigenvalue's error, the gain over the true one, and whether its bounds cover that."""
    data, forcing = rotation(seed)
    model = xk.fit(data, forcing=forcing, delays=15, rank=2)
    low, high = model.response(level=0.95).values[0]
    return (
        abs(model.eigenvalues - POLE).min().item(),
        model.response().item() / GAIN,
        low < GAIN < high,
    )


def well(folder, **options):
    """The share of the later heads' variance that the forcing alone explains (Nash–Sutcliffe)."""
    data = xr.load_dataset(Path(folder) / "records" / "well.nc")
    weather, later = data[["rain", "evaporation"]], data["head"].sel(time=slice("2014", None))
    model = xk.fit(data["head"].sel(time=slice("2013")), forcing=weather, **options)
    return float(1 - ((model.forced(weather) - later) ** 2).mean() / later.var())


def human_warming(folder):
    """From 1850–1900 to 2015–2024, by a fit to the total forcing."""
    data = xr.load_dataset(Path(folder) / "records" / "climate_forcing.nc")
    model = xk.fit(data.temperature, forcing=data.forcing)
    run = model.forced(data.human_forcing.rename("forcing"))
    return float(run.sel(time=slice("2015", None)).mean() - run.sel(time=slice("1900")).mean())
