"""Kinds of record, and whether a bare fit gets each right."""

import warnings

import numpy as np

import xkoopman as xk
from cases import short_records as records
from cases.short_records import dated, wave

KINDS = ("tropical_sea", "air_temperature", "river", "warming", "tides", "slow_wave")
# The anomalies' true e-folding times. The wave's solves exp(-h / 12) cos(2 π h / 44) = 1 / e.
MEMORIES = {"tropical_sea": 6.25, "warming": 6.25, "air_temperature": 4, "river": 20}


def fit(data, **options):
    """The model, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xk.KoopmanWarning)
        model = data.koopman.fit(**options)
    return model, " ".join(str(each.message) for each in caught)


def has_period(model, low, high):
    return bool(((model.spectrum.period > low) & (model.spectrum.period < high)).any())


def overshoot(model, data):
    """How far a forecast as long as the record passes its extremes, in ranges of the record."""
    future = model.forecast(data, min(len(data), 2000)).values
    return max(future.max() - data.values.max(), data.values.min() - future.min(), 0) / np.ptp(
        data.values
    )


def is_right(kind, data):
    """Whether the model has what the record was made with."""
    model, warned = fit(data)
    if kind == "tides":
        return all(has_period(model, 0.998 * each, 1.002 * each) for each in records.TIDES)
    if kind == "slow_wave":
        with warnings.catch_warnings(action="ignore"):
            bounds = model.intervals().period[abs(model.spectrum.period - 28).argmin("mode")]
        return bool(abs(bounds / 28 - 1).max() < 0.2) and not warned
    return bool(2 / 3 < model.memory().e_folding_time / MEMORIES[kind] < 3 / 2)


def short_intervals(seeds, steps=300):
    """Of the pairs found: the share bounded, the share covering, and width over true scatter."""
    models = [fit(dated(wave(steps, 0.3, seed)), delays=11, rank=2)[0] for seed in range(seeds)]
    pairs = [model for model in models if model.eigenvalues[0].imag]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xk.KoopmanWarning)
        low, high = np.transpose([model.intervals().frequency[0] for model in pairs])
    scatter = 2 * 1.96 * np.std([model.spectrum.frequency[0] for model in pairs])
    bounded = np.isfinite(high - low)
    covering = ((low < 1 / 44) & (high > 1 / 44))[bounded]
    return bounded.mean(), covering.mean(), np.median(high - low) / scatter
