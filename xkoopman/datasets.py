"""Seeded simulations whose true eigenvalues are known.

Each function returns the pair ``(data, eigenvalues)``. The eigenvalues are those for one time
step, in the order of `Model.eigenvalues`. The first three systems are those of Wanner and Mezić.
"""

from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy
import xarray as xr

from xkoopman.arguments import limited, one_of, whole_number
from xkoopman.arrays import Array
from xkoopman.errors import DataError
from xkoopman.statespace.modes import by_falling_modulus

__all__ = ["Simulation", "linear_system", "ocean", "rotation", "stuart_landau"]

_SPIN_UP = 500


class Simulation(NamedTuple):
    """Simulated data, and the true eigenvalues of the system behind it."""

    data: xr.DataArray
    eigenvalues: xr.DataArray


def rotation(
    steps: int = 25_000,
    *,
    observable: Literal["harmonics", "sum", "angle"] = "harmonics",
    noise: float = 0.5,
    seed: int = 0,
) -> Simulation:
    """A random rotation of the circle: each step adds an angle that is uniform on [0, 1].

    Parameters
    ----------
    steps : int
        The length of the record.
    observable : {"harmonics", "sum", "angle"}
        sin(kx) and then cos(kx) for k from 1 to 5; sin(x) + sin(2x) + sin(3x); or x itself.
        The same seed gives the same x for each.
    noise : float
        The half-width of uniform measurement noise.
    seed : int
        The seed of the random numbers.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> xk.datasets.rotation(1000).data.shape
    (1000, 10)
    """
    one_of("observable", observable, "harmonics", "sum", "angle")
    random = _generator(steps, noise, seed)
    angle = np.cumsum(random.uniform(0, 1, steps)) % (2 * np.pi)
    orders = np.arange(1, 4 if observable == "sum" else 6)
    phases = angle[:, None] * orders
    values = {
        "harmonics": np.hstack([np.sin(phases), np.cos(phases)]),
        "sum": np.sin(phases).sum(axis=1),
        "angle": angle,
    }[observable]
    values = values + random.uniform(-noise, noise, values.shape)
    return _simulation(values, "rotation", 1, (1j - 1j * np.exp(1j * orders)) / orders)


def linear_system(steps: int = 5000, *, noise: float = 1.0, seed: int = 0) -> Simulation:
    """A linear system of four variables, with a random matrix and a random push at each step.

    Parameters
    ----------
    steps : int
        The length of the record.
    noise : float
        The standard deviation of Gaussian measurement noise.
    seed : int
        The seed of the random numbers.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> data, truth = xk.datasets.linear_system()
    >>> abs(truth).round(2).values.tolist()
    [0.85, 0.82, 0.82, 0.75]
    """
    random = _generator(steps, noise, seed)
    mean = np.array([[0.75, 0.5, 0.1, 2], [0, 0.2, 0.8, 1], [0, -0.8, 0.2, 0.5], [0, 0, 0, -0.85]])
    matrices = mean + random.uniform(-0.25, 0.25, (_SPIN_UP + steps, 4, 4))
    states = random.uniform(-0.5, 0.5, (_SPIN_UP + steps, 4))
    for step in range(1, len(states)):
        states[step] += matrices[step] @ states[step - 1]
    values = states[_SPIN_UP:] + noise * random.standard_normal((steps, 4))
    return _simulation(values, "linear_system", 1, np.array([0.75, 0.2 + 0.8j, -0.85]))


def stuart_landau(
    steps: int = 20_000,
    *,
    observable: Literal["harmonics", "sum"] = "harmonics",
    noise: float = 0.5,
    seed: int = 0,
) -> Simulation:
    """A Stuart–Landau oscillator under weak random forcing, sampled every 0.05 time units.

    Its eigenvalues are those of the limit of weak forcing.

    Parameters
    ----------
    steps : int
        The length of the record.
    observable : {"harmonics", "sum"}
        The complex harmonics ±1 to ±6 of the oscillator's phase, or their sum, which is real.
    noise : float
        The standard deviation of Gaussian measurement noise, in each of the real and imaginary
        parts.
    seed : int
        The seed of the random numbers.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> xk.datasets.stuart_landau(1000, observable="sum").data.dims
    ('time',)
    """
    one_of("observable", observable, "harmonics", "sum")
    random = _generator(steps, noise, seed)
    growth, forcing, interval = 0.5, 0.05, 0.05
    kicks = forcing * np.sqrt(interval) * random.standard_normal((2, _SPIN_UP + steps))
    radii = [growth**0.5]
    for kick in kicks[0, 1:].tolist():
        last = radii[-1]
        radii.append(last + (growth * last - last**3 + forcing**2 / last) * interval + kick)
    radius = np.array(radii)
    advances = (1 - radius**2) * interval + kicks[1] / radius
    phase = (np.cumsum(advances) - advances - np.log(2 * radius))[_SPIN_UP:]
    orders = np.arange(1, 7)
    values = np.exp(1j * phase[:, None] * np.concatenate([orders, -orders]))
    if observable == "sum":
        values = values.sum(axis=1).real + noise * random.standard_normal(steps)
    else:
        values += noise * random.standard_normal((*values.shape, 2)) @ np.array([1, 1j])
    rates = -(orders**2) * forcing**2 / growth + 1j * orders * (1 - growth)
    return _simulation(values, "stuart_landau", interval, np.exp(rates * interval))


def ocean(
    steps: int = 2400, *, shape: tuple[int, int] = (18, 36), noise: float = 1.0, seed: int = 0
) -> Simulation:
    """Monthly temperature anomalies on a grid with land: two damped waves, driven by noise.

    One travels east along the equator, with a period of 48 months and a decay time of 18. The
    other travels west in mid-latitudes, with a period of 14 months and a decay time of 10.

    Parameters
    ----------
    steps : int
        The number of months, from January 1850.
    shape : tuple of int
        The number of latitudes and of longitudes.
    noise : float
        The standard deviation of Gaussian measurement noise in each cell, in kelvin. The waves
        reach about 1 K.
    seed : int
        The seed of the random numbers.

    Returns
    -------
    Simulation
        Its data is float32 on ``(time, lat, lon)``, and NaN on land.

    Examples
    --------
    >>> xk.datasets.ocean(120).data.shape
    (120, 18, 36)
    """
    random = _generator(steps, noise, seed)
    if np.shape(shape) != (2,):
        raise DataError(f"shape must be a pair, such as (18, 36); got {shape!r}.")
    rows, columns = (whole_number("Each of shape", size, 3) for size in shape)
    lat = (np.arange(rows) + 0.5) * 120 / rows - 60
    lon = (np.arange(columns) + 0.5) * 180 / columns + 110
    y, x = np.meshgrid(lat, lon, indexing="ij")
    eigenvalues = np.exp(-1 / np.array([18, 10]) + 2j * np.pi / np.array([48, 14]))
    patterns = [
        np.exp(-((y / 15) ** 2) - ((x - 205) / 70) ** 2 - 2j * np.pi * x / 160),
        np.exp(-(((np.abs(y) - 35) / 12) ** 2) + 2j * np.pi * x / 90) * 0.6,
    ]
    values = random.standard_normal((steps, rows, columns), np.float32)
    values *= noise
    for eigenvalue, pattern in zip(eigenvalues, patterns, strict=True):
        kicks = random.standard_normal((_SPIN_UP + steps, 2)) @ np.array([1, 1j])
        wave = scipy.signal.lfilter([np.sqrt(1 - abs(eigenvalue) ** 2)], [1, -eigenvalue], kicks)
        values += (wave[_SPIN_UP:, None, None] * pattern).real
    values[:, np.hypot((x - 130) / 22, (y + 27) / 14) < 1] = np.nan
    values[:, np.hypot((x - 290) / 45, (y - 50) / 32) < 1] = np.nan
    coords: dict[str, Any] = {
        "time": (np.datetime64("1850-01") + np.arange(steps)).astype("datetime64[s]"),
        "lat": ("lat", lat, {"standard_name": "latitude", "units": "degrees_north"}),
        "lon": ("lon", lon, {"standard_name": "longitude", "units": "degrees_east"}),
    }
    attrs = {"long_name": "simulated sea surface temperature anomaly", "units": "K"}
    data = xr.DataArray(values, coords, ("time", "lat", "lon"), "sst", attrs)
    return Simulation(data, _with_conjugates(eigenvalues))


def _generator(steps: int, noise: float, seed: int) -> np.random.Generator:
    limited("steps", whole_number("steps", steps, 1))
    if not (isinstance(noise, Real) and 0 <= float(noise) < np.inf):
        raise DataError(f"noise must be a number of at least 0; got {noise!r}.")
    return np.random.default_rng(whole_number("seed", seed, 0))


def _simulation(values: Array, name: str, interval: float, eigenvalues: Array) -> Simulation:
    time = {"time": np.arange(len(values)) * interval}
    data = xr.DataArray(values, time, ("time", "feature")[: values.ndim], name)
    return Simulation(data, _with_conjugates(eigenvalues))


def _with_conjugates(eigenvalues: Array) -> xr.DataArray:
    values = np.concatenate([eigenvalues, eigenvalues[eigenvalues.imag != 0].conj()])
    ordered = values[by_falling_modulus(values)]
    return xr.DataArray(ordered, {"mode": np.arange(len(values))}, "mode", "eigenvalue")
