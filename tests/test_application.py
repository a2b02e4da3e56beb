"""Eigenfunctions, reconstructions, forecasts and updates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are
from signals import CountedReads, ar2, field, labelled, mixed, months, noisy

import xkoopman as xk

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


@pytest.mark.parametrize(
    "dual", [xk.Dual(), xk.Dual(gap=3), xk.Dual(delays=4), xk.Dual(powers=2), "source"]
)
def test_forecasts_are_as_good_as_the_kalman_predictors(dual):
    random = np.random.default_rng(0)
    a, c = (
        0.95 * np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]]),
        np.array([[1.0, 0]]),
    )
    states = random.standard_normal((30_000, 2))
    for t in range(1, len(states)):
        states[t] += a @ states[t - 1]
    data = labelled(noisy(states[:, 0], 3) + 20)
    dual = xk.Dual(source=labelled(noisy(states, 1, seed=5))) if dual == "source" else dual
    hindcast = data.koopman.fit(delays=15, rank=2, dual=dual).hindcast(data, 5)
    covariance = solve_discrete_are(a.T, c.T, np.eye(2), np.array([[9.0]]))
    for lead in range(1, 6):
        error = hindcast.sel(lead=lead) - data.shift(time=-lead).rename(time="init")
        assert (error**2).mean() ** 0.5 == pytest.approx(np.sqrt(covariance[0, 0] + 9), rel=0.03)
        covariance = a @ covariance @ a.T + np.eye(2)


def test_a_linear_inverse_model_forecasts_with_its_operator():
    data = labelled(mixed(500, 3))
    model = data.koopman.fit(delays=0, rank=None, method="edmd", center=False)
    expected = [
        np.linalg.matrix_power(model.operator.values, k) @ data.values[-1] for k in (1, 2, 3)
    ]
    np.testing.assert_allclose(model.forecast(data, 3), expected)


@pytest.mark.parametrize("options", [{}, {"method": "edmd"}, {"dual": xk.Dual(gap=0)}])
def test_noise_free_dynamics_are_continued_exactly(options):
    whole = labelled(7 + 0.99 ** np.arange(320) * np.cos(0.4 * np.arange(320)), months(320))
    model = whole[:300].koopman.fit(delays=5, **options)
    xr.testing.assert_allclose(model.forecast(whole[:300], 20), whole[300:], atol=1e-8)


def test_forecasts_restore_seasons_and_trend():
    whole = seasonal(4224)
    baseline = whole - field(4224, (2, 3)) + 15
    model = whole[:4100].koopman.fit(**OPTIONS, deseasonalize=True, detrend=True)
    assert abs(model.forecast(whole[:4100], 124) - baseline)[100:].max() < 0.5


@pytest.mark.parametrize("eofs", [None, 4])
def test_hindcasts_never_look_ahead(eofs):
    data = seasonal()
    model = data.koopman.fit(**OPTIONS, eofs=eofs, deseasonalize=True, detrend=True)
    hindcast = model.hindcast(data.chunk(time=3), 6).compute()
    assert hindcast.dims == ("init", "lead", "lat", "lon")
    assert hindcast.lead.values.tolist() == [1, 2, 3, 4, 5, 6]
    changed = data.copy()
    changed[301:] += 5
    xr.testing.assert_allclose(model.hindcast(changed, 6)[:301], hindcast[:301], rtol=1e-12)
    np.testing.assert_allclose(model.forecast(data[:301], 6), hindcast[300], rtol=1e-12)


def test_results_are_lazy_and_a_forecast_reads_only_the_end():
    data = field()
    model, counted = data.koopman.fit(**OPTIONS), CountedReads(data, (20, 5, 8))
    results = [
        model.eigenfunctions(counted.data),
        model.reconstruct(counted.data),
        model.hindcast(counted.data, 9000),
    ]
    forecast = model.forecast(counted.data, 3)
    assert not counted.reads
    assert all(each.data.nbytes / each.data.npartitions < 2**27 for each in results)
    xr.testing.assert_allclose(forecast.compute(), model.forecast(data, 3))
    assert counted.reads.total() == 1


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


def test_a_forecast_needs_a_complete_last_window():
    data = field()
    model = data.koopman.fit(**OPTIONS)
    for bad in (data[:3], data[:6].drop_isel(time=3), data.where(data.time.dt.month % 3 > 0)):
        with pytest.raises(xk.DataError, match="last 4 time steps"):
            model.forecast(bad, 2)
    with pytest.raises(xk.DataError, match="steps must be"):
        model.forecast(data, 0)


@given(
    cuts=st.lists(st.integers(30, 299), min_size=1, max_size=6, unique=True),
    absent=st.lists(st.integers(31, 299), max_size=3),
    dual=st.sampled_from([xk.Dual(), xk.Dual(gap=0, delays=5)]),
    center=st.booleans(),
    members=st.sampled_from([1, 2, 11]),
    lazy=st.booleans(),
)
def test_updates_in_any_pieces_equal_one_fit(cuts, absent, dual, center, members, lazy):
    values = mixed(300 * members, 2).reshape(members, 300, 2) + 9
    values[0, 150:153] = np.nan
    data = xr.DataArray(values, {"time": months(300)}, ("run", "time", "a"))
    pieces = [
        data.isel(time=np.setdiff1d(rows, absent))
        for rows in np.split(np.arange(300), sorted(cuts))
    ]
    options = {"delays": 3, "dual": dual, "center": center, "realizations": "run"}
    gram = pieces[0].koopman.gram(**options)
    for piece in pieces[1:]:
        if piece.size and piece.notnull().any():
            gram = gram.update(piece.chunk(time=7) if lazy else piece)
    whole = xr.concat(pieces, "time").koopman.gram(**options)
    assert gram.n_samples == whole.n_samples
    np.testing.assert_allclose(gram.g1, whole.g1, atol=1e-9)


@pytest.mark.parametrize(
    ("freq", "zone"), [(None, None), ("MS", None), ("D", "Europe/Berlin"), ("h", "Europe/Berlin")]
)
def test_updates_of_single_steps_equal_one_fit(freq, zone):
    time = freq and pd.date_range("1980-03-15", periods=700, freq=freq, tz=zone)
    data = labelled(mixed(700, 3), time)
    first = gram = data[:400].koopman.gram(delays=3)
    for step in range(400, 700):
        gram = gram.update(data[step] if freq == "MS" else data[step : step + 1])
    updated, whole = gram.solve(4), data.koopman.fit(**OPTIONS)
    xr.testing.assert_allclose(updated.spectrum, whole.spectrum, rtol=1e-9)
    xr.testing.assert_allclose(updated.intervals(), whole.intervals(), rtol=1e-8)
    assert first.n_samples == 392


def test_an_update_keeps_the_eofs_and_the_anomalies():
    data = seasonal(2400)
    options = {"delays": 3, "eofs": 4, "deseasonalize": True, "detrend": True}
    updated = data[:1800].koopman.gram(**options).update(data[1800:].chunk(time=100))
    whole = data.koopman.gram(**options)
    assert updated.n_samples == whole.n_samples
    np.testing.assert_allclose(updated.solve(4).eigenvalues, whole.solve(4).eigenvalues, atol=2e-3)


def test_an_update_takes_the_sources_new_values():
    data, source = labelled(mixed(500, 2), months(500)), labelled(mixed(500, 3), months(500))
    gram = data[:300].koopman.gram(delays=2, dual=xk.Dual(source=source[:300]))
    whole = data.koopman.gram(delays=2, dual=xk.Dual(source=source))
    np.testing.assert_allclose(
        gram.update(data[300:], source=source[300:]).g1, whole.g1, atol=1e-12
    )
    assert gram.update(data[300], source=source[300]).n_samples == gram.n_samples + 1
    with pytest.raises(xk.DataError, match="source="):
        gram.update(data[300:])


@pytest.mark.parametrize("rows", [slice(299, 350), slice(0, 20)])
def test_an_overlap_is_refused(rows):
    data = field()
    with pytest.raises(xk.DataError, match="overlaps"):
        data[50:300].koopman.gram(delays=1).update(data[rows])
