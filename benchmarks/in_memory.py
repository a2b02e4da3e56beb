"""Fits in memory: against PyDMD and deeptime, with gaps, and at every point of a map."""

import numpy as np
import xarray as xr
from cases.records import series
from measure import in_turn, measure, table

import xkoopman  # noqa: F401

RANK = 12
TURNS = 3  # calls this short are at the mercy of the moment


def ours(steps, features, delays):
    data = series(steps, features)
    return lambda: data.koopman.fit(delays=delays, rank=RANK, eofs=None)


def pydmd(steps, features, delays):
    from pydmd import HankelDMD

    snapshots = series(steps, features).values.T
    return lambda: HankelDMD(svd_rank=RANK, d=delays + 1).fit(snapshots)


def deeptime(steps, features, delays):
    from deeptime.decomposition import VAMP

    values = series(steps, features).values

    def work():
        windows = np.lib.stride_tricks.sliding_window_view(values, delays + 1, axis=0)
        embedding = np.ascontiguousarray(windows.reshape(len(windows), -1))
        return VAMP(lagtime=1, dim=RANK).fit(embedding).fetch_model()

    return work


def peers(folder):
    def row(steps, features, delays):
        works = ((each, steps, features, delays) for each in (ours, deeptime))
        own, near = in_turn(*works, turns=TURNS)
        others = measure(pydmd, steps, features, delays), near
        costs = [f"{cost} (**{cost.seconds / own.seconds:.3g}×**)" for cost in others]
        return f"{steps:,} × {features}, `delays={delays}`", own, *costs

    cases = (200_000, 1, 399), (200_000, 16, 24), (1_000_000, 64, 0)
    table(["work", "xkoopman", "PyDMD HankelDMD", "deeptime VAMP"], (row(*case) for case in cases))


def broken(kind):
    data = series(1_000_000, 4)
    rows = np.random.default_rng(0).choice(len(data), 5000, replace=False)
    if kind == "NaN steps":
        data[rows] = np.nan
    elif kind == "absent stamps":
        data = data.drop_isel(time=rows)
    return lambda: data.koopman.fit(delays=10, rank=RANK)


def gaps(folder):
    kinds = "NaN steps", "absent stamps"
    whole, *others = in_turn(*((broken, kind) for kind in ("none", *kinds)), turns=TURNS)
    costs = dict(zip(kinds, others, strict=True))
    rows = [(f"5000 gaps as {k}", c, f"{c.seconds / whole.seconds:.2g}×") for k, c in costs.items()]
    table(["1,000,000 × 4, `delays=10`", "cost", "time"], [("unbroken", whole, "1×"), *rows])


def memory_map(method):
    field = xr.DataArray(
        series(3000, 10_000).values.reshape(3000, 100, 100), dims=("time", "y", "x")
    )
    if method == "xr.corr":
        return lambda: xr.corr(field, field.shift(time=1), "time")
    return lambda: field.koopman.local_spectra(["y", "x"], delays=4, rank=1)


def maps(folder):
    lag_one, own = in_turn((memory_map, "xr.corr"), (memory_map, "local_spectra"), turns=TURNS)
    row = (
        "3000 × 100 × 100, `delays=4, rank=1`",
        own,
        lag_one,
        f"{own.seconds / lag_one.seconds:.2g}×",
    )
    table(["work", "`local_spectra`", "lag-1 map by `xr.corr`", "our time"], [row])
