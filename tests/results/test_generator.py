"""The linear inverse model, against explicit matrices; and the models that edited ones make."""

import pickle

import numpy as np
import pytest
import scipy
import xarray as xr
from cases import mechanisms
from cases.bare_fits import fit
from cases.short_records import dated, wave
from signals import PLAIN, CountedReads

import xkoopman as xk

RATES = np.array([[-0.1, 0.25, 0.1], [-0.15, -0.08, 0], [0, 0.05, -0.3]])
PUSHES = np.array([[0.2, 0.05, 0], [0.05, 0.1, 0], [0, 0, 0.5]])
NAMES = ["sst", "heat", "wind"]
PENLAND = {"delays": 0, "rank": None, "method": "edmd"}


def record(steps=3000, noise=0.3, seed=0):
    data = mechanisms.simulated(RATES, PUSHES, steps, noise, seed) * [1, 30, 0.01] + [280, 0, 5]
    return data.assign_coords(index=NAMES).to_dataset("index")


def values_of(data):
    return data.to_dataarray().transpose("time", ...).values


def field(steps=1500):
    random = np.random.default_rng(1)
    series = mechanisms.simulated(RATES, PUSHES, steps, 0, 0)
    values = series.values @ random.standard_normal((3, 40)) + random.normal(280, 0.5, (steps, 40))
    values[:, 0], values[:, 1] = np.nan, 271
    coords = {"time": series.time, "lat": np.arange(5) * 10, "lon": np.arange(8)}
    return xr.DataArray(values.reshape(-1, 5, 8), coords, name="sst", attrs={"units": "K"})


@pytest.mark.parametrize("lag", [1, 3])
@pytest.mark.parametrize("kind", ["table", "field", "complex"])
def test_edmd_gives_penlands_matrices(kind, lag):
    if kind == "field":
        data = field()
        model = xk.fit(data, delays=3, rank=2, method="edmd", eofs=3, weights="coslat")
        values = model.principal_components(data).values
    else:
        data = record() if kind == "table" else record()[["sst", "wind"]] + 0.03j * record().heat
        model, values = xk.fit(data, delays=3, rank=2, method="edmd"), values_of(data)
    generator, (rates, pushes) = model.generator(lag), mechanisms.penland(values, lag)
    spread = values.std(axis=0)
    np.testing.assert_allclose((generator.L - rates) * np.outer(1 / spread, spread), 0, atol=1e-3)
    np.testing.assert_allclose((generator.Q - pushes) / np.outer(spread, spread), 0, atol=1e-3)
    times = np.sort(-1 / np.linalg.eigvals(rates).real)[::-1]
    np.testing.assert_allclose(generator.decay_time, times, rtol=0.01)


@pytest.mark.parametrize("gap", [1, 2])
def test_the_dual_gives_its_explicit_matrices(gap):
    data = record(noise=0.6)
    x = values_of(data) - values_of(data).mean(axis=0)
    generator = xk.fit(data, delays=2, rank=2, dual=xk.Dual(gap=gap)).generator(2)
    near, far = (
        x[h : len(x) - 2 - gap + h].T @ x[: -2 - gap] / (len(x) - 2 - gap) for h in (gap, gap + 2)
    )
    rates = scipy.linalg.logm(far @ np.linalg.inv(near)) / 2
    signal = scipy.linalg.expm(-gap * rates) @ near
    signal, scale = (signal + signal.T) / 2, np.outer(*[x.std(axis=0)] * 2)
    np.testing.assert_allclose(generator.L, rates, rtol=0.01)
    np.testing.assert_allclose(generator.covariance / scale, signal / scale, atol=1e-3)
    np.testing.assert_allclose(
        (generator.Q + rates @ signal + signal @ rates.T) / scale, 0, atol=1e-3
    )


def test_it_is_the_same_at_any_rank_and_after_chunking_updating_and_saving(tmp_path):
    data, options = record(), {"delays": 2, "standardize": False}
    expected = xk.fit(data, delays=5, rank=1).generator([1, 2])
    counted = CountedReads(data.to_dataarray("x").T.rename(x="variable"), 333)
    lazy = xk.fit(counted.data, rank=3, **options)
    before = counted.passes
    updated = (
        data.isel(time=slice(1000)).koopman.gram(delays=2).update(data.isel(time=slice(1000, None)))
    )
    lazy.to_netcdf(tmp_path / "model.nc")
    for model in lazy, updated.solve(2), xk.open_model(tmp_path / "model.nc"):
        xr.testing.assert_allclose(model.generator([1, 2]), expected, rtol=1e-6)
    assert counted.passes == before
    xr.testing.assert_identical(expected.sel(lag=2), xk.fit(data, delays=5, rank=1).generator(2))
    expected.to_netcdf(tmp_path / "generator.nc")
    stored = xr.load_dataset(tmp_path / "generator.nc", decode_timedelta=False)
    assert lazy.with_generator(stored.sel(lag=1)).rank == 3


def test_units_of_a_variable_and_of_time_change_it_as_they_should():
    data = record()
    first = xk.fit(data).generator()
    changed = data.assign(heat=data.heat * 1000).assign_coords(
        time=("time", np.arange(3000) * 0.5, {"units": "days"})
    )
    second, factors = xk.fit(changed).generator(), np.array([1, 1000, 1])
    np.testing.assert_allclose(second.L, 2 * first.L * np.outer(factors, 1 / factors), 1e-7)
    np.testing.assert_allclose(second.Q, 2 * first.Q * np.outer(factors, factors), 1e-7)
    assert (first.time_unit, second.time_unit) == ("month", "day")
    assert first.L.sel(feature="sst", source="heat") * 30 == pytest.approx(0.25, abs=0.04)


@pytest.mark.parametrize(
    ("make", "labels"),
    [
        (lambda: record(500), NAMES),
        (lambda: record(500).sst, ["sst"]),
        (lambda: record(500).to_dataarray("x").assign_coords(x=[0.5, 2, 7]), [0.5, 2, 7]),
        (lambda: record(500).to_dataarray("x").assign_coords(x=[1, 1, 2]), [0, 1, 2]),
        (lambda: field(500)[:, :2, :2], ["lat=10, lon=0", "lat=10, lon=1"]),
        (lambda: record(500)[["wind"]].assign(t=field(500)[:, 1, :1]), ["wind", "t, lon=0"]),
    ],
)
@pytest.mark.filterwarnings("ignore:Only 1 of the 2", "ignore:Q has negative")
def test_features_are_labelled(make, labels, tmp_path):
    model = fit(make())[0]
    generator = model.generator()
    assert generator.feature.values.tolist() == generator.source.values.tolist() == labels
    generator.to_netcdf(tmp_path / "x.nc")
    turned = generator.isel(feature=slice(None, None, -1)).transpose("source", ...)
    xr.testing.assert_allclose(model.with_generator(turned).generator().L, generator.L)


@pytest.mark.parametrize("noise", [0.3, 0.5])
def test_noise_biases_only_the_ordinary_model(real_data, noise):
    truth = mechanisms.oras5_system(real_data)
    ours, theirs = (
        np.median(
            [mechanisms.scores(truth, 5000, noise, seed, method) for seed in range(7)], axis=0
        )
        for method in ("robust", "edmd")
    )
    assert ours[1:] == pytest.approx([1, 1, mechanisms.kept_variance(*truth)], abs=0.08)
    assert theirs[1] > 2


def test_the_tau_test_passes_a_linear_system_and_fails_a_part_of_one():
    assert (
        sum(
            mechanisms.passes_the_tau_test(mechanisms.simulated(RATES, PUSHES, 1500, 0.3, x))
            for x in range(4)
        )
        >= 3
    )
    assert not mechanisms.passes_the_tau_test(dated(wave(3000, 0, period=20)))


@pytest.mark.parametrize("options", [{}, PENLAND, {"delays": 3, "rank": 2, "missing": "pairwise"}])
@pytest.mark.parametrize("make", [record, field])
def test_an_unedited_generator_has_its_eigenvalues_and_the_records_variance(make, options):
    data = make()
    model = xk.fit(data, **options, **({"eofs": 3} if make is field else {}))
    generator = model.generator()
    same = model.with_generator(generator)
    np.testing.assert_allclose(same.spectrum.period, generator.period)
    np.testing.assert_allclose(same.spectrum.decay_time, generator.decay_time)
    xr.testing.assert_allclose(same.generator().drop_vars("lag"), generator.drop_vars("lag"))
    ratio = same.simulate(3000, members=30, seed=0).var(["member", "time"]) / data.var("time")
    assert np.nanmax(abs(ratio.to_dataarray() if make is record else ratio[1:]).values - 1) < 0.05


def test_an_edited_model_is_the_kalman_filter_of_its_matrices():
    data = record(400, 0.5).to_dataarray("x").T
    model = fit(data)[0]
    generator = model.generator()
    factors = np.array([1, 30, 0.01])
    rates, pushes = RATES * np.outer(factors, 1 / factors), PUSHES * np.outer(factors, factors)
    edited = model.with_generator(
        generator.assign(L=generator.L.copy(data=rates), Q=generator.Q.copy(data=pushes))
    )
    signal, noise = scipy.linalg.solve_continuous_lyapunov(rates, -pushes), edited._fit.edit.noise
    np.testing.assert_allclose(edited.generator().covariance, signal, rtol=1e-7)
    np.testing.assert_allclose(np.diag(noise) / data.var("time"), 0.2, atol=0.12)
    lagged = [scipy.linalg.expm(rates * h) @ signal for h in range(62)]
    whole = np.block(
        [[lagged[i - j] if i >= j else lagged[j - i].T for j in range(62)] for i in range(62)]
    )
    measured = whole + np.kron(np.eye(62), noise)
    mean = data[model.delays + 1 : -model.delays - 1].values.mean(axis=0)
    for holes in [], [50, 58]:
        recent = data[-60:].copy()
        recent[holes, 1] = np.nan
        seen = np.flatnonzero(recent.notnull())
        slope = measured[180:, seen] @ np.linalg.inv(measured[np.ix_(seen, seen)])
        expected = (slope @ (recent.values - mean).ravel()[seen]).reshape(2, 3)
        np.testing.assert_allclose(edited.forecast(recent, 2) - mean, expected, rtol=1e-5)
        left = np.diag(measured[180:, 180:] - slope @ measured[seen, 180:]).reshape(2, 3)
        np.testing.assert_allclose(edited.spread(recent, 2), left**0.5, rtol=1e-5)
    start = data[0].drop_vars("time") - mean
    expected = lagged[3] @ np.linalg.solve(signal + noise, start.values)
    np.testing.assert_allclose(edited.propagate(start, 3)[-1], expected, rtol=1e-6)


@pytest.mark.parametrize("make", [record, field])
def test_an_edited_model_is_a_whole_one(make, tmp_path):
    data = make(900)
    model = fit(
        data,
        deseasonalize=True,
        detrend=True,
        **({"eofs": 3, "remainder": "red"} if make is field else {}),
    )[0]
    generator = model.generator()
    generator.L[2, :2] = generator.L[:2, 2] = 0
    edited = model.with_generator(generator)
    edited.to_netcdf(tmp_path / "model.nc")
    edited.to_zarr(tmp_path / "model.zarr")
    copies = *map(xk.open_model, tmp_path.iterdir()), pickle.loads(pickle.dumps(edited))
    calls = (
        lambda x: x.modes,
        lambda x: x.memory(),
        lambda x: x.generator(),
        lambda x: x.hindcast(data, 2, members=2, seed=0),
        lambda x: x.smooth(data),
        lambda x: x.smooth(data, 0),
        lambda x: x.innovations(data),
        lambda x: x.eigenfunctions(data, causal=True),
        lambda x: x.simulate(20, seed=0),
        lambda x: x.power_spectrum(),
        lambda x: x.optimal_growth(4).final,
    )
    for call in calls:
        expected = call(edited)
        for copy in copies:
            xr.testing.assert_allclose(call(copy), expected)
    assert {repr(each) for each in copies} == {repr(edited)}
    assert "edited" in repr(edited)
    assert (edited.rank, edited.delays) == (3, 0)
    if make is record:
        xr.testing.assert_allclose(edited.reconstruct(data), data)
    for figure in "modes", "spectrum", "eigenvalues", "power", "optimal_growth":
        getattr(edited.plot, figure)()
    edited.plot.summary(data)
    for refused in edited.intervals, edited.plot.scan, lambda: edited.gram:
        with pytest.raises(xk.DataError, match="was edited"):
            refused()


def test_an_unstable_generator_forecasts_but_does_not_simulate():
    data = record(noise=0)
    model = xk.fit(data, **PENLAND)
    generator = model.generator()
    generator["L"] = generator.L + 0.2 * np.eye(3)
    edited = model.with_generator(generator)
    mean = values_of(data)[:-1].mean(axis=0)
    expected = scipy.linalg.expm(40 * generator.L.values) @ (values_of(data)[-1] - mean)
    np.testing.assert_allclose(values_of(edited.forecast(data, 40))[-1] - mean, expected, rtol=1e-6)
    assert edited.generator().covariance.isnull().all()
    assert "grows in" in repr(edited)
    edited.plot.summary(data)
    with pytest.raises(xk.DataError, match="not stable"):
        edited.simulate(10)


def test_negative_variances_are_clipped_with_a_warning_if_they_matter():
    model = xk.fit(record())
    generator = model.generator()
    generator["Q"] = generator.Q * np.eye(3)
    generator.Q[2, 2] *= -1e-9
    assert model.with_generator(generator).generator().Q[2, 2] == pytest.approx(0, abs=1e-15)
    generator.Q[0, 0] *= -1
    with pytest.warns(xk.KoopmanWarning, match="negative variances"):
        assert model.with_generator(generator).generator().Q[0, 0] == pytest.approx(0)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda g: g.L, "Dataset of L and Q"),
        (lambda g: g.drop_vars("Q"), "Dataset of L and Q"),
        (lambda g: g.expand_dims("lag"), r"sel\(lag=1\)"),
        (lambda g: g.isel(feature=[0, 1]), "labels"),
        (lambda g: g.assign_coords(source=["a", "b", "c"]), "labels"),
        (lambda g: g.assign(L=g.L.where(g.L > 0)), "NaN"),
        (lambda g: g.assign(Q=g.Q.where(g.feature != "wind", 0)), "symmetric"),
        (lambda g: g.assign(L=g.L * 1j), "complex"),
        (lambda g: g.assign(L=g.L + 500 * np.eye(3)), "grows"),
        (lambda g: g.assign_attrs(time_unit="day"), "time_unit"),
    ],
)
def test_a_bad_generator_is_refused(edit, message):
    model = xk.fit(record(500))
    with pytest.raises(xk.DataError, match=message):
        model.with_generator(edit(model.generator()))


@pytest.mark.parametrize("options", [{}, {"method": "edmd"}, {"dual": xk.Dual(delays=1, gap=2)}])
@pytest.mark.parametrize("lag", [4, 5])
def test_a_lag_beyond_the_sums_names_the_fewest_delays_that_hold_it(lag, options):
    with pytest.raises(xk.DataError, match="delays=") as refusal:
        fit(record(), delays=0, **options)[0].generator([1, lag])
    delays = int(str(refusal.value).rpartition("=")[2][:-1])
    assert fit(record(), delays=delays, **options)[0].generator([1, lag]).sizes["lag"] == 2
    with pytest.raises(xk.DataError):
        fit(record(), delays=delays - 1, **options)[0].generator(lag)


def test_what_has_no_generator_is_refused_and_doubts_are_spoken():
    data = record()
    alternating = dated(
        scipy.signal.lfilter([1], [1, 0.7], np.random.default_rng(0).standard_normal(900))
    )
    for model, message in (
        (xk.fit(alternating), "no real logarithm"),
        (fit(data.assign(twice=2 * data.sst))[0], "sums of others"),
        (fit(data, seasonal=1)[0], "seasonal=0"),
        (fit(data[["sst"]], forcing=data.wind)[0], "a forcing"),
        (fit(data[["sst"]], dual=xk.Dual(source=data.heat))[0], "default dual"),
    ):
        with pytest.raises(xk.DataError, match=message):
            model.generator()
    for lag in 0, 1.5, [], "a":
        with pytest.raises(xk.DataError, match="lag"):
            xk.fit(data).generator(lag)
    quick = mechanisms.simulated(np.array([[-0.05, 1], [-1, -0.05]]), np.eye(2), 900, 0, 0)
    with pytest.warns(xk.KoopmanWarning, match="half a cycle"):
        xk.fit(quick, delays=2).generator(4)
    white = np.random.default_rng(0).standard_normal(3002)
    noise = "time", white[2:] + 0.02 * (white[1:-1] + white[:-2])
    with pytest.warns(xk.KoopmanWarning, match="Only 3 of the 4"):
        fit(data.assign(noise=noise))[0].generator()


def seasonal_record(steps=4800):
    """The first index answers the second three times as strongly in April as in October."""
    values = np.random.default_rng(0).standard_normal((steps, 2))
    for step in range(1, steps):
        coupling = 0.2 + 0.1 * np.cos(2 * np.pi * (step - 1 - 3) / 12)
        values[step] += np.array([[0.8, coupling], [0, 0.7]]) @ values[step - 1]
    time = xr.date_range("1001", periods=steps, freq="MS", use_cftime=True)
    return xr.DataArray(values, {"time": time, "x": ["a", "b"]})


@pytest.mark.parametrize("method", ["robust", "edmd"])
@pytest.mark.parametrize("month", [1, 4, 12])
def test_an_anomaly_from_a_month_is_the_difference_of_two_forecasts(month, method):
    data = seasonal_record()
    model = xk.fit(data, delays=0, rank=2, seasonal=1, method=method)
    pattern, past = xr.DataArray([0.3, 1], {"x": data.x}), data[: 120 + month]
    pushed = past.copy()
    pushed[-1] += pattern
    difference = model.forecast(pushed, 14) - model.forecast(past, 14)
    np.testing.assert_allclose(model.propagate(pattern, 14, month=month), difference, atol=1e-10)


@pytest.mark.parametrize("delays", [0, 1])
def test_growth_follows_the_season(delays):
    model = xk.fit(seasonal_record(), delays=delays, rank=2, seasonal=1)
    pattern = xr.DataArray([0, 1], {"x": ["a", "b"]})
    answers = [model.propagate(pattern, 1, month=month)[0, 0] for month in (4, 10)]
    np.testing.assert_allclose(answers, [0.3, 0.1], atol=0.06)
    growths = [model.optimal_growth(3, month=month).amplification[0] for month in (4, 10)]
    assert growths[0] > growths[1]
    for month in 0, 13, "April":
        with pytest.raises(xk.DataError, match="month"):
            model.propagate(pattern, 1, month=month)
    with pytest.raises(xk.DataError, match="seasonal=1"):
        xk.fit(record(500)).optimal_growth(3, month=4)


@pytest.mark.parametrize("eofs", [None, 3])
def test_growth_towards_a_target_has_its_closed_form(eofs):
    data = field()[:, 1:]
    model = fit(data, delays=1, rank=3, eofs=eofs, **PLAIN)[0]
    units = xr.DataArray(
        np.eye(32).reshape(32, 4, 8), {"lat": data.lat, "lon": data.lon}, ("start", "lat", "lon")
    )
    with pytest.warns(xk.KoopmanWarning) if eofs else np.errstate():
        propagators = model.propagate(units, 5).values.reshape(5, 32, 32)
    target = -7 * (units[3] + units[4])
    direction = target.values.ravel() / np.linalg.norm(target)
    starts = propagators @ direction
    growth = model.optimal_growth(5, target=target)
    np.testing.assert_allclose(growth.amplification, (starts**2).sum(axis=1))
    initial = growth.initial.values.reshape(5, -1)
    sizes = np.linalg.norm(initial, axis=1)
    np.testing.assert_allclose(
        initial / sizes[:, None], starts / np.linalg.norm(starts, axis=1)[:, None], atol=1e-9
    )
    np.testing.assert_allclose(
        growth.final.values.reshape(5, -1) @ direction, sizes * growth.amplification**0.5
    )
    for bad, message in (0 * target, "target is 0"), (units, "one pattern"):
        with pytest.raises(xk.DataError, match=message):
            model.optimal_growth(5, target=bad)


def with_rates(rates):
    model = fit(record(2000, 0).to_dataarray("x").T[:, : len(rates)])[0]
    generator = model.generator()
    matrices = {"L": np.array(rates, float), "Q": np.eye(len(rates))}
    return model.with_generator(
        generator.assign({k: generator[k].copy(data=x) for k, x in matrices.items()})
    )


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("difference", [0, 1e-5, 0.01])
def test_a_chain_has_the_memory_of_its_matrix_exponential(size, difference, tmp_path):
    rates = np.diag(-0.15 - difference * np.arange(size)) + 0.3 * np.eye(size, k=-1)
    with_rates(rates).to_netcdf(tmp_path / "chain.nc")
    chain = xk.open_model(tmp_path / "chain.nc")
    signal = scipy.linalg.solve_continuous_lyapunov(rates, -np.eye(size))
    memory = scipy.optimize.brentq(
        lambda lag: np.trace(scipy.linalg.expm(rates * lag) @ signal) - np.trace(signal) / np.e,
        1,
        99,
    )
    assert chain.memory().e_folding_time == pytest.approx(memory, rel=0.002)
    assert "nan" not in repr(chain)
    data = chain.simulate(50, seed=0)
    assert chain.smooth(data).notnull().all()
    if difference == 0.01:
        assert chain.modes.notnull().all()
    elif not difference:
        calls = chain.eigenfunctions, chain.reconstruct, chain.plot.summary, lambda _: chain.modes
        for call in (*calls, lambda data: chain.smooth(data, 0)):
            with pytest.raises(xk.DataError, match="no distinct modes"):
                call(data)


def test_a_turn_that_is_faster_than_the_step_keeps_its_period():
    generator = with_rates([[-0.1, 5], [-5, -0.1]]).generator()
    np.testing.assert_allclose(generator.period, 2 * np.pi / 5)
    np.testing.assert_allclose(generator.decay_time, 10)


@pytest.mark.parametrize("labels", [[1, "1", 2], [0.5, np.nan, 2], ["a", None, "c"]])
def test_labels_that_are_alike_or_missing_do_not_stop_an_edit(labels):
    plain = record(2000, 0).to_dataarray("x").T
    forms = [plain.assign_coords(x=np.array(labels, object))]
    forms += [xr.Dataset({k: plain[:, at].drop_vars("x") for at, k in enumerate(labels)})] * (
        1 in labels
    )
    for data in forms:
        model = fit(data)[0]
        generator = model.generator()
        np.testing.assert_allclose(model.with_generator(generator).generator().L, generator.L)
