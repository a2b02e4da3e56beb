"""Networks of stations that come and go, and the error bars of imputed records."""

import numpy as np
from cases.bare_fits import fit
from cases.networks import coming_and_going, covered
from measure import table


def networks(folder, seeds=200):
    rows = (
        (
            f"{share:.0%}",
            noise,
            *(
                f"{x:.1%}"
                for x in np.nanmean([covered(seed, share, noise) for seed in range(seeds)], axis=0)
            ),
        )
        for share, noise in ((0.1, 0), (0.2, 0.3), (0.4, 1))
    )
    table(["holes", "noise", "the wave's frequency", "its decay", "red noise's decay"], rows)
    periods = [
        fit(coming_and_going(seed), deseasonalize=False)[0].spectrum.period for seed in range(50)
    ]
    print(f"one annual pair: {np.mean([(abs(x / 12 - 1) < 0.2).sum() == 2 for x in periods]):.0%}")
