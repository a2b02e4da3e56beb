"""Fits within tasks, BLAS threads, notebooks and Ctrl-C."""

import asyncio
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import dask
import numpy as np
import pytest
import threadpoolctl
from processes import exit_code, start
from signals import CountedReads, field, labelled, mixed, red

import xkoopman as xk
from xkoopman.execution.resources import single_threaded_blas

pytestmark = pytest.mark.timeout(180)


@pytest.mark.slow
def test_fits_can_be_mapped_over_a_cluster(client):
    def eigenvalues(data):
        import xkoopman  # noqa: F401

        return data.chunk(time=500).koopman.fit(delays=3, rank=4).eigenvalues.values

    stations = [labelled(mixed(3000, 2, seed=seed)) for seed in range(5)]
    found = [future.result(timeout=90) for future in client.map(eigenvalues, stations)]
    expected = [each.koopman.fit(delays=3, rank=4).eigenvalues for each in stations]
    np.testing.assert_allclose(found, expected)


BLAS = """
import numpy as np, xarray as xr, threadpoolctl, xkoopman, scipy.linalg, warnings
warnings.simplefilter("ignore")
threadpoolctl.threadpool_limits(2)
data = xr.DataArray(np.random.default_rng(0).random((400_000, 8)), dims=("time", "a"))
def fails(error):
    def block(values, block_id):
        if block_id[0] == 9:
            raise error
        return values
    lazy = data.chunk(time=20_000)
    return lazy.copy(data=lazy.data.map_blocks(block, dtype=float))
for each in [data, *[data.chunk(time=20_000)] * 6, fails(OSError), fails(KeyboardInterrupt)]:
    try:
        each.koopman.fit(delays=3, rank=2)
        each.koopman.local_spectra("a", delays=1, rank=1).compute()
    except (OSError, KeyboardInterrupt):
        __import__("time").sleep(1)  # for the tasks that had begun
    print(*{pool["num_threads"] for pool in threadpoolctl.threadpool_info()}, end="")
"""


@pytest.mark.slow
def test_blas_threads_are_as_they_were():
    assert subprocess.check_output([sys.executable, "-c", BLAS], text=True) == "2" * 9


def test_the_end_of_one_task_leaves_the_limit_to_another():
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas")
    first, second = single_threaded_blas(), single_threaded_blas()
    before = {each["num_threads"] for each in libraries.info()}
    with ThreadPoolExecutor(1) as other:
        with first:
            other.submit(second.__enter__).result()
        assert {each["num_threads"] for each in libraries.info()} == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert {each["num_threads"] for each in libraries.info()} == before


def test_small_matrices_get_one_thread_of_blas(monkeypatch):
    def noting(function):
        def call(*arguments, **options):
            threads.update(each["num_threads"] for each in libraries.info())
            return function(*arguments, **options)

        return call

    data, threads = labelled(red(600)), set()
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas")
    monkeypatch.setattr(np.linalg, "svd", noting(np.linalg.svd))
    with libraries.limit(limits=2):
        data.koopman.fit()
        assert threads == {1}
        assert {each["num_threads"] for each in libraries.info()} == {2}


SLOW = """
import time, dask.array as da, xarray as xr, xkoopman
def slow(block):
    with open({log!r}, "a") as log:
        log.write(".")
    time.sleep(0.1)
    return block
values = da.random.default_rng(0).random(({chunks} * 2**20, 1), chunks=2**20)
data = xr.DataArray(values.map_blocks(slow, dtype=float), dims=("time", "a"))
"""


@pytest.mark.slow
def test_a_notebook_gets_a_progress_bar(tmp_path):
    from jupyter_client.manager import KernelManager

    manager, texts = KernelManager(transport="ipc", ip=str(tmp_path / "k")), []
    manager.start_kernel()
    kernel = manager.client()
    try:
        kernel.start_channels()
        kernel.wait_for_ready(60)
        code = SLOW.format(log=str(tmp_path / "log"), chunks=50)
        code += "import dask\nwith dask.config.set(num_workers=2): data.koopman.gram(delays=1)"
        reply = kernel.execute_interactive(
            code,
            timeout=120,
            output_hook=lambda each: texts.append(each["content"].get("text", "")),
        )
    finally:
        kernel.stop_channels()
        manager.shutdown_kernel(now=True)
    assert reply["content"]["status"] == "ok"
    assert "lagged sums: 100%" in "".join(texts)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGINT")
@pytest.mark.parametrize("progress", [False, True])
def test_ctrl_c_stops_a_cluster_and_leaves_it_usable(cluster, tmp_path, progress):
    log = tmp_path / "log"
    script = (
        SLOW.format(log=str(log), chunks=1000)
        + f"""
import os, signal, distributed
signal.signal(signal.SIGINT, signal.default_int_handler)
with distributed.Client({cluster.scheduler_address!r}):
    try:
        data.koopman.gram(delays=1, progress={progress})
    except KeyboardInterrupt:
        time.sleep(2)
        before = os.path.getsize({str(log)!r})
        time.sleep(1)
        assert os.path.getsize({str(log)!r}) == before
        assert data[:100].koopman.gram(delays=1).n_samples == 96
    else:
        raise AssertionError("The fit was not interrupted.")
"""
    )
    fit = start(script)
    while fit.is_alive() and not (log.exists() and log.stat().st_size > 5):
        time.sleep(0.05)
    os.kill(fit.pid, signal.SIGINT)
    assert exit_code(fit) == 0


@pytest.mark.parametrize(
    "options",
    [
        {"delays": 2, "rank": 31, "eofs": 10},
        {"delays": 1, "rank": 81, "eofs": None, "method": "edmd"},
        {"delays": 9, "rank": 7, "eofs": 3, "dual": xk.Dual(delays=1)},
        {"delays": 190, "rank": 30, "eofs": 2},
        {"rank": 300},
    ],
)
def test_a_rank_that_the_shapes_rule_out_costs_no_read(options):
    counted = CountedReads(field(), (100, 5, 8))
    with pytest.raises(xk.DataError, match="the largest is"):
        counted.data.koopman.fit(**options)
    assert not counted.reads


@pytest.fixture(scope="module")
def smoothing():
    """A call that takes several tasks in memory, and what it gives in one thread."""
    data = labelled(mixed(2000, 1200))
    model = xk.fit(data[:400], delays=1, rank=4, eofs=4)
    with dask.config.set(scheduler="synchronous"):
        return partial(model.smooth, data), model.smooth(data)


@pytest.mark.slow
def test_data_in_memory_stays_out_of_a_pool_of_processes(smoothing):
    with ProcessPoolExecutor(2) as pool, dask.config.set(scheduler="processes", pool=pool):
        np.testing.assert_allclose(smoothing[0](), smoothing[1])


def test_a_task_of_a_shared_pool_does_not_wait_for_that_pool(smoothing):
    with ThreadPoolExecutor(1) as pool, dask.config.set(pool=pool):
        np.testing.assert_allclose(pool.submit(smoothing[0]).result(60), smoothing[1])


@pytest.mark.slow
def test_data_in_memory_needs_no_word_with_an_asynchronous_client(smoothing, cluster):
    from distributed import Client

    async def beside():
        async with Client(cluster.scheduler_address, asynchronous=True):
            return smoothing[0]()

    np.testing.assert_allclose(asyncio.run(beside()), smoothing[1])
