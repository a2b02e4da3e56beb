"""Maps of complete cells, against those of residuals from an explicit regression."""

import numpy as np
import pytest
import xarray as xr
from signals import CountedReads, field, red

from xkoopman import capacity

MAP = {"over": ["lat", "lon"], "delays": 3, "rank": 2, "level": 0.9}
PLAIN = {"deseasonalize": False, "detrend": False}
RESULTS = ["eigenvalue", "variance_fraction", "noise_fraction", "n_samples"]


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch):
    monkeypatch.setattr(capacity, "CHUNKS_IN_A_TASK", 1)


def seasonal(freq, calendar, length):
    """With land, a constant cell, an annual cycle and a trend."""
    time = xr.date_range("1999-03-01", periods=length, freq=freq, calendar=calendar)
    data = field(length).assign_coords(time=time)
    data = data + 5 * np.sin(data.time.dt.dayofyear / 58.1) + 280
    data += np.linspace(0, 4, length)[:, None, None]
    data[:, 3, 3] = 271.0
    return data


def residuals(data, deseasonalize, detrend):
    stamps, columns = data.time.dt, [np.ones(data.sizes["time"])]
    is_monthly = (stamps.day == 1).all()
    days = ((data.time - data.time[0]) / np.timedelta64(1, "D")).values
    steps = (12 * stamps.year + stamps.month).values if is_monthly else days
    if deseasonalize is True:
        columns += [*np.eye(367)[(stamps.month if is_monthly else stamps.dayofyear).values].T]
    for order in range(1, deseasonalize + 1) if deseasonalize is not True else ():
        columns += [wave(2 * np.pi * order * days / 365) for wave in (np.cos, np.sin)]
    columns += [((steps - steps.mean()) / steps.std()) ** k for k in range(1, detrend + 1)]
    design = np.transpose(columns)
    hat = xr.DataArray(design @ np.linalg.pinv(design), dims=("time", "other"))
    mean = data.mean("run") if "run" in data.dims else data
    return (data - xr.dot(hat, mean.rename(time="other"), dim="other")).where(data.std("time") > 0)


def assert_same(found, expected):
    found, expected = (x[RESULTS].where(expected.significant) for x in (found, expected))
    assert expected.n_samples.count() > 30
    xr.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("kind", ["plain", "absent stamps", "members", "complex", "two variables"])
@pytest.mark.parametrize(
    ("freq", "calendar", "length", "deseasonalize", "detrend"),
    [
        ("MS", "standard", 400, True, 3),
        ("D", "standard", 2000, True, 1),
        ("D", "noleap", 900, 2, 1),
        ("MS", "360_day", 300, 0, 2),
    ],
)
def test_anomalies_take_one_read(freq, calendar, length, deseasonalize, detrend, kind):
    data = seasonal(freq, calendar, length)
    other = data + field(length).values[::-1]
    other[:, 3, 3] = 271
    data = {
        "absent stamps": lambda: data.drop_isel(time=range(100, 131)),
        "members": lambda: xr.concat([data, other], "run"),
        "complex": lambda: data + 1j * other,
        "two variables": lambda: xr.concat([data, 100 * other], "sensor"),
    }.get(kind, lambda: data)()
    options = MAP | {"missing": "skip", "realizations": "run" if kind == "members" else None}
    options |= {"standardize": "feature"}
    counted = CountedReads(data, (1, 97, 3, 8)[-data.ndim :])
    found = counted.data.koopman.local_spectra(
        **options, deseasonalize=deseasonalize, detrend=detrend
    )
    expected = residuals(data, deseasonalize, detrend).koopman.local_spectra(
        **options, **PLAIN, window=length
    )
    assert_same(found.compute(), expected.isel(time=0, drop=True))
    assert counted.most == 1


@pytest.mark.parametrize(("freq", "length", "seasons"), [("MS", 400, True), ("D", 2000, 1)])
def test_the_choice_of_anomalies_takes_no_read(freq, length, seasons):
    counted = CountedReads(data := seasonal(freq, "noleap", length), (7, 5, 8))
    found = counted.data.koopman.local_spectra(**MAP).compute()
    assert (counted.most, found.detrend) == (1, 1)
    assert_same(found, residuals(data, seasons, 1).koopman.local_spectra(**MAP, **PLAIN))


@pytest.mark.parametrize("cells", [4, 40])
def test_the_daily_cycle_of_a_season_is_removed(cells):
    values = np.transpose([red(2160, 0.8, seed) for seed in range(cells)])
    data = xr.DataArray(
        values, {"time": xr.date_range("2000", periods=2160, freq="h")}, ("time", "a")
    )
    found, expected = (
        each.koopman.local_spectra("a", delays=2, rank=1).decay_time
        for each in (data + 5 * np.cos(data.time.dt.hour * np.pi / 12), data)
    )
    np.testing.assert_allclose(found, expected, rtol=0.05)
