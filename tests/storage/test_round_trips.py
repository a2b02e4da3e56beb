import datetime
import json
import pickle
import shutil
import subprocess

import cftime
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from saved import CONTAINERS, save
from signals import field, labelled, mixed

import xkoopman as xk


def attributes(data):
    """As text, since some hold NaN, and with the type of each variable."""
    dataset = (
        data.to_dataset(name=("values", data.name)) if isinstance(data, xr.DataArray) else data
    )
    described = {name: repr((each.dtype, each.attrs)) for name, each in dataset.variables.items()}
    return described, repr(dataset.attrs), set(dataset.indexes)


def awkward():
    attrs = {
        "none": None,
        "flag": True,
        "nested": {1: [1.5, (np.nan, b"\xff")]},
        "array": np.arange(3, dtype="i2"),
    }
    attrs |= {"a/b": "<é>\0", "when": datetime.date(2000, 1, 2), "_FillValue2": np.float32(2)}
    data = field(900, (2, 3)).stack(cell=["lat", "lon"]).assign_attrs(attrs)
    time = xr.date_range("0001-01-01", periods=900, freq="MS", calendar="360_day")
    others = xr.DataArray(mixed(900, 2), {"period": ["ü/ß", ""]}, ("time", "period"))
    dataset = xr.Dataset(
        {"sea surface/temp": data, 7: others, "gram_count": others[:, 0].drop_vars("period") ** 2}
    )
    coords = {
        "time": time,
        "start": cftime.DatetimeNoLeap(1, 2, 3),
        "made": np.datetime64("2001-02-03T04:05:06.000000007"),
        "wet": ("period", [True, False]),
        "band": ("period", pd.interval_range(0, 2).to_numpy()),
        "age": ("period", np.array([1, 2], "m8[s]")),
        "Period": ("period", [3, 4], {"units": "months since 1960"}),
    }
    return dataset.assign_coords(coords).assign_attrs(history=["a", 2])


def ensemble():
    values = mixed(2400, 2).reshape(2, 1200, 2) + 1j * mixed(2400, 2, seed=1).reshape(2, 1200, 2)
    return xr.DataArray(
        values,
        {"run": ["p", "q"], "time": pd.date_range("2000", periods=1200)},
        ("run", "time", "a"),
    )


CASES = {
    "field": (
        lambda: field(900),
        {"eofs": 5, "weights": "coslat", "deseasonalize": True, "detrend": True},
    ),
    "awkward": (awkward, {"dual": xk.Dual(gap=2, powers=2)}),
    "ensemble": (ensemble, {"realizations": "run", "center": False}),
    "index": (lambda: labelled(mixed(900), name=None), {"method": "edmd", "rank": None}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The intervals of modes")
@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".pickle"])
@pytest.mark.parametrize("case", CASES)
def test_everything_survives_a_round_trip(tmp_path, case, suffix):
    make, options = CASES[case]
    whole = make()
    data, later = whole.isel(time=slice(-30)), whole.isel(time=slice(-30, None))
    model = data.koopman.fit(**{"delays": 3, "rank": 4} | options)
    if suffix == ".pickle":
        opened = pickle.loads(pickle.dumps(model))
    else:
        opened = xk.open_model(save(model, tmp_path / f"mon modèle{suffix}"))
    for name in ("rank", "delays", "n_eofs", "time_step", "time_unit"):
        assert getattr(opened, name) == getattr(model, name)
    assert repr(opened) == repr(model)
    for public in (
        lambda m: m.spectrum,
        lambda m: m.modes,
        lambda m: m.operator,
        lambda m: m.gram.g0,
        lambda m: m.intervals(),
        lambda m: m.gram.solve(2, method="edmd").modes,
        lambda m: m.gram.update(later).g1,
        lambda m: m.eigenfunctions(data),
        lambda m: m.reconstruct(data),
        lambda m: m.forecast(data, 3),
        lambda m: m.hindcast(data, 2),
    ):
        found, expected = public(opened), public(model)
        xr.testing.assert_equal(found, expected)
        assert attributes(found) == attributes(expected)


@CONTAINERS
def test_a_source_survives(tmp_path, suffix):
    data, source = field(500, (2, 2)), field(500)
    model = data[:400].koopman.fit(delays=1, rank=4, dual=xk.Dual(source=source[:400]))
    grams = (
        each.gram.update(data[400:], source=source[400:])
        for each in (model, xk.open_model(save(model, tmp_path / f"m{suffix}")))
    )
    xr.testing.assert_identical(*(gram.g1 for gram in grams))


@pytest.fixture(scope="module")
def model():
    return (
        field().assign_coords(time=pd.date_range("2000", periods=400)).koopman.fit(delays=2, rank=4)
    )


@CONTAINERS
def test_the_file_is_a_plain_dataset(tmp_path, model, suffix):
    plain = xr.load_dataset(save(model, tmp_path / f"m{suffix}"))
    assert not any(each.dtype.kind in "cO" for each in plain.values())
    assert plain.period.dtype == float
    assert plain.period.units == "day"
    assert xk.open_model(tmp_path / f"m{suffix}").spectrum.period.units == "days"
    np.testing.assert_array_equal(plain.modes_real + 1j * plain.modes_imag, model.modes)
    assert plain.modes_real.lat.equals(model.modes.lat)
    assert (plain.xkoopman_format_version, plain.xkoopman_version, plain.delays) == (
        5,
        xk.__version__,
        2,
    )
    assert json.loads(plain.xkoopman_metadata)


@pytest.mark.skipif(not shutil.which("ncdump"), reason="ncdump is not installed")
def test_ncdump_reads_it(tmp_path, model):
    assert b"decay_time = " in subprocess.check_output(["ncdump", save(model, tmp_path / "m.nc")])


@CONTAINERS
@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failed_write_leaves_the_earlier_file(tmp_path, model, suffix, failure, monkeypatch):
    path = save(model, tmp_path / f"m{suffix}")
    name = "to_zarr" if suffix == ".zarr" else "dump_to_store"
    write = getattr(xr.Dataset, name)

    def fails_half_way(dataset, *arguments, **options):
        write(dataset[["period"]], *arguments, **options)
        raise failure

    with monkeypatch.context() as patch:
        patch.setattr(xr.Dataset, name, fails_half_way)
        with pytest.raises(failure):
            save(model.gram.solve(2), path)
    assert xk.open_model(path).rank == 4
    assert xk.open_model(save(model.gram.solve(2), path)).rank == 2
    assert list(tmp_path.iterdir()) == [path]


def test_to_zarr_never_replaces_a_users_data(tmp_path, model):
    field().to_zarr(tmp_path / "data.zarr", consolidated=False)
    (tmp_path / "file.zarr").write_text("mine")
    (save(model, tmp_path / "mixed.zarr") / "notes.txt").write_text("mine")
    before = sorted(tmp_path.rglob("*"))
    for target in (*tmp_path.iterdir(), tmp_path, zarr.storage.LocalStore(tmp_path / "data.zarr")):
        with pytest.raises(xk.DataError, match="not replaced"):
            model.to_zarr(target)
    assert sorted(tmp_path.rglob("*")) == before


def test_other_stores_are_written_once(model):
    store = zarr.storage.MemoryStore()
    model.to_zarr(store)
    with pytest.raises(xk.DataError, match="not empty"):
        model.to_zarr(store)
    xr.testing.assert_identical(xk.open_model(store).spectrum, model.spectrum)


def test_bad_files_get_clear_errors(tmp_path, model):
    whole = save(model, tmp_path / "whole.nc").read_bytes()
    (tmp_path / "cut.nc").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "text.nc").write_text("hello")
    next((save(model, tmp_path / "holed.zarr") / "gram_products").glob("0*")).unlink()
    field().to_netcdf(tmp_path / "data.nc")
    with netCDF4.Dataset(save(model, tmp_path / "newer.nc"), "a") as file:
        file.xkoopman_format_version = 6
    for name, message in {
        "cut.nc": "truncated",
        "text.nc": "another kind",
        "holed.zarr": "checksum",
        "data.nc": "not an xkoopman model",
        "newer.nc": "newer format.*Upgrade",
    }.items():
        with pytest.raises(xk.DataError, match=message):
            xk.open_model(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        xk.open_model(tmp_path / "absent.nc")
    with pytest.raises(xk.DataError, match="does not exist"):
        model.to_netcdf(tmp_path / "absent" / "m.nc")
