"""Calls whose time and memory should be in proportion to their job, at any length."""

import numpy as np
import scipy
import xarray as xr
from cases.short_records import dated, red, wave
from measure import in_turn, measure, table

import xkoopman as xk


def with_holes(values, share):
    return np.where(np.random.default_rng(1).random(values.shape) < share, np.nan, values)


def stations(steps, count, signals):
    """Red signals with decay times from 3 to 12 steps, seen at `count` places under noise."""
    random, decays = np.random.default_rng(0), np.linspace(3, 12, signals)
    series = np.stack([red(steps, 0, decay, seed) for seed, decay in enumerate(decays)], axis=1)
    values = series @ random.standard_normal((signals, count)) / signals**0.5
    return 285 + values + 0.5 * random.standard_normal(values.shape)


def tides(steps):
    random = np.random.default_rng(0)
    angles = np.arange(steps)[:, None] * np.linspace(0.2, 2.8, 20) + random.uniform(0, 6, 20)
    return np.cos(angles).sum(axis=1) + 0.3 * random.standard_normal(steps)


# Each gives a complete record, the share of holes to put in it, and the settings of its fit.
RECORDS = {
    "index": lambda steps: (wave(steps, 0.7), 0.1, {"delays": 15, "rank": 2}),
    "ten stations": lambda steps: (stations(steps, 10, 10), 0.1, {"delays": 1, "rank": 10}),
    "tides": lambda steps: (tides(steps), 0, {"delays": 95, "rank": 40}),
    "32 stations": lambda steps: (stations(steps, 32, 16), 0.05, {"delays": 1, "rank": 16}),
    "field": lambda steps: (stations(steps, 400, 40), 0, {"delays": 0, "rank": 40, "eofs": 100}),
}


def fitted(kind, steps):
    values, share, options = RECORDS[kind](steps)
    whole = xr.DataArray(values, {"time": np.arange(steps)}, ("time", "place")[: values.ndim])
    model = xk.fit(whole, **options)
    model.smooth(whole[:100])  # This builds the model's matrices, which the peer is given too.
    return model, whole.copy(data=with_holes(values, share))


def smoothing(kind, steps):
    model, data = fitted(kind, steps)
    return lambda: model.smooth(data)


def smoothing_by_statsmodels(kind, steps):
    """With a state of the same size, and asked for nothing but its smoothed mean."""
    from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, KalmanSmoother

    model, data = fitted(kind, steps)
    system, values = model._fit.system, (data - data.mean("time")).values.reshape(steps, -1)

    def work():
        peer = KalmanSmoother(values.shape[1], model.rank, smoother_output=SMOOTHER_STATE)
        peer.bind(values)
        peer["transition"], peer["design"] = system.A[0], system.C[0]
        peer["selection"], peer["state_cov"] = np.eye(model.rank), system.state_noise[0]
        peer["obs_cov"] = np.diag(system.R)
        peer.initialize_stationary()
        return peer.smooth()

    return work


def simulating(steps):
    model = xk.fit(dated(wave(5000, 0.7), "h"), delays=15, rank=2)
    return lambda: model.simulate(steps, seed=0)


def noise_and_lfilter(steps):
    random = np.random.default_rng(0)
    return lambda: scipy.signal.lfilter([1, -1.2, 0.4], [1, -1.8, 0.85], random.normal(size=steps))


def sliding(steps):
    data = dated(red(steps, 0.7, 9.5), "h")
    return lambda: data.koopman.local_spectra(delays=3, rank=1, window=500, stride=1)


def building_a_hindcast(steps):
    rain = red(steps, 0, 2, seed=99)
    values = stations(steps, 16, 2) + scipy.signal.lfilter([0.1], [1, -0.9], rain)[:, None]
    forcing = dated(rain, "D")
    data = xr.DataArray(values, {"time": forcing.time}, ("time", "place"))
    model, lazy = xk.fit(data, delays=2, rank=3, forcing=forcing), data.chunk(time=2000)
    return lambda: model.hindcast(lazy, 365, forcing=forcing)


ROWS = {
    "`smooth` of 200,000 steps with 10% of holes, rank 2": (smoothing, "index", 200_000),
    "`smooth` of 20,000 steps of ten stations with 10% of holes, rank 10": (
        smoothing,
        "ten stations",
        20_000,
    ),
    "`simulate(200_000)` of one index": (simulating, 200_000),
    "`window=500, stride=1` on 20,000 steps of one index": (sliding, 20_000),
    "`smooth` of 100,000 steps of 20 tides, rank 40": (smoothing, "tides", 100_000),
    "`smooth` of 20,000 steps of 32 stations with 5% of holes (5 MB)": (
        smoothing,
        "32 stations",
        20_000,
    ),
    "`smooth` of a complete field with 100 EOFs (64 MB)": (smoothing, "field", 20_000),
    "building a lazy `hindcast` with a forcing: 20,000 steps, 365 leads": (
        building_a_hindcast,
        20_000,
    ),
}
PEERS = {
    "index": ("statsmodels", smoothing_by_statsmodels),
    "ten stations": ("statsmodels", smoothing_by_statsmodels),
    200_000: ("noise and `lfilter`", noise_and_lfilter),
}


def proportion(folder):
    def row(title, work):
        name, peer = PEERS.get(work[1], (None, None))
        own, *others = in_turn(work, (peer, *work[1:])) if peer else [measure(*work)]
        longer = measure(*work[:-1], 10 * work[-1])
        beside = "".join(f"**{own.seconds / x.seconds:.2g}×** {name}" for x in others)
        cost = f"{own.seconds:.2g} s, {1000 * own.added:.0f} MB"
        return title, cost, beside, f"{longer.seconds / own.seconds:.1f}×"

    header = "work", "time, and memory added", "time beside a peer", "ten times as long"
    table(header, (row(*each) for each in ROWS.items()))
