"""Kalman's filter and smoother, against those of statsmodels on the same matrices."""

from contextlib import nullcontext

import numpy as np
import pytest
from cases.short_records import cosine, dated, wave
from signals import labelled, mixed, months, noisy, stations
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from xkoopman.results.widening import Widening
from xkoopman.statespace.signal import missing_noise

CASES = {
    "index": (lambda: dated(wave(3000, 0.7)), {"delays": 7, "rank": 2}),
    "stations": (stations, {"delays": 2, "rank": 2}),
    "seasonal": (
        lambda: labelled(mixed(2400, 2), months(2400)),
        {"delays": 2, "rank": 4, "seasonal": 1},
    ),
    "slow": (lambda: dated(wave(4000, 2, period=30, decay=300)), {"delays": 31, "rank": 2}),
    "tide": (lambda: dated(noisy(cosine(3000, 12.42), 0.5)), {"delays": 23, "rank": 2}),
}


def with_holes(data, share):
    holes = data.where(np.random.default_rng(1).random(data.shape) > share)
    holes[700:790] = holes[-3:] = np.nan
    return holes


def by_statsmodels(model, data, added=0.0):
    """Their state holds s and e, so that the two noises may be correlated, and any added noise."""
    fit = model._fit
    system, values = fit.system, data.values.reshape(len(data), -1)
    level = fit.training.data.preparation.baseline[0] + system.mean
    axis = fit.training.take(data)[1]
    seasons, (size, rank) = system.seasons(axis.positions()), system.C.shape[1:]
    following = system.seasons(axis.positions() + axis.step)
    peer = KalmanSmoother(size, rank + size, size, tolerance=0)
    peer.bind(np.ascontiguousarray(values - level))
    transition = np.pad(np.concatenate([system.A, system.K], 2), [(0, 0), (0, size), (0, 0)])
    design = np.concatenate([system.C, np.tile(np.eye(size), (len(system.C), 1, 1))], 2)
    peer["transition"], peer["design"] = (
        np.moveaxis(x[seasons], 0, 2) for x in (transition, design)
    )
    peer["selection"], peer["obs_cov"] = np.eye(rank + size)[:, rank:], np.eye(size) * added
    peer["state_cov"] = np.moveaxis(system.noise[following], 0, 2)
    start = np.zeros((rank + size,) * 2)
    start[:rank, :rank] = system.stationary(seasons[0]) if system.decays else system.P[seasons[0]]
    start[rank:, rank:] = system.noise[seasons[0]]
    peer.initialize_known(np.zeros(rank + size), start)
    return peer, design[seasons], level


@pytest.mark.parametrize("share", [0.002, 0.1, 0.6])
@pytest.mark.parametrize("case", CASES)
def test_the_smoother_equals_that_of_statsmodels(case, share):
    make, options = CASES[case]
    model, data = make().koopman.fit(**options), with_holes(make(), share)
    added, noise = missing_noise(model._fit.system.annual), model._fit.system.R
    peer, design, level = by_statsmodels(model, data, added)
    result, present = peer.smooth(), data.notnull().values.reshape(len(data), -1)
    # In a hole the signal is E[x], and elsewhere it is E[x] - R u.
    expected = np.einsum("tij,jt->ti", design, result.smoothed_state)
    np.testing.assert_allclose(
        model.smooth(data).values.reshape(expected.shape)[~present],
        (expected + level)[~present],
        atol=1e-5,
    )
    u = np.where(present, result.smoothing_error.T, 0)
    signal = expected + (added - noise) * u + level
    np.testing.assert_allclose(model.smooth(data).values.reshape(signal.shape), signal, atol=1e-5)


@pytest.mark.parametrize("share", [0.02, 0.6])
@pytest.mark.parametrize("case", CASES)
def test_forecasts_from_incomplete_windows_equal_those_of_statsmodels(case, share):
    make, options = CASES[case]
    model, data = make().koopman.fit(**options, missing="skip"), with_holes(make(), share)
    peer, _, level = by_statsmodels(model, data)
    peer["state_intercept"] = np.pad(model._fit.system.drift, (0, len(level)))
    result = peer.filter()
    whole = data.notnull().values.reshape(len(data), -1).all(axis=1)
    incomplete = np.convolve(whole, np.ones(model.delays + 1))[: len(data) - 1] <= model.delays
    predicted = np.einsum("ijt,jt->ti", peer["design"], result.predicted_state[:, :-1]) + level
    found = model.hindcast(data, 1).values.reshape(len(data), -1)
    np.testing.assert_allclose(found[:-1][incomplete], predicted[1:][incomplete], atol=1e-5)
    row = np.flatnonzero(incomplete & whole[:-1] | incomplete & (share > 0.5))[-20]
    design = peer["design"][..., row + 1]
    variances = np.diag(design @ result.predicted_state_cov[..., row + 1] @ design.T)
    with pytest.warns(match="ends in a gap") if data[row].isnull().all() else nullcontext():
        spread = model.spread(data[: row + 1], 1)
    factor = Widening.of(model._fit)(np.zeros((1, 1)), np.ones(1)).item()
    np.testing.assert_allclose(spread.values.ravel() ** 2, factor * variances, rtol=1e-5)


def test_blocks_that_run_side_by_side_give_what_one_loop_gives(monkeypatch):
    """The long gaps outlast many lanes, so that the first guesses are wrong for long."""
    data = dated(wave(6000, 0.1, period=np.inf, decay=200))
    model = data.koopman.fit(delays=3, rank=1)
    data = data.where((np.arange(6000) % 1500 < 40) | (np.arange(6000) > 5000))
    together = model.smooth(data)
    monkeypatch.setattr("xkoopman.statespace.kalman._MOST_RUNS", 0)
    np.testing.assert_allclose(together, model.smooth(data), atol=1e-9)
