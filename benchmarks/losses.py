"""Where other methods do better, and where a bare fit misleads."""

import os
import warnings
from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr
from accuracy import POLE, maximum_likelihood, record
from cases import known
from cases.bare_fits import fit
from cases.short_records import dated, wave
from measure import table

import xkoopman as xk


def short_record_errors(steps, seeds=200):
    """The median errors of a bare fit's pole and of maximum likelihood's, and the pairs missed."""
    made = [record(seed, steps) for seed in range(seeds)]
    ours = [fit(xr.DataArray(each, dims="time"))[0].eigenvalues.values for each in made]
    errors = (
        np.median([np.abs(poles - POLE).min() for poles in method])
        for method in (ours, map(maximum_likelihood, made))
    )
    return *errors, np.mean([not poles.imag.any() for poles in ours])


def beside_a_second_time_scale(share, period, decay, seeds=200):
    """The share of fits with a bounded period; the leading one's median; how often it covers 44."""
    found = []
    for seed in range(seeds):
        second = (share / (1 - share)) ** 0.5 * wave(1800, 0, seed + seeds, period, decay)
        model = fit(dated(wave(1800, 0.3, seed) + second))[0]
        with warnings.catch_warnings(action="ignore"):
            table = np.column_stack([model.spectrum.period, model.intervals().period])
        table = table[np.argsort(-model.spectrum.variance_fraction.values)]
        found += list(table[np.isfinite(table).all(axis=1)][:1])
    periods, low, high = np.transpose(found)
    return len(found) / seeds, np.median(periods), np.mean((low < 44) & (high > 44))


def anomaly_indices(folder):
    """Real indices that have no holes, and need no seasons or trend removed."""
    darwin = xr.load_dataset(Path(iris_sample_data.path) / "SOI_Darwin.nc").SOI_Darwin
    yield "Darwin", darwin.dropna("time").values.astype(float)
    for name, index in xr.load_dataset(folder / "oras5_indices.nc").items():
        yield name, index.values.astype(float)
    for name in ("ice_ages", "lake_huron", "lynx", "nao_daily", "nao_monthly", "sunspots"):
        yield name, known.record(f"records/{name}").to_dataarray().values[0]


def over_an_autoregression(values, leads=(1, 6)):
    """A bare fit's forecast error over that of an autoregression, in the record's last 30%."""
    from statsmodels.tsa.ar_model import ar_select_order

    split, steps = round(0.7 * len(values)), max(leads)
    lags = ar_select_order(values[:split], min(split // 10, 40), ic="aic").model.fit().params
    starts = np.arange(split, len(values) - steps)
    paths = [values[starts - back] for back in range(len(lags))][::-1]
    for _ in range(steps):
        paths.append(lags[0] + sum(a * x for a, x in zip(lags[1:], paths[::-1], strict=False)))
    data = xr.DataArray(values, {"time": np.arange(len(values))})
    ours = fit(data[:split])[0].hindcast(data, steps).values[starts].T
    truth = values[starts + np.arange(1, steps + 1)[:, None]]
    own, theirs = (np.linalg.norm(each - truth, axis=1) for each in (ours, paths[-steps:]))
    return (own / theirs)[np.array(leads) - 1]


def leading_period(model):
    spectrum = model.spectrum.where(np.isfinite(model.spectrum.period), drop=True)
    return spectrum.period[spectrum.variance_fraction.argmax("mode")].item()


def losses(folder):
    rows = ((steps, *short_record_errors(steps)) for steps in (150, 300, 1000))
    header = ["steps", "a bare fit", "maximum likelihood", "no pair found"]
    table(header, ((n, f"{a:.3f}", f"{b:.3f}", f"{c:.0%}") for n, a, b, c in rows))
    cases = (0, np.inf, 3), (0.2, np.inf, 3), (0.1, 28, 40)
    rows = ((*case, *beside_a_second_time_scale(*case)) for case in cases)
    header = ["second share", "period", "decay", "bounded", "median period", "bounds hold 44"]
    table(header, ((*case, f"{a:.0%}", f"{b:.1f}", f"{c:.0%}") for *case, a, b, c in rows))
    data = Path(os.environ["XKOOPMAN_TEST_DATA"])
    rows = ((name, *over_an_autoregression(x).round(3)) for name, x in anomaly_indices(data))
    table(["over an autoregression's error", "1 step", "6 steps"], rows)
    sst = xr.load_dataset(data / "kaplan_sst_pacific.nc").sst.sel(time=slice("1950", None))
    with warnings.catch_warnings(action="ignore"):
        settings = {}, {"eofs": 10, "delays": 11}
        rows = [(each, f"{leading_period(xk.fit(sst, **each)):.1f}") for each in settings]
    table(["Kaplan from 1950", "leading period"], rows)
