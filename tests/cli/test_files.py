"""Many files make one record, and what cannot be read or written gets one message."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from signals import field

import xkoopman as xk
from xkoopman.cli.files import Opening, expand, open_inputs
from xkoopman.cli.main import main

SETTINGS = ["--delays", "2", "--rank", "4"]


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return field(600).assign_coords(time=pd.date_range("2000", periods=600))


@pytest.fixture
def refusal(capsys):
    def message(*arguments):
        assert main(["fit", *arguments]) == 1
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return message


def opened(*paths, **how):
    return open_inputs(expand(paths), [], None, None, Opening(**how))[0].compute()


def numbered(data, names):
    for name, rows in zip(names, np.split(np.arange(600), len(names)), strict=True):
        data[rows].drop_vars("time").to_netcdf(name)
    return names


def test_files_without_stamps_are_joined_by_their_numbers(data):
    names = numbered(data, [f"out_{n}.nc" for n in range(12)])
    np.testing.assert_array_equal(opened("out_*.nc"), data)
    np.testing.assert_array_equal(opened(*names), data)
    for shell in (sorted(names), sorted(names, key=lambda name: name.replace(".", ""))):
        with pytest.warns(xk.KoopmanWarning, match="out_0.nc, out_1.nc, out_2.nc"):
            np.testing.assert_array_equal(opened(*shell), data)


def test_an_order_of_the_users_own_is_kept(data):
    np.testing.assert_array_equal(opened(*numbered(data, ["10.nc", "9.nc", "8.nc"])), data)


def test_a_dot_that_may_be_a_decimal_point_gets_a_warning(data):
    numbered(data, ["t0.25.nc", "t0.5.nc"])
    with pytest.warns(xk.KoopmanWarning, match="by their numbers"):
        np.testing.assert_array_equal(opened("t*.nc"), data)


def test_auxiliary_times_order_the_files(data):
    data = data.rename(time="step").assign_coords(date=("step", data.time.values)).drop_vars("step")
    data[300:].to_netcdf("a.nc")
    data[:300].to_netcdf("b.nc")
    np.testing.assert_array_equal(opened("?.nc"), data)


@pytest.mark.parametrize("name", ["date", "nav_lat"])
def test_variables_whose_coordinates_disagree_are_refused(data, refusal, name):
    data = data.assign_coords(
        date=data.time.variable.to_base_variable(), nav_lat=data.lat + data.lon
    )
    data = data.drop_vars("time")
    data.rename("u").assign_coords(height=2).to_netcdf("u.nc")
    data.rename("v").assign_coords(height=10).to_netcdf("v.nc")
    assert "height" not in opened("u.nc", "v.nc").coords
    shift = np.timedelta64(9, "D") if name == "date" else 9
    data.rename("v").assign_coords({name: data[name] + shift}).to_netcdf("v.nc")
    assert f"{name!r}" in refusal("u.nc", "v.nc")


def test_two_stations_are_not_one_series(data, refusal):
    data[:300, 0].to_netcdf("a.nc")
    data[300:, 1].to_netcdf("b.nc")
    assert "'lat'" in refusal("a.nc", "b.nc")


def test_areas_that_disagree_are_refused(data, refusal):
    for n, part in enumerate((data[:300], data[300:])):
        part.to_dataset().assign(area=1 + data.lon + n).to_netcdf(f"{n}.nc")
    assert "disagree about 'area'" in refusal("?.nc", "--weights", "area")


@pytest.mark.parametrize("other", ["sst", "wind"])
def test_latitudes_in_single_precision_are_the_same(data, other):
    data = data.assign_coords(lat=data.lat + 0.1)
    first, second = (data[:300], data[300:]) if other == "sst" else (data, data**2)
    first.to_netcdf("b.nc")
    second = second.to_dataset(name=other).assign(area=90 + data.lat)
    second.assign_coords(lat=data.lat.astype("f4")).to_netcdf("a.nc")
    whole, weights = open_inputs(expand(["b.nc", "a.nc"]), [], "area", None, Opening())
    np.testing.assert_array_equal(whole if other == "sst" else whole.sst, data)
    np.testing.assert_array_equal(whole.lat, data.lat)
    np.testing.assert_array_equal(weights.lat, data.lat)


def test_a_fine_grid_that_is_shifted_is_not_rounded(data, refusal):
    data = data.rename(lon="x")
    for n, part in enumerate((data[:300], data[300:])):
        part.assign_coords(x=5e6 + n + np.arange(8)).to_netcdf(f"{n}.nc")
    assert "'x'" in refusal("?.nc")


@pytest.mark.parametrize("name", ["tree.nc", "tree.zarr", "tree.zip"])
def test_a_group_inherits_coordinates(data, name):
    bare = data.drop_vars(list(data.coords)).to_dataset()
    groups = {"/": data.time.coords.to_dataset(), "sea": data.lat.coords.to_dataset()}
    tree = xr.DataTree.from_dict(groups | {"sea/top": bare})
    tree.to_netcdf(name) if name == "tree.nc" else tree.to_zarr("tree.zarr", consolidated=False)
    if name == "tree.zip":
        shutil.make_archive("tree", "zip", ".", "tree.zarr")
    xr.testing.assert_equal(opened(name, group="/sea/top"), data.drop_vars("lon"))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("folders", [("data.zarr", "."), (".", "data.zarr")])
def test_a_zipped_store_is_opened(data, version, folders):
    data.to_dataset().to_zarr("data.zarr", consolidated=False, zarr_format=version)
    xr.testing.assert_equal(opened(shutil.make_archive("zipped", "zip", *folders)), data)


def test_a_zip_named_nc_and_a_table_are_named(data, refusal):
    data.to_netcdf("data_0.nc")
    with zipfile.ZipFile("my download.nc", "w") as archive:
        archive.write("data_0.nc")
    assert re.search("zip archive.*data_0.nc", refusal("my download.nc"))
    data[:, 2, 3].to_series().to_csv("a.csv")
    assert re.search("a.csv cannot be read.*pandas.read_csv", refusal("a.csv"))


def test_a_damaged_input_is_called_so(data, refusal):
    data.to_netcdf("data.nc", encoding={"sst": {"zlib": True}})
    whole = Path("data.nc").read_bytes()
    half = len(whole) // 2
    for damaged in (whole[:half], whole[:half] + bytes(99) + whole[half + 99 :]):
        Path(name := f"{len(damaged)}.nc").write_bytes(damaged)
        assert "HDF error" in refusal(name)


def test_an_input_is_not_replaced_through_its_url(data, refusal, tmp_path):
    data.to_netcdf("data.nc")
    assert "is an input" in refusal("data.nc", "-o", f"file://{tmp_path}/data.nc")


def test_any_attributes_of_zarr_reach_a_netcdf_forecast(data):
    odd = {"nested": {"a": [1, None]}, "none": None, "on": True, "rows": [[1], [2, 3]]}
    odd |= {"mixed": [1, "a"], "huge": 2**70}
    data = data.assign_attrs(odd | {"a/b": 1, "NAME": "x", "pair": [1, 2.5], "empty": []})
    data.lat.attrs = odd
    data.to_dataset().to_zarr("data.zarr", consolidated=False)
    assert main(["fit", "data.zarr", *SETTINGS, "-o", "m.nc"]) == 0
    assert main(["forecast", "m.nc", "data.zarr", "--steps", "2", "-o", "f.nc"]) == 0
    found = xr.load_dataset("f.nc")
    for attrs in (found.sst.attrs, found.lat.attrs):
        assert {key: json.loads(attrs[key]) for key in odd} == odd
    assert (found.sst.a_b, found.sst.NAME_, list(found.sst.pair)) == (1, "x", [1, 2.5])


LIMITED = """
import resource, sys
if "--plot" in sys.argv:
    import matplotlib.pyplot  # it may write a cache of fonts
from xkoopman.cli.main import main
resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.slow
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux")
@pytest.mark.parametrize("output", ["m.nc", "m.zarr", "m.png", "f.nc", "f.zarr", None])
def test_a_full_disk_gives_one_message_and_keeps_the_earlier_file(data, output):
    def contents():
        return {each: each.is_file() and each.read_bytes() for each in Path().rglob("*")}

    data.to_netcdf("data.nc")
    command = ["fit", "data.nc", *SETTINGS]
    if output and output.startswith("f"):
        assert main([*command, "-o", "m.nc"]) == 0
        command = ["forecast", "m.nc", "data.nc", "--steps", "90"]
    command += ["--plot" if output == "m.png" else "-o", output] if output else []
    assert main(command) == 0
    before = contents()
    with Path(os.devnull if output else "/dev/full").open("w") as printed:
        done = subprocess.run(
            [sys.executable, "-B", "-c", LIMITED, *command],
            env=os.environ | {"PYTHONUNBUFFERED": ""},
            stdout=printed,
            stderr=subprocess.PIPE,
            text=True,
        )
    assert done.returncode == 1
    expected = f"Cannot write .*{output} .*room" if output else "No space"
    assert re.fullmatch(f"xkoopman: error: .*{expected}.*\n", done.stderr)
    assert contents() == before


@pytest.mark.slow
def test_a_zipped_store_reaches_a_cluster(data, client):
    data.to_dataset().to_zarr("data.zarr", consolidated=False)
    path = shutil.make_archive("zipped", "zip", "data.zarr")
    assert main(["fit", path, *SETTINGS, "--scheduler", client.scheduler.address]) == 0
