"""How a field's results hold in each cell."""

import warnings

import numpy as np
import xarray as xr

import xkoopman as xk
from cases.skill import nino34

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
