"""`missing="impute"`: smooth records, networks of stations, and unfit pairwise sums."""

import numpy as np
import pytest
import xarray as xr
from cases import smoothing
from cases.bare_fits import fit, has_period
from cases.networks import coming_and_going, covered, handed_over, stations
from cases.short_records import cosine, dated, red, wave, with_holes
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from signals import PLAIN

import xkoopman as xk
from xkoopman import capacity
from xkoopman.cli.main import main
from xkoopman.imputation.autoregression import Holes

CHOSEN = 'missing="impute" (auto)'


def smooth_series(steps=2000, seed=0):
    return dated(lfilter([1], [1, -0.6], red(steps + 50, 0, 30, seed))[50:], "D")


def annual_pairs(model):
    return int((abs(model.spectrum.period / 12 - 1) < 0.2).sum()) // 2


@pytest.mark.parametrize("turn", [1, np.exp(0.7j)])
def test_draws_have_the_conditional_distribution_of_explicit_matrices(turn):
    a = np.array([[0.8, 0.3], [-0.2, 0.5]]) * turn
    first = sum(
        np.linalg.matrix_power(a, h) @ np.linalg.matrix_power(a, h).conj().T for h in range(99)
    )
    lagged = [np.linalg.matrix_power(a, h) @ first for h in range(6)]
    whole = np.block(
        [[lagged[i - j] if i >= j else lagged[j - i].conj().T for j in range(6)] for i in range(6)]
    )
    run = (
        np.array([[np.nan, 1], [2, 0.5], [np.nan, np.nan], [-1, np.nan], [0, 1], [1, np.nan]])
        * turn
    )
    hidden, copies = np.isnan(run).ravel(), 20_000
    slope = whole[hidden][:, ~hidden] @ np.linalg.inv(whole[~hidden][:, ~hidden])
    holes = Holes(np.tile(run, (copies, 1)), np.arange(6 * copies) % 6 > 0)
    draws = holes.draw(np.zeros(2), whole[:6, :6], 1000, np.random.default_rng(0))
    draws = draws.reshape(copies, -1)[:, hidden]
    np.testing.assert_allclose(draws.mean(axis=0), slope @ run.ravel()[~hidden], atol=0.04)
    left = whole[hidden][:, hidden] - slope @ whole[~hidden][:, hidden]
    np.testing.assert_allclose(np.cov(draws.T), left, atol=0.06)


def test_draws_of_a_higher_order_are_exact_at_the_ends_of_a_run():
    impulse = lfilter([1], [1, -1.5, 0.7], np.eye(1, 400)[0])
    whole = toeplitz([impulse[h:] @ impulse[: 400 - h] for h in range(5)])
    run, hidden = np.array([np.nan, 3, np.nan, 1, np.nan]), np.arange(5) % 2 == 0
    holes = Holes(np.tile(run, 20_000)[:, None], np.arange(100_000) % 5 > 0)
    draws = holes.draw(np.zeros(1), whole, 1000, np.random.default_rng(0)).reshape(-1, 5)[:, hidden]
    slope = whole[hidden][:, ~hidden] @ np.linalg.inv(whole[~hidden][:, ~hidden])
    np.testing.assert_allclose(draws.mean(axis=0), slope @ run[~hidden], atol=0.04)
    left = whole[hidden][:, hidden] - slope @ whole[~hidden][:, hidden]
    np.testing.assert_allclose(np.cov(draws.T), left, atol=0.06)


@pytest.mark.parametrize(
    ("name", "most"), [("rhine", 0.85), ("well: head", 0.9), ("overturning", 0.2)]
)
def test_smooth_records_are_filled_better_than_by_a_line(real_data, name, most):
    series = dict(smoothing.indices())[name]
    line, ours = np.mean(
        [smoothing.filling_errors(series, 1, seed) ** 2 for seed in range(10)], axis=0
    )
    assert ours < most**2 * line


@pytest.mark.parametrize("form", ["nan", "absent"])
def test_a_smooth_record_gets_the_model_of_the_complete_one(form):
    whole = smooth_series()
    data = with_holes(whole, 0.1)
    model, complete = xk.fit(data if form == "nan" else data.dropna("time")), xk.fit(whole)
    assert CHOSEN in repr(model)
    errors = [
        abs(each.smooth(data) - whole).where(data.isnull()).mean() for each in (model, complete)
    ]
    assert errors[0] < 1.02 * errors[1]
    assert (model.reconstruct(data).notnull() == data.notnull())[: -model.delays].all()


def test_a_noisy_record_is_still_bridged_and_gains_no_memory_if_imputed():
    data = with_holes(dated(red(6000, 1, 5)), 0.3)
    assert 'missing="bridge" (auto)' in repr(xk.fit(data))
    memory = xk.fit(data, missing="impute").memory()
    assert memory.e_folding_time == pytest.approx(5, rel=0.2)
    assert memory.noise_fraction == pytest.approx(0.5, abs=0.07)


def test_a_record_without_noise_keeps_its_period():
    model = xk.fit(with_holes(dated(cosine(600, 23) + 4), 0.15), delays=3, rank=2, missing="impute")
    np.testing.assert_allclose(model.spectrum.period, 23, rtol=1e-4)


def test_a_complete_record_is_left_as_it_is():
    data = stations(0)
    np.testing.assert_allclose(xk.fit(data, missing="impute").eigenvalues, xk.fit(data).eigenvalues)


@pytest.mark.parametrize("missing", ["auto", "pairwise"])
def test_stations_that_never_meet_do_as_well_as_random_holes(missing):
    data = handed_over(stations(0))
    (model, warned), complete = fit(data, missing=missing), xk.fit(stations(0))
    assert ("Pairwise sums do not suit" in warned) == (missing == "pairwise")
    assert CHOSEN in repr(model)
    np.testing.assert_allclose(model.eigenvalues, complete.eigenvalues, atol=0.03)
    assert (model.spread(data, 12) < 1.1 * stations(0).std("time")).all()


@pytest.mark.parametrize("missing", ["auto", "pairwise"])
@pytest.mark.parametrize("count", [12, 30, 100])
def test_stations_that_come_and_go_have_one_annual_pair(count, missing):
    random = np.random.default_rng(0)
    data = coming_and_going(1, count) * random.choice([-1, 1], count) + random.normal(280, 9, count)
    model = fit(data, missing=missing, **PLAIN)[0]
    assert annual_pairs(model) == 1
    assert model.memory().noise_fraction < 0.06
    assert abs(model.smooth(data).std("time") / 50**0.5 - 1).median() < 0.1


@pytest.mark.parametrize("missing", ["auto", "pairwise"])
def test_colorado_has_the_year_and_the_half_year(real_data, missing):
    model = fit(
        xr.load_dataset(real_data / "hard" / "colorado_stations.nc"), missing=missing, **PLAIN
    )[0]
    assert annual_pairs(model) == 1
    assert has_period(model, 11.95, 12.05)
    assert has_period(model, 5.9, 6.1)


def test_clouds_over_kaplan_are_filled_better_than_by_a_line(real_data):
    ours, line, _ = smoothing.clouds(xr.load_dataset(real_data / "kaplan_sst_pacific.nc").sst, 0)
    assert ours < 0.78 * line


@pytest.mark.parametrize("count", [1, 5, 60])
def test_any_chunking_gives_the_same_model(count):
    data = with_holes(stations(1, count=count), 0.2)
    expected = xk.fit(data, missing="impute").eigenvalues
    for chunks in {"time": 77}, {"time": 500, "station": 2}:
        np.testing.assert_allclose(
            xk.fit(data.chunk(chunks), missing="impute").eigenvalues, expected, 1e-6
        )


def test_imputed_values_are_no_samples():
    whole = dated(wave(3000, 0.3))
    options = {"delays": 11, "rank": 2, "missing": "impute"}
    models = [xk.fit(each, **options) for each in (whole, with_holes(whole, 0.5))]
    assert models[1]._fit.estimate.moments.count[0] == pytest.approx(750, rel=0.15)
    assert "without holes" in repr(models[1])
    complete, halved = (each.intervals().growth_rate[0].diff("bound").item() for each in models)
    assert halved > 1.4 * complete
    noise = [
        with_holes(dated(np.random.default_rng(x).standard_normal(600)), 0.5) for x in range(10)
    ]
    assert all("Nothing stands above noise" in fit(each, missing="impute")[1] for each in noise)


@pytest.mark.slow
def test_bounds_cover_the_truth():
    assert np.nanmean([covered(seed, 0.2, 0.3) for seed in range(25)]) >= 0.9


def test_long_gaps_are_not_made_up():
    data = with_holes(smooth_series(3000), 0.1)
    data[1000:2000] = np.nan
    for each in data, data.dropna("time"):
        assert 1950 < xk.fit(each, delays=3, rank=2, missing="impute").gram.n_samples < 2000


def test_a_forcing_keeps_its_gain():
    rain = dated(np.maximum(red(3000, 1, 2, 1), 0), "D").rename("rain")
    head = dated(lfilter([0.02], [1, -0.98], rain - rain.mean()) + 0.01 * red(3000, 0, 10), "D")
    for forcing in rain, with_holes(rain, 0.03, 1):
        model = xk.fit(with_holes(head, 0.1), forcing=forcing)
        assert CHOSEN in repr(model)
        assert model.response().item() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("count", [4, 50])
def test_anomalies_members_land_and_files_work_together(count, tmp_path):
    seasons = 280 + 5 * cosine(600, 12)[:, None] + np.arange(600)[:, None] / 100
    whole = xr.concat(
        [
            stations(0, 600, count) + seasons,
            stations(0, 600, count)[::-1].assign_coords(time=stations(0, 600).time) + seasons,
        ],
        "run",
    )
    whole[..., 0], whole[..., 1] = np.nan, 271.0
    data = with_holes(whole, 0.3)
    options = {"deseasonalize": True, "detrend": True, "realizations": "run"}
    model = xk.fit(data, **options)
    assert CHOSEN in repr(model)
    np.testing.assert_allclose(
        model.eigenvalues[:2], xk.fit(whole, **options).eigenvalues[:2], atol=0.03
    )
    model.to_netcdf(tmp_path / "model.nc")
    opened = xk.open_model(tmp_path / "model.nc")
    assert repr(opened) == repr(model)
    filled = opened.smooth(data)
    filled.to_netcdf(tmp_path / "filled.nc")
    assert (filled.notnull() == whole.notnull()).all()
    assert abs(filled - whole).mean() < 0.3
    assert opened.forecast(data, 3)[..., 1:].notnull().all()


@pytest.mark.parametrize(
    "options", [{"center": False}, {"method": "edmd"}, {"eofs": None}, {"dual": "source"}]
)
def test_other_settings_agree_with_the_complete_record(options):
    whole = stations(2, count=40) + 0.05
    options = {"delays": 9, "rank": 2} | options
    if "dual" in options:
        options["dual"] = xk.Dual(
            gap=0, source=with_holes(whole[:, :2].rename(station="other"), 0.1, 5)
        )
        whole = whole[:, 2:]
    model = fit(with_holes(whole, 0.3), missing="impute", **options)[0]
    np.testing.assert_allclose(model.eigenvalues, fit(whole, **options)[0].eigenvalues, atol=0.02)


@pytest.mark.parametrize("count", [3, 40])
def test_complex_stations_keep_the_sign_of_their_frequency(count):
    random = np.random.default_rng(0)
    turning = lfilter([0.3], [1, -0.95 * np.exp(0.4j)], random.standard_normal((1200, 2)) @ [1, 1j])
    noise = 0.3 * random.standard_normal((1200, count, 2)) @ [1, 1j]
    values = turning[:, None] * np.exp(1j * random.uniform(0, 6, count)) + noise
    model = xk.fit(with_holes(stations(0, count=count).copy(data=values), 0.4))
    np.testing.assert_allclose(model.eigenvalues, [0.95 * np.exp(0.4j)], atol=0.03)
    assert model.memory().noise_fraction < 0.13


@pytest.mark.parametrize("count", [3, 60])
@pytest.mark.parametrize("piece", [7, 600])
def test_updates_are_imputed_too(piece, count):
    whole = stations(3, count=count)
    data = with_holes(whole, 0.25)
    gram = data[:600].koopman.gram(delays=5, missing="impute")
    for start in range(600, 1200, piece):
        gram = gram.update(data[start : start + piece])
    assert gram.n_samples > 1100
    expected = xk.fit(whole, delays=5, rank=2).eigenvalues
    np.testing.assert_allclose(gram.solve(2).eigenvalues, expected, atol=0.02)


def test_the_command_line_imputes(tmp_path, capsys):
    with_holes(stations(0), 0.2).to_netcdf(tmp_path / "x.nc")
    main(["fit", str(tmp_path / "x.nc"), "--missing", "impute", "--delays", "5"])
    assert 'missing="impute"' in capsys.readouterr().out


@pytest.mark.slow
def test_a_long_record_of_smooth_waves_keeps_its_rank():
    random, turns = np.random.default_rng(0), 2 * np.pi * np.arange(20_000)[:, None]
    waves = (np.cos(turns / period + random.uniform(0, 6, 30)) for period in (50, 131))
    whole = xr.DataArray(
        sum(waves) + 0.01 * random.standard_normal((20_000, 30)), dims=("time", "a")
    )
    model = xk.fit(with_holes(whole, 0.1))
    np.testing.assert_allclose(sorted(model.spectrum.period), [50, 50, 131, 131], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("count", [4, 50])
def test_a_large_record_is_imputed_in_lazy_pieces_under_any_chunks(count, monkeypatch, client):
    monkeypatch.setattr(capacity, "IMPUTED", 40_000)
    monkeypatch.setattr(capacity, "IMPUTED_ROWS", 800)
    monkeypatch.setattr(capacity, "SMALL_RECORD", 1000)
    whole = stations(1, 3000, count)
    data, options = with_holes(whole, 0.3), {"delays": 11, "rank": 2}
    model, complete = xk.fit(data, **options), xk.fit(whole, **options)
    np.testing.assert_allclose(model.eigenvalues, complete.eigenvalues, atol=0.01)
    assert abs(model.memory().noise_fraction - complete.memory().noise_fraction) < 0.015
    lazy = xk.fit(data.chunk(time=700, station=30), **options)
    np.testing.assert_allclose(lazy.eigenvalues, model.eigenvalues, rtol=1e-6)


def test_maps_refuse_it_with_a_cure():
    with pytest.raises(xk.DataError, match='missing="pairwise"'):
        stations(0).koopman.local_spectra("station", delays=3, rank=2, missing="impute")


def three_stations(seed=0):
    """One red signal of memory 0.9, under noise of 0.4. So 14% of the variance is noise."""
    noise = 0.4 * np.random.default_rng([seed, 9]).standard_normal((3000, 3))
    signal = dated(red(3000, 0, -1 / np.log(0.9), seed), "D")
    return signal.expand_dims(station=3, axis=1) + noise


@pytest.mark.parametrize("route", ["delays", "seasonal", "update", "update after a gap"])
def test_holes_add_no_noise_whatever_else_is_given(route):
    whole = three_stations()
    data = with_holes(whole, 0.3)
    if route.startswith("update"):
        first = whole[:500].drop_isel(time=250) if route.endswith("gap") else whole[:500]
        model = first.koopman.gram().update(data[500:]).solve()
    else:
        model = xk.fit(data, **{route: 3 if route == "delays" else 1})
    assert model.gram.n_samples > 2900
    assert abs(model.memory().noise_fraction - xk.fit(whole).memory().noise_fraction) < 0.015


@pytest.mark.parametrize("route", ["fit", "update"])
def test_imputing_keeps_the_seasons_of_the_dynamics(route):
    random, memory = np.random.default_rng(0), 0.7 + 0.25 * cosine(9600, 12)
    signal = random.standard_normal(9600)
    for step in range(1, 9600):
        signal[step] += memory[step - 1] * signal[step - 1]
    whole = dated(signal).expand_dims(station=2, axis=1) + random.standard_normal((9600, 2))
    data, options = with_holes(whole, 0.4), {"delays": 0, "seasonal": 1}
    gram = (
        data.koopman.gram(**options)
        if route == "fit"
        else whole[:600].koopman.gram(**options).update(data[600:])
    )
    swings = [
        np.ptp(x.solve(1).by_season().eigenvalue.values.real)
        for x in (gram, whole.koopman.gram(**options))
    ]
    assert swings[0] == pytest.approx(swings[1], rel=0.1)


def test_missing_steps_cost_no_windows_when_the_delays_are_given():
    truth = np.exp(-1 / 12 + 2j * np.pi / 44)
    models = [
        fit(with_holes(dated(wave(1800, 0.3, x)), 0.15, x), delays=11, rank=2)[0] for x in range(40)
    ]
    assert min(each.gram.n_samples for each in models) > 1770
    assert np.median([abs(each.eigenvalues - truth).min() for each in models]) < 0.025


@pytest.mark.parametrize("count", [3, 60])
@pytest.mark.parametrize("call", ["hindcast", "reconstruct"])
def test_a_clean_model_sees_the_whole_anomaly_under_clouds(count, call):
    whole = stations(0, count=count)
    model, steps = xk.fit(whole, delays=3), (1,) * (call == "hindcast")
    clear, cloudy = (getattr(model, call)(x, *steps) for x in (whole, with_holes(whole, 0.4)))
    assert cloudy.notnull().mean() > 0.75
    assert (clear * cloudy).sum() / (clear**2).where(cloudy.notnull()).sum() == pytest.approx(
        1, abs=0.04
    )
