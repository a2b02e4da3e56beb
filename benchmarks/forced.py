"""Forced records: a simulated rotation beside DMD with control, a well, and global warming."""

import os
import warnings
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


def with_control(seed, delays):
    """The first two of the same, for PyDMD's DMDc on the delays of both records."""
    from pydmd import DMDc

    x, u = (
        np.lib.stride_tricks.sliding_window_view(v.values, delays + 1).T for v in rotation(seed)
    )
    model = DMDc(svd_rank=2).fit(x.copy(), u[:, :-1].copy())
    transition = model.basis @ model.operator.as_numpy_array @ model.basis.T
    gain = np.linalg.solve(np.eye(len(x)) - transition, model.B.sum(axis=1))[-1].real
    return np.abs(model.eigs - POLE).min(), gain / GAIN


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


def forcing(folder, seeds=100):
    from measure import table

    own = np.array([ours(seed) for seed in range(seeds)])
    rows = [("xkoopman", *np.median(own[:, :2], axis=0).round(4), f"{own[:, 2].mean():.0%}")]
    with warnings.catch_warnings(action="ignore"):
        for delays in (1, 3, 5, 7, 11, 15, 23):
            peer = np.median([with_control(seed, delays) for seed in range(seeds)], axis=0)
            rows.append((f"DMDc, {delays} delays", *peer.round(4), "none"))
    table(["method", "median error", "median gain over the truth", "bounds cover"], rows)
    data = os.environ["XKOOPMAN_TEST_DATA"]
    with warnings.catch_warnings(action="ignore"):
        plain = well(data, method="edmd", delays=0, rank=None)
    print(f"the well: {well(data):.3f}, and by least squares {plain:.3f}")
    print(f"human warming: {human_warming(data):.2f} K")
