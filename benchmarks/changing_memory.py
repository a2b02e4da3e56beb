"""Sliding windows against the lag-1 autocorrelation, and the error bars of maps."""

import numpy as np
from cases.changing_memory import (
    BETTER_SENSOR,
    RISING_MEMORY,
    change,
    flagged,
    red_coverage,
    series,
    wave_coverage,
)
from measure import table


def windows(folder):
    def row(title, kind, method):
        data = series(*kind)
        first, last = change(data, method)
        return title, method, f"{first:.3f}", f"{last:.3f}", f"{flagged(data, method):.1%}"

    kinds = {"a better sensor": BETTER_SENSOR, "rising memory": RISING_MEMORY}
    rows = (row(*pair, method) for pair in kinds.items() for method in ("robust", "edmd"))
    table(["400 series", "method", "first window", "last window", "flagged"], rows)


def map_bounds(folder, count=2000):
    def cell(memory, steps, **options):
        covered, median = red_coverage(memory, steps, count, **options)
        return f"{covered:.1%}, {median:.3g}"

    cases = [(n, {"detrend": x}) for n in (240, 3000) for x in (False, True)]
    cases.append((3000, {"holes": 0.5, "missing": "pairwise"}))
    rows = (
        (f"{a} ({-1 / np.log(a):.3g})", *(cell(a, n, **options) for n, options in cases))
        for a in (0.5, 0.7, 0.9, 0.95)
    )
    table(["memory (decay time)", *(f"{n}, {options}" for n, options in cases)], rows)
    for name in ("decay_time", "period"):
        print(f"a wave's {name}: {wave_coverage(count, name):.1%}")
