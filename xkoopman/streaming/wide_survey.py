"""The survey of a wide record, which also improves a guess at its EOFs.

With B the values, Q the guess and P what removes seasons and trend, the better guess is B* P B Q.
The series B Q are probes of the survey, and P is applied to its sums afterwards.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from xkoopman.numerics.arrays import Array
from xkoopman.numerics.regression import regress
from xkoopman.numerics.survey import Survey, side_by_side
from xkoopman.streaming.axis import Axis
from xkoopman.streaming.execution import Runner
from xkoopman.streaming.findings import Findings, from_patches, merge_findings
from xkoopman.streaming.head import Guess
from xkoopman.streaming.plan import WIDE_FOLD, Call, Fold, Shared
from xkoopman.streaming.record import Record, Region, RegionValues
from xkoopman.streaming.record_matrix import RecordMatrix
from xkoopman.streaming.region_matrix import Operand, RegionMatrix
from xkoopman.streaming.regions import taken_pieces, wide_regions

_SEED = 0


def survey_wide(record: Record, axis: Axis, runner: Runner) -> Findings:
    """Survey a field in any layout."""
    parts = [
        Call(_surveyed, record.read(each, True), axis.rows(each.rows), each, record.is_single)
        for each in wide_regions(record)
    ]
    return _whole(record, parts, None, runner)


def survey_and_improve(
    record: Record, axis: Axis, guess: Guess, count: int, runner: Runner
) -> tuple[Findings, Array]:
    """The findings, and `count` better patterns. Tiles need a read for the probes first."""
    everything = np.ones((record.members, record.length), bool)
    matrix = RecordMatrix(record, replace(axis, describe=None), guess.centring, everything, runner)
    directions, single = guess.patterns * guess.scale[:, None], record.is_single
    # Random series find what the first rows lack. They belong to rows, and not to chunks.
    shape = record.members, record.length, count - directions.shape[1]
    probes = np.random.default_rng(_SEED).standard_normal(shape).astype(record.dtype)
    if matrix.spans_features:
        shared = Shared(matrix.operand(directions)), Shared(guess.mean)
        parts = [
            Call(
                _probed,
                matrix.part(each, inspect=True),
                *shared,
                probes[each.members, each.rows],
                axis.rows(each.rows),
                each,
            )
            for each in matrix.regions
        ]
    else:
        if directions.size:
            probes = np.concatenate([matrix.times(directions)[0], probes], axis=2)
        parts = [
            Call(
                _surveyed,
                record.read(each, True),
                axis.rows(each.rows),
                each,
                single,
                probes[each.members, each.rows],
                guess.mean[record.columns(each)],
            )
            for each in matrix.regions
        ]
    del directions
    findings = _whole(record, parts, guess.mean, runner)
    probes = _real(from_patches(findings.probes, record) if findings.probes else probes)
    probes[findings.present[0, 0].ravel() == 0] = np.nan
    with np.errstate(all="ignore"):  # bad values are reported next
        levels, slopes, _ = regress(Survey.of(probes, axis.design().repeated(record.members)))
        better = findings.survey.against_residuals(np.nan_to_num(np.vstack([levels, slopes])))
        if record.dtype.kind == "c":
            better = better[:, ::2].conj() + 1j * better[:, 1::2].conj()
    return replace(findings, probes={}), better


def _real(probes: Array) -> Array:
    """(row, probe), with the parts of a complex probe side by side."""
    return np.ascontiguousarray(probes).view(float).reshape(probes[..., 0].size, -1)


def _groups(width: int, near: Array | None) -> list[Array]:
    """The columns that had values in the first rows, and the others.

    The others are mostly land. They get sums only where a region finds values in them.
    """
    seen = np.ones(width, bool) if near is None else ~np.isnan(near)
    return [np.flatnonzero(seen), np.flatnonzero(~seen)]


def _whole(
    record: Record, parts: list[Call[Findings]], near: Array | None, runner: Runner
) -> Findings:
    found = runner.run(Fold(merge_findings, parts, WIDE_FOLD), "means and gaps")
    places, every = {}, np.arange(record.features)
    for region in {each.tile: each for each in wide_regions(record)}.values():
        own = every[record.columns(region)]
        for group, columns in enumerate(_groups(len(own), None if near is None else near[own])):
            places[(*region.tile, group)] = own[columns]
    placed = ((places[key], found.surveys.pop(key)) for key in list(found.surveys))
    found.surveys[()] = side_by_side(placed, record.features, record.is_single)
    present = from_patches(found.present, record)
    return replace(found, live_rows=int(np.count_nonzero(present)), present={(0, 0): present})


def _probed(
    matrix: RegionMatrix, directions: Operand, near: Array, random: Array, axis: Axis, place: Region
) -> Findings:
    probes = np.concatenate([matrix.times(directions), random], axis=2)
    found = _surveyed(matrix.region, axis, place, matrix.dtype == np.float32, probes, near)
    return replace(found, probes={place.corner: probes})


def _surveyed(
    region: RegionValues,
    axis: Axis,
    place: Region,
    single: bool,
    probes: Array | None = None,
    near: Array | None = None,
) -> Findings:
    members, length, width = region.values.shape
    design = axis.design().repeated(members)
    if probes is not None:
        probes = _real(probes).astype(np.float32 if single else float, copy=False)
    live = ~np.isnan(np.fmax.reduce(region.values, axis=(0, 1)))
    live[0] |= not live.any()  # which gives the sums their shape
    present = np.full(members * length, np.count_nonzero(live), np.int32)

    def pieces(group: Array) -> Iterator[tuple[Array, Survey]]:
        for columns, values in taken_pieces(region.values, group[live[group]]):
            flat = values.reshape(len(present), -1)
            about = None if near is None else near[columns]
            found = Survey.of(flat, design, probes, about, passing=True)
            if (found.count < len(flat)).any():
                present[...] -= np.isnan(flat).sum(axis=1, dtype=np.int32)
            yield group.searchsorted(columns), found

    surveys = {
        (*place.tile, number): side_by_side(pieces(group), len(group), single)
        for number, group in enumerate(_groups(width, near))
        if live[group].any()
    }
    return Findings(surveys, region.extremes, 0, {place.corner: present.reshape(members, length)})
