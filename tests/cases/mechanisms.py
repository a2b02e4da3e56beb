"""A linear system of real indices, and how well its coupling is found."""

import warnings
from pathlib import Path

import numpy as np
import scipy
import xarray as xr

import xkoopman as xk
from cases.bare_fits import fit


def penland(values, lag=1):
    """L and Q of (time, feature) values, by least squares."""
    values = values - values.mean(axis=0)
    now, later = values[:-lag].T, values[lag:].T
    variance = now @ now.conj().T / now.shape[1]
    rates = scipy.linalg.logm(later @ now.conj().T / now.shape[1] @ np.linalg.inv(variance)) / lag
    return rates, -(rates @ variance + variance @ rates.conj().T)


def oras5_system(folder):
    """L and Q of the first four standardized ORAS5 indices."""
    values = (
        xr.load_dataset(Path(folder) / "oras5_indices.nc").to_dataarray().values[:4].T.astype(float)
    )
    return penland(values / values.std(axis=0))


def simulated(rates, pushes, steps, noise, seed):
    """Monthly samples of the system, under noise of this share of each standard deviation."""
    random, transition = np.random.default_rng(seed), scipy.linalg.expm(rates)
    variance = scipy.linalg.solve_continuous_lyapunov(rates, -pushes)
    kicks = random.multivariate_normal(
        0 * rates[0], variance - transition @ variance @ transition.T, steps + 200
    )
    for step in range(1, len(kicks)):
        kicks[step] += transition @ kicks[step - 1]
    values = kicks[200:] + noise * np.diag(variance) ** 0.5 * random.standard_normal(
        (steps, len(rates))
    )
    time = xr.date_range("1001", periods=steps, freq="MS", use_cftime=True)
    return xr.DataArray(values, {"time": time}, ("time", "index"))


def kept_variance(rates, pushes):
    """The share of its variance that the first index keeps when the last two are cut off."""
    cut = np.array(rates)
    cut[:2, 2:] = cut[2:, :2] = 0
    after, before = (
        scipy.linalg.solve_continuous_lyapunov(x, -np.array(pushes)) for x in (cut, rates)
    )
    return after[0, 0] / before[0, 0]


def scores(truth, steps, noise, seed, method):
    """The relative error of L; its trace and Q's over the truth's; and the `kept_variance`."""
    model = fit(simulated(*truth, steps, noise, seed), delays=0, rank=4, method=method)[0]
    try:
        with warnings.catch_warnings(action="ignore"):
            rates, pushes = model.generator()[["L", "Q"]].to_dataarray().values
    except xk.DataError:
        return np.full(4, np.nan)
    error = np.linalg.norm(rates - truth[0]) / np.linalg.norm(truth[0])
    traces = (np.trace(x) / np.trace(true) for x, true in zip((rates, pushes), truth, strict=True))
    return error, *traces, kept_variance(rates, pushes)


def drift(data, lags):
    """How far L moves from the first lag's at most, in standard deviations of the features."""
    try:
        with warnings.catch_warnings(action="ignore"):
            rates = xk.fit(data / data.std("time"), delays=2, rank=1).generator(lags).L
    except xk.DataError:
        return np.inf
    return np.linalg.norm(rates - rates[0], axis=(1, 2)).max()


def passes_the_tau_test(data, lags=(1, 2, 3)):
    """The manual's rule: the record drifts no more than the worst of 19 simulations of its L."""
    with warnings.catch_warnings(action="ignore"):
        model = xk.fit(data, delays=0)
        copies = model.with_generator(model.generator()).simulate(len(data), members=19, seed=0)
    own = drift(data, lags)
    return own < np.inf and any(drift(each, lags) >= own for each in copies)
