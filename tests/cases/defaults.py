"""Red noise with seasons or a trend, and the coverage of its forecasts."""

import numpy as np

import xkoopman as xk
from cases.short_records import cosine, dated, red

SEEDS, DECAY = 200, 6


def with_seasons_or_trend(steps, seed, amplitude=0, share=0):
    """Red noise of unit variance, with seasons, and a line that holds a share of the variance."""
    line = np.linspace(-1, 1, steps) * np.sqrt(3 * share / (1 - share))
    return dated(red(steps, 0.3, DECAY, seed) + amplitude * cosine(steps, 12) + line)


def covered(steps, leads, **options):
    def once(seed):
        past, future = np.split(red(steps + leads.stop, 0.3, DECAY, seed), [steps])
        model = xk.fit(data := dated(past), **options)
        errors = abs(model.forecast(data, leads.stop) - future) / model.spread(data, leads.stop)
        return np.mean(errors.values[leads] < 1.645)

    return np.mean([once(seed) for seed in range(SEEDS)])
