"""The pass that sums the windows of a record."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xkoopman.numerics.arrays import Array
from xkoopman.numerics.blocks import Blocks
from xkoopman.numerics.outline import Outline, gather
from xkoopman.numerics.partial_sums import UNUSABLE, PartialSums, Samples, join, stack
from xkoopman.numerics.preparation import Preparation, usable_rows
from xkoopman.numerics.seasonal_moments import harmonics
from xkoopman.numerics.survey import Design, Survey
from xkoopman.numerics.window import Window
from xkoopman.streaming.axis import Axis
from xkoopman.streaming.findings import Findings, merge_findings
from xkoopman.streaming.plan import WIDE_FOLD, Call, Fold, Shared, Step
from xkoopman.streaming.record import Record, Region, RegionValues
from xkoopman.streaming.regions import PIECE_VALUES, even_cuts, point_count, regions_in_time

# Each cut costs the windows that straddle it, so pieces are several windows long.
_WINDOWS_IN_A_PIECE = 16
_SMALL_SUMS = 2**15


@dataclass(frozen=True)
class Summation:
    """How prepared series become windows. There are one or two: the data's, then a source's."""

    window: Window
    blocks: Blocks
    missing: str
    first_row: int = 0
    all_columns: bool = False  # the preparations only shift, and each column keeps a channel
    survey: bool = False  # survey the records in the same read
    sampled: Array | None = None  # the rows to keep as an outline
    year: float | None = None  # on the axis's scale, for the window's harmonics

    def channels(self, series: Sequence[Array]) -> Array:
        """The features, then the powers that the dual adds, along the last axis."""
        first = 1 if len(series) > 1 else 2
        powers = [series[-1] ** power for power in range(first, self.window.powers + 1)]
        return np.concatenate([series[0], *powers], axis=-1) if powers else series[0]


@dataclass(frozen=True)
class Summed:
    """A pass's result."""

    partial: PartialSums
    findings: list[Findings]  # for each record, if it was surveyed
    outline: list[Outline]


def sum_windows(
    records: Sequence[Record],
    preparations: Step[Sequence[Preparation]],
    origin: Step[Array] | Array | None,
    axis: Axis,
    summation: Summation,
    regions: list[list[Region]],
) -> Fold[Summed]:
    """The step that gives `Summed`. Channels are taken about the (point, channel) `origin`."""

    def leaf(region: Region) -> Call[Summed]:
        read = [record.read(region, summation.survey) for record in records]
        place = region.members.start, region.rows.start + summation.first_row
        return Call(
            _sum_region, read, preparations, origin, axis.rows(region.rows), summation, place
        )

    window = summation.window
    size = point_count(regions[0][0].points) * window.span * window.summed_channels**2
    width = WIDE_FOLD if size > _SMALL_SUMS else 8
    return Fold(_stack, [Fold(_join, list(map(leaf, group)), width) for group in regions], width)


def window_regions(
    records: Sequence[Record], window: Window, points: tuple[slice, ...] = ()
) -> list[list[Region]]:
    """The regions for `sum_windows`."""
    return regions_in_time(records, fewest_rows=_WINDOWS_IN_A_PIECE * window.span, points=points)


def sum_prepared(
    records: Sequence[Record],
    preparations: Sequence[Preparation],
    origin: Array,
    axis: Axis,
    summation: Summation,
) -> Fold[Summed]:
    """The step that gives `Summed`, for records whose preparations are known."""
    regions = window_regions(records, summation.window)
    return sum_windows(records, Shared(tuple(preparations)), origin, axis, summation, regions)


def sum_unprepared(
    records: Sequence[Record], axis: Axis, summation: Summation
) -> Call[tuple[Summed, Sequence[Preparation]]]:
    """The step that surveys and sums in one read, about the means of the first rows.

    It gives `Summed`, and the preparations that were guessed from those rows.
    """
    regions = window_regions(records, summation.window)
    first = [record.read(regions[0][0]) for record in records]
    guesses = Shared[Sequence[Preparation]](Call(_guess, first, summation.missing))
    summation = replace(summation, all_columns=True, survey=True)
    return Call(_pair, sum_windows(records, guesses, None, axis, summation, regions), guesses)


def _pair(first: Summed, second: Sequence[Preparation]) -> tuple[Summed, Sequence[Preparation]]:
    return first, second


def _guess(first: list[RegionValues], missing: str) -> Sequence[Preparation]:
    guesses = []
    for region in first:
        members, _, columns = region.values.shape
        values = region.values[:, : max(PIECE_VALUES // (4 * members * columns), 1)]
        survey = Findings.of_piece(values, Design.constant(values.shape[1])).survey
        known = survey.alive if missing == "skip" and survey.alive.any() else None
        guesses.append(Preparation.shifting(survey.mean, known))
    return tuple(guesses)


def _sum_region(
    read: list[RegionValues],
    preparations: Sequence[Preparation],
    origin: Array | None,
    axis: Axis,
    summation: Summation,
    place: tuple[int, int],
) -> Summed:
    members, length, _ = read[0].values.shape
    width = members * sum(region.values.shape[2] for region in read)
    span = summation.window.span
    parts: list[Summed] = []
    for rows in even_cuts(length, max(PIECE_VALUES // width, _WINDOWS_IN_A_PIECE * span)):
        values, part_of_axis = [region.values[:, rows] for region in read], axis.rows(rows)
        design = part_of_axis.design()
        samples, findings = _samples(values, preparations, origin, design, part_of_axis, summation)
        partial = PartialSums.of(samples, span, summation.blocks, place[0], place[1] + rows.start)
        outline = _outline(samples, summation, place[1] + rows.start)
        parts = [_join([*parts, Summed(partial, findings, outline)])]
    findings = [
        replace(found, extremes=region.extremes)
        for found, region in zip(parts[0].findings, read, strict=False)
    ]
    return replace(parts[0], findings=findings)


def _outline(samples: Samples, summation: Summation, row: int) -> list[Outline]:
    if summation.sampled is None:
        return []
    rows = summation.sampled[
        slice(*np.searchsorted(summation.sampled, [row, row + samples.length]))
    ]
    usable = samples.links[0][:, rows - row] != UNUSABLE
    values = samples.values[0][:, rows - row, : summation.window.features]
    counts = usable.astype(float)
    if summation.window.masked:
        masks = samples.values[0][:, rows - row, summation.window.channels :]
        counts = masks[..., : summation.window.features].real.mean(axis=2)
    return [Outline(rows, (values * usable[..., None]).sum(axis=0), counts.sum(axis=0))]


def _samples(
    values: list[Array],
    preparations: Sequence[Preparation],
    origin: Array | None,
    design: Design,
    axis: Axis,
    summation: Summation,
) -> tuple[Samples, list[Findings]]:
    points = 1 if origin is None else len(origin)
    shape = (*values[0].shape[:2], points, -1)
    usable = np.ones(shape[:3], bool)
    series: list[Array] = []
    masks: list[Array] = []
    findings = []
    for raw, preparation in zip(values, preparations, strict=True):
        series = [each.copy() for each in series]  # out of the scratch array that is needed again
        scaled, missing = preparation.scaled(raw, design)
        if summation.survey:
            shifted = scaled if missing is None and summation.all_columns else None
            findings.append(_findings(raw, shifted, preparation, design))
        kept = preparation.kept.reshape(points, -1).sum(axis=1)
        if missing is not None:
            usable &= usable_rows(missing.reshape(shape).sum(axis=3), kept, summation.missing)
        series.append(
            (scaled if summation.all_columns else preparation.reduce(scaled)).reshape(shape)
        )
        if summation.window.masked:
            present = np.ones(scaled.shape) if missing is None else 1.0 - missing
            masks.append(
                (present if summation.all_columns else present[..., preparation.kept]).reshape(
                    shape
                )
            )
    channels = summation.channels(series)
    if origin is not None and origin.any():
        channels = channels - origin
    if masks:
        mask = summation.channels(masks)
        channels = np.concatenate([channels * mask, mask], axis=-1)
    if summation.window.harmonics and summation.year:
        waves = harmonics(2 * np.pi * axis.positions() / summation.year, summation.window.harmonics)
        channels = np.concatenate([channels, np.ones((*shape[:3], 1))], axis=-1)
        channels = (waves[:, None, :, None] * channels[..., None, :]).reshape(shape)
    links = usable * (axis.follows().view(np.int8) + np.int8(1))[:, None]
    return Samples(
        *(np.ascontiguousarray(np.moveaxis(part, 2, 0)) for part in (channels, links))
    ), findings


def _findings(raw: Array, shifted: Array | None, guess: Preparation, design: Design) -> Findings:
    """A piece with no NaN is surveyed from the departures that are there already."""
    if shifted is not None:
        flat = shifted.reshape(-1, shifted.shape[2])
        if survey := Survey.of_departures(flat, guess.baseline[0]):
            return Findings({(): survey}, {}, len(flat))
    return Findings.of_piece(raw, design)


def _combined(partial: PartialSums, parts: Sequence[Summed]) -> Summed:
    findings = zip(*(part.findings for part in parts), strict=True)
    outlines = [outline for part in parts for outline in part.outline]
    return Summed(partial, list(map(merge_findings, findings)), outlines and [gather(outlines)])


def _join(parts: Sequence[Summed]) -> Summed:
    return _combined(join([part.partial for part in parts]), parts)


def _stack(parts: Sequence[Summed]) -> Summed:
    return _combined(stack([part.partial for part in parts]), parts)
