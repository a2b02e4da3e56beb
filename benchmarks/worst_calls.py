"""The calls that cost the most beside their plain counterparts. Each ratio is a median of five."""

import warnings

import numpy as np
import xarray as xr
from cases.records import sea
from cases.short_records import cosine, dated, red, red_field, with_holes
from measure import measure, ratios, table

import xkoopman as xk

DAYS = 30 * 365


def hindcasts():
    whole = dated(red(DAYS, 0.3, 20) + red(DAYS, 0, 3, 1) + 2 * cosine(DAYS, 365.25), "D")
    records = with_holes(whole, 0.05), whole
    models = [xk.fit(each) for each in records]
    return [lambda x=x, y=y: x.hindcast(y, 10) for x, y in zip(models, records, strict=True)]


def stations():
    whole = red_field(DAYS, 0, 300)
    return [lambda x=x: xk.fit(x) for x in (with_holes(whole, 0.1), whole)]


def printing(data):
    """A printout keeps its error bars, so each one needs a fresh model."""
    models = [xk.fit(data) for _ in range(6)]
    return lambda: repr(models.pop()), lambda: xk.fit(data)


def hourly_decade():
    return dated(cosine(87_600, 12.42) + 0.5 * cosine(87_600, 24) + red(87_600, 0.3, 48), "h")


def monthly_field():
    data = sea(480, (180, 360)).compute()
    data["time"] = xr.date_range("1980", periods=480, freq="MS")

    def plain_eofs():
        values = data.values.reshape(len(data), -1)
        values = values[:, ~np.isnan(values[0])].astype(float)
        values -= values.mean(axis=0)
        return np.linalg.eigh(values @ values.T)[1][:, -20:].T @ values

    return lambda: xk.fit(data), plain_eofs


def summary():
    import matplotlib.pyplot as plt

    data = hourly_decade()
    model = xk.fit(data)
    plt.close(xk.fit(data[:2000]).plot.summary(data[:2000]))  # This loads matplotlib's parts.
    repr(model)
    return lambda: plt.close(model.plot.summary(data))


CASES = {
    "`hindcast` of 30 years of days with 5% of holes, over none": hindcasts,
    "a bare fit of 300 daily stations with 10% of holes, over none": stations,
    "`print` of 100 years of days, over the fit": lambda: printing(
        dated(red(36_500, 0.3, 60) + red(36_500, 0, 5, 1) + cosine(36_500, 27.3), "D")
    ),
    "`print` of an hourly decade, over the fit": lambda: printing(hourly_decade()),
    "a bare fit of 40 years of a monthly 1° field, over NumPy's EOFs": monthly_field,
}


def worst_calls(folder=None):
    def row(title):
        (ratio,), seconds = ratios(*CASES[title]()[::-1])
        return title, f"{ratio * seconds:.3g} s", f"{ratio:.2g}×"

    with warnings.catch_warnings(action="ignore"):
        table(["work", "time", "ratio"], map(row, CASES))
    print(f"`plot.summary` of an hourly decade adds {measure(summary).added:.2f} GB.\n")
