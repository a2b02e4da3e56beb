"""A forcing: a few series, held in memory, and matched to the data by their stamps."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from xkoopman import thresholds
from xkoopman.arrays import Array
from xkoopman.errors import Advice, DataError, Phrase, warn
from xkoopman.inputs.cf.variables import LEFT_OUT, not_numeric
from xkoopman.inputs.dimensions import Labelled, time_coordinate
from xkoopman.inputs.grid.layout import Grid, same_labels
from xkoopman.inputs.intake import Intake
from xkoopman.inputs.tidying import as_record
from xkoopman.inputs.time.clock import Clock
from xkoopman.inputs.time.written_dates import names_a_time
from xkoopman.options import Input
from xkoopman.records.axis import MOST_OFFSET, Axis

_JITTER = 0.02  # of a step: an offset so small leaves no doubt which step is meant


@dataclass(frozen=True)
class Forcing:
    """Its `axis` lies on the data's clock."""

    intake: Intake
    axis: Axis
    by_month: bool = False  # whether that clock counts calendar months

    @classmethod
    def of(
        cls,
        given: Input,
        dim: Hashable,
        clock: Clock,
        members: Sequence[Hashable] | None,
        fitted: Grid | None = None,
    ) -> "Forcing":
        """With None for `members`, any dimension that the `fitted` forcing lacks holds some."""
        space = [each for field in fitted.fields for each in field.dims] if fitted else []
        taken = [*space, *(members or ())]
        counts_rows = clock.unit == "step"
        own, dim = as_record(
            given, None, taken, dim, clock.kind == "date" or counts_rows, "forcing"
        )
        own = _picked(own, fitted).copy(deep=False)
        if isinstance(own, xr.Dataset):
            not_numeric(own, dim)
        own.encoding = own.encoding | {LEFT_OUT: {}}  # a ramp is an input, and no counter
        further = [x for x in own.dims if x not in (dim, *space)]
        if members is None:
            members = further
        elif fitted and (odd := [x for x in further if x not in members and own.sizes[x] > 1]):
            raise DataError(
                f"The forcing has the dimension {odd[0]!r}, which neither the fitted forcing nor "
                "the data's members have. Select one of its values, or call them as the members "
                "are called. Only forced and simulate take several scenarios at once."
            )
        intake = Intake.of(
            own, dim, [x for x in members if x in own.dims], (), clock, fitted, "forcing"
        )
        if fitted is None:
            _refuse_a_field(intake.grid)
        if clock.kind != "index" and time_coordinate(own, dim) is None:
            raise DataError(
                "The forcing has no time coordinate, and is matched to the data by its stamps. "
                "Give it one, with forcing.assign_coords."
            )
        if counts_rows and (intake.stamps.kind in ("date", "duration") or intake.stamps.unit):
            raise DataError(
                "The forcing has a time of its own, but the data only counts its rows, so they "
                "cannot be matched. Give the data its dates too or, to match by row, drop the "
                "forcing's."
            )
        stamps = replace(intake.stamps, kind="index") if clock.kind == "index" else intake.stamps
        loaded = tuple(each.compute() for each in intake.variables)
        return cls(
            replace(intake, variables=loaded),
            clock.axis_of_new(stamps, 4, "forcing"),
            clock.scale == "month",
        )

    def starting_at(self, time: float) -> "Forcing":
        """For a record without stamps, where the forcing starts with the data."""
        return replace(self, axis=replace(self.axis, run_positions=np.array([time])))

    @cached_property
    def _times(self) -> Array:
        return self.axis.positions()

    def rows_at(self, times: Array) -> Array:
        """Its row at each of these times, or -1."""
        rows, offsets = self.axis.rows_at(times)
        # The stamp nearest to 1 January may be 31 December, which is another year's.
        straddles = self._times[rows] // self.axis.step != times // self.axis.step
        if (
            (offsets > MOST_OFFSET) & (offsets < 0.51) | self.by_month & (rows >= 0) & straddles
        ).any():
            raise DataError(
                "The forcing's stamps lie between the data's. Shift its time coordinate, so that "
                "each of its values has the stamp of the step that it acts on."
            )
        return rows

    def covers(self, times: Array) -> bool:
        """Whether they all lie between its first stamp and its last."""
        margin = self.axis.step / 2
        return bool(
            self._times[0] - margin < times.min() and times.max() < self._times[-1] + margin
        )

    def refuse_short(self, times: Array, needed: str, cure: str) -> None:
        """Refuse `times` that it does not cover. The message calls them what is `needed`."""
        if not self.covers(times):
            early, late = self._times[0] - times.min(), times.max() - self._times[-1]
            lacks = [
                f"{each / self.axis.step:.0f} steps at the {end}"
                for each, end in ((early, "start"), (late, "end"))
                if each >= self.axis.step / 2
            ]
            first, last = (self.intake.stamp_text(row) for row in (0, self.intake.length - 1))
            raise DataError(
                f"The forcing runs from {first} to {last}, and does not cover {needed}: it lacks "
                f"{' and '.join(lacks)}. Pass a longer forcing, or {cure}."
            )

    def check_against(self, axis: Axis) -> None:
        """It must cover the data's stamps. Taking the nearest ones in their place is a guess."""
        times = axis.positions()
        self.refuse_short(times, "the data", "select the part of the data that it covers")
        rows = self.rows_at(times)
        offsets = (self._times[rows] - times)[rows >= 0] / axis.step
        if offsets.size and abs(offset := np.median(offsets)) > _JITTER:
            warn(
                f"The forcing's stamps lie {abs(offset):.2g} of a step "
                f"{'after' if offset > 0 else 'before'} the data's, and each is matched to the "
                "nearest. Shift its time coordinate, so that each of its values has the stamp of "
                "the step that it acts on."
            )

    def with_members_of(self, data: Intake) -> "Forcing":
        """Each member has its own forcing, or all share one."""
        for dim in set(self.intake.members) & set(self.intake.data.dims):
            if not same_labels(data.data[dim], self.intake.data[dim]):
                raise DataError(
                    f"The forcing does not align with the data along {dim!r}.",
                    Advice(
                        "Give both the same coordinate {}.",
                        Phrase('with xarray.align(data, forcing, join="inner")'),
                    ),
                )
        return replace(self, intake=replace(self.intake, members=data.members))

    def on_rows_of(self, data: Intake, axis: Axis) -> Intake:
        """Its values at the data's stamps, with NaN for those that are absent."""
        self.check_against(axis)
        left_out, inputs = data.grid.left_out, [field.name for field in self.intake.grid.fields]
        # A counter that both tables have is their time, whatever it is called.
        names = [name for name in inputs if left_out.get(name) == "a counter"]
        names += filter(names_a_time, [*left_out, *inputs])
        is_counted = data.stamps.kind == "index" or not (data.stamps.unit or data.stamps.calendar)
        if is_counted and names:
            raise DataError(
                f"The column {names[0]!r} looks like a time, so the data and the forcing are not "
                "matched by row. Give both their dates, or drop that column."
            )
        own, rows = self.with_members_of(data).intake, self.rows_at(axis.positions())
        places, variables = own.data_rows(rows), []
        for each in own.variables:
            picked = each.isel({own.dim: places})
            known = picked if rows.min() >= 0 else picked.where(xr.Variable((own.dim,), rows >= 0))
            variables.append(xr.Variable(known.dims, known.data, each.attrs, each.encoding))
        return replace(own, variables=tuple(variables), stamps=data.stamps, order=None)


def _picked(given: Labelled, fitted: Grid | None) -> Labelled:
    """A Dataset may hold more than the fitted inputs."""
    names = [field.name for field in fitted.fields] if fitted else []
    if isinstance(given, xr.DataArray) and len(names) == 1 and len({None, given.name, *names}) > 2:
        warn(f"The forcing {given.name!r} was taken for the model's {names[0]!r}. Rename it.")
    if not (fitted and isinstance(given, xr.Dataset) and all(name in given for name in names)):
        alone = fitted and fitted.is_dataset and len(names) == 1 and isinstance(given, xr.DataArray)
        return (
            given.to_dataset(name=names[0]) if alone and isinstance(given, xr.DataArray) else given
        )
    return given[names] if fitted.is_dataset else given[names[0]]


def _refuse_a_field(grid: Grid) -> None:
    is_map = any(sum(size > 1 for size in field.shape) > 1 for field in grid.fields)
    if is_map or grid.cuts[-1].stop > thresholds.MOST_INPUTS:
        raise DataError(
            f"The forcing is a whole field, of {grid.cuts[-1].stop} series. Pass an index of it, "
            f"such as a regional mean, or the series of up to {thresholds.MOST_INPUTS} EOFs.",
            Advice(
                "If it has members, name their dimension with {realizations}.", realizations=...
            ),
        )


def input_labels(grid: Grid) -> xr.Dataset:
    """The coordinate `forcing`, with each input's units beside it."""
    names: list[Any] = []
    for field in grid.fields:
        name = "forcing" if field.name is None else field.name
        places = product(
            *(
                grid.coords[dim].values.tolist() if dim in grid.coords else range(size)
                for dim, size in zip(field.dims, field.shape, strict=True)
            )
        )
        if not field.dims:
            names.append(name)
        elif len(grid.fields) == len(field.dims) == 1:
            names += [place[0] for place in places]
        else:
            names += [f"{name} {' '.join(map(str, place))}" for place in places]
    plain = (
        names
        if len({type(each) for each in names}) == 1 and np.ndim(names) == 1
        else list(map(str, names))
    )
    units = [str(field.attrs.get("units", "")) for field in grid.fields for _ in range(field.size)]
    return xr.Dataset(coords={"forcing": plain, "forcing_units": ("forcing", units)})


def refuse_unless_forced(fitted: bool, given: Input | None) -> None:
    """A forcing is given exactly when one was fitted."""
    if fitted and given is None:
        raise DataError(
            "The model was fitted with a forcing, and needs it here too.",
            Advice(
                "Pass {}, over the same stamps and any that are to come.",
                Phrase("forcing=", "--forcing NAME"),
            ),
        )
    if not fitted and given is not None:
        raise DataError(
            "The model was fitted without a forcing.",
            Advice("Fit it with {forcing}, or leave that out here.", forcing=...),
        )
