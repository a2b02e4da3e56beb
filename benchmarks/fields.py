"""How a field's results hold in each cell: with red noise outside the EOFs, and with white."""

import os
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from bare_fits import fit

LEADS = 1, 3, 6


def cell_scores(field, **options):
    """For each lead: the mean square error, the cells that lose to persistence, and the coverage.

    The fit sees the first 70% of the record, and the scores are those of the rest.
    """
    split = int(0.7 * len(field))
    model = fit(field[:split], **options)[0]
    hindcasts, spread = model.hindcast(field, max(LEADS)), model.spread(field, max(LEADS))
    values, cells, scores = field.values, field.notnull().all("time").values, []
    for lead in LEADS:
        outcomes = values[split + lead :, cells]
        errors = hindcasts.sel(lead=lead).values[split:-lead, cells] - outcomes
        squares = (errors**2).mean(axis=0)
        persistence = ((values[split:-lead, cells] - outcomes) ** 2).mean(axis=0)
        covered = abs(errors) < 1.645 * spread.values[lead - 1, cells]
        scores.append([squares.mean(), (squares > persistence).mean(), covered.mean()])
    return np.array(scores)


def lag_one(field):
    """The mean over the cells of their correlation with the next step."""
    return xr.corr(field, field.shift(time=1), "time").mean().item()


def with_indices(folder):
    """Kaplan's field beside nine ORAS5 indices, from 1979."""
    sst = xr.load_dataset(folder / "kaplan_sst_pacific.nc").sst.sel(time=slice("1979", None))
    indices = xr.load_dataset(folder / "oras5_indices.nc").isel(time=slice(len(sst)))
    return indices.drop_vars("Nino34").assign_coords(time=sst.time).assign(sst=sst)


def nino_skill(data, **options):
    """The correlation of Niño 3.4 at each lead. Each nine years are forecast from the others."""

    def box(field):
        return field.sel(lat=slice(-5, 5), lon=slice(-170, -120)).mean(["lat", "lon"])

    folds, parts = (data.time.dt.year.values - 1979) // 9, []
    for fold in np.unique(folds):
        model = fit(data.isel(time=folds != fold), **options)[0]
        parts.append(box(model.hindcast(data, max(LEADS)).sst).isel(init=folds == fold))
    hindcasts, observed = xr.concat(parts, "init"), box(data.sst).rename(time="init")
    return [xr.corr(hindcasts.sel(lead=k), observed.shift(init=-k)).item() for k in LEADS]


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
    early, late = sst[: int(0.7 * len(sst))], sst[int(0.7 * len(sst)) :]
    ratio = ((late - early.mean("time")) ** 2).mean() / early.var("time").mean()
    print(f"the later years' mean square over the fitted ones': {ratio.item():.2f}")
    with warnings.catch_warnings(action="ignore"):
        models = (sst.koopman.fit(remainder=each) for each in ("auto", "white"))
        simulated = [lag_one(each.simulate(10_000, seed=0)) for each in models]
    print(f"lag 1: observed {lag_one(sst):.3f}, red {simulated[0]:.3f}, white {simulated[1]:.3f}")
    both = with_indices(data)
    for name, options in {"bare": {}, "eofs=5": {"eofs": 5}}.items():
        print(f"Niño 3.4 beside nine indices, {name}:", np.round(nino_skill(both, **options), 3))
