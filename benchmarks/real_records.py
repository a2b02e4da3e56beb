"""Whether a bare fit and its warnings' cures lead to what each real record is known for."""

import os
import re
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from bare_fits import has_period, seconds

import xkoopman as xk

SETTING = r'\b(\w+)=(xk\.Dual\(.*?\)|["\']\w+["\']|\w+)'
PLAIN_ENDS = "too short|only noise"


def followed(data, **options):
    """The model at the end of its warnings' cures, those cures, and the warnings that are left."""
    return followed_with_data(data, **options)[1:]


def followed_with_data(data, only_settings=False, **options):
    """The same, after the data as the cures have left it. A cure is a setting, or else a call."""
    for _ in range(12):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", xk.KoopmanWarning)
            model = xk.fit(data, **options)
        messages, before = [str(each.message) for each in caught], (data, repr(options))
        for message in messages:
            advice = re.split("[Pp]ass ", message)[-1].partition(", or ")[0]
            advice, _, call = advice.partition("with data")
            if call and only_settings:  # The record must keep its stamps and its values.
                continue
            data = eval(f"data{call[:-1]}") if call else data
            options = options | {name: eval(value) for name, value in re.findall(SETTING, advice)}
            if "realizations" in advice:  # The other warnings are about the wrong record.
                break
        if data is before[0] and repr(options) == before[1]:
            return data, model, options, messages
    raise AssertionError(f"The cures lead nowhere: {messages}")


def oscillations(model, least=0.01):
    """The periods of the modes that hold some variance, and whose frequency is surely not 0."""
    with warnings.catch_warnings(action="ignore"):
        sure = model.intervals().frequency.prod("bound") > 0
    found = model.spectrum.where(sure & (model.spectrum.variance_fraction > least / 2), drop=True)
    return found.period.values


def near(*periods, within=0.03, least=0.01):
    return lambda model, cures: all(
        (abs(oscillations(model, least) / period - 1) < within).any() for period in periods
    )


def the_year(model, cures):
    year = {"day": 365.25, "hour": 8766, "month": 12, "year": 1}[model.time_unit]
    return "deseasonalize" in cures or near(year)(model, cures)


def only_the_year(model, cures):
    return (
        "dual" in cures
        and the_year(model, cures)
        and len(oscillations(model)) <= 2 * ("deseasonalize" not in cures)
    )


def remembers(low, high):
    def check(model, cures):
        found = model.memory()
        return low < found.e_folding_time < high and np.isfinite(found.e_folding_time_bounds).all()

    return check


def both(*checks):
    return lambda model, cures: all(check(model, cures) for check in checks)


def lasts(period, steps):
    return lambda model, cures: (
        not 0
        < model.spectrum.decay_time[abs(model.spectrum.period - period).argmin("mode")]
        < steps
    )


KNOWN_FOR = {
    "carbon_flux": ("the day", near(1440)),
    "climate_forcing": ("a trend", lambda model, cures: "detrend" in cures),
    "flux_tower": ("the day", near(1440)),
    "ice_ages": (
        "100 and 41 kyr",
        lambda model, cures: has_period(model, 92, 108) and has_period(model, 38, 44),
    ),
    "lake_huron": ("a memory of 3 to 5 years", remembers(2.5, 5.5)),
    "lynx": ("9.6 years", near(9.6)),
    "nao_daily": ("a memory of about 7 days", remembers(5.5, 8.5)),
    "nao_monthly": ("next to no memory", lambda model, cures: model.memory().e_folding_time < 0.17),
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
        both(lambda model, cures: cures["detrend"] > 1, remembers(1.5, 5)),
    ),
    "well": ("the year", the_year),
}


def only_periods(*periods, within=0.1):
    """Whether the model surely has these periods, and no other that holds some variance."""

    def check(model, cures):
        misses = abs(oscillations(model)[:, None] / np.array(periods) - 1)
        found = near(*periods, within=within, least=0)(model, cures)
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
    model, cures, left = followed(data)
    ended = all(re.search(PLAIN_ENDS, message) for message in left)
    return data, model, cures, ended and bool(KNOWN_FOR[name][1](model, cures))


def real(folder):
    from measure import table

    def row(name):
        data, model, cures, right = outcome(os.environ["XKOOPMAN_TEST_DATA"], name)
        with warnings.catch_warnings(action="ignore"):
            first = xk.fit(data)
        explicit = {"delays": first.delays, "rank": first.rank}
        explicit["missing"] = (re.findall(r'missing="(\w+)"', repr(first)) or ["auto"])[0]
        times = seconds(data), seconds(data, **explicit)
        said = ", ".join(
            f"`{k}={v}`" if k != "dual" else f"`gap={v.gap}`" for k, v in cures.items()
        )
        lines = max(len(repr(each).splitlines()) for each in (first, model))
        cost = f"{times[0]:.2f} s ({times[0] / times[1]:.0f}×)"
        return name, KNOWN_FOR[name][0], said or "none", "yes" if right else "NO", lines, cost

    table(["record", "known for", "cures", "ends there", "lines", "bare fit"], map(row, KNOWN_FOR))
