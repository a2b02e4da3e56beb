"""Lazy results are ordinary dask arrays: they can be written, and equal calls have equal names."""

import subprocess
import sys
import threading
import tracemalloc

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from signals import CountedReads, field, labelled, mixed, months, red

from xkoopman import capacity
from xkoopman.cli.main import main

MAP = {"delays": 1, "rank": 1}
CALLS = {
    "smooth": lambda model, data: model.smooth(data),
    "smooth modes": lambda model, data: model.smooth(data, 0, causal=True),
    "reconstruct": lambda model, data: model.reconstruct(data),
    "eigenfunctions": lambda model, data: model.eigenfunctions(data),
    "causal": lambda model, data: model.eigenfunctions(data, causal=True),
    "hindcast": lambda model, data: model.hindcast(data, 5),
    "hindcast members": lambda model, data: model.hindcast(data, 2, members=3, seed=0),
    "forecast": lambda model, data: model.forecast(data, 31),
    "members": lambda model, data: model.forecast(data, 30, members=51, seed=0),
    "spread": lambda model, data: model.spread(data, 101),
    "simulate": lambda model, data: model.simulate(data.sizes["time"], members=7, seed=0),
    "power": lambda model, data: model.power_spectrum(),
    "map": lambda model, data: data.koopman.local_spectra(["lat", "lon"], **MAP, level=0.9),
    "anomalies": lambda model, data: data.koopman.local_spectra(["lon", "lat"], **MAP, detrend=1),
    "windows": lambda model, data: data.koopman.local_spectra("lon", **MAP, window=90, stride=13),
    "embed": lambda model, data: data.koopman.embed(2),
    "dual": lambda model, data: data.koopman.dual(1, powers=2),
}


@pytest.fixture
def small_chunks(monkeypatch):
    """Have small results cut up, and left lazy, as large ones would be."""
    monkeypatch.setattr(capacity, "RESULT_CHUNK", 3001)
    monkeypatch.setattr(capacity, "FILTERED", 2000)
    monkeypatch.setattr(capacity, "WIDE_TASK", 1500)
    monkeypatch.setattr(capacity, "MAP_SUMS", 150)
    monkeypatch.setattr(capacity, "LARGE_RESULT", 100)


def as_dataset(result):
    return result.to_dataset(name="result") if isinstance(result, xr.DataArray) else result


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xkoopman.KoopmanWarning")
@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("call", CALLS)
@settings(max_examples=4, phases=[Phase.generate])
@given(
    shape=st.tuples(st.integers(301, 500), st.integers(2, 5), st.integers(3, 7)),
    chunks=st.tuples(st.integers(37, 300), st.integers(1, 5), st.integers(2, 7)),
    kind=st.sampled_from(["shuffled", "runs", "backwards", "uneven", "plain"]),
    eofs=st.sampled_from([4, None]),
)
def test_every_lazy_result_is_written_and_read_back(
    tmp_path_factory, call, shape, chunks, kind, eofs
):
    data, options = field(shape[0], shape[1:]), {"delays": 1, "rank": 3, "eofs": eofs}
    data[100:103] = np.nan
    if kind == "runs":
        data = xr.concat([data.roll(time=50 * at) for at in range(3)], "run").expand_dims(
            start=2, axis=1
        )
        options["realizations"] = ["run", "start"]
    model = data.koopman.fit(**options)
    order = {"backwards": np.s_[::-1], "shuffled": np.random.default_rng(0).permutation(shape[0])}
    data = data.isel(time=order.get(kind, np.s_[:]))
    lazy = data.chunk(dict(zip(("time", "lat", "lon"), chunks, strict=True)))
    lazy = lazy.chunk(time=(7, shape[0] - 57, 50)) if kind == "uneven" else lazy
    lazy = lazy.chunk(run=2, start=1) if kind == "runs" else lazy
    result, folder = as_dataset(CALLS[call](model, lazy)), tmp_path_factory.mktemp("lazy")
    assert all(each.chunks for each in result.values() if each.ndim)
    result.to_zarr(folder / "x.zarr", consolidated=False, zarr_format=2)
    result.to_netcdf(folder / "x.nc", auto_complex=True)
    expected, opening = as_dataset(CALLS[call](model, data)), {"decode_timedelta": False}
    for back in (
        xr.load_dataset(folder / "x.zarr", engine="zarr", consolidated=False, **opening),
        xr.load_dataset(folder / "x.nc", auto_complex=True, **opening),
    ):
        xr.testing.assert_allclose(back, expected, atol=1e-7)


def test_the_size_that_zarr_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = field(3001, (50, 60)).astype("float32")
    model = data[:300].koopman.fit(delays=1, rank=4, eofs=4)
    model.smooth(data.chunk(time=500)).to_zarr("smooth.zarr", consolidated=False)
    assert xr.open_zarr("smooth.zarr", consolidated=False).sst[-1].count() == 2998
    model.to_netcdf("m.nc")
    data[-200:].to_netcdf("sst.nc")
    flags = ["--steps", "30", "--members", "51", "-o", "out.zarr"]
    assert main(["forecast", "m.nc", "sst.nc", *flags]) == 0
    assert xr.open_zarr("out.zarr").sst.count() == 51 * 30 * 2998


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("call", CALLS)
def test_equal_calls_have_equal_tokens_and_others_do_not(call):
    def token(scale, rank=4):
        data = scale * field(400, (2, 3))
        model = data.koopman.fit(delays=1, rank=rank, eofs=4, deseasonalize=True)
        result = as_dataset(CALLS[call](model, data.chunk(time=100)))
        return [each.data.name for each in result.values()]

    first = token(1)
    assert first == token(1)
    assert not set(first) & set(token(2))
    if call not in ("map", "anomalies", "windows", "embed", "dual"):
        assert not set(first) & set(token(1, rank=2))


def test_members_without_a_seed_differ_from_call_to_call():
    data = field().chunk(time=100)
    model = data.koopman.fit(delays=1, rank=4)
    first, second = dask.compute(*(model.forecast(data, 2, members=2) for _ in range(2)))
    assert not first.equals(second)


def test_building_a_hindcast_with_a_forcing_computes_nothing():
    forcing = labelled(red(5000, 0.3, 1), months(5000, "1700"), "rain")
    data = labelled(mixed(5000, 8), forcing.time) + forcing
    model, counted = data.koopman.fit(delays=1, rank=4, forcing=forcing), CountedReads(data, 500)
    tracemalloc.start()
    hindcast = model.hindcast(counted.data, 365, forcing=forcing)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not counted.reads
    assert peak < hindcast.nbytes / 20
    expected = model.forecast(data[:4000], 365, forcing=forcing)
    np.testing.assert_allclose(hindcast[3999], expected, atol=1e-9)
    assert hindcast[-10].notnull().all("a").sum() == 9


@pytest.mark.parametrize(
    ("settings", "most"), [({"scheduler": "sync"}, 0), ({"num_workers": 1}, 1)]
)
def test_work_in_memory_obeys_the_settings_of_dask(settings, most, monkeypatch):
    threads, isnan, data = set(), np.isnan, labelled(mixed(600_000, 6))
    monkeypatch.setattr(
        np, "isnan", lambda *x, **y: (threads.add(threading.get_ident()), isnan(*x, **y))[1]
    )
    with dask.config.set(settings):
        data.koopman.fit(delays=1, rank=4).smooth(data)
        data.koopman.local_spectra("a", delays=1, rank=1)
    assert len(threads - {threading.get_ident()}) == most


QUERY_PLANNING = """
import dask
dask.config.set({"array.query-planning": True})
import xkoopman as xk
data = xk.datasets.ocean(300).data
print(data.koopman.fit(delays=1, rank=2).smooth(data).shape)
try:
    data.chunk(time=100).koopman.fit(delays=1, rank=2)
except xk.DataError as error:
    print(error)
"""


@pytest.mark.slow
def test_query_planning_is_named():
    said = subprocess.check_output([sys.executable, "-c", QUERY_PLANNING], text=True)
    assert said.startswith("(300, 18, 36)")
    assert "array.query-planning" in said
