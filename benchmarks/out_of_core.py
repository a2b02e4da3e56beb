"""Fits from Zarr: against one read and xeofs, at ten times the length, and on a small cluster."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from measure import in_turn, measure, table
from records import opened, stored

import xkoopman  # noqa: F401

WIDE = {"eofs": 20, "delays": 8, "rank": 12}
LONG = {"delays": 15, "rank": 12}


def one_read(path):
    data = opened(path)
    return lambda: data.data.sum().compute()


def ours(path, options):
    data = opened(path)
    return lambda: data.koopman.fit(**options)


def our_map(path, options):
    data = opened(path)
    return lambda: data.koopman.local_spectra(["lat", "lon"], **options).compute()


def xeofs(path):
    from xeofs.single import POP

    data = opened(path)
    return lambda: POP(n_modes=12, n_pca_modes=20).fit(data, dim="time")


def zarr(folder):
    def row(title, path, options):
        own, read = in_turn((ours, path, options), (one_read, path))
        reads = f"{read.seconds:.3g} s (we take **{own.seconds / read.seconds:.2g}×**)"
        return title, f"{own} ({own.added:.2f} GB above the opened data)", reads

    wide, long = stored(folder, (8000, 180, 360), 200), stored(folder, (50_000_000, 8), 1_000_000)
    cases = [
        ("8000 × 180 × 360 (2 GB), `eofs=20, delays=8`", wide, WIDE),
        ("the same in kelvin, with 30% land", stored(folder, (8000, 180, 360), 200, True), WIDE),
        ("50,000,000 × 8 (1.6 GB), `delays=15`", long, LONG),
    ]
    table(["Zarr, float32", "xkoopman", "one read"], (row(*case) for case in cases))


def pop(folder):
    path = stored(folder, (8000, 180, 360), 200)
    own, peer = measure(ours, path, WIDE), measure(xeofs, path)
    row = "8000 × 180 × 360 (2 GB)", own, f"{peer} (**{peer.seconds / own.seconds:.3g}×**)"
    table(["Zarr, float32", "xkoopman", "xeofs POP"], [row])


def scaling(folder):
    def row(title, work, shape, chunk, options):
        shapes = shape, (10 * shape[0], *shape[1:])
        short, long = (measure(work, stored(folder, each, chunk), options) for each in shapes)
        # The time index is part of the opened data, and is left out of the growth.
        memory = (short.peak + long.added - short.added) / short.peak
        return title, short, long, f"{long.seconds / short.seconds:.2g}×", f"{memory - 1:+.0%}"

    cases = [
        ("5,000,000 × 8, `fit`", ours, (5_000_000, 8), 1_000_000, LONG),
        ("2400 × 180 × 360, `fit`", ours, (2400, 180, 360), 200, WIDE),
        (
            "3000 × 100 × 100, `local_spectra`",
            our_map,
            (3000, 100, 100),
            300,
            {"delays": 4, "rank": 1},
        ),
    ]
    table(["Zarr", "as it is", "ten times as long", "time", "memory"], (row(*c) for c in cases))


def cluster(folder):
    # A cluster changes its process's environment, which would slow the suites after it.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(_cluster, folder).result()


def _cluster(folder):
    from distributed import Client, LocalCluster

    data = opened(stored(folder, (24_000, 180, 360), 200))
    start = time.perf_counter()
    local = data.koopman.fit(**WIDE)
    middle = time.perf_counter()
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "1GB"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as workers,
        Client(workers) as client,
    ):
        before, restart = client.run(os.getpid), time.perf_counter()
        remote = data.koopman.fit(**WIDE)
        seconds, survived = time.perf_counter() - restart, client.run(os.getpid) == before
    difference = np.abs(remote.eigenvalues - local.eigenvalues).max().item()
    row = (
        f"{middle - start:.3g} s",
        f"{seconds:.3g} s",
        f"{difference:.1g}",
        "none" if survived else "some",
    )
    header = ["threads", "two workers of 1 GB", "eigenvalues differ by", "workers restarted"]
    table(["Zarr, float32", *header], [("24,000 × 180 × 360 (6.2 GB)", *row)])
