"""What files declare gives the clean file's answer, by every route."""

import netCDF4
import numpy as np
import pint
import pytest
import reference
import sparse
import xarray as xr
from routes import CLEAN, FLAGS, OPTIONS, N, by_every_route
from signals import PLAIN, labelled, mixed

import xkoopman as xk
from xkoopman.cli.main import main

BAD = np.random.default_rng(0).random(CLEAN.shape) < 0.02
HOLED = CLEAN.where(~BAD)
PACKING = {"scale_factor": 0.01, "add_offset": 273.15}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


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
        (packed(-30000), "i2", PACKING | {"valid_range": [0.0, 4500.0]}),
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


@pytest.mark.filterwarnings("ignore:.*values do not bear out")
@pytest.mark.parametrize("is_packed", [True, False])
@pytest.mark.parametrize(
    "change",
    [
        lambda x: x - x.mean("time"),
        lambda x: x.groupby("time.month") - x.groupby("time.month").mean(),
        lambda x: x.copy(data=x.values - 273.15),
        lambda x: x.copy(data=x.values + 30),
        lambda x: x.copy(data=x.values * 1.8),
    ],
)
def test_a_stale_range_masks_nothing(change, is_packed):
    if is_packed:
        write_raw(packed(1685), "i2", **PACKING, valid_range=[-500, 4500], _FillValue=-32767)
    else:
        write_raw(CLEAN, "f8", valid_range=[-2.0, 318.0])
    with xr.set_options(keep_attrs=True):
        data = change(xr.load_dataarray("data.nc"))
    grams = (
        each.koopman.gram(delays=1, missing="raise", **PLAIN)
        for each in (data, labelled(data.values))
    )
    np.testing.assert_allclose(*(gram.g1 for gram in grams))


def test_a_change_in_place_is_seen_in_packed_values_and_else_warned_of():
    write_raw(packed(1685), "i2", **PACKING, valid_range=[-500, 4500], _FillValue=-32767)
    with pytest.warns(xk.KoopmanWarning, match="do not bear out"):
        in_place(xr.load_dataarray("data.nc")).koopman.gram(delays=1, missing="raise")
    write_raw(CLEAN, "f8", valid_range=[-1.0, 318.0])
    with pytest.warns(xk.KoopmanWarning, match="outside its valid range.*If they are data"):
        in_place(xr.load_dataarray("data.nc")).koopman.gram(delays=1, missing="fill")


def test_a_scale_in_a_list_from_zarr():
    stored = packed(1685, 0).astype("i2").assign_attrs(scale_factor=[0.01], add_offset=[273.15])
    stored.to_zarr("data.zarr", consolidated=False)
    expected = (packed(1685, 0) / 100).koopman.fit(**OPTIONS).eigenvalues
    assert main(["fit", "data.zarr", *FLAGS, "-o", "m.nc"]) == 0
    assert reference.distance(xk.open_model("m.nc").eigenvalues, expected) < 1e-8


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
    # Without its empty end the record has a complete window, whose state is near the filter's.
    for call in (model.forecast, model.spread):
        with pytest.warns(xk.KoopmanWarning, match="2012-12-01.*through 12 time steps"):
            found = call(soi.chunk(time=chunks) if chunks else soi, 6).compute()
        xr.testing.assert_allclose(found, call(soi.dropna("time"), 18)[12:], atol=0.03)
    model.to_netcdf("m.nc")
    assert (
        main(["forecast", "m.nc", str(iris / "SOI_Darwin.nc"), "--steps", "6", "-o", "f.nc"]) == 0
    )
    assert capsys.readouterr().err.count("through 12 time steps") == 1


@pytest.mark.filterwarnings("ignore:Left out 'stamp'")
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


def test_a_dimension_that_is_marked_as_realizations_is_pooled():
    data = labelled(np.stack([mixed(N, seed=seed) for seed in range(3)], axis=1))
    data = data.assign_coords(a=("a", [1, 2, 3], {"standard_name": "realization"}))
    assert data.koopman.fit(delays=2).settings["realizations"] == ["a"]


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
