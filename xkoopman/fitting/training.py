"""All that a Gram keeps of the record that it was trained on."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkoopman.arrays import Array, double
from xkoopman.covariance.record_sums import RecordSums
from xkoopman.covariance.window import Window
from xkoopman.errors import Advice, DataError
from xkoopman.estimation.prefilters import Prefilter
from xkoopman.inputs import dimensions
from xkoopman.inputs.forcing import Forcing, refuse_unless_forced
from xkoopman.inputs.grid.layout import Grid
from xkoopman.inputs.intake import Intake
from xkoopman.inputs.tidying import as_record
from xkoopman.inputs.time.clock import Clock
from xkoopman.inputs.time.seasons import Anomalies
from xkoopman.options import Dual, Input
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.preprocessing.spikes import spike_limits
from xkoopman.preprocessing.subsample import Excerpt
from xkoopman.records.axis import Axis
from xkoopman.records.record import Role
from xkoopman.statespace.red_noise import RedNoise


@dataclass(frozen=True)
class FittedGrid:
    """The grid of the data or of a source, and how its features become a series."""

    grid: Grid
    preparation: Preparation
    captured: float = 1.0  # the share of variance in the EOFs
    eof_variances: tuple[float, ...] = ()  # the mean square of each component
    red: tuple[RedNoise, ...] = ()  # what the EOFs leave of each variable; without any it is white


class Choices(NamedTuple):
    """All that was chosen or guessed by rule while the record was read. The printout shows it."""

    automatic: tuple[str, ...]  # the names of the settings that rules chose
    # What decided the delays, if not the prediction of one step: cross-validated "forecasts", a
    # spectral "line" to be covered, or a slow "response" to a forcing. A "focus" has those of one
    # oscillation.
    reason: str | None
    rank: int | None  # if cross-validation chose it together with the delays
    smoothing: Prefilter | None  # what the first record seems to have been smoothed by
    shared: float = 0.0  # the share of the variance in the members' common course, if they lost it


@dataclass(frozen=True)
class Training:
    """The sums, and what is needed to label them, to apply them and to add to them."""

    sums: RecordSums
    dim: Hashable
    members: dict[Hashable, int]
    member_coords: xr.Dataset
    anomalies: Anomalies
    grids: dict[Role, FittedGrid]
    missing: str  # never "auto"
    is_imputed: bool  # whether that found anything to draw
    choices: Choices
    fixed_dual: bool  # whether the dual's delays were given, and so do not follow the delays
    last_stamps: xr.Dataset  # for simulations to continue; empty without a time coordinate
    arguments: dict[str, Any]  # those that nothing else here shows; an array of weights is "areas"
    cautions: tuple[str, ...] = ()  # what the reads warned of
    excerpt: Excerpt | None = None  # for the further fits that `oscillations` takes
    has_absences: bool = False  # whether that record lacks stamps

    @property
    def clock(self) -> Clock:
        return self.anomalies.clock

    @property
    def data(self) -> FittedGrid:
        return self.grids["data"]

    @property
    def window(self) -> Window:
        return self.sums.window

    @property
    def fills_steps(self) -> bool:
        """Whether windows have reached across missing steps."""
        return self.is_imputed or self.window.masked

    @property
    def masks_outliers(self) -> bool:
        return self.data.grid.fields[0].outliers is not None

    @cached_property
    def spike_limits(self) -> Array | None:
        """How far each feature of new data may lie from its neighbours in time."""
        if not (self.masks_outliers and self.excerpt) or self.missing == "raise":
            return None
        return spike_limits(self.excerpt.values[..., : self.window.features])

    @property
    def policy_for_new_data(self) -> str:
        """What a window does with NaN. Kalman's filter takes all that a skipped step has."""
        return self.missing if self.missing in ("fill", "raise") else "skip"

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of `gram` as they were resolved, but for those that are data."""
        window, eofs, degree = self.window, self.data.preparation.eofs, self.anomalies.detrend
        dual = Dual(window.dual_lag, window.dual_delays if self.fixed_dual else None, window.powers)
        return {
            "dim": self.dim,
            "delays": window.delays,
            "dual": dual if window.has_dual else None,
            "eofs": None if eofs is None else len(eofs),
            "center": self.sums.center,
            "missing": self.missing,
            "remainder": "red" if self.data.red else "white",
            "deseasonalize": self.anomalies.argument,
            "detrend": degree if degree > 1 else bool(degree),
            "seasonal": window.harmonics,
            "realizations": list(self.members) or None,
            "outliers": "mask" if self.masks_outliers else "keep",
        } | {name: x for name, x in self.arguments.items() if (name, x) != ("weights", "areas")}

    @property
    def is_real(self) -> bool:
        return not self.window.is_complex

    @property
    def has_pairs(self) -> bool:
        """Whether complex modes come in exact conjugate pairs, which needs a real dual too."""
        return np.isrealobj(self.sums.origin)

    @property
    def dtype(self) -> np.dtype:
        return double(self.data.preparation.baseline.dtype)

    @property
    def cells(self) -> int:
        """The number of values in one time step of the data."""
        return len(self.data.preparation.kept)

    @property
    def oversampling(self) -> float:
        """The rows for each independent one, if the dual's gap clears a smoothing of the record."""
        smoothing = self.choices.smoothing
        cleared = smoothing and smoothing.is_cleared_by(self.window.dual_lag)
        return smoothing.steps / 2 if smoothing and cleared else 1.0

    def with_cells_set_aside(self, matrix: Array, of_dual: bool) -> Array:
        """Return a matrix on the observable, or on it and its dual, with zeros for those cells."""
        shown = {role: each.preparation.shown for role, each in self.grids.items()}
        rows = columns = np.tile(shown["data"], self.window.delays + 1)
        if of_dual and self.window.dual_delays is not None:
            channels = self.window.channels_of(shown) > 0
            first = len(shown["data"]) if self.window.source_features else 0
            columns = np.tile(channels[first:], self.window.dual_delays + 1)
        whole = np.zeros((len(rows), len(columns)), matrix.dtype)
        whole[np.ix_(rows, columns)] = matrix
        return whole

    def take(self, given: Input, updating: bool = False) -> tuple[Intake, Axis]:
        """Return new data and its axis. It must have the fitted variables, grid and time step."""
        space = {each for field in self.data.grid.fields for each in field.dims}
        taken = [*space, *self.members, *(field.name for field in self.data.grid.fields)]
        data, dim = as_record(given, None, taken, self.dim, self.clock.kind == "date")
        members = [each for each in self.members if each in data.dims]
        others = (each for each in data.dims if each not in (*space, *self.members))
        members += [each for each in others if dimensions.looks_like_members(data, each)]
        intake = Intake.of(data, dim, members, (), self.clock, self.data.grid)
        # A small update may be two or three stamps with gaps between them.
        axis = self.clock.axis_of_new(intake.stamps, fewest_to_judge=4 if updating else 2)
        if self.clock.kind == "index" and updating:
            axis = replace(axis, run_positions=axis.run_positions + self.sums.timing.end + 1)
        elif self.clock.kind == "index" and self.anomalies and axis.length != self.sums.length:
            raise DataError(
                "The model has a trend, but with no time coordinate this data cannot be placed "
                "on it.",
                Advice("Fit again with a time coordinate, or with {detrend}.", detrend=False),
            )
        return intake, replace(axis, describe=self.anomalies or None)

    def take_forcing(
        self, given: Input | None, data: Intake | None, axis: Axis | None
    ) -> Forcing | None:
        """Return the forcing for new `data`, or on its own; None for a model that has none."""
        refuse_unless_forced("forcing" in self.grids, given)
        if given is None:
            return None
        members, fitted = None if data is None else list(data.members), self.grids["forcing"]
        forcing = Forcing.of(given, self.dim, self.clock, members, fitted.grid)
        if forcing.intake.is_complex and self.is_real:
            raise DataError("The forcing is complex, but the model is real. Pass forcing.real.")
        if self.clock.kind == "index" and axis is not None:
            forcing = forcing.starting_at(axis.run_positions[0])
        return forcing if data is None else forcing.with_members_of(data)
