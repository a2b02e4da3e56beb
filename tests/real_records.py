"""Whether a bare fit and its warnings' cures lead to what each real record is known for."""

import re
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from bare_fits import has_period
from cures import followed_with_data

PLAIN_ENDS = "too short|only noise"


def oscillations(model, least=0.01):
    """The periods of the modes that hold some variance, and whose frequency is surely not 0."""
    with warnings.catch_warnings(action="ignore"):
        sure = model.intervals().frequency.prod("bound") > 0
    found = model.spectrum.where(sure & (model.spectrum.variance_fraction > least / 2), drop=True)
    return found.period.values


def near(*periods, within=0.03, least=0.01):
    return lambda model, data: all(
        (abs(oscillations(model, least) / period - 1) < within).any() for period in periods
    )


def _first_variable(data):
    """The first variable along time, with that as its first dimension."""
    dim = next(name for name in data.dims if name in ("time", "year"))
    return next(each for each in data.values() if dim in each.dims).transpose(dim, ...)


def _annual_harmonic(series):
    time = series[series.dims[0]]
    years = time if time.dtype.kind == "f" else time.dt.dayofyear / time.dt.days_in_year
    anomalies = series - series.mean(time.name)
    return (anomalies * np.exp(2j * np.pi * years)).mean(time.name).fillna(0).values


def the_year(model, data):
    """Whether it is a mode or else, in a forecast of ten years, the record's own within 15%."""
    year = {"day": 365.25, "hour": 8766, "month": 12, "year": 1}[model.time_unit]
    if near(year)(model, data):
        return True
    with warnings.catch_warnings(action="ignore"):
        future = model.forecast(data, round(10 * year / model.time_step))
    record, forecast = (_annual_harmonic(_first_variable(each)) for each in (data, future))
    return np.linalg.norm(forecast - record) < 0.15 * np.linalg.norm(record)


def only_the_year(model, data):
    """Whether the smoothing of a record has given it no oscillation but the seasons."""
    year = {"day": 365.25, "hour": 8766}[model.time_unit]
    harmonics = year / oscillations(model)
    return the_year(model, data) and np.allclose(harmonics, harmonics.round().clip(1, 2), rtol=0.03)


def its_trend(model, data):
    """Whether hindcasts of 20 steps follow the trend, and so explain most of each variable."""
    dim = _first_variable(data).dims[0]
    later = data.rename({dim: "init"}).shift(init=-20)
    errors = model.hindcast(data, 20).sel(lead=20) - later
    return bool(((errors**2).mean() / later.var()).to_dataarray().max() < 0.25)


def remembers(low, high):
    def check(model, data):
        found = model.memory()
        return low < found.e_folding_time < high and np.isfinite(found.e_folding_time_bounds).all()

    return check


def both(*checks):
    return lambda model, data: all(check(model, data) for check in checks)


def lasts(period, steps):
    return lambda model, data: (
        not 0
        < model.spectrum.decay_time[abs(model.spectrum.period - period).argmin("mode")]
        < steps
    )


KNOWN_FOR = {
    "carbon_flux": ("the day", near(1440)),
    "climate_forcing": ("a trend", its_trend),
    "flux_tower": ("the day", near(1440)),
    "ice_ages": (
        "100 and 41 kyr",
        lambda model, data: has_period(model, 92, 108) and has_period(model, 38, 44),
    ),
    "lake_huron": ("a memory of 3 to 5 years", remembers(2.5, 5.5)),
    "lynx": ("9.6 years", near(9.6)),
    "nao_daily": ("a memory of about 7 days", remembers(5.5, 8.5)),
    "nao_monthly": ("next to no memory", lambda model, data: model.memory().e_folding_time < 0.17),
    "ndvi": ("the year", the_year),
    "nottingham": ("the year", the_year),
    "overturning": ("a filter, and the year", only_the_year),
    "polar_motion": ("14.2 months and the year", near(14.2, 12, within=0.01)),
    "rain_sums": ("running sums, and the year", only_the_year),
    "rhine": ("the year, and a memory of about 60 days", both(the_year, remembers(40, 80))),
    "sunspots": ("11 years, lasting for decades", both(near(11, within=0.06), lasts(11, 20))),
    "tide": ("12.42 hours, and smaller tides", near(12.42, 12, 24)),
    "warming": (
        "a curved trend",
        both(its_trend, remembers(1.5, 5)),
    ),
    "well": ("the year", the_year),
}


def only_periods(*periods, within=0.1):
    """Whether the model surely has these periods, and no other that holds some variance."""

    def check(model, data):
        misses = abs(oscillations(model)[:, None] / np.array(periods) - 1)
        found = near(*periods, within=within, least=0)(model, data)
        return found and (misses < within).any(axis=1).all()

    return check


HARD = {
    "colorado_stations": ("the year, once", both(the_year, only_periods())),
    "control_run": (
        "the year, and anomalies of 24 months",
        both(the_year, remembers(20, 28), only_periods()),
    ),
    "europe_pressure": (
        "the year, and a memory of about 4 days",
        both(the_year, remembers(3, 5), only_periods()),
    ),
    "harbour_temperature": ("a weak daily cycle", only_periods(24, within=0.01)),
    "large_ensemble": ("El Niño at about 4 years, beside warming", only_periods(4, within=0.15)),
    "solar_flux": ("27 days, and 11 years", only_periods(11 * 365.25)),
}
KNOWN_FOR |= HARD


def opened(folder, name):
    path = Path(folder) / ("hard" if name in HARD else "records") / f"{name}.nc"
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        return xr.load_dataset(path)


def outcome(folder, name):
    """The record, its last model and cures, and whether it ended well."""
    data = opened(folder, name)
    cured, model, cures, left = followed_with_data(data)
    ended = all(re.search(PLAIN_ENDS, message) for message in left)
    return data, model, cures, ended and bool(KNOWN_FOR[name][1](model, cured))
