"""A record's values and what they leave outside the EOFs, in the cells that a result asks for.

A chunk of a result holds the data's values as they were read, and works on its selection alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xkoopman.arrays import Array
from xkoopman.execution.plan import Call, Gate, Shared, Step, Values, ignore
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.records.axis import Axis
from xkoopman.records.record import Record, Region, RegionValues, is_lazy
from xkoopman.records.regions import wide_regions
from xkoopman.statespace.red_noise import RedNoise, ResidualNoise

# It is a method of `RedNoise`, which gives a mean and a variance for some rows of a stretch.
Estimator = Callable[[RedNoise, Array, Array, Array], tuple[Array, Array]]


class RemainderBlock(NamedTuple):
    """Some rows of the data in one box of a variable, with their principal components."""

    values: RegionValues
    observed: RegionValues
    axis: Axis
    corner: tuple[int, int]  # its first member and row, as a result counts them
    preparation: Preparation
    outside: ResidualNoise | None  # None if it is white
    estimator: Estimator

    def measured(self, members: Array, rows: Array, cells: slice | Array) -> Array:
        """Return the (member, row, cell) values themselves."""
        place = np.ix_(members - self.corner[0], rows - self.corner[1])
        return np.asarray(self.values.values[..., cells][place])

    def estimated(
        self,
        variable: int,
        members: Array,
        rows: Array,
        cells: slice | Array,
        columns: slice | Array,
    ) -> tuple[Array, Array]:
        """Return the (member, row, cell) mean and variance, for `cells` of the box.

        They are these `columns` of the grid. The whole halo is needed only beside a hole.
        """
        assert self.outside
        red, rows = self.outside.red[variable], rows - self.corner[1]
        for halo in 1, red.reach:
            near = slice(max(rows.min() - halo, 0), rows.max() + halo + 1)
            remainders = self._remainders(near, cells, columns)
            remainders[..., self.outside.variance[columns] == 0] = 0
            if not np.isnan(remainders).any():
                break
        axis = self.axis.rows(near)
        estimates = self.estimator(red, remainders, axis.positions() / axis.step, rows - near.start)
        mean, variance = (each[members - self.corner[0]] for each in estimates)
        return mean, variance

    def _remainders(self, rows: slice, cells: slice | Array, columns: slice | Array) -> Array:
        inside = self.preparation.patterns(self.observed.values["values"][:, rows, 0], columns)
        inside += self.preparation.columns(columns).expected(self.axis.rows(rows).design())
        return np.asarray(np.subtract(self.values.values[:, rows][..., cells], inside, out=inside))


@dataclass(frozen=True)
class Remainders:
    """Gives the step that reads a `RemainderBlock` for each chunk of a result."""

    record: Record
    observed: Values  # what `series.observe` gave
    axis: Axis
    preparation: Preparation
    outside: ResidualNoise | None
    estimator: Estimator
    first: int = 0  # the row at which the result starts

    @cached_property
    def _tiles(self) -> list[Region]:
        return [region for region in wide_regions(self.record) if region.is_tile]

    @cached_property
    def _constants(self) -> tuple[Shared[Preparation], Shared[ResidualNoise | None]]:
        return Shared(self.preparation), Shared(self.outside)

    def sides(self, variable: int) -> list[list[slice]] | None:
        """Return the cuts of a variable's space, if the data's chunks are tiles."""
        boxes = [tile.box for tile in self._tiles if tile.variable == variable]
        sides = ({(cut.start, cut.stop) for cut in side} for side in zip(*boxes, strict=True))
        return [[slice(*cut) for cut in sorted(side)] for side in sides] if boxes else None

    def around(
        self,
        region: Region,
        cuts: Sequence[slice],
        at: int,
        series: Step[RegionValues],
        made: dict[tuple[int, ...], Shared[RemainderBlock]],
    ) -> Shared[RemainderBlock]:
        """Return the step for one of the result's `cuts` of rows, in the box of a `region`.

        Neighbouring cuts share a stretch about as long as the data's chunks. The `series` step
        gives what the model makes of that cut within the EOFs. `made` keeps this result's steps.
        """
        assert region.variable is not None
        array = self.record.arrays[region.variable]
        reach = self.outside.red[region.variable].reach if self.outside else 0
        length = max(*array.chunks[1], 4 * reach) if is_lazy(array) else 4 * reach
        together = max(-(-length // (cuts[0].stop - cuts[0].start)), 1)
        group = cuts[at - at % together :][:together]
        key = region.members.start, region.members.stop, at // together, *region.tile
        if key not in made:
            start = max(self.first + group[0].start - reach, 0)
            rows = slice(start, min(self.first + group[-1].stop + reach, self.record.length))
            observed = Shared[RegionValues](
                Record((self.observed,)).read(Region(region.members, rows))
            )
            # The series needs every tile and many rows, and the values would all wait for it. So
            # those of a large record are read again once it is known.
            is_held = not (self._tiles or self.record.is_large)
            after = None if is_held else Gate(Shared(Call(ignore, observed, series)))
            box = region._replace(rows=rows)
            values = replace(self.record, excluded=None).read(box, after=after)
            place = self.axis.rows(rows), (region.members.start, start - self.first)
            made[key] = Shared(
                Call(RemainderBlock, values, observed, *place, *self._constants, self.estimator)
            )
        return made[key]
