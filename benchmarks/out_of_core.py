"""Fits from files: against one read and xeofs, at ten times the length, and on a small cluster."""

import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import dask
import numpy as np
from measure import in_turn, measure, table
from records import POLE, opened, sea, stored_sea, stored_series, yearly_files

import xkoopman as xk

WIDE = {"eofs": 20, "delays": 8, "rank": 12, "remainder": "white"}
ANOMALIES = WIDE | {"deseasonalize": True, "detrend": True}
MAP = {"delays": 4, "rank": 1}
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


def _reads_and_quality(path, options):
    """Reads, by the values loaded; the share of the exact EOFs' variance; the pair's error."""
    warnings.simplefilter("ignore")
    data, loaded = opened(path), []
    counted = data.data.map_blocks(lambda x: (loaded.append(x.size), x)[1], dtype=data.dtype)
    model = data.copy(data=counted).koopman.fit(**options)
    values = data.values.reshape(len(data), -1)
    values = values[:, np.isfinite(values[0])].astype(float)
    design = np.ones((len(data), 1))
    if options.get("deseasonalize"):
        days = np.eye(366)[data.time.dt.dayofyear.values - 1]
        design = np.column_stack([days, np.linspace(-1, 1, len(data))])
    basis = np.linalg.qr(design)[0]
    values -= basis @ (basis.T @ values)
    exact = np.linalg.eigvalsh(values @ values.T)[-options["eofs"] :].sum() / len(values)
    alone = {key: options[key] for key in options.keys() - {"rank"}}
    alone |= {"delays": 0, "dual": xk.Dual(gap=0)}
    held = np.trace(data.koopman.gram(**alone).g0) / exact
    error = abs(model.eigenvalues - POLE).min().item()
    return f"{sum(loaded) / data.size:.2f}", f"{held:.2%}", f"{error:.3f}"


def _apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _against_one_read(path, options):
    own, read = in_turn((ours, path, options), (one_read, path))
    return own, f"{read.seconds:.3g} s (we take **{own.seconds / read.seconds:.1f}×**)"


def wide(folder):
    tiles = stored_sea(folder, chunks=(1460, 75, 70))
    cases = [
        ("Zarr, 365 days of the whole grid", stored_sea(folder), WIDE),
        ("the same, with `deseasonalize` and `detrend`", stored_sea(folder), ANOMALIES),
        ("Zarr, 1460 × 75 × 70, with both", tiles, ANOMALIES),
        ("yearly compressed netCDF, with both", yearly_files(folder), ANOMALIES),
    ]
    rows = ((title, *_apart(_reads_and_quality, *case)) for title, *case in cases)
    table(["chunks", "reads", "variance", "error of the pair"], rows)


def long(folder):
    costs = _against_one_read(stored_series(folder, 50_000_000), LONG)
    table(["Zarr", "xkoopman", "one read"], [("50,000,000 × 8 (1.6 GB), `delays=15`", *costs)])


def pop(folder):
    path = stored_sea(folder)
    own, peer = measure(ours, path, WIDE), measure(xeofs, path)
    row = "the wide field", own, f"{peer} (**{peer.seconds / own.seconds:.3g}×**)"
    table(["Zarr", "xkoopman", "xeofs POP"], [row])


def our_members(path, folder):
    data = opened(path)
    model = data.koopman.fit(**WIDE)

    def work():
        forecast = model.forecast(data, 60, members=100, seed=0)
        forecast.to_zarr(folder / "members.zarr", mode="w", consolidated=False)

    return work


def members(folder):
    path = folder / "sea-200x250.zarr"
    if not path.exists():
        sea(1460, (200, 250)).to_zarr(path, consolidated=False)
    row = "100 members × 60 steps × 50,000 cells (1.2 GB)", measure(our_members, path, folder)
    table(["`forecast`, written to Zarr", "cost"], [row])


def scaling(folder):
    def row(title, work, store, length, options):
        short, long = (measure(work, store(folder, n), options) for n in (length, 10 * length))
        # The time index is part of the opened data, and is left out of the growth.
        memory = (short.settled + long.added - short.added) / short.settled
        costs = (each._replace(peak=each.settled) for each in (short, long))
        return title, *costs, f"{long.seconds / short.seconds:.2g}×", f"{memory - 1:+.0%}"

    cases = [
        ("5,000,000 × 8, `fit`", ours, stored_series, 5_000_000, LONG),
        ("the wide field, `fit`", ours, stored_sea, 5840, WIDE),
        ("the same, with `deseasonalize` and `detrend`", ours, stored_sea, 5840, ANOMALIES),
        ("the wide field, `local_spectra`", our_map, stored_sea, 5840, MAP),
    ]
    table(["Zarr", "as it is", "ten times as long", "time", "memory"], (row(*c) for c in cases))


def cluster(folder):
    # A cluster changes its process's environment, which would slow the suites after it.
    _apart(_cluster, folder)


def _cluster(folder):
    from distributed import Client, LocalCluster

    def timed(options):
        start = time.perf_counter()
        if options is MAP:
            found = data.koopman.local_spectra(["lat", "lon"], **options).eigenvalue.compute()
        else:
            found = data.koopman.fit(**options).eigenvalues
        return time.perf_counter() - start, found

    def row(title, options):
        before, own, remote = client.run(os.getpid), [], []
        for _ in range(2):
            with dask.config.set(scheduler="threads"):
                own.append(timed(options))
            remote.append(timed(options))
        threads, workers = (min(seconds for seconds, _ in each) for each in (own, remote))
        return (
            title,
            f"{threads:.3g} s",
            f"{workers:.3g} s (**{workers / threads:.2f}×**)",
            f"{np.abs(remote[0][1] - own[0][1]).max().item():.1g}",
            "none" if client.run(os.getpid) == before else "some",
        )

    warnings.simplefilter("ignore")
    data = opened(stored_sea(folder))
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "1.5GB"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as workers,
        Client(workers) as client,
    ):
        header = ["threads", "two workers of 1.5 GB", "eigenvalues differ by", "workers restarted"]
        cases = (
            ("`fit`", WIDE),
            ("with `deseasonalize` and `detrend`", ANOMALIES),
            ("`local_spectra`", MAP),
        )
        table(["the wide field", *header], (row(*case) for case in cases))
