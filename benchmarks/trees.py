"""How far the chunks of a field move its leading eigenvalues from those of exact EOFs."""

import os
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr
from cases.records import sea
from measure import table
from scipy.signal import lfilter

import xkoopman as xk
from xkoopman import capacity
from xkoopman.preprocessing import eofs

STEPS, GRID = 3000, (40, 60)


def red_patterns(exponent, seed=0, count=600):
    """The variances fall as 1 / k**exponent, and the decay times are 1 to 10 steps."""
    random = np.random.default_rng(seed)
    series = [
        lfilter([np.sqrt((1 - a**2) / k**exponent)], [1, -a], random.standard_normal(STEPS))
        for k, a in enumerate(np.exp(-1 / random.uniform(1, 10, count)), 1)
    ]
    values = np.transpose(series) @ random.standard_normal((count, np.prod(GRID)))
    values += random.standard_normal(values.shape)
    return xr.DataArray(values.reshape(STEPS, *GRID), dims=("time", "y", "x"))


def late_wave():
    time, x = np.arange(STEPS)[:, None, None], np.arange(GRID[1])
    return red_patterns(1.5) + 2 * np.cos(2 * np.pi * (time / 20 - x / 30)) * (time > 0.85 * STEPS)


def fields():
    yield "the wide field, on a coarser grid", sea(STEPS, GRID).compute()
    yield "variances that fall as 1/√k", red_patterns(0.5)
    yield "a wave in the last 15% alone", late_wave()
    folder = Path(os.environ.get("XKOOPMAN_TEST_DATA", "../shared/data"))
    for path in sorted(folder.rglob("*.nc")):
        for data in xr.load_dataset(path, decode_timedelta=False).data_vars.values():
            if data.ndim == 3 and data.dims[0] == "time" and len(data) > 300 and data[0].size > 200:
                yield path.stem, data


def errors(data):
    """The largest error of the three leading modes, in standard errors, for each chunking."""
    with mock.patch.object(eofs, "_has_few_rows", return_value=True):
        exact = xk.fit(data)
    bounds = exact.intervals(0.683)
    widths = np.array(
        [bounds.growth_rate.diff("bound"), 2 * np.pi * bounds.frequency.diff("bound")]
    )
    widths = np.hypot(*widths[..., 0]) / 2 * exact.time_step * abs(exact.eigenvalues.values)
    leading = np.argsort(-exact.spectrum.variance_fraction.values)[:3]
    steps, rows, columns = data.shape
    with mock.patch.multiple(
        capacity, EXACT_SIDE=0, SMALL_RECORD=2**17, WIDE_TASK=data.size // 200
    ):
        for chunks in (64, -1, -1), (365, -1, -1), (steps // 2, rows // 3 + 1, columns // 3 + 1):
            found = xk.fit(data.chunk(dict(zip(data.dims, chunks, strict=True))), **exact.settings)
            distances = abs(exact.eigenvalues.values[:, None] - found.eigenvalues.values).min(
                axis=1
            )
            yield f"{(distances / widths)[leading].max():.3f}"


def trees(folder=None):
    with warnings.catch_warnings(action="ignore"):
        table(["field", "64 steps", "365 steps", "tiles"], ((k, *errors(x)) for k, x in fields()))
