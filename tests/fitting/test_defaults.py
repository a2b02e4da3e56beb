"""A bare fit removes what it finds, and says so. Any warning here is an error."""

import re

import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from cases.checks import with_spikes
from cases.defaults import covered, with_seasons_or_trend
from cases.short_records import cosine, dated, red
from signals import PLAIN, CountedReads, field, labelled, months

import xkoopman as xk


def memory(model):
    return model.memory().e_folding_time.item()


def side_by_side(dim, count, make):
    return xr.concat([dated(make(seed)) for seed in range(count)], dim)


@pytest.mark.parametrize("chunks", [None, 97])
@pytest.mark.parametrize("eofs", [None, 5])
def test_seasons_and_a_trend_are_removed_and_named(eofs, chunks):
    plain = field(1200, (2, 4))
    cycle, line = 3 * labelled(cosine(1200, 12)), labelled(np.arange(1200) / 120)
    data = (plain + cycle + line).assign_attrs(units="K")
    model = xk.fit(data.chunk(time=chunks) if chunks else data, eofs=eofs)
    (seasons, trend) = re.findall(r"(?:seasons|trend), with (\d+)% of", repr(model))
    text = repr(model)
    assert int(seasons) == pytest.approx(100 * cycle.var() / data.var("time").mean(), abs=2)
    assert int(trend) == pytest.approx(100 * line.var() / data.var("time").mean(), abs=2)
    assert float(re.search(r"by (\S+) K in 100 years", text)[1]) == pytest.approx(10, abs=0.2)
    assert reference.distance(model.eigenvalues, xk.fit(plain).eigenvalues) < 0.03
    assert "removed" not in repr(data.koopman.gram(center=False))


@pytest.mark.parametrize("case", [{}, {"amplitude": 1}, {"amplitude": 3}, {"share": 0.5}])
@pytest.mark.parametrize("lazy", [False, True])
def test_red_noise_keeps_its_memory_in_fits_and_maps(case, lazy):
    cells = side_by_side("cell", 9, lambda seed: with_seasons_or_trend(1200, seed, **case).values)
    given = cells.chunk(time=250, cell=4) if lazy else cells
    assert np.median([memory(xk.fit(each)) for each in given]) == pytest.approx(6, rel=0.15)
    options = {"over": "cell", "delays": 3, "rank": 1}
    maps = given.koopman.local_spectra(**options).compute()
    assert maps.decay_time.median() == pytest.approx(6, rel=0.15)
    chosen = {"deseasonalize": "amplitude" in case, "detrend": "share" in case}
    xr.testing.assert_allclose(maps, cells.koopman.local_spectra(**options, **chosen))
    windows = given.koopman.local_spectra(window=600, **options)
    assert windows.decay_time.compute().median() == pytest.approx(6, rel=0.15)


def test_a_lazy_map_reads_nothing_until_it_is_computed():
    counted = CountedReads(field() + 3 * labelled(cosine(400, 12)), (100, 3, 8))
    maps = counted.data.koopman.local_spectra(["lat", "lon"], delays=2, rank=1)
    assert not counted.reads
    assert maps.deseasonalize == 6


@pytest.mark.parametrize(("peakedness", "least", "most"), [(0, 1, 1), (8, 4, 7)])
def test_short_steps_lose_the_harmonics_that_they_need(peakedness, least, most):
    year = cosine(3653, 365.2425)
    seasons = np.exp(peakedness * (year - 1)) * 12 if peakedness else 3 * year
    assert (
        least <= xk.fit(dated(seasons + red(3653, 0.3, 3), "D")).settings["deseasonalize"] <= most
    )


def test_a_single_year_is_warned_of_in_the_printout_too():
    with pytest.warns(xk.KoopmanWarning, match="only one seasonal cycle"):
        gram = dated(5 * cosine(400, 365) + red(400, 0.3, 5), "D").koopman.gram()
    assert "Warning: The record holds only one" in repr(gram)
    assert "only one seasonal cycle" in gram._repr_html_()


def test_a_pure_cycle_and_true_growth_are_modes():
    assert xk.fit(dated(cosine(240, 12)), delays=3).spectrum.period[0] == pytest.approx(12)
    growth = xk.fit(dated(1.01 ** np.arange(400) + 0.05 * red(400, 1, 1)), delays=3, rank=1)
    assert growth.eigenvalues.item() == pytest.approx(1.01, abs=1e-3)


@pytest.mark.parametrize("lazy", [False, True])
def test_anomalies_of_data_forecasts_and_hindcasts(lazy):
    data = field(600) + 3 * labelled(cosine(600, 12)) + labelled(np.arange(600) / 60)
    model = xk.fit(data[:480], delays=2)
    design = np.column_stack([np.eye(12)[np.arange(600) % 12], np.arange(600)])
    expected = data - np.tensordot(design @ np.linalg.pinv(design[:480]), data[:480].values, 1)
    given = data.chunk(time=100) if lazy else data
    assert bool(model.anomalies(given).chunks) == lazy
    xr.testing.assert_allclose(model.anomalies(given), expected)
    baseline, forecast = data - expected, model.forecast(given[:500], 3, members=2, seed=0)
    xr.testing.assert_allclose(model.anomalies(forecast), forecast - baseline)
    hindcast = model.hindcast(given[:500], 3)
    expected = hindcast - baseline.sel(time=hindcast.valid_time).drop_vars("time")
    xr.testing.assert_allclose(model.anomalies(hindcast), expected)
    for part in {"lead": 1}, {"init": 7}:
        xr.testing.assert_allclose(model.anomalies(hindcast.isel(part)), expected.isel(part))


@pytest.mark.parametrize(
    "times",
    [
        months(203),
        pd.date_range("2000", periods=203, freq="ME"),
        pd.date_range("2000", periods=203, freq="6h"),
        xr.date_range("2000", periods=203, freq="MS", calendar="360_day"),
        np.arange(203) / 2,
    ],
)
def test_valid_times_run_through_gaps_and_beyond_the_end(times, tmp_path):
    rows = np.delete(np.arange(200), [50, 51])[::-1]
    data = labelled(red(200, 0.1, 3), times[:200])[rows]
    xk.fit(data, delays=1).hindcast(data, 3).to_netcdf(tmp_path / "hindcast.nc")
    valid_time = xr.load_dataarray(tmp_path / "hindcast.nc").valid_time
    np.testing.assert_array_equal(valid_time, np.asarray(times)[rows[:, None] + [1, 2, 3]])


def globe():
    """The cells near the poles forget fast, and are many but small."""
    lat = np.linspace(-85, 85, 18)
    values = [red(1500, 0, 10 if abs(each) < 50 else 2, seed) for seed, each in enumerate(lat)]
    return xr.DataArray(values, {"lat": lat, "time": months(1500)}, ("lat", "time"), "x")


def test_weights_follow_the_grid():
    data = globe().expand_dims(lon=[0.0, 180.0])
    areas = (1 + abs(data.lat) + 0 * data.lon).rename("area")

    def gram(given, **options):
        return given.koopman.gram(delays=0, eofs=None, **options).g0

    np.testing.assert_allclose(
        gram(data), gram(data * np.cos(np.deg2rad(data.lat)) ** 0.5, weights=None)
    )
    declared = xr.merge([data.assign_attrs(cell_measures="area: area"), areas])
    np.testing.assert_allclose(gram(declared), gram(data, weights=areas))
    both = xr.Dataset({"x": data, "p": data.rename(lat="lat_p") ** 3})
    np.testing.assert_allclose(gram(both, weights="coslat"), gram(both.assign(p=data**3)))
    random = np.random.default_rng(0)
    stations = globe().swap_dims(lat="station").assign_coords(lon=("station", random.random(18)))
    lat = xr.DataArray(np.hypot(*np.mgrid[1:19, 1:3]) + 40, dims=("y", "x"))
    projected = data.drop_vars(["lat", "lon"]).rename(lat="y", lon="x").rename("z")
    projected = projected.assign_coords(lat=lat, x=("x", [0, 9], {"units": "km"}))
    for each in stations, projected:
        np.testing.assert_allclose(gram(each), gram(each, weights=None))


@pytest.mark.parametrize("count", [4, 20])
def test_members_are_pooled_and_lose_what_they_share(count, tmp_path):
    data = side_by_side("member", count, lambda seed: red(600, 0.5, 6, seed))
    assert memory(xk.fit(data)) == pytest.approx(6, rel=0.2)
    forced = data + labelled(2 * red(600, 0, 30, 99))
    xk.fit(forced[:, :400], detrend=False).to_netcdf(tmp_path / "model.nc")
    updated = xk.open_model(tmp_path / "model.nc").gram.update(forced[:, 400:]).solve()
    for model in xk.fit(forced), updated:
        assert "what the members share" in repr(model)
        assert memory(model) == pytest.approx(6, rel=0.25)
    with pytest.raises(xk.DataError, match=r"data - data.mean\('time'\)"):
        xk.fit(data + xr.DataArray(np.arange(count) % 4, dims="member"))


@pytest.mark.filterwarnings("ignore:A leading mode")
def test_members_of_a_long_memory_have_no_offsets():
    for seed in range(5):
        data = side_by_side("member", 30, lambda x, seed=seed: red(40, 0.2, 60, 30 * seed + x))
        assert "share," not in repr(xk.fit(data))


@pytest.mark.filterwarnings("ignore:The data ends in a gap")
@pytest.mark.parametrize("form", ["index", "reversed", "table", "field", "lazy"])
def test_spikes_count_as_missing(form):
    spiky, rows = with_spikes(0)
    noise = xr.DataArray(np.random.default_rng(0).normal(size=(1000, 60)), dims=("time", "cell"))
    shaped = {
        "index": lambda x: x,
        "reversed": lambda x: x[::-1],
        "table": lambda x: xr.Dataset({"a": dated(red(1000, 0.3, 5, 1)), "x": x}),
        "field": lambda x: x + noise / 10,
        "lazy": lambda x: x.chunk(time=77),
    }[form]
    data, clean = shaped(spiky), shaped(spiky.where(~spiky.time.isin(spiky.time[rows])))
    model, smoothed = xk.fit(clean), None
    with pytest.warns(xk.KoopmanWarning, match="has 10 spikes"):
        xr.testing.assert_allclose(xk.fit(data).spectrum, model.spectrum)
    with pytest.warns(xk.KoopmanWarning, match="has 10 spikes"):
        smoothed = model.smooth(data).compute()
    xr.testing.assert_allclose(smoothed, model.smooth(clean))


def test_spikes_in_updates_and_in_large_records_are_gaps(monkeypatch):
    data, options = dated(red(3000, 0.3, 10)), {"delays": 3, "missing": "skip"}
    is_spike = labelled(np.isin(np.arange(3000), [2100, 2500]))
    expected = data.where(~is_spike).koopman.gram(**options).g1
    with pytest.warns(xk.KoopmanWarning, match="has 2 spikes"):
        updated = data[:2000].koopman.gram(**options).update((data + 20 * is_spike)[2000:])
    monkeypatch.setattr("xkoopman.capacity.SMALL_RECORD", 0)
    with pytest.warns(xk.KoopmanWarning, match="has 2 spikes"):
        large = (data + 20 * is_spike).chunk(time=700).koopman.gram(**options)
    for gram in updated, large:
        np.testing.assert_allclose(gram.g1, expected)


def network(steps, freq="MS"):
    """Six stations that see one signal."""
    signal = red(steps, 0, 6)
    return xr.concat(
        [dated(signal + red(steps, 1, 1, x + 1) / 3, freq) for x in range(6)], "station"
    )


@pytest.mark.parametrize("degree", [1, 3])
def test_a_trend_is_held_outside_a_stations_own_years(degree, tmp_path):
    truth = network(1200)
    data = truth.where((truth.station > 0) | (truth.time >= truth.time[-120]))
    xk.fit(data, detrend=degree).to_netcdf(tmp_path / "model.nc")
    model = xk.open_model(tmp_path / "model.nc")
    assert np.sqrt(((model.smooth(data) - truth)[0] ** 2).mean()) < 2
    own, steps = data[0, -120:].values, np.arange(120)
    expected = own - np.polyval(np.polyfit(steps, own, degree), steps)
    assert (model.anomalies(data)[0, -120:] - expected).std() < 1e-4


def test_colorado_is_filled_with_possible_temperatures(real_data):
    data = xr.load_dataset(real_data / "hard" / "colorado_stations.nc").tmax
    assert xk.fit(data, detrend=True).smooth(data).min() > data.min() - 10


def test_a_season_that_a_station_never_saw_is_nan():
    truth = network(3653, "D") + 10 * labelled(cosine(3653, 365.25))
    data = truth.where((truth.station > 0) | (truth.time.dt.season == "JJA"))
    errors = abs(xk.fit(data, deseasonalize=3).smooth(data) - truth)
    assert errors[1:].notnull().all()
    assert errors[0].where(truth.time.dt.season == "JJA").count() == 920
    assert errors[0].where(~truth.time.dt.month.isin(range(5, 10))).count() == 0
    assert errors.max() < 4


def test_a_curved_trend_goes_on_straight():
    steps = np.arange(240)
    model = xk.fit(data := dated((steps / 80) ** 3 + red(240, 0.3, 2) / 10), delays=1)
    assert model.settings["detrend"] in (2, 3)
    future = model.forecast(data, 300)
    np.testing.assert_allclose(np.diff(future - model.anomalies(future), 2), 0, atol=1e-9)


def test_an_update_refuses_a_trend_that_has_run_away():
    data = dated(red(2400, 0.3, 6, 1))
    gram = data[:240].koopman.gram(detrend=True)
    assert gram.update(data[240:270]).n_samples == gram.n_samples + 30
    with pytest.raises(xk.DataError, match="does not hold for the later data"):
        gram.update(data[240:])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xkoopman.KoopmanWarning")
def test_the_band_allows_for_the_fitted_baseline(monkeypatch):
    monkeypatch.setattr("cases.defaults.SEEDS", 40)
    assert covered(240, slice(59, 60), detrend=3) >= 0.75
    assert 0.78 <= covered(60, slice(12), deseasonalize=True, detrend=True) <= 0.96


def test_members_scatter_as_the_spread_says():
    model = xk.fit(data := field(120), detrend=2, delays=1, rank=2)
    scatter = model.forecast(data, 40, members=3000, seed=0).std("member")
    xr.testing.assert_allclose(scatter, model.spread(data, 40), rtol=0.08)


@pytest.mark.filterwarnings("ignore::xkoopman.KoopmanWarning")
@pytest.mark.parametrize("options", [{}, {"eofs": 6}, {"seasonal": 1}])
def test_nearly_redundant_features_do_not_blow_up(options):
    signals = np.transpose([red(600, 0, 10, seed) for seed in range(12)])
    faint = signals[:, 2:] * np.where(np.arange(600) < 400, 0.01, 0.1)[:, None]
    mixing = np.random.default_rng(0).standard_normal((2, 10))
    data = labelled(signals[:, :2] @ mixing + faint, months(600))
    assert abs(xk.fit(data[:400], **PLAIN, **options).hindcast(data, 6)).max() < abs(data).max()


def test_a_warming_that_levels_off_is_a_trend():
    warming = 8 / (1 + np.exp(-(np.arange(240) - 150) / 12))
    assert xk.fit(dated(warming + red(240, 0.3, 2), "YS")).settings["detrend"]


def test_valid_times_of_four_centuries_in_nanoseconds():
    time = pd.date_range("1700", periods=4800, freq="MS", unit="ns")
    data = labelled(red(4800, 0.3, 6), time)
    np.testing.assert_array_equal(xk.fit(data).hindcast(data, 2).valid_time[:-2, 1], time[2:])


@pytest.mark.parametrize("days", [280, 360, 550])
def test_a_single_year_is_no_trend(days):
    data = dated(10 * cosine(days, 365.25) + red(days, 0.3, 4), "D")
    with pytest.warns(xk.KoopmanWarning) as caught:
        model = xk.fit(data)
    assert any("only one seasonal cycle" in str(each.message) for each in caught)
    assert not model.settings["detrend"]


def test_features_that_the_samples_cannot_support_are_reduced():
    stations = side_by_side("station", 25, lambda seed: red(80, 0, 4) + red(80, 0, 0.1, seed + 1))
    model = xk.fit(stations)
    assert model.n_eofs == 4
    assert abs(model.eigenvalues).max() < 1
    assert xk.fit(stations[:8]).n_eofs is None


def test_measurements_of_one_course_count_as_one_record(tmp_path):
    course = dated(3 * red(600, 0, 6))
    members = course + xr.DataArray(
        np.random.default_rng(1).normal(size=(30, 600)), dims=("member", "time")
    )
    one, model = xk.fit(members.isel(member=0, drop=True)), xk.fit(members)
    model.to_netcdf(tmp_path / "model.nc")
    for each in model, xk.open_model(tmp_path / "model.nc"):
        assert not each.oscillations().period.size
        widths = (np.ptp(np.log(x.memory().e_folding_time_bounds.values)) for x in (each, one))
        assert next(widths) == pytest.approx(next(widths), rel=0.4)


def test_a_variable_that_all_members_share_is_named():
    members = side_by_side("member", 5, lambda seed: red(300, 0.3, 4, seed))
    data = xr.Dataset({"air": members, "sun": dated(red(300, 0, 4, 9))})
    for each in data, data.broadcast_like(members):
        with pytest.raises(xk.DataError, match=r"'sun'.* is the same in all members"):
            xk.fit(each)


def test_anomalies_of_complex_data():
    data = dated(red(480, 0.3, 5) + 1j * red(480, 0.3, 5, 1) + 3j).assign_attrs(standard_name="x")
    anomalies = xk.fit(data, detrend=False).anomalies(data)
    np.testing.assert_allclose(anomalies, data - data.mean(), atol=1e-10)
    assert "standard_name" not in anomalies.attrs
