"""Eigenvalue errors on a noisy AR(2) process, against maximum likelihood and PyDMD."""

import warnings
from functools import partial

import numpy as np
import xarray as xr
from measure import table
from scipy.optimize import least_squares, minimize
from scipy.signal import lfilter

import xkoopman  # noqa: F401

POLE = 0.95 * np.exp(0.3j)
SEEDS, STEPS = 500, 4000
DELAYS, SEEDS_TO_CHOOSE = (2, 3, 4, 5, 6, 8, 12, 20, 30), 40


def record(seed, steps=STEPS):
    random = np.random.default_rng(seed)
    kicks = random.standard_normal(steps + 500)
    signal = lfilter([1], np.poly([POLE, POLE.conjugate()]), kicks)[500:]
    return signal + signal.std() * random.standard_normal(steps)


def maximum_likelihood(values):
    """Whittle's likelihood for the true model, AR(2) plus white noise, started at the truth."""
    power = np.abs(np.fft.rfft(values)[1:]) ** 2 / len(values)
    turn = np.exp(-2j * np.pi * np.fft.rfftfreq(len(values))[1:])

    def cost(parameters):
        pole, (forcing, noise) = complex(*parameters[:2]), np.exp(parameters[2:])
        spectrum = forcing / np.abs((1 - pole * turn) * (1 - pole.conjugate() * turn)) ** 2 + noise
        return (np.log(spectrum) + power / spectrum).sum()

    start = [POLE.real, POLE.imag, 0, np.log(values.var() / 2)]
    return np.array([complex(*minimize(cost, start, method="Nelder-Mead").x[:2])])


def prediction_error(values):
    """Any model of rank 2, an ARMA(2, 2), by its one-step errors. It starts at the truth too."""

    def errors(parameters):
        return lfilter([1, *parameters[:2]], [1, *parameters[2:]], values)

    start = [
        *np.poly([POLE, POLE.conjugate()])[1:],
        *np.poly(0.8 * np.array([POLE, POLE.conjugate()]))[1:],
    ]
    return np.roots([1, *least_squares(errors, start).x[:2]])


def peers():
    from pydmd import BOPDMD, DMD, FbDMD, SubspaceDMD

    def on_delays(make, timed=False):
        def fit(values, delays):
            hankel = np.lib.stride_tricks.sliding_window_view(values, delays).T.copy()
            model = make()
            model.fit(hankel, np.arange(hankel.shape[1])) if timed else model.fit(hankel)
            return np.exp(model.eigs) if timed else model.eigs

        return fit

    return {
        "PyDMD, plain": on_delays(lambda: DMD(svd_rank=2)),
        "PyDMD, total least squares": on_delays(lambda: DMD(svd_rank=2, tlsq_rank=2)),
        "PyDMD, forward-backward": on_delays(lambda: FbDMD(svd_rank=2)),
        "PyDMD, subspace": on_delays(lambda: SubspaceDMD(svd_rank=2)),
        "PyDMD, optimized": on_delays(lambda: BOPDMD(svd_rank=2), timed=True),
    }


def median_error(method, seeds=SEEDS):
    return np.median([np.abs(method(record(seed)) - POLE).min() for seed in range(seeds)])


def accuracy(folder):
    def rows():
        for name, method in {
            "xkoopman, a bare `fit()`": lambda x: (
                xr.DataArray(x, dims="time").koopman.fit().eigenvalues.values
            ),
            "maximum likelihood, knowing the model's form": maximum_likelihood,
            "prediction error, any model of rank 2": prediction_error,
        }.items():
            yield name, "", f"{median_error(method):.4f}"
        for name, method in peers().items():
            best = min(
                DELAYS, key=lambda d: median_error(partial(method, delays=d), SEEDS_TO_CHOOSE)
            )
            yield name, best, f"{median_error(partial(method, delays=best)):.4f}"

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table(["method", "best `d`", "median error"], rows())
