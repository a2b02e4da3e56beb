"""The tree of EOFs, on fields as users have them."""

import numpy as np
import pytest
import reference
import xarray as xr
from cases import records
from signals import PLAIN, CountedReads, field

import xkoopman as xk
from xkoopman import capacity
from xkoopman.preprocessing import eofs

FIT = {"delays": 8, "rank": 12, "eofs": 20}
ANOMALIES = {"deseasonalize": True, "detrend": True}
SLABS, TILES = (219, 36, 48), (547, 18, 12)


@pytest.fixture(scope="module")
def sea():
    return records.sea(4376, (36, 48)).compute()


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(capacity, "LARGE_RECORD", 0)
    monkeypatch.setattr(capacity, "WIDE_TASK", 2**17)
    monkeypatch.setattr(capacity, "SMALL_RECORD", 2**18)
    monkeypatch.setattr(capacity, "EXACT_EOFS", 2**18)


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
@pytest.mark.parametrize("chunks", [SLABS, TILES])
@pytest.mark.parametrize("options", [{}, ANOMALIES])
def test_reads_and_the_pair(sea, chunks, options):
    counted = CountedReads(sea, chunks)
    model = counted.data.koopman.fit(**FIT, **options)
    assert counted.passes <= 2
    assert abs(model.eigenvalues - records.POLE).min() < 0.03
    in_memory = sea.koopman.fit(**FIT, **options)
    assert abs(model.eigenvalues[0] - in_memory.eigenvalues[0]) < 5e-4
    xr.testing.assert_allclose(
        model.forecast(counted.data, 2).compute(), in_memory.forecast(sea, 2), atol=0.3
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
def test_a_start_that_is_unlike_the_rest(sea, chunks, change):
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


def strong(steps=1500):
    """Its variances fall fast enough for one read. It has land, seasons and a trend."""
    random = np.random.default_rng(0)
    series = records.amplitudes(steps) * 0.8 ** np.arange(12)
    values = series @ random.standard_normal((12, 36 * 48)) + 0.05 * random.standard_normal(
        (steps, 36 * 48)
    )
    data = field(steps, (36, 48))
    data = (0 * data + values.reshape(data.shape) + 280).assign_coords(
        time=xr.date_range("1880", periods=steps, freq="MS")
    )
    return data + np.sin(data.time.dt.month / 2) * data.lat / 20 + data.time.dt.year / 50


def with_a_blank_year(data):
    return data.where(data.time.dt.year != 1900)


KINDS = {
    "plain": lambda x: (x, {}),
    "float32": lambda x: (x.astype("f4"), {}),
    "tiny float32": lambda x: ((x * 1e-27).astype("f4"), {}),
    "missing steps": lambda x: (with_a_blank_year(x), {"missing": "skip"}),
    "filled steps": lambda x: (with_a_blank_year(x), {"missing": "fill", "center": False}),
    "constant cells": lambda x: (x.where(x.lon > 30, 271.0), {}),
    "weights": lambda x: (x, {"weights": 1.0 * (x.lon > 30) * x.lon}),
    "dataset": lambda x: (
        xr.Dataset(
            {"u": x, "v": 1e3 * x[:, :9] ** 2, "index": x[:, 9, 9].drop_vars(["lat", "lon"])}
        ),
        {},
    ),
    "members": lambda x: (
        xr.concat([x, x + x.roll(time=12) - x.roll(time=24)], "run"),
        {"realizations": "run"},
    ),
    "forcing": lambda x: (
        x,
        {"forcing": x[:, 9, 9].roll(time=5).reset_coords(drop=True).rename("push")},
    ),
    "complex": lambda x: (x + 1j * x.roll(lon=7), {}),
    "each feature": lambda x: (x, {"standardize": "feature"}),
    "fill values": lambda x: (with_a_blank_year(x).fillna(-999), {"missing": "skip"}),
    "late cells": lambda x: (
        x.where((x.lon < 300) | (x.time.dt.year > 1890)),
        {"missing": "pairwise"},
    ),
}
FURTHER_READS = {"each feature", "fill values", "late cells"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xkoopman.KoopmanWarning")
@pytest.mark.parametrize("chunks", [(219, 36, 48), (750, 18, 12)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_tree_gives_the_model_of_exact_eofs(kind, chunks, monkeypatch):
    counted = CountedReads(strong(), chunks)
    data, options = KINDS[kind](counted.data)
    options = {"delays": 2, "rank": 4, "eofs": 6} | options
    options |= {"forcing": options["forcing"].compute()} if "forcing" in options else {}
    before, model = counted.passes, xk.fit(data, **options)
    assert kind in FURTHER_READS or counted.passes - before < 1.01
    monkeypatch.setattr(eofs, "_has_few_rows", lambda record: True)
    exact = xk.fit(data := data.compute(), **options)
    assert reference.distance(model.eigenvalues, exact.eigenvalues) < 1e-3
    forcing = {"forcing": options["forcing"]} if "forcing" in options else {}
    past, later = data.isel(time=slice(-30)), data.isel(time=slice(-600, None))
    found, expected = (x.forecast(past, 2, **forcing) for x in (model, exact))
    scale = abs(expected - past.mean("time")).max()
    xr.testing.assert_allclose((found - expected) / scale, 0 * expected, atol=0.01)
    if kind in ("plain", "dataset"):
        later["time"] = xr.date_range("2005", periods=600, freq="MS")
        updated = (x.gram.update(later[{"time": slice(24)}]).solve(4) for x in (model, exact))
        assert reference.distance(*(x.eigenvalues for x in updated)) < 1e-3


def test_an_infinity_is_named_with_its_place():
    data = strong()
    data[700, 9, 9] = np.inf
    with pytest.raises(xk.DataError, match=r"infinite.*1938-05"):
        xk.fit(data.chunk(time=219))
