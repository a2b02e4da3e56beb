"""Forecasts and hindcasts."""

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import solve_discrete_are
from signals import CountedReads, field, labelled, mixed, months, noisy

import xkoopman as xk

OPTIONS = {"delays": 3, "rank": 4}


def seasonal(steps=480):
    data = field(steps, (2, 3))
    return (data + 4 * np.cos(data.time.dt.month) + labelled(np.arange(steps) / 50)).rename("sst")


@pytest.mark.parametrize(
    "dual", [xk.Dual(), xk.Dual(gap=3), xk.Dual(delays=4), xk.Dual(powers=2), "source"]
)
def test_forecasts_are_as_good_as_the_kalman_predictors(dual):
    random = np.random.default_rng(0)
    a = 0.95 * np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
    c = np.array([[1.0, 0]])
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


def test_results_are_lazy():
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
    assert counted.most == 1


def test_a_forecast_needs_no_complete_window():
    data = field()
    model = data.koopman.fit(**OPTIONS)
    for short in (data[:3], data[:6].drop_isel(time=3), data.where(data.time.dt.month % 3 > 0)):
        assert (model.forecast(short, 2).isnull() == data[0].isnull()).all()
    with pytest.raises(xk.DataError, match="steps must be"):
        model.forecast(data, 0)
