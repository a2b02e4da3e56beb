"""Records that a fit's checks should pass, or should not."""

import warnings

import numpy as np
from scipy.signal import lfilter

import xkoopman as xk
from cases.bare_fits import fit
from cases.short_records import dated, red, wave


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


def is_bounded(data):
    return fit(data)[0].oscillations().period.size > 0


def alarms(data):
    """Whether a fit takes a peak for missed, and whether it masks any spikes."""
    model, warned = fit(data)
    return "A peak near" in repr(model) or "means of" in repr(model), "spike" in warned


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
