"""Tables, and time that is spread over columns or dimensions."""

import io

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from signals import ar2, labelled, months, noisy, red

import xkoopman as xk
from xkoopman.cli.main import main

N = 600
OPTIONS = {"delays": 5, "rank": 2}
VALUES, TIME = noisy(ar2(N), 0.3), months(N, "1950-01-01")
CLEAN = labelled(VALUES, TIME)
TABLE = pd.DataFrame({"date": TIME, "x": VALUES})
WIDE = pd.DataFrame(VALUES.reshape(-1, 12), range(1950, 2000), TIME[:12].strftime("%b"))
BY_YEAR = xr.DataArray(WIDE.values, {"year": WIDE.index, "month": range(1, 13)})


def through_csv(table, **options):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)), **options)


def assert_as_clean(data, clean=CLEAN, **options):
    model, expected = xk.fit(data, **OPTIONS, **options), clean.koopman.fit(**OPTIONS)
    xr.testing.assert_allclose(model.spectrum, expected.spectrum)
    found, wanted = model.forecast(data, 3), expected.forecast(clean, 3)
    found = found.x if isinstance(found, xr.Dataset) else found
    np.testing.assert_allclose(found, wanted)
    np.testing.assert_array_equal(found[found.dims[0]], wanted.time)
    assert model.time_unit == expected.time_unit
    return model


TABLES = {
    "a Series": CLEAN.to_series(),
    "an unnamed Series": pd.Series(VALUES, TIME),
    "text in the index": through_csv(TABLE, index_col=0).x,
    "a column": TABLE,
    "newest first": TABLE[::-1].reset_index(drop=True),
    "ISO text": through_csv(TABLE[::-1]),
    "years and months as text": TABLE.assign(date=TIME.strftime("%Y-%m")),
    "names of months": TABLE.assign(date=TIME.strftime("%b %Y")),
    "date objects": TABLE.assign(date=TIME.date)[::-1],
    "Arrow": through_csv(TABLE, engine="pyarrow", dtype_backend="pyarrow"),
    "Arrow stamps": TABLE.convert_dtypes(dtype_backend="pyarrow").set_index("date"),
    "through xarray": through_csv(TABLE[::-1]).to_xarray(),
    "a text coordinate": CLEAN.assign_coords(time=TIME.strftime("%Y-%m-%d")),
    "years by months": BY_YEAR,
    "months by years, lazily": BY_YEAR.T.chunk(year=7),
    "a column for each month": WIDE,
    "the same, with the year among them": WIDE.rename_axis("Year").reset_index(),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_gives_its_record(name):
    assert_as_clean(TABLES[name])


@pytest.mark.parametrize("in_the_index", [False, True])
def test_a_year_and_a_month_are_the_dates(in_the_index):
    table = pd.DataFrame({"YR": TIME.year, "MON": TIME.month, "x": VALUES}).drop(77)
    model = assert_as_clean(
        table.set_index(["YR", "MON"]) if in_the_index else table, CLEAN.drop_isel(time=77)
    )
    assert list(model.modes) == ["x"]


@pytest.mark.parametrize("dim", [None, "Year"])
def test_a_column_of_numbers_may_be_the_time(dim):
    table = pd.DataFrame({"Year": 1400 + np.arange(N), "x": VALUES})[::-1]
    assert_as_clean(
        table, labelled(VALUES, ("time", 1400 + np.arange(N), {"units": "years"})), dim=dim
    )


def test_days_and_their_hours_in_two_columns():
    time = pd.date_range("2001", periods=N, freq="30min")
    table = pd.DataFrame(
        {"day": time.strftime("%Y-%m-%d"), "clock": time.strftime("%H:%M"), "x": VALUES}
    )
    assert_as_clean(table, labelled(VALUES, time))


def test_the_order_of_day_and_month_is_read_or_refused():
    days = pd.date_range("2001-01-02", periods=N)
    for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"):
        assert_as_clean(TABLE.assign(date=days.strftime(form)), labelled(VALUES, days))
    doubtful = TABLE.assign(date=TIME.strftime("%d/%m/%Y"))
    with pytest.raises(xk.DataError, match=r"day or the month first.*to_datetime"):
        xk.fit(doubtful)
    assert_as_clean(doubtful.assign(date=pd.to_datetime(doubtful.date, format="%d/%m/%Y")))


def test_years_by_months_stay_features_if_the_year_is_named():
    assert BY_YEAR.koopman.gram("year", delays=0, eofs=None).g0.shape == (12, 12)


@pytest.mark.parametrize("lazy", [False, True])
def test_runs_and_their_steps_are_one_record(lazy):
    valid = pd.date_range("2020", periods=N, freq="3h")
    coords = {"time": valid[::4], "step": valid[:4] - valid[0]}
    grib = xr.DataArray(VALUES.reshape(-1, 4), coords, name="x")
    grib = grib.assign_coords(valid_time=grib.time + grib.step)
    grib = grib.chunk(time=40) if lazy else grib
    assert_as_clean(grib, labelled(VALUES, valid))
    assert_as_clean(grib.to_dataset(), labelled(VALUES, valid))
    longer = xr.concat(
        [grib, grib.assign_coords(step=grib.step + pd.Timedelta("12h"))],
        "step",
        coords="different",
        compat="equals",
    )
    longer = longer.assign_coords(valid_time=longer.time + longer.step)
    with pytest.raises(xk.DataError, match=r"overlap.*isel\(step=slice"):
        longer.koopman.fit()
    assert_as_clean(longer.isel(step=slice(4)), labelled(VALUES, valid))


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize(
    "opening", [{}, {"decode_times": False}, {"decode_coords": "all"}, {"chunks": {}}]
)
def test_means_that_are_stamped_at_their_end_are_placed_by_their_bounds(
    calendar, opening, tmp_path
):
    edges = xr.date_range("1950", periods=N + 1, freq="MS", calendar=calendar).values
    values = red(N) * (1.5 + np.cos(np.pi * np.arange(N) / 6)) + np.arange(N) % 12
    late = xr.Dataset(
        {
            "x": ("time", values),
            "time_bnds": (("time", "nv"), np.stack([edges[:-1], edges[1:]], 1)),
        },
        {"time": ("time", edges[1:], {"bounds": "time_bnds"})},
    )
    late.to_netcdf(tmp_path / "late.nc", encoding={"time": {"units": "days since 1950-01-01"}})
    options = {"delays": 0, "rank": 1, "seasonal": 1, "deseasonalize": True}
    flags = "--delays 0 --rank 1 --seasonal 1 --deseasonalize"
    expected = labelled(values, edges[:-1]).koopman.fit(**options)
    with xr.open_dataset(tmp_path / "late.nc", **opening) as data:
        data.koopman.fit(**options).to_netcdf(tmp_path / "m.nc")
        model = xk.open_model(tmp_path / "m.nc")
        xr.testing.assert_allclose(model.by_season(), expected.by_season())
        for new in (data, data[["x"]]):
            np.testing.assert_allclose(
                model.forecast(new, 3).x, expected.forecast(labelled(values, edges[:-1]), 3)
            )
    assert (
        main(["fit", str(tmp_path / "late.nc"), *flags.split(), "-o", str(tmp_path / "m.nc")]) == 0
    )
    xr.testing.assert_allclose(xk.open_model(tmp_path / "m.nc").by_season(), expected.by_season())
    with pytest.warns(xk.KoopmanWarning, match="a month late"):
        late.x.koopman.fit(**options)


@pytest.mark.parametrize("units", ["yr BP", "years before 1950", "ka", "cal. kyr B.P."])
def test_an_age_is_refused_until_it_is_negated(units):
    data = labelled(VALUES[::-1], ("time", np.arange(N), {"units": units}))
    with pytest.raises(xk.DataError, match="counts backwards"):
        data.koopman.fit(**OPTIONS)
    cured = data.assign_coords({"time": -data["time"].astype(float)})
    xr.testing.assert_allclose(
        cured.koopman.fit(**OPTIONS).eigenvalues, CLEAN.koopman.fit(**OPTIONS).eigenvalues
    )


@pytest.mark.parametrize("zone", ["America/Santiago", "America/Havana", "Asia/Beirut"])
def test_daily_means_where_clocks_change_at_midnight(zone):
    hours = pd.date_range("2019-01-01 12:00", periods=24 * (N + 3), freq="h", tz=zone)
    days = hours[~hours.tz_localize(None).normalize().duplicated()][1:]
    model = xk.fit(data := pd.Series(VALUES, days[:N]), **OPTIONS)
    assert (model.time_step, model.time_unit, model.gram.n_samples) == (1, "day", N - 12)
    assert (model.forecast(data[:100], 400).to_series().index.date == days[100:500].date).all()


@pytest.mark.parametrize("jitter", [0, 1])
@pytest.mark.parametrize(
    "options", [{}, {"missing": "fill"}, {"missing": "pairwise"}, {"delays": 3}]
)
@pytest.mark.parametrize("lazy", [False, True])
def test_weekly_readings_in_a_daily_table_get_a_cure_that_works(lazy, options, jitter):
    values = np.full(7 * N, np.nan)
    values[3 + 7 * np.arange(N) + np.random.default_rng(0).binomial(jitter, 0.2, N)] = VALUES
    data = labelled(values, pd.date_range("1990", periods=7 * N))
    data = data.chunk(time=500) if lazy else data
    with pytest.raises((xk.DataError, xk.KoopmanWarning), match="every 7 time steps") as caught:
        data.koopman.fit(**options)
    model = eval(str(caught.value).split(" with ")[-1].removesuffix(".")).koopman.fit(**OPTIONS)
    assert (model.time_step, model.time_unit) == (7, "day")
    xr.testing.assert_allclose(model.eigenvalues, CLEAN.koopman.fit(**OPTIONS).eigenvalues)


def test_a_source_that_counts_from_another_origin_is_refused():
    data, source = (
        labelled(VALUES, ("time", np.arange(N), {"units": f"months since {year}-01-01"}))
        for year in (1950, 1960)
    )
    with pytest.raises(xk.DataError, match="does not align"):
        data.koopman.fit(**OPTIONS, dual=xk.Dual(source=source))
    assert data.koopman.fit(**OPTIONS, dual=xk.Dual(source=data)).rank == 2


def test_years_beyond_what_dates_hold_are_refused():
    years = -400_000 + 100 * np.arange(N)
    dates = [cftime.DatetimeNoLeap(year, 1, 1) for year in years]
    with pytest.raises(xk.DataError, match='units="years"'):
        labelled(VALUES, dates).koopman.fit(**OPTIONS)
    assert (
        labelled(VALUES, ("time", years, {"units": "years"})).koopman.fit(**OPTIONS).time_step
        == 100
    )
