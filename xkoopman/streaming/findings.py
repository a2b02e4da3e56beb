"""The pass that learns about a record: its columns' statistics, its gaps and its bad values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from xkoopman.numerics import extremes
from xkoopman.numerics.arrays import Array
from xkoopman.numerics.blocks import merge_by_key
from xkoopman.numerics.preparation import usable_rows
from xkoopman.numerics.survey import Design, Survey, merge_rows
from xkoopman.streaming.axis import Axis
from xkoopman.streaming.plan import Call, Fold
from xkoopman.streaming.record import Record, Region, RegionValues
from xkoopman.streaming.regions import PIECE_VALUES, even_cuts


def total(values: list[Array]) -> Array:
    return sum(values[1:], values[0])


def from_patches(patches: Mapping[tuple[int, int], Array], record: Record) -> Array:
    """Join (member, row, ...) arrays, which are keyed by their corners."""
    some = next(iter(patches.values()))
    whole = np.empty((record.members, record.length, *some.shape[2:]), some.dtype)
    for (member, row), patch in patches.items():
        whole[member : member + patch.shape[0], row : row + patch.shape[1]] = patch
    return whole


@dataclass(frozen=True)
class Findings:
    """What one read showed."""

    surveys: dict[tuple[int, ...], Survey]  # by tile, until they are put side by side
    extremes: dict[int, extremes.Extremes]  # by variable
    live_rows: int  # with any value present
    present: dict[tuple[int, int], Array] = field(default_factory=dict)  # values in each row
    probes: dict[tuple[int, int], Array] = field(default_factory=dict)

    @classmethod
    def of_piece(cls, values: Array, design: Design) -> "Findings":
        """From (member, row, column) values with all columns."""
        flat = values.reshape(-1, values.shape[2])
        survey = Survey.of(flat, design.repeated(len(values)))
        uniform = survey.exposure.shape[1] == 1 < flat.shape[1]
        live = survey.count.max() if uniform else len(flat) - np.isnan(flat).all(axis=1).sum()
        return cls({(): survey}, {}, int(live))

    @property
    def survey(self) -> Survey:
        return self.surveys[()]

    def brief(self) -> "Findings":
        return replace(self, surveys={(): self.survey.brief()})

    def usable(self, kept: Array, policy: str) -> Array:
        """(member, row): which rows of a wide record a window may hold."""
        return usable_rows(int(kept.sum()) - self.present[0, 0], int(kept.sum()), policy)

    @property
    def scattered(self) -> int:
        """How many values are missing from rows and columns that are not wholly missing."""
        return int(self.live_rows * self.survey.alive.sum() - self.survey.count.sum())


def merge_findings(parts: Sequence[Findings]) -> Findings:
    return Findings(
        merge_by_key([part.surveys for part in parts], merge_rows),
        merge_by_key([part.extremes for part in parts], extremes.merge),
        sum(part.live_rows for part in parts),
        merge_by_key([part.present for part in parts], total),
        {corner: each for part in parts for corner, each in part.probes.items()},
    )


def _survey_narrow_region(region: RegionValues, axis: Axis) -> Findings:
    """The findings of a region with all columns, without a count for each row."""
    members, length, columns = region.values.shape
    pieces = even_cuts(length, max(PIECE_VALUES // (members * columns), 64))
    found = [Findings.of_piece(region.values[:, rows], axis.rows(rows).design()) for rows in pieces]
    return replace(merge_findings(found), extremes=region.extremes)


def survey_narrow(record: Record, axis: Axis, regions: list[list[Region]]) -> Fold[Findings]:
    """The step that surveys `regions`, in memory that does not grow with their length."""
    reads = ((record.read(each, True), axis.rows(each.rows)) for group in regions for each in group)
    return Fold(merge_findings, [Call(_survey_narrow_region, *read) for read in reads])
