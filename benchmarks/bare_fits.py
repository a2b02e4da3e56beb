"""What a fit with no arguments finds in short, seasonal and trending records."""

import time
import warnings

import numpy as np
import short_records as records
from short_records import dated, wave

import xkoopman as xk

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


def seconds(data, **options):
    def once():
        start = time.perf_counter()
        fit(data, **options)
        return time.perf_counter() - start

    return min(once() for _ in range(3))


def bare(folder):
    from measure import table

    def known(kind, seeds=20):
        made = [getattr(records, kind)(seed) for seed in range(seeds)]
        fits = [fit(data) for data in made]
        model = fits[0][0]
        times = seconds(made[0]), seconds(made[0], delays=model.delays, rank=model.rank)
        return (
            kind.replace("_", " "),
            f"{np.mean([is_right(kind, data) for data in made]):.0%}",
            f"{np.mean([bool(warned) for _, warned in fits]):.0%}",
            f"{max(overshoot(each[0], data) for each, data in zip(fits, made, strict=True)):.2f}",
            f"{times[0]:.2g} s ({times[0] / times[1]:.2g}×)",
        )

    def found(title, make, low, high):
        made = [dated(make(seed)) for seed in range(200)]
        fits = [fit(data) for data in made]
        return (
            title,
            f"{np.mean([has_period(model, low, high) for model, _ in fits]):.1%}",
            f"{np.mean([bool(warned) for _, warned in fits]):.1%}",
            f"{max(overshoot(each[0], data) for each, data in zip(fits, made, strict=True)):.2f}",
        )

    table(["20 seeds", "right", "warned", "overshoot", "time"], map(known, KINDS))
    waves = [
        found(f"wave, {n} steps, noise {z}", lambda seed, n=n, z=z: wave(n, z, seed), 30, 66)
        for n, z in ((900, 0.3), (900, 1), (1800, 1))
    ]
    table(["200 seeds", "oscillation", "warned", "overshoot"], waves)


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
