"""What lies outside the EOFs, against explicit matrices; and the EOFs themselves."""

import numpy as np
import pytest
import xarray as xr
from cases import fields
from cases.bare_fits import fit
from cases.short_records import dated, wave
from cases.short_records import red as red_noise
from dask.callbacks import Callback
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from signals import CountedReads

import xkoopman as xk
from xkoopman import capacity
from xkoopman.cli.main import main
from xkoopman.results.remainders import RemainderBlock
from xkoopman.results.widening import Widening
from xkoopman.statespace.red_noise import RedNoise

OPTIONS = {"delays": 3, "rank": 3, "eofs": 2, "remainder": "red"}


def sea(steps=600, persistence=0.7, noise=0.0, seed=0):
    """A wave and red noise in patterns, each cell's own red noise, land and a constant cell."""
    random = np.random.default_rng(seed)
    series = np.stack([wave(steps, 0, seed), red_noise(steps, 0, 10, seed + 9)], axis=1)
    pushes = random.standard_normal((steps + 100, 6, 8)) * (1 - persistence**2) ** 0.5
    values = (3 * series / series.std(axis=0) @ random.standard_normal((2, 48))).reshape(-1, 6, 8)
    values += lfilter([1], [1, -persistence], pushes, axis=0)[100:] + 280
    values += noise * random.standard_normal(values.shape)
    values[:, 0, :2], values[:, 5, 7] = np.nan, 271
    coords = {"time": dated(series[:, 0]).time, "lat": np.arange(0, 72, 12), "lon": np.arange(8)}
    return xr.DataArray(values, coords, name="sst", attrs={"units": "K"})


def remainder(model, data):
    within = xr.dot(model.principal_components(data), model.eofs, dim="eof")
    return data - data.mean("time") - within


def both(data, **options):
    return [xk.fit(data, **OPTIONS | options | {"remainder": x}) for x in ("red", "white")]


def persistence(model):
    return model._fit.red[0].persistence


@pytest.mark.parametrize("weights", [None, "coslat"])
@pytest.mark.parametrize("steps", [40, 600])
def test_the_eofs_are_those_of_an_explicit_svd(steps, weights):
    data = sea(steps)
    model = fit(data, delays=1, rank=2, eofs=4, weights=weights)[0]
    scale = np.cos(np.radians(data.lat.values))[:, None] ** (0.5 if weights else 0)
    anomalies = np.nan_to_num((data - data.mean("time")).values * scale).reshape(steps, -1)
    series, sizes, patterns = np.linalg.svd(anomalies, full_matrices=False)
    components = model.principal_components(data)
    signs = np.sign((components.values * series[:, :4]).sum(axis=0))
    np.testing.assert_allclose(components, series[:, :4] * signs * steps**0.5, atol=1e-8)
    expected = (patterns[:4] * (sizes[:4] * signs)[:, None]).reshape(4, 6, 8) / scale / steps**0.5
    np.testing.assert_allclose(model.eofs, np.where(data[0].isnull(), np.nan, expected), atol=1e-8)
    np.testing.assert_allclose(model.eofs.variance_fraction, sizes[:4] ** 2 / (sizes**2).sum())
    assert (model.eofs.dims, model.eofs.units) == (("eof", "lat", "lon"), "K")
    assert components.dims == ("time", "eof")


def test_eofs_survive_files_chunks_and_clouds(tmp_path):
    data = sea()
    model = xk.fit(data.chunk(time=77, lat=2), **OPTIONS)
    model.to_netcdf(tmp_path / "model.nc")
    opened = xk.open_model(tmp_path / "model.nc")
    xr.testing.assert_identical(opened.eofs, model.eofs)
    xr.testing.assert_identical(opened.forecast(data, 3), model.forecast(data, 3))
    assert persistence(opened) == pytest.approx(persistence(xk.fit(data, **OPTIONS)), 1e-9)
    cloudy = data.where(np.random.default_rng(0).random(data.shape) > 0.3).chunk(time=100)
    components = model.principal_components(cloudy)
    assert components.chunks
    components.to_netcdf(tmp_path / "components.nc")
    model.eofs.to_netcdf(tmp_path / "eofs.nc")
    assert abs(components - model.principal_components(data)).mean() < 0.1
    with pytest.raises(xk.DataError, match="eofs=3"):
        _ = xk.fit(data[:, 2, :3], delays=3, rank=2).eofs


def test_the_rule_is_red_for_the_robust_method(tmp_path, capsys):
    data, red = sea(), 'remainder="red"'
    assert f"{red} (auto)" in repr(xk.fit(data))
    assert "outside the EOFs, as red noise" in repr(xk.fit(data))
    for options in {"eofs": None}, {"method": "edmd"}, {"remainder": "white"}:
        assert red not in repr(fit(data, delays=1, rank=2, **options)[0])
    assert red not in repr(data.koopman.gram(delays=1).solve(2, method="edmd"))
    assert red in repr(data.koopman.gram(delays=1, remainder="red").solve(2, method="edmd"))
    data.to_netcdf(tmp_path / "x.nc")
    main(["fit", str(tmp_path / "x.nc"), "--eofs", "2", "--remainder", "red"])
    assert red in capsys.readouterr().out


@pytest.mark.parametrize("missing", ["complete", "impute", "pairwise", "fill"])
def test_each_variable_has_its_own_persistence_and_noise(missing):
    data = xr.Dataset({"red": sea(2000), "noisy": sea(2000, 0.8, 1), "white": sea(2000, 0)})
    if missing != "complete":
        data = data.where(
            xr.DataArray(np.random.default_rng(0).random((2000, 6, 8)) > 0.05, data.red.coords)
        )
    model = fit(data, **OPTIONS, missing=missing.replace("complete", "auto"))[0]
    slack = 0.2 if missing in ("fill", "impute") else 0.05
    np.testing.assert_allclose(model._fit.red, [(0.7, 0), (0.4, 0.43), (0, 1)], atol=slack)
    assert "in the EOFs: noisy" in repr(model)


def test_forecasts_gain_the_last_remainder_as_it_fades():
    data = sea()
    red, white = both(data)
    rest, fading = remainder(red, data), persistence(red) ** xr.DataArray(range(1, 6), dims="lead")
    gained = red.hindcast(data, 5) - white.hindcast(data, 5)
    expected = (rest.rename(time="init") * fading).transpose(*gained.dims)
    np.testing.assert_allclose(gained, expected, atol=1e-9)
    np.testing.assert_allclose(red.forecast(data, 5), red.hindcast(data, 5)[-1])
    factors = Widening.of(red._fit)(np.arange(5.0)[None], np.arange(1, 6)).reshape(5, 1, 1)
    within = white.spread(data, 5) ** 2 / factors - white._fit.outside.variance.reshape(6, 8)
    outside = red.spread(data, 5) ** 2 / factors - within
    expected = ((1 - fading**2) * rest.var("time")).values
    np.testing.assert_allclose(outside, expected, atol=1e-9)
    errors = red.innovations(data) - white.innovations(data)
    np.testing.assert_allclose(errors[1:], -persistence(red) * rest[:-1], atol=1e-9)


def test_a_cell_that_ends_in_a_hole_starts_from_its_last_value():
    data = sea()
    (red, white), gappy = both(data), data.copy()
    gappy[-3:, 2, 2] = np.nan
    gained = (red.forecast(gappy, 2) - white.forecast(gappy, 2))[:, 2, 2]
    fading = persistence(red) ** np.array([4, 5])
    np.testing.assert_allclose(gained, remainder(red, data)[-4, 2, 2].item() * fading, rtol=0.01)
    assert red.spread(gappy, 1)[0, 2, 2] > 1.05 * red.spread(data, 1)[0, 2, 2]


@pytest.mark.parametrize("causal", [False, True])
def test_the_smoothed_remainder_is_that_of_explicit_matrices(causal):
    steps, red = np.array([0, 1, 2, 3, 6, 7, 8, 9, 10.0]), RedNoise(0.6, 0.2)
    values = np.random.default_rng(0).standard_normal((2, 9, 3))
    values[0, [0, 3, 4], 0] = values[1, 5:, 2] = np.nan
    signal = toeplitz(0.6 ** np.arange(11))[np.ix_(*[steps.astype(int)] * 2)] - 0.2 * np.eye(9)
    smoothed = red.smoothed(values, steps, np.arange(9), causal)[0]
    for member, row, cell in np.ndindex(values.shape):
        seen = ~np.isnan(values[member, :, cell]) & (np.arange(9) <= (row if causal else 9))
        known = (signal + 0.2 * np.eye(9))[np.ix_(seen, seen)]
        expected = signal[row, seen] @ np.linalg.solve(known, values[member, seen, cell])
        assert smoothed[member, row, cell] == pytest.approx(expected)


def test_smoothing_fills_from_the_remainder_and_still_removes_white_noise():
    data = sea()
    cloudy = data.where(np.random.default_rng(0).random(data.shape) > 0.2)
    red, white = (abs(x.smooth(cloudy) - data).where(cloudy.isnull()).mean() for x in both(data))
    assert red < 0.75 * white
    noisy = sea(persistence=0)
    assert abs(np.subtract(*(x.smooth(noisy) for x in both(noisy)))).max() < 0.1


@pytest.mark.parametrize("leads_in_a_chunk", [2, 1000])
def test_members_have_the_forecasts_mean_and_spread_and_continue_across_chunks(
    monkeypatch, leads_in_a_chunk
):
    monkeypatch.setattr(capacity, "RESULT_CHUNK", 48 * leads_in_a_chunk)
    data = sea(persistence=0.85)
    model = xk.fit(data, **OPTIONS)
    simulated = model.simulate(1500, seed=0)
    rest = remainder(model, simulated.assign_attrs(units="K"))[:, 1:5]
    assert fields.lag_one(rest) == pytest.approx(persistence(model), abs=0.015)
    assert rest.var("time").mean().item() == pytest.approx(
        remainder(model, data)[:, 1:5].var().item(), rel=0.1
    )
    data[-2:, 2] = np.nan
    members, spread = model.forecast(data, 5, members=400, seed=0), model.spread(data, 5)
    assert abs((members.mean("member") - model.forecast(data, 5)) / spread).max() < 0.2
    np.testing.assert_allclose((members.std("member") / spread).mean(["lat", "lon"]), 1, atol=0.05)


def test_the_spectrum_holds_the_red_noise():
    data, frequencies = sea(), np.linspace(0, 0.5, 201)
    red, white = both(data)
    added = (red.power_spectrum(frequencies) - white.power_spectrum(frequencies))[:, 2, 2]
    added += 2 * white._fit.outside.variance[18]
    rho, variance = persistence(red), remainder(red, data)[:, 2, 2].var().item()
    shape = (1 - rho**2) / (1 + rho**2 - 2 * rho * np.cos(2 * np.pi * frequencies))
    np.testing.assert_allclose(added, 2 * variance * shape)


CALLS = {
    "hindcast": lambda model, data: model.hindcast(data, 3),
    "members": lambda model, data: model.hindcast(data, 2, members=2, seed=0),
    "forecast": lambda model, data: model.forecast(data, 3),
    "spread": lambda model, data: model.spread(data, 3),
    "smooth": lambda model, data: model.smooth(data),
    "causal": lambda model, data: model.smooth(data, causal=True),
    "innovations": lambda model, data: model.innovations(data),
}


@pytest.mark.parametrize("layout", ["slabs", "tiles"])
@pytest.mark.parametrize("call", CALLS)
def test_results_are_lazy_and_know_no_chunks(call, layout, monkeypatch, tmp_path):
    runs = xr.concat([sea(300), sea(300, seed=1)], "run")
    whole = xr.Dataset({"sst": runs, "index": runs[:, :, 3, 3].drop_vars(["lat", "lon"]) ** 2})
    model = fit(whole, **OPTIONS, realizations="run")[0]
    hidden = np.random.default_rng(0).random(runs.shape) < 0.2
    data = whole.assign(sst=runs.where(~hidden)).drop_isel(time=[50, 51, 200])
    monkeypatch.setattr(capacity, "RESULT_CHUNK", 48 * 100)
    expected = CALLS[call](model, data)
    if layout == "tiles":
        monkeypatch.setattr(capacity, "WIDE_TASK", 1000)
    lazy = CALLS[call](
        model, data.chunk({"time": 41} if layout == "slabs" else {"lat": 2, "lon": 3})
    )
    assert lazy.sst.chunks
    box = {"lat": slice(1, 4), "lon": [6, 2]}
    xr.testing.assert_allclose(lazy.isel(box), expected.isel(box))
    lazy.to_zarr(tmp_path / "x.zarr", consolidated=False)
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "x.zarr", consolidated=False), expected)


def test_it_takes_no_further_read():
    passes_made = []
    for kind in "white", "red":
        counted = CountedReads(sea(), 100)
        xk.fit(counted.data, **OPTIONS | {"remainder": kind}).hindcast(counted.data, 2).compute()
        passes_made.append(counted.passes)
    assert passes_made[0] == passes_made[1]


@pytest.mark.parametrize("call", ["hindcast", "smooth", "innovations", "members"])
def test_a_large_record_is_read_again_and_not_held(call, monkeypatch):
    data, held = sea(4000), []
    model, counted = xk.fit(data, **OPTIONS), CountedReads(data, (100, 6, 8))
    monkeypatch.setattr(capacity, "RESULT_CHUNK", 48 * 300)
    expected = CALLS[call](model, data)
    monkeypatch.setattr(capacity, "LARGE_RECORD", 1000)

    def count(key, result, graph, state, worker):
        values = state["cache"].values()
        stretches = sum(x.axis.length for x in values if isinstance(x, RemainderBlock))
        held.append(stretches + 100 * sum(getattr(x, "shape", 0) == (100, 6, 8) for x in values))

    with Callback(posttask=count):
        total = (CALLS[call](model, counted.data) ** 2).sum().compute(scheduler="sync")
    assert total.item() == pytest.approx((expected**2).sum().item())
    assert counted.passes == 2
    assert 0 < max(held) < len(data) / 3


def test_kaplan_beats_persistence_in_its_cells(real_data):
    sst = xr.load_dataset(real_data / "kaplan_sst_pacific.nc").sst
    red, white = (fields.cell_scores(sst, remainder=each) for each in ("auto", "white"))
    assert red[0, 1] <= 0.2
    assert (red[:, 0] <= white[:, 0] * [0.85, 1, 1]).all()
    assert (red[:, 2] >= white[:, 2]).all()
    assert 0.85 < red[0, 2] < 0.93
    simulated = xk.fit(sst).simulate(5000, seed=0)
    assert fields.lag_one(simulated) == pytest.approx(fields.lag_one(sst), abs=0.03)


def test_indices_beside_a_field_get_room(real_data):
    first, _, sixth = fields.nino_skill(fields.with_indices(real_data))
    assert first >= 0.95
    assert sixth >= 0.72


def test_the_number_of_eofs_that_the_rule_chose_changes_no_forecast(kaplan):
    bare = xk.fit(kaplan)
    given = xk.fit(kaplan, eofs=bare.n_eofs)
    xr.testing.assert_allclose(given.hindcast(kaplan, 1), bare.hindcast(kaplan, 1))
    errors = given.hindcast(kaplan, 1)[:-1, 0] - kaplan.values[1:]
    assert (errors**2).mean() < 0.09
