"""How a field's results hold in each cell: with red noise outside the EOFs, and with white."""

import os
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from cases.fields import LEADS, cell_scores, lag_one, nino_skill, with_indices
from measure import table


def fields(folder):
    data = Path(os.environ["XKOOPMAN_TEST_DATA"])
    sst = xr.load_dataset(data / "kaplan_sst_pacific.nc").sst
    red, white = (cell_scores(sst, remainder=each) for each in ("auto", "white"))
    rows = (
        (lead, f"{ours[0] / theirs[0]:.3f}", f"{ours[1]:.0%} ({theirs[1]:.0%})", f"{ours[2]:.1%}")
        for lead, ours, theirs in zip(LEADS, red, white, strict=True)
    )
    table(["lead", "square error over white's", "cells that lose (white)", "90% band"], rows)
    with warnings.catch_warnings(action="ignore"):
        models = (sst.koopman.fit(remainder=each) for each in ("auto", "white"))
        simulated = [lag_one(each.simulate(10_000, seed=0)) for each in models]
    print(f"lag 1: observed {lag_one(sst):.3f}, red {simulated[0]:.3f}, white {simulated[1]:.3f}")
    both = with_indices(data)
    for name, options in {"bare": {}, "eofs=5": {"eofs": 5}}.items():
        print(f"Niño 3.4 beside nine indices, {name}:", np.round(nino_skill(both, **options), 3))
