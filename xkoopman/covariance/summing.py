"""The pass over a record that takes its lagged sums, a region in each task."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xkoopman.arrays import Array, harmonics
from xkoopman.covariance.stretches import UNUSABLE, Blocks, PartialSums, Samples, join, stack
from xkoopman.covariance.window import Window
from xkoopman.execution.plan import WIDE_FOLD, Call, Fold, Shared, Step, by_name, merge_by_key
from xkoopman.preprocessing.inspection import Inspection, merge_inspections
from xkoopman.preprocessing.preparation import Preparation, usable_rows
from xkoopman.preprocessing.spikes import beyond_limits
from xkoopman.preprocessing.statistics import ColumnStatistics
from xkoopman.preprocessing.subsample import Subsample
from xkoopman.records.axis import Axis, Design
from xkoopman.records.record import Record, Region, RegionValues, Role
from xkoopman.records.regions import PIECE_VALUES, even_cuts, point_count, regions_in_time

# Each cut costs the windows that straddle it, so pieces are several windows long.
_WINDOWS_IN_A_PIECE = 16
_SMALL_SUMS = 2**15

Preparations = Mapping[Role, Preparation]


@dataclass(frozen=True)
class PassSettings:
    """How the prepared series of each role become windows."""

    window: Window
    blocks: Blocks
    missing: str
    first_row: int = 0
    all_columns: bool = False  # the preparations only shift, and each column keeps a channel
    inspect: bool = False  # take the records' statistics in the same read
    sampled: tuple[Array, int] | None = None  # the rows to keep, and of how many members
    year: float | None = None  # on the axis's scale, for the window's harmonics
    holed: bool = False  # sum only the windows that lack some of their values
    limits: Array | None = None  # A row with a spike beyond them is a gap.


@dataclass(frozen=True)
class PassResult:
    """What a pass gives for some rows, and in the end for the whole record."""

    stretch: PartialSums
    inspections: dict[Role, Inspection]  # empty unless they were asked for
    subsample: list[Subsample]
    is_complete: bool  # whether a window may hold every row
    spikes: int = 0  # the rows that have any


def policy_of(role: Role, missing: str) -> str:
    """Return the policy for missing values in a record of this role.

    A forcing never gets its mean, since what it did to the data would then read as noise.
    """
    return "skip" if role == "forcing" and missing not in ("pairwise", "raise") else missing


def sum_windows(
    records: Mapping[Role, Record],
    preparations: Step[Preparations],
    origin: Step[Array] | Array | None,
    axis: Axis,
    settings: PassSettings,
    regions: list[list[Region]],
) -> Fold[PassResult]:
    """Return the step that sums all `regions`, about the (point, channel) `origin`."""

    def leaf(region: Region) -> Call[PassResult]:
        reads = {role: record.read(region, settings.inspect) for role, record in records.items()}
        place = region.members.start, region.rows.start + settings.first_row
        rows = axis.rows(region.rows)
        return Call(sum_region, by_name(reads), preparations, origin, rows, settings, place)

    window = settings.window
    size = point_count(regions[0][0].points) * window.span * window.summed_channels**2
    width = WIDE_FOLD if size > _SMALL_SUMS else 8
    return Fold(_stack, [Fold(_join, list(map(leaf, group)), width) for group in regions], width)


def window_regions(
    records: Mapping[Role, Record],
    window: Window,
    points: tuple[slice, ...] = (),
    most_rows: int = PIECE_VALUES,
) -> list[list[Region]]:
    """Return regions for `sum_windows` that are several windows long."""
    values = min(PIECE_VALUES, most_rows * point_count(points))
    return regions_in_time(records.values(), values, _WINDOWS_IN_A_PIECE * window.span, points)


def sum_prepared(
    records: Mapping[Role, Record],
    preparations: Preparations,
    origin: Array,
    axis: Axis,
    settings: PassSettings,
) -> Fold[PassResult]:
    """Return the step that sums records whose preparations are known."""
    regions = window_regions(records, settings.window)
    return sum_windows(records, Shared(preparations), origin, axis, settings, regions)


def sum_unprepared(
    records: Mapping[Role, Record], axis: Axis, settings: PassSettings
) -> Call[tuple[PassResult, Preparations]]:
    """Return the step that inspects and sums in one read, about the means of the first rows.

    It gives a `PassResult`, and the preparations that were guessed from those rows.
    """
    regions = window_regions(records, settings.window)
    first = by_name({role: record.read(regions[0][0]) for role, record in records.items()})
    guesses = Shared[Preparations](Call(_guess, first, settings.missing))
    settings = replace(settings, all_columns=True, inspect=True)
    return Call(_pair, sum_windows(records, guesses, None, axis, settings, regions), guesses)


def _pair(first: PassResult, second: Preparations) -> tuple[PassResult, Preparations]:
    return first, second


def _guess(first: dict[Role, RegionValues], missing: str) -> Preparations:
    """Return preparations that only take off the means of the first rows."""
    guesses = {}
    for role, region in first.items():
        members, _, columns = region.values.shape
        values = region.values[:, : max(PIECE_VALUES // (4 * members * columns), 1)]
        statistics = Inspection.of_piece(values, Design.constant(values.shape[1])).statistics
        # With "skip", a column of land would make a gap of every row.
        masks = policy_of(role, missing) == "skip" and statistics.alive.any()
        guesses[role] = Preparation.shifting(statistics.mean, statistics.alive if masks else None)
    return guesses


def sum_region(
    read: dict[Role, RegionValues],
    preparations: Preparations,
    origin: Array | None,
    axis: Axis,
    settings: PassSettings,
    corner: tuple[int, int],
) -> PassResult:
    """Return the sums of a region that starts at the (member, row) `corner`."""
    members, length, _ = read["data"].values.shape
    width = members * sum(region.values.shape[2] for region in read.values())
    span, (member, row) = settings.window.span, corner
    parts: list[PassResult] = []
    for rows in even_cuts(length, max(PIECE_VALUES // width, _WINDOWS_IN_A_PIECE * span)):
        values = {role: region.values[:, rows] for role, region in read.items()}
        samples, inspections, spikes = _samples(
            values, preparations, origin, axis.rows(rows), settings
        )
        stretch = PartialSums.of(
            samples, span, settings.blocks, member, row + rows.start, settings.holed
        )
        subsample = _subsample(samples, settings, member, row + rows.start)
        piece = PassResult(stretch, inspections, subsample, bool(samples.links.all()), spikes)
        parts = [_join([*parts, piece])]
    place = member, row - settings.first_row
    inspections = {k: x.of_region(read[k], place) for k, x in parts[0].inspections.items()}
    return replace(parts[0], inspections=inspections)


def _subsample(samples: Samples, settings: PassSettings, member: int, row: int) -> list[Subsample]:
    """Return what is to be kept of the samples that start at this `member` and `row`."""
    if settings.sampled is None:
        return []
    (rows, members), window = settings.sampled, settings.window
    rows = rows[slice(*np.searchsorted(rows, [row, row + samples.length]))]
    if not rows.size or member >= members:
        return []
    kept = slice(members - member), rows - row if len(rows) < samples.length else slice(None)
    summed, links = (each[0][kept] for each in (samples.values, samples.links))
    present = (links != UNUSABLE)[..., None]
    if window.masked:
        present = present & (summed[..., window.channels :][..., : window.measured] != 0)
    return [Subsample(rows, np.where(present, summed[..., : window.measured], np.nan), member)]


def _samples(
    values: dict[Role, Array],
    preparations: Preparations,
    origin: Array | None,
    axis: Axis,
    settings: PassSettings,
) -> tuple[Samples, dict[Role, Inspection], int]:
    """Return the channels to sum, any inspections and the count of spikes, from raw values."""
    points, design = 1 if origin is None else len(origin), axis.design()
    shape = (*values["data"].shape[:2], points, -1)
    usable = np.ones(shape[:3], bool)
    series: dict[Role, Array] = {}
    masks, inspections, spikes = {}, {}, np.zeros((0, 0), bool)
    for role, raw in values.items():
        # The series so far lie in a scratch array that is needed again.
        series = {name: each.copy() for name, each in series.items()}
        preparation = preparations[role]
        scaled, missing = preparation.scaled(raw, design)
        if settings.inspect:
            shifted = scaled if missing is None and settings.all_columns else None
            inspections[role] = _inspection(raw, shifted, preparation, design)
        active = preparation.active.reshape(points, -1).sum(axis=1)
        if missing is not None:
            policy = policy_of(role, settings.missing)
            usable &= usable_rows(missing.reshape(shape).sum(axis=3), active, policy)
        reduced = scaled if settings.all_columns else preparation.reduce(scaled)
        series[role] = reduced.reshape(shape)
        if role == "data" and settings.limits is not None:
            known = (
                reduced
                if missing is None
                else np.where(preparation.reduce(missing), np.nan, reduced)
            )
            spikes = np.asarray(beyond_limits(known, settings.limits).any(axis=2))
            usable[spikes] = False
        if settings.window.masked:
            present = np.ones(scaled.shape) if missing is None else 1.0 - missing
            present = present if settings.all_columns else present[..., preparation.active]
            masks[role] = present.reshape(shape)
    channels = settings.window.channels_of(series)
    if origin is not None and origin.any():
        channels = channels - origin
    if masks:
        mask = settings.window.channels_of(masks)
        channels = np.concatenate([channels * mask, mask], axis=-1)
    if settings.window.harmonics and settings.year:
        waves = harmonics(2 * np.pi * axis.positions() / settings.year, settings.window.harmonics)
        channels = np.concatenate([channels, np.ones((*shape[:3], 1))], axis=-1)
        channels = (waves[:, None, :, None] * channels[..., None, :]).reshape(shape)
    links = usable * (axis.follows().view(np.int8) + np.int8(1))[:, None]
    by_series = (np.ascontiguousarray(np.moveaxis(part, 2, 0)) for part in (channels, links))
    return Samples(*by_series), inspections, int(spikes.sum())


def _inspection(
    raw: Array, shifted: Array | None, guess: Preparation, design: Design
) -> Inspection:
    """Return the inspection of a piece. Without NaN, its `shifted` values spare a second pass."""
    if shifted is not None:
        flat = shifted.reshape(-1, shifted.shape[2])
        if statistics := ColumnStatistics.of_departures(flat, guess.baseline[0]):
            return Inspection({(): statistics}, {}, len(flat))
    return Inspection.of_piece(raw, design)


def _combined(stretch: PartialSums, parts: Sequence[PassResult]) -> PassResult:
    inspections = merge_by_key([part.inspections for part in parts], merge_inspections)
    subsamples = [subsample for part in parts for subsample in part.subsample]
    is_complete, spikes = all(x.is_complete for x in parts), sum(x.spikes for x in parts)
    return PassResult(stretch, inspections, subsamples, is_complete, spikes)


def _join(parts: Sequence[PassResult]) -> PassResult:
    return _combined(join([part.stretch for part in parts]), parts)


def _stack(parts: Sequence[PassResult]) -> PassResult:
    return _combined(stack([part.stretch for part in parts]), parts)
