"""Eigenfunctions and reconstructions, and new data of any kind."""

from functools import partial

import numpy as np
import pytest
import xarray as xr
from signals import CountedReads, ar2, field, labelled, mixed, months, noisy

import xkoopman as xk
from xkoopman import capacity
from xkoopman.results.rendering import AsValues

OPTIONS = {"delays": 3, "rank": 4}
FULL_RANK = pytest.mark.filterwarnings("ignore:A (mode grows|linear trend|seasonal cycle)")


def seasonal(steps=480):
    data = field(steps, (2, 3))
    return (data + 4 * np.cos(data.time.dt.month) + labelled(np.arange(steps) / 50)).rename("sst")


@FULL_RANK
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "edmd"},
        {"center": False},
        {"deseasonalize": True, "detrend": True, "weights": "coslat", "standardize": "feature"},
    ],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_full_rank_reconstructs_the_data(options, lazy):
    data = seasonal().drop_isel(time=200).transpose("lon", "time", "lat")
    data[:, 100] = np.nan
    complete = data.koopman.embed(2).notnull().all("delay")
    data = data.isel(time=np.random.default_rng(0).permutation(479))
    data = data.chunk(time=50) if lazy else data
    found = data.koopman.fit(delays=2, rank=None, eofs=None, **options).reconstruct(data)
    assert (found.chunks is not None) == lazy
    xr.testing.assert_allclose(found, data.where(complete.sel(time=data.time)), rtol=0, atol=1e-8)


@FULL_RANK
def test_complex_data_reconstructs():
    data = labelled(mixed(400, 2) + 1j * mixed(400, 2, seed=1))
    xr.testing.assert_allclose(
        data.koopman.fit(delays=1, rank=None).reconstruct(data)[:-1], data[:-1]
    )


def test_modes_and_eigenfunctions_make_the_reconstruction():
    data = field()
    model = data.koopman.fit(**OPTIONS, eofs=6, weights="coslat")
    functions = model.eigenfunctions(data)
    assert functions.dims == ("time", "mode")
    assert functions.isnull().all("mode").values.tolist() == [False] * 397 + [True] * 3
    np.testing.assert_allclose((abs(functions[4:-4]) ** 2).mean("time"), 1)
    mean, first = model.reconstruct(data, []), model.reconstruct(data, 1)
    expected = 2 * (functions.sel(mode=0, drop=True) * model.modes.sel(mode=0, drop=True)).real
    np.testing.assert_allclose(first - mean, expected, atol=1e-10)
    np.testing.assert_allclose(first + model.reconstruct(data, [2]) - mean, model.reconstruct(data))
    assert first.dtype == float
    xr.testing.assert_identical(model.reconstruct(data, model.spectrum.period > 10), first)
    for bad in ([4], -1, "0", [[0], [1, 2]], slice(2)):
        with pytest.raises(xk.DataError, match="from 0 to 3"):
            model.reconstruct(data, bad)


@pytest.mark.parametrize("delays", [10, 40])
@pytest.mark.parametrize("noise", [0.3, 1])
def test_a_reconstruction_is_nearer_the_signal_than_the_data_is(delays, noise):
    signal = ar2(20_000)
    data = labelled(noisy(signal, noise))
    error = data.koopman.fit(delays=delays, rank=2).reconstruct(data) - signal
    assert error.std() < 0.85 * noise


def test_eigenfunctions_of_the_rotation_are_as_clean_as_the_noise_allows():
    data, truth = xk.datasets.rotation()
    angle = xk.datasets.rotation(observable="angle", noise=0).data.values
    model = data.koopman.fit(delays=0, rank=None)
    functions = model.eigenfunctions(data).values
    for order in (1, 2, 3):
        mode = np.abs(model.eigenvalues.values - truth.values[2 * order - 2]).argmin()
        correlation = abs(np.corrcoef(functions[:, mode], np.exp(1j * order * angle))[0, 1])
        assert correlation == pytest.approx(np.sqrt(1 / (1 + 2 / 12)), abs=0.01)


@pytest.mark.parametrize("lazy", [False, True])
def test_ensembles_and_datasets_keep_their_dimensions(lazy):
    members = xr.concat(
        [field(200, (2, 3)), field(400, (2, 3))[200:].assign_coords(time=months(200))], "run"
    )
    data = xr.Dataset(
        {"sst": members, "index": members[:, :, 1, 1].drop_vars(["lat", "lon"]).T ** 2},
        {"run": ["p", "q"]},
    )
    model = data.koopman.fit(**OPTIONS, realizations="run")
    given = data[["index", "sst"]].transpose("lon", ...)
    given = given.chunk(run=1, time=64) if lazy else given
    for apply in (
        model.eigenfunctions,
        model.reconstruct,
        lambda x: model.forecast(x, 2),
        lambda x: model.hindcast(x, 2),
    ):
        alone = apply(data.sel(run="q"))
        xr.testing.assert_allclose(apply(given).sel(run="q"), alone, check_dim_order=False)
    assert model.reconstruct(given).sst.dims == given.sst.dims


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.isel(lon=slice(4)), "grid.*'lon': 4"),
        (lambda x: x.assign_coords(lat=x.lat + 1), "'lat' differs"),
        (lambda x: x.isel(lat=slice(None, None, -1)), "'lat' differs"),
        (lambda x: x.expand_dims(depth=2), "'depth'"),
        (lambda x: x.isel(time=slice(None, None, 3)), "step is 3 months.*is 1 month"),
        (
            lambda x: x.assign_coords(time=np.datetime64("2000") + np.arange(400).astype("m8[D]")),
            "step is 1 day",
        ),
        (lambda x: x.drop_vars("time"), "no coordinate"),
        (lambda x: x.rename(sst="tos"), r"\['tos'\].*\['sst'\]"),
        (lambda x: x.assign(sst=x.sst.assign_attrs(units="K")), "units 'K'"),
        (lambda x: x.sst, "Pass a Dataset"),
        (lambda x: x * 1j, "complex"),
        (lambda x: x.fillna(np.inf).where(x.lon < 20, np.inf), "infinite"),
    ],
)
def test_other_data_is_refused(change, message):
    data = field(800).to_dataset()
    model = data.isel(time=slice(300)).koopman.fit(**OPTIONS)
    other = change(data.isel(time=slice(400, None)))
    for apply in (
        model.eigenfunctions,
        model.reconstruct,
        lambda x: model.forecast(x, 2),
        model.gram.update,
    ):
        with pytest.raises(xk.DataError, match=message):
            apply(other)


@pytest.mark.parametrize(
    "where",
    [
        {"lat": slice(1, 3), "lon": slice(2, 5)},
        {"lat": 3, "lon": slice(None, None, 2)},
        {"lon": [5, 1], "lat": 2},
        {"lon": slice(0, 0)},
    ],
    ids=str,
)
def test_a_selection_renders_no_other_cells(where, monkeypatch):
    data = field(600)
    model = data.koopman.fit(delays=2, rank=4, eofs=5, deseasonalize=True)
    rendered, render = [], AsValues.__call__
    monkeypatch.setattr(AsValues, "__call__", lambda *x: rendered.append(y := render(*x)) or y)
    for call in (model.reconstruct, model.smooth, partial(model.hindcast, steps=3)):
        expected = call(data).isel(where)
        rendered.clear()
        xr.testing.assert_allclose(call(data.chunk(time=100)).isel(where).compute(), expected)
        if not isinstance(where["lon"], list):
            assert sum(each.size for each in rendered) == expected.size


def test_a_few_times_read_only_their_own_chunks(monkeypatch):
    monkeypatch.setattr(capacity, "WIDE_TASK", 1)  # each chunk is a task, as in a large field
    data = field(3000)
    model = data.koopman.fit(delays=2, rank=4, eofs=5)
    for call in (model.reconstruct, partial(model.hindcast, steps=3)):
        monkeypatch.setattr(capacity, "RESULT_CHUNK", 40 * 300)
        counted = CountedReads(data, (100, 5, 8))
        np.testing.assert_allclose(call(counted.data)[1550], call(data)[1550])
        # The filter's memory is read before the row and, to fill any holes of a window, after it.
        assert counted.passes < (0.4 if call == model.reconstruct else 0.25)
