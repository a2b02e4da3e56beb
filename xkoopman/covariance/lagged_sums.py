"""Lagged sums: all that is kept of a set of windows. Those of any two sets add.

count = Σₛ 1,    totals[k] = Σₛ u(s + k),    products[k] = Σₛ u(s + k) u(s)*
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xkoopman.arrays import Array
from xkoopman.execution.plan import total


@dataclass(frozen=True)
class LaggedSums:
    """Sums over the windows u(s), ..., u(s+span-1) of a series of channels u.

    Every array has a leading axis of independent series. Moving a run of windows one step on
    loses its first span-1 samples (a head) and gains its last (a tail), so the products with
    u(s), with the heads and the tails, give the product of any two positions exactly.
    """

    count: Array  # (series,)
    totals: Array  # (series, span, channel): the sum of u(s+k)
    products: Array  # (series, span, channel, channel): the sum of u(s+k) u(s)*
    heads: Array  # (series, end, (span-1) * channel); only the sum of outer products matters
    tails: Array

    def __neg__(self) -> "LaggedSums":
        return LaggedSums(-self.count, -self.totals, -self.products, self.tails, self.heads)

    def shortened(self, span: int) -> "LaggedSums":
        """Return the sums over the first `span` samples of each window."""
        ends = slice((span - 1) * self.totals.shape[2])
        sums = self.totals[:, :span], self.products[:, :span]
        return LaggedSums(self.count, *sums, self.heads[..., ends], self.tails[..., ends])

    def of_channels(self, kept: Array, scale: Array) -> "LaggedSums":
        """Return the sums of the series u[kept] * scale."""
        series, span, channels = self.totals.shape

        def taken(ends: Array) -> Array:
            samples = ends.reshape(series, ends.shape[1], span - 1, channels)[..., kept] * scale
            return np.reshape(samples, (series, ends.shape[1], (span - 1) * len(scale)))

        products = self.products[..., kept, :][..., kept] * np.outer(scale, scale)
        totals = self.totals[..., kept] * scale
        return LaggedSums(self.count, totals, products, taken(self.heads), taken(self.tails))


def add(parts: Sequence[LaggedSums]) -> LaggedSums:
    """Return the sums over the windows of all `parts`."""
    if len(parts) == 1:
        return parts[0]
    heads = np.concatenate([part.heads for part in parts], axis=1)
    heads, tails = _cancel(heads, np.concatenate([part.tails for part in parts], axis=1))
    count = total([part.count for part in parts])
    totals, products = total([x.totals for x in parts]), total([x.products for x in parts])
    return LaggedSums(count, totals, products, compress(heads), compress(tails))


def compress(ends: Array) -> Array:
    """Return rows with the same sum of outer products as `ends`, and not many more than needed."""
    if ends.shape[1] <= 2 * ends.shape[2]:
        return ends
    return np.asarray(np.linalg.qr(ends, mode="r"))


def _cancel(heads: Array, tails: Array) -> tuple[Array, Array]:
    """Return the heads and tails without the equal pairs that cutting a run into tasks left."""
    unmatched: dict[bytes, list[int]] = {}
    for end in range(tails.shape[1]):
        unmatched.setdefault(tails[:, end].tobytes(), []).append(end)
    kept = []
    for end in range(heads.shape[1]):
        if twins := unmatched.get(heads[:, end].tobytes()):
            twins.pop()
        else:
            kept.append(end)
    return heads[:, kept], tails[:, sorted(end for ends in unmatched.values() for end in ends)]
