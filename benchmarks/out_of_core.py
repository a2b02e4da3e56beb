"""Fits from files: against one read and xeofs, at ten times the length, and on a small cluster."""

import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import dask
import numpy as np
from cases.records import sea
from cases.skill import nino34
from measure import in_turn, measure, ratios, table
from records import opened, stored_sea, stored_series, yearly_files

import xkoopman as xk

WIDE = {"eofs": 20, "delays": 8, "rank": 12, "remainder": "white"}
WITH, WITHOUT = (dict.fromkeys(["deseasonalize", "detrend"], each) for each in (True, False))
ANOMALIES, PLAIN = WIDE | WITH, WIDE | WITHOUT
MAP = {"delays": 4, "rank": 1}
LONG = {"delays": 15, "rank": 12}


def one_read(path):
    data = opened(path)
    return lambda: data.data.sum().compute()


def ours(path, options):
    data = opened(path)
    return lambda: xk.fit(data, **options)


def our_map(path, options):
    data = opened(path)
    return lambda: data.koopman.local_spectra(["lat", "lon"], **options).compute()


def xeofs(path):
    from xeofs.single import POP

    data = opened(path)
    return lambda: POP(n_modes=12, n_pca_modes=20).fit(data, dim="time")


WORK = {
    "`fit` with no anomalies": (ours, PLAIN),
    "`fit` with a daily climatology and a trend": (ours, ANOMALIES),
    "a bare `fit`": (ours, {}),
    "`local_spectra` with no anomalies": (our_map, MAP | WITHOUT),
    "`local_spectra` with both": (our_map, MAP | WITH),
}


def _against_a_read(path):
    warnings.simplefilter("ignore")
    return ratios(
        one_read(path), *(work(path, options) for work, options in WORK.values()), turns=3
    )


def _reads(path):
    """By the values that a fit with anomalies loads."""
    warnings.simplefilter("ignore")
    data, loaded = opened(path), []
    counted = data.data.map_blocks(lambda x: (loaded.append(x.size), x)[1], dtype=data.dtype)
    data.copy(data=counted).koopman.fit(**ANOMALIES)
    return f"{sum(loaded) / data.size:.2f}"


def _apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _against_one_read(path, options):
    own, read = in_turn((ours, path, options), (one_read, path))
    return own, f"{read.seconds:.3g} s (we take **{own.seconds / read.seconds:.1f}×**)"


def wide(folder):
    paths = stored_sea(folder), stored_sea(folder, chunks=(1460, 75, 70)), yearly_files(folder)
    columns = [
        [f"{seconds:.3g} s", *(f"{x:.1f}×" for x in found), _apart(_reads, path)]
        for path in paths
        for found, seconds in [_apart(_against_a_read, path)]
    ]
    titles = "one read", *WORK, "values loaded by the fit with both, in reads"
    table(["work", "slabs", "tiles", "yearly netCDF"], zip(titles, *columns, strict=True))
    peaks = ((k, f"{measure(work, paths[0], x).peak:.2f} GB") for k, (work, x) in WORK.items())
    table(["work on slabs", "peak"], peaks)


def long(folder):
    costs = _against_one_read(stored_series(folder, 50_000_000), LONG)
    table(["Zarr", "xkoopman", "one read"], [("50,000,000 × 8 (1.6 GB), `delays=15`", *costs)])


def pop(folder):
    path = stored_sea(folder)
    own, peer = measure(ours, path, PLAIN), measure(xeofs, path)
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
        ("the wide field, a bare `fit`", ours, stored_sea, 5840, {}),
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
        for _ in range(2 if len(data) < 10_000 else 1):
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
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "1.5GB"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as workers,
        Client(workers) as client,
    ):
        header = ["threads", "two workers of 1.5 GB", "eigenvalues differ by", "workers restarted"]
        cases = (
            ("a bare `fit`", {}),
            ("with `deseasonalize` and `detrend`", ANOMALIES),
            ("`local_spectra`", MAP),
        )
        for days in 5840, 58_400:
            data = opened(stored_sea(folder, days))
            table([f"{days} days", *header], (row(*case) for case in cases))


def validation(path):
    data = opened(path)
    return lambda: xk.cross_validate(data, 12, target=nino34(data)).scores()


def eight_fits(path):
    data = opened(path)
    return lambda: [xk.fit(data).rank for _ in range(8)]


def skill_cost(folder):
    own, fits = (measure(each, stored_sea(folder)) for each in (validation, eight_fits))
    row = "a target of the wide field", own, f"{own.seconds / fits.seconds:.2f}×"
    table(["`cross_validate`", "cost", "over eight fits"], [row])
