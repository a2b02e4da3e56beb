"""Holes in known records, and the errors of filling them."""

import warnings

import numpy as np
import scipy

import xkoopman as xk
from cases.bare_fits import fit
from cases.known import KNOWN, record
from cases.short_records import dated, red


def rms(errors):
    return float(np.sqrt(np.nanmean(np.asarray(errors) ** 2)))


def red_noise(seeds):
    """Mean errors against a clean series of memory 0.9, under noise as large as itself."""

    def errors(seed):
        random, clean = np.random.default_rng([seed, 5]), red(3000, 0, -1 / np.log(0.9), seed)
        data, holes = dated(clean + random.standard_normal(3000)), random.random(3000) < 0.3
        gappy, model = data.where(~holes), xk.fit(data)
        means = (data.rolling(time=n, center=True, min_periods=1).mean() for n in range(3, 16, 2))
        return (
            rms(model.smooth(data) - clean),
            rms((xk.fit(gappy).smooth(gappy) - clean)[holes]),
            rms(xk.fit(dated(clean)).smooth(dated(clean)) - clean),
            rms(model.reconstruct(data) - clean),
            min(rms(each - clean) for each in means),
            rms((gappy.interpolate_na("time") - clean)[holes]),
        )

    return np.mean([errors(seed) for seed in range(seeds)], axis=0)


def iterated_eofs(data, truth):
    """The least error in the holes when EOFs fill them again and again, over 2 to 20 EOFs."""
    values, truth = (each.values.reshape(len(data), -1) for each in (data, truth))
    sea = ~np.isnan(truth[0])
    mean = np.nanmean(values[:, sea], axis=0)
    values, truth = values[:, sea] - mean, truth[:, sea] - mean
    holes, filled, errors = np.isnan(values), np.nan_to_num(values), []
    for count in range(2, 21, 2):
        for _ in range(10):
            eofs = np.linalg.eigh(filled.T @ filled)[1][:, -count:]
            filled = np.where(holes, filled @ eofs @ eofs.T, filled)
        errors.append(rms((filled - truth)[holes]))
    return min(errors)


def clouds(sst, seed):
    """Errors under clouds that hide 40% of Kaplan's field, and last a month or two."""
    sst, random = sst.sel(time=slice("1950", None)), np.random.default_rng(seed)
    cover = scipy.ndimage.gaussian_filter(random.standard_normal(sst.shape), (0.7, 2, 2))
    hidden = cover > np.quantile(cover, 0.6)
    data = (sst + 0.3 * random.standard_normal(sst.shape)).where(~hidden)
    with warnings.catch_warnings(action="ignore"):
        ours = data.koopman.fit(eofs=20).smooth(data)
    errors = (rms((each - sst).where(hidden)) for each in (ours, data.interpolate_na("time")))
    return *errors, iterated_eofs(data, sst)


def hidden_rows(steps, run, seed):
    """A mask of about 10% of the steps, in runs of this length that touch neither end."""
    # A short record has few places for a run, so they shift with the seed.
    places = np.arange(1 + seed % (run + 1), steps - run, run + 1)
    starts = np.random.default_rng(seed).choice(places, max(round(steps / 10 / run), 1), False)
    return np.isin(np.arange(steps), starts[:, None] + np.arange(run))


def indices():
    """The last 2000 steps of each variable in `records/`."""
    for name in (name.removeprefix("records/") for name in KNOWN if "records/" in name):
        data = record(f"records/{name}")
        for variable, series in data.items():
            (dim,) = series.dims
            title = f"{name}: {variable}" if len(data) > 1 else name
            series = series.rename({dim: "time"}).where(series.notnull().values)
            yield title, series[: np.flatnonzero(series.notnull())[-1] + 1][-2000:]


def filling_errors(series, run, seed=0, peer=False):
    """The error in the holes: of a straight line, of `smooth`, and of any peer."""
    hidden = hidden_rows(len(series), run, seed)
    data = series.where(~hidden)
    model, cured = fit(data)[0], data.values
    known = np.flatnonzero(~np.isnan(cured))
    fills = [np.interp(np.arange(len(data)), known, cured[known]), model.smooth(data).values]
    if peer:
        from statsmodels.tsa.arima.model import ARIMA

        with warnings.catch_warnings(action="ignore"):
            fitted = ARIMA(cured, order=(2, 0, 1)).fit()
        fills.append(fitted.predict(information_set="smoothed"))
    return np.array([rms((each - series.values)[hidden]) for each in fills])
