"""Data that a model is applied to: as the model sees it, and as a template for results."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xkoopman.arrays import Array, double
from xkoopman.errors import DataError
from xkoopman.execution.plan import Values
from xkoopman.fitting.fit import Fit
from xkoopman.inputs import dimensions
from xkoopman.inputs.dimensions import Labelled
from xkoopman.inputs.grid.layout import coords_along
from xkoopman.inputs.intake import Intake
from xkoopman.inputs.time.timeline import VALID_TIME
from xkoopman.options import Input
from xkoopman.preprocessing.series import observe, prepare
from xkoopman.records.axis import Axis
from xkoopman.records.record import Record
from xkoopman.records.regions import regular
from xkoopman.results.remainders import Estimator, Remainders
from xkoopman.results.rendering import AsValues, on_grid
from xkoopman.results.responses import Drive
from xkoopman.statespace.red_noise import RedNoise


@dataclass(frozen=True)
class NewData:
    """A record with the fitted variables, grid and time step, and any forcing over it."""

    fit: Fit
    intake: Intake
    axis: Axis  # of the rows to use, which are the last of the intake's
    drive: Drive | None = None

    @classmethod
    def of(cls, fit: Fit, data: Input, forcing: Input | None, causal: bool = False) -> "NewData":
        """Take the data, and for a forced model a `forcing` that covers all of its stamps."""
        intake, axis = fit.training.take(data)
        if inputs := fit.training.take_forcing(forcing, intake, axis):
            inputs.check_against(axis)
        return cls(fit, intake, axis, Drive(fit, inputs, causal) if inputs else None)

    def last(self, rows: int) -> "NewData":
        return NewData(self.fit, self.intake, self.axis.rows(slice(-rows, None)), self.drive)

    @property
    def forced(self) -> Array | None:
        """The (member, row, feature) part of the series that a forcing drives."""
        return self.drive.series(self.axis.positions()) if self.drive else None

    def require_forcing(self) -> None:
        """Refuse a forcing that is not known at every stamp."""
        if self.drive:
            cure = "select the part of the data that it covers"
            self.drive.require(self.axis.positions(), "the data", cure)

    def record(self) -> Record:
        last = self.axis.length if self.axis.length < self.intake.length else None
        record = self.intake.record(~self.fit.training.data.preparation.kept, last)
        if record.dtype.kind == "c" and self.fit.training.is_real:
            raise DataError("The data is complex, but the model is real. Pass data.real.")
        return record

    def observed(self, missing: str) -> Values:
        """Return what Kalman's filter takes of it, beside the series under a `missing` policy."""
        preparation, limits = self.fit.training.data.preparation, self.fit.training.spike_limits
        return observe(self.record(), self.axis, preparation, missing, limits)

    def remainders(
        self, observed: Values, estimator: Estimator, first: int = 0
    ) -> Remainders | None:
        """Return what lies outside the EOFs, for a result from the `first` row on, if it is red."""
        return self.stretches(observed, estimator, first) if self.fit.red else None

    def stretches(self, observed: Values, estimator: Estimator, first: int = 0) -> Remainders:
        """Return the same in any case, for a result that needs the values themselves."""
        model = self.fit.training.data.preparation, self.fit.outside if self.fit.red else None
        return Remainders(self.record(), observed, self.axis, *model, estimator, first)

    def components(self) -> Values:
        """Return the prepared series, by least squares where only some cells are present."""
        preparation = self.fit.training.data.preparation
        return prepare(self.record(), self.axis, preparation, "pairwise", screen=True)

    @property
    def dtypes(self) -> list[np.dtype]:
        """The types of its results. In a complex model, a Dataset's real variables stay real."""
        dtypes = [double(variable.dtype) for variable in self.intake.variables]
        fitted = self.fit.training.dtype
        return dtypes if double(*dtypes) == fitted else [fitted] * len(dtypes)

    def like(
        self, series: Values, remainders: Remainders | None = None, as_errors: bool = False
    ) -> Labelled:
        """Return a prepared (member, row, feature) series in the data's own units and labels.

        With `as_errors`, return the data less that.
        """
        intake, training = self.intake, self.fit.training
        outside = remainders.outside if remainders else None
        rendering = AsValues(
            training.data.preparation, training.anomalies, outside, None, as_errors
        )
        kept = bool(intake.members), True, False
        arrays = on_grid(
            series[:, :, None],
            self.axis,
            rendering,
            intake.grid,
            self.dtypes,
            kept,
            remainders=remainders,
        )
        pairs = zip(arrays, intake.grid.fields, strict=True)
        variables = intake.ordered_alike([intake.along_time(x, field.dims) for x, field in pairs])
        dims = {dim for variable in variables for dim in variable.dims}
        return intake.grid.label(variables, coords_along(intake.data, dims))

    def as_series(
        self, values: Values, labels: xr.Dataset, name: str, long_name: str
    ) -> xr.DataArray:
        """Return (member, row, value) series with the data's labels, and `labels` for the last."""
        intake, (dim,) = self.intake, map(str, labels.dims)
        dimensions.refuse_reserved(intake.coords(timed=True), dim)
        coords = intake.coords(timed=True).assign_coords(labels.coords)
        variable = intake.along_time(values, [dim]).transpose(intake.dim, ..., dim)
        variable.data = regular(variable.data)
        attrs = {"long_name": long_name, "units": "1"}
        return xr.DataArray(variable, coords.coords, name=name, attrs=attrs)


def anomalies(fit: Fit, given: Input) -> Labelled:
    """Return the data less its baseline. That of a hindcast is taken at its valid times."""
    dim = fit.training.dim
    if not (isinstance(given, Labelled) and {"init", "lead"} <= dimensions.names_in(given)):
        return _less_baseline(fit, given, 0)
    whole = given.expand_dims([name for name in ("init", "lead") if name not in given.dims])
    of_leads = [
        name
        for name, each in given.coords.items()
        if name == VALID_TIME or "lead" in whole[name].dims
    ]
    by_lead: list[Any] = []
    for at, lead in enumerate(whole["lead"].values):
        own = whole.isel(lead=at).drop_vars(of_leads)
        own = _less_baseline(fit, own.rename(init=dim) if dim != "init" else own, int(lead))
        by_lead.append(own.rename({dim: "init"}) if dim != "init" else own)
    joined: Labelled = xr.concat(by_lead, "lead")
    joined = joined.squeeze([name for name in ("init", "lead") if name not in given.dims])
    order = [name for name in given.dims if name in joined.dims]
    return joined.transpose(*order).assign_coords({name: given[name].variable for name in of_leads})


def _less_baseline(fit: Fit, given: Input, lead: int) -> Labelled:
    """It is the error of a prediction that there is no anomaly."""
    intake, axis = fit.training.take(given)
    data = NewData(fit, intake, replace(axis, run_positions=axis.run_positions + lead * axis.step))
    record, preparation = data.record(), fit.training.data.preparation
    shape = record.members, record.length, preparation.features
    zeros = np.broadcast_to(np.zeros((), fit.training.dtype), shape)
    values = Remainders(record, zeros, data.axis, preparation, None, RedNoise.before)
    found = data.like(zeros, values, as_errors=True)
    for each in found.values() if isinstance(found, xr.Dataset) else [found]:
        each.attrs.pop("standard_name", None)  # CF gives an anomaly another name.
    return found
