"""How often the checks of a fit name what it missed, or raise a false alarm."""

import numpy as np
from cases.bare_fits import fit
from cases.checks import QUIET, alarms, gain, with_spikes
from cases.short_records import dated
from measure import table


def names_spikes(seed):
    data, rows = with_spikes(seed)
    return f"has {len(rows)} spikes" in fit(data)[1]


def checks(folder, seeds=200):
    def share(outcome):
        return f"{np.nanmean([outcome(seed) for seed in range(seeds)]):.1%}"

    print(f"ten spikes are all masked in {share(names_spikes)} of {seeds} seeds")
    rates = {
        name: np.mean([alarms(dated(make(s), "D")) for s in range(seeds)], axis=0)
        for name, make in QUIET.items()
    }
    table(
        ["record", "a missed peak", "spikes"],
        ((k, *(f"{x:.1%}" for x in v)) for k, v in rates.items()),
    )
    errors, covered = np.transpose([gain(seed) for seed in range(seeds)])
    print(f"two stores: median error {np.median(abs(errors)):.3f}, covered {covered.mean():.1%}")
