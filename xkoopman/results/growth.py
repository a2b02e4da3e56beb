"""What follows an anomaly, and the anomaly that grows most.

With Λ for the model's lagged covariances, the anomaly that is expected h steps after x is

    G(h) x = Λ(h) Λ(0)⁻¹ x

The optimal growth is the square of the largest singular value of G(h). Powers of the operator
would not do: with delays they act on a whole window, and not on the state that is measured.
"""

from collections.abc import Hashable
from numbers import Complex
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xkoopman import thresholds
from xkoopman.arguments import limited, whole_number
from xkoopman.arrays import NULL_VARIANCE, Array, adjoint, reciprocal
from xkoopman.errors import DataError, warn
from xkoopman.fitting.fit import Fit
from xkoopman.inputs.cf.decoding import quantity_of, unpacked
from xkoopman.inputs.dimensions import Labelled
from xkoopman.inputs.grid.layout import Grid, coords_along
from xkoopman.inputs.plain import plain
from xkoopman.inputs.time import timeline
from xkoopman.inputs.time.seasons import mid_months
from xkoopman.results.modes import upright_phases
from xkoopman.results.rendering import leaving_room

Pattern: TypeAlias = xr.DataArray | xr.Dataset | pd.Series | complex


class OptimalGrowth(NamedTuple):
    """For each lead: the largest amplification of the variance, and the patterns that show it."""

    amplification: xr.DataArray
    initial: Any
    final: Any


def _propagators(fit: Fit, steps: int, patterns: int, month: int | None) -> Array:
    """Return the (lead, feature, feature) maps G(h), if so many `patterns` fit in memory."""
    cells, features = fit.training.cells, fit.training.window.features
    limited("values for a result in memory", steps * max(patterns * cells, features**2))
    if month is None:
        propagators = fit.system.annual.propagators(steps)
    elif (month := whole_number("month", month, 1)) > 12:
        raise DataError(f"month must be a calendar month, from 1 to 12; got {month}.")
    elif not (cycle := fit.system.cycle):
        raise DataError(
            "This model is the same in every month. Fit it with seasonal=1, or leave month out."
        )
    else:
        middle = mid_months(fit.training.clock, cycle.anchor)[month - 1]
        if not cycle.is_observed(cycle.phases(middle) + cycle.half_window).item():
            raise DataError(f"The record hardly covers month {month}. Ask for one that it does.")
        with np.errstate(over="ignore", invalid="ignore"):
            propagators = fit.system.seasonal_propagators(middle, steps)
    if not np.abs(propagators).max() < 1e150:
        raise DataError(f"A mode grows beyond all numbers within {steps} steps. Ask for fewer.")
    return propagators


def _leads(fit: Fit, steps: int) -> xr.Dataset:
    leads = timeline.leads(fit.training.clock, steps, with_time=False)
    leads["lead"].attrs["long_name"] = "time steps after the anomaly"
    return leads


def optimal_growth(
    fit: Fit, steps: int, month: int | None = None, target: Pattern | None = None
) -> OptimalGrowth:
    training, grid = fit.training, leaving_room(fit.training.data.grid, "lead")
    propagators, leads = _propagators(fit, steps, 2, month), _leads(fit, steps)
    if target is None:
        _, gains, right = np.linalg.svd(propagators)
        gains, start = gains[:, 0], right[:, 0].conj()
    else:  # The projection of G x on a unit w is largest for an x along G* w.
        start = adjoint(propagators) @ _direction(fit, grid, target)
        gains = np.linalg.norm(start, axis=1)
        start = start * reciprocal(gains)[:, None]
    variances = np.einsum("hi,ij,hj->h", start.conj(), fit.statistics.covariance, start)
    start = start * np.sqrt(variances.real)[:, None]
    initial, final = (
        training.data.preparation.patterns(each)
        for each in (start, np.einsum("hij,hj->hi", propagators, start))
    )
    phases = upright_phases(training.data, final)[:, None]
    phases = np.sign(phases.real) if training.is_real else phases
    attrs = {"long_name": "largest amplification of the variance", "units": "1"}
    if target is not None:
        phases, attrs["long_name"] = np.ones(1), "largest amplification towards the target"
    return OptimalGrowth(
        xr.DataArray(gains**2, leads.coords, "lead", "amplification", attrs),
        *(grid.labelled(each * phases, ("lead",), leads) for each in (initial, final)),
    )


def _scaled(fit: Fit, values: Array) -> Array:
    """Return (..., cell) anomalies in the fit's scales, and 0 in cells that it does not have."""
    preparation = fit.training.data.preparation
    if not np.isfinite(values[..., used := preparation.active]).all():
        raise DataError(
            "The pattern is NaN or infinite in cells that the model has. Give them a value, such "
            "as no anomaly with pattern.fillna(0)."
        )
    return np.asarray(np.where(used, values, 0) * preparation.scale)


def _direction(fit: Fit, grid: Grid, target: Pattern) -> Array:
    """Return the series of the `target` at unit size."""
    values, others = _values(grid, _labelled(grid, target))
    if others:
        raise DataError(f"target must be one pattern, but has {list(others)} too. Select one.")
    if fit.training.is_real and np.nan_to_num(values).imag.any():
        raise DataError("target is complex, but the model is real. Pass target.real.")
    scaled = _scaled(fit, values.real if fit.training.is_real else values)
    series, size = fit.training.data.preparation.reduce(scaled), np.linalg.norm(scaled)
    if np.linalg.norm(series) <= NULL_VARIANCE**0.5 * size:
        raise DataError("target is 0 in all that the model holds. Pass another, or fit more EOFs.")
    return np.asarray(series / size)


def propagate(fit: Fit, pattern: Pattern, steps: int, month: int | None = None) -> Labelled:
    preparation = fit.training.data.preparation
    grid = leaving_room(fit.training.data.grid, "lead")
    values, others = _values(grid, given := _labelled(grid, pattern))
    series = preparation.reduce(scaled := _scaled(fit, values))
    inside, whole = ((np.abs(each) ** 2).sum(axis=-1) for each in (series, scaled))
    if (share := np.min(inside[whole > 0] / whole[whole > 0], initial=1)) < thresholds.LEAST_INSIDE:
        warn(
            f"Only {share:.0%} of a pattern's variance lies within the model's EOFs, and the rest "
            "is left out. Pass an anomaly without the mean, or fit with more EOFs."
        )
    later = np.einsum("hij,...j->h...i", _propagators(fit, steps, whole.size, month), series)
    coords = coords_along(given, set(others))
    coords = coords.drop_vars(["lead", *grid.coords.coords], errors="ignore")
    return grid.labelled(preparation.patterns(later), ("lead", *others), coords, _leads(fit, steps))


def _labelled(grid: Grid, pattern: Pattern) -> Labelled:
    """Return the pattern as xarray. A number is one index, and a Series has one for each."""
    if isinstance(pattern, Complex) and len(grid.fields) == 1:
        alone = xr.DataArray(pattern)
        return alone.to_dataset(name=grid.fields[0].name) if grid.is_dataset else alone
    if isinstance(pattern, pd.Series) and grid.is_dataset:
        return xr.Dataset(pattern.to_dict())
    return plain("pattern", pattern)


def _anomaly(variable: xr.Variable, name: Hashable, units: str | None) -> xr.Variable:
    """Return it in these `units`. A quantity is a difference, so 1 °C is 1 K."""
    converted = unpacked(variable, name, units)
    if (quantity := quantity_of(variable)) is None:
        return converted
    zero = unpacked(xr.Variable((), type(quantity)(np.zeros(()), quantity.units)), name, units)
    return converted.copy(data=converted.values - zero.values)


def _values(fitted: Grid, pattern: Labelled) -> tuple[Array, dict[Hashable, int]]:
    """Return the pattern as (*others, feature), and the sizes of its other dimensions."""
    space = {dim for field in fitted.fields for dim in field.dims}
    others = {dim: size for dim, size in pattern.sizes.items() if dim not in space}
    if "lead" in others:
        raise DataError(
            "The pattern has a dimension 'lead', which the result needs. Select one with "
            "pattern.sel(lead=...), or rename it."
        )
    arrays = dict(pattern.data_vars) if isinstance(pattern, xr.Dataset) else {pattern.name: pattern}
    units = {field.name: field.attrs.get("units") for field in fitted.fields}
    units = units if fitted.is_dataset else dict.fromkeys(arrays, *units.values())
    variables = {name: _anomaly(x.variable, name, units.get(name)) for name, x in arrays.items()}
    grid = fitted.arranging(Grid.of(pattern, variables, list(others), {}), "pattern")
    columns = [
        variables[x.name].set_dims(others | dict(zip(x.dims, x.shape, strict=True))).values
        for x in grid.fields
    ]
    return np.concatenate([x.reshape(*others.values(), -1) for x in columns], axis=-1), others
