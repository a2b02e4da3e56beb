"""Kalman's smoother, against the conditional mean from an explicit covariance matrix."""

import numpy as np
import pytest
import scipy
import xarray as xr
from cases import smoothing
from cases.short_records import cosine, dated, red, wave
from saved import FORMATS, record
from signals import CountedReads, field, labelled, mixed, months, noisy

import xkoopman as xk
from xkoopman.statespace.signal import missing_noise


def error(first, second):
    return float(np.sqrt(np.nanmean(np.abs(np.asarray(first) - np.asarray(second)) ** 2)))


def cloudy(data, share=0.3, seed=0):
    return data.where(np.random.default_rng(seed).random(data.shape) > share)


def covariance(system, seasons):
    """That of x over some steps, from each innovation's effect on every later step."""
    size, rank = system.C.shape[1:]
    effects = np.zeros((len(seasons), size, rank + len(seasons) * size), complex)
    state = np.zeros((rank, effects.shape[2]), complex)
    state[:, :rank] = np.linalg.cholesky(system.stationary(seasons[0]))
    for step, now in enumerate(seasons):
        new = np.zeros_like(effects[0])
        new[:, rank + step * size :][:, :size] = np.linalg.cholesky(system.Sigma[now])
        effects[step] = system.C[now] @ state + new
        state = system.A[now] @ state + system.K[now] @ new
    effects = effects.reshape(-1, effects.shape[2])
    return effects @ effects.conj().T


CASES = {
    "series": (dated(wave(900, 0.7)), {"delays": 7, "rank": 2}),
    "three series": (labelled(mixed(900, 3), months(900)) + 5, {"delays": 3, "rank": 4}),
    "complex": (labelled(mixed(900, 2) @ [1, 1j], months(900)), {"delays": 7, "rank": 4}),
    "seasonal": (labelled(mixed(2400, 2), months(2400)), {"delays": 2, "rank": 4, "seasonal": 1}),
    "pairwise": (cloudy(labelled(mixed(3000, 2))), {"delays": 3, "rank": 4, "missing": "pairwise"}),
}


@pytest.mark.parametrize("case", CASES)
def test_equal_to_the_conditional_mean(case):
    data, options = CASES[case]
    model, piece = data.koopman.fit(**options), cloudy(data[-150:], 0.1, seed=1)
    piece[20:26] = np.nan
    fit, axis = model._fit, model._training.take(piece)[1]
    seasons = fit.system.seasons(axis.positions())
    added, noise = (
        np.diag(np.tile(each, 150))
        for each in (missing_noise(fit.system.annual), fit.statistics.memory.noise[0])
    )
    whole = covariance(fit.system, seasons) + added
    mean = fit.training.data.preparation.baseline[0] + fit.system.mean
    values = (piece.values.reshape(150, -1) - mean).ravel()

    def given(seen):
        weights = np.linalg.solve(whole[seen][:, seen], values[seen])
        return ((whole - noise)[:, seen] @ weights).reshape(150, -1) + mean

    seen = ~np.isnan(values)
    np.testing.assert_allclose(model.smooth(piece).values.reshape(150, -1), given(seen), atol=1e-6)
    causal = model.smooth(piece, causal=True).values.reshape(150, -1)
    for step in (0, 23, 80, 149):
        so_far = seen & (np.arange(len(seen)) < (step + 1) * len(mean))
        np.testing.assert_allclose(causal[step], given(so_far)[step], atol=1e-6)


def test_it_follows_from_the_public_spectrum_and_noise():
    data = dated(red(3000, 1, 9.5))
    model, piece = data.koopman.fit(delays=7, rank=1), cloudy(data[:80])
    power = model.power_spectrum(np.linspace(0, 0.5, 4097)).values
    lags = abs(np.subtract.outer(range(80), range(80)))
    whole, seen = np.fft.irfft(power / 2)[lags], piece.notnull().values
    signal = whole - np.eye(80) * model.memory().noise_fraction.item() * data.var().item()
    expected = signal[:, seen] @ np.linalg.solve(
        whole[seen][:, seen], (piece - data.mean()).values[seen]
    )
    np.testing.assert_allclose(model.smooth(piece) - data.mean(), expected, atol=0.01)


def test_noise_is_removed_and_holes_are_filled():
    whole, holes, without_noise = smoothing.red_noise(4)[:3]
    assert whole < 0.48
    assert holes < 0.6
    assert without_noise < 0.05


def test_clouds_over_kaplan_are_filled(kaplan):
    ours, line, _ = smoothing.clouds(kaplan, seed=0)
    assert ours < 0.85 * line


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("chunks", [(7, 5, 8), (333, 2, 3), (-1, 1, 8)])
def test_any_chunking_agrees_in_one_read(chunks, causal):
    data = field(700)
    model = data.koopman.fit(delays=2, rank=4, eofs=6, deseasonalize=True, detrend=True)
    counted = CountedReads(cloudy(data), chunks)
    lazy = model.smooth(counted.data, causal=causal)
    assert not counted.passes
    xr.testing.assert_allclose(lazy.compute(), model.smooth(cloudy(data), causal=causal))
    assert counted.most == 1


def test_a_long_record_is_smoothed_in_pieces_that_join():
    data = labelled(noisy(np.tile(red(3000, 0, 9.5), 200)))
    data[199_990:200_020] = data[399_995:400_005] = np.nan
    model = data.koopman.fit(delays=5, rank=1)
    whole = model.smooth(data.chunk(time=50_000))
    assert len(model.eigenfunctions(data.chunk(), causal=True).chunks[0]) == 3
    part = model.smooth(data[190_000:410_000])
    np.testing.assert_allclose(whole[191_000:409_000], part[1000:-1000], atol=1e-7)


def test_later_values_do_not_change_a_causal_result():
    data = cloudy(field(500), 0.2)
    model = field(500).koopman.fit(delays=2, rank=4)
    for call in (model.smooth, model.eigenfunctions):
        whole = call(data, causal=True)
        np.testing.assert_allclose(call(data[:300], causal=True), whole[:300], atol=1e-9)
    assert whole.notnull().all()


def test_a_causal_index_has_the_phase_and_size_of_the_plain_one():
    data = field(2000)
    model = data.koopman.fit(delays=2, rank=4)
    assert error(model.eigenfunctions(data, causal=True), model.eigenfunctions(data)) < 0.15


def test_modes_part_the_signal():
    slow, fast = wave(4000, 0, 1, 40, 60), wave(4000, 0, 2, 9, 30)
    data = dated(noisy(slow + fast))
    model = data.koopman.fit(delays=23, rank=4)
    parts = [model.smooth(data, mode) for mode in (0, 2)]
    for mode, part, truth in zip((0, 2), parts, (slow, fast), strict=True):
        assert error(part, truth) < 0.75 * error(model.reconstruct(data, mode), truth)
    assert np.ptp((parts[0] + parts[1] - model.smooth(data)).values) < 1e-9


def test_absent_stamps_are_elapsed_time_and_a_long_gap_fades_to_the_climatology():
    data = dated(wave(1200, 0.5) + 3 * cosine(1200, 12) + np.arange(1200) / 300)
    model = data.koopman.fit(delays=7, rank=2, deseasonalize=True, detrend=True)
    kept = np.r_[:300, 303:500, 900:1200]
    blank = model.smooth(data[kept].reindex_like(data))
    xr.testing.assert_allclose(model.smooth(data[kept]), blank[kept], atol=1e-7)
    np.testing.assert_allclose(blank[650:750], model.forecast(data[:300], 450)[350:], atol=0.01)


def test_datasets_members_and_land():
    runs = xr.concat(
        [field(400, seed=0), field(400, seed=0)[::-1].assign_coords(time=months(400))], "run"
    )
    data = xr.Dataset({"sst": runs, "index": runs.mean(["lat", "lon"]) * 1e4})
    model = data.koopman.fit(delays=2, rank=4, realizations="run")
    gappy = data.assign(sst=cloudy(data.sst))
    found = model.smooth(gappy)
    assert (found.sst.isnull() == runs.isnull()).all()
    assert found.sst.attrs == runs.attrs
    assert error(found.sst, runs) < 0.4
    xr.testing.assert_allclose(model.smooth(gappy.isel(run=1)), found.isel(run=1))


@pytest.mark.parametrize("name", ["1.nc", "2.nc"])
def test_older_models_smooth(name):
    data = record()
    assert error(xk.open_model(FORMATS / name).smooth(cloudy(data)), data) < 0.15


@pytest.mark.parametrize("noise", [0, 0.5])
def test_a_tide_runs_through_a_gap(noise):
    tide = cosine(5000, 12.42)
    data = labelled(noisy(tide, noise))
    model = data.koopman.fit(delays=23, rank=2)
    data[2000:2300] = np.nan
    assert error(model.smooth(data)[2000:2300], tide[2000:2300]) < 0.3 * noise + 1e-4


def test_a_runaway_is_refused_and_its_cure_works():
    data = labelled(noisy(1.02 ** np.arange(300), 0.01), np.arange(300))
    model = data.koopman.fit(delays=2, rank=1, center=False)
    with pytest.raises(xk.DataError, match=r"cannot be filtered.*each stretch"):
        model.smooth(data.reindex(time=np.arange(900)))
    assert error(model.smooth(data), data) < 0.05


def skewed_system():
    """Eight variables without noise, whose modes are far from orthogonal; and their operator."""
    random = np.random.default_rng(0)
    operator = 0.3 * np.triu(random.standard_normal((8, 8)), 1) + np.diag(np.linspace(0.95, 0.4, 8))
    operator[:2, :2] = 0.93 * np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])
    values = random.standard_normal((6000, 8))
    for step in range(1, 6000):
        values[step] += operator @ values[step - 1]
    return xr.DataArray(values, dims=("time", "x")), operator


@pytest.mark.filterwarnings("ignore:The part of modes")
@pytest.mark.parametrize("options", [{"delays": 0, "method": "edmd"}, {"delays": 2}])
def test_the_part_of_modes_that_are_not_orthogonal_is_as_good_as_a_projection(options):
    data, operator = skewed_system()
    model, (eigenvalues, vectors) = xk.fit(data, rank=8, **options), np.linalg.eig(operator)
    pair = eigenvalues.imag != 0
    truth = (data - data.mean("time")).values @ (
        vectors[:, pair] @ np.linalg.inv(vectors)[pair]
    ).real.T
    parts = (call(data, 0) - data.mean("time") for call in (model.smooth, model.reconstruct))
    smoothed, projected = ((each - truth).std() / truth.std() for each in parts)
    assert smoothed < min(1.05 * projected, 0.15)


def test_modes_that_cancel_are_named():
    pushes = np.random.default_rng(0).standard_normal((2, 20_000))
    first = scipy.signal.lfilter([1], [1, -0.9], pushes[0])
    second = scipy.signal.lfilter([0, 1], [1, -0.8], first) + 0.1 * pushes[1]
    data = xr.DataArray(np.stack([first, second], 1), dims=("time", "x"))
    model = xk.fit(data, delays=0, rank=2, method="edmd")
    for call in model.smooth, model.reconstruct:
        with pytest.warns(xk.KoopmanWarning, match="cancel it, mode 1") as caught:
            part = call(data, 0)
        assert f"{(part.var('time').sum() / data.var('time').sum()).item():.1f} times" in str(
            caught[0].message
        )
        call(data, [0, 1])
