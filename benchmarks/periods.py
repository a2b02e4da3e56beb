"""How often the table of oscillations has a true period, or a false one. Warnings are ignored."""

import warnings

import numpy as np
from cases.periods import PERIOD, SEEDS, slow_sine, wave_in_a_field
from cases.short_records import dated, red, red_field, store
from measure import table

import xkoopman as xk


def running_mean(seed, steps=300, length=12):
    return dated(np.convolve(red(steps + length - 1, 0.7, 9.5, seed), np.ones(length), "valid"))


def tables(make):
    return [xk.fit(make(seed)).oscillations() for seed in range(SEEDS)]


def true_periods():
    for name, make, period in (
        ("a wave among red patterns", wave_in_a_field, PERIOD),
        ("a slow sine in red noise", slow_sine, 436),
    ):
        rows = [
            each.isel(oscillation=abs(each.period - period).argmin("oscillation"))
            for each in tables(make)
            if each.period.size
        ]
        covered = np.mean(
            [each.period_bounds[0] <= period <= each.period_bounds[1] for each in rows]
        )
        median = np.median([each.period for each in rows])
        yield name, period, f"{len(rows) / SEEDS:.1%}", f"{median:.1f}", f"{covered:.1%}"


def false_periods():
    kinds = {f"a red field, {n} steps": lambda seed, n=n: red_field(n, seed) for n in (372, 780)}
    kinds["a 12-step mean of red noise, 300 steps"] = running_mean
    kinds["red noise, 900 steps"] = lambda seed: dated(red(900, 0.5, 10, seed))
    kinds["a store, 500 steps"] = lambda seed: store(500, seed)
    for name, make in kinds.items():
        yield name, f"{np.mean([each.period.size > 0 for each in tables(make)]):.1%}"


def periods(folder=None):
    with warnings.catch_warnings(action="ignore"):
        table(["record", "period", "bounded", "median", "covered"], true_periods())
        table(["record", "has a row"], false_periods())
