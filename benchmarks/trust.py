"""What a bare fit makes of holes, blended periods, smoothing and noise, over many seeds."""

import numpy as np
from cases.bare_fits import fit
from cases.short_records import dated, red, wave
from cases.trust import DECAY, finds_both_sines, keeps_el_nino, memories, red_with_holes, warns
from measure import table


def names_smoothing(seeds, steps, length=1500):
    means = (
        np.convolve(red(length, 0.7, DECAY, seed), np.ones(steps), "valid") for seed in range(seeds)
    )
    return np.mean([f"running mean of {steps} steps" in fit(dated(each))[1] for each in means])


def trust(folder, seeds=200):
    rows = {
        "Darwin, 5% of holes: a period of 36 to 62 months": keeps_el_nino(seeds, 0.05),
        "the same, as absent stamps": keeps_el_nino(seeds, 0.05, absent=True),
        "20% of holes": keeps_el_nino(seeds, 0.2),
        "20% in runs of 6": keeps_el_nino(seeds, 0.2, 6),
        "20% in runs of 18": keeps_el_nino(seeds, 0.2, 18),
        '1%, with `missing="pairwise"`': keeps_el_nino(seeds, 0.01, missing="pairwise"),
        "both sines": finds_both_sines(seeds),
        **{f"a running mean of {q} is named": names_smoothing(seeds, q) for q in (3, 5, 12)},
        "red noise gets a warning": warns(seeds, lambda seed: red(1500, 0.7, DECAY, seed)),
        "a wave gets a warning": warns(seeds, lambda seed: wave(1500, 0.7, seed)),
    }
    table([f"{seeds} seeds", "share"], ((name, f"{share:.1%}") for name, share in rows.items()))
    print(
        "red noise with holes: decay time over the truth {:.2f}, oscillating {:.1%}".format(
            *red_with_holes(seeds)
        )
    )
    print("memory(): {:.2f} steps, noise {:.3f}, coverage {:.1%}".format(*memories(seeds)))
