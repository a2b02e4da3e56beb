"""What users do with the 1 GB field besides fitting it."""

import numpy as np
import xarray as xr
from cases.records import sea
from cases.short_records import red
from measure import in_turn, measure, table
from out_of_core import ANOMALIES, MAP, WIDE, ours
from records import opened, stored_sea


def box_of_hindcasts(path, options=WIDE):
    data = opened(path)
    model, box = data.koopman.fit(**options), {"lat": slice(70, 80), "lon": slice(100, 110)}
    return lambda: model.hindcast(data, 12).isel(box).mean(["lat", "lon"]).compute()


def smoothed(path, options=ANOMALIES):
    data = opened(path)
    model = data.koopman.fit(**options)
    return lambda: model.smooth(data).data.sum().compute()


def remainder(folder):
    def row(title, work, options):
        kinds = ((work, stored_sea(folder), options | {"remainder": x}) for x in ("white", "red"))
        white, red = in_turn(*kinds, turns=1)
        return title, white, f"{red} (**{red.seconds / white.seconds:.2f}×**)"

    works = ("`fit`", ours, WIDE), ("a box of hindcasts", box_of_hindcasts, WIDE)
    works += (("`smooth`", smoothed, ANOMALIES),)
    table(["slabs", "white", "red"], (row(*each) for each in works))


def sliding(how, window=600):
    data = sea(3000, (50, 50)).compute()
    if how != "rolling":
        options = MAP | ({"window": window, "level": 0.95} if how == "windows" else {})
        return lambda: data.koopman.local_spectra(["lat", "lon"], **options)

    def rolling():
        views = data.rolling(time=window).construct("step")[window - 1 :: window // 10]
        return xr.corr(views[..., 1:], views[..., :-1], "step")

    return rolling


def window_costs(folder):
    plain, own, peer = (measure(sliding, x) for x in ("map", "windows", "rolling"))
    row = (
        "3000 × 50 × 50 in memory, `window=600`",
        plain,
        f"{own} (**{own.seconds / plain.seconds:.1f}×** the map)",
        f"{peer} (**{peer.seconds / own.seconds:.1f}×** our time)",
    )
    table(["work", "one map", "windows with `level`", "`rolling` and `xr.corr`"], [row])


def one_series(smooth):
    data = xr.DataArray(red(1_000_000, 1, 9.5), {"time": np.arange(1_000_000)})
    model = data.koopman.fit(delays=15, rank=2)
    return (lambda: model.smooth(data)) if smooth else lambda: data.koopman.fit(delays=15, rank=2)


def long_smooth(folder):
    fit, smooth = in_turn((one_series, False), (one_series, True), turns=3)
    row = (
        "1,000,000 steps, `delays=15, rank=2`",
        fit,
        f"{smooth} (**{smooth.seconds / fit.seconds:.1f}×**)",
    )
    table(["one series", "`fit`", "`smooth`"], [row])
