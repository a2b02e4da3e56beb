"""The linear inverse model with labels, and the model that an edited one makes."""

from collections.abc import Iterable
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from xkoopman import thresholds
from xkoopman.arguments import listed, whole_number
from xkoopman.arrays import Array, adjoint, diagonal, outer
from xkoopman.errors import Advice, DataError, Setting, warn
from xkoopman.estimation.generator import Generator, LaggedRegression, rescaled
from xkoopman.fitting.fit import Edit, Fit, edited
from xkoopman.fitting.tables import labelled
from xkoopman.inputs.grid.layout import labels_of
from xkoopman.results.modes import component_variances
from xkoopman.statespace.continuous import stationary_covariance
from xkoopman.statespace.modes import times_of

_DIMS = "feature", "source"
_LONG_NAMES = {
    "L": "rate of change of the feature, for each unit of the source",
    "Q": "covariance that the random pushes add in a unit of time",
    "covariance": "covariance of the signal",
}
_FASTEST_GROWTH = 10.0  # This is a rate for one step, beyond which the filter overflows.
_ASYMMETRY = 1e-6  # This is above the rounding of a matrix that was stored in single precision.


def _labels(fit: Fit) -> Array:
    """Return the features' labels or, if those do not tell them apart, their positions."""
    index = pd.Index(labels := _own_labels(fit))
    return labels if index.is_unique and not index.hasnans else np.arange(len(labels))


def _own_labels(fit: Fit) -> Array:
    """Return the EOFs' numbers, one coordinate's values, or text."""
    grid, preparation = fit.training.data.grid, fit.training.data.preparation
    if preparation.eofs is not None:
        return np.arange(len(preparation.eofs))
    labels: list[object] = []
    for field in grid.fields:
        sides = []
        for dim, size in zip(field.dims, field.shape, strict=True):
            names = list(labels_of(grid.coords[dim])) if dim in grid.coords else range(size)
            index = pd.Index(names, tupleize_cols=False)
            sides.append(index if index.is_unique else pd.RangeIndex(size))
        if len(grid.fields) == len(sides) == 1 and not any(isinstance(x, tuple) for x in sides[0]):
            values = sides[0].tolist() if sides[0].dtype.kind == "O" else sides[0]
            return np.asarray(values)[preparation.active]
        name = [] if field.name is None or (sides and not grid.is_dataset) else [str(field.name)]
        for cell in product(*sides):
            places = (f"{dim}={at}" for dim, at in zip(field.dims, cell, strict=True))
            labels.append(", ".join([*name, *places]) or 0)
    return np.array(labels)[preparation.active]


def _units(fit: Fit) -> Array:
    """Return the factors from the prepared series to the features that users see."""
    preparation = fit.training.data.preparation
    if preparation.eofs is None:
        return np.asarray(1 / preparation.scale[preparation.active])
    return np.asarray(component_variances(fit) ** -0.5)


def _regression(fit: Fit, lag: int) -> LaggedRegression:
    """Return the regression at a lag, or refuse a fit whose sums cannot give it."""
    window, is_robust = fit.training.window, fit.options.method == "robust"
    unsupported = {
        "a forcing": (window.forcings, "without it, or with its inputs among the data's variables"),
        "seasonal dynamics": (
            window.harmonics,
            "with seasonal=0, to all months or to one season's",
        ),
        "a dual's source": (window.source_features and is_robust, "with the default dual"),
    }
    for what, (is_used, cure) in unsupported.items():
        if is_used:
            raise DataError(f"A model with {what} has no generator. Fit the record {cure}.")
    gap = window.dual_lag if is_robust else 0
    if (short := lag + gap + 1 - window.span) > 0:
        grows_twice = window.has_dual and not fit.training.fixed_dual
        raise DataError(
            f"The sums hold lags of up to {lag - short}, and not {lag}.",
            Advice(
                "Fit with {}.",
                Setting("delays", window.delays + (-(-short // 2) if grows_twice else short)),
            ),
        )
    regression = LaggedRegression(fit.training.sums, lag, gap)
    if regression.is_singular:
        raise DataError(
            "Some features are sums of others, so their effects cannot be told apart.",
            Advice("Leave those out, or fit with fewer {eofs}.", eofs=...),
        )
    return regression


def _estimated(fit: Fit, lag: int) -> Generator:
    """Return the generator for one step of the prepared series, after any warnings."""
    if fit.edit:
        return Generator(*fit.edit[:2], stationary_covariance(*fit.edit[:2]))
    regression, features = _regression(fit, lag), fit.training.window.features
    eigenvalues = np.linalg.eigvals(regression.propagator)
    fewer = "fewer features" if fit.training.data.preparation.eofs is None else "fewer EOFs"
    if ((eigenvalues.real <= 0) & (eigenvalues.imag == 0)).any():
        raise DataError(
            f"At lag={lag} the propagator has a negative eigenvalue, and so no real logarithm: a "
            "mode is forgotten, or alternates, within that lag.",
            f"Use a shorter lag, or {fewer}." if lag > 1 else f"No lag is shorter, so use {fewer}.",
        )
    if regression.gap and (clear := regression.directions_with_memory) < features:
        warn(
            f"Only {clear} of the {features} features' directions have memory that stands above "
            f"noise, so L means nothing in the others. Use {fewer}."
        )
    elif lag > 1:
        one_step = np.linalg.eigvals(_regression(fit, 1).propagator)
        lasts = np.abs(one_step) ** lag > thresholds.LEAST_ALIASED_MODULUS
        if (lasts & (np.abs(np.angle(one_step)) * lag > np.pi)).any():
            warn(
                f"A mode turns more than half a cycle within lag={lag}, so L gives it too long a "
                "period. Use a shorter lag."
            )
    return regression.generator()


def generator(fit: Fit, lag: int | Iterable[int]) -> xr.Dataset:
    is_single = not isinstance(lag, Iterable) or getattr(lag, "ndim", 1) == 0
    lags = [whole_number("lag", each, 1) for each in listed(lag)]
    if not lags:
        raise DataError("lag must be a whole number, or list some, such as [1, 2, 3].")
    clock, labels, units = fit.training.clock, _labels(fit), _units(fit)
    # The longest comes first, so that a refusal names delays that hold them all.
    by_lag = {
        each: rescaled(_estimated(fit, each), units) for each in sorted({*lags}, reverse=True)
    }
    rates, process_noise, covariance = (
        np.stack(each) for each in zip(*map(by_lag.get, lags), strict=True)
    )
    # These come from L itself, as its exponential would alias a turn that is faster than the step.
    exponents = np.linalg.eigvals(rates).astype(complex) / clock.time_step
    order = np.lexsort((-exponents.imag, np.abs(exponents.imag), -exponents.real))
    exponents = np.take_along_axis(exponents, order, axis=1)
    times = times_of(exponents.real, exponents.imag / (2 * np.pi))
    table = labelled(times, ("lag", "mode"), clock)
    matrices = {
        "L": rates / clock.time_step,
        "Q": process_noise / clock.time_step,
        "covariance": covariance,
    }
    variables = {
        name: (("lag", *_DIMS), x, {"long_name": _LONG_NAMES[name]}) for name, x in matrices.items()
    }
    coords = {"lag": ("lag", lags, {"long_name": "lag in time steps"}), "mode": range(len(labels))}
    table = xr.Dataset(
        variables | dict(table.variables), coords | dict.fromkeys(_DIMS, labels), table.attrs
    )
    return table.isel(lag=0) if is_single else table


def _matrix(given: xr.Dataset, name: str, labels: Array) -> Array:
    """Return L or Q in the order of the model's `labels`."""
    if not isinstance(given, xr.Dataset) or name not in given:
        raise DataError("with_generator takes a Dataset of L and Q, as generator() gives it.")
    if set(given[name].dims) != set(_DIMS):
        raise DataError(
            f"{name} must be on the dimensions {_DIMS}, but is on {given[name].dims}. Select one "
            "of each other, as in generator.sel(lag=1)."
        )
    order = {dim: given[name].get_index(dim) for dim in _DIMS}
    for dim, index in order.items():
        if len(index) != len(labels) or set(index) != set(pd.Index(labels)):
            raise DataError(
                f"The labels of {name}'s {dim!r}, {index[:8].tolist()}, are not the model's, "
                f"{labels[:8].tolist()}. Edit this model's own generator, and cut a link by "
                "setting it to 0."
            )
    places = {dim: index.get_indexer(labels) for dim, index in order.items()}
    values = given[name].isel(places).transpose(*_DIMS).values
    if values.dtype.kind not in "fiuc" or not np.isfinite(values).all():
        raise DataError(
            f"{name} has NaN, or another entry that is no finite number. To cut links, give them "
            f"0, as in {name}.where(kept, 0)."
        )
    return np.asarray(values)


def with_generator(fit: Fit, given: xr.Dataset) -> Fit:
    training, labels = fit.training, _labels(fit)
    rates, process_noise = (_matrix(given, name, labels) for name in ("L", "Q"))
    if (unit := given.attrs.get("time_unit", training.clock.unit)) != training.clock.unit:
        raise DataError(
            f"The generator's time_unit is {unit!r}, but the model's is {training.clock.unit!r}. "
            "Convert L and Q, and set that attribute to match."
        )
    if training.is_real and (np.imag(rates).any() or np.imag(process_noise).any()):
        raise DataError("L or Q is complex, but the model is real. Pass their real parts.")
    noise = fit.edit.noise if fit.edit else _regression(fit, 1).noise()
    rates, process_noise = (
        training.clock.time_step * (x.real if training.is_real else x).astype(training.dtype)
        for x in (rates, process_noise)
    )
    # In units of the record's own spread, no variable outweighs another.
    spread = np.sqrt(diagonal(fit.statistics.whole))
    rates, process_noise, _ = rescaled(
        Generator(rates, process_noise, process_noise), 1 / (_units(fit) * spread)
    )
    if (
        np.abs(process_noise - adjoint(process_noise)).max()
        > _ASYMMETRY * np.abs(process_noise).max()
    ):
        raise DataError(
            "Q is a covariance, and so must be symmetric. Edit Q.loc[a, b] and Q.loc[b, a] alike."
        )
    if np.linalg.eigvals(rates).real.max() > _FASTEST_GROWTH:
        raise DataError(f"L grows beyond all use within one step. Give its rates for each {unit}.")
    process_noise = _without_negative_variances(rates, (process_noise + adjoint(process_noise)) / 2)
    return edited(
        fit, Edit(rates * outer(spread, 1 / spread), process_noise * outer(spread, spread), noise)
    )


def _without_negative_variances(rates: Array, process_noise: Array) -> Array:
    """Return Q with its negative eigenvalues set to 0, and warn if that adds much variance."""
    sizes, directions = np.linalg.eigh(process_noise)
    clipped = np.asarray(directions * np.maximum(sizes, 0) @ adjoint(directions))
    after, added = (
        diagonal(stationary_covariance(rates, x)) for x in (clipped, clipped - process_noise)
    )
    if np.isnan(after).any():
        after, added = diagonal(clipped), diagonal(clipped - process_noise)
    if (share := np.max(added / (after + 1e-9))) > thresholds.NOTABLE_CLIPPING:
        warn(
            f"Q has negative variances, which were set to 0. That makes up {min(share, 1):.0%} of "
            "a feature's variance. If Q was not edited, use another lag, or fewer features or EOFs."
        )
    return clipped if sizes[0] < 0 else process_noise
