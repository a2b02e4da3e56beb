"""Eigenvalue errors on a noisy AR(2) process, against maximum likelihood and PyDMD."""

import warnings

import numpy as np
import xarray as xr
from measure import table
from scipy.optimize import minimize
from scipy.signal import lfilter

import xkoopman  # noqa: F401

POLE = 0.95 * np.exp(0.3j)
SEEDS, STEPS, DELAYS = 500, 4000, 20


def record(seed):
    random = np.random.default_rng(seed)
    kicks = random.standard_normal(STEPS + 500)
    signal = lfilter([1], np.poly([POLE, POLE.conjugate()]), kicks)[500:]
    return signal + signal.std() * random.standard_normal(STEPS)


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


def methods():
    from pydmd import BOPDMD, DMD, FbDMD, SubspaceDMD

    def on_delays(make, timed=False):
        def fit(values):
            hankel = np.lib.stride_tricks.sliding_window_view(values, DELAYS).T.copy()
            model = make()
            model.fit(hankel, np.arange(hankel.shape[1])) if timed else model.fit(hankel)
            return np.exp(model.eigs) if timed else model.eigs

        return fit

    return {
        "xkoopman, a bare `fit()`": lambda x: (
            xr.DataArray(x, dims="time").koopman.fit().eigenvalues.values
        ),
        "maximum likelihood, knowing the model": maximum_likelihood,
        "PyDMD, plain": on_delays(lambda: DMD(svd_rank=2)),
        "PyDMD, total least squares": on_delays(lambda: DMD(svd_rank=2, tlsq_rank=2)),
        "PyDMD, forward-backward": on_delays(lambda: FbDMD(svd_rank=2)),
        "PyDMD, subspace": on_delays(lambda: SubspaceDMD(svd_rank=2)),
        "PyDMD, optimized": on_delays(lambda: BOPDMD(svd_rank=2), timed=True),
    }


def accuracy(folder):
    def row(name, method):
        errors = [np.abs(method(record(seed)) - POLE).min() for seed in range(SEEDS)]
        return name, f"{np.median(errors):.4f}"

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table(["method", "median error"], (row(*pair) for pair in methods().items()))
