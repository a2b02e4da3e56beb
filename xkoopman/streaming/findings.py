"""The pass that learns about a record: its columns' statistics, its gaps and its bad values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from xkoopman.numerics import extremes
from xkoopman.numerics.arrays import Array
from xkoopman.numerics.blocks import merge_by_key
from xkoopman.numerics.survey import Design, Survey, merge_columns, merge_rows
from xkoopman.streaming.axis import Axis
from xkoopman.streaming.execution import Runner
from xkoopman.streaming.plan import WIDE_FOLD, Call, Fold
from xkoopman.streaming.record import Record, Region, RegionValues
from xkoopman.streaming.regions import PIECE_VALUES, column_pieces, even_cuts, wide_regions


def total(values: list[Array]) -> Array:
    return sum(values[1:], values[0])


def corner(region: Region) -> tuple[int, int]:
    return region.members.start, region.rows.start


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

    surveys: dict[int, Survey]  # by tile, until they are put side by side
    extremes: dict[int, extremes.Extremes]  # by variable
    live_rows: int  # with any value present
    present: dict[tuple[int, int], Array] = field(default_factory=dict)  # values in each row

    @classmethod
    def of_piece(cls, values: Array, design: Design) -> "Findings":
        """From (member, row, column) values with all columns."""
        flat = values.reshape(-1, values.shape[2])
        survey = Survey.of(flat, design.repeated(len(values)))
        uniform = survey.exposure.shape[1] == 1 < flat.shape[1]
        live = survey.count.max() if uniform else len(flat) - np.isnan(flat).all(axis=1).sum()
        return cls({0: survey}, {}, int(live))

    @property
    def survey(self) -> Survey:
        return self.surveys[0]

    def without_probes(self) -> "Findings":
        """Only what describes the columns: the products with probes are as large as the EOFs."""
        survey, rows = self.survey, self.survey.seasons
        response, exposure = survey.response[:rows].copy(), survey.exposure[:rows].copy()
        brief = replace(survey, terms=0, response=response, exposure=exposure)
        return replace(self, surveys={0: brief})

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


def survey_wide(record: Record, axis: Axis, probes: Array | None, runner: Runner) -> Findings:
    """Survey a field in any layout, with its products with (member, row, probe) `probes`."""
    regions = wide_regions(record)
    parts = [
        Call(
            _survey_wide_region,
            record.read(region, inspect=True),
            axis.rows(region.rows),
            None if probes is None else probes[region.members, region.rows],
            number if region.is_tile else 0,
            corner(region),
        )
        for number, region in enumerate(regions)
    ]
    found = runner.run(Fold(merge_findings, parts, WIDE_FOLD), "means and gaps")
    present = from_patches(found.present, record)
    survey = found.survey
    if regions[0].is_tile:
        order = np.concatenate([record.columns(region) for region in regions]).argsort()
        survey = merge_columns([found.surveys[tile] for tile in range(len(regions))], order)
    return Findings({0: survey}, found.extremes, int(np.count_nonzero(present)), {(0, 0): present})


def _survey_wide_region(
    region: RegionValues, axis: Axis, probes: Array | None, tile: int, place: tuple[int, int]
) -> Findings:
    members, length, columns = region.values.shape
    values = region.values.reshape(-1, columns)
    design = axis.design().repeated(members)
    probes = None if probes is None else probes.reshape(len(values), -1)
    present = np.full(len(values), columns, np.int32)
    surveys = []
    for piece in column_pieces(len(values), columns):
        surveys.append(Survey.of(values[:, piece], design, probes))
        counts = surveys[-1].count
        if np.isin(counts, (0, len(values))).all():  # only land, which spares a second look
            present -= np.int32(np.count_nonzero(counts == 0))
        else:
            present -= np.isnan(values[:, piece]).sum(axis=1, dtype=np.int32)
    patch = {place: present.reshape(members, length)}
    return Findings({tile: merge_columns(surveys)}, region.extremes, 0, patch)
