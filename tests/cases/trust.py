"""Records with holes or blends, and what a fit keeps of them."""

import warnings

import iris_sample_data
import numpy as np
import xarray as xr

from cases.bare_fits import fit, has_period
from cases.short_records import dated, red

DECAY = -1 / np.log(0.9)


def with_holes(data, share, run, seed, absent=False):
    """Holes whose lengths are geometric, with the mean `run`; as NaN, or as absent stamps."""
    random, count = np.random.default_rng([seed, 7]), len(data)
    if run == 1:
        missing = random.random(count) < share
    else:
        lengths = random.geometric([share / (1 - share) / run, 1 / run], (count, 2))
        missing = np.repeat(np.tile([False, True], count), lengths.ravel())[:count]
    return data[~missing] if absent else data.where(xr.DataArray(~missing, dims="time"))


def darwin():
    return xr.load_dataset(f"{iris_sample_data.path}/SOI_Darwin.nc").SOI_Darwin


def keeps_el_nino(seeds, share, run=1, absent=False, **options):
    records = (with_holes(darwin(), share, run, seed, absent) for seed in range(seeds))
    return np.mean([has_period(fit(each, **options)[0], 36, 62) for each in records])


def red_with_holes(seeds, run=6):
    """The leading mode's median decay time over the truth, and the share that oscillate."""
    records = (
        with_holes(dated(red(2000, 0.7, DECAY, seed)), 0.2, run, seed) for seed in range(seeds)
    )
    models = [fit(each)[0] for each in records]
    decays = [
        each.spectrum.decay_time[each.spectrum.variance_fraction.argmax("mode")] for each in models
    ]
    return np.median(decays) / DECAY, np.mean([has_period(each, 0, np.inf) for each in models])


def finds_both_sines(seeds):
    turns = 2 * np.pi * np.arange(600)
    sines = np.sin(turns / 100) + 0.65 * np.sin(turns / 41)
    models = (fit(dated(sines + 0.35 * red(600, 0, DECAY, seed)))[0] for seed in range(seeds))
    return np.mean([has_period(each, 90, 110) and has_period(each, 37, 45) for each in models])


def warns(seeds, make):
    return np.mean([bool(fit(dated(make(seed)))[1]) for seed in range(seeds)])


def memories(seeds):
    """The median e-folding time and share of noise, and how often the bounds hold the truth."""
    with warnings.catch_warnings(action="ignore"):
        found = xr.concat(
            [dated(red(1500, 1, DECAY, x)).koopman.fit().memory() for x in range(seeds)], "seed"
        )
    low, high = found.e_folding_time_bounds.values.T
    return (
        np.median(found.e_folding_time),
        np.median(found.noise_fraction),
        np.mean((low < DECAY) & (high > DECAY)),
    )
