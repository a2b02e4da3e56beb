"""What the automatic seasons, trend and spread do to simulated records. Warnings are ignored."""

import warnings

import numpy as np
import xarray as xr
from cases.defaults import DECAY, SEEDS, covered, with_seasons_or_trend
from measure import table

import xkoopman as xk


def memory(model):
    return model.memory().e_folding_time.item()


def memories(steps=1200):
    cases = {"none": {}} | {f"seasons of {x}": {"amplitude": x} for x in (1, 3)}
    for name, case in (cases | {f"a trend of {x:.0%}": {"share": x} for x in (0.1, 0.5)}).items():
        records = [with_seasons_or_trend(steps, seed, **case) for seed in range(SEEDS)]
        fits = np.array([memory(xk.fit(each)) for each in records])
        cells = xr.concat(records, "cell").koopman.local_spectra("cell", delays=3, rank=1)
        within = f"{np.mean(abs(fits / DECAY - 1) < 0.25):.0%}"
        yield name, f"{np.median(fits):.2f}", within, f"{cells.decay_time.median():.2f}"


def false_alarms():
    for steps in (120, 360, 1200):
        records = [with_seasons_or_trend(steps, seed) for seed in range(SEEDS)]
        models = [xk.fit(each) for each in records]
        seasons, trends = (
            [bool(x.settings[k]) for x in models] for k in ("deseasonalize", "detrend")
        )
        ratios = [
            memory(model) / memory(xk.fit(data, deseasonalize=False, detrend=False))
            for data, model, hit in zip(
                records, models, np.logical_or(seasons, trends), strict=True
            )
            if hit
        ]
        yield (
            steps,
            f"{np.mean(seasons):.1%}",
            f"{np.mean(trends):.1%}",
            f"{np.median(ratios or [1]):.2f}",
        )


def bands():
    yield "240 months, `detrend=3`, lead 60", covered(240, slice(59, 60), detrend=3)
    yield (
        "60 months less seasons and a line",
        covered(60, slice(12), deseasonalize=True, detrend=True),
    )
    for steps in (120, 1000):
        yield f"a bare fit of {steps} months", covered(steps, slice(12))


def defaults(folder=None):
    with warnings.catch_warnings(action="ignore"):
        table(["added", "memory of fits", "within 25%", "decay time of a map"], memories())
        table(
            ["months", "lose seasons", "lose a trend", "memory then, by that without"],
            false_alarms(),
        )
        table(["record", "inside the 90% band"], ((name, f"{x:.1%}") for name, x in bands()))
