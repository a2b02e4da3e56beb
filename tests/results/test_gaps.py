"""Forecasts from data with holes, which start from Kalman's filter."""

import numpy as np
import pytest
import xarray as xr
from cases.short_records import dated, wave
from signals import CountedReads, field, labelled, months, noisy, red, stations

import xkoopman as xk


def rms(errors):
    return float(np.sqrt(np.nanmean(np.asarray(errors) ** 2)))


def with_empty_steps(data, share, seed=0):
    return data.where(labelled(np.random.default_rng(seed).random(len(data)) > share))


@pytest.mark.parametrize("seed", range(8))
def test_an_old_hole_in_the_last_window_costs_nothing_and_gets_no_warning(seed):
    data = dated(noisy(red(2000, 0.9, seed), 0.3, seed))
    model, ends = data.koopman.fit(delays=15, rank=1), np.arange(1000, 2000, 20)
    whole, holed_errors = model.hindcast(data, 1).values[ends - 1, 0] - data.values[ends], []
    for end in ends:
        holed = data[:end].copy()
        holed[-15] = np.nan
        holed_errors.append(model.forecast(holed, 1).item() - data[end].item())
    assert rms(np.array(holed_errors)) < 1.05 * rms(whole)
    xr.testing.assert_allclose(model.spread(holed, 3), model.spread(data[:end], 3), rtol=0.02)


@pytest.mark.parametrize("seed", range(8))
def test_a_hindcast_has_a_forecast_from_every_step(seed):
    data = stations(seed)
    model, holed = data.koopman.fit(delays=15, rank=2), with_empty_steps(data, 0.025, seed)
    hindcasts = [model.hindcast(each, 2) for each in (data, holed)]
    assert hindcasts[1].notnull().all()
    whole, holed_error = (rms(x[:-1, 0].values - data[1:].values) for x in hindcasts)
    assert holed_error < 1.04 * whole
    complete = holed.notnull().all("a").rolling(time=16).sum().values == 16
    np.testing.assert_allclose(hindcasts[1][complete], hindcasts[0][complete], rtol=1e-12)


@pytest.mark.parametrize("missing", ["auto", "skip", "bridge"])
@pytest.mark.parametrize("options", [{"eofs": None}, {"eofs": 5}, {"eofs": 5, "seasonal": 1}])
@pytest.mark.filterwarnings("ignore:The data ends in a gap")
def test_forecasts_agree_with_hindcasts_under_any_chunking_and_with_absent_stamps(missing, options):
    if "seasonal" in options and missing == "bridge":
        missing = "fill"
    data = field(1500, (3, 4))
    model = data.koopman.fit(delays=2, rank=4, missing=missing, **options)
    holed = with_empty_steps(data.where(np.random.default_rng(0).random(data.shape) > 0.02), 0.1)
    holed[1200:1230] = np.nan
    hindcast = model.hindcast(holed, 3)
    assert (hindcast.isnull() == data[0].isnull()).all()
    lazy = model.hindcast(holed.chunk(time=70, lon=2), 3)
    xr.testing.assert_allclose(lazy, hindcast, atol=1e-7)
    for end in (2, 1215, 1231, 1232):
        np.testing.assert_allclose(model.forecast(holed[:end], 3), hindcast[end - 1], atol=1e-7)
    if missing != "fill":
        present = holed.dropna("time", how="all")
        expected = hindcast.sel(init=present.time.values)[20:]
        xr.testing.assert_allclose(model.hindcast(present, 3)[20:], expected, atol=1e-7)


@pytest.fixture(scope="module")
def pooled():
    runs = xr.concat([dated(wave(200, 0.5, seed)) for seed in range(600)], "run")
    return runs, runs.koopman.fit(delays=7, rank=2, realizations="run")


@pytest.mark.parametrize("gap", [0, 3, 40])
@pytest.mark.filterwarnings("ignore:The data ends in a gap")
def test_the_spread_and_the_members_after_a_gap_match_the_errors(pooled, gap):
    runs, model = pooled
    holed = runs[:, :199].copy()
    holed[:, 199 - gap :] = holed[:, 195] = np.nan
    spread = model.spread(holed[0], 1).item()
    assert rms(model.forecast(holed, 1) - runs[:, 199:]) == pytest.approx(spread, rel=0.08)
    members = model.forecast(holed[0], 1, members=4000, seed=0)
    assert members.std().item() == pytest.approx(spread, rel=0.04)
    members = model.hindcast(holed[0, 170 - gap :], 1, members=4000, seed=0)[-1]
    assert members.std().item() == pytest.approx(spread, rel=0.04)


def test_a_skipped_step_still_lends_its_present_values():
    data = stations()
    model, holed = data.koopman.fit(delays=1, rank=2, missing="skip"), data.copy()
    holed[::2, 0] = np.nan
    errors = [rms(model.hindcast(x, 1)[:-1, 0].values - data[1:].values) for x in (data, holed)]
    assert errors[1] < 1.03 * errors[0]


def test_a_lazy_forecast_reads_only_what_the_model_remembers():
    data = labelled(noisy(red(20_000, 0.8), 0.5))
    model = data.koopman.fit(delays=3, rank=1)
    data[-3] = np.nan
    counted = CountedReads(data, 50)
    forecast = model.forecast(counted.data, 3)
    assert not counted.reads
    xr.testing.assert_allclose(forecast.compute(), model.forecast(data, 3))
    assert counted.most == 1
    assert counted.passes < 0.01


def test_a_gap_beyond_the_memory_gives_the_mean_and_empty_data_is_refused():
    data = labelled(noisy(red(2000, 0.8), 0.5) + 7)
    model = data.koopman.fit(delays=3, rank=1)
    with pytest.warns(xk.KoopmanWarning, match="gap of over .* the mean"):
        forecast = model.forecast(data.where(np.arange(2000) < 1000), 2)
    np.testing.assert_allclose(forecast, data.mean(), atol=0.02)
    with pytest.raises(xk.DataError, match="all NaN"):
        model.forecast(data[:50] * np.nan, 2)


def forced_record(seed, inputs):
    store = np.convolve(inputs, 0.95 ** np.arange(400))[: len(inputs)]
    time = months(len(inputs))
    return labelled(noisy(store + red(len(inputs), 0.7, seed), 0.5, seed), time), labelled(
        inputs, time, "push"
    )


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("memory", [0.3, 0.97])
def test_a_causal_result_with_a_forcing_is_never_revised(seed, memory):
    data, forcing = forced_record(seed, red(1500, memory, seed + 100))
    model = data.koopman.fit(delays=7, rank=2, forcing=forcing)
    for call in (model.smooth, model.eigenfunctions):
        whole = call(data, causal=True, forcing=forcing)
        for end in (2, 10, 40, 300):
            early = call(data[:end], causal=True, forcing=forcing[:end])
            xr.testing.assert_allclose(early, whole[:end], atol=1e-8)


def test_a_forecast_from_winters_with_a_forcing_is_nan_in_summer_alone():
    data, forcing = forced_record(0, red(2400, 0.3, 5))
    winters = data[:2355][data.time[:2355].dt.month.isin([10, 11, 12, 1, 2, 3, 4])]
    options = {"delays": 0, "rank": 1, "deseasonalize": True}
    model = winters.koopman.fit(**options, forcing=forcing)
    forecast = model.forecast(winters, 13, forcing=forcing)
    plain = winters.koopman.fit(**options).forecast(winters, 13)
    assert forecast.isnull().sum() == 5
    assert (forecast.isnull() == plain.isnull()).all()
    assert model.forced(forcing).isnull().sum() == 1000
    with pytest.raises(xk.DataError, match="forcing is NaN"):
        model.forecast(winters, 13, forcing=forcing.where(forcing.time != forcing.time[2362]))


def test_a_bare_fit_of_a_complete_record_filters_through_a_station_that_is_missing_later():
    signal = 3 * wave(3000, 0, period=np.inf, decay=20)
    values = signal[:, None] + 0.3 * np.random.default_rng(0).standard_normal((3000, 2))
    data = xr.DataArray(values, dims=("time", "station"))
    model, gappy = xk.fit(data), data.where((data.station == 0) | (data.time < 1000))
    errors = [(model.hindcast(x, 1)[1000:-1, 0] - values[1001:]).std() for x in (data, gappy)]
    assert errors[0] < errors[1] < 1.05 * errors[0]
