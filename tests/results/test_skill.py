"""Cross-validated skill, against plain loops and known values."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from figures import assert_tidy, words
from scipy.stats import norm
from signals import CountedReads, field, labelled, noisy, red

import xkoopman as xk
from xkoopman import capacity

pytestmark = pytest.mark.filterwarnings("ignore::xkoopman.KoopmanWarning")
STEPS = 4


def monthly(values):
    time = pd.date_range("1700", periods=len(values), freq="MS")
    return labelled(values, time)


@pytest.fixture(scope="module")
def sea():
    """With seasons, a trend, and red noise outside its EOFs."""
    data = field(480).assign_coords(time=pd.date_range("1950", periods=480, freq="MS"))
    local = np.transpose([red(480, 0.6, seed) for seed in range(40)]).reshape(data.shape)
    return data + 0.3 * local + 2 * np.sin(data.time.dt.month / 2) + data.time.dt.year / 10


def by_a_loop(data, folds=3, **settings):
    """The forecasts and the outcomes, through the public calls."""
    forecasts, outcomes, length = [], [], data.sizes["time"]
    forcing = {k: x for k, x in settings.items() if k == "forcing"}
    for own in np.split(np.arange(length), length * np.arange(1, folds) // folds):
        model = xk.fit(data.drop_isel(time=own), **settings)
        found = model.anomalies(model.hindcast(data, STEPS, **forcing)).isel(init=own)
        series, valid = model.anomalies(data).isel(time=own), found.valid_time
        later = series.reindex(time=np.unique(valid)).sel(time=valid.reset_coords(drop=True))
        forecasts.append(found.where(valid <= series.time[-1].values))
        outcomes.append(later)
    return (xr.concat(each, "init").reset_coords(drop=True) for each in (forecasts, outcomes))


def assert_close(found, expected, tolerance=1e-6):
    found = found.reset_coords(drop=True).compute()
    xr.testing.assert_allclose(
        found, expected.reset_coords(drop=True), atol=tolerance, check_dim_order=False
    )


def with_holes(data):
    return data.where(np.random.default_rng(0).random(data.shape) > 0.05)


def with_other_weather(data):
    anomalies = xk.fit(data).anomalies(data)
    return data - anomalies + anomalies.roll(time=173)


KINDS = {
    "field": lambda x: (x, {}),
    "lazy": lambda x: (x.chunk(time=70), {}),
    "index with holes": lambda x: (with_holes(x[:, 2, 2]), {}),
    "clouds": lambda x: (with_holes(x), {}),
    "absent stamps": lambda x: (x.drop_isel(time=[50, 51, 300]), {}),
    "dataset": lambda x: (xr.Dataset({"u": x, "v": 50 * x[:, 3, 3].reset_coords(drop=True)}), {}),
    "members": lambda x: (xr.concat([x, with_other_weather(x)], "run"), {"realizations": "run"}),
    "seasonal": lambda x: (x, {"seasonal": 1, "delays": 1}),
    "forcing": lambda x: (x, {"forcing": monthly(red(3480, 0.5)).rename("push"), "detrend": 1}),
    "calendar": lambda x: (x.convert_calendar("360_day", align_on="date"), {}),
    "linear inverse model": lambda x: (x, {"method": "edmd", "delays": 0}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_scores_are_those_of_a_plain_loop(sea, kind, tmp_path):
    data, settings = KINDS[kind](sea)
    skill = data.koopman.cross_validate(STEPS, folds=3, **settings)
    forecast, observed = by_a_loop(data.compute(), **settings)
    assert_close(skill.forecast, forecast, 2e-3 if kind in ("clouds", "index with holes") else 1e-5)
    assert_close(skill.observed, observed)
    pooled = [dim for dim in ("init", "run") if dim in forecast.dims]
    scores, errors = skill.scores().sel({"method": "model"}), forecast - observed
    assert_close(scores.sel(score="rmse"), np.sqrt((errors**2).mean(pooled)), 1e-4)
    if kind != "dataset":
        assert_close(scores.sel(score="correlation"), xr.corr(forecast, observed, pooled), 1e-4)
        assert 0.8 < scores.sel(score="coverage").mean() < 0.97
    by_month = (
        xr.Dataset({"u": skill.scores("month")}) if kind != "dataset" else skill.scores("month")
    )
    skill.observed.to_zarr(tmp_path / "observed.zarr", consolidated=False, zarr_format=2)
    by_month.to_netcdf(tmp_path / "scores.nc")
    by_month.to_zarr(tmp_path / "scores.zarr", consolidated=False)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "scores.nc"), by_month)


@pytest.mark.parametrize("kind", [x for x in KINDS if x not in ("index with holes", "clouds")])
def test_a_target_is_the_weighted_mean_of_the_field(sea, kind):
    data, settings = KINDS[kind](sea)
    weights = (np.cos(np.radians(sea.lat)) * (sea.lon < 150)).rename("u")
    whole, own = (
        xk.cross_validate(data, STEPS, folds=2, target=x, **settings) for x in (None, weights)
    )
    for name in "forecast", "observed":
        cells = getattr(whole, name)
        cells = cells.u if kind == "dataset" else cells
        assert_close(getattr(own, name), cells.weighted(weights).mean(["lat", "lon"]))


def test_the_spread_is_that_of_forecasts_and_of_their_members_mean(sea):
    folds, start, weights = [slice("1980", None)], "1985-06-01", 1.0 * (sea.lon < 150)
    model, known = xk.fit(sea.sel(time=slice("1979"))), sea.sel(time=slice(start))
    spread = xk.cross_validate(sea, STEPS, folds=folds).spread.sel(init=start)
    np.testing.assert_allclose(spread, model.spread(known, STEPS))
    members = (
        model.forecast(known, STEPS, members=20_000, seed=0).weighted(weights).mean(["lat", "lon"])
    )
    spread = xk.cross_validate(sea, STEPS, folds=folds, target=weights).spread.sel(init=start)
    np.testing.assert_allclose(spread, members.std("member"), rtol=0.02)


def test_the_crps_is_its_integral_and_months_are_those_of_the_start():
    skill = xk.cross_validate(monthly(red(300, 0.8)), 2, folds=2)
    mean, spread, outcome = (
        x.sel(lead=2).dropna("init") for x in (skill.forecast, skill.spread, skill.observed)
    )
    x = xr.DataArray(np.linspace(-15, 15, 30_001), dims="x")
    integrals = ((xr.apply_ufunc(norm.cdf, (x - mean) / spread) - (x >= outcome)) ** 2).sum(
        "x"
    ) / 1000
    own = {"score": "crps", "method": "model", "lead": 2}
    assert skill.scores().sel(own) == pytest.approx(integrals.mean().item(), abs=1e-3)
    np.testing.assert_allclose(
        skill.scores("month").sel(own), integrals.groupby("init.month").mean(), atol=1e-3
    )


def test_red_noise_has_its_known_scores():
    series = red(6000, 0.8)
    scores = xk.cross_validate(xr.DataArray(series / series.std(), dims="time"), STEPS).scores()
    kept, ones = 0.8 ** np.arange(1, STEPS + 1), np.ones(STEPS)
    errors = np.sqrt([1 - kept**2, 2 - 2 * kept, ones])
    crps = errors * np.sqrt(np.array([[1], [2], [1]]) / np.pi)
    known = [[kept, kept, 0 * ones], errors, crps, [0.9 * ones, np.nan * ones, 0.9 * ones]]
    np.testing.assert_allclose(scores, known, atol=0.05)


def test_seasons_a_trend_and_overfitting_give_no_skill():
    steps = np.arange(1200)
    white = monthly(noisy(3 * np.sin(steps * np.pi / 6) + steps / 200, 1))
    overfitted = xk.cross_validate(monthly(noisy(np.zeros((600, 10)), 1)), 3, delays=5, rank=40)
    for skill in xk.cross_validate(white, 12), overfitted:
        scores = skill.scores()
        assert abs(scores.sel({"score": "correlation", "method": "model"}).mean()) < 0.05
        model, climatology = scores.sel({"score": "rmse", "method": ["model", "climatology"]})
        assert (model > 0.98 * climatology).all()


def test_a_stretch_does_not_change_the_model_that_forecasts_it(sea):
    changed = sea.copy()
    changed[220:240] = 5 * changed[220:240] + 3
    first, second = (xk.cross_validate(x, STEPS, folds=4) for x in (sea, changed))
    for name in "forecast", "spread":
        xr.testing.assert_identical(*(getattr(x, name)[120:220] for x in (first, second)))
    assert abs(first.forecast[:100] - second.forecast[:100]).max() > 0.01


def test_a_table_and_each_warning_once(capsys):
    values = red(900, 0.8)
    values[::90] = -999
    table = pd.DataFrame({"date": pd.date_range("2000", periods=900), "flow": values})[::-1]
    with warnings.catch_warnings(record=True, action="always") as caught:
        skill = xk.cross_validate(table, 3, progress=True)
    assert ["-999" in str(each.message) for each in caught] == [True]
    assert skill.scores().flow.sel({"score": "correlation", "method": "model", "lead": 1}) > 0.7
    assert {line[:5] for line in capsys.readouterr().err.split("\r") if line} == {"folds"}
    assert "900 starts in 8 folds" in repr(skill)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 100}, "too few for 100 folds"),
        ({"folds": 1}, "folds must"),
        ({"folds": [slice("1950", "1960"), slice("1960", "1970")]}, "overlap at 1960-01"),
        ({"folds": [slice("2050", None)]}, "holds 0 of the 480"),
        ({"folds": [slice(None)]}, "holds 480 of the 480"),
        ({"folds": 2, "delays": 200}, "Without the steps from 1950-01.*too short"),
        ({"target": xr.DataArray(np.ones(3), {"lat": [1, 2, 3]})}, "target does not align"),
        ({"target": xr.DataArray(np.ones(3), dims="depth")}, "on the data's grid"),
        ({"target": xr.DataArray(np.zeros(8), dims="lon")}, "add up to nothing"),
        ({"folds": [slice(3, 9)]}, "does not select times"),
        ({"target": np.ones(3)}, "target must hold weights"),
    ],
)
def test_refusals(sea, options, message):
    with pytest.raises(xk.DataError, match=message):
        xk.cross_validate(sea, STEPS, **options)


def test_a_refusal_costs_no_read(sea):
    counted = CountedReads(sea, (70, 5, 8))
    with pytest.raises(xk.DataError):
        xk.cross_validate(counted.data, STEPS, target=sea.lat[:2])
    assert not counted.reads


@pytest.mark.slow
@pytest.mark.usefixtures("client")
@pytest.mark.parametrize("target", [None, xr.DataArray(np.arange(8), dims="lon")])
def test_a_cluster_gives_the_same_scores(sea, target):
    found, expected = (
        xk.cross_validate(x, 2, folds=2, target=target) for x in (sea.chunk(time=100), sea)
    )
    xr.testing.assert_allclose(found.scores(), expected.scores(), atol=1e-8)


@pytest.mark.parametrize(
    ("target", "shown"), [(None, "lead 2 (months)"), (xr.DataArray(1), "month of the start")]
)
def test_the_figure(sea, target, shown):
    skill = xk.cross_validate(sea.rename("$x_1$"), STEPS, folds=2, target=target)
    assert_tidy(figure := skill.plot())
    assert shown in " ".join(words(figure)) or shown in words(figure)
    expected = skill.scores().sel({"score": "correlation", "method": "model"})
    np.testing.assert_allclose(
        figure.axes[0].lines[0].get_ydata(), expected.mean(expected.dims[1:])
    )


def test_el_nino(kaplan):
    box = (abs(kaplan.lat) < 5) & (kaplan.lon > -170) & (kaplan.lon < -120)
    skill = xk.cross_validate(kaplan.sel(time=slice("1950", None)), 6, target=box)
    scores = skill.scores().sel(lead=6)
    np.testing.assert_allclose(scores.sel(score="correlation")[:2], [0.64, 0.4], atol=0.04)
    assert 0.85 < scores.sel({"score": "coverage", "method": "model"}) < 0.95
    by_month = skill.scores("month").sel({"score": "correlation", "method": "model", "lead": 6})
    assert by_month.sel(month=[1, 2, 3]).mean() < by_month.sel(month=[6, 7, 8]).mean() - 0.2


def test_folds_and_months_are_those_of_the_dates_however_they_are_written():
    data = monthly(red(360, 0.8) + 5 * np.cos(np.arange(360) * np.pi / 6))
    dates, folds = data.indexes["time"], [slice("1710", "1719")]
    expected = xk.cross_validate(data, 2, folds=folds).scores("month")
    days = "time", (dates - dates[0]).days, {"units": "days since 1700-01-01"}
    for time in days, np.array(100 * dates.year + dates.month), dates.tz_localize("UTC"):
        found = xk.cross_validate(data.assign_coords(time=time), 2, folds=folds)
        np.testing.assert_allclose(found.scores("month"), expected)
    years = data.assign_coords(time=np.array(dates.year + (dates.month - 0.5) / 12))
    found = xk.cross_validate(years, 2, folds=[slice(1710, 1720)])
    np.testing.assert_allclose(found.scores("month"), expected)
    with pytest.raises(xk.DataError, match="plain numbers"):
        xk.cross_validate(years, 2, folds=folds)
    hours = pd.Series(red(900), pd.date_range("2001", periods=900, freq="h", tz="UTC"))
    assert xk.cross_validate(hours, 2).scores("month").dropna("month", how="all").month.size == 2


def test_folds_without_values_are_refused_and_a_shared_signal_is_left_out():
    with pytest.raises(xk.DataError, match="no values"):
        xk.cross_validate(
            monthly(np.append(red(300), [np.nan] * 60)), 2, folds=[slice("1726", None)]
        )
    members = [monthly(red(360, 0.8, seed) + 4 * np.sin(np.arange(360) / 15)) for seed in range(5)]
    with pytest.warns(xk.KoopmanWarning, match="share a signal"):
        scores = xk.cross_validate(xr.concat(members, "member"), 12).scores()
    np.testing.assert_allclose(scores.sel({"score": "coverage", "method": "model"}), 0.9, atol=0.04)


@pytest.mark.parametrize("chunks", [None, 7])
def test_persistence_starts_from_the_last_value_seen(chunks):
    data = monthly(red(400, 0.8)).where(np.random.default_rng(0).random(400) > 0.5)
    skill = xk.cross_validate(
        data.chunk(time=chunks) if chunks else data, 1, folds=slice("1720", None), detrend=False
    )
    held = data.sel(time=slice("1720", None)).to_series()
    expected = ((held.ffill() - held.shift(-1)) ** 2).mean() ** 0.5
    found = skill.scores().sel({"score": "rmse", "method": "persistence"})
    assert found.item() == pytest.approx(expected)


def test_seasons_that_some_folds_cannot_find_are_refused():
    days = pd.date_range("2000", periods=800)
    data = labelled(5 * np.cos(np.arange(800) / 58.13) + red(800, 0), days)
    with pytest.raises(xk.DataError, match="deseasonalize=2"):
        xk.cross_validate(data, 3)
    skill = xk.cross_validate(data, 3, deseasonalize=2)
    assert "from the seasons in 8 folds" in repr(skill)
    assert abs(skill.scores().sel({"score": "correlation", "method": "model"})).max() < 0.15


def test_a_cell_with_too_few_values_has_no_scores(sea):
    sparse = sea.copy()
    sparse[np.random.default_rng(0).random(480) > 0.02, 0, 0] = np.nan
    scores = xk.cross_validate(sparse, 1, folds=3).scores().sel({"method": "model"})
    assert scores[..., 0, 0].isnull().all()
    assert scores[..., 1, 1].notnull().all()


@pytest.mark.parametrize("room", [4000, 20_000])
def test_forecasts_and_spreads_that_are_cut_differently(sea, monkeypatch, room):
    """The covariances of 12 EOFs are wider than the field, so their chunks hold fewer rows."""
    settings = {"folds": 2, "eofs": 12, "delays": 1, "rank": 4}
    data = xr.Dataset(
        {"sea": sea, "index": sea[:, 1, 1].drop_vars(sea.dims[1:], errors="ignore") ** 2}
    )
    expected = xk.cross_validate(data, 4, **settings)
    monkeypatch.setattr(capacity, "RESULT_CHUNK", room)
    monkeypatch.setattr(capacity, "LARGE_RECORD", 1000)
    found = xk.cross_validate(
        data.chunk(time=50).assign(index=data["index"].chunk(70)), 4, **settings
    )
    xr.testing.assert_allclose(found.scores(), expected.scores(), atol=1e-6)
    xr.testing.assert_allclose(found.spread, expected.spread, atol=1e-6)
