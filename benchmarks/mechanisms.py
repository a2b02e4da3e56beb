"""The linear inverse model under measurement noise, with the dual and without."""

import os

import numpy as np
from cases.mechanisms import (
    kept_variance,
    oras5_system,
    passes_the_tau_test,
    scores,
    simulated,
)
from measure import table


def mechanisms(folder, seeds=100):
    truth = oras5_system(os.environ["XKOOPMAN_TEST_DATA"])
    print(f"Niño 3.4 truly keeps {kept_variance(*truth):.3f}")

    def row(steps, noise, method):
        found = np.array([scores(truth, steps, noise, seed, method) for seed in range(seeds)])
        return (
            steps,
            noise,
            method,
            *np.nanmedian(found, axis=0).round(2),
            np.isnan(found[:, 0]).sum(),
        )

    rows = (row(n, z, m) for n in (5000, 550) for z in (0, 0.3, 0.5) for m in ("robust", "edmd"))
    table(["steps", "noise", "method", "error of L", "trace L", "trace Q", "kept", "refused"], rows)
    cases = {
        "exact, no noise": lambda seed: simulated(*truth, 2000, 0, seed),
        "exact, noise of 0.3": lambda seed: simulated(*truth, 2000, 0.3, seed),
        "Niño 3.4 without the others": lambda seed: simulated(*truth, 2000, 0, seed)[:, :1],
    }
    rows = (
        (name, f"{np.mean([passes_the_tau_test(make(seed)) for seed in range(seeds)]):.0%}")
        for name, make in cases.items()
    )
    table(["2000 steps", "passes the tau test"], rows)
