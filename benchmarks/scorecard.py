"""How right and how fast the bare call is, on one page. It ignores every warning, as users do.

python benchmarks/scorecard.py --save before.json
python benchmarks/scorecard.py --beside before.json
"""

import json
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import xarray as xr
from cases.known import KNOWN, bounded_periods, record, verdict
from cases.records import sea, series
from cases.short_records import dated, red, red_field, store, wave, with_holes
from measure import table
from records import opened

import xkoopman as xk

SEEDS, LEADS, TURNS = 200, (1, 6), 5


def verdicts():
    found = {name: verdict(xk.fit(record(name)), known) for name, known in KNOWN.items()}
    rows = {name: ": ".join(filter(None, each)) for name, each in found.items()}
    counts = Counter(kind for kind, _ in found.values())
    return rows | {kind: counts[kind] for kind in ("right", "vague", "wrong")}


def share(outcome):
    return float(np.mean([outcome(seed) for seed in range(SEEDS)]))


def periods():
    """The share of records with a bounded period. Only the wave has one."""
    kinds = {
        "red noise, 900 steps": lambda seed: dated(red(900, 0.5, 10, seed)),
        "a store, 500 steps": lambda seed: store(500, seed),
        "a red field, 500 steps": lambda seed: red_field(500, seed),
        "the wave, 1800 steps": lambda seed: dated(wave(1800, 0.3, seed)),
    }
    return {
        name: share(lambda seed, make=make: bounded_periods(xk.fit(make(seed)))[0].size > 0)
        for name, make in kinds.items()
    }


def coverage():
    """How often 95% bounds hold the truth, and a 90% band the outcome."""

    def frequency(seed, steps, holes=0):
        data = with_holes(dated(wave(steps, 0.3, seed)), holes, seed)
        low, high = xk.fit(data, delays=11, rank=2).intervals().frequency.values[0]
        return low <= 1 / 44 <= high if low < high else np.nan

    def of_pairs(*options):
        return float(np.nanmean([frequency(seed, *options) for seed in range(SEEDS)]))

    def memory(seed):
        low, high = xk.fit(dated(red(1500, 1, 9.5, seed))).memory().e_folding_time_bounds.values
        return low <= 9.5 <= high

    def band(seed, steps):
        past, future = np.split(red(steps + 12, 0.5, 6, seed), [steps])
        model = xk.fit(data := dated(past))
        return np.mean(abs(model.forecast(data, 12) - future) < 1.645 * model.spread(data, 12))

    return {
        "the wave's frequency, 600 steps": of_pairs(600),
        "the same, 1800 steps with 5% of holes": of_pairs(1800, 0.05),
        "red noise's memory, 1500 steps": share(memory),
        **{f"the 90% band, {n} steps": share(lambda x, n=n: band(x, n)) for n in (120, 1000)},
    }


def forecast_errors(data):
    """The mean square error in the last 30%, of a fit to the rest, over the variance."""
    known = round(0.7 * data.sizes["time"])
    hindcasts = xk.fit(data.isel(time=slice(known))).hindcast(data, max(LEADS))
    errors = []
    for lead in LEADS:
        outcomes = data.shift(time=-lead).rename(time="init")
        misses = (hindcasts.sel(lead=lead) - outcomes).isel(init=slice(known, None))
        errors.append(float(((misses**2).mean() / data.var("time").mean()).to_dataarray().mean()))
    return errors


def skill():
    errors = {name: forecast_errors(record(name)) for name in KNOWN}
    rows = {
        f"{name}, lead {lead}": each[at]
        for name, each in errors.items()
        for at, lead in enumerate(LEADS)
    }
    return rows | {"geometric mean": float(np.exp(np.mean(np.log([*errors.values()]))))}


def seconds(work):
    def once():
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return min(once() for _ in range(TURNS))


def times():
    """The best of some turns, in seconds. The field has 120 MB, in Zarr."""
    darwin, kaplan = record("darwin"), record("kaplan_sst_pacific")
    rhine, well = record("records/rhine"), record("records/well")
    colorado, long = record("hard/colorado_stations"), series(200_000, 16)
    cells = xr.DataArray(series(3000, 2500).values.reshape(-1, 50, 50), dims=("time", "y", "x"))
    of_darwin, of_kaplan, of_rhine = map(xk.fit, (darwin, kaplan, rhine))
    mapped = {"delays": 4, "rank": 1}
    with tempfile.TemporaryDirectory() as folder:
        sea(2920, (100, 100)).to_zarr(path := Path(folder) / "sea.zarr", consolidated=False)
        field = opened(path)
        of_field = xk.fit(field)
        works = {
            "Darwin: fit": lambda: xk.fit(darwin),
            "Darwin: fit and print": lambda: repr(xk.fit(darwin)),
            "Darwin: forecast": lambda: of_darwin.forecast(darwin, 12),
            "Kaplan: fit": lambda: xk.fit(kaplan),
            "Kaplan: hindcast": lambda: of_kaplan.hindcast(kaplan, 12),
            "Kaplan: smooth": lambda: of_kaplan.smooth(kaplan),
            "Kaplan: reconstruct": lambda: of_kaplan.reconstruct(kaplan),
            "the Rhine: fit": lambda: xk.fit(rhine),
            "the Rhine: hindcast": lambda: of_rhine.hindcast(rhine, 30),
            "the well, with holes: fit": lambda: xk.fit(well),
            "Colorado, with holes: fit": lambda: xk.fit(colorado),
            "200,000 × 16: fit, delays=24": lambda: xk.fit(long, delays=24, rank=12),
            "3000 × 50 × 50: map": lambda: cells.koopman.local_spectra(["y", "x"], **mapped),
            "the field: one read": lambda: field.data.sum().compute(),
            "the field: fit": lambda: xk.fit(field),
            "the field: map": lambda: field.koopman.local_spectra(["lat", "lon"], **mapped).load(),
            "the field: forecast": lambda: of_field.forecast(field, 12).compute(),
        }
        return {name: seconds(work) for name, work in works.items()}


PARTS = {each.__name__: each for each in (verdicts, periods, coverage, skill, times)}


def _cells(now, before):
    if isinstance(now, float):
        return [f"{now:.3g}", *([f"{before:.3g}", f"{now / before:.2f}"] if before else ["", ""])]
    return [now, "" if before in (None, now) else before, ""]


def scorecard(folder=None, save=None, beside=None):
    """Print each part beside the figures in a JSON file, and `save` them to another."""
    found, before = {}, beside and json.loads(beside.read_text())
    for part in PARTS:
        with warnings.catch_warnings(action="ignore"):
            found[part], earlier = PARTS[part](), (before or {}).get(part, {})
        rows = ([name, *_cells(x, earlier.get(name))] for name, x in found[part].items())
        width = 4 if before else 2
        table([part, "now", "before", "ratio"][:width], (row[:width] for row in rows))
    if save:
        save.write_text(json.dumps(found, indent=1))
