"""All that a Gram knows, and what a model adds to it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xkoopman.errors import DataError
from xkoopman.labels import dimensions
from xkoopman.labels.anomalies import Anomalies
from xkoopman.labels.clock import Clock
from xkoopman.labels.dimensions import Labelled
from xkoopman.labels.grid import Grid
from xkoopman.labels.intake import Intake
from xkoopman.labels.tables import spectrum_table
from xkoopman.labels.tidying import tidied
from xkoopman.numerics.arrays import Array
from xkoopman.numerics.blocks import Blocks
from xkoopman.numerics.moments import Moments
from xkoopman.numerics.outline import Shares
from xkoopman.numerics.partial_sums import PartialSums, Samples
from xkoopman.numerics.preparation import Preparation
from xkoopman.numerics.sums import Sums, add
from xkoopman.numerics.window import Window
from xkoopman.options import SolveOptions
from xkoopman.streaming.axis import Axis


@dataclass(frozen=True)
class FittedGrid:
    """The grid of the data or of a source, and how its features become a series."""

    grid: Grid
    preparation: Preparation
    captured: float = 1.0  # the share of variance in the EOFs


@dataclass(frozen=True)
class State:
    """The sums, and what is needed to label them, to apply them and to add to them."""

    dim: Hashable
    members: dict[Hashable, int]
    member_coords: xr.Dataset
    anomalies: Anomalies
    parts: tuple[FittedGrid, ...]  # the data, then any source
    center: bool
    missing: str
    automatic: tuple[str, ...]  # the settings that were chosen by rule
    window: Window
    origin: Array  # (1, channel)
    blocks: Blocks
    sums: dict[int, Sums]
    tail: Samples  # the last rows, for an update to continue from
    rows: int
    end: float  # the last row's time, on the clock's scale
    fixed_dual: bool  # whether the dual's delays were given, and so do not follow the delays
    last_stamps: xr.Dataset  # for simulations to continue; empty without a time coordinate
    shares: Shares  # of the first record, without its updates
    cautions: tuple[str, ...] = ()  # what the reads warned of

    @property
    def clock(self) -> Clock:
        return self.anomalies.clock

    @property
    def data(self) -> FittedGrid:
        return self.parts[0]

    @property
    def is_real(self) -> bool:
        return np.isrealobj(self.data.preparation.baseline)

    @property
    def count(self) -> int:
        return sum(int(sums.count[0]) for sums in self.sums.values())

    @property
    def partial(self) -> PartialSums:
        """The sums with the halo at their end."""
        return PartialSums(
            self.window.span, self.blocks, 0, 0, self.tail, self.tail, self.sums, 0, 0
        )

    def total(self) -> Sums:
        with np.errstate(all="ignore"):  # Moments refuses sums that overflow
            return add(list(self.sums.values()))

    def moments_of(self, sums: Sums) -> Moments:
        return Moments(sums, self.window, self.origin, self.center)

    @property
    def moments(self) -> Moments:
        """Assembled anew, as they can take gigabytes: hold them while they are needed."""
        return self.moments_of(self.total())

    def take(self, data: Labelled, updating: bool = False) -> tuple[Intake, Axis]:
        """New data, which must have the fitted variables, grid and time step."""
        dimensions.require_labelled("data", data)
        data = dimensions.with_time(data, self.dim)
        dim = self.dim if self.dim in data.dims else dimensions.find_time(data, None)
        space = {each for field in self.data.grid.fields for each in field.dims}
        members = [each for each in self.members if each in data.dims] + [
            each
            for each in data.dims
            if each not in (*space, *self.members) and dimensions.looks_like_members(data, each)
        ]
        data = tidied(data, dim, self.clock.kind == "date")
        intake = Intake.of(data, dim, members, (), self.clock, self.data.grid)
        # A small update may be two or three stamps with gaps between them.
        axis = self.clock.axis_of_new(intake.stamps, fewest_to_judge=4 if updating else 2)
        if self.clock.kind == "index" and updating:
            axis = replace(axis, run_positions=axis.run_positions + self.end + 1)
        elif self.clock.kind == "index" and self.anomalies and axis.length != self.rows:
            raise DataError(
                "The model has a trend, but with no time coordinate this data cannot be placed "
                "on it. Give the data a time coordinate, and fit again."
            )
        return intake, replace(axis, describe=self.anomalies or None)


@dataclass(frozen=True)
class Solved:
    """A solution for a single series, and the settings that gave it."""

    options: SolveOptions
    eigenvalues: Array  # (mode,)
    right: Array  # (row, mode)
    left: Array  # (mode, row)
    variance_fraction: Array
    operator: Array

    @property
    def rank(self) -> int:
        return len(self.eigenvalues)

    def spectrum(self, clock: Clock) -> xr.Dataset:
        return spectrum_table(
            self.eigenvalues.copy(), self.variance_fraction.copy(), ["mode"], clock
        )
