import gc
import os
import sys
from pathlib import Path

import dask
import iris_sample_data
import matplotlib
import pytest
import xarray as xr
from hypothesis import HealthCheck, settings

matplotlib.use("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("XKOOPMAN_EXAMPLES", 60)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# The workers inherit this. Each has a core, and BLAS threads of its own would fight for the others.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    """Spare the garbage collector the many objects that imports and collection have left."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("XKOOPMAN_TEST_DATA")
    if not folder:
        pytest.skip("XKOOPMAN_TEST_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def kaplan(real_data):
    return xr.load_dataset(real_data / "kaplan_sst_pacific.nc").sst


@pytest.fixture(scope="session")
def iris():
    return Path(iris_sample_data.path)


@pytest.fixture(scope="session")
def cluster():
    from distributed import LocalCluster

    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    # It idles through most of the session, and its monitors would take time from the tests.
    quiet = {
        "distributed.admin.tick.interval": "1s",
        "distributed.admin.system-monitor.interval": "30s",
        "distributed.worker.memory.monitor-interval": "2s",
        "distributed.worker.profile.enabled": False,
    }
    with dask.config.set(quiet):
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, **addresses)
    with cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    from distributed import Client

    with Client(cluster) as client:
        yield client


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
