"""Series whose memory or noise changes, and the coverage of a map's bounds."""

import warnings

import numpy as np
import xarray as xr

import xkoopman as xk
from cases.short_records import red, wave

SETTINGS = {"delays": 3, "rank": 1, "window": 240}
BETTER_SENSOR, RISING_MEMORY = ((0.8, 0.8), (1, 0.3)), ((0.7, 0.9), (0.3, 1))


def series(memory, noise, count=400, steps=1200, seed=0):
    """Red noise of unit variance, whose memory and measurement noise each go from a to b."""
    random, memory = np.random.default_rng(seed), np.linspace(*memory, steps)
    signal = random.standard_normal((steps, count))
    for step in range(1, steps):
        signal[step] = (
            memory[step] * signal[step - 1] + np.sqrt(1 - memory[step] ** 2) * signal[step]
        )
    seen = signal + np.linspace(*noise, steps)[:, None] * random.standard_normal(signal.shape)
    return xr.DataArray(seen, {"time": np.arange(steps)}, ("time", "member"))


def memories(data, method="robust"):
    """(time, member): each window's eigenvalue, or with EDMD its lag-1 autocorrelation."""
    settings = SETTINGS | ({"delays": 0, "method": "edmd"} if method == "edmd" else {})
    return data.koopman.local_spectra("member", **settings).eigenvalue.sel(mode=0).real


def rise(memory):
    return memory.polyfit("time", 1).polyfit_coefficients.sel(degree=1).values


def flagged(data, method, members=99):
    """The share of series whose rise passes a 5% test against simulations of their own model."""

    def is_flagged(member, own):
        settings = {"delays": 3} if method == "robust" else {"delays": 0, "method": "edmd"}
        with warnings.catch_warnings(action="ignore"):
            model = xk.fit(data.isel(member=member), rank=1, **settings)
        by_chance = rise(memories(model.simulate(len(data), members=members, seed=member), method))
        return (1 + (by_chance >= own).sum()) / (1 + members) <= 0.05

    return np.mean([is_flagged(*pair) for pair in enumerate(rise(memories(data, method)))])


def change(data, method):
    """The median memory in the first window and in the last."""
    return memories(data, method).median("member").values[[0, -1]]


def coverage(make, truth, count, name="decay_time", holes=0.0, **options):
    data = xr.DataArray([make(seed) for seed in range(count)], dims=("cell", "time"))
    data = data.where(np.random.default_rng(0).random(data.shape) >= holes)
    found = data.koopman.local_spectra("cell", level=0.95, **options).sel(mode=0)
    low, high = found[f"{name}_bounds"].values.T
    return np.mean((low <= truth) & (truth <= high)), float(found[name].median())


def red_coverage(memory, steps, count, noise=0.5, **options):
    decay = -1 / np.log(memory)
    return coverage(
        lambda x: red(steps, noise, decay, x), decay, count, delays=3, rank=1, **options
    )


def wave_coverage(count, name):
    truth = {"decay_time": 12, "period": 44}[name]
    return coverage(lambda seed: wave(900, 0.3, seed), truth, count, name, delays=11, rank=2)[0]
