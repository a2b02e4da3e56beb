"""What users do with the 1 GB field besides fitting it, as multiples of one read."""

import numpy as np
import xarray as xr
from cases.records import sea
from cases.short_records import red
from measure import in_turn, measure, table
from out_of_core import ANOMALIES, MAP, WIDE, one_read, our_map, ours
from records import opened, stored_sea, yearly_files

WINDOW = 1460


def box_of_hindcasts(path, options=WIDE):
    data = opened(path)
    model, box = data.koopman.fit(**options), {"lat": slice(70, 80), "lon": slice(100, 110)}
    return lambda: model.hindcast(data, 12).isel(box).mean(["lat", "lon"]).compute()


def summary(path):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    data = opened(path)
    model = data.koopman.fit(**WIDE)
    return lambda: plt.close(model.plot.summary(data))


def smoothed(path, options=ANOMALIES):
    data = opened(path)
    model = data.koopman.fit(**options)
    return lambda: model.smooth(data).data.sum().compute()


def forced_fit(path):
    data = opened(path)
    inputs = {name: ("time", red(len(data), 0, 10, seed)) for seed, name in enumerate("uv")}
    return lambda: data.koopman.fit(forcing=xr.Dataset(inputs, {"time": data.time}), **WIDE)


def lag_one(path):
    data = opened(path)
    return lambda: xr.corr(data, data.shift(time=1), "time").compute()


def after(folder):
    works = {
        "`fit`": (ours, WIDE),
        "the same, with `deseasonalize` and `detrend`": (ours, ANOMALIES),
        "`fit` with a forcing of two inputs": (forced_fit,),
        "`local_spectra`": (our_map, MAP),
        "the same with `deseasonalize` and `detrend`": (
            our_map,
            MAP | {"deseasonalize": True, "detrend": True},
        ),
        "a lag-1 map by `xr.corr`": (lag_one,),
        "`hindcast(data, 12)`, then the mean of 10 × 10 cells": (box_of_hindcasts,),
        "`smooth`, with anomalies": (smoothed,),
        "`plot.summary(data)`": (summary,),
    }
    stores = stored_sea(folder), stored_sea(folder, chunks=(1460, 75, 70)), yearly_files(folder)
    columns = []
    for path in stores:
        first = measure(one_read, path)
        costs = [measure(work, path, *more) for work, *more in works.values()]
        read = min(first, measure(one_read, path))
        columns.append(
            [str(read), *(f"{x.seconds / read.seconds:.1f}×, {x.peak:.2f} GB" for x in costs)]
        )
    table(
        ["work", "slabs", "tiles", "yearly netCDF"],
        zip(["one read", *works], *columns, strict=True),
    )


def remainder(folder):
    def row(title, work, options):
        kinds = ((work, stored_sea(folder), options | {"remainder": x}) for x in ("white", "red"))
        white, red = in_turn(*kinds)
        return title, white, f"{red} (**{red.seconds / white.seconds:.2f}×**)"

    works = ("`fit`", ours, WIDE), ("a box of hindcasts", box_of_hindcasts, WIDE)
    works += (("`smooth`", smoothed, ANOMALIES),)
    table(["slabs", "white", "red"], (row(*each) for each in works))


def field(days, cells):
    """A part of the wide field, in memory."""
    return sea(days, (cells, cells)).compute()


def sliding(source, window, how):
    data = field(*source) if isinstance(source, tuple) else opened(source)
    if how == "map":
        return lambda: data.koopman.local_spectra(["lat", "lon"], **MAP).compute()
    if how == "windows":
        options = MAP | {"window": window, "level": 0.95}
        return lambda: data.koopman.local_spectra(["lat", "lon"], **options).compute()

    def rolling():
        views = data.rolling(time=window).construct("step")[window - 1 :: window // 10]
        return xr.corr(views[..., 1:], views[..., :-1], "step").compute()

    return rolling


def window_costs(folder):
    def row(title, source, window):
        plain, own, peer = (
            measure(sliding, source, window, x) for x in ("map", "windows", "rolling")
        )
        return (
            title,
            plain,
            f"{own} (**{own.seconds / plain.seconds:.1f}×** the map)",
            f"{peer} (**{peer.seconds / own.seconds:.1f}×** our time)",
        )

    cases = (
        ("3000 × 50 × 50 in memory, `window=600`", (3000, 50), 600),
        (f"the wide field, `window={WINDOW}`", stored_sea(folder), WINDOW),
    )
    table(
        ["work", "one map", "windows with `level`", "`rolling` and `xr.corr`"],
        (row(*x) for x in cases),
    )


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
