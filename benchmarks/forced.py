"""Forced records: a simulated rotation beside DMD with control, a well, and global warming."""

import os
import warnings

import numpy as np
from cases.forced import GAIN, POLE, human_warming, ours, rotation, well
from measure import table


def with_control(seed, delays):
    """The first two of the same, for PyDMD's DMDc on the delays of both records."""
    from pydmd import DMDc

    x, u = (
        np.lib.stride_tricks.sliding_window_view(v.values, delays + 1).T for v in rotation(seed)
    )
    model = DMDc(svd_rank=2).fit(x.copy(), u[:, :-1].copy())
    transition = model.basis @ model.operator.as_numpy_array @ model.basis.T
    gain = np.linalg.solve(np.eye(len(x)) - transition, model.B.sum(axis=1))[-1].real
    return np.abs(model.eigs - POLE).min(), gain / GAIN


def forcing(folder, seeds=100):
    own = np.array([ours(seed) for seed in range(seeds)])
    rows = [("xkoopman", *np.median(own[:, :2], axis=0).round(4), f"{own[:, 2].mean():.0%}")]
    with warnings.catch_warnings(action="ignore"):
        for delays in (1, 3, 5, 7, 11, 15, 23):
            peer = np.median([with_control(seed, delays) for seed in range(seeds)], axis=0)
            rows.append((f"DMDc, {delays} delays", *peer.round(4), "none"))
    table(["method", "median error", "median gain over the truth", "bounds cover"], rows)
    data = os.environ["XKOOPMAN_TEST_DATA"]
    with warnings.catch_warnings(action="ignore"):
        plain = well(data, method="edmd", delays=0, rank=None)
    print(f"the well: {well(data):.3f}, and by least squares {plain:.3f}")
    print(f"human warming: {human_warming(data):.2f} K")
