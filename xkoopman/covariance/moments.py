"""Means and Gram matrices of any parts a and b of the window, and their canonical correlations.

    gram(a, b) = Σ a b* / n - mean(a) mean(b)*

These are block Hankel and Toeplitz matrices of sample covariances, exact for the n windows.
With missing="pairwise", each entry is averaged over the pairs that are present.

With T and T' the whiteners of two parts a and b, their canonical correlations are the singular
values of T* gram(a, b) T'.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import NULL_VARIANCE, Array, adjoint, diagonal, inverse_root, outer, reciprocal
from xkoopman.covariance.kernel import LaggedSums
from xkoopman.covariance.window import Part, Window
from xkoopman.errors import Advice, DataError, Phrase

_UNDERFLOW, _OVERFLOW = 1e-150, 1e150


class Timing(NamedTuple):
    """Where a record lies in the year, which seasonal dynamics need. All on the clock's scale."""

    step: float
    year: float | None
    end: float  # the time of the last row


class WindowSums(NamedTuple):
    """Lagged sums with every product written out. They are larger, but add as plain arrays."""

    size: Array  # (series,): the number of windows
    totals: Array  # (series, span, channel)
    products: Array  # (series, span * channel, span * channel)

    def scaled(self, factors: Array) -> "WindowSums":
        """Return the sums of u times some (series, channel) `factors`."""
        tiled = np.tile(factors, self.totals.shape[1])
        return WindowSums(
            self.size, self.totals * factors[:, None], self.products * outer(tiled, tiled)
        )

    def with_masks(self) -> "WindowSums":
        """Return the sums of complete windows as pairwise sums, whose masks are all 1."""
        series, span, channels = self.totals.shape
        counts = np.broadcast_to(self.size[:, None, None], self.totals.shape)
        totals = np.concatenate([self.totals, counts], axis=2)
        products = np.empty((series, span, 2 * channels, span, 2 * channels), totals.dtype)
        products[..., channels:] = totals[..., None, None]
        products[:, :, channels:] = totals.conj()[:, None, None]
        products[:, :, :channels, :, :channels] = self.products.reshape(
            series, span, channels, span, channels
        )
        return WindowSums(self.size, totals, products.reshape(series, 2 * span * channels, -1))

    def plus(self, other: "WindowSums", where: Array) -> "WindowSums":
        """Return these sums with the `other`'s added, for the series `where` that is asked."""
        return WindowSums(*(x + (y.T * where).T for x, y in zip(self, other, strict=True)))


class Moments:
    """The moments of the windows in `sums`, whose samples are departures from `origin`."""

    oversampling = 1.0  # the rows for each independent one, in a record that was smoothed
    least_variance = NULL_VARIANCE  # Whitening drops directions below this share of the largest.

    def __init__(
        self,
        sums: LaggedSums | WindowSums,
        window: Window,
        origin: Array,
        center: bool,
        timing: Timing | None = None,
        measured: float = 1.0,
    ) -> None:
        self.sums, self.origin, self.timing = sums, origin, timing
        if window.harmonics and isinstance(sums, LaggedSums):
            plain = np.arange(window.summed_channels) < window.channels
            sums = sums.of_channels(plain, np.ones(window.channels))
        if not np.abs(sums.products[:, 0]).max() < _OVERFLOW:
            raise DataError(
                "The powers of the data are too large for double precision.",
                Advice(
                    "Pass {standardize}, or lower {}.",
                    Phrase("the dual's powers", "--powers"),
                    standardize="feature",
                ),
            )
        self.window = window
        self.center = center
        if isinstance(sums, LaggedSums):
            sums = WindowSums(sums.count, sums.totals, all_products(sums))
        # Imputed values are no samples. With pairwise sums, the count is that of pairs.
        self.windows = sums.size
        self.count = sums.size if measured == 1 else np.ceil(sums.size * measured).astype(int)
        self.is_real = np.isrealobj(sums.products)
        self._divisor = np.maximum(sums.size, 1)[:, None, None]
        self._products = sums.products
        self._departure = sums.totals / self._divisor
        self.pairwise_error = np.zeros(len(sums.size))  # the error of a correlation, due to gaps
        # These say whether a channel has no pairs at some lag, and whether two have none at lag 0.
        self.unpaired: Array = np.zeros(len(sums.size), bool)
        self.never_meet: Array = self.unpaired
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

    def _average_over_pairs(self, sums: WindowSums) -> None:
        """Scale the products of the values that are present up to what all windows would give."""
        series, span, _ = sums.totals.shape
        channels, size = self.window.channels, span * self.window.channels
        blocks = self._products.reshape(series, span, 2, channels, span, 2, channels)
        values, with_masks, pairs = (
            blocks[:, :, i, :, :, j].reshape(series, size, size)
            for i, j in ((0, 0), (0, 1), (1, 1))
        )
        pairs = pairs.real.round()
        present = sums.totals[..., channels:].real.round()
        self._departure = sums.totals[..., :channels] * reciprocal(present)
        mean = self._departure.reshape(series, size)
        crossed = with_masks * mean.conj()[:, None]
        centred = values - crossed - adjoint(crossed) + outer(mean, mean) * pairs
        self._products = (centred * reciprocal(pairs) + outer(mean, mean)) * self._divisor
        alive = diagonal(pairs) > 0
        same_channel = np.tile(np.eye(channels, dtype=bool), (span, span)) & outer(alive, alive)
        self.unpaired = ((pairs < 2) & same_channel).any(axis=(1, 2))
        lonely = (pairs < 2) & outer(alive, alive)
        self.never_meet = np.asarray(lonely[:, :channels, :channels].any(axis=(1, 2)))
        at_a_lag = same_channel & ~np.eye(size, dtype=bool)
        mean_pairs = (pairs * at_a_lag).sum(axis=(1, 2)) / np.maximum(at_a_lag.sum(axis=(1, 2)), 1)
        self.count = mean_pairs.round().astype(int)
        added_variance = 1 / np.maximum(self.count, 1) - 1 / self._divisor.ravel()
        self.pairwise_error = np.sqrt(np.maximum(added_variance, 0))

    def covariance(self, part: Part) -> Array:
        """Return a part's Gram matrix with itself.

        Pairwise sums leave it indefinite, so its eigenvalues are raised to their sampling error.
        """
        gram = self.gram(part, part)
        if not self.pairwise_error.any():
            return gram
        scale = self.unit_scale(part)
        sizes, directions = np.linalg.eigh(gram * outer(scale, scale))
        sizes = np.maximum(sizes, self.pairwise_error[:, None] * part.size**0.5)
        directions = directions * reciprocal(scale)[..., None]
        return np.asarray(directions * sizes[:, None] @ adjoint(directions))

    def within(self, window: Window) -> "Moments":
        """Return the moments of a shorter `window`, which starts where each of these does."""
        shorter = copy(self)
        shorter.window = window
        return shorter

    def less(self, loadings: Array) -> "Moments":
        """Return the moments without some factors of unit variance, given their `loadings`."""
        rest = copy(self)
        rest._products = self._products - loadings @ adjoint(loadings) * self._divisor
        return rest

    def about(self, level: Array) -> "Moments":
        """Return the same covariances, with this mean of the features at every position."""
        moved = copy(self)
        if self.center:
            moved._mean = self._mean.astype(np.result_type(self._mean, level))
            moved._mean[..., : len(level)] = level
        return moved

    @property
    def everything(self) -> Part:
        """All the values that were summed, even beyond a shorter window."""
        return Part(slice(0, self._mean.shape[1]), slice(0, self._mean.shape[2]))

    def mean(self, part: Part) -> Array:
        """Return the mean that centring takes from each entry of `part`."""
        mean = _entries(self._mean, part)
        return mean if self.center else np.zeros_like(mean)

    def unit_scale(self, part: Part) -> Array:
        """Return the factors that bring each entry to about unit variance; 0 if it is constant."""
        return _entries(self._unit, part)

    def gram(self, left: Part, right: Part) -> Array:
        """Return the mean product of two parts, as (series, left entry, right entry)."""
        series, span, channels = self._mean.shape
        products = self._products.reshape(series, span, channels, span, channels)
        chosen = products[:, left.positions, left.channels, right.positions, right.channels]
        gram: Array = chosen.reshape(series, left.size, right.size) / self._divisor
        gram -= outer(_entries(self._departure, left), _entries(self._departure, right))
        if not self.center:
            gram += outer(_entries(self._mean, left), _entries(self._mean, right))
        if not self._unit.all():
            gram *= outer(self.unit_scale(left) > 0, self.unit_scale(right) > 0)
        return gram


def _entries(values: Array, part: Part) -> Array:
    return values[:, part.positions, part.channels].reshape(len(values), part.size)


def all_products(sums: LaggedSums) -> Array:
    """Return the sums of products between every two positions of the window.

    Each block is the one before it on its diagonal, less the heads of the runs and plus their
    tails.
    """
    series, span, channels = sums.totals.shape
    size = span * channels
    products = np.empty((series, size, size), sums.products.dtype)
    ends = np.concatenate([sums.tails, sums.heads], axis=1)
    signed = np.concatenate([sums.tails, -sums.heads], axis=1)
    np.matmul(ends.swapaxes(1, 2), signed.conj(), out=products[:, channels:, channels:])
    first_column = sums.products.reshape(series, size, channels)
    products[:, :channels] = first_column.conj().swapaxes(1, 2)
    products[:, :, :channels] = first_column
    for at in range(channels, size, channels):
        products[:, at : at + channels, channels:] += products[:, at - channels : at, :-channels]
    return products


def whitener(moments: Moments, part: Part) -> Array:
    """Return the matrix T for which T* `part` is orthonormal; null directions get zeros."""
    scale = moments.unit_scale(part)
    variances, directions = np.linalg.eigh(moments.covariance(part) * outer(scale, scale))
    floor = moments.least_variance * np.maximum(variances[:, -1:], 1)
    return np.asarray(scale[..., None] * directions * inverse_root(variances, floor)[:, None])


def given_forcing(moments: Moments, start: int) -> Moments:
    """Return the partial moments, with the forcing U from a position on regressed out.

    They are the Schur complement gram(a, b) - gram(a, U) gram(U, U)⁺ gram(U, b).
    """
    if not moments.window.forcings:
        return moments
    inputs = moments.window.inputs(start, moments.window.span)
    return moments.less(moments.gram(moments.everything, inputs) @ whitener(moments, inputs))


def dimensions(whitening: Array) -> Array:
    """Return how many directions a whitener keeps."""
    return np.asarray(np.count_nonzero(whitening.any(axis=1), axis=1))


def noise_edge(moments: Moments, size: Array | int, other_size: Array | int) -> Array:
    """Return the canonical correlation that noise alone exceeds about once in a hundred records.

    For small parts this is near (sqrt(size) + sqrt(other_size)) / sqrt(count). Wachter's form,
    used here, stays below 1.
    """
    samples = np.maximum(moments.count / moments.oversampling, 1)
    angle = sum(np.arcsin(np.sqrt(np.minimum(each / samples, 1))) for each in (size, other_size))
    features = np.maximum(np.minimum(size, other_size) / (moments.window.delays + 1), 1)
    angle = angle * (thresholds.EDGE_MARGIN + thresholds.HANKEL_MARGIN * features ** (-2 / 3))
    # Noise-free dynamics correlate perfectly, and must pass however short the record is.
    return np.asarray(np.minimum(np.sin(np.minimum(angle, np.pi / 2)), 1 - 1e-7))


def count_above_noise(moments: Moments, gram: Array, left: Array, right: Array) -> Array:
    """Count the canonical correlations of `gram`, given each side's whitener, above the edge."""
    correlations = np.linalg.svd(adjoint(left) @ gram @ right, compute_uv=False)
    edge = noise_edge(moments, dimensions(left), dimensions(right))
    return np.asarray(np.count_nonzero(correlations > edge[:, None], axis=1))


def stand_above_noise(moments: Moments, left: Array) -> Array:
    """Return whether each amplitude `left` @ f correlates with the dual beyond chance.

    Without a dual, the next sample takes its place.
    """
    window = moments.window
    instrument = window.dual if window.has_dual else window.samples(window.span - 1, window.span)
    whitening = whitener(moments, instrument)[0]
    # One phase of an oscillation may be clear while the other hides in the noise.
    weights = np.stack([left.real, left.imag], axis=1) if moments.is_real else left[:, None]
    variances, phases = np.linalg.eigh(weights @ moments.covariance(window.now) @ adjoint(weights))
    weights = inverse_root(variances, NULL_VARIANCE)[..., None] * adjoint(phases) @ weights
    correlations = weights @ (moments.gram(window.now, instrument)[0] @ whitening)
    edge = noise_edge(moments, window.now.size, dimensions(whitening[None]))
    return np.asarray(np.linalg.svd(correlations, compute_uv=False)[:, 0] > edge)
