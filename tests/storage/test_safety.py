"""URLs name the file that fsspec would, saves need no lock, and damage is found early."""

import errno
import json
import os
import re
import shutil
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import dask.array
import fsspec
import pytest
import xarray as xr
from processes import exit_code, start
from saved import CONTAINERS, FORMATS, save
from signals import field

import xkoopman as xk
from xkoopman.cli.main import main
from xkoopman.storage.replacing import replacing
from xkoopman.storage.writing import write_forecast


@pytest.fixture(scope="module")
def model():
    return field().koopman.fit(delays=2, rank=4)


@pytest.mark.parametrize("method", ["to_netcdf", "to_zarr"])
@pytest.mark.parametrize("name", ["run#1", "run?1", "run%231", "run 1"])
def test_a_url_names_the_file_that_fsspec_does(tmp_path, model, method, name):
    (tmp_path / "run").write_text("mine")
    getattr(model, method)(url := f"file://{tmp_path}/{name}")
    assert {each.name for each in tmp_path.iterdir()} == {"run", name}
    assert fsspec.filesystem("file").exists(url)
    assert (tmp_path / "run").read_text() == "mine"
    assert xk.open_model(url).rank == 4


def test_a_relative_url(tmp_path, model, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "models").mkdir()
    model.to_netcdf("file://models/m.nc")
    assert xk.open_model(tmp_path / "models" / "m.nc").rank == 4


def test_escapes_are_read_only_where_fsspec_finds_nothing(tmp_path, model):
    (folder := tmp_path / "my models").mkdir()
    model.to_netcdf((folder / "m.nc").as_uri())
    assert xk.open_model(f"file://localhost{folder}/m.nc").rank == 4
    (mine := tmp_path / "a b.nc").write_text("mine")
    model.to_netcdf(mine.as_uri())
    assert mine.read_text() == "mine"


@CONTAINERS
def test_a_save_within_another_leaves_it_whole(tmp_path, model, suffix):
    other = save(model.gram.solve(2), tmp_path / f"other{suffix}")
    path = save(model, tmp_path / f"m{suffix}")
    with replacing(path) as new:
        other.rename(new)
        save(model, path)
        assert xk.open_model(path).rank == 4
    assert xk.open_model(path).rank == 2
    assert list(tmp_path.iterdir()) == [path]


UNLOCKED = """
import os, signal, sys, xkoopman
path, saves = sys.argv[1], int(sys.argv[2])
def watch(event, arguments):
    if not saves and event == "os.rename" and str(arguments[1]) == path:
        os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(watch)
model = xkoopman.open_model(path).gram.solve(2)
for _ in range(saves or 1):
    (model.to_zarr if path.endswith("zarr") else model.to_netcdf)(path)
    xkoopman.open_model(path)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@CONTAINERS
def test_processes_die_and_race(tmp_path, model, suffix):
    path = save(model, tmp_path.resolve() / f"m{suffix}")
    assert exit_code(start(UNLOCKED, path, 0)) == -signal.SIGKILL
    assert xk.open_model(path).rank == 4
    both = [start(UNLOCKED, path, 6) for _ in range(2)]
    assert [exit_code(each) for each in both] == [0, 0]
    assert xk.open_model(path).rank == 2
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
@pytest.mark.parametrize("mark", [b"BTHD", b"BTLF", b"FHDB", b"GCOL", b"OHDR"])
def test_damage_to_the_structure_of_a_file_is_a_data_error(tmp_path, model, mark):
    whole = save(model, tmp_path / "m.nc").read_bytes()
    for at in [found.start() for found in re.finditer(mark, whole)][:8]:
        (path := tmp_path / f"{at}.nc").write_bytes(whole[:at] + b"\xff" * 4 + whole[at + 4 :])
        with suppress(xk.DataError):  # HDF5 does not need every one of its structures
            assert xk.open_model(path).spectrum.identical(model.spectrum)


@pytest.mark.parametrize("dim", ["gram_head", "lat"])
@pytest.mark.parametrize("older", [None, "1.zarr", "2.zarr"])
def test_an_altered_shape_is_refused_before_it_is_read(tmp_path, model, older, dim):
    path = tmp_path / "m.zarr"
    shutil.copytree(FORMATS / older, path) if older else save(model, path)
    for file in path.glob("*/.zarray"):
        dims = json.loads(file.with_name(".zattrs").read_text())["_ARRAY_DIMENSIONS"]
        if dim in dims:
            array = json.loads(file.read_text())
            array["shape"][dims.index(dim)] = 10**14
            file.write_text(json.dumps(array))
    if not older:
        (path / ".zmetadata").unlink()
    with pytest.raises(xk.DataError, match=r"altered.*has the shape"):
        xk.open_model(path)


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space"), xk.DataError("bad data")])
def test_a_chunk_that_outlasts_a_failed_save_leaves_nothing_behind(tmp_path, failure):
    both_running, save_has_failed = threading.Barrier(2, timeout=60), threading.Event()

    def compute(chunk, block_id):
        both_running.wait()
        if block_id == (0,):
            raise failure
        save_has_failed.wait(60)
        return chunk

    ones = dask.array.ones(2, chunks=1)
    forecast = xr.Dataset({"sst": ("time", ones.map_blocks(compute, meta=ones._meta))})
    with ThreadPoolExecutor(2) as pool, dask.config.set(scheduler=pool):
        with pytest.raises(type(failure)):
            write_forecast(forecast, tmp_path / "f.zarr", zarr=True)
        save_has_failed.set()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", ["record", "text", "variable", "group", "forecast"])
def test_a_file_with_anything_of_the_users_is_never_replaced(tmp_path, model, kind):
    path, mine = tmp_path / "mine.nc", field().to_dataset()
    if kind == "text":
        path.write_text("mine")
    elif kind == "forecast":
        write_forecast(mine, path, zarr=False)
    elif kind == "record":
        mine.to_netcdf(path)
    else:
        model.to_netcdf(path)
        group = "notes" if kind == "group" else None
        xr.Dataset({"notes": 1.0} if group is None else {"a": 1}).to_netcdf(path, "a", group=group)
    before = path.read_bytes()
    for saving in (model.to_netcdf, model.to_zarr):
        with pytest.raises(xk.DataError, match="is not replaced"):
            saving(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_an_empty_file_and_a_model_of_any_format_are_replaced(tmp_path, model):
    (path := tmp_path / "m.nc").touch()
    model.to_netcdf(path)
    for old in FORMATS.glob("*.nc"):
        shutil.copyfile(old, path)
        model.to_netcdf(path)
        assert xk.open_model(path).rank == 4


def test_the_command_line_replaces_only_its_own_output(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("data.nc", "other.nc"):
        field().to_netcdf(name)
    fit = ["fit", "data.nc", "--delays", "2", "--rank", "4", "-o"]
    forecast = ["forecast", "m.nc", "data.nc", "--steps", "2", "-o"]
    for _ in range(2):
        assert main([*fit, "m.nc"]) == main([*forecast, "f.nc"]) == 0
    assert main([*fit, "other.nc"]) == main([*forecast, "other.nc"]) == main([*fit, "f.nc"]) == 1
    assert capsys.readouterr().err.count("is not replaced") == 3
    xr.testing.assert_identical(xr.load_dataarray("other.nc"), field())


def test_a_chained_url_is_what_fsspec_makes_of_it(tmp_path, model, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.to_zarr("simplecache::m.zarr")
    assert [each.name for each in tmp_path.iterdir()] == ["m.zarr"]
    assert xk.open_model("m.zarr").rank == xk.open_model("simplecache::m.zarr").rank == 4
