"""Optimal growth, beside a direct regression and a linear inverse model."""

import os
from pathlib import Path

import numpy as np
import xarray as xr
from cases.growth import LINEAR_INVERSE, WINDOWS, precursor, regressed, sheared
from measure import table

import xkoopman as xk


def growth(folder, seeds=20):
    def peaks(noise):
        def curves(data):
            fits = (xk.fit(data, **each) for each in ({}, LINEAR_INVERSE))
            return [*(x.optimal_growth(15).amplification.values for x in fits), regressed(data, 15)]

        found = np.array([curves(sheared(seed, noise)) for seed in range(seeds)])
        off = np.abs(found[:, 0] / found[:, 2] - 1).max(axis=1)
        cells = (f"{x.max():.2f} at {x.argmax() + 1}" for x in np.median(found, axis=0))
        return noise, *cells, f"{np.median(off):.1%}, at most {off.max():.1%}"

    names = "a bare fit", "linear inverse model", "regression", "largest difference from that"
    table(["noise", *names], map(peaks, (0, 0.5)))
    sst = xr.load_dataset(Path(os.environ["XKOOPMAN_TEST_DATA"]) / "kaplan_sst_pacific.nc").sst
    cases = [*WINDOWS, LINEAR_INVERSE, *(WINDOWS[0] | {"eofs": count} for count in (5, 20))]
    rows = ((each, *np.round(precursor(sst, **each), 2)) for each in cases)
    table(["Kaplan", "peak", "lead", "correlation"], rows)
