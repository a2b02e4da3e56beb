"""Means and Gram matrices of any parts of the window, assembled from lagged sums."""

from copy import copy

import numpy as np

from xkoopman.errors import DataError
from xkoopman.numerics.arrays import (
    NULL_VARIANCE,
    Array,
    adjoint,
    diagonal,
    inverse_root,
    outer,
    reciprocal,
)
from xkoopman.numerics.sums import Sums
from xkoopman.numerics.window import Part, Window

_UNDERFLOW, _OVERFLOW = 1e-150, 1e150


class Moments:
    """The moments of the windows in `sums`, whose samples are departures from `origin`."""

    def __init__(self, sums: Sums, window: Window, origin: Array, center: bool) -> None:
        if window.harmonics:
            plain = np.arange(window.summed_channels) < window.channels
            sums = sums.of_channels(plain, np.ones(window.channels))
        if not np.abs(sums.products[:, 0]).max() < _OVERFLOW:
            raise DataError(
                "The powers of the data are too large for double precision. Pass "
                'standardize="feature", or lower the dual\'s powers.'
            )
        self.window = window
        self.center = center
        self.count = sums.count
        self.is_real = np.isrealobj(sums.products)
        self._divisor = np.maximum(sums.count, 1)[:, None, None]
        self._products = all_products(sums)
        self._departure = sums.totals / self._divisor
        self.roughness = np.zeros(len(sums.count))  # the error of a correlation, due to gaps
        self.unpaired = np.zeros(len(sums.count), bool)
        if window.masked:
            self._average_over_pairs(sums)
        self._mean = self._departure + origin[..., None, :]
        square = diagonal(self._products).reshape(self._mean.shape) / self._divisor
        power = square - np.abs(self._departure) ** 2
        if not center:
            power = power + np.abs(self._mean) ** 2
        # A channel that is constant leaves only rounding here, which must not be scaled up.
        unit = inverse_root(power.max(axis=1), NULL_VARIANCE * square.max(axis=1) + _UNDERFLOW)
        self._unit = np.broadcast_to(unit[:, None], self._mean.shape)

    def _average_over_pairs(self, sums: Sums) -> None:
        """Scale the products of the values that are present up to what all windows would give."""
        series, span, _ = sums.totals.shape
        channels, size = self.window.channels, span * self.window.channels
        both = self._products.reshape(series, span, 2, channels, span, 2, channels)
        values, mixed, pairs = (
            both[:, :, i, :, :, j].reshape(series, size, size) for i, j in ((0, 0), (0, 1), (1, 1))
        )
        pairs = pairs.real.round()
        self._departure = sums.totals[..., :channels] * reciprocal(
            sums.totals[..., channels:].real.round()
        )
        mean = self._departure.reshape(series, size)
        crossed = mixed * mean.conj()[:, None]
        centred = values - crossed - adjoint(crossed) + outer(mean, mean) * pairs
        self._products = (centred * reciprocal(pairs) + outer(mean, mean)) * self._divisor
        alive = diagonal(pairs) > 0
        own = np.tile(np.eye(channels, dtype=bool), (span, span)) & outer(alive, alive)
        self.unpaired = ((pairs < 2) & own).any(axis=(1, 2))
        apart = own & ~np.eye(size, dtype=bool)
        self.count = (
            ((pairs * apart).sum(axis=(1, 2)) / np.maximum(apart.sum(axis=(1, 2)), 1))
            .round()
            .astype(int)
        )
        self.roughness = np.sqrt(
            np.maximum(1 / np.maximum(self.count, 1) - 1 / self._divisor.ravel(), 0)
        )

    def covariance(self, part: Part) -> Array:
        """A part's Gram with itself. Gaps leave it indefinite, so it gets their noise floor."""
        gram = self.gram(part, part)
        if not self.roughness.any():
            return gram
        scale = self.unit_scale(part)
        sizes, directions = np.linalg.eigh(gram * outer(scale, scale))
        sizes = np.maximum(sizes, self.roughness[:, None] * part.size**0.5)
        directions = directions * reciprocal(scale)[..., None]
        return np.asarray(directions * sizes[:, None] @ adjoint(directions))

    def within(self, window: Window) -> "Moments":
        """The moments of a shorter `window`, at the start of each of these."""
        shorter = copy(self)
        shorter.window = window
        return shorter

    def mean(self, part: Part) -> Array:
        """What centring takes from each row of `part`."""
        mean = _rows(self._mean, part)
        return mean if self.center else np.zeros_like(mean)

    def unit_scale(self, part: Part) -> Array:
        """The factors that bring each row to about unit variance; 0 for constant rows."""
        return _rows(self._unit, part)

    def gram(self, rows: Part, columns: Part) -> Array:
        """The mean product of two parts: (series, row, column)."""
        series, span, channels = self._mean.shape
        products = self._products.reshape(series, span, channels, span, channels)
        chosen = products[:, rows.positions, rows.channels, columns.positions, columns.channels]
        gram: Array = chosen.reshape(series, rows.size, columns.size) / self._divisor
        gram -= outer(_rows(self._departure, rows), _rows(self._departure, columns))
        if not self.center:
            gram += outer(_rows(self._mean, rows), _rows(self._mean, columns))
        if not self._unit.all():
            gram *= outer(self.unit_scale(rows) > 0, self.unit_scale(columns) > 0)
        return gram


def _rows(values: Array, part: Part) -> Array:
    return values[:, part.positions, part.channels].reshape(len(values), part.size)


def all_products(sums: Sums) -> Array:
    """Walk down the block diagonals: each block is the one before, less heads, plus tails."""
    series, span, channels = sums.totals.shape
    size = span * channels
    products = np.empty((series, size, size), sums.products.dtype)
    ends = np.concatenate([sums.tails, sums.heads], axis=1)
    signed = np.concatenate([sums.tails, -sums.heads], axis=1)
    np.matmul(ends.swapaxes(1, 2), signed.conj(), out=products[:, channels:, channels:])
    first_column = sums.products.reshape(series, size, channels)
    products[:, :channels] = first_column.conj().swapaxes(1, 2)
    products[:, :, :channels] = first_column
    for row in range(channels, size, channels):
        products[:, row : row + channels, channels:] += products[
            :, row - channels : row, :-channels
        ]
    return products
