"""How well the smoother removes noise and fills holes, beside simpler ways."""

import os
from pathlib import Path

import numpy as np
import xarray as xr
from cases.smoothing import (
    clouds,
    filling_errors,
    indices,
    red_noise,
)
from measure import table


def smooth(folder):
    names = "smooth", "smooth, in 30% of holes", "smooth, with no noise", "reconstruct"
    names += "the best running mean", "a straight line, in the holes"
    table(["red noise, 100 seeds", "error"], zip(names, red_noise(100).round(3), strict=True))
    sst = xr.load_dataset(Path(os.environ["XKOOPMAN_TEST_DATA"]) / "kaplan_sst_pacific.nc").sst
    found = np.mean([clouds(sst, seed) for seed in range(10)], axis=0).round(3)
    names = "smooth", "interpolate_na", "iterated EOFs"
    table(["Kaplan under clouds, 10 seeds", "error"], zip(names, found, strict=True))


def holes(folder):
    def row(title, series):
        seeds = max(10, 6000 // len(series))
        squares = [
            np.mean([filling_errors(series, run, seed, True) ** 2 for seed in range(seeds)], axis=0)
            for run in (1, 8)
        ]
        return title, *(f"{(x / line) ** 0.5:.2f}" for line, *others in squares for x in others)

    header = "over a straight line", "singly: `smooth`", "ARMA(2, 1)", "in runs", "ARMA(2, 1)"
    table(header, (row(*each) for each in indices()))
