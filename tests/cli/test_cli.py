import ast
import gzip
import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from signals import field

import xkoopman as xk
from xkoopman.cli import fit as fit_command
from xkoopman.cli.main import main

SETTINGS = ["--delays", "2", "--rank", "4"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = field(900).to_dataset().assign(area=lambda x: 1 + abs(x.lat) + x.lon)
    data.to_netcdf("whole.nc")
    data.to_zarr("whole.zarr", consolidated=False)
    for name, start in zip("cab", (0, 300, 600), strict=True):
        data.isel(time=slice(start, start + 300)).to_netcdf(f"part-{name}.nc")
    return data


def run(*arguments):
    return subprocess.run(
        [sys.executable, "-m", "xkoopman", *arguments], capture_output=True, text=True
    )


@pytest.mark.slow
def test_the_demo_shows_the_bias_and_its_cure(tmp_path):
    done = run("demo")
    assert (done.returncode, done.stderr) == (0, "")
    rows = np.array(re.findall(r"decay time +(\S+) +(\S+) +(\S+)", done.stdout), float)
    true, robust, edmd = rows.T
    assert len(rows) == 2
    np.testing.assert_allclose(robust, true, rtol=0.15)
    assert (edmd < 0.7 * true).all()
    assert (tmp_path / "xkoopman-demo.png").stat().st_size


@pytest.mark.slow
def test_help_and_version():
    assert "--deseasonalize" in run("fit", "--help").stdout
    assert run("--version").stdout.strip() == f"xkoopman {xk.__version__}"


@pytest.mark.filterwarnings("default:The intervals of modes")
def test_el_nino(real_data, tmp_path, capsys):
    options = "--delays 11 --rank 6 --eofs 10 --no-deseasonalize --no-detrend -o m.nc --plot m.png"
    assert main(["fit", str(real_data / "kaplan_sst_pacific.nc"), *options.split()]) == 0
    assert re.search(r"39\.9 \[\d\d\.\d, \d\d\.\d\] +14\.2 \[", capsys.readouterr().out)
    assert xk.open_model("m.nc").rank == 6
    assert (tmp_path / "m.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "paths", [["whole.nc"], ["whole.zarr"], ["part-*.nc"], ["part-b.nc", "part-a.nc", "part-c.nc"]]
)
def test_inputs_and_options_reach_the_fit(files, paths):
    options = (
        "--var sst --eofs 5 --weights area --gap 2 --dual-delays 3 --detrend --no-whiten -o m.zarr"
    )
    assert main(["fit", *paths, *SETTINGS, *options.split()]) == 0
    expected = files.sst.koopman.fit(
        delays=2, rank=4, eofs=5, weights=files.area, dual=xk.Dual(2, 3), detrend=True, whiten=False
    )
    xr.testing.assert_allclose(xk.open_model("m.zarr").modes, expected.modes)


def test_undecodable_months(files, capsys):
    files.assign_coords(
        time=("time", np.arange(900.0), {"units": "months since 1900-01-01"})
    ).to_netcdf("iri.nc")
    assert main(["fit", "iri.nc", *SETTINGS]) == 0
    assert "time step 1 month" in capsys.readouterr().out


@pytest.mark.slow
def test_a_scheduler_does_the_work(client):
    client.get_task_stream()
    assert main(["fit", "whole.zarr", *SETTINGS, "--scheduler", client.scheduler.address]) == 0
    assert client.get_task_stream()


def test_a_scheduler_that_does_not_answer(capsys, monkeypatch):
    monkeypatch.setattr(fit_command, "_CONNECT_SECONDS", 0.5)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        assert (
            main(["fit", "whole.nc", "--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}"])
            == 1
        )
    assert "No dask scheduler answers" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.nc", "No file matches"),
        ("notes.txt", "cannot be read"),
        (".", "cannot be read"),
        ("whole.nc --var tos", "no variable 'tos'.*'sst', 'area'"),
        ("whole.nc --var area", "time dimension"),
        ("whole.nc --var sst --var area", "'area' is not numeric data along"),
        ("whole.nc part-a.nc", "duplicate.*--realizations.*--drop-duplicates"),
        ("whole.nc shifted.nc", "do not form one record"),
        ("named.nc renamed.nc", "variable 'name'"),
        ("whole.nc --weights areas", "--weights must"),
        ("whole.nc --delays some", "--delays must"),
        ("whole.nc --gap -1", "--gap must"),
        ("whole.nc --rank 999", "--rank 999.*largest is"),
        ("whole.nc --group ocean", "no group 'ocean'"),
        ("whole.nc --engine nonesuch", "nonesuch.*netcdf4"),
        # With a rank that cannot be met, these messages show that no fit was tried.
        ("whole.nc --rank 999 -o whole.nc", "is an input"),
        ("whole.zarr --rank 999 -o whole.zarr/m.nc", "is an input"),
        ("whole.nc --rank 999 -o whole.zarr", "not replaced"),
        ("whole.nc --rank 999 -o absent/m.nc", "does not exist"),
        ("whole.nc --rank 999 -o m.csv", "must end in"),
        ("whole.nc --rank 999 --plot m.doc", "image format"),
    ],
)
def test_a_mistake_gives_one_message(files, tmp_path, capsys, arguments, message):
    (tmp_path / "notes.txt").write_text("hello")
    files.assign_coords(lon=files.lon + 1).to_netcdf("shifted.nc")
    for name, start in (("named", 0), ("renamed", 450)):
        part = files.isel(time=slice(start, start + 450))
        part.assign_coords(name=("lat", np.arange(5) + start)).to_netcdf(f"{name}.nc")
    assert main(["fit", *arguments.split()]) == 1
    output = capsys.readouterr()
    assert re.fullmatch(f"xkoopman: error: .*{message}.*\n", output.err)
    assert not output.out


@pytest.mark.slow
def test_an_unknown_flag_gives_one_message():
    done = run("fit", "whole.nc", "--colour")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)


def fitted(*arguments):
    assert main(["fit", *arguments, *SETTINGS, "-o", "m.nc"]) == 0
    return xk.open_model("m.nc").eigenvalues


@pytest.mark.slow
def test_files_on_both_sides_of_the_year_2262_are_one_record():
    time = xr.date_range("2101", periods=2400, freq="MS", calendar="standard", use_cftime=True)
    data = field(2400).assign_coords(time=time)
    data[:1200].to_netcdf("century-1.nc")
    data[1200:].to_netcdf("century-2.nc")
    xr.testing.assert_allclose(
        fitted("century-*.nc"), data.koopman.fit(delays=2, rank=4).eigenvalues
    )


@pytest.mark.slow
def test_a_name_that_the_pipe_cannot_encode(files, monkeypatch):
    files.sst.rename("δ18O").to_netcdf("isotope.nc")
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    done = run("fit", "isotope.nc", *SETTINGS)
    assert done.returncode == 0, done.stderr
    assert "18O" in done.stdout


@pytest.mark.parametrize("name", ["grouped.nc", "grouped.zarr"])
def test_groups_are_named_and_can_be_picked(files, capsys, name):
    tree = xr.DataTree.from_dict({"ocean/monthly": files})
    tree.to_netcdf(name) if name.endswith("nc") else tree.to_zarr(name, consolidated=False)
    assert main(["fit", name]) == 1
    assert re.search("'ocean/monthly'.*--group", capsys.readouterr().err)
    xr.testing.assert_allclose(fitted(name, "--group", "ocean/monthly"), fitted("whole.nc"))


def test_files_that_overlap(files):
    files.isel(time=slice(295, 610)).to_netcdf("part-a.nc")
    xr.testing.assert_allclose(fitted("part-*.nc", "--drop-duplicates"), fitted("whole.nc"))


@pytest.mark.parametrize("flags", [[], ["--engine", "scipy"]])
def test_another_backend(files, tmp_path, flags):
    (tmp_path / "old.nc.gz").write_bytes(gzip.compress(files.to_netcdf(engine="scipy")))
    xr.testing.assert_allclose(fitted("old.nc.gz", *flags), fitted("whole.nc"))


def test_a_path_that_looks_like_a_setting_stays_as_it_is(capsys):
    assert main(["fit", "runs/detrend=True/sst.nc"]) == 1
    assert "No file matches runs/detrend=True/sst.nc." in capsys.readouterr().err


def test_no_message_of_a_fit_names_python():
    """Whatever is Python must be in a `Phrase` or a `Setting`, which have a flag for it."""
    package = Path(xk.__file__).parent
    folders = "covariance estimation fitting inputs preprocessing records statespace"
    paths = [path for folder in folders.split() for path in (package / folder).rglob("*.py")]
    checked = 0
    for path in (path for path in paths if path.stem not in ("updating", "embedding")):
        for text in messages(path):
            if not re.search(ONLY_IN_PYTHON, text):
                checked += 1
                assert not re.search(r"(?<!units)(?<=\w)=|\w\(|pandas\.|DataArray", text), text
    assert checked > 50


ONLY_IN_PYTHON = (
    "This Gram|must be an xarray|dual's source|koopman.gram|must be .coslat|^with xarray"
    # The command line takes no tables, and these cures need pandas anyway.
    "|^The (levels of the )?table|tells their rows apart|skiprows|as the time is|to_datetime"
)


def messages(path):
    """The sentences in a module that are not in a `Phrase`, with a 7 for each value."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    inner = [part for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values]
    inner += [node.value for node in nodes if isinstance(node, ast.Expr)]
    inner += [
        node.args[0]
        for node in nodes
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Phrase"
    ]
    for node in nodes:
        if isinstance(node, ast.JoinedStr | ast.Constant) and node not in inner:
            text = "".join(
                str(part.value) if isinstance(part, ast.Constant) else "7"
                for part in getattr(node, "values", [node])
            )
            if text.count(" ") > 4:
                yield text
