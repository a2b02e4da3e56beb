import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from signals import labelled, mixed, months

import xkoopman as xk
from xkoopman.inputs.time import calendars

N = 240
VALUES = mixed(N + 3, 2, 3)
OPTIONS = {"delays": 2, "rank": 4}
EXPECTED = reference.eigenvalues(*reference.snapshots([VALUES[:N]], 2), 4)
STEPS = np.arange(N + 3)


def dates(freq, start="1950-01-01", **options):
    return pd.date_range(start, periods=N + 3, freq=freq, **options)


def cf(freq, calendar, start="0850-01-01"):
    return xr.date_range(start, periods=N + 3, freq=freq, calendar=calendar, use_cftime=True)


def middles(starts, ends):
    return [start + (end - start) / 2 for start, end in zip(starts, ends, strict=True)]


def numbers(values, units, **attrs):
    return ("time", values, {"units": units, **attrs})


# Each has three more stamps than the record, which a forecast must come up with.
AXES = {
    "month starts": (dates("MS"), 1, "month"),
    "month ends": (dates("ME"), 1, "month"),
    "the 15th": (dates("MS") + pd.Timedelta(days=14), 1, "month"),
    "mid-months": (middles(dates("MS"), dates("MS", "1950-02-01")), 1, "month"),
    "seasons": (dates("QS-DEC"), 3, "month"),
    "season ends": (dates("QE"), 3, "month"),
    "years": (dates("YS", "1700"), 1, "year"),
    "year ends": (dates("YE", "1700"), 1, "year"),
    "mid-years": (middles(dates("YS", "1700"), dates("YS", "1701")), 1, "year"),
    "decades": (dates("10YS", "1000", unit="s"), 10, "year"),
    "30 days": (dates("30D"), 30, "day"),
    "31 days": (dates("31D"), 31, "day"),
    "365 days": (dates("365D", "1700"), 365, "day"),
    "weeks": (dates("W"), 7, "day"),
    "days in seconds": (dates("D", "3000-01-01", unit="s"), 1, "day"),
    "six hours": (dates("6h", unit="ms"), 6, "hour"),
    "90 minutes": (dates("90min"), 90, "minute"),
    "20 Hz": (dates("50ms", unit="ns"), 0.05, "second"),
    "local days": (dates("D", "2020-01-01", tz="Europe/Berlin"), 1, "day"),
    "local months": (dates("MS", "1990-01-01", tz="Australia/Sydney"), 1, "month"),
    "zoned hours": (dates("h", "2020-10-20", tz="Europe/Berlin"), 1, "hour"),
    "periods": (pd.period_range("1950-01", periods=N + 3, freq="M"), 1, "month"),
    "timedeltas": (pd.to_timedelta(STEPS * 12, "h"), 12, "hour"),
    **{
        f"{calendar} {unit}s": (cf(freq, calendar), 1, unit)
        for calendar in (
            "noleap",
            "360_day",
            "all_leap",
            "julian",
            "standard",
            "proleptic_gregorian",
        )
        for freq, unit in (("D", "day"), ("MS", "month"), ("YS", "year"))
    },
    "noleap mid-months": (
        middles(cf("MS", "noleap"), cf("MS", "noleap", "0850-02-01")),
        1,
        "month",
    ),
    "the calendar reform": (cf("MS", "standard", "1575-01-01"), 1, "month"),
    "months in ns": (dates("MS", unit="ns"), 1, "month"),
    "noleap 30 days": (cf("30D", "noleap"), 30, "day"),
    "whole years": (numbers(1700 + STEPS, "years"), 1, "year"),
    "decimal years": (numbers(1950 + (STEPS + 0.5) / 12, "year"), 1 / 12, "year"),
    "float32 years": (numbers((1950 + STEPS / 12).astype("float32"), "yr"), 1 / 12, "year"),
    "months since": (
        numbers((STEPS + 0.5).astype("float32"), "months since 1960-01-01"),
        1,
        "month",
    ),
    "hours since": (numbers(STEPS * 6, "hours since 1900-01-01"), 6, "hour"),
    "monthly days since": (
        numbers((dates("MS") - pd.Timestamp("1800")).days.values, "days since 1800-01-01"),
        1,
        "month",
    ),
    "own unit": (numbers(STEPS * 0.25, "kyr"), 0.25, "kyr"),
    "no unit": (STEPS * 0.05, 0.05, "time unit"),
    "counted": (STEPS.astype("uint8"), 1, "step"),
    "no coordinate": (None, 1, "step"),
}


@pytest.mark.parametrize("name", AXES)
def test_each_axis_gives_its_step_and_its_future(name):
    time, step, unit = AXES[name]
    whole = labelled(VALUES, time)
    model = whole[:N].koopman.fit(**OPTIONS)
    assert (model.time_step, model.time_unit) == (pytest.approx(step, rel=1e-12), unit)
    assert reference.distance(model.eigenvalues, EXPECTED) < 1e-8
    future = model.forecast(whole[:N], 3)
    assert ("time" in future.coords) == (time is not None)
    if whole.time.dtype.kind == "f":
        np.testing.assert_allclose(future.time, whole.time[N:], rtol=1e-6)
    elif time is not None:
        assert list(future.indexes["time"]) == list(whole.indexes["time"][N:])


@given(
    name=st.sampled_from(list(AXES)),
    dim=st.sampled_from(["time", "valid_time", "time_counter", "Time", "t"]),
    order=st.permutations(["time", "a", "b"]),
    rows=st.sampled_from(["rising", "falling", "shuffled"]),
    chunk=st.none() | st.integers(3, N),
    as_dataset=st.booleans(),
)
def test_labels_orders_and_chunks_change_nothing(name, dim, order, rows, chunk, as_dataset):
    time, step, unit = AXES[name]
    data = labelled(VALUES, time)[:N].transpose(*order)
    if time is not None and rows != "rising":
        data = data.isel(
            time=slice(None, None, -1)
            if rows == "falling"
            else np.random.default_rng(0).permutation(N)
        )
    data = data.chunk(time=chunk, b=2) if chunk else data
    data = data.rename(time=dim) if dim != "time" else data
    model = (data.to_dataset() if as_dataset else data).koopman.fit(**OPTIONS)
    assert reference.distance(model.eigenvalues, EXPECTED) < 1e-8
    assert (model.time_step, model.time_unit) == (pytest.approx(step), unit)


@pytest.mark.parametrize(
    ("freq", "days", "step", "unit"),
    [
        ("h", 1 / 24, 1, "hour"),
        ("30D", 30, 30, "day"),
        ("MS", 30, 1, "month"),
        ("YS", 365, 1, "year"),
    ],
)
def test_jitter_of_one_percent(freq, days, step, unit):
    jitter = pd.to_timedelta(np.random.default_rng(0).uniform(-0.01, 0.01, N + 3) * days, "D")
    model = labelled(VALUES, dates(freq, "1700") + jitter)[:N].koopman.fit(**OPTIONS)
    assert (model.time_step, model.time_unit) == (step, unit)
    assert reference.distance(model.eigenvalues, EXPECTED) < 1e-8


@pytest.mark.parametrize(
    "name", ["month starts", "month ends", "the 15th", "mid-months", "months in ns"]
)
def test_one_stamp_is_enough_to_forecast_from(name):
    whole = labelled(VALUES, AXES[name][0])
    model = whole.koopman.fit(delays=0, rank=2)
    for row in range(0, N, 9):  # never February, whose 15th is also its middle
        assert model.forecast(whole[row : row + 1], 3).time.equals(whole.time[row + 1 : row + 4])


def test_the_odd_step_is_named():
    time = months(N + 3).where(STEPS != 100, pd.Timestamp("1908-05-15"))
    with pytest.raises(xk.DataError, match="from 1908-05-15 to 1908-06-01"):
        labelled(VALUES, time).koopman.fit()


def test_decimal_years_of_real_months():
    time = dates("MS")
    years = time.year + (time.day_of_year - 1) / (365 + time.is_leap_year)
    model = labelled(VALUES, numbers(years.values, "years"))[:N].koopman.fit(**OPTIONS)
    assert (model.time_step, model.gram.n_samples) == (1 / 12, N - 6)


@pytest.mark.parametrize(("freq", "length", "unit"), [("D", 3000, "day"), ("MS", 3000, "month")])
def test_winters_only(freq, length, unit):
    data = labelled(mixed(length, 4), pd.date_range("1700", periods=length, freq=freq))
    winter = data.time.dt.month.isin([11, 12, 1, 2, 3]).values
    model = data[winter].koopman.fit(delays=0, rank=4)
    expected = reference.eigenvalues(
        *reference.snapshots(reference.runs_of(data.values, winter), 0), 4
    )
    assert (model.time_step, model.time_unit) == (1, unit)
    assert reference.distance(model.eigenvalues, expected) < 1e-8


@pytest.mark.parametrize(
    "coords",
    [
        {"when": dates("D")},
        {"when": ("when", STEPS, {"axis": "T", "units": "days"})},
        {"when": ("when", STEPS, {"standard_name": "time", "units": "d"})},
        {"stamp": ("when", dates("D"))},
    ],
)
def test_time_is_found_under_any_name(coords):
    assert (
        xr.DataArray(VALUES, coords, ("when", "a", "b")).koopman.fit(**OPTIONS).time_unit == "day"
    )


def test_missing_stamps_are_dropped_with_a_warning():
    data = labelled(VALUES, dates("D").where(STEPS < N))
    with pytest.warns(xk.KoopmanWarning, match="Dropped 3 time steps"):
        model = data.koopman.fit(**OPTIONS)
    assert reference.distance(model.eigenvalues, EXPECTED) < 1e-8
    with pytest.warns(xk.KoopmanWarning, match="NaT"):
        assert model.reconstruct(data)[N:].isnull().all()


def test_the_first_duplicate_is_named():
    time = months(N + 3).values.copy()
    time[[14, 40]] = time[[13, 39]]
    with pytest.raises(xk.DataError, match=r"duplicate.*1901-02-01"):
        labelled(VALUES, time).koopman.fit()


@pytest.mark.parametrize(
    "days",
    [
        np.random.default_rng(0).uniform(0.5, 1.5, N + 3).cumsum(),
        np.random.default_rng(0).uniform(0.9, 1.1, N + 3).cumsum(),
        np.random.default_rng(0).exponential(40, N + 3).cumsum(),
        np.random.default_rng(0).integers(20, 45, N + 3).cumsum(),
        np.where(STEPS < 120, STEPS, 2 * STEPS - 120),
        np.where(STEPS == 50, 49.5, STEPS),
        1.02**STEPS,
    ],
)
def test_irregular_axes_are_refused(days):
    with pytest.raises(xk.DataError, match=r"irregular.*[Rr]esample"):
        labelled(VALUES, pd.Timestamp("2000") + pd.to_timedelta(days, "D")).koopman.fit()


@pytest.mark.parametrize("calendar", ["standard", "julian", "noleap", "all_leap", "360_day"])
@pytest.mark.parametrize("year", [1580, 1968])
def test_months_start_where_cftime_has_them_across_the_reform_and_the_epoch(calendar, year):
    starts = xr.date_range(str(year), periods=60, freq="MS", calendar=calendar, use_cftime=True)
    expected = calendars.microseconds(starts.values, calendar) / 1e6
    months = np.arange(60) + 12 * (year - 1970)
    np.testing.assert_array_equal(calendars.month_start(months, calendar), expected)
