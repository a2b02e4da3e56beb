"""The examples and the manual run as written, and the package is as the manual says."""

import inspect
import re
import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from figures import panels

import xkoopman as xk
from xkoopman.accessor import KoopmanAccessor
from xkoopman.plots import Plots

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?"


def output_of(folder, *arguments):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("paper.py --seeds 1", "Stuart–Landau, 399 delays"),
        ("sst_hindcast.py", r"\n +0 +4[678]\.\d \["),
        ("cluster.py", "4788 windows"),
    ],
)
def test_examples(tmp_path, command, expected):
    script, *options = command.split()
    text = output_of(tmp_path, ROOT / "examples" / script, *options)
    assert re.search(expected, text)
    assert all((tmp_path / name).exists() for name in re.findall(r"Wrote (\S+)", text))


def period(names):
    return names["model"].oscillations().period[0]


def error(found, truth):
    return np.sqrt(((found - truth) ** 2).mean())


# For each page: a number from its variables, and the bounds that the page's story needs.
GALLERY = {
    "01_oscillation": (period, 40, 55),
    "02_field": (period, 44, 52),
    "03_forecast": (lambda x: x["skill"].scores()[0, 0, 0], 0.5, 0.65),
    "04_gaps": (lambda x: error(x["filled"], x["clean"]), 0, 0.1),
    "05_today": (lambda x: abs(x["event"]).max(), 1, 4),
    "06_forcing": (lambda x: x["model"].response().sel(forcing="rain"), 0.25, 0.35),
    "07_changing_memory": (lambda x: np.ptp(x["ours"].decay_time[0, :, 0].values), 0, 4),
    "08_memory_map": (lambda x: error(x["maps"]["local_spectra"], x["memory"]), 0, 0.05),
    "09_optimal_growth": (lambda x: x["lead"], 5, 9),
    "10_large_data": (period, 44, 52),
    "11_mechanisms": (lambda x: error(x["matrices"]["xkoopman"], x["true"]), 0, 0.05),
    "12_nonlinear": (lambda x: x["found"], 40, 60),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", sorted((ROOT / "examples").glob("plot_*.py")), ids=lambda x: x.stem
)
def test_a_page_of_the_gallery_draws_its_result_with_no_warning(script):
    number, low, high = GALLERY[script.stem.removeprefix("plot_")]
    assert low <= number(runpy.run_path(script)) <= high
    assert all(panels(plt.figure(number)) for number in plt.get_fignums())
    assert plt.get_fignums()


@pytest.mark.slow
def test_the_darwin_example(tmp_path):
    rows = output_of(tmp_path, ROOT / "examples" / "darwin.py").splitlines()[1:4]
    _, robust, hankel = np.array([row.split() for row in rows], float).T
    np.testing.assert_allclose(robust, 12, atol=0.6)
    np.testing.assert_allclose(hankel, [29, 143, 404], atol=1)


@pytest.mark.slow
def test_the_sst_example_takes_a_file(tmp_path, real_data):
    text = output_of(
        tmp_path, ROOT / "examples" / "sst_hindcast.py", real_data / "kaplan_sst_pacific.nc"
    )
    assert re.search(r"\n +6 +0\.[56]\d +0\.4\d", text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_links_resolve(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for code, shown in re.findall(BLOCK, text, re.DOTALL):
        if re.search("import (climpred|cartopy)", code):  # these download
            compile(code, page.name, "exec")
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", xk.KoopmanWarning)
            exec(code, names)
        warned = "".join(f"KoopmanWarning: {each.message}\n" for each in caught)
        printed = capsys.readouterr().out
        assert (warned + printed * bool(shown)).split() == shown.split()
    for link, anchor in re.findall(r"\]\(([^)#:]*)(?:#([\w-]+))?\)", text):
        target = page.parent / link if link else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w-]", "", each.lower().replace(" ", "-")) for each in headings
            ]


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for owner in (xk, xk.datasets, KoopmanAccessor, xk.Gram, xk.Model, xk.Skill, Plots):
        for name in getattr(owner, "__all__", vars(owner)):
            if not name.startswith("_"):
                assert re.search(rf"`[\w.]*\b{name}\b", reference), name
                assert inspect.getdoc(getattr(owner, name)), name


def test_importing_loads_nothing_that_is_slow(tmp_path):
    loaded = output_of(tmp_path, "-c", "import sys, xkoopman.cli.main; print(*sys.modules)").split()
    slow = {"dask", "matplotlib", "netCDF4", "scipy.linalg", "scipy.sparse", "scipy.signal", "zarr"}
    assert not slow & {*loaded}
