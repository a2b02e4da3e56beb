"""Forecasts, their spread and their members, with labels."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import xarray as xr

from xkoopman.applying.application import Application
from xkoopman.applying.courses import Covariances, Paths, ThroughGaps
from xkoopman.applying.rendering import AsValues, AsVariances
from xkoopman.applying.start import latest_states
from xkoopman.errors import DataError
from xkoopman.fitting.seasons import seasonal_predictor
from xkoopman.fitting.state import State
from xkoopman.labels import dimensions, timeline
from xkoopman.labels.dimensions import Labelled
from xkoopman.labels.intake import Intake
from xkoopman.numerics.arrays import Array
from xkoopman.numerics.filters import state_filter
from xkoopman.numerics.innovations import Innovations
from xkoopman.numerics.predictors import SteadyPredictor
from xkoopman.numerics.seasonal import SeasonalPredictor
from xkoopman.numerics.solver import Solver
from xkoopman.options import Draws
from xkoopman.streaming import expansion, series
from xkoopman.streaming.axis import Axis
from xkoopman.streaming.expansion import Course, Layout
from xkoopman.streaming.plan import Values

_LARGE_RESULT = 2**24


@dataclass(frozen=True)
class Forecaster:
    """A fit's predictor and its noise model."""

    application: Application

    @property
    def state(self) -> State:
        return self.application.state

    @cached_property
    def predictor(self) -> SteadyPredictor | SeasonalPredictor:
        fit = self.application
        if not self.state.window.harmonics:
            return SteadyPredictor(state_filter(fit.moments, fit.right), fit.readout())
        found = seasonal_predictor(
            self.state, Solver(fit.moments, fit.solved.options), fit.solved.rank
        )
        return found.held_to(max(1.0, np.abs(fit.eigenvalues).max()))

    @cached_property
    def annual_noise(self) -> Innovations:
        fit = self.application
        return Innovations.of(fit.moments, fit.eigenvalues, fit.solved.right, self.state.is_real)

    @cached_property
    def noise(self) -> Innovations:
        if isinstance(self.predictor, SeasonalPredictor):
            return self.predictor.innovations()
        return self.annual_noise

    @cached_property
    def outside(self) -> Array | None:
        """Each cell's variance outside the EOFs."""
        preparation, first = self.state.data.preparation, self.state.window.samples(0, 1)
        if preparation.eofs is None:
            return None
        whole = preparation.variance + np.abs(preparation.fill) ** 2
        inside = preparation.variances(self.application.moments.gram(first, first)[0])
        return np.asarray(np.fmax(whole - inside, 0) * (preparation.scale > 0))

    def is_large(self, *sizes: int) -> bool:
        """Whether a result with these sizes, and all cells, is better left lazy."""
        return math.prod(sizes) * len(self.state.data.preparation.kept) > _LARGE_RESULT

    def _paths(self, draws: Draws) -> Paths:
        return Paths(self.predictor, self.noise if draws.members else None, draws.entropy)

    def _values(
        self, intake: Intake, states: Values, axis: Axis, course: Course, steps: int, draws: Draws
    ) -> list[Values]:
        """Each variable as (member, row, lead, *space), and then any paths."""
        if draws.members and "member" in {*intake.data.dims, *intake.data.coords}:
            raise DataError(
                "The data has a 'member' of its own, and members= would add another. Rename the "
                "data's with data.rename(member='realization')."
            )
        count, fit = draws.members or 1, self.application
        lazy = bool(draws.members) and self.is_large(*states.shape[:2], count, steps)
        layout = Layout(count, steps, self.state.window.features, complex)
        values = expansion.courses(states, axis, course, layout, lazy)
        outside = self.outside if draws.members else None
        rendering = AsValues(
            self.state.data.preparation, self.state.anomalies, outside, draws.entropy
        )
        arrays = fit.on_grid(values, axis.later(), rendering, fit.dtypes(intake), lazy)
        if not draws.members:
            return arrays
        arrays = [each.reshape((-1, count, *each.shape[1:])) for each in arrays]
        return [each.transpose(0, *range(2, each.ndim), 1) for each in arrays]

    def hindcast(self, data: Labelled, steps: int, draws: Draws) -> Labelled:
        intake, axis = self.state.take(data)
        dimensions.refuse_reserved(intake.data, "lead", *["init"] * (intake.dim != "init"))
        prepared = self.application.series(intake, axis)
        states = series.slide(prepared, axis, self.predictor.filter, at_end=True)
        arrays = self._values(
            intake, states, axis, partial(self._paths(draws), steps), steps, draws
        )
        variables = [
            intake.along_time(array, ("lead", *field.dims, *draws.dims)).transpose(
                intake.dim, "lead", *draws.dims, ...
            )
            for array, field in zip(arrays, intake.grid.fields, strict=True)
        ]
        taken = "lead_time" in {
            *intake.data.dims,
            *intake.data.coords,
            *(f.name for f in intake.grid.fields),
        }
        leads = timeline.leads(self.state.clock, steps, with_time=not taken)
        result = intake.grid.label(
            variables, intake.coords(timed=True), leads, member_coords(draws)
        )
        return result.rename({intake.dim: "init"}) if intake.dim != "init" else result

    def forecast(self, data: Labelled, steps: int, draws: Draws) -> Labelled:
        intake, states, end = self._start(data)
        course = ThroughGaps(self._paths(draws), steps, end.step)
        return self._after(intake, self._values(intake, states, end, course, steps, draws), draws)

    def spread(self, data: Labelled, steps: int) -> Labelled:
        intake, states, end = self._start(data)
        course = ThroughGaps(Covariances(self.predictor, self.noise), steps, end.step)
        layout = Layout(1, steps, self.state.window.features**2, self.noise.gain.dtype)
        lazy, dtypes = self.is_large(len(states), steps), [np.dtype(float)] * len(intake.variables)
        covariances = expansion.courses(states, end, course, layout, lazy)
        rendering = AsVariances(self.state.data.preparation, self.outside, power=0.5)
        return self._after(
            intake, self.application.on_grid(covariances, end, rendering, dtypes, lazy), Draws()
        )

    def _start(self, data: Labelled) -> tuple[Intake, Values, Axis]:
        intake, axis = self.state.take(data)
        states = latest_states(self.application, self.predictor.filter, intake, axis)
        return intake, states, axis.rows(slice(-1, None))

    def _after(self, intake: Intake, arrays: list[Values], draws: Draws) -> Labelled:
        """Label what follows the end of the data."""
        variables = [
            intake.with_members(array[:, 0], (intake.dim, *field.dims, *draws.dims))
            for array, field in zip(arrays, intake.grid.fields, strict=True)
        ]
        coords = [intake.coords(timed=False), member_coords(draws)]
        if (name := dimensions.time_coordinate(intake.data, intake.dim)) is not None:
            future = self.state.clock.future(intake.stamps, arrays[0].shape[2])
            coords.append(timeline.time_frame(name, intake.dim, future, intake.data[name].attrs))
        return intake.grid.label(intake.ordered_alike(variables), *coords)


def member_coords(draws: Draws) -> xr.Dataset:
    attrs = {"standard_name": "realization"}
    return xr.Dataset(
        coords={dim: (dim, np.arange(draws.members or 0), attrs) for dim in draws.dims}
    )
