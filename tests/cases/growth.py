"""A system whose anomalies first grow, and El Niño's precursor."""

import numpy as np
import xarray as xr
from scipy.signal import dlsim

import xkoopman as xk

SHEAR = np.array([[0.9, 0.6, 0], [0, 0.8, 0.3], [0, 0, 0.6]])
LINEAR_INVERSE = {"delays": 0, "rank": None, "method": "edmd"}
WINDOWS = [{"delays": d, "rank": k} for d, k in ((5, 10), (7, 12), (11, 16))]


def sheared(seed, noise=0.0, steps=20_000):
    """A stable system whose anomalies first grow, under a share of each variable's spread."""
    random, unit = np.random.default_rng(seed), np.eye(3)
    values = dlsim((SHEAR, unit, unit, 0 * unit, 1), random.standard_normal((steps + 200, 3)))[1][
        200:
    ]
    values += noise * values.std(axis=0) * random.standard_normal(values.shape)
    return xr.DataArray(values, {"part": ["a", "b", "c"]}, ("time", "part"), "x")


def regressed(data, steps):
    """The largest amplification by a regression at each lead."""
    values = data.values - data.values.mean(axis=0)
    slopes = (np.linalg.lstsq(values[:-h], values[h:])[0] for h in range(1, steps + 1))
    return np.array([np.linalg.norm(each, 2) ** 2 for each in slopes])


def precursor(sst, eofs=10, **options):
    """The peak, its lead, and how the 7-month pattern's index correlates with later Niño 3.4."""
    model = xk.fit(sst, eofs=eofs, weights="coslat", detrend=True, **options)
    growth = model.optimal_growth(18)
    anomalies = sst - xr.polyval(sst.time, sst.polyfit("time", 1).polyfit_coefficients)
    index = (anomalies * growth.initial.sel(lead=7) * np.cos(np.radians(sst.lat))).sum(
        ["lat", "lon"]
    )
    nino = anomalies.sel(lat=slice(-5, 5), lon=slice(-170, -120)).mean(["lat", "lon"])
    curve = growth.amplification
    return curve.max().item(), curve.idxmax().item(), xr.corr(index, nino.shift(time=-7)).item()
