"""Dynamics that vary with the season."""

import warnings

import numpy as np
import pytest
import reference
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from signals import CountedReads, ar2, field, labelled, mixed, months, noisy

import xkoopman as xk
from xkoopman.cli.main import main

MEMORY = 0.8 + 0.15 * np.cos(2 * np.pi * (np.arange(1, 13) - 9) / 12)
ONE_MODE = {"delays": 0, "rank": 1, "seasonal": 1, "realizations": "run"}


def remembering(memory, time, noise=0.7, runs=8):
    """`memory` leads from each step to the next."""
    random = np.random.default_rng(0)
    signal = random.standard_normal((len(time), runs))
    for step in range(1, len(time)):
        signal[step] += memory[step - 1] * signal[step - 1]
    values = signal + noise * signal.std() * random.standard_normal(signal.shape)
    return xr.DataArray(values, {"time": time}, ("time", "run"))


@pytest.fixture(scope="module")
def monthly():
    time = months(5400, "1700-04-01")
    return remembering(MEMORY[time.month - 1], time)


def test_each_months_memory_is_found_where_edmd_is_biased(monthly):
    robust, edmd = (
        monthly.koopman.fit(**ONE_MODE, method=each).by_season() for each in ("robust", "edmd")
    )
    assert robust.eigenvalue.dims == ("month", "mode")
    assert robust.month.values.tolist() == list(range(1, 13))
    np.testing.assert_allclose(robust.eigenvalue[:, 0], MEMORY, atol=0.03)
    assert (MEMORY - edmd.eigenvalue.real[:, 0] > 0.15).all()


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_daily_steps_on_any_calendar(calendar):
    time = xr.date_range("1990-08-17", periods=9000, calendar=calendar)
    years = xr.DataArray(time, dims="time").dt.decimal_year.values
    data = remembering(0.8 + 0.15 * np.cos(2 * np.pi * (years - 8.5 / 12)), time)
    model = data.koopman.fit(**ONE_MODE)
    np.testing.assert_allclose(model.by_season().eigenvalue[:, 0], MEMORY, atol=0.03)
    variances = [
        each.groupby("time.season").var(...)
        for each in (model.simulate(1500, members=100, seed=0), data)
    ]
    xr.testing.assert_allclose(*variances, rtol=0.15)


@pytest.mark.parametrize(
    "time",
    [
        (np.arange(5400) + 0.5, {"units": "months since 1700-04-01"}),
        (1700.25 + np.arange(5400) / 12, {"units": "years"}),
    ],
)
def test_months_that_are_counted_from_a_date(monthly, time):
    counted = monthly.assign_coords(time=("time", *time))
    found = (each.koopman.fit(**ONE_MODE).by_season().eigenvalue for each in (counted, monthly))
    xr.testing.assert_allclose(*found)


def explicit(data, delays, gap, rank, count):
    """Each month's eigenvalues from X, Y and Z."""
    usable = data.notnull().all("a").values
    x, y, z = reference.snapshots(reference.runs_of(data.values, usable), delays, gap)
    month = data.time.dt.month.values[0] + np.arange(len(data))
    middles = reference.snapshots(reference.runs_of(month, usable), delays, gap, center=False)[
        0
    ].mean(axis=0)
    z = np.linalg.svd(z, full_matrices=False)[2]
    w, _, vh = np.linalg.svd(x @ z.conj().T)
    x, y, z = w[:, :rank].conj().T @ x, w[:, :rank].conj().T @ y, vh[:rank] @ z

    def waves(months):
        angles = 2 * np.pi * np.outer(np.arange(1, count + 1), months) / 12
        return np.vstack([np.ones(len(months)), np.cos(angles), np.sin(angles)])

    x, z = (np.vstack([wave * each for wave in waves(middles)]) for each in (x, z))
    operators = (y @ z.conj().T @ np.linalg.inv(x @ z.conj().T)).reshape(rank, -1, rank)
    return np.linalg.eigvals(np.einsum("ijk,jm->mik", operators, waves(np.arange(1, 13))))


@pytest.mark.slow
@settings(max_examples=25)
@given(
    delays=st.integers(1, 4),
    gap=st.integers(1, 2),
    count=st.integers(1, 3),
    first=st.integers(1, 12),
    chunk=st.integers(7, 900),
    cut=st.integers(400, 890),
    is_complex=st.booleans(),
)
def test_equal_to_explicit_matrices(
    tmp_path_factory, delays, gap, count, first, chunk, cut, is_complex
):
    values = mixed(900, 2) + 7 + (1j * mixed(900, 2, seed=1) if is_complex else 0)
    data = labelled(values, months(900, f"1900-{first}-01"))
    data[300:305] = np.nan
    options = {"delays": delays, "dual": xk.Dual(gap), "seasonal": count}
    path = tmp_path_factory.mktemp("seasonal") / "m.nc"
    data[:cut].koopman.fit(**options, rank=2).to_netcdf(path)
    counted = CountedReads(data, (chunk, 1))
    expected = explicit(data, delays, gap, 2, count)
    for gram in (counted.data.koopman.gram(**options), xk.open_model(path).gram.update(data[cut:])):
        found = gram.solve(2).by_season().eigenvalue.values
        assert max(map(reference.distance, found, expected)) < 1e-8
    assert counted.most == 1


@pytest.mark.parametrize(
    "options", [{"eofs": 5, "deseasonalize": True}, {"eofs": None}, {"method": "edmd"}]
)
def test_the_annual_mean_stays_and_steady_dynamics_stay_steady(options):
    data = xr.Dataset({"sst": field(6000, (2, 4)), "u": labelled(mixed(6000))})
    plain, seasonal = (
        data.koopman.fit(delays=2, rank=4, seasonal=each, **options) for each in (0, 1)
    )
    for result in (
        lambda m: m.spectrum,
        lambda m: m.modes,
        lambda m: m.intervals(),
        lambda m: m.power_spectrum(),
    ):
        xr.testing.assert_allclose(result(plain), result(seasonal))
    assert abs(seasonal.by_season().eigenvalue - plain.eigenvalues).max() < 0.04
    spread = plain.spread(data, 6)
    xr.testing.assert_allclose(seasonal.spread(data, 6), spread, rtol=0.1)
    assert (
        abs(seasonal.forecast(data, 6) - plain.forecast(data, 6)) / spread
    ).to_dataarray().max() < 0.4


@pytest.mark.parametrize("delays", [0, 3])
def test_forecasts_spreads_and_simulations_follow_the_season(monthly, delays):
    model = monthly.koopman.fit(**ONE_MODE | {"delays": delays})
    hindcast = model.hindcast(monthly, 4)
    for end in range(5388, 5400, 3):
        forecast, spread = model.forecast(monthly[:end], 4), model.spread(monthly[:end], 4)
        np.testing.assert_allclose(forecast, hindcast[end - 1])
        memory = MEMORY[forecast.time.dt.month[:-1] - 1, None]
        np.testing.assert_allclose(forecast[1:], memory * forecast[:-1].values, atol=0.2)
        for lead in (1, 4):
            errors = (hindcast.sel(lead=lead).values - monthly.shift(time=-lead).values)[
                (end - 1) % 12 :: 12
            ]
            assert spread[lead - 1, 0] == pytest.approx(np.nanstd(errors), rel=0.05)
        members = model.forecast(monthly[:end, 0], 4, members=3000, seed=0)
        np.testing.assert_allclose(members.std("member"), spread[:, 0], rtol=0.06)
    simulated = model.simulate(24, members=4000, seed=0)
    variances = (each.groupby("time.month").var(...) for each in (simulated, monthly))
    xr.testing.assert_allclose(*variances, rtol=0.12)


def test_a_month_may_grow_while_the_year_decays():
    time = months(3000)
    memory = 0.8 + 0.35 * np.cos(2 * np.pi * time.month.values / 12)
    model = remembering(memory, time, 0.2).koopman.fit(**ONE_MODE)
    assert model.by_season().growth_rate.max() > 0.1
    assert model.simulate(1000, seed=0).std() < 10
    ax = model.plot.seasons()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), model.by_season().growth_rate[:, 0])


def test_months_that_were_never_seen_are_nan(monthly):
    winters = monthly[monthly.time.dt.month.isin([10, 11, 12, 1, 2, 3, 4])]
    model = winters.koopman.fit(**ONE_MODE)
    found = model.by_season().eigenvalue[:, 0]
    np.testing.assert_allclose(found[[11, 0, 1]], MEMORY[[11, 0, 1]], atol=0.04)
    assert found[5:8].isnull().all()
    assert np.isfinite(model.spread(winters, 12)).all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x.drop_vars("time"), {}, "needs dates"),
        (lambda x: x.assign_coords(time=np.arange(400)), {}, "needs dates"),
        (lambda x: x[::12], {}, "no seasons.*seasonal=0"),
        (lambda x: x[::3], {"seasonal": 2}, "at most 1"),
        (lambda x: x, {"seasonal": 6}, "at most 5"),
        (lambda x: x, {"seasonal": True}, "seasonal must"),
        (lambda x: x, {"missing": "pairwise"}, "pairwise"),
    ],
)
def test_refusals_cost_no_read(change, options, message):
    counted = CountedReads(change(field()), (20, 5, 8))
    with pytest.raises(xk.DataError, match=message):
        counted.data.koopman.fit(**{"seasonal": 1} | options)
    assert not counted.reads


def test_too_few_years_are_warned_of_and_a_plain_model_has_no_seasons():
    with pytest.warns(xk.KoopmanWarning, match="too few years"):
        field(120).koopman.fit(delays=1, rank=4, seasonal=2)
    with pytest.raises(xk.DataError, match="seasonal=1"):
        field().koopman.fit().by_season()


def test_the_command_line(tmp_path, monthly):
    monthly.rename("x").to_netcdf(tmp_path / "x.nc")
    flags = ["--delays", "0", "--rank", "1", "--seasonal", "1", "--realizations", "run"]
    assert main(["fit", str(tmp_path / "x.nc"), *flags, "-o", str(tmp_path / "m.zarr")]) == 0
    xr.testing.assert_allclose(
        xk.open_model(tmp_path / "m.zarr").by_season(), monthly.koopman.fit(**ONE_MODE).by_season()
    )


def correlations(data, target, **options):
    with warnings.catch_warnings(action="ignore"):
        scores = xk.cross_validate(data, 12, target=target, seasonal=1, **options).scores()
    return scores.sel({"score": "correlation", "method": "model", "lead": [6, 9, 12]}).values


def test_skill_on_oras5(real_data):
    indices = xr.load_dataset(real_data / "oras5_indices.nc")
    found = correlations(indices, xr.Dataset({"Nino34": 1}), delays=1, rank=10)
    assert (found >= [0.78, 0.66, 0.58]).all()


def test_skill_on_kaplan(kaplan):
    box = (abs(kaplan.lat) < 5) & (abs(kaplan.lon + 145) < 25)
    found = correlations(kaplan, box, folds=[slice("1980", None)], delays=11, rank=10, eofs=10)
    assert (found[:2] >= [0.69, 0.52]).all()


@pytest.mark.parametrize("seed", range(8))
def test_a_pair_that_splits_keeps_the_larger_modulus_first(seed):
    """The coupling changes its sign with the season, so the modes are real for part of the year."""
    random, time = np.random.default_rng(seed), months(6000)
    coupling = -0.05 + 0.2 * np.cos(2 * np.pi * time.month.values / 12)
    values = random.standard_normal((6000, 2))
    for step in range(1, 6000):
        values[step] += np.array([[0.6, 0.4], [coupling[step], 0.6]]) @ values[step - 1]
    found = []
    for scale in (1, 3, 1e-3 / 7):
        model = labelled(scale * values, time).koopman.fit(delays=0, rank=2, seasonal=1)
        first, second = model.by_season().eigenvalue.values.T
        real = first.imag == 0
        assert 2 <= real.sum() <= 10
        assert (abs(first) > abs(second))[real].all()
        assert (first.imag > 0)[~real].all()
        found.append(first)
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-7)


def test_a_mode_that_swells_within_a_season_is_named_and_does_not_spoil_the_filter():
    def record(seed):
        time = xr.date_range("1950", periods=2500, freq="D")
        return labelled(noisy(ar2(2500, seed=seed), 0.4, seed=seed), time)

    options = {"delays": 23, "rank": 3, "seasonal": 1}
    with pytest.warns(xk.KoopmanWarning, match="within a part of the year.*seasonal=0"):
        spoiled = xk.fit(record(5), **options)
    sound = xk.fit(record(5), **options | {"rank": 2})
    assert spoiled.innovations(record(5)).std() < 1.1 * sound.innovations(record(5)).std()
