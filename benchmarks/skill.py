"""Cross-validated forecasts of El Niño, beside persistence and a linear inverse model."""

import os
import warnings
from pathlib import Path

import xarray as xr
from cases.skill import nino34
from measure import table

import xkoopman as xk

LEADS = [6, 9, 12]
LINEAR_INVERSE = {"delays": 0, "rank": None, "method": "edmd"}
ROWS = {
    "persistence": ("persistence", {}),
    "linear inverse model": ("model", LINEAR_INVERSE),
    "linear inverse model, `seasonal=1`": ("model", LINEAR_INVERSE | {"seasonal": 1}),
    "xkoopman, with no settings": ("model", {}),
    "xkoopman, `seasonal=1`": ("model", {"seasonal": 1}),
}


def correlations(data, method, /, **settings):
    scores = xk.cross_validate(data, max(LEADS), **settings).scores()
    return scores.sel({"score": "correlation", "method": method, "lead": LEADS}).values


def skill(folder=None):
    data = Path(os.environ["XKOOPMAN_TEST_DATA"])
    sst = xr.load_dataset(data / "kaplan_sst_pacific.nc").sst
    studies = {
        "Kaplan from 1950": (sst.sel(time=slice("1950", None)), nino34(sst)),
        "Kaplan in 1856–1949": (sst.sel(time=slice("1949")), nino34(sst)),
        "ORAS5": (xr.load_dataset(data / "oras5_indices.nc"), xr.Dataset({"Nino34": 1})),
    }

    def row(name, method, settings):
        found = (correlations(x, method, target=y, **settings) for x, y in studies.values())
        return name, *(", ".join(f"{x:.2f}" for x in each) for each in found)

    with warnings.catch_warnings(action="ignore"):
        table(["Niño 3.4", *studies], (row(name, *each) for name, each in ROWS.items()))
