"""How often the checks of a fit name what it missed, or raise a false alarm."""

import re
import time
import warnings

import numpy as np
from bare_fits import fit, has_period
from cures import followed
from scipy.signal import lfilter
from short_records import dated, red, wave

import xkoopman as xk
from xkoopman.fitting import fit as solving
from xkoopman.fitting import second_look

MISSED, SPIKES = "missed a peak", "spike"


def slow_sine(seed, steps=8000, period=436):
    phase = np.random.default_rng([seed, 1]).random()
    sine = 0.7 * np.sin(2 * np.pi * (np.arange(steps) / period + phase))
    return dated(sine + red(steps, 0.5, 10, seed), "D")


def long_memory(steps, seed):
    """Noise whose power falls as the frequency to the power of -0.8."""
    white = np.fft.rfft(np.random.default_rng(seed).standard_normal(4 * steps))
    return np.fft.irfft(white * np.arange(1, len(white) + 1) ** -0.4)[:steps]


def with_spikes(seed, count=10, steps=1000, size=10):
    random, values = np.random.default_rng([seed, 2]), red(steps, 0.3, 10, seed)
    rows = random.choice(steps, count, replace=False)
    values[rows] += size * values.std() * random.choice([-1, 1], count)
    return dated(values), rows


def two_stores(seed, steps=1000, disturbance=0.3):
    """Half of a gain of 1 comes with a decay time of 2, and half with one of 40."""
    forcing = red(steps + 400, 0, 10, seed + 10_000)
    poles = np.exp([-1 / 2, -1 / 40])
    response = sum(lfilter([0, (1 - pole) / 2], [1, -pole], forcing) for pole in poles)
    values = response + disturbance * response.std() * red(steps + 400, 0, 5, seed)
    return dated(values[400:]), dated(forcing[400:]).rename("u")


def intervals(data, **options):
    with warnings.catch_warnings(action="ignore"):
        return xk.fit(data, **options).intervals()


def is_bounded(data):
    return bool(np.isfinite(intervals(data).period.sel(bound="upper")).any())


def found_after_the_cure(seed):
    data = slow_sine(seed)
    named = re.search(r"period of about ([\d.]+) days", fit(data)[1])
    return (
        bool(named)
        and abs(float(named[1]) / 436 - 1) < 0.1
        and has_period(followed(data)[0], 400, 480)
    )


def names_spikes(seed):
    data, rows = with_spikes(seed)
    return f"has {len(rows)} spikes" in fit(data)[1]


def gain(seed, **options):
    """The error of the two stores' gain, and whether its bounds cover the truth."""
    data, forcing = two_stores(seed, **options)
    model = fit(data, forcing=forcing)[0]
    try:
        with warnings.catch_warnings(action="ignore"):
            low, high = model.response(level=0.95).values[0]
        return model.response().item() - 1, low < 1 < high
    except xk.DataError:
        return np.inf, False


QUIET = {
    "red noise": lambda seed: red(2000, 0.5, 10, seed),
    "a wave": lambda seed: wave(1800, 0.3, seed),
    "long memory": lambda seed: long_memory(4000, seed),
    "skewed": lambda seed: np.exp(red(4000, 0.3, 10, seed)),
    "rain": lambda seed: np.maximum(red(4000, 0.5, 2, seed) - 0.5, 0) ** 2,
}


def checks(folder, seeds=200):
    from measure import table

    def share(outcome):
        return f"{np.nanmean([outcome(seed) for seed in range(seeds)]):.1%}"

    rows = {
        "slow sine: named and found": found_after_the_cure,
        "ten spikes: named": names_spikes,
    }
    table([f"{seeds} seeds", "share"], ((name, share(each)) for name, each in rows.items()))
    said = {
        name: [fit(dated(make(s), "D"))[1] for s in range(seeds)] for name, make in QUIET.items()
    }
    alarms = (
        (name, *(f"{np.mean([x in text for text in texts]):.1%}" for x in (MISSED, SPIKES)))
        for name, texts in said.items()
    )
    table(["record", "a missed peak", "spikes"], alarms)
    errors, covered = np.transpose([gain(seed) for seed in range(seeds)])
    print(f"two stores: median error {np.median(abs(errors)):.3f}, covered {covered.mean():.1%}")


def check_costs(folder):
    """The share of a fit's time that the residual check and the search for spikes take."""
    from known import KNOWN, record
    from measure import table
    from records import opened as opened_store
    from records import stored_sea

    spent = []

    def timed(module, name):
        work = getattr(module, name)

        def timing(*arguments, **options):
            start = time.perf_counter()
            result = work(*arguments, **options)
            spent.append(time.perf_counter() - start)
            return result

        setattr(module, name, timing)

    def added(data):
        spent.clear()
        start = time.perf_counter()
        fit(data)
        return sum(spent) / (time.perf_counter() - start - sum(spent))

    timed(solving, "check")
    timed(second_look, "spikes_in")
    records = {name: record(name) for name in KNOWN}
    records["the wide field"] = opened_store(stored_sea(folder))
    rows = ((name, f"{np.median([added(x) for _ in range(5)]):.1%}") for name, x in records.items())
    table(["bare fit", "the checks add"], rows)
