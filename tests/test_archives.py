"""Files as archives and models write them give the clean file's answer, by every route."""

import netCDF4
import numpy as np
import pandas as pd
import pint
import pytest
import reference
import sparse
import xarray as xr
from short_records import red
from signals import CountedReads, field, labelled, mixed, months

import xkoopman as xk
from xkoopman.cli.main import main

OPTIONS = {"delays": 2, "rank": 4, "missing": "fill"}
FLAGS = ["--delays", "2", "--rank", "4", "--missing", "fill"]
N = 600
CLEAN = (field(N, (3, 4)) + 275).round(2).assign_attrs(units="K")
BAD = np.random.default_rng(0).random(CLEAN.shape) < 0.02
HOLED = CLEAN.where(~BAD)
PACKING = {"scale_factor": 0.01, "add_offset": 273.15}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def by_every_route(clean, opening=None, flags=(), tolerance=1e-8, **options):
    """Fit data.nc in memory, lazily and from the command line, and apply the model to it."""
    expected = clean.koopman.fit(**OPTIONS, **options)
    future = expected.forecast(clean, 3).values
    for chunks in ({}, {"chunks": {}}):
        with xr.open_dataset("data.nc", **chunks, **(opening or {})) as file:
            model = file.koopman.fit(**OPTIONS, **options)
            assert reference.distance(model.eigenvalues, expected.eigenvalues) < tolerance
            np.testing.assert_allclose(model.forecast(file, 3).sst, future, atol=100 * tolerance)
    assert main(["fit", "data.nc", *FLAGS, *flags, "-o", "m.nc"]) == 0
    saved = xk.open_model("m.nc")
    assert reference.distance(saved.eigenvalues, expected.eigenvalues) < tolerance
    assert (saved.time_step, saved.time_unit) == (model.time_step, model.time_unit)
    assert main(["forecast", "m.nc", "data.nc", "--steps", "3", "-o", "f.nc"]) == 0
    np.testing.assert_allclose(
        xr.load_dataset("f.nc", decode_times=False).sst, future, atol=100 * tolerance
    )
    return model


def write_raw(values, dtype, **attrs):
    CLEAN.coords.to_dataset().to_netcdf("data.nc")
    with netCDF4.Dataset("data.nc", "a") as file:
        variable = file.createVariable(
            "sst", dtype, CLEAN.dims, fill_value=attrs.pop("_FillValue", None)
        )
        variable.set_auto_maskandscale(False)
        variable[:] = np.asarray(values).astype(dtype)
        variable.setncatts({"units": "K", **attrs})


def packed(bad, land=-32767):
    return ((CLEAN - 273.15) * 100).round().where(~BAD, bad).where(CLEAN.notnull(), land)


@pytest.mark.parametrize("decoded", [True, False])
@pytest.mark.parametrize(
    ("values", "dtype", "attrs"),
    [
        (packed(-32767), "i2", PACKING),
        (packed(-32767), "i2", {key: np.float32(value) for key, value in PACKING.items()}),
        (packed(65535, 65535), "u2", PACKING),
        (packed(-99, -99), "i2", PACKING | {"_FillValue": -99}),
        (HOLED.fillna(9.969209968386869e36), "f4", {}),
        (HOLED.fillna(9.969209968386869e36), "f8", {"missing_value": -1.0}),
        (packed(9000), "i2", PACKING | {"valid_range": [-500, 4500]}),
        (packed(9000), "i2", PACKING | {"valid_range": [260.5, 320.0]}),
        (packed(9000), "i2", PACKING | {"valid_range": [-500.0, 4500.0]}),
        (packed(-600, 9000), "i2", PACKING | {"valid_min": -500, "valid_max": 4500}),
        (HOLED.fillna(CLEAN + 200), "f8", {"valid_max": 320.0}),
    ],
)
def test_values_that_the_file_marks_are_missing(values, dtype, attrs, decoded):
    write_raw(values, dtype, **attrs)
    model = by_every_route(HOLED, {"mask_and_scale": decoded}, tolerance=1e-5)
    model.modes.real.to_netcdf("modes.nc")
    xr.testing.assert_allclose(xr.load_dataset("modes.nc"), model.modes.real)


def in_place(data):
    data -= data.mean("time")
    return data


@pytest.mark.parametrize("is_packed", [True, False])
@pytest.mark.parametrize(
    "change",
    [
        lambda x: x - x.mean("time"),
        lambda x: x.groupby("time.month") - x.groupby("time.month").mean(),
        lambda x: x.copy(data=x.values - 273.15),
        lambda x: x.copy(data=x.values + 25),
        lambda x: x.copy(data=x.values * 1.8),
        in_place,
    ],
)
def test_a_stale_range_masks_nothing(change, is_packed):
    if is_packed:
        write_raw(packed(1685), "i2", **PACKING, valid_range=[-500, 4500], _FillValue=-32767)
    else:
        write_raw(CLEAN, "f8", valid_range=[-2.0, 318.0])
    with xr.set_options(keep_attrs=True):
        data = change(xr.load_dataarray("data.nc"))
    grams = (each.koopman.gram(delays=1, missing="raise") for each in (data, labelled(data.values)))
    np.testing.assert_allclose(*(gram.g1 for gram in grams))


@pytest.mark.parametrize("lazy", [False, True])
def test_quantities_keep_their_units(lazy):
    def quantity(data, units):
        values = (data.chunk(time=100) if lazy else data).data
        return data.drop_attrs(deep=False).copy(data=pint.Quantity(values, units))

    quantity(CLEAN, "K").koopman.fit(**OPTIONS).to_netcdf("m.nc")
    model, expected = xk.open_model("m.nc"), CLEAN.koopman.fit(**OPTIONS).forecast(CLEAN, 2)
    assert model.modes.units == "kelvin"
    for data in (CLEAN, quantity(CLEAN - 273.15, "degC")):
        xr.testing.assert_allclose(model.forecast(data, 2), expected)
    for data in (quantity(CLEAN, "m"), CLEAN.assign_attrs(units="degC")):
        with pytest.raises(xk.DataError, match="units"):
            model.forecast(data, 2)


@pytest.mark.parametrize("eofs", [None, 5])
def test_sparse_chunks(eofs):
    dense = CLEAN.fillna(0)
    data = dense.copy(data=sparse.COO.from_numpy(dense.values)).chunk(time=100)
    found, expected = (
        each.koopman.fit(**OPTIONS, eofs=eofs).forecast(each, 2) for each in (data, dense)
    )
    xr.testing.assert_allclose(found.compute(), expected)


@pytest.mark.filterwarnings("default:The data ends in a gap")
@pytest.mark.parametrize("chunks", [None, 5])
def test_a_forecast_runs_through_a_gap_at_the_end(iris, chunks, capsys):
    soi = xr.load_dataset(iris / "SOI_Darwin.nc").SOI_Darwin
    model = soi.koopman.fit(delays=23, rank=2)
    for call in (model.forecast, model.spread):
        with pytest.warns(xk.KoopmanWarning, match="2012-12-01.*through 12 time steps"):
            found = call(soi.chunk(time=chunks) if chunks else soi, 6).compute()
        xr.testing.assert_allclose(found, call(soi.dropna("time"), 18)[12:])
    model.to_netcdf("m.nc")
    assert (
        main(["forecast", "m.nc", str(iris / "SOI_Darwin.nc"), "--steps", "6", "-o", "f.nc"]) == 0
    )
    assert capsys.readouterr().err.count("through 12 time steps") == 1


@pytest.mark.filterwarnings("default::xkoopman.KoopmanWarning")
def test_variables_that_describe_the_data_are_left_out():
    noise, time = np.random.default_rng(1).random(CLEAN.shape), CLEAN.indexes["time"]
    others = {
        "quality": (CLEAN.dims, (noise > 0.5).astype("i1"), {"flag_values": [0, 1]}),
        "error": (CLEAN.dims, noise),
        "area": (CLEAN.dims, noise + 1),
        "stamp": ("time", 100 * time.year + time.month),
        "ITIMESTEP": ("time", 720 * np.arange(N)),
        "XTIME": ("time", (time - time[0]).days.to_numpy("f4") * 1440),
        "yr": ("time", time.year),
        "mon": ("time", time.month),
    }
    sst = CLEAN.assign_attrs(ancillary_variables="error", cell_measures="area: area")
    data = sst.to_dataset().assign(others)
    data.to_netcdf("data.nc")
    for model in (by_every_route(CLEAN), xk.open_model("m.nc")):
        assert all(f"{name} (" in repr(model) for name in others)
    assert "left out" not in repr(data[["quality"]].koopman.gram(delays=1))
    assert main(["fit", "data.nc", *FLAGS, "--var", "sst", "--var", "mon", "-o", "m.nc"]) == 0
    assert list(xk.open_model("m.nc").modes) == ["sst", "mon"]


def test_series_that_are_data_are_not_counters():
    random = np.random.default_rng(0)
    data = xr.Dataset(
        {
            "rising": labelled(np.arange(N) + random.normal(0, 0.3, N)),
            "storms": labelled(random.poisson(2, N)),
            "late": labelled(np.where(np.arange(N) > 200, random.poisson(2, N), 0)),
        }
    )
    assert "left out" not in repr(data.koopman.gram(delays=1))


def test_a_dimension_of_realizations_is_warned_of():
    data = labelled(mixed(N, 3)).assign_coords(a=("a", [1, 2, 3], {"standard_name": "realization"}))
    with pytest.warns(xk.KoopmanWarning, match="realizations='a'"):
        data.koopman.fit(**OPTIONS)


def test_a_lead_of_the_datas_own_stops_only_a_hindcast():
    CLEAN.rename(lon="lead").to_netcdf("data.nc")
    model = by_every_route(CLEAN)
    with pytest.raises(xk.DataError, match="'lead'"):
        model.hindcast(CLEAN.rename(lon="lead").to_dataset(), 2)


@pytest.mark.parametrize("decode_coords", [True, "all"])
def test_results_keep_the_grid_mapping(decode_coords):
    crs = xr.DataArray(0, attrs={"grid_mapping_name": "latitude_longitude"})
    CLEAN.assign_attrs(grid_mapping="crs").to_dataset().assign(crs=crs).to_netcdf("data.nc")
    data = xr.load_dataset("data.nc", decode_coords=decode_coords)
    data.koopman.fit(**OPTIONS).to_netcdf("m.nc")
    model = xk.open_model("m.nc")
    for result in (
        *(model.modes, model.reconstruct(data), model.forecast(data, 2), model.spread(data, 2)),
        *(model.hindcast(data, 2), model.simulate(2), model.power_spectrum()),
        data.koopman.local_spectra(["lat", "lon"], delays=2, rank=1),
    ):
        assert result.crs.attrs == crs.attrs
        assert all(each.grid_mapping == "crs" for each in result.values())


def restarting(days):
    return pd.DatetimeIndex(
        [
            pd.Timestamp(year, 1, 1) + pd.Timedelta(days=day)
            for year in range(1999, 2030)
            for day in days
        ]
    )


MONTHS, DAYS = months(N + 3, "1950-01-01"), pd.date_range("1951-05-01", periods=N + 3)
NOLEAP = xr.date_range("1951-05-01", periods=N + 3, calendar="noleap")
TIMES = {
    "yyyymm": (MONTHS.strftime("%Y%m").astype(int), {}, 1, "month"),
    "yyyymmdd of months": (MONTHS.strftime("%Y%m15").astype(int), {}, 1, "month"),
    "yyyymmdd": (DAYS.strftime("%Y%m%d").astype(int), {}, 1, "day"),
    "yyyymmdd without leap days": (NOLEAP.strftime("%Y%m%d").astype(int), {}, 1, "day"),
    "yyyyddd": (DAYS.strftime("%Y%j").astype(int), {}, 1, "day"),
    "yyyymmddhh": (
        pd.date_range("2000", periods=N + 3, freq="6h").strftime("%Y%m%d%H").astype(int),
        {},
        6,
        "hour",
    ),
    "CDO's": (DAYS.strftime("%Y%m%d.5").astype(float), {"units": "day as %Y%m%d.%f"}, 1, "day"),
    "counts": (195001 + np.arange(N + 3), {}, 1, "step"),
    "8 days": (restarting(range(0, 365, 8)), {}, 365.2425 / 46, "day"),
    "16 days": (restarting(range(8, 365, 16)), {}, 365.2425 / 23, "day"),
    "dekads": (
        MONTHS.repeat(3) + pd.to_timedelta([0, 10, 20] * (N + 3), "D"),
        {},
        365.2425 / 36,
        "day",
    ),
    "half months": (
        MONTHS.repeat(2) + pd.to_timedelta([0, 15] * (N + 3), "D"),
        {},
        365.2425 / 24,
        "day",
    ),
    "months in days": ((MONTHS - pd.Timestamp("1949-12-01")).days, {"units": "days"}, 1, "month"),
    "weeks": (np.arange(N + 3), {"units": "weeks since 1990-01-01"}, 7, "day"),
}


@pytest.mark.parametrize("name", TIMES)
def test_time_as_archives_write_it(name):
    stamps, attrs, step, unit = TIMES[name]
    stamps = np.asarray(stamps)[: N + 3]
    data = CLEAN.assign_coords(time=("time", stamps[:N], attrs))
    data.to_netcdf("data.nc")
    by_every_route(CLEAN, {"decode_times": name != "weeks", "decode_timedelta": False})
    model = xk.open_model("m.nc")
    assert (model.time_step, model.time_unit) == (pytest.approx(step), unit)
    for result in (model.forecast(data, 3), model.forecast(data[-3:], 3), model.simulate(3)):
        np.testing.assert_array_equal(result.time, stamps[N:])
    assert data[:-1].koopman.gram(delays=2).update(data[-1:]).n_samples == model.gram.n_samples


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("yyyymm", 12),
        ("8 days", 46),
        ("dekads", 36),
        ("months in days", 12),
        ("weeks", 365.2425 / 7),
    ],
)
def test_seasons_on_those_clocks(name, steps):
    stamps, attrs, *_ = TIMES[name]
    data = CLEAN.assign_coords(time=("time", np.asarray(stamps)[:N], attrs))
    cycle = labelled(9 * np.cos(2 * np.pi * np.arange(N) / steps))
    fits = (each.koopman.fit(**OPTIONS, deseasonalize=True) for each in (data, data + cycle))
    assert reference.distance(*(fit.eigenvalues for fit in fits)) < 1e-7


def test_wrf():
    lat, lon = (each.broadcast_like(CLEAN).values for each in (CLEAN.lat, CLEAN.lon))
    dims, times = ("Time", "south_north", "west_east"), pd.date_range("2000", periods=N, freq="3h")
    xr.Dataset(
        {
            "sst": (dims, CLEAN.values),
            "Times": ("Time", np.array(times.strftime("%Y-%m-%d_%H:%M:%S"), "S19")),
            "XLAT": (dims, lat, {"units": "degree_north"}),
            "XLONG": (dims, lon, {"units": "degree_east"}),
            "XTIME": ("Time", 180.0 * np.arange(N), {"units": "minutes since simulation start"}),
        }
    ).to_netcdf("data.nc")
    model = by_every_route(
        CLEAN, {"decode_times": False}, ["--weights", "coslat"], weights="coslat"
    )
    assert (model.time_step, model.time_unit) == (3, "hour")


def test_a_dimension_named_timestep():
    CLEAN.drop_vars("time").rename(time="timestep").to_netcdf("data.nc")
    by_every_route(CLEAN)


def test_time_stacked_from_years_and_months():
    table = CLEAN.coarsen(time=12).construct(time=("year", "month")).drop_vars("time")
    table = table.assign_coords(year=1900 + np.arange(50), month=1 + np.arange(12))
    data = table.stack(when=["year", "month"])
    data.koopman.fit(**OPTIONS, deseasonalize=True).to_netcdf("m.nc")
    model, expected = xk.open_model("m.nc"), CLEAN.koopman.fit(**OPTIONS, deseasonalize=True)
    assert reference.distance(model.eigenvalues, expected.eigenvalues) < 1e-9
    for result in (model.forecast(data, 2), model.simulate(2)):
        assert list(result.indexes["when"]) == [(1950, 1), (1950, 2)]
    assert model.reconstruct(data).unstack().sizes == table.sizes
    assert model.hindcast(data, 2).sizes["init"] == N
    data.reset_index("when").transpose("when", ...).rename(when="time").to_netcdf("data.nc")
    assert by_every_route(CLEAN).time_unit == "month"


def test_lead_time():
    data = CLEAN.assign_coords(time=pd.date_range("2000", periods=N, freq="6h"))
    hindcast = data.koopman.fit(**OPTIONS).hindcast(data, 3)
    assert (hindcast.lead_time.values.tolist(), hindcast.lead_time.units) == ([6, 12, 18], "hours")
    assert (hindcast.lead.values.tolist(), hindcast.lead.units) == ([1, 2, 3], "6 hours")


def with_true_latitudes(**attrs):
    data = CLEAN.rename(lat="y", lon="x")
    true = (data.y / 2 + data.x + 30).drop_vars(["y", "x"]).assign_attrs(standard_name="latitude")
    return data.assign_coords(y=data.y.assign_attrs(attrs), lat=true)


def test_a_rotated_pole_is_weighted_by_its_own_latitude():
    with_true_latitudes(standard_name="grid_latitude").to_netcdf("data.nc")
    by_every_route(CLEAN, flags=["--weights", "coslat"], weights="coslat")


def test_a_projected_grid_asks_for_areas():
    with pytest.warns(xk.KoopmanWarning, match="cell areas"):
        with_true_latitudes(standard_name="projection_y_coordinate").koopman.fit(
            **OPTIONS, weights="coslat"
        )


def test_areas_may_be_off_by_a_small_part_of_a_cell():
    areas = 1 + abs(CLEAN.lat) + CLEAN.lon
    rounded = areas.assign_coords(lat=areas.lat + 0.004, lon=areas.lon - 0.003)[::-1]
    fits = (CLEAN.koopman.fit(**OPTIONS, weights=each) for each in (areas, rounded))
    xr.testing.assert_allclose(*(fit.modes for fit in fits))


@pytest.mark.parametrize("in_runs", [False, True])
def test_pairwise_finds_the_memory_through_satellite_gaps(in_runs):
    def cells(noise, memory, first):
        return np.transpose(
            [red(3000, noise, -1 / np.log(memory), first + at) for at in range(200)]
        )

    gaps = cells(0, 0.7, 200) > 0 if in_runs else np.random.default_rng(0).random((3000, 200)) < 0.7
    data = labelled(cells(0.7, 0.9, 0)).where(~gaps).chunk(time=700)
    memory = data.koopman.local_spectra("a", delays=4, rank=1, missing="pairwise").eigenvalue.real
    low, median, high = np.quantile(memory.values, [0.25, 0.5, 0.75])
    assert abs(median - 0.9) < 0.04
    assert high - low < 0.06


@pytest.mark.parametrize(
    "options", [{}, {"eofs": 5}, {"center": False}, {"dual": xk.Dual(powers=2)}, {"method": "edmd"}]
)
def test_pairwise_with_nothing_missing_is_the_plain_fit(options):
    data = CLEAN - 289
    plain, paired = (
        data.koopman.fit(delays=2, rank=4, missing=each, **options) for each in ("auto", "pairwise")
    )
    xr.testing.assert_allclose(plain.spectrum, paired.spectrum)
    xr.testing.assert_allclose(plain.forecast(data, 3), paired.forecast(data, 3))


def test_pairwise_is_the_mean_over_pairs_in_one_read_and_after_updates():
    data = labelled(mixed(N, 2) + 50, months(N))
    data = data.where(np.random.default_rng(0).random(data.shape) > 0.4)
    _, y, z = (
        np.ma.masked_invalid(each) for each in reference.snapshots([data.values], 2, center=False)
    )
    y, z = (each - each.mean(axis=1, keepdims=True) for each in (y, z))
    expected = (y[:, None] * z).mean(axis=2)
    counted = CountedReads(data, (70, 2))
    np.testing.assert_allclose(counted.data.koopman.gram(delays=2, missing="pairwise").g1, expected)
    assert counted.most == 1
    data[:400].to_netcdf("data.nc")
    assert (
        main(
            [
                "fit",
                "data.nc",
                "--delays",
                "2",
                "--rank",
                "2",
                "--missing",
                "pairwise",
                "-o",
                "m.nc",
            ]
        )
        == 0
    )
    np.testing.assert_allclose(xk.open_model("m.nc").gram.update(data[400:]).g1, expected)
    with pytest.raises(xk.DataError, match="no pairs"):
        data.where(data.time.dt.month % 2 > 0).koopman.fit(delays=2, missing="pairwise")


@pytest.mark.parametrize("eofs", [None, 4])
def test_pairwise_fits_and_forecasts_a_cloudy_field(eofs):
    data = field(4000, (4, 10) if eofs else (2, 3))
    clouds = np.transpose([red(4000, 0, 3, seed) > 0 for seed in range(data[0].size)])
    cloudy = data.where(~clouds.reshape(data.shape))
    clear = data.koopman.fit(delays=3, rank=4, eofs=eofs)
    model = (
        cloudy[:3000]
        .koopman.gram(delays=3, eofs=eofs, missing="pairwise")
        .update(cloudy[3000:])
        .solve(4)
    )
    assert reference.distance(model.eigenvalues, clear.eigenvalues) < 0.03
    forecasts = model.hindcast(cloudy.chunk(time=900), 1), clear.hindcast(data, 1)
    assert xr.corr(*(each[5:, 0, 1, 1].compute() for each in forecasts)) > 0.85
