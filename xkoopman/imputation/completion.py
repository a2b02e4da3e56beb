"""Completing a record of any size: by an autoregression of its features, or of their factors.

The model is learned from a sample, and the holes are then drawn a piece at a time. Sample, pieces
and seeds follow from the shapes alone, so no chunking changes a draw. Large lazy data stays lazy.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xkoopman import capacity
from xkoopman.arrays import Array
from xkoopman.covariance.record_sums import RecordSums
from xkoopman.covariance.stretches import FOLLOWS, UNUSABLE
from xkoopman.covariance.window import Part
from xkoopman.execution.plan import Call, Shared, Values
from xkoopman.execution.runner import Runner
from xkoopman.imputation.autoregression import HIGHEST_ORDER, LARGEST_SIZE, Holes, Lagged
from xkoopman.imputation.factors import Factors, fitted_factors
from xkoopman.records.loading import gathered, is_small, loaded
from xkoopman.records.record import Record, Region, RegionValues
from xkoopman.records.regions import column_pieces, with_halos

# A sample or a piece takes several arrays of about this size.
_FEWEST_ROWS = 64
_SAMPLED_STRETCHES = 8
_LONGEST_HALO = 256  # This is longer than any hole.

# This takes the holes of a piece, and gives (row, value) for its rows.
_Work = Callable[[Holes, np.random.Generator], Array]


class Rows(NamedTuple):
    """What is known of each row of a record."""

    kept: Array  # (member, row): whether it has values, or lies in a hole that is to be filled
    follows: Array  # (member, row): whether it comes one step after a row that is kept
    seasons: Array  # (row,): all 0, unless the dynamics follow them


def completed(
    arrays: Sequence[Values], active: list[Array], rows: Rows, factors: int | None, runner: Runner
) -> tuple[list[Values], float]:
    """Return the `arrays` with a draw for each NaN in `active` columns, and the measured share.

    They are (member, row, column) with NaN. The first is the data, which is drawn through so many
    common `factors` if a number is given.
    """
    record, cells = _at_hand(arrays, runner), np.flatnonzero(active[0])
    if factors is None:
        values, shares = _drawn(record, np.concatenate(active), rows, runner)
        return _like(arrays, values), float(shares[: len(cells)].mean())

    random, data = np.random.default_rng(0), Record(record.arrays[:1])
    factors, kept = min(factors, len(cells) // 2), np.flatnonzero(rows.kept)
    size = min(max(capacity.IMPUTED // max(len(cells), factors**2), 4 * _FEWEST_ROWS), len(kept))
    picks = np.divmod(
        np.sort(np.random.default_rng(1).choice(kept, size, replace=False)), record.length
    )
    sample = gathered(data, *picks, runner)[:, cells].astype(data.dtype, copy=False)
    model = fitted_factors(sample, factors, random)
    count = model.loadings.shape[1]
    size = capacity.IMPUTED // max(4 * record.features, count**2)
    scores = _in_pieces(partial(_scores, model, cells), data, rows, size, 0, count, 1)
    narrow = _at_hand([scores, *record.arrays[1:]], runner)
    values, shares = _drawn(
        narrow, np.concatenate([np.ones(count, bool), *active[1:]]), rows, runner
    )
    scores, *others = _like(narrow.arrays, values)
    work, both = partial(_from_factors, model, cells), Record((*data.arrays, scores))
    values = _in_pieces(work, both, rows, size, _FEWEST_ROWS // 8, data.features, 3)
    return [*_at_hand([values], runner).arrays, *others], float(shares[:count].mean())


def continued(
    sums: RecordSums, arrays: Sequence[Values], rows: Rows, runner: Runner
) -> tuple[list[Values], float]:
    """Return the same for the prepared series of an update.

    It may be short, so the autoregression is that of the `sums`, whose last rows lead into it.
    """
    window, links, channels = sums.window, sums.tail.links[0], sum(x.shape[2] for x in arrays)
    steps = max(min(window.span, LARGEST_SIZE // channels, HIGHEST_ORDER), 2)
    moments, part = replace(sums, center=True).moments(), Part(slice(0, steps), slice(0, channels))
    annual = Lagged(moments.mean(part)[0, :channels], moments.gram(part, part)[0], moments.count[0])
    tail = sums.tail.values[0, ..., :channels] + sums.origin[0, :channels]
    joined = np.concatenate([tail, np.concatenate(arrays, axis=2)], axis=1)
    kept = np.hstack([links != UNUSABLE, rows.kept])
    follows = np.hstack([links == FOLLOWS, rows.follows]) & np.roll(kept, 1, axis=1)
    rows = Rows(kept, follows, np.pad(rows.seasons, (links.shape[1], 0), "edge"))
    record, everything = _at_hand([joined], runner), np.ones(channels, bool)
    values, shares = _drawn(record, everything, rows, runner, annual, sums.length)
    return _like(arrays, values[:, links.shape[1] :]), float(shares[: window.features].mean())


def _at_hand(arrays: Sequence[Values], runner: Runner) -> Record:
    """Return the record of these arrays, in memory if it is small."""
    record = Record(tuple(arrays))
    return loaded(record, runner) if is_small(record) else record


def _like(arrays: Sequence[Values], values: Values) -> list[Values]:
    """Return the columns of `values`, split and typed as those of the `arrays` are."""
    stops = np.cumsum([each.shape[2] for each in arrays])
    parts = (values[..., stop - x.shape[2] : stop] for x, stop in zip(arrays, stops, strict=True))
    return [
        part if x.dtype.kind == "c" else part.real for part, x in zip(parts, arrays, strict=True)
    ]


def _drawn(
    record: Record,
    active: Array,
    rows: Rows,
    runner: Runner,
    annual: Lagged | None = None,
    seed: int = 2,
) -> tuple[Values, Array]:
    """Return a narrow record with its holes drawn, and each active column's measured share."""
    size = int(np.clip(capacity.IMPUTED // active.sum() ** 2, _FEWEST_ROWS, capacity.IMPUTED_ROWS))
    picks = kept = np.flatnonzero(rows.kept)
    if len(kept) > size:
        length = size // _SAMPLED_STRETCHES
        starts = np.linspace(0, len(kept) - length, _SAMPLED_STRETCHES).astype(int)
        picks = kept[starts[:, None] + np.arange(length)].ravel()
    members, places = np.divmod(picks, record.length)
    follows = rows.follows[members, places] & (np.diff(picks, prepend=-2) == 1) & (places > 0)
    some = gathered(record, members, places, runner)[:, active].astype(record.dtype, copy=False)
    sample = Holes(some, follows, rows.seasons[places] if rows.seasons.any() else None)
    random = np.random.default_rng(0)
    annual = annual or sample.learned(random)
    work = partial(_from_autoregression, annual, sample.by_season(annual, random), active)
    halo = min(size // 4, _LONGEST_HALO)
    values = _in_pieces(work, record, rows, size, halo, record.features, seed)
    return values, sample.measured_shares


def _from_autoregression(
    annual: Lagged,
    by_season: dict[int, Lagged],
    active: Array,
    piece: Holes,
    random: np.random.Generator,
) -> Array:
    values = piece.values.copy()
    values[:, active] = replace(piece, values=values[:, active]).filled(annual, by_season, random)
    return values


def _scores(model: Factors, cells: Array, piece: Holes, random: np.random.Generator) -> Array:
    return model.scores(piece.values[:, cells], random)


def _from_factors(model: Factors, cells: Array, piece: Holes, random: np.random.Generator) -> Array:
    """Return the data's columns of a piece, which has the completed scores after them."""
    values, scores = np.split(piece.values.copy(), [-model.loadings.shape[1]], axis=1)
    for cut in column_pieces(len(values), len(cells)):
        own, data = model.of_cells(cut), values[:, cells[cut]]
        # What the factors leave of each cell is red noise. The cells are laid end to end, as runs.
        common, spread = own.common_part(scores), np.sqrt(own.noise)
        rest = Holes(
            ((data - common) / spread).T.reshape(-1, 1), np.tile(piece.follows, len(spread))
        )
        drawn = common + rest.as_red_noise(random).reshape(len(spread), -1).T * spread
        values[:, cells[cut]] = np.where(np.isnan(data), drawn, data)
    return values


def _in_pieces(
    work: _Work, record: Record, rows: Rows, size: int, halo: int, width: int, seed: int
) -> Values:
    """Return the (member, row, width) result of the `work` on pieces of about `size` rows."""
    shared = Shared(work)

    def step(near: Region, wanted: slice) -> Call[Array]:
        place = near.members, near.rows
        own = Rows(rows.kept[place], rows.follows[place], rows.seasons[near.rows])
        seeds = seed, near.members.start, near.rows.start + wanted.start
        return Call(_worked, shared, record.read(near), own, wanted, width, seeds)

    return with_halos(record, (max(size, _FEWEST_ROWS), halo, halo, 0), step, width, record.dtype)


def _worked(
    work: _Work, region: RegionValues, rows: Rows, wanted: slice, width: int, seed: tuple[int, ...]
) -> Array:
    result = np.full((*rows.kept.shape, width), np.nan, region.values.dtype)
    if (places := np.nonzero(rows.kept)[1]).size:
        piece = Holes(
            region.values[rows.kept], rows.follows[rows.kept] & (places > 0), rows.seasons[places]
        )
        result[rows.kept] = work(piece, np.random.default_rng(seed))
    return result[:, wanted]
