"""The iteration for EOFs, on fields as users have them."""

import numpy as np
import pytest
import records
import reference
import xarray as xr
from signals import PLAIN, CountedReads

import xkoopman as xk
from xkoopman.records import record, regions

FIT = {"delays": 8, "rank": 12, "eofs": 20}
ANOMALIES = {"deseasonalize": True, "detrend": True}
SLABS, TILES = (219, 36, 48), (547, 18, 12)


@pytest.fixture(scope="module")
def sea():
    return records.sea(4376, (36, 48)).compute()


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(record, "_LARGE_RECORD", 0)
    monkeypatch.setattr(regions, "_WIDE_TASK_VALUES", 2**17)


def share_of_exact(data, values, **options):
    """What the EOFs hold of the exact ones' variance. `values` are the (row, column) anomalies."""
    gram = data.koopman.gram(delays=0, eofs=20, dual=xk.Dual(gap=0), **PLAIN | options)
    exact = np.linalg.eigvalsh(values.conj().T @ values)[-20:].sum() / len(values)
    return np.trace(gram.g0).real / exact


def filled(data):
    values = data.values.reshape(-1, 36 * 48).astype(np.result_type(data.dtype, float))
    values = values[:, ~np.isnan(values).all(axis=0)]
    return np.nan_to_num(values - np.nanmean(values, axis=0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chunks", "options", "reads"),
    [(SLABS, {}, 2.3), (SLABS, ANOMALIES, 2.3), (TILES, ANOMALIES, 3.3)],
)
def test_reads_and_the_pair(sea, chunks, options, reads):
    counted = CountedReads(sea, chunks)
    model = counted.data.koopman.fit(**FIT, **options)
    assert counted.passes <= reads
    assert abs(model.eigenvalues - records.POLE).min() < 0.03
    in_memory = sea.koopman.fit(**FIT, **options)
    assert reference.distance(model.eigenvalues, in_memory.eigenvalues) < 1e-4
    xr.testing.assert_allclose(
        model.forecast(counted.data, 2).compute(), in_memory.forecast(sea, 2), atol=1e-2
    )


@pytest.mark.parametrize("chunks", [SLABS, TILES])
def test_the_eofs_of_anomalies_are_near_the_exact_ones(sea, chunks):
    days = np.eye(366)[sea.time.dt.dayofyear.values - 1]
    basis, values = np.linalg.qr(np.column_stack([days, np.arange(len(sea))]))[0], filled(sea)
    values -= basis @ (basis.T @ values)
    assert 0.995 < share_of_exact(CountedReads(sea, chunks).data, values, **ANOMALIES) < 1.001


def late_cells(sea):
    return sea.where((sea.lon < 180) | (sea.time > sea.time[900]))


def late_start(sea):
    return sea.where(sea.time > sea.time[600])


def still_start(sea):
    return sea.where(sea.time > sea.time[600], sea.mean("time"))


def scattered(sea):
    return sea.where(np.random.default_rng(0).random(sea.shape) > 0.1)


def complex_valued(sea):
    return sea + 1j * sea.roll(time=1000)


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [SLABS, TILES])
@pytest.mark.parametrize("change", [late_cells, late_start, still_start, scattered, complex_valued])
def test_a_first_tenth_that_is_unlike_the_rest(sea, chunks, change):
    data = change(sea)
    share = share_of_exact(CountedReads(data, chunks).data, filled(data), missing="fill")
    assert 0.995 < share < 1.001


@pytest.mark.parametrize("chunks", [(1, *SLABS), (2, *TILES)])
def test_an_ensemble(sea, chunks):
    values = (sea.groupby("time.dayofyear") - sea.groupby("time.dayofyear").mean()).values
    values = (values - values.reshape(4, -1, 36, 48).mean(1).repeat(1094, 0)).reshape(4, -1, 36, 48)
    data = xr.DataArray(values, dims=("member", "time", "y", "x"))
    share = share_of_exact(CountedReads(data, chunks).data, filled(data), realizations="member")
    assert 0.995 < share < 1.003


def test_a_field_that_is_not_centred_keeps_its_mean(sea):
    values = (
        filled(sea)
        + sea.astype(float).mean("time").stack(cell=["lat", "lon"]).dropna("cell").values
    )
    assert share_of_exact(sea.chunk(time=219), values, center=False) == pytest.approx(1, abs=1e-5)
