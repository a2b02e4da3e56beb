"""Hindcasts of a weighted mean of the cells, which never render the field.

With g for the mean of each feature's pattern, and r for the mean of what the EOFs leave,

    forecast = g x(t + h) + ρʰ r(t),    variance = g cov(x) g* + Σ w² v (1 - ρ²ʰ)

as the cells' remainders, of variance v, are independent.
"""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xkoopman.arrays import Array, reciprocal
from xkoopman.errors import DataError
from xkoopman.execution.plan import Call, Fold, Shared, by_name, merge_by_key, total
from xkoopman.execution.runner import Runner
from xkoopman.inputs.dimensions import Labelled
from xkoopman.inputs.grid.layout import Grid
from xkoopman.inputs.grid.weights import on_field
from xkoopman.preprocessing.inspection import from_patches
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.records.axis import Axis
from xkoopman.records.record import Record, Region, RegionValues
from xkoopman.records.regions import PIECE_VALUES, even_cuts, wide_regions
from xkoopman.results.forecasting import origins_in
from xkoopman.results.new_data import NewData
from xkoopman.results.widening import Widening
from xkoopman.statespace import trajectories

_Patches = dict[tuple[int, int], Array]


@dataclass(frozen=True)
class Target:
    """A weighted mean of the cells that have any values."""

    weights: Array  # (column, variable); each column has weight in its own variable alone
    name: str
    attrs: dict[str, str]

    @classmethod
    def of(cls, given: Labelled, grid: Grid) -> "Target":
        if not isinstance(given, Labelled):
            got = type(given).__name__
            raise DataError(f"target must hold weights, as a DataArray or a Dataset; got a {got}.")
        names = [field.name for field in grid.fields]
        if isinstance(given, xr.Dataset):
            by_name = dict(given.data_vars)
        else:
            by_name = {given.name if len(names) > 1 else names[0]: given}
        if not by_name or set(by_name) - set(names):
            raise DataError(
                f"target must say which of the variables {names} it weighs, but names "
                f"{list(by_name)}. Pass a Dataset of weights, with some of those names."
            )
        weights, units = np.zeros((grid.cuts[-1].stop, len(names))), set()
        for at, field in enumerate(grid.fields):
            if (own := by_name.get(field.name)) is None:
                continue
            if (flat := on_field(own, field, grid, "target")) is None or np.isinf(flat).any():
                raise DataError(
                    f"target must have finite weights on the data's grid of {list(field.dims)}, "
                    f"but has the dimensions {list(own.dims)}."
                )
            weights[grid.cuts[at], at] = np.nan_to_num(flat)
            units.add(str(field.attrs.get("units", "")))
        attrs = {"units": units.pop()} if len(units) == 1 and any(units) else {}
        name = next(iter(by_name)) if len(by_name) == 1 else None
        return cls(weights, "target" if name is None else str(name), attrs)

    def hindcast(self, data: NewData, steps: int) -> tuple[Array, Array, Array, float]:
        """Return the anomalies' (member, row, lead) forecast and spread, and their own series.

        Last comes their standard deviation in the fitted record.
        """
        fit, axis, preparation = data.fit, data.axis, data.fit.training.data.preparation
        weights = self.weights * preparation.kept[:, None]
        if not abs(weights.sum()) > 1e-9 * np.abs(weights).sum():
            raise DataError(
                "The target's weights add up to nothing over the cells that have values, so they "
                "give no mean. Check its region, and score a difference as a variable of its own."
            )
        weights = weights / weights.sum()
        columns = np.flatnonzero(weights.any(axis=1))
        loadings = preparation.patterns(np.eye(preparation.features), columns) @ weights[columns]
        observed, measured, whole = _measured(data, weights)
        g = loadings.sum(axis=1)
        origins = np.asarray(origins_in(data, observed, with_errors=True))
        leads = np.arange(steps)
        times = axis.positions()[:, None] + axis.step * (leads + 1)
        forecast, variance = np.empty((2, len(origins), axis.length, steps))
        size = len(origins) * steps * max(fit.rank, len(g)) ** 2
        for cut in even_cuts(axis.length, PIECE_VALUES // size):
            forecast[:, cut] = trajectories.means(fit.system, origins[:, cut], times[cut]) @ g
            errors = trajectories.covariances(fit.system, origins[:, cut], times[cut])
            variance[:, cut] = errors @ np.outer(g, g).ravel()
        if data.drive:
            forecast += data.drive.series(times) @ g
        outside = np.nan_to_num(fit.outside.variance) @ weights**2 if fit.outside else 0 * g[:1]
        remainders = measured - observed["values"][:, :, 0] @ loadings
        for at in np.flatnonzero(outside):
            if not fit.red:
                variance += outside[at]
                continue
            rows, fading = np.arange(axis.length), fit.red[at].persistence ** leads
            mean, unknown = fit.red[at].after(
                remainders[..., [at]], axis.positions() / axis.step, rows
            )
            forecast += fading * mean
            variance += outside[at] * (1 - fading**2 * (1 - unknown))
        if widening := Widening.of(fit):
            variance *= widening(times, leads + 1)
        usual = np.sqrt(g @ fit.statistics.whole @ g + outside.sum())
        return forecast, np.sqrt(np.maximum(variance, 0)), whole, float(usual)


def _measured(data: NewData, weights: Array) -> tuple[Array, Array, Array]:
    """Return what the filter observes, and from the same read the mean of the anomalies present.

    Each variable's part in that mean comes before it.
    """
    record, shared = data.record(), Shared(replace(data.fit.training.data.preparation, eofs=None))
    parts = [
        Call(
            _summed,
            record.read(x),
            data.axis.rows(x.rows),
            shared,
            x,
            record.columns(x),
            Shared(weights),
        )
        for x in wide_regions(record)
        if weights[record.columns(x)].any()
    ]
    observed = Record((data.observed(data.fit.training.policy_for_new_data),))
    series = observed.read(Region(slice(0, record.members), slice(0, record.length)))
    found = Runner(False).run(by_name({0: series, 1: Fold(_added, parts)}), "")
    sums, present = np.moveaxis(from_patches(found[1]), 2, 0)
    parts_seen = np.where(present != 0, sums * reciprocal(present) * weights.sum(axis=0), np.nan)
    seen = present.sum(axis=2)
    return (
        found[0].values,
        parts_seen,
        np.where(seen != 0, sums.sum(axis=2) * reciprocal(seen), np.nan),
    )


def _summed(
    read: RegionValues,
    axis: Axis,
    preparation: Preparation,
    region: Region,
    columns: slice | Array,
    weights: Array,
) -> _Patches:
    taken = np.flatnonzero(weights[columns].any(axis=1))
    columns = np.arange(len(weights))[columns][taken]
    anomalies = read.values[..., taken] - preparation.columns(columns).expected(axis.design())
    return {
        region.corner: np.stack([np.nan_to_num(anomalies), ~np.isnan(anomalies)], 2)
        @ weights[columns]
    }


def _added(parts: list[_Patches]) -> _Patches:
    return merge_by_key(parts, total)
