"""Lagged sums: all that is kept of a set of windows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xkoopman.numerics.arrays import Array


@dataclass(frozen=True)
class Sums:
    """Sums over the windows u(s), ..., u(s+span-1) of a series of channels u.

    Every array has a leading axis of independent series. Moving a run of windows one step on
    loses its first span-1 samples (a head) and gains its last (a tail), so the products with
    u(s), with the heads and the tails, give the product of any two positions exactly.
    """

    count: Array  # (series,)
    totals: Array  # (series, span, channel): the sum of u(s+k)
    products: Array  # (series, span, channel, channel): the sum of u(s+k) u(s)*
    heads: Array  # (series, row, (span-1) * channel); only the sum of row products matters
    tails: Array

    def __neg__(self) -> "Sums":
        return Sums(-self.count, -self.totals, -self.products, self.tails, self.heads)

    def shortened(self, span: int) -> "Sums":
        """The sums over the first `span` samples of each window."""
        ends = slice((span - 1) * self.totals.shape[2])
        sums = self.totals[:, :span], self.products[:, :span]
        return Sums(self.count, *sums, self.heads[..., ends], self.tails[..., ends])

    def of_channels(self, kept: Array, scale: Array) -> "Sums":
        """The sums of the series u[kept] * scale."""
        series, span, channels = self.totals.shape

        def ends(rows: Array) -> Array:
            samples = rows.reshape(series, rows.shape[1], span - 1, channels)[..., kept] * scale
            return np.reshape(samples, (series, rows.shape[1], (span - 1) * len(scale)))

        products = self.products[..., kept, :][..., kept] * np.outer(scale, scale)
        totals = self.totals[..., kept] * scale
        return Sums(self.count, totals, products, ends(self.heads), ends(self.tails))


def add(parts: Sequence[Sums]) -> Sums:
    """The sums over the windows of all `parts`."""
    if len(parts) == 1:
        return parts[0]
    heads, tails = _cancel(
        np.concatenate([part.heads for part in parts], axis=1),
        np.concatenate([part.tails for part in parts], axis=1),
    )
    first, rest = parts[0], parts[1:]
    return Sums(
        sum((part.count for part in rest), first.count),
        sum((part.totals for part in rest), first.totals),
        sum((part.products for part in rest), first.products),
        compress(heads),
        compress(tails),
    )


def compress(rows: Array) -> Array:
    """Rows with the same sum of products, never many more of them than there are columns."""
    if rows.shape[1] <= 2 * rows.shape[2]:
        return rows
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _cancel(heads: Array, tails: Array) -> tuple[Array, Array]:
    """Drop the tail and the head that meet where a run was only cut for the work's sake."""
    unmatched: dict[bytes, list[int]] = {}
    for row in range(tails.shape[1]):
        unmatched.setdefault(tails[:, row].tobytes(), []).append(row)
    kept = []
    for row in range(heads.shape[1]):
        if twins := unmatched.get(heads[:, row].tobytes()):
            twins.pop()
        else:
            kept.append(row)
    return heads[:, kept], tails[:, sorted(row for rows in unmatched.values() for row in rows)]
