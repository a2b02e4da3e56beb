"""What each real record is known for, and the verdict on a fit of it.

The labels are model-labelled from the literature. Times are in the record's own unit."""

import os
import warnings
from pathlib import Path
from typing import NamedTuple

import iris_sample_data
import numpy as np
import xarray as xr

NOTABLE = 0.01  # A period that holds less of the variance misleads nobody.
YEARS = {"minute": 525_960, "hour": 8766, "day": 365.25, "month": 12}


class Known(NamedTuple):
    """Each range is a (low, high) pair."""

    periods: tuple = ()  # that must be found with bounds
    others: tuple = ()  # that may be found too
    memory: tuple | None = None  # of the anomalies
    year: bool = False  # whether the year must be a mode, or be removed


def near(period, within=0.03):
    return period * (1 - within), period * (1 + within)


ANY = ((0, np.inf),)
EL_NINO = Known(((30, 80),), ((12, 200),))
THE_DAY = Known((near(1440),), tuple(near(1440 / order) for order in range(2, 9)))
TIDES = 12.4206, 12.0, 12.6583, 23.9345, 25.8193
KNOWN = {
    "darwin": EL_NINO,
    "kaplan_sst_pacific": EL_NINO,
    "oras5_indices": EL_NINO,
    "records/carbon_flux": THE_DAY,
    "records/climate_forcing": Known(memory=(0.5, 8)),
    "records/flux_tower": THE_DAY,
    "records/ice_ages": Known((near(100, 0.08), near(41, 0.07)), (near(22, 0.15),)),
    "records/lake_huron": Known(memory=(1.5, 5.5)),
    "records/lynx": Known((near(9.6),), (near(4.8, 0.1),)),
    "records/nao_daily": Known(memory=(5.5, 8.5)),
    "records/nao_monthly": Known(memory=(0, 0.17)),
    "records/ndvi": Known(year=True),
    "records/nottingham": Known(year=True),
    "records/overturning": Known(year=True),
    "records/polar_motion": Known((near(14.2, 0.015),), year=True),
    "records/rain_sums": Known(year=True),
    "records/rhine": Known(memory=(30, 80), year=True),
    "records/sunspots": Known((near(11, 0.06),), (near(5.5, 0.1), (40, 150))),
    "records/tide": Known(tuple(near(each, 0.006) for each in TIDES), ANY),
    "records/warming": Known(memory=(0.5, 5)),
    "records/well": Known(year=True),
    "hard/colorado_stations": Known(year=True),
    "hard/control_run": Known(memory=(18, 30), year=True),
    "hard/europe_pressure": Known(memory=(3, 5), year=True),
    "hard/harbour_temperature": Known((near(24, 0.01),), (near(12, 0.04),)),
    "hard/large_ensemble": Known((near(4, 0.2),)),
    "hard/olr_bsiso": Known(((30, 60),), ((20, 90),)),
    "hard/solar_flux": Known((near(27, 0.06), near(11 * 365.25, 0.1)), (near(13.5, 0.06),)),
    "hard/tao_profile": EL_NINO._replace(year=True),
    "hard/z500_atlantic": Known(memory=(3, 5.5), year=True),
}


def record(name):
    path = Path(os.environ["XKOOPMAN_TEST_DATA"]) / f"{name}.nc"
    if name == "darwin":
        path = Path(iris_sample_data.path) / "SOI_Darwin.nc"
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        return xr.load_dataset(path)


def bounded_periods(model):
    """The periods that have bounds on both sides, and the share of the variance in each pair."""
    table = model.oscillations()
    return table.period.values, table.variance_fraction.values


def verdict(model, known):
    """A false period or memory is "wrong", and a missing one "vague". The reason comes second."""
    periods, shares = bounded_periods(model)
    year = YEARS.get(model.time_unit, 1 if model.time_step < 0.5 else np.nan)
    seasons = [near(year / order) for order in range(1, 7)]
    wanted = [*known.periods, *seasons[: known.year and not model.settings["deseasonalize"]]]

    def within(ranges):
        low, high = np.reshape(ranges, (-1, 2)).T
        return (periods[:, None] >= low) & (periods[:, None] <= high)

    false = periods[(shares > NOTABLE) & ~within([*wanted, *known.others, *seasons]).any(axis=1)]
    if false.size:
        return "wrong", f"a period of {false[0]:.4g}"
    if known.memory:
        memory = model.memory()
        time, (low, high) = memory.e_folding_time.item(), known.memory
        if not low <= time <= high:
            return "vague" if np.isnan(time) else "wrong", f"a memory of {time:.3g}"
    if lacking := [x for x, met in zip(wanted, within(wanted).any(axis=0), strict=True) if not met]:
        return "vague", f"no period near {np.mean(lacking[0]):.4g}"
    return "right", ""
