"""How a field's results hold in each cell: with red noise outside the EOFs, and with white."""

import os
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from skill import nino34

import xkoopman as xk

LEADS = 1, 3, 6


def cell_scores(field, **options):
    """For each lead: the mean square error, the cells that lose to persistence, and the coverage.

    The fit sees the first 70% of the record, and the scores are those of the rest.
    """
    later = slice(field.time.values[int(0.7 * len(field))], None)
    with warnings.catch_warnings(action="ignore"):
        skill = xk.cross_validate(field, max(LEADS), folds=[later], **options)
    scores = (
        skill.scores().sel(lead=list(LEADS)).stack(cell=field.dims[1:]).dropna("cell", how="all")
    )
    model, persistence, _ = scores.sel(score="rmse").values
    covered = scores.sel({"score": "coverage", "method": "model"}).values
    return np.mean([model**2, model > persistence, covered], axis=2).T


def lag_one(field):
    """The mean over the cells of their correlation with the next step."""
    return xr.corr(field, field.shift(time=1), "time").mean().item()


def with_indices(folder):
    """Kaplan's field beside nine ORAS5 indices, from 1979."""
    sst = xr.load_dataset(folder / "kaplan_sst_pacific.nc").sst.sel(time=slice("1979", None))
    indices = xr.load_dataset(folder / "oras5_indices.nc").isel(time=slice(len(sst)))
    return indices.drop_vars("Nino34").assign_coords(time=sst.time).assign(sst=sst)


def nino_skill(data, **options):
    """The correlation of Niño 3.4 at each lead."""
    with warnings.catch_warnings(action="ignore"):
        skill = xk.cross_validate(data, max(LEADS), target=nino34(data).rename("sst"), **options)
    return (
        skill.scores().sel({"score": "correlation", "method": "model", "lead": list(LEADS)}).values
    )


def fields(folder):
    from measure import table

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
