"""Wide fields in every layout, on every scheduler."""

import subprocess
import sys
import time
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import reference
import xarray as xr
from signals import CountedReads, field, labelled, mixed, months
from threadpoolctl import threadpool_info

import xkoopman as xk
from xkoopman import capacity

WIDE = {"delays": 2, "rank": 4, "eofs": 10}


@pytest.fixture(scope="module")
def wide():
    """Too large on both sides for an exact decomposition, with a slowly falling spectrum."""
    random = np.random.default_rng(0)
    data = field(2100, (30, 50))
    red = (
        random.standard_normal((2100, 200))
        / np.sqrt(np.arange(1, 201))
        @ random.standard_normal((200, 1500))
    )
    return (data + red.reshape(data.shape)).astype("float32")


@pytest.fixture
def small_tasks(monkeypatch):
    """Have a small field cut up as a large one would be."""
    monkeypatch.setattr(capacity, "WIDE_TASK", 2**17)


@pytest.mark.slow
@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("chunks", [(300, 30, 50), (2100, 7, 11), (1, 30, 50), (500, 10, 25)])
def test_layouts_agree_within_four_reads(wide, small_tasks, monkeypatch, chunks, single):
    if single:
        monkeypatch.setattr(capacity, "LARGE_RECORD", 0)
    counted = CountedReads(wide, chunks)
    model = counted.data.koopman.fit(**WIDE)
    assert counted.most <= 4
    assert reference.distance(model.eigenvalues, wide.koopman.fit(**WIDE).eigenvalues) < (
        1e-5 if single else 1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("single", [False, True])
def test_streamed_eofs_capture_the_variance_of_exact_ones(wide, monkeypatch, single):
    if single:
        monkeypatch.setattr(capacity, "LARGE_RECORD", 0)
    gram = wide.koopman.gram(delays=0, eofs=10, dual=xk.Dual(gap=0), weights=None)
    exact = reference.principal_components(wide.values, 10)[:-1].var(axis=0).sum()
    assert 0.995 < np.trace(gram.g0) / exact < 1.0001


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data has scattered")
@pytest.mark.parametrize(
    "options", [{}, {"deseasonalize": True, "detrend": True}, {"center": False}]
)
def test_tiles_agree_with_slabs_on_awkward_data(wide, small_tasks, options):
    data = wide.where(np.random.default_rng(0).random(wide.shape) > 0.05)
    data[700:720] = np.nan
    both = xr.Dataset({"sst": data, "index": data[:, 5, 5].drop_vars(["lat", "lon"])})
    tiled = both.chunk(lat=8, lon=9)
    models = [each.koopman.fit(**WIDE, weights="coslat", **options) for each in (both, tiled)]
    assert reference.distance(*(model.eigenvalues for model in models)) < 1e-8
    xr.testing.assert_allclose(models[0].modes, models[1].modes, atol=1e-7)
    xr.testing.assert_allclose(
        models[0].eigenfunctions(both), models[0].eigenfunctions(tiled), atol=1e-9
    )


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("chunks", [{"time": 300}, {"lat": 7}])
def test_a_field_without_land_or_offset_gives_the_same(
    wide, small_tasks, monkeypatch, chunks, single
):
    if single:
        monkeypatch.setattr(capacity, "LARGE_RECORD", 0)
    sea = wide[:, 1:].astype("float32" if single else float).chunk(chunks)
    near, far = ((sea + offset).koopman.fit(**WIDE, weights="coslat") for offset in (-12, 100))
    assert reference.distance(near.eigenvalues, far.eigenvalues) < (1e-5 if single else 1e-9)


@pytest.mark.slow
def test_hundreds_of_files(tmp_path):
    data = field(400)
    for number in range(200):
        data[2 * number : 2 * number + 2].to_netcdf(tmp_path / f"{number:03}.nc")
    with xr.open_mfdataset(sorted(tmp_path.iterdir())) as files:
        found = files.koopman.fit(**WIDE).eigenvalues
    assert reference.distance(found, data.koopman.fit(**WIDE).eigenvalues) < 1e-9


def peak_bytes(work):
    tracemalloc.start()
    try:
        with dask.config.set(scheduler="synchronous"):
            work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_large_file_opened_without_chunks_is_streamed(tmp_path):
    values = np.tile(mixed(100_000, 8), (50, 1))
    labelled(values).to_netcdf(tmp_path / "long.nc")
    with xr.open_dataarray(tmp_path / "long.nc") as data:
        assert peak_bytes(lambda: data.koopman.gram(delays=1)) < values.nbytes / 2


@pytest.mark.slow
@pytest.mark.parametrize("job", ["gram", "map"])
def test_no_array_is_as_long_as_the_record(job):
    def peak(steps):
        values = da.random.default_rng(0).standard_normal((steps, 2), chunks=(250_000, 2))
        data = labelled(values, np.arange(steps).astype("datetime64[s]"))
        if job == "map":
            return peak_bytes(lambda: data.koopman.local_spectra("a", delays=2, rank=1).compute())
        return peak_bytes(lambda: data.koopman.gram(delays=2))

    # Python's own tables grow now and then, by megabytes at once.
    assert min(peak(10_000_000), peak(10_000_000)) < 1.25 * peak(1_000_000)


@pytest.mark.parametrize("scheduler", ["threads", "synchronous", "processes"])
def test_local_schedulers(scheduler):
    data = field(400, (3, 4))
    with dask.config.set(scheduler=scheduler, num_workers=2):
        found = data.chunk(time=90).koopman.fit(delays=2, rank=4).eigenvalues
    assert reference.distance(found, data.koopman.fit(delays=2, rank=4).eigenvalues) < 1e-10


def test_blas_keeps_to_one_thread_in_tasks_and_is_restored(monkeypatch):
    def threads():
        return max(pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"])

    before, seen = threads(), []

    original = np.isnan
    monkeypatch.setattr(
        np, "isnan", lambda x, **out: (seen.append(threads()), original(x, **out))[1]
    )
    labelled(mixed(300, 2)).chunk(time=100).koopman.gram(delays=1)
    assert min(seen) == 1
    assert threads() == before


def test_oversized_settings_are_refused_before_any_read():
    counted = CountedReads(labelled(np.zeros((300, 5000))), (100, 5000))
    with pytest.raises(xk.DataError, match=r"55000 rows.* GB.*eofs.*fewer delays"):
        counted.data.koopman.fit(delays=10, eofs=None)
    assert not counted.reads


def test_8192_rows_are_allowed():
    assert labelled(mixed(17_000)).koopman.gram(delays=8191).n_samples == 17_000 - 16_384


def test_the_active_client_does_the_work(client, wide, small_tasks, tmp_path, capsys):
    wide.to_zarr(
        tmp_path / "wide.zarr", encoding={"sst": {"chunks": (150, 30, 50)}}, consolidated=False
    )
    stored = xr.open_zarr(tmp_path / "wide.zarr", consolidated=False).sst
    local = wide.koopman.fit(**WIDE)
    client.get_task_stream()
    model = stored.koopman.fit(**WIDE, progress=True)
    assert any("koopman" in str(task["key"]) for task in client.get_task_stream())
    narrow = stored[:, 3, :4].persist()
    assert narrow.koopman.gram(delays=1).n_samples == 2096
    spectra = narrow.koopman.local_spectra("lon", delays=4, rank=2).compute()
    xr.testing.assert_allclose(
        model.forecast(stored, 2).compute(), local.forecast(wide, 2), atol=1e-6
    )
    assert reference.distance(model.eigenvalues, local.eigenvalues) < 1e-9
    xr.testing.assert_allclose(
        spectra, wide[:, 3, :4].koopman.local_spectra("lon", delays=4, rank=2)
    )
    assert "reading: 100%" in capsys.readouterr().err


@pytest.mark.slow
def test_losing_a_worker_changes_no_eof(client, wide, small_tasks, tmp_path):
    def dies_once(block, block_id):
        import os

        if block_id[0] == 9:
            with (tmp_path / "reads").open("a") as log:
                log.write(".")
            if (tmp_path / "reads").read_text() == ".":
                os._exit(1)
        return block

    lazy = wide.chunk(time=150)
    fragile = lazy.copy(data=lazy.data.map_blocks(dies_once, meta=lazy.data._meta))
    found = fragile.koopman.fit(**WIDE).eigenvalues
    assert len((tmp_path / "reads").read_text()) > 1
    assert reference.distance(found, wide.koopman.fit(**WIDE).eigenvalues) < 1e-9
    client.wait_for_workers(2, timeout=60)


@pytest.mark.slow
def test_losing_a_worker_changes_nothing(client, tmp_path):
    def dies_once(block, block_id):
        import os

        if block_id[0] == 20 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return block

    data = labelled(mixed(3_000_000, 4))
    data.to_zarr(
        tmp_path / "long.zarr", encoding={"x": {"chunks": (100_000, 4)}}, consolidated=False
    )
    stored = xr.open_zarr(tmp_path / "long.zarr", consolidated=False).x
    fragile = stored.copy(data=stored.data.map_blocks(dies_once, meta=stored.data._meta))
    found = fragile.koopman.gram(delays=3, progress=True)
    assert (tmp_path / "died").exists()
    np.testing.assert_allclose(found.g1, data.koopman.gram(delays=3).g1, rtol=1e-10)
    client.wait_for_workers(2, timeout=60)


SLOW_FIT = """
import sys, time, dask, dask.array as da, xarray as xr, xkoopman
def slow(block):
    with open(sys.argv[1], "a") as log:
        log.write(".")
    time.sleep(0.1)
    return block
values = da.random.default_rng(0).random((int(sys.argv[2]) * 2**19, 1), chunks=2**19)
data = xr.DataArray(values.map_blocks(slow, meta=values._meta), dims=("time", "a"))
with dask.config.set(num_workers=2):
    data.koopman.gram(delays=1)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
@pytest.mark.parametrize(
    ("chunks", "terminal", "shown"), [(50, True, True), (1, True, False), (50, False, False)]
)
def test_a_bar_appears_only_for_long_work_on_a_terminal(tmp_path, chunks, terminal, shown):
    import os
    import pty
    import termios

    reader, writer = pty.openpty() if terminal else os.pipe()
    if terminal:
        termios.tcsetwinsize(writer, (24, 100))
    subprocess.run(
        [sys.executable, "-c", SLOW_FIT, tmp_path / "log", str(chunks)], stderr=writer, check=True
    )
    os.write(writer, b"end")
    output = b""
    while not output.endswith(b"end"):
        output += os.read(reader, 65536)
    os.close(reader)
    os.close(writer)
    assert b"lagged sums" in output if shown else output == b"end"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_stops_the_reading(tmp_path):
    import signal

    log = tmp_path / "log"
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + SLOW_FIT
    with subprocess.Popen(
        [sys.executable, "-c", script, log, "1000"], stderr=subprocess.PIPE
    ) as fit:
        while not log.exists() and fit.poll() is None:
            time.sleep(0.05)
        fit.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in fit.communicate()[1]
    assert len(log.read_text()) < 100


def test_variables_may_be_chunked_differently():
    data = xr.Dataset(
        {
            name: labelled(mixed(500, 2, seed=1) + k, months(500)) ** (k + 1)
            for k, name in enumerate("uvw")
        }
    )
    uneven = data.assign(u=data.u.chunk(time=70), v=data.v.chunk(time=111, a=1))
    np.testing.assert_allclose(
        uneven.koopman.gram(delays=3).g1, data.koopman.gram(delays=3).g1, atol=1e-12
    )
