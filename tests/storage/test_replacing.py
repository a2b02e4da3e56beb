"""A model is never lost: not to a kill, another thread, an odd label or a careless path."""

import datetime
import io
import os
import shutil
import signal
import stat
import zipfile
from decimal import Decimal
from pathlib import Path

import fsspec
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from processes import exit_code, start
from saved import CONTAINERS, save
from signals import field, labelled, mixed

import xkoopman as xk

POSIX = pytest.mark.skipif(os.name != "posix", reason="needs signals and modes")
ZONES = ["Europe/Berlin", "UTC", datetime.timezone(datetime.timedelta(hours=-3.5))]
TEXTS = st.lists(
    st.text(st.characters(codec="utf-8"), max_size=4), min_size=3, max_size=3, unique=True
)
DATES = st.builds(
    pd.date_range,
    st.sampled_from(["2001-03-24", "1950-10-01"]),
    periods=st.just(3),
    freq=st.sampled_from(["D", "MS"]),
    tz=st.sampled_from([None, *ZONES]),
    unit=st.sampled_from(["s", "ns"]),
)
LABELS = st.one_of(
    st.builds(np.array, TEXTS, st.sampled_from([str, object, np.dtypes.StringDType()])),
    st.builds(pd.Index, TEXTS, st.sampled_from(["string", "category"])),
    DATES,
    DATES.map(lambda dates: np.array([*dates[:2], "open"], object)),
    st.builds(
        pd.period_range,
        st.just("1990"),
        periods=st.just(3),
        freq=st.sampled_from(["M", "Q-NOV", "W"]),
    ),
    st.builds(
        pd.interval_range,
        st.sampled_from([0, 0.5]),
        periods=st.just(3),
        closed=st.sampled_from(["left", "both"]),
    ),
    st.sampled_from(["i1", "u8", "f4", ">f8", "c16", "S2", "m8[s]"]).map(np.arange(3).astype),
    st.sampled_from(
        [
            pd.Index([1, None, 3], "Int64"),
            pd.CategoricalIndex(["b", "a", "c"], ["c", "b", "a", "z"], ordered=True),
            np.array([Decimal("1.10"), datetime.time(6), pd.Timedelta(1, "ns")], object),
            xr.date_range("0001", periods=3, calendar="360_day"),
        ]
    ),
)


@pytest.fixture(scope="module")
def model():
    return field().koopman.fit(delays=2, rank=4)


@pytest.mark.slow
@settings(max_examples=40, phases=[Phase.generate])  # shrinking through files takes minutes
@given(
    labels=LABELS,
    role=st.sampled_from(["index", "beside", "level"]),
    suffix=st.sampled_from([".nc", ".zarr"]),
)
def test_any_labels_come_back_whole(tmp_path_factory, labels, role, suffix):
    assume(role != "level" or not getattr(labels, "tz", None))  # xarray cannot stack those
    data = labelled(mixed(200, 3, 2)).assign_coords(
        {"c" if role == "beside" else "a": ("a", labels)}
    )
    data = data.stack(cell=["a", "b"]) if role == "level" else data
    model = data.koopman.fit("time", delays=1, rank=2)
    opened = xk.open_model(save(model, tmp_path_factory.mktemp("labels") / f"m{suffix}"))
    xr.testing.assert_identical(opened.modes, model.modes)
    for name, coord in model.modes.coords.items():
        assert str(opened.modes[name].dtype).replace(">f8", "float64") == str(coord.dtype).replace(
            ">f8", "float64"
        )
    xr.testing.assert_identical(opened.forecast(data, 2), model.forecast(data, 2))


KILLED = """
import os, signal, sys, xkoopman
from fnmatch import fnmatch
path, fatal, renames = sys.argv[1], int(sys.argv[2]), []
model = xkoopman.open_model(path).gram.solve(2)
def watch(event, arguments):
    # The first chunk that is written stands for all.
    writing = event == "open" and fnmatch(str(arguments[0]), "*/new/*/0") and not renames
    own = event == "os.rename" and path in map(str, arguments[:2])
    tidying = event in ("shutil.rmtree", "os.rmdir") and ".xkoopman" in str(arguments[0])
    if writing or own or tidying:
        renames.append(event)
        if len(renames) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(watch)
(model.to_zarr if path.endswith("zarr") else model.to_netcdf)(path)
"""


@pytest.mark.slow
@POSIX
@CONTAINERS
def test_a_kill_at_any_rename_leaves_a_whole_model(tmp_path, model, suffix):
    path, ranks = tmp_path.resolve() / f"m{suffix}", []
    for fatal in range(1, 20):
        save(model, path)
        assert list(tmp_path.iterdir()) == [path]
        status = exit_code(start(KILLED, path, fatal))
        ranks.append(xk.open_model(path).rank)
        if status != -signal.SIGKILL:
            break
    assert status == 0
    assert ranks[0] == 4
    assert ranks == sorted(ranks, reverse=True)
    assert ranks[-2:] == [2, 2]


@POSIX
@CONTAINERS
def test_permissions_are_kept(tmp_path, model, suffix):
    def modes():
        return {(each.is_dir(), stat.S_IMODE(each.stat().st_mode)) for each in tmp_path.rglob("*")}

    path = save(field().koopman.fit(delays=0, rank=2, eofs=None), tmp_path / f"m{suffix}")
    for each in tmp_path.rglob("*"):
        each.chmod(0o750 if each.is_dir() else 0o600)
    before = modes()
    save(model, path)
    assert modes() == before


@pytest.mark.parametrize("name", ["period/notes.txt", "period/7", "period/deep/0", "mine/.zarray"])
def test_a_users_file_at_any_depth_is_never_deleted(tmp_path, model, name):
    mine = save(model, tmp_path / "m.zarr") / name
    mine.parent.mkdir(exist_ok=True)
    mine.write_text("mine")
    with pytest.raises(xk.DataError, match="not replaced"):
        model.to_zarr(tmp_path / "m.zarr")
    assert mine.read_text() == "mine"


def test_a_read_only_store_is_refused(tmp_path, model):
    path = save(model, tmp_path / "m.zarr")
    with pytest.raises(xk.DataError, match="read-only"):
        model.gram.solve(2).to_zarr(zarr.storage.LocalStore(path, read_only=True))
    assert xk.open_model(path).rank == 4


def test_it_opens_from_wherever_xarray_does(tmp_path, model):
    file, store = save(model, tmp_path / "my m.nc"), save(model, tmp_path / "m.zarr")
    flat = shutil.make_archive(tmp_path / "flat", "zip", store)
    nested = shutil.make_archive(tmp_path / "nested", "zip", tmp_path, "m.zarr")
    fsspec.filesystem("memory").pipe("/models/m.nc", file.read_bytes())
    with file.open("rb") as opened, zarr.storage.ZipStore(flat, mode="r") as zipped:
        for source in (
            *(opened, io.BytesIO(file.read_bytes()), file.read_bytes(), "memory://models/m.nc"),
            *(file.as_uri(), f"file://{file}", store.as_uri()),
            *(flat, nested, zipped, f"zip::{flat}", io.BytesIO(Path(flat).read_bytes())),
        ):
            xr.testing.assert_identical(xk.open_model(source).spectrum, model.spectrum)


def test_what_is_not_damaged_is_not_called_so(tmp_path, model):
    file = save(model, tmp_path / "m.nc")
    (tmp_path / "notes.txt").write_text("hello")
    with zipfile.ZipFile(tmp_path / "notes.zip", "w") as archive:
        archive.write(tmp_path / "notes.txt")
    with file.open("rb") as closed:
        pass
    with file.open() as text:
        for source in (
            closed,
            text,
            7,
            tmp_path,
            tmp_path / "notes.txt",
            tmp_path / "notes.zip",
            "nonesuch://m.nc",
            zarr.storage.MemoryStore(),
        ):
            with pytest.raises((xk.DataError, FileNotFoundError)) as caught:
                xk.open_model(source)
            assert "or damaged" not in str(caught.value)


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize(
    "alter",
    [
        lambda file: file["period"].__setitem__(0, 12),
        lambda file: file["modes_real"].__setitem__((0, 1, 1), 12),
        lambda file: file["period"].setncattr("units", "years"),
        lambda file: file["decay_time"].setncattr("scale_factor", 2.0),
        lambda file: file.setncattr("time_step", 3.0),
    ],
)
def test_what_other_programs_read_is_checked(tmp_path, model, alter, old):
    path = save(model, tmp_path / "m.nc")
    if old:
        shutil.copy(Path(__file__).parents[1] / "formats" / "1.nc", path)
    with netCDF4.Dataset(path, "a") as file:
        file.history = "a note does no harm"
    xk.open_model(path)
    with netCDF4.Dataset(path, "a") as file:
        alter(file)
    with pytest.raises(xk.DataError, match="altered"):
        xk.open_model(path)


THREADED = """
import sys, threading, xarray as xr, xkoopman as xk
from concurrent.futures import ThreadPoolExecutor
path, done = sys.argv[1], threading.Event()
data = xr.open_dataarray(sys.argv[2], chunks={"time": 5})
def read():
    while not done.is_set():
        data.sum().compute()
def work(number):
    model = xk.open_model(path)
    (model.to_zarr if path.endswith("zarr") else model.to_netcdf)(path)
    model.to_netcdf(f"{path}.{number}")
    return model.rank
with ThreadPoolExecutor(9) as pool:
    reading = pool.submit(read)
    try:
        assert set(pool.map(work, range(int(sys.argv[3])))) == {4}
    finally:
        done.set()
    reading.result()
"""


@pytest.mark.slow
@CONTAINERS
def test_threads_and_processes_open_and_save_while_dask_reads(tmp_path, model, suffix):
    field().to_netcdf(tmp_path / "data.nc", encoding={"sst": {"chunksizes": (5, 5, 8)}})
    path = save(model, tmp_path / f"m{suffix}")
    saves = 16 if suffix == ".nc" else 4
    both = [start(THREADED, path, tmp_path / "data.nc", saves) for _ in range(2)]
    assert [exit_code(each) for each in both] == [0, 0]
