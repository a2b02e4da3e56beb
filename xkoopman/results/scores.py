"""Scores of forecasts, beside those of persistence and climatology.

A forecast is Gaussian. With z for its error over its spread σ, its continuous ranked probability
score is

    CRPS = σ (z (2 Φ(z) - 1) + 2 φ(z) - 1 / √π)

Persistence has no spread, which makes that its absolute error.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
import scipy
import xarray as xr

from xkoopman.arrays import Array
from xkoopman.inputs.dimensions import Labelled
from xkoopman.inputs.time.clock import Clock
from xkoopman.inputs.time.seasons import Anomalies
from xkoopman.records.regions import regular

SCORES = ("correlation", "rmse", "crps", "coverage")
METHODS = ("model", "persistence", "climatology")
_BAND = 1.6448536269514722  # standard deviations on either side, for 90%
_HEADER = "lead  correlation  persistence's       rmse  climatology's       crps  in the 90% band"
_TERMS, _MOST_PRINTED = 9, 3


@dataclass(frozen=True)
class Outcomes:
    """Anomalies along `init`. The first three are on `lead` too."""

    forecast: Labelled
    spread: Labelled
    observed: Labelled
    start: Labelled
    usual: Labelled  # the standard deviation of the record that was fitted
    members: tuple[Hashable, ...]
    months: Array | None  # of each `init`, from 1
    removed: tuple[Anomalies, ...]  # by each fold
    is_of_a_target: bool

    @property
    def clock(self) -> Clock:
        return self.removed[0].clock

    def scores(self, by_month: bool) -> Labelled:
        """Return them on (score, method, lead, any month, *space). Members are pooled."""
        groups = np.ones((self.forecast.sizes["init"], 1))
        if by_month and self.months is not None:
            groups = 1.0 * (self.months[:, None] == np.arange(1, 13))
        fields = self.forecast, self.spread, self.observed, self.start, self.usual
        if isinstance(self.forecast, xr.DataArray):
            scores: Labelled = self._scores(groups, *cast("tuple[xr.DataArray, ...]", fields))
        else:
            scores = xr.Dataset(
                {k: self._scores(groups, *(x[k] for x in fields)) for k in self.forecast}
            )
        labels = {"score": np.array(SCORES, object), "method": np.array(METHODS, object)}
        scores = scores.assign_coords(labels)
        return scores.assign_coords(month=np.arange(1, 13)) if by_month else scores.squeeze("month")

    def _scores(self, groups: Array, *fields: xr.DataArray) -> xr.DataArray:
        forecast = fields[0].transpose("init", *self.members, "lead", ...)
        arrays = [
            x.variable.set_dims(dict.fromkeys(forecast.dims, 1) | dict(x.sizes)).data
            for x in fields
        ]
        pooled, dims = 1 + len(self.members), forecast.dims[1 + len(self.members) :]
        if forecast.chunks is None:
            sums = _sums(pooled, groups, *arrays).sum(axis=tuple(range(pooled)))
        else:
            from dask.array.core import blockwise, from_array  # type: ignore[attr-defined]

            axes = tuple(map(str, range(forecast.ndim)))
            sums = blockwise(
                partial(_sums, pooled),
                (*axes[:pooled], "term", "method", "month", *axes[pooled:]),
                *(from_array(groups, (forecast.chunks[0], -1)), ("0", "month")),
                *(each for array in arrays for each in (array, axes)),
                new_axes={"term": _TERMS, "method": len(METHODS)},
                adjust_chunks=dict.fromkeys(axes[:pooled], 1),
                meta=np.empty(0),
            ).sum(axis=tuple(range(pooled)))
        values = xr.Variable(("score", "method", "month", *dims), regular(_from_sums(sums)))
        coords = {k: x for k, x in forecast.coords.items() if set(x.dims) <= set(dims)}
        attrs = {k: x for k, x in forecast.attrs.items() if k == "grid_mapping"}
        attrs |= {"long_name": "cross-validated skill", "folds": len(self.removed)}
        if "units" in forecast.attrs:
            attrs["units_of_rmse_and_crps"] = forecast.attrs["units"]
        scores = xr.DataArray(values, coords, name=forecast.name, attrs=attrs)
        return scores.transpose("score", "method", "lead", "month", ...)


def _sums(
    pooled: int,
    groups: Array,
    forecast: Array,
    spread: Array,
    observed: Array,
    start: Array,
    usual: Array,
) -> Array:
    """Return (term, method, group, lead, *space) sums over the first `pooled` axes, which stay."""
    sums = np.zeros((_TERMS, len(METHODS), groups.shape[1], *forecast.shape[pooled:]))
    counts = ~(np.isnan(forecast) | np.isnan(observed))
    # A cell that had too few values to vary has no true forecast. One that is constant has.
    counts &= (usual > 0) | (np.abs(observed) < 1e-9)
    with np.errstate(invalid="ignore", divide="ignore"):
        methods = (forecast, spread), (start, np.zeros(())), (np.zeros(()), usual)
        for at, (mean, sigma) in enumerate(methods):
            is_scored = counts & ~np.isnan(mean)
            f, o = np.where(is_scored, mean, 0), np.where(is_scored, observed, 0)
            error = np.abs(f - o)
            crps = error
            if np.ndim(sigma):
                z = np.where(sigma > 0, error / sigma, np.inf)
                density = np.exp(-(z**2) / 2) * np.sqrt(2 / np.pi)
                crps = error * scipy.special.erf(z / 2**0.5) + sigma * (density - np.pi**-0.5)
                crps = np.where(is_scored, crps, 0)
            inside = is_scored & (error <= _BAND * sigma)
            for term, values in enumerate(
                (is_scored, f, o, f * f, o * o, f * o, error**2, crps, inside)
            ):
                sums[term, at] = np.tensordot(groups.T, values, 1).sum(axis=tuple(range(1, pooled)))
    sums[-1, 1] = np.nan  # Persistence has no band.
    return sums[(None,) * pooled]


def _from_sums(sums: Array) -> Array:
    """A forecast that never varies, as climatology's, has a correlation of 0."""
    f, o, ff, oo, fo, squares, crps, inside = sums[1:] / np.where(sums[0] > 0, sums[0], np.nan)
    of_forecasts, of_outcomes = ff - f**2, oo - o**2
    varies = of_forecasts > 1e-12 * ff
    product = np.where(
        of_outcomes > 1e-12 * oo, np.where(varies, of_forecasts * of_outcomes, np.inf), np.nan
    )
    return np.stack([(fo - f * o) / np.sqrt(product) + 0.0, np.sqrt(squares), crps, inside])


def by_variable(values: Labelled) -> dict[Hashable, xr.DataArray]:
    return dict(values.data_vars) if isinstance(values, xr.Dataset) else {values.name: values}


def over_cells(scores: xr.DataArray) -> xr.DataArray:
    """Return the mean of each score over the cells that vary."""
    varies = scores.sel({"score": "correlation", "method": "model"}, drop=True).notnull()
    return scores.where(varies).mean(scores.dims[3:]) if scores.ndim > 3 else scores


def printout(outcomes: Outcomes, scores: Labelled) -> str:
    """Return a short table by lead for each of the first variables."""
    steps, variables = scores.sizes["lead"], by_variable(scores)
    leads = sorted({1, *(max(round(steps * share / 4), 1) for share in range(1, 5))})
    starts, removed, clock = outcomes.forecast.sizes["init"], outcomes.removed, outcomes.clock
    lines = [f"<xkoopman.Skill: {starts} starts in {len(removed)} folds>"]
    if any(removed):
        seasons, trends = sum(x.deseasonalize for x in removed), sum(x.detrend > 0 for x in removed)
        lines.append(f"Anomalies are from the seasons in {seasons} folds, and a trend in {trends}.")
    in_steps = clock.units if clock.time_step == 1 else f"steps of {clock.in_words()}"
    for name, own in list(variables.items())[:_MOST_PRINTED]:
        units = by_variable(outcomes.forecast)[name].attrs.get("units")
        of_cells = ", as a mean over the cells" * (own.ndim > 3)
        of_cells += ", as the target's mean" * outcomes.is_of_a_target
        title = f"{name or 'Anomalies'}{f' ({units})' * bool(units)}{of_cells}"
        lines += [f"{title}, with leads in {in_steps}:", _HEADER]
        by_lead = over_cells(own).sel(lead=leads).transpose("lead", ...).values
        for lead, (correlation, rmse, crps, coverage) in zip(leads, by_lead, strict=True):
            lines.append(
                f"{lead:4}{correlation[0]:13.2f}{correlation[1]:15.2f}{rmse[0]:#11.3g}{rmse[2]:#15.3g}"
                f"{crps[0]:#11.3g}{coverage[0]:17.0%}"
            )
    if len(variables) > _MOST_PRINTED:
        lines.append(f"scores() has {len(variables) - _MOST_PRINTED} more variables.")
    return "\n".join(lines)
