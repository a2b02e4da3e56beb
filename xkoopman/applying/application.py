"""A model applied to data, with labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xkoopman.arguments import listed
from xkoopman.errors import DataError
from xkoopman.fitting.growth import held_neutral
from xkoopman.fitting.state import Solved, State
from xkoopman.labels import dimensions
from xkoopman.labels.dimensions import Labelled
from xkoopman.labels.grid import coords_along
from xkoopman.labels.intake import Intake
from xkoopman.numerics import filters
from xkoopman.numerics.arrays import Array, double, inverse_root
from xkoopman.numerics.filters import Filter, Readout
from xkoopman.numerics.moments import Moments
from xkoopman.streaming import series
from xkoopman.streaming.axis import Axis
from xkoopman.streaming.plan import Values


@dataclass(frozen=True)
class Application:
    """The modes on the grid, and the maps between data and modal states."""

    state: State
    solved: Solved

    def _pattern(self, mode: int) -> Array:
        return self.state.data.preparation.patterns(
            self.solved.right[: self.state.window.features, mode]
        )

    @cached_property
    def _turn(self) -> Array:
        """The phase that makes each mode's largest entry real and positive.

        Variables are compared in their own standard deviations, so their units play no part.
        """
        grid, preparation = self.state.data.grid, self.state.data.preparation
        unit = np.ones(len(preparation.kept))
        for cut in grid.cuts if len(grid.fields) > 1 else ():
            variances = preparation.variance[cut][preparation.kept[cut]]
            unit[cut] = inverse_root(np.array(variances.sum() / max(len(variances), 1)), 0)
        patterns = map(self._pattern, range(self.solved.rank))
        return np.exp(
            [-1j * np.angle(each[np.nanargmax(np.abs(each) * unit)]) for each in patterns]
        )

    def modes(self) -> Labelled:
        grid = self.state.data.grid
        patterns = np.stack([self._pattern(mode) * turn for mode, turn in enumerate(self._turn)])
        variables = [
            xr.Variable(("mode", *field.dims), values)
            for field, values in zip(grid.fields, grid.split(patterns), strict=True)
        ]
        return grid.label(variables, self._mode_coords)

    def patterns_to_draw(self) -> Labelled:
        """The modes or, for a single index, their course along the delays."""
        grid, clock = self.state.data.grid, self.state.clock
        if grid.cuts[-1].stop > 1 or not self.state.window.delays:
            return self.modes()
        values = self.state.data.preparation.patterns((self.solved.right * self._turn).T[..., None])
        delay = ("delay", np.arange(values.shape[1]) * clock.time_step, {"units": clock.units})
        field = grid.fields[0]
        return xr.DataArray(
            values[..., 0], {"delay": delay}, ("mode", "delay"), field.name, field.attrs
        )

    def distinct_modes(self, modes: int | Sequence[int] | None = None) -> list[int]:
        """The numbers of `modes`, with one for each conjugate pair of real data."""
        repeated = np.isrealobj(self.state.origin) & (self.solved.eigenvalues.imag < 0)
        return list(np.flatnonzero(self._chosen(modes) & ~repeated).tolist())

    @property
    def _is_real(self) -> bool:
        return np.isrealobj(self.state.data.preparation.baseline)

    @property
    def _mode_coords(self) -> xr.Dataset:
        return xr.Dataset(coords={"mode": range(self.solved.rank)})

    @cached_property
    def _moments(self) -> Moments:
        return self.state.moments

    @cached_property
    def _eigenvalues(self) -> Array:
        return held_neutral(self.state, self.solved, self._moments)

    @cached_property
    def _state_filter(self) -> Filter:
        return filters.state_filter(self._moments, self.solved.right * self._turn)

    def _readout(self, leads: int, chosen: Array | float = 1.0) -> Readout:
        right = self.solved.right * self._turn * chosen
        held = self._eigenvalues != self.solved.eigenvalues
        return filters.readout(self._moments, self._eigenvalues, right, leads, held)

    def _series(self, intake: Intake, axis: Axis, last: int | None = None) -> Values:
        preparation = self.state.data.preparation
        record = intake.record(~preparation.kept, last)
        if record.dtype.kind == "c" and self._is_real:
            raise DataError("The data is complex, but the model is real. Pass data.real.")
        return series.prepare(record, axis, preparation, self.state.missing)

    def _on_grid(
        self, states: Values, intake: Intake, axis: Axis, readout: Readout, lead: int
    ) -> list[Values]:
        preparation = self.state.data.preparation
        spaces = [field.shape for field in intake.grid.fields]
        dtypes = [double(variable.dtype) for variable in intake.variables]
        if not self._is_real and double(*dtypes).kind != "c":
            dtypes = [np.dtype(complex)] * len(dtypes)
        return series.expand(states, axis, readout, lead, preparation, spaces, dtypes)

    def _eigenfunctions(self, intake: Intake, axis: Axis) -> Values:
        weights = filters.eigenfunction_filter(
            self._moments, self.solved.left / self._turn[:, None]
        )
        return series.slide(self._series(intake, axis), axis, weights, at_end=False)

    def eigenfunctions(self, data: Labelled) -> xr.DataArray:
        intake, axis = self.state.take(data)
        states = self._eigenfunctions(intake, axis)
        coords = intake.coords(timed=True).assign_coords(self._mode_coords.coords)
        variable = intake.along_time(states, ["mode"]).transpose(intake.dim, ..., "mode")
        attrs = {"long_name": "Koopman eigenfunction", "units": "1"}
        return xr.DataArray(variable, coords.coords, name="eigenfunction", attrs=attrs)

    def reconstruct(self, data: Labelled, modes: int | Sequence[int] | None) -> Labelled:
        readout = self._readout(1, self._chosen(modes))
        intake, axis = self.state.take(data)
        states = self._eigenfunctions(intake, axis)
        arrays = self._on_grid(states, intake, axis, readout, 0)
        variables = [
            intake.along_time(array[:, :, 0], field.dims)
            for array, field in zip(arrays, intake.grid.fields, strict=True)
        ]
        variables = _ordered_as_input(variables, intake)
        dims = {dim for variable in variables for dim in variable.dims}
        return intake.grid.label(variables, coords_along(intake.data, dims))

    def _chosen(self, modes: int | Sequence[int] | None) -> Array:
        """Mark `modes`, and for real data their conjugates."""
        eigenvalues, rank = self.solved.eigenvalues, self.solved.rank
        if modes is None:
            return np.ones(rank, bool)
        numbers = listed(modes)
        if len(numbers) == rank and all(isinstance(each, bool) for each in numbers):
            numbers = np.flatnonzero(numbers).tolist()
        if not all(type(each) is int and 0 <= each < rank for each in numbers):
            raise DataError(f"modes must be mode numbers from 0 to {rank - 1}; got {modes!r}.")
        chosen = np.isin(np.arange(rank), numbers)
        if self._is_real:
            for eigenvalue in eigenvalues[chosen & (eigenvalues.imag != 0)]:
                chosen[np.abs(eigenvalues - eigenvalue.conjugate()).argmin()] = True
        return chosen

    def hindcast(self, data: Labelled, steps: int) -> Labelled:
        intake, axis = self.state.take(data)
        if intake.dim != "init":
            dimensions.refuse_reserved(intake.data, ["init"])
        states = series.slide(self._series(intake, axis), axis, self._state_filter, at_end=True)
        arrays = self._on_grid(states, intake, axis, self._readout(steps), 1)
        variables = [
            intake.along_time(array, ("lead", *field.dims)).transpose(intake.dim, "lead", ...)
            for array, field in zip(arrays, intake.grid.fields, strict=True)
        ]
        clock = self.state.clock
        attrs = {"long_name": "time steps after init"}
        attrs["units"] = (
            clock.units if clock.time_step == 1 else f"{clock.time_step:g} {clock.units}"
        )
        leads = xr.Dataset(coords={"lead": ("lead", np.arange(1, steps + 1), attrs)})
        result = intake.grid.label(variables, intake.coords(timed=True), leads)
        return result.rename({intake.dim: "init"}) if intake.dim != "init" else result

    def forecast(self, data: Labelled, steps: int) -> Labelled:
        intake, axis = self.state.take(data)
        needed = self.state.window.memory
        axis = axis.rows(slice(-needed, None))
        cure = "Pass data that ends with as many complete steps in a row."
        if axis.length < needed or len(axis.run_starts) > 1:
            raise DataError(
                f"A forecast starts from the last {needed} time steps, but the data is too short "
                f"for that or has a gap among them. {cure}"
            )
        latest = self._series(intake, axis, last=needed)
        if isinstance(latest, np.ndarray) and np.isnan(latest).any(axis=(1, 2)).all():
            raise DataError(
                f"A forecast starts from the last {needed} time steps, and some of them are "
                f"missing (NaN). {cure} data.dropna({intake.dim!r}, how='all') trims an empty end."
            )
        states = series.slide(latest, axis, self._state_filter, at_end=True)[:, -1:]
        arrays = self._on_grid(states, intake, axis.rows(slice(-1, None)), self._readout(steps), 1)
        variables = [
            intake.with_members(array[:, 0], (intake.dim, *field.dims))
            for array, field in zip(arrays, intake.grid.fields, strict=True)
        ]
        coords = intake.coords(timed=False)
        if (name := dimensions.time_coordinate(intake.data, intake.dim)) is not None:
            stale = "bounds", "actual_range"
            attrs = {k: v for k, v in intake.data[name].attrs.items() if k not in stale}
            future = (intake.dim,), self.state.clock.future(intake.stamps, steps), attrs
            coords = coords.assign_coords({name: future})
        return intake.grid.label(_ordered_as_input(variables, intake), coords)


def _ordered_as_input(variables: list[xr.Variable], intake: Intake) -> list[xr.Variable]:
    pairs = zip(variables, intake.variables, strict=True)
    return [variable.transpose(..., *original.dims) for variable, original in pairs]
