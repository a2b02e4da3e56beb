"""Sums for each column that give its mean, variance, seasons and trend in one read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from xkoopman.numerics.arrays import Array, column_squares, departures, double
from xkoopman.numerics.scratch import scratch


@dataclass(frozen=True)
class Design:
    """What a column's baseline depends on, for each row: a season and some smooth terms."""

    seasons: int
    season: Array | None  # (row,); None where there is one season
    terms: Array  # (row, term)

    @classmethod
    def constant(cls, rows: int) -> "Design":
        return cls(1, None, np.empty((rows, 0)))

    def repeated(self, members: int) -> "Design":
        """For the rows of several members, laid end to end."""
        if members == 1:
            return self
        season = None if self.season is None else np.tile(self.season, members)
        return Design(self.seasons, season, np.tile(self.terms, (members, 1)))

    def season_sums(self, values: Array) -> Array:
        """(row, column) to (season, column)."""
        rows = len(values)
        if self.season is None:
            return np.asarray(np.ones((1, rows)) @ values)
        member_of = scipy.sparse.csr_array(
            (np.ones(rows), (self.season, np.arange(rows))), (self.seasons, rows)
        )
        return np.asarray(member_of @ values)


@dataclass(frozen=True)
class Survey:
    """Sums over the values that are present, taken about `shift` to keep their precision.

    `response` holds the sums of each column times the season indicators, the terms and any
    random probes. `exposure` holds the same sums of 1, then those of each term within each
    season and of each product of terms. It has a single column if it is the same for every
    column that is alive.
    """

    seasons: int
    terms: int
    alive: Array  # (column,): whether any value is present
    shift: Array  # (column,)
    squares: Array  # (column,)
    response: Array
    exposure: Array

    @classmethod
    def of(cls, values: Array, design: Design, probes: Array | None = None) -> "Survey":
        """Survey (row, column) `values`, in which NaN is missing."""
        missing = np.isnan(values, out=scratch("missing", values.shape, bool))
        alive = np.ones(values.shape[1], bool)
        shift = values[0].astype(double(values.dtype))
        present = np.ones((len(values), 1))
        if gappy := missing.any():
            alive = np.asarray(~missing.all(axis=0))
            late = np.flatnonzero(alive & missing[0])
            shift[late] = values[missing[:, late].argmin(axis=0), late]
            shift[~alive] = 0
            live_rows = ~missing.all(axis=1, keepdims=True)
            uniform = missing.size - np.count_nonzero(missing) == live_rows.sum() * alive.sum()
            present = (live_rows if uniform else ~missing).astype(float)
        shifted = departures(values, shift, scratch("departures", values.shape, shift.dtype))
        if gappy:
            np.copyto(shifted, 0, where=missing)
        terms = design.terms
        factors = terms if probes is None else np.concatenate([terms, probes], axis=1)
        exposure = [design.season_sums(present), factors.T @ present]
        exposure += [design.season_sums(term[:, None] * present) for term in terms.T]
        exposure += [(terms * term[:, None]).T @ present for term in terms.T]
        response = [design.season_sums(shifted), terms.T @ shifted]
        if probes is not None:
            operand = shifted
            if probes.dtype == np.float32:
                operand = scratch("single", values.shape, np.float32)
                operand[...] = shifted
            response.append(probes.T @ operand)
        sums = column_squares(shifted), np.concatenate(response), np.concatenate(exposure)
        return cls(design.seasons, terms.shape[1], alive, shift, *sums)

    @property
    def count(self) -> Array:
        return np.asarray(self.exposure[: self.seasons].sum(axis=0) * self.alive)

    @property
    def mean(self) -> Array:
        total = self.response[: self.seasons].sum(axis=0)
        return np.asarray(self.shift + total / np.maximum(self.count, 1))

    def about(self, shift: Array) -> "Survey":
        """The same sums, about another shift."""
        move = (self.shift - shift) * self.alive
        total = self.response[: self.seasons].sum(axis=0)
        squares = self.squares + 2 * (move.conj() * total).real + self.count * np.abs(move) ** 2
        response = self.exposure[: len(self.response)] * move
        response += self.response
        return replace(self, shift=shift, squares=squares, response=response)

    def sketch(self) -> Array:
        """(column, probe): the centred columns' products with the probes."""
        return self.about(self.mean).response[self.seasons + self.terms :].conj().T


def merge_rows(parts: Sequence[Survey]) -> Survey:
    """Merge surveys of the same columns."""
    merged = parts[0]
    for part in parts[1:]:
        shift = np.where(merged.alive, merged.shift, part.shift)
        moved = part.about(shift)
        np.add(moved.response, merged.response, out=moved.response)
        if (merged.alive == part.alive).all():
            exposure = merged.exposure + part.exposure
        else:
            exposure = merged.exposure * merged.alive + part.exposure * part.alive
        alive, squares = merged.alive | part.alive, merged.squares + moved.squares
        merged = replace(moved, alive=alive, squares=squares, exposure=exposure)
    return merged


def merge_columns(parts: Sequence[Survey], order: Array | slice = slice(None)) -> Survey:
    """Put surveys of the same rows side by side, then take their columns in `order`."""
    live = [part for part in parts if part.alive.any()] or parts[:1]
    exposure = live[0].exposure
    if exposure.shape[1] > 1 or not all(np.array_equal(exposure, part.exposure) for part in live):
        exposure = np.concatenate([part.exposure * part.alive for part in parts], axis=1)[:, order]
    joined = (
        np.concatenate([getattr(part, name) for part in parts], axis=-1)[..., order]
        for name in ("alive", "shift", "squares", "response")
    )
    alive, shift, squares, response = joined
    return Survey(parts[0].seasons, parts[0].terms, alive, shift, squares, response, exposure)
