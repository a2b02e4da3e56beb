"""Tables as people and spreadsheets save them: each is read rightly, or its fault is named."""

import datetime
import io
import re
import threading
import warnings

import netCDF4
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from signals import labelled, red

import xkoopman as xk
from xkoopman.cli.main import main

N, OPTIONS = 480, {"delays": 3, "rank": 1}
RAIN = np.random.default_rng(0).standard_normal(N + 5).round(3)
X = (lfilter([0.3], [1, -0.7], RAIN) + 0.2 * red(N + 5)).round(3)[:N]
TIMES = {freq: pd.date_range("2001", periods=N + 5, freq=freq) for freq in ("h", "D", "MS", "QS")}
TIMES["YS"] = pd.date_range("1701", periods=N + 5, freq="YS")


def read(table, before="", after="", between="", **options):
    header, rows = table.to_csv(index=False, **options).split("\n", 1)
    return pd.read_csv(io.StringIO(f"{before}{header}\n{between}{rows}{after}"))


def table_of(columns, values=X, name="x"):
    return pd.DataFrame(
        {key: np.asarray(each)[: len(values)] for key, each in columns.items()} | {name: values}
    )


def outcome(call):
    """The result, or None if it is refused; and all that was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xk.KoopmanWarning)
        try:
            result, refusal = call(), ""
        except xk.DataError as error:
            result, refusal = None, str(error)
    return result, " ".join([*(str(each.message) for each in caught), refusal]).strip()


def assert_clean(make, time):
    """`make(values, name)` must give a table that is read as the record on these times."""
    data, forcing = make(X, "x"), make(RAIN, "rain")
    clean, rain = labelled(X, time[:N]), labelled(RAIN, time).rename("rain")
    model = xk.fit(data, forcing=forcing, **OPTIONS)
    expected = xk.fit(clean, forcing=rain, **OPTIONS)
    assert (model.time_step, model.time_unit) == (expected.time_step, expected.time_unit)
    forecast = model.forecast(data, 3, forcing=forcing).x
    np.testing.assert_allclose(forecast, expected.forecast(clean, 3, forcing=rain))
    return forecast[forecast.dims[0]].to_index()


def assert_named(make, time, message):
    """It must be named as data, as a forcing and as new data."""
    clean = xr.Dataset({"x": ("time", X)}, {"time": time[:N]})
    model = xk.fit(clean, **OPTIONS)
    for call in (
        lambda: xk.fit(make(X, "x"), **OPTIONS),
        lambda: xk.fit(clean, forcing=make(RAIN, "rain"), **OPTIONS),
        lambda: model.smooth(make(X, "x")),
    ):
        assert re.search(message, outcome(call)[1]), outcome(call)[1]


def written(freq, form, **options):
    stamps = form(TIMES[freq]) if callable(form) else TIMES[freq].strftime(form)
    return lambda values, name: read(table_of({"Date": stamps}, values, name), **options)


def in_parts(freq, **parts):
    columns = {
        key: each(TIMES[freq]) if callable(each) else getattr(TIMES[freq], each)
        for key, each in parts.items()
    }
    return lambda values, name, **options: read(table_of(columns, values, name), **options)


def to_24(time):
    return (time - pd.Timedelta("1h")).strftime("%Y-%m-%d ") + [
        f"{(x - 1) % 24 + 1:02}:00" for x in time.hour
    ]


READ = {
    "day first, with AM": ("h", "%d/%m/%Y %I:%M %p"),
    "month first, with AM": ("h", "%m/%d/%Y %I:%M:%S %p"),
    "ISO with PM": ("h", "%Y-%m-%d %I:%M:%S %p"),
    "24:00": ("h", to_24),
    "midnight without its time": ("h", lambda t: t.astype(str).str.removesuffix(" 00:00:00")),
    "compact": ("h", "%Y%m%dT%H%M"),
    "WRF's": ("h", "%Y-%m-%d_%H:%M:%S"),
    "SAS's": ("D", lambda t: t.strftime("%d%b%Y").str.upper()),
    "dots": ("D", "%d.%m.%Y"),
    "words": ("D", "%B %d, %Y"),
    "a short name": ("D", "%d-%b-%Y"),
    "Sept": ("D", lambda t: t.strftime("%d %b %Y").str.replace("Sep", "Sept")),
    "month and year": ("MS", "%m/%Y"),
    "name and year": ("MS", "%b-%Y"),
    "year and name": ("MS", "%Y %b"),
    "quarters": ("QS", lambda t: t.to_period().astype(str)),
    "a weekday first": ("D", "%a %Y-%m-%d"),
}


@pytest.mark.parametrize("name", READ)
def test_text_in_one_format_is_read(name):
    freq, form = READ[name]
    assert (assert_clean(written(freq, form), TIMES[freq]) == TIMES[freq][N : N + 3]).all()


def test_may_may_come_first():
    time = pd.date_range("2001-05-01", periods=N + 5)
    assert_clean(lambda *column: read(table_of({"Date": time.strftime("%d-%b-%Y")}, *column)), time)


@pytest.mark.parametrize(("zone", "hours"), [("Z", 0), (" UTC", 0), ("+01:00", 1), ("-0330", -3.5)])
def test_hours_with_a_zone_are_read_and_match_no_hours_without(zone, hours):
    make = written("h", f"%Y-%m-%dT%H:%M:%S{zone}")
    stamps = assert_clean(make, TIMES["h"])
    assert stamps[0] == (TIMES["h"][N] - pd.Timedelta(hours=hours)).tz_localize("UTC")
    without = written("h", "%Y-%m-%d %H:%M")
    for first, second in (make, without), (without, make):
        with pytest.raises(xk.DataError, match="time zone"):
            xk.fit(first(X, "x"), forcing=second(RAIN, "rain"))
        with pytest.raises(xk.DataError, match="time zone"):
            xk.fit(first(X, "x"), **OPTIONS).smooth(second(X, "x"))


@pytest.mark.parametrize("freq", ["D", "6h", "100ms"])
def test_what_pandas_writes_is_read_through_changes_of_the_clocks(freq):
    time = pd.date_range("2001-03-01", periods=N + 5, freq=freq, tz="Europe/Berlin")
    assert_clean(lambda *column: read(table_of({"Date": time.astype(str)}, *column)), time)


@pytest.mark.parametrize(
    ("freq", "form"),
    [
        ("D", "%d-%b-%y"),
        ("MS", "%b-%y"),
        ("D", "%d/%m/%y"),
        ("D", "%m/%d/%y"),
        ("D", "%A, %B %d, %y"),
        ("MS", "%d/%m/%Y"),
        ("MS", "%m/%d/%Y"),
        ("MS", "%m/%d/%y"),
        ("h", "%m/%d/%y %I:%M %p"),
    ],
)
def test_doubtful_dates_are_refused(freq, form):
    assert_named(written(freq, form), TIMES[freq], r"'Date'.*to_datetime\(.*format=")


def test_dates_that_a_spreadsheet_has_half_swapped_are_refused():
    def swapped(time):
        return np.where(time.day > 12, time.strftime("%d/%m/%Y"), time.strftime("%m-%d-%Y"))

    assert_named(written("D", swapped), TIMES["D"], "'01-01-2001' does not")


FAULTS = {
    "years and months in one number": (written("MS", "%Y.%m"), "MS", r"format=.%Y\.%m"),
    "months and years in one number": (written("MS", "%m.%Y"), "MS", "'Date'.*out of order"),
    "days first in one number": (written("D", "%d%m%Y"), "D", "'Date'.*out of order"),
    "years and months under another name": (
        in_parts("MS", Month=lambda t: t.strftime("%Y.%m")),
        "MS",
        r"format=.%Y\.%m",
    ),
    "years of two digits": (
        in_parts("MS", year=lambda t: (t.year + 80) % 100, month="month"),
        "MS",
        "two digits",
    ),
    "months in another language": (
        in_parts("MS", year="year", month=lambda t: t.strftime("%b").str.replace("May", "Mai")),
        "MS",
        "'Mai' in 'month'",
    ),
    "unread text under time": (
        in_parts("MS", time=lambda t: t.strftime("%YM%m")),
        "MS",
        "'time'.*2001M01",
    ),
    "hours with AM": (
        in_parts("h", date="date", hour=lambda t: t.strftime("%I %p")),
        "h",
        "'hour'.*join",
    ),
    "spaces": (written("D", "%Y-%m-%d", sep=" "), "D", "'Date (x|rain)'"),
    "a row of units": (written("D", "%Y-%m-%d", between="days,m\n"), "D", "'days'.*skiprows"),
    "a title": (written("D", "%Y-%m-%d", before="Our well\n"), "D", "'Date'.*skiprows"),
    "a title with commas": (
        written("D", "%Y-%m-%d", before="Our well,\n"),
        "D",
        "'Date'.*skiprows",
    ),
    "semicolons": (written("D", "%Y-%m-%d", sep=";"), "D", "sep="),
    "semicolons and commas": (written("D", "%Y-%m-%d", sep=";", decimal=","), "D", "sep="),
    "tabs": (written("D", "%Y-%m-%d", sep="\t"), "D", "sep="),
    "serial numbers": (written("D", lambda t: 36892 + np.arange(len(t))), "D", "1899-12-30"),
    "a total under text": (written("D", "%Y-%m-%d", after="Total,5\n"), "D", "'Total'"),
    "a total under numbers": (written("D", "%Y%m%d", after="Total,5\n"), "D", "'Total'"),
    "a total under years": (
        lambda *c: in_parts("YS", Year="year")(*c, after="Total,5\n"),
        "YS",
        "'Total'",
    ),
    "a total under months": (
        lambda *c: in_parts("MS", year="year", month="month")(*c, after="Total,,5\n"),
        "MS",
        "'Total'",
    ),
    "hhmm": (in_parts("h", date="date", hour=lambda t: 100 * t.hour), "h", "'hour'.*join"),
    "hhmm after a year": (
        in_parts("h", year="year", month="month", day="day", hour=lambda t: 100 * t.hour),
        "h",
        "'hour'.*join",
    ),
    "AM and PM apart": (
        in_parts(
            "h", date="date", time=lambda t: t.strftime("%I:%M"), half=lambda t: t.strftime("%p")
        ),
        "h",
        "'half'.*join",
    ),
    "two header rows": (
        lambda x, name: pd.DataFrame({(name, "m"): x}, TIMES["D"][: len(x)]),
        "D",
        "header rows",
    ),
    "grouped": (
        lambda x, name: (
            pd.Series(x, t := TIMES["MS"][: len(x)].rename("t")).groupby([t.year, t.month]).mean()
        ),
        "MS",
        "rename_axis",
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_named(name):
    make, freq, message = FAULTS[name]
    assert_named(make, TIMES[freq], message)
    assert "drop_duplicates" not in outcome(lambda: xk.fit(make(X, "x")))[1]


@pytest.mark.parametrize("freq", ["D", "YS"])
def test_a_long_table_is_told_to_pivot(freq):
    time = TIMES[freq].strftime("%Y-%m-%d") if freq == "D" else TIMES[freq].year
    name = "date" if freq == "D" else "year"
    long = read(
        pd.concat(
            [table_of({name: time, "site": [x] * N}, y[:N]) for x, y in (("a", X), ("b", RAIN))]
        )
    )
    for rows in long, long.sort_values(name).reset_index(drop=True):
        with pytest.raises(xk.DataError, match=rf"pivot\(index='{name}', columns='site'"):
            xk.fit(rows)
    assert list(xk.fit(long.pivot(index=name, columns="site", values="x"), **OPTIONS).modes) == [
        "a",
        "b",
    ]


CLEAN_PARTS = {
    "year and month": ("MS", {"year": "year", "month": "month"}),
    "names of months": ("MS", {"Year": "year", "Month": lambda t: t.strftime("%b")}),
    "yyyymmdd": ("D", {"yyyymmdd": lambda t: t.strftime("%Y%m%d")}),
    "the same, in another language": ("D", {"Datum": lambda t: t.strftime("%Y%m%d")}),
    "hours to 24": (
        "h",
        {
            x: lambda t, x=x: getattr(t - pd.Timedelta("1h"), x) + (x == "hour")
            for x in ("year", "month", "day", "hour")
        },
    ),
    "days in parts, and a clock": (
        "h",
        {"year": "year", "month": "month", "day": "day", "time": lambda t: t.strftime("%H:%M")},
    ),
    "days of the year": ("D", {"YEAR": "year", "DOY": "day_of_year"}),
    "a buoy's": ("h", {"YYYY": "year", "MM": "month", "DD": "day", "hh": "hour", "mm": "minute"}),
    "a newer buoy's": (
        "h",
        {"#YY": "year", "MM": "month", "DD": "day", "hh": "hour", "mm": "minute"},
    ),
    "a date and its hours": ("h", {"date": "date", "hour": "hour"}),
    "a date and a clock": ("h", {"date": "date", "time": lambda t: t.strftime("%I:%M %p")}),
}


@pytest.mark.parametrize("name", CLEAN_PARTS)
def test_an_empty_row_does_no_harm(name):
    freq, parts = CLEAN_PARTS[name]
    empty = "," * len(parts) + "\n"
    assert_clean(
        lambda *column: in_parts(freq, **parts)(*column, after=empty, between=empty), TIMES[freq]
    )


@pytest.mark.parametrize(("freq", "form"), [("MS", "%Y%m"), ("D", "%Y%m%d")])
@pytest.mark.parametrize("name", ["Date", "MESS_DATUM"])
def test_numbers_stay_dates_beside_a_blank_stamp(name, freq, form):
    table = in_parts(freq, **{name: lambda t: t.strftime(form)})(X, "x", after=",5\n")
    with pytest.warns(xk.KoopmanWarning, match="Dropped 1 time"):
        model = xk.fit(table, **OPTIONS)
    xr.testing.assert_allclose(
        model.spectrum, xk.fit(labelled(X, TIMES[freq][:N]), **OPTIONS).spectrum
    )


def test_series_on_years_and_months_are_matched_by_those():
    def grouped(values, time):
        index = pd.MultiIndex.from_arrays([time.year, time.month], names=["year", "month"])
        return pd.Series(values, index)

    time = TIMES["MS"]
    model = xk.fit(grouped(X, time[:N])[20:], forcing=grouped(RAIN, time), **OPTIONS)
    clean = xk.fit(labelled(X, time[:N])[20:], forcing=labelled(RAIN, time), **OPTIONS)
    assert model.response().item() == pytest.approx(clean.response().item())


@pytest.mark.parametrize(("name", "largest"), [("HR", 99), ("DD", 360)])
def test_data_that_is_named_like_a_part_of_a_date_is_fitted(name, largest):
    values = np.random.default_rng(0).integers(0, largest, N + 5)
    parts = {"year": "year", "month": "month", name: lambda _: values}
    freq, parts = ("D", parts | {"day": "day"}) if name == "HR" else ("MS", parts)
    assert list(xk.fit(in_parts(freq, **parts)(X, "x"), **OPTIONS).modes) == [name, "x"]


@pytest.mark.parametrize("text", ["wet", "Marina 2", "12/1/20", "2024-05-01", "0123-4"])
@pytest.mark.parametrize("parts", [{"obs": "date"}, {"year": "year", "month": "month"}])
def test_other_text_does_not_hide_the_time(text, parts):
    table = in_parts("MS", note=lambda t: [text] * len(t), **parts)(X, "x")
    model, said = outcome(lambda: xk.fit(table, **OPTIONS))
    assert "Left out 'note'" in said
    xr.testing.assert_allclose(
        model.spectrum, xk.fit(labelled(X, TIMES["MS"][:N]), **OPTIONS).spectrum
    )


def test_a_file_without_a_header_has_its_dates_and_an_empty_column_is_named():
    text = table_of({"Date": TIMES["D"]}).assign(y=np.nan).to_csv(index=False, header=False)
    with pytest.warns(xk.KoopmanWarning, match="column 2 is empty"):
        assert xk.fit(pd.read_csv(io.StringIO(text), header=None), **OPTIONS).time_unit == "day"


def test_a_column_called_time_beside_years_and_months_is_named():
    table = in_parts("MS", year="year", month="month", time=lambda t: t.year + t.month / 12)(X, "x")
    with pytest.warns(xk.KoopmanWarning, match="Left out 'time'"):
        assert xk.fit(table, **OPTIONS).forecast(table, 1).x.dims == ("time",)


def test_days_that_pandas_wrote_keep_their_zone():
    data = pd.DataFrame({"x": X}, TIMES["D"][:N].tz_localize("UTC").rename("Date"))
    model = xk.fit(data, **OPTIONS)
    again = model.forecast(pd.read_csv(io.StringIO(data.to_csv())), 3)
    np.testing.assert_allclose(again.x, model.forecast(data, 3).x)


def test_the_pivot_that_is_advised_works_for_several_keys_and_a_short_site():
    parts = in_parts("MS", year="year", month="month")
    long = pd.concat(
        [
            parts(values, "x").assign(site=site, kind=kind)
            for values, site, kind in ((X, "a", "t"), (RAIN[:N], "a", "p"), (X[:90] ** 2, "b", "t"))
        ],
        ignore_index=True,
    )
    call = re.search(r"data.pivot.*values=", outcome(lambda: xk.fit(long))[1])[0]
    assert eval(f"{call}'x')", {"data": long}).shape == (N, 3)


def test_an_empty_row_under_years_is_nothing_but_among_counted_rows_is_a_step():
    model = xk.fit(in_parts("YS", Year="year")(X, "x", after=",\n"), **OPTIONS)
    assert (model.time_unit, list(model.modes), model.gram.n_samples) == ("year", ["x"], N - 8)
    holed = pd.DataFrame({"x": X, "y": RAIN[:N]}).drop(99).reindex(range(N))
    assert xk.fit(holed, **OPTIONS).gram.n_samples == N - 17


SPELLINGS = {
    "a decimal comma": lambda x: f"{x:.3f}".replace(".", ","),
    "thousands": lambda x: f"{x + 5000:,.3f}",
    "a dash": lambda x: str(x).replace("-", "–"),
    "per cent": lambda x: f"{x}%",
    "brackets": lambda x: f"({-x})" if x < 0 else x,
    "a minus behind": lambda x: f"{-x}-" if x < 0 else x,
    "a Unicode minus": lambda x: str(x).replace("-", "−"),
}


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize("name", SPELLINGS)
def test_numbers_as_text_are_named(name, alone):
    def make(values, column):
        others = {} if alone else {"y": RAIN[::-1]}
        return table_of(
            {"date": TIMES["D"], **others}, [SPELLINGS[name](x) for x in values], column
        )

    assert_named(lambda *column: read(make(*column)), TIMES["D"], "'(x|rain)',? (which )?is text")


def test_every_column_is_accounted_for():
    others = {
        "end": TIMES["D"] + pd.Timedelta("1D"),
        "site": ["Darwin"] * 999,
        "trace": np.where(RAIN < -1, "T", RAIN),
        "sky": np.where(RAIN > 0, "wet", "dry"),
    }
    table = table_of({"date": TIMES["D"], **others})
    model, said = outcome(lambda: xk.fit(table, **OPTIONS))
    forced = outcome(
        lambda: xk.fit(labelled(X, TIMES["D"][:N]), forcing=table.assign(x=RAIN[:N]), **OPTIONS)
    )[1]
    assert all(f"Left out {name!r}" in text for name in others for text in (said, forced))
    assert "'T'" in said
    assert not outcome(lambda: model.smooth(table))[1]


def test_records_are_not_matched_by_row_if_either_has_a_time():
    dated, counted = written("D", "%Y-%m-%d"), lambda values, name: pd.DataFrame({name: values})
    monthly = lambda values, name: table_of({"month": TIMES["MS"].month}, values, name)  # noqa: E731
    for data, forcing, message in (
        (dated(X, "x"), counted(RAIN, "rain"), "dates"),
        (counted(X, "x"), dated(RAIN, "rain"), "counts its rows"),
        (xr.DataArray(X, dims="time"), labelled(RAIN, TIMES["D"]), "counts its rows"),
        (counted(X, "x"), in_parts("YS", Year="year")(RAIN, "rain"), "counts its rows"),
        (monthly(X, "x"), counted(RAIN, "rain"), "'month' looks like a time"),
        (*(in_parts("MS", Jahr="year")(*x) for x in ((X, "x"), (RAIN, "u"))), "'Jahr' looks like"),
        (counted(X, "x"), monthly(RAIN, "rain"), "'month' looks like a time"),
        (*[dated(X, "x").set_axis(pd.RangeIndex(9, N + 9, name="id"))] * 2, "'Date' looks like"),
    ):
        result, said = outcome(
            lambda data=data, forcing=forcing: xk.fit(data, forcing=forcing, **OPTIONS)
        )
        assert result is None
        assert message in said
    gain = xk.fit(counted(X, "x"), forcing=counted(RAIN, "rain"), **OPTIONS).response().x
    days = TIMES["D"][: len(X)]
    clean = xk.fit(labelled(X, days), forcing=labelled(RAIN[: len(X)], days), **OPTIONS)
    assert gain.item() == pytest.approx(clean.response().item())
    for name in ("day1", "week_2", "hour 24"):  # A numbered word names an input, and not a time.
        gain = xk.fit(counted(X, "x"), forcing=counted(RAIN, name), **OPTIONS).response().x
        assert gain.item() == pytest.approx(clean.response().item())


@given(
    st.sampled_from(["h", "D", "MS"]),
    st.permutations(["%d", "%m", "%Y"]),
    st.sampled_from(["-", "/", ".", " "]),
    st.sampled_from([{}, {"%m": "%b"}, {"%m": "%B"}, {"%Y": "%y"}]),
    st.sampled_from([" %H:%M", "T%H:%M:%SZ", " %I:%M %p", " %H:%M:%S.%f+02:00", " %Hh%M"]),
    st.sampled_from([{}, {"sep": ";"}, {"decimal": ","}, {"after": ",\n"}, {"between": "UTC,m\n"}]),
)
def test_any_spelling_is_read_rightly_or_named(freq, order, sign, changes, clock, options):
    form = sign.join(changes.get(each, each) for each in order) + clock * (freq == "h")
    model, said = outcome(lambda: xk.fit(written(freq, form, **options)(X, "x"), **OPTIONS))
    if model is None:
        assert re.search("Date|'x'|sep=", said)
    else:
        expected = xk.fit(labelled(X, TIMES[freq][:N]), **OPTIONS)
        assert (model.time_unit, model.gram.n_samples) == (expected.time_unit, N - 8)
        xr.testing.assert_allclose(model.spectrum, expected.spectrum)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_business_days_are_forecast_for_every_day():
    data = pd.Series(X, pd.period_range("2001", periods=N, freq="B"))
    assert (
        outcome(lambda: xk.fit(data, delays=0, rank=1).forecast(data, 9))[0]
        .indexes["time"]
        .is_unique
    )


def test_years_are_not_matched_to_the_year_before():
    data = labelled(X, TIMES["YS"][1 : N + 1])
    forcing = labelled(RAIN, pd.date_range("1701", periods=N + 5, freq="YE"))
    with pytest.raises(xk.DataError, match="Shift its time"):
        xk.fit(data, forcing=forcing)


def test_the_forcing_to_come_is_judged_but_a_strong_scenario_is_allowed():
    data, rain = labelled(X, TIMES["D"][:N]), labelled(RAIN, TIMES["D"]).rename("rain")
    model, known = xk.fit(data, forcing=rain, **OPTIONS), np.arange(N + 5) < N
    for code in -999, 1e20, 9999.9:
        with pytest.warns(xk.KoopmanWarning, match="fill value"), pytest.raises(xk.DataError):
            model.forecast(data, 5, forcing=rain.where(known, code))
    for scenario in rain.where(known, 8), rain.where(known, 500), 50 * rain:
        assert abs(model.forecast(data, 5, forcing=scenario)[-1]) > 2
    with pytest.warns(xk.KoopmanWarning, match="'snow' was taken for the model's 'rain'"):
        model.forecast(data, 5, forcing=rain.rename("snow"))


def test_even_counts_are_no_dates_in_silence():
    with pytest.warns(xk.KoopmanWarning, match="evenly spaced"):
        xk.fit(labelled(X, 100_001 + 100 * np.arange(N)), **OPTIONS)


@pytest.mark.parametrize(
    ("units", "same"),
    [
        ("mm day-1", True),
        ("mm/d", True),
        ("mm d^-1", True),
        ("mm h-1", False),
        ("Mm d-1", False),
        ("mm d", False),
        ("0.1 mm d-1", False),
    ],
)
def test_units_may_be_spelled_in_other_ways(units, same):
    data = labelled(X, TIMES["D"][:N]).assign_attrs(units="mm d-1")
    model = xk.fit(data, **OPTIONS)
    assert (outcome(lambda: model.smooth(data.assign_attrs(units=units)))[0] is not None) == same


@pytest.mark.parametrize(
    ("units", "factor"), [("K", 1), ("mK", 1000), ("degC", 1), ("delta_degC", 1)]
)
def test_a_pattern_may_be_a_quantity(units, factor):
    data = xr.DataArray(np.stack([X, RAIN[:N]], 1), dims=("time", "x"), attrs={"units": "K"})
    model, values = xk.fit(data, **OPTIONS), np.array([1.0, 2.0])
    quantity = xr.DataArray(
        pint.get_application_registry().Quantity(factor * values, units), dims="x"
    )
    np.testing.assert_allclose(
        model.propagate(quantity, 2), model.propagate(xr.DataArray(values, dims="x"), 2)
    )


def test_a_depth_that_starts_late_is_data():
    depth = np.where(np.arange(N) < 70, np.nan, red(N, seed=3))
    data = xr.Dataset({"x": ("time", X), "depth": ("time", depth, {"standard_name": "depth"})})
    assert list(xk.fit(data, missing="skip", **OPTIONS).modes) == ["x", "depth"]


@pytest.mark.parametrize("fault", ["default fill", "backwards"])
def test_the_command_line_forecasts_from_a_file_that_holds_the_forcing_to_come(fault, tmp_path):
    fill = netCDF4.default_fillvals["f8"] if fault == "default fill" else np.nan
    data = xr.Dataset(
        {"x": ("time", np.append(X, [fill] * 5)), "rain": ("time", RAIN)}, {"time": TIMES["D"]}
    )
    file, model, output = (str(tmp_path / f"{name}.nc") for name in "abc")
    data.isel(time=slice(None, None, -1 if fault == "backwards" else 1)).to_netcdf(
        file, encoding={"x": {"_FillValue": None}}
    )
    assert (
        main(["fit", file, "--forcing", "rain", "--delays", "3", "--rank", "1", "-o", model]) == 0
    )
    assert main(["forecast", model, file, "--forcing", "rain", "--steps", "5", "-o", output]) == 0
    expected = xk.fit(data.x[:N], forcing=data.rain, **OPTIONS).forecast(
        data.x[:N], 5, forcing=data.rain
    )
    np.testing.assert_allclose(xr.load_dataset(output).x, expected, atol=1e-3)


def test_early_dates_and_the_tai_calendar_work():
    dates = [datetime.date(1500 + month // 12, month % 12 + 1, 1) for month in range(N)]
    assert xk.fit(table_of({"date": dates}), **OPTIONS).time_unit == "month"
    time = xr.CFTimeIndex(
        pytest.importorskip("cftime").num2date(np.arange(3 * N), "days since 1958-01-01", "tai")
    )
    assert xk.fit(labelled(np.tile(X, 3), time), deseasonalize=True, **OPTIONS).time_unit == "day"


def test_reading_dates_turns_no_other_threads_warning_into_an_error():
    table, raised, done = written("h", "%Y-%m-%d %H:%M")(X, "x"), [], threading.Event()

    def keep_warning():
        while not done.wait(1e-4):
            try:
                warnings.warn("elsewhere", stacklevel=1)
            except UserWarning as error:
                raised.append(error)

    with warnings.catch_warnings(action="ignore"):
        (thread := threading.Thread(target=keep_warning)).start()
        for _ in range(20):
            xk.fit(table, **OPTIONS)
        done.set()
        thread.join()
    assert not raised


def test_the_manuals_line_fills_a_table():
    for data in pd.Series(X, TIMES["D"][:N]), pd.DataFrame({"x": X}, TIMES["D"][:N]):
        data.iloc[50] = np.nan
        filled = data.fillna(xk.fit(data, **OPTIONS).smooth(data).to_pandas())
        assert filled.drop(data.index[50]).equals(data.dropna())
        assert filled.notna().all(axis=None)


@pytest.mark.parametrize(
    "stamps",
    [
        lambda t: t.strftime("%d%m%Y").astype(int),
        lambda t: TIMES["MS"].strftime("%m.%Y").astype(float),
        lambda t: t.as_unit("s").astype(int),
        lambda t: 36892 + np.arange(len(t)),
        lambda t: t.year + t.day_of_year / 366,
    ],
)
def test_dates_as_numbers_under_any_name_are_named(stamps):
    table = table_of({"Datum": stamps(TIMES["D"])}).drop(range(100, 130)).reset_index(drop=True)
    assert re.search("rows are counted.*'Datum'", outcome(lambda: xk.fit(table, **OPTIONS))[1])


def test_rain_in_mm_is_no_month_and_one_year_of_days_is_read():
    table = in_parts("D", YYYY="year", MM="month", DD="day")(X, "mm")
    assert xk.fit(table, **OPTIONS).forecast(table, 1).mm.time == TIMES["D"][N]
    table = in_parts("D", YEAR="year", DOY="day_of_year")(X[:365], "x")
    assert xk.fit(table, **OPTIONS).forecast(table, 1).time == TIMES["D"][365]


def test_local_days_are_daily_or_their_zone_is_named():
    days = TIMES["D"][:N].tz_localize("America/Sao_Paulo", np.ones(N, bool), "shift_forward")
    assert xk.fit(read(table_of({"Date": days.astype(str)})), **OPTIONS).gram.n_samples == N - 8
    with pytest.raises(xk.DataError, match="time zone"):
        xk.fit(read(table_of({"Date": days.tz_convert("UTC").astype(str)})))


def test_business_days_are_fitted_and_a_header_alone_is_empty():
    data = pd.Series(X, pd.bdate_range("2001", periods=N))
    assert outcome(lambda: xk.fit(data, delays=4))[0].time_unit == "day"
    with pytest.raises(xk.DataError, match="empty"):
        xk.fit(pd.read_csv(io.StringIO("date,x\n")))
