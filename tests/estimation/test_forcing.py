"""Forced fits, against explicit matrices and known systems."""

import numpy as np
import pytest
import reference
import xarray as xr
from cases import forced
from figures import assert_tidy, words
from saved import CONTAINERS, save
from scipy.signal import lfilter
from signals import CountedReads, labelled, months, noisy, red

import xkoopman as xk
from xkoopman.cli.main import main

OPTIONS = {"delays": 4, "rank": 2}


def driven(steps=1500, shape=(3,), seed=0, own=0.3, noise=0.3, memories=(0.8, 0.5)):
    """Two red modes that two inputs push, with a direct effect too; and the true gains."""
    random, size = np.random.default_rng(0), int(np.prod(shape))
    b, c, d = (random.standard_normal(each) for each in ((2, 2), (2, size), (2, size)))
    inputs = np.column_stack([red(steps, 0.7, seed), red(steps, 0.3, seed + 100)])
    pushes = noisy(inputs @ b, own, seed + 200)
    states = np.column_stack(
        [lfilter([0, 1], [1, -a], x) for a, x in zip(memories, pushes.T, strict=True)]
    )
    values = noisy(states @ c + 0.2 * inputs @ d, noise, seed).reshape(steps, *shape) + 280
    data = labelled(values, months(steps)).assign_attrs(units="K")
    weather = {"rain": ("time", 3 + inputs[:, 0] / 10), "sun": ("time", 200 + 50 * inputs[:, 1])}
    gains = (b / (1 - np.array(memories)) @ c + 0.2 * d) * [[10], [1 / 50]]
    return data, xr.Dataset(weather, {"time": data.time}), gains.reshape(2, *shape)


DATA, WEATHER, GAINS = driven()


def explicit(x, u, delays, rank):
    """The eigenvalues and gains, from regressions on the windows themselves."""
    span, size = 2 * delays + 3, x.shape[1]
    windows = np.lib.stride_tricks.sliding_window_view(np.hstack([x, u]), span, axis=0).T
    windows = windows[..., ~np.isnan(windows).any(axis=(0, 1))]
    windows = windows - windows.mean(axis=2, keepdims=True)

    def part(start, stop, channels=slice(None)):
        return windows[start:stop, channels].reshape(-1, windows.shape[2])

    now, later = (part(at, at + delays + 1, slice(size)) for at in (delays + 1, delays + 2))
    past, inputs = part(0, delays + 1), part(delays + 1, span, slice(size, None))
    dual = past - past @ np.linalg.pinv(inputs) @ inputs
    w, s, vh = np.linalg.svd(now @ np.linalg.pinv(dual) @ dual, full_matrices=False)
    taps = w[:, :rank].T @ now @ np.linalg.pinv(dual)
    a, c = w[:, :rank].T @ later @ vh[:rank].T / s[:rank], w[:size, :rank]
    on_input, state = np.linalg.pinv(inputs[: u.shape[1]]), taps @ past
    b, d = (taps @ part(1, delays + 2) - a @ state) @ on_input, (now[:size] - c @ state) @ on_input
    return np.linalg.eigvals(a), (d + c @ np.linalg.solve(np.eye(rank) - a, b)).T


@CONTAINERS
def test_equal_to_explicit_matrices_by_every_route(tmp_path, suffix):
    data, weather = DATA.copy(), WEATHER.copy(deep=True)
    data[300:305], weather.rain[700] = np.nan, np.nan
    eigenvalues, gains = explicit(data.values, weather.to_array().values.T, **OPTIONS)
    first = data[:900].koopman.gram(delays=4, forcing=weather)
    whole = data.koopman.fit(forcing=weather, **OPTIONS)
    for model in (
        whole,
        data.chunk(time=77, a=2).koopman.fit(forcing=weather.chunk(time=200), **OPTIONS),
        data[::-1].koopman.fit(forcing=weather.to_dataframe(), **OPTIONS),
        first.update(data[900:], forcing=weather).solve(2),
        xk.open_model(save(whole, tmp_path / f"m{suffix}")),
    ):
        assert reference.distance(model.eigenvalues, eigenvalues) < 1e-8
        np.testing.assert_allclose(model.response(), gains, rtol=1e-8)
        assert list(model.response().forcing.values) == ["rain", "sun"]


def test_the_noisy_rotation_is_unbiased():
    errors, gains, covered = np.transpose([forced.ours(seed) for seed in range(16)])
    assert np.median(errors) < 0.009
    assert abs(np.median(gains) - 1) < 0.06
    assert covered.mean() > 0.8


def test_real_records_need_only_their_forcing(real_data):
    assert forced.well(real_data) > 0.85
    assert 0.95 < forced.human_warming(real_data) < 1.55


def holes(data, share):
    return data.where(xr.DataArray(np.random.default_rng(1).random(len(data)) > share, dims="time"))


LONG, LONG_WEATHER, _ = driven(12_000)
SEASONS = xr.DataArray(
    np.cos(np.arange(12_000) * np.pi / 6) + np.arange(12_000) / 4000, dims="time"
)


@pytest.mark.parametrize(
    ("data", "weather", "options"),
    [
        (LONG, LONG_WEATHER, {}),
        (holes(LONG, 0.15), LONG_WEATHER, {}),
        (holes(LONG, 0.3), LONG_WEATHER, OPTIONS | {"missing": "pairwise"}),
        (LONG, LONG_WEATHER, OPTIONS | {"dual": xk.Dual(gap=3)}),
        (LONG, LONG_WEATHER, OPTIONS | {"dual": xk.Dual(powers=2)}),
        (LONG, LONG_WEATHER, OPTIONS | {"dual": xk.Dual(gap=0, source=noisy(LONG, 0.3, 5))}),
        (LONG + 4 * SEASONS, LONG_WEATHER + SEASONS, {"deseasonalize": True, "detrend": True}),
        (LONG.to_dataset("a"), LONG_WEATHER.to_array("input"), OPTIONS),
    ],
    ids=["bare", "holes", "pairwise", "gap", "powers", "source", "anomalies", "datasets"],
)
def test_the_gains_are_found(data, weather, options):
    found = data.koopman.fit(forcing=weather, **options).response()
    found = found.to_array().T if isinstance(found, xr.Dataset) else found
    assert (abs(found - GAINS).max(found.dims[1]) < 0.12 * abs(GAINS).max(axis=1)).all()


def test_a_field_takes_no_further_read():
    data, weather, gains = driven(3000, (6, 8))
    data[:, 0, 0] = np.nan
    reads = [CountedReads(data, (250, 6, 8)) for _ in range(2)]
    reads[0].data.koopman.fit(eofs=6, **OPTIONS)
    model = reads[1].data.koopman.fit(eofs=6, forcing=weather, **OPTIONS)
    assert reads[0].passes == reads[1].passes
    assert abs(model.response() - gains).max() < 0.08 * abs(gains).max()
    low, high = model.response(3, level=0.9).transpose("bound", ...)
    assert low.dims == ("lead", "forcing", "a", "b")
    assert low[:, :, 0, 0].isnull().all()
    np.testing.assert_allclose((low + high) / 2, model.response(3))


def test_a_narrow_record_is_still_read_once():
    counted = CountedReads(DATA, (100, 3))
    counted.data.koopman.fit(forcing=WEATHER, **OPTIONS)
    assert counted.most == 1


@pytest.mark.parametrize("shared", [True, False])
def test_members_share_a_forcing_or_have_their_own(shared):
    runs = [driven(1500, seed=0 if shared else seed) for seed in range(3)]
    data, weather = (xr.concat([run[at] for run in runs], "member") for at in (0, 1))
    weather = weather.isel(member=0) if shared else weather
    model = data.koopman.fit(forcing=weather, realizations="member", **OPTIONS)
    assert abs(model.response() - GAINS).max() < 0.12 * abs(GAINS).max()
    for call in (model.forecast, model.hindcast):
        together = call(data[:, :1400], 5, forcing=weather).isel(member=2)
        own = weather.isel(member=2, missing_dims="ignore")
        xr.testing.assert_allclose(together, call(data[2, :1400], 5, forcing=own))
    assert model.forecast(
        data[:, :1400].rename(member="realization"),
        5,
        members=2,
        forcing=weather if shared else weather.rename(member="realization"),
    ).shape == (2, 3, 5, 3)


def test_without_noise_everything_follows_the_forcing_exactly():
    data, weather, gains = driven(own=0, noise=0)
    model = data[:1000].koopman.fit(forcing=weather, **OPTIONS)
    np.testing.assert_allclose(model.response(), gains, rtol=1e-6)
    for found, expected in (
        (model.forced(weather)[100:], data[100:]),
        (
            model.forecast(data[:1200], 30, forcing=weather.isel(time=slice(1190, None))),
            data[1200:1230],
        ),
        (model.hindcast(data, 3, forcing=weather)[10:-3, 2], data[13:]),
        (model.smooth(holes(data, 0.5), forcing=weather)[100:], data[100:]),
        (model.smooth(holes(data, 0.5), [0, 1], forcing=weather)[100:], data[100:]),
        (model.reconstruct(data, forcing=weather)[:-4], data[:-4]),
        (model.simulate(200, forcing=weather), data[1000:1200]),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-4)
    assert model.hindcast(data, 3, forcing=weather)[-3:, 2].isnull().all()
    plain, causal = (model.eigenfunctions(data, causal=x, forcing=weather) for x in (False, True))
    assert abs(plain - causal)[100:].max() < 1e-3 * abs(plain).max()


def test_a_step_in_the_forcing_gives_the_response():
    model = DATA.koopman.fit(forcing=WEATHER, **OPTIONS)
    steady = (0 * WEATHER + 1).isel(time=slice(60))
    raised = steady.assign(sun=steady.sun + (np.arange(60) >= 20))
    runs = model.forced(
        xr.concat([steady, raised], xr.DataArray(["same", "more"], dims="scenario"))
    )
    assert np.ptp(runs.sel(scenario="same").values, axis=0).max() < 1e-9  # it starts in balance
    change = runs.diff("scenario")[0, 20:]
    np.testing.assert_allclose(change, model.response(39).sel(forcing="sun"), atol=1e-9)


def test_weather_starts_from_its_mean():
    model = DATA.koopman.fit(forcing=WEATHER, **OPTIONS)
    stormy = WEATHER.copy(deep=True)
    stormy.sun[0] += 200
    change = (model.forced(stormy) - model.forced(WEATHER))[0]
    np.testing.assert_allclose(change, 200 * model.response(0).sel(forcing="sun")[0], atol=1e-9)


def test_the_free_part_has_the_dynamics_without_the_forcing():
    model = LONG.koopman.fit(forcing=LONG_WEATHER, **OPTIONS)
    free = LONG - model.forced(LONG_WEATHER)
    power = model.power_spectrum()
    np.testing.assert_allclose(power.integrate("frequency"), free.var("time"), rtol=0.1)
    alone = free.koopman.fit(**OPTIONS).memory()
    assert abs(model.memory().noise_fraction - alone.noise_fraction) < 0.05
    assert abs(model.memory().e_folding_time / alone.e_folding_time - 1) < 0.15
    errors = model.hindcast(LONG, 4, forcing=LONG_WEATHER)[:-4, 3].values - LONG[4:].values
    np.testing.assert_allclose(model.spread(LONG, 4)[3], np.nanstd(errors, axis=0), rtol=0.05)
    run = model.simulate(12_000, seed=0, forcing=LONG_WEATHER) - model.forced(LONG_WEATHER)
    np.testing.assert_allclose(run.std("time"), free.std("time"), rtol=0.08)


def test_only_a_trend_that_the_forcing_lacks_is_removed():
    ramp = np.arange(1000) / 60
    forcing = labelled(ramp + red(1000, 0.5), name="u")
    data = labelled(noisy(lfilter([0, 1], [1, -0.7], noisy(forcing.values, 0.5)), 0.3, 1))
    assert abs(data.koopman.fit(forcing=forcing).response().item() - 1 / 0.3) < 0.1
    model = data.koopman.fit(forcing=forcing - ramp)
    assert model.settings["detrend"] is True
    assert abs(model.response().item() - 1 / 0.3) < 0.3


def test_a_pure_cycle_cannot_show_a_response():
    with pytest.warns(xk.KoopmanWarning, match="pure cycle"):
        DATA.koopman.fit(
            forcing=WEATHER.assign(sun=np.cos(0 * WEATHER.sun + np.arange(1500))), **OPTIONS
        )


@pytest.mark.parametrize(
    ("forcing", "options", "message"),
    [
        (WEATHER.resample(time="D").ffill(), {}, "forcing's time step is 1 day"),
        (WEATHER.isel(time=slice(None, None, 12)), {}, "forcing's time step is 1 year"),
        (WEATHER.isel(time=slice(5, -2)), {}, "lacks 5 steps at the start and 2 steps at the end"),
        (WEATHER.drop_vars("time"), {}, "no time coordinate"),
        (WEATHER.assign(sun=0 * WEATHER.sun + 5), {}, "'sun' is constant"),
        (WEATHER.assign(sun=WEATHER.sun * np.nan), {}, "'sun' is all NaN"),
        (WEATHER.assign(more=WEATHER.sun - 2 * WEATHER.rain), {}, "copy of another"),
        (WEATHER.assign(echo=DATA[:, 0].shift(time=1) * 3), {}, "copy of the data"),
        (driven(1500, (3, 4))[0], {}, "whole field.*index.*EOFs"),
        (WEATHER + 1j, {}, "complex"),
        (WEATHER, {"seasonal": 1}, "seasonal=0"),
    ],
)
def test_bad_forcing_is_refused(forcing, options, message):
    with pytest.raises(xk.DataError, match=message):
        DATA.koopman.fit(forcing=forcing, **OPTIONS, **options)


def test_stamps_must_match():
    days = xr.date_range("2001", periods=1500)
    data = DATA.assign_coords(time=days)
    noleap = xr.date_range("2001", periods=1500, calendar="noleap")
    for time, message in (
        (noleap, "noleap calendar"),
        (days + np.timedelta64(12, "h"), "Shift its"),
    ):
        with pytest.raises(xk.DataError, match=message):
            data[3:].koopman.fit(forcing=WEATHER.assign_coords(time=time), **OPTIONS)
    mid_month = WEATHER.assign_coords(time=WEATHER.time + np.timedelta64(14, "D"))
    fits = (DATA.koopman.fit(forcing=each, **OPTIONS).response() for each in (WEATHER, mid_month))
    xr.testing.assert_allclose(*fits)


def test_calls_that_need_the_forcing_ask_for_it():
    model, plain = (DATA.koopman.fit(forcing=each, **OPTIONS) for each in (WEATHER, None))
    for call in (model.smooth, model.reconstruct, model.eigenfunctions, model.plot.power):
        with pytest.raises(xk.DataError, match="Pass forcing="):
            call(DATA)
    gappy = WEATHER.where(WEATHER.time != WEATHER.time[1402])
    for call, message in (
        (lambda: model.forecast(DATA, 3), "Pass forcing="),
        (lambda: model.simulate(3), "Pass forcing="),
        (lambda: model.forecast(DATA, 3, forcing=WEATHER), "lacks 3 steps at the end"),
        (lambda: model.forecast(DATA[:1400], 5, forcing=gappy), "NaN or absent at 1 of"),
        (lambda: model.forced(gappy), "interpolate_na"),
        (lambda: model.forced(WEATHER.rain), "Pass a Dataset"),
        (lambda: plain.forecast(DATA, 3, forcing=WEATHER), "fitted without a forcing"),
        (plain.response, "fitted without a forcing"),
    ):
        with pytest.raises(xk.DataError, match=message):
            call()
    assert model.forced(gappy.interpolate_na("time")).notnull().all()


@pytest.mark.slow
def test_the_printout_and_the_figures_show_the_gains():
    data = DATA[:, 0]
    weather = WEATHER.rename(rain="<b>$rain$")
    weather.sun.attrs["units"] = "W m-2"
    model = data.koopman.fit(forcing=weather, **OPTIONS)
    shown = f"sun: {model.response()[1].item():#.3g} ["
    assert shown in repr(model)
    assert "K/(W m-2)" in repr(model)
    assert "&lt;b&gt;" in model._repr_html_()
    for figure in (model.plot.summary(data), model.plot.summary(data[:1400], forcing=weather)):
        assert_tidy(figure)
        assert shown in words(figure)
    assert "Forecast" in words(figure)
    line = model.plot.response(20).lines[1].get_ydata()
    np.testing.assert_allclose(line, model.response(20)[:, 1] * weather.sun.std())


def test_the_command_line_runs_a_scenario(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    WEATHER.assign(x=DATA[:1400]).to_netcdf("all.nc")
    DATA[:1400].to_netcdf("data.nc")
    WEATHER.to_netcdf("weather.nc")
    inputs = ["--forcing", "rain", "--forcing", "sun"]
    model = DATA[:1400].koopman.fit(forcing=WEATHER, **OPTIONS)
    for paths in (["all.nc"], ["data.nc", "weather.nc"]):
        assert main(["fit", *paths, *inputs, "--delays", "4", "--rank", "2", "-o", "m.nc"]) == 0
        assert main(["forecast", "m.nc", *paths, *inputs, "--steps", "9", "-o", "f.nc"]) == 0
        expected = model.forecast(DATA[:1400], 9, forcing=WEATHER)
        np.testing.assert_allclose(xr.load_dataset("f.nc").x, expected)
    assert main(["forecast", "m.nc", "data.nc", "--steps", "9", "-o", "f.nc"]) == 1
    assert "Pass --forcing NAME" in capsys.readouterr().err


def test_members_that_share_a_forcing_can_be_updated():
    both = xr.concat([DATA, driven(noise=0.5)[0]], "member")
    options = {"forcing": WEATHER, "realizations": "member", **OPTIONS}
    gram = xk.fit(both[:, :900], **options).gram.update(both[:, 900:], forcing=WEATHER)
    xr.testing.assert_allclose(gram.solve(2).response(), xk.fit(both, **options).response())


def test_an_update_without_stamps_takes_the_forcing_of_its_own_steps():
    data, weather = DATA.drop_vars("time"), WEATHER.drop_vars("time")
    gram = xk.fit(data[:900], forcing=weather, **OPTIONS).gram
    with pytest.raises(xk.DataError, match="of the new steps alone"):
        gram.update(data[900:], forcing=weather)
    later = gram.update(data[900:], forcing=weather.isel(time=slice(900, None)))
    whole = xk.fit(data, forcing=weather, **OPTIONS)
    xr.testing.assert_allclose(later.solve(2).response(), whole.response())


def test_matching_to_the_nearest_stamp_is_said():
    days = xr.date_range("2000", periods=len(DATA))
    data, weather = DATA.assign_coords(time=days), WEATHER.assign_coords(time=days)
    early = weather.assign_coords(time=days - np.timedelta64(6, "h"))
    with pytest.warns(xk.KoopmanWarning, match="0.25 of a step before the data's"):
        model = xk.fit(data, forcing=early, **OPTIONS)
    xr.testing.assert_allclose(
        model.response(), xk.fit(data, forcing=weather, **OPTIONS).response()
    )


def test_the_cure_for_holes_in_a_forcing_fills_every_kind():
    model = xk.fit(DATA, forcing=WEATHER, **OPTIONS)
    holed = WEATHER.where(WEATHER.time > WEATHER.time[0]).drop_isel(time=50)
    with pytest.raises(xk.DataError, match=r"reindex it.*interpolate_na.*fillna"):
        model.smooth(DATA, forcing=holed)
    forcing = holed.reindex(time=DATA.time)
    forcing = forcing.interpolate_na("time").fillna(forcing.mean("time"))
    assert model.smooth(DATA, forcing=forcing).notnull().all()


def test_scenarios_are_refused_where_they_have_no_place():
    model = xk.fit(DATA, forcing=WEATHER, **OPTIONS)
    with pytest.raises(xk.DataError, match="Only forced and simulate"):
        model.smooth(DATA, forcing=xr.concat([WEATHER] * 2, "scenario"))
    with pytest.raises(xk.DataError, match=f"uses the name {DATA.dims[1]!r}"):
        model.simulate(4, forcing=xr.concat([WEATHER] * 2, DATA.dims[1]))


def test_two_steps_have_no_power_spectrum():
    with pytest.raises(xk.DataError, match="3 steps or more"):
        xk.fit(DATA, forcing=WEATHER, **OPTIONS).plot.power(DATA[:2], forcing=WEATHER)
