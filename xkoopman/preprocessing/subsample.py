"""A sample of the prepared series, which the pass over a record keeps beside its sums.

It has rows from all over the record, which show how members differ, and all the last rows,
which show its spectrum, its spikes, and how well a model predicts it. A small record is whole.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xkoopman.arrays import Array, reciprocal, spread_over
from xkoopman.records.axis import Axis
from xkoopman.records.sample import scattered_rows

# These limit the memory and the time that the checks take.
_MOST_LAST_ROWS, _VALUES_OF_A_MEMBER, _VALUES_OF_ALL_MEMBERS = 2**16, 2**18, 2**20
_ROWS_FOR_A_SPECTRUM, _VALUES_FOR_A_SPECTRUM = 2**13, 2**16


class Excerpt(NamedTuple):
    """Consecutive rows of the prepared series, and then of any forcing."""

    values: Array  # (member, row, channel), and NaN where nothing was used
    axis: Axis

    def evenly_spaced(self, most_rows: int) -> Array:
        """Return the last rows with NaN for absent stamps, of as many members as fit in so many."""
        rows = self.axis.padded(most_rows)[1]
        first = np.searchsorted(rows, rows[-1] - most_rows + 1)
        rows = rows[first:] - rows[first]
        return spread_over(self.values[: max(most_rows // (rows[-1] + 1), 1), first:], rows)

    def followed_by(self, later: "Excerpt") -> "Excerpt":
        """Return the last rows of both. There may be a gap between them."""
        members, own = min(len(self.values), len(later.values)), self.axis
        values = np.concatenate([self.values[:members], later.values[:members]], axis=1)
        times = np.concatenate([own.positions(), later.axis.positions()])
        starts = np.flatnonzero(np.abs(np.diff(times, prepend=-np.inf) / own.step - 1) > 0.5)
        axis = replace(own, length=len(times), run_starts=starts, run_positions=times[starts])
        last = slice(-_last_rows(values.shape[2]), None)
        return Excerpt(values[:, last], axis.rows(last))


class Subsample(NamedTuple):
    """Some rows of some members of the prepared series, and then of any forcing."""

    rows: Array
    values: Array  # (member, row, channel), and NaN where nothing was used
    first_member: int = 0

    def at(self, rows: Array) -> "Subsample":
        """Return only those `rows`."""
        places = np.searchsorted(self.rows, rows)
        return Subsample(self.rows[places], self.values[:, places])

    def channels(self, channels: slice) -> "Subsample":
        return Subsample(self.rows, self.values[..., channels])

    def excerpt(self, axis: Axis, for_a_spectrum: bool = False) -> Excerpt:
        """Return the last rows that follow each other; or as many as a spectrum's shape needs."""
        count = int((self.rows - np.arange(len(self.rows)) == axis.length - len(self.rows)).sum())
        if for_a_spectrum:
            count = min(count, _ROWS_FOR_A_SPECTRUM, _VALUES_FOR_A_SPECTRUM // self.values.shape[2])
        last = slice(-max(count, 1), None)
        return Excerpt(self.values[:, last], axis.rows(last))


def member_mean(values: Array) -> tuple[Array, Array]:
    """Return the (row, channel) mean over the members, and which rows have any value.

    In a row that is seen in part, the present values are scaled up to stand for the others too.
    """
    present = ~np.isnan(values)
    counts = present.mean(axis=2).sum(axis=0)
    return np.where(present, values, 0).sum(axis=0) * reciprocal(counts)[:, None], counts > 0


def _last_rows(channels: int) -> int:
    return min(_MOST_LAST_ROWS, _VALUES_OF_A_MEMBER // channels)


def to_keep(length: int, channels: int) -> tuple[Array, int]:
    """Return the rows to keep of a record, and of how many members at most."""
    first = max(length - _last_rows(channels), 0)
    scattered = scattered_rows(length)
    rows = np.concatenate([scattered[scattered < first], np.arange(first, length)])
    return rows, max(_VALUES_OF_ALL_MEMBERS // (len(rows) * channels), 1)


def gather(parts: Sequence[Subsample], rows: Array) -> Subsample:
    """Return the subsample of these `rows`, from `parts` that each hold some members and rows."""
    if len(parts) == 1:
        return parts[0]
    members = max(part.first_member + len(part.values) for part in parts)
    values = np.empty((members, len(rows), parts[0].values.shape[2]), parts[0].values.dtype)
    for part in parts:
        first = np.searchsorted(rows, part.rows[0])
        place = values[part.first_member :][: len(part.values)]
        place[:, first : first + len(part.rows)] = part.values
    return Subsample(rows, values)
