"""What a fit with no arguments finds in short, seasonal and trending records."""

import time

import numpy as np
from cases import short_records as records
from cases.bare_fits import KINDS, fit, has_period, is_right, overshoot
from cases.short_records import dated, wave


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
