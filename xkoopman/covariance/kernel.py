"""The one kernel, and the lagged sums that it gives. Those of any two sets of windows add.

    count = Σₛ 1,    totals[k] = Σₛ u(s + k),    products[k] = Σₛ u(s + k) u(s)*

The products are a cross-correlation. They are taken lag by lag as matrix products or, by the
convolution theorem, from the FFTs of segments. `_cheapest` picks the way.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xkoopman import capacity
from xkoopman.arrays import Array
from xkoopman.execution.plan import total
from xkoopman.execution.resources import scratch

_CACHED_VALUES = 2**17
_SMALL_PRODUCT = 10**6
_SPANS_IN_A_CIRCLE = 12
_SHORT_CIRCLE = 16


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


def lagged_sums(series: Array, span: int, starts: Array | None = None) -> LaggedSums:
    """Sum over the windows of `span` samples in `series`.

    `series` is (series, time, channel), finite, and in double precision. `starts` is
    (series, time - span + 1), and marks the windows that count: by default, all.
    """
    batch, length, channels = series.shape
    windows = length - span + 1
    first = series[:, :windows]
    if starts is None:
        count = np.full(batch, windows)
        heads = series[:, None, : span - 1].copy()
        tails = series[:, None, windows:].copy()
    else:
        count = np.count_nonzero(starts, axis=1)
        first = first * starts[..., None]
        edges = np.diff(starts.view(np.int8), axis=1, prepend=np.int8(0), append=np.int8(0))
        heads = _samples_from(series, edges > 0, span - 1)
        tails = _samples_from(series, edges < 0, span - 1)
    changes = [(np.ones(windows) @ first)[:, None], tails.sum(axis=1) - heads.sum(axis=1)]
    correlate = _cheapest(windows, span, channels, starts is not None, np.isrealobj(series))
    flat = (batch, heads.shape[1], (span - 1) * channels)
    totals = np.concatenate(changes, axis=1).cumsum(axis=1)
    heads, tails = compress(heads.reshape(flat)), compress(tails.reshape(flat))
    return LaggedSums(count, totals, correlate(series, first, span), heads, tails)


def _samples_from(series: Array, marks: Array, length: int) -> Array:
    """Return the `length` samples from each mark on, padded with zeros to (series, mark, ...)."""
    which, where = np.nonzero(marks)
    slot = np.arange(len(which)) - np.searchsorted(which, which)
    shape = len(series), slot.max(initial=-1) + 1, length, series.shape[2]
    samples = np.zeros(shape, series.dtype)
    samples[which, slot] = series[which[:, None], where[:, None] + np.arange(length)]
    return samples


def _cheapest(
    windows: int, span: int, channels: int, masked: bool, real: bool = False
) -> Callable[[Array, Array, int], Array]:
    """Return the quickest way to take the products, by costs measured in nanoseconds a value."""
    # Inverting the cross-spectra costs as much as transforming one segment for each channel.
    circles = not masked and windows >= 4 * channels * _SPANS_IN_A_CIRCLE * span
    one_lag = 0.2 if channels == 1 else max(0.4, 0.045 * channels)
    transforms = (4 if circles else 7) + channels * (0.3 + 30 * span / windows)
    if real and not masked and span <= _SHORT_CIRCLE // 2 and windows >= 64 * _SHORT_CIRCLE:
        short = one_lag * (0.9 + span * (span - 1) / (2 * _SHORT_CIRCLE)) + 1 + 48 / channels
        if short < min(span * one_lag, transforms):
            return products_by_short_circles
    if span * one_lag < transforms:
        return products_by_lag
    return products_by_one_fft if circles else products_by_fft


def products_by_lag(series: Array, first: Array, span: int) -> Array:
    """Return the sums of series(s+k) first(s)*, with one matrix product for each lag k."""
    batch, windows, channels = first.shape
    if channels == 1:
        lagged = sliding_window_view(series[..., 0], windows, axis=1)
        return np.asarray(np.vecdot(first.swapaxes(1, 2), lagged)[:, :span, None, None])
    if windows < _SHORT_CIRCLE and span <= _SHORT_CIRCLE:
        lags = [series[:, lag : lag + windows].swapaxes(1, 2) for lag in range(span)]
        return np.asarray(np.stack(lags, axis=1) @ first.conj()[:, None])
    # BLAS has kernels for small products that skip its copying, and are up to three times faster.
    height = min(_SMALL_PRODUCT // channels**2, 2048)
    height = height if height >= 2 * channels and channels > 1 and height < windows else windows
    whole = windows // height * height
    lagged = sliding_window_view(series, height, axis=1)
    lagged = np.moveaxis(sliding_window_view(lagged, span, axis=1)[:, :whole:height], 4, 2)
    early = first[:, :whole].conj().reshape(batch, -1, 1, height, channels)
    products = (lagged @ early).sum(axis=1)
    if whole < windows:
        products += products_by_lag(series[:, whole:], first[:, whole:], span)
    return np.asarray(products)


def products_by_fft(series: Array, first: Array, span: int) -> Array:
    """Return the same sums, from cross-spectra that are added over segments and inverted once."""
    batch, windows, channels = first.shape
    size = _power_of_two(min(4 * span, windows + span))
    hop = size - span + 1
    stride = hop * _segments_at_a_time(size, batch, channels)
    pairs = (
        (
            _segments(
                series[:, start : start + stride + span - 1], hop, size, size, "late segments"
            ),
            _segments(first[:, start : start + stride], hop, hop, size, "early segments"),
        )
        for start in range(0, windows, stride)
    )
    return _circular_products(pairs, span)


def products_by_one_fft(series: Array, first: Array, span: int) -> Array:
    """Return the same sums where every window counts, at half the cost.

    Each long segment is correlated with itself in a circle. That pairs its end with its own start
    instead of the next segment's, which short transforms then put right.
    """
    batch, windows, channels = first.shape
    size, halo = _power_of_two(_SPANS_IN_A_CIRCLE * span), span - 1
    whole = windows // size * size
    segments = series[:, :whole].reshape(batch, -1, size, channels)
    starts = sliding_window_view(series, halo, axis=1)[:, : whole + 1 : size].swapaxes(2, 3)
    shape = *segments.shape[:2], _power_of_two(2 * halo), channels
    late, early = np.zeros((2, *shape), series.dtype)
    early[:, :, :halo] = segments[:, :, -halo:]
    late[:, :, halo : 2 * halo] = np.diff(starts, axis=1)
    stride = _segments_at_a_time(size, batch, channels)
    groups = (segments[:, at : at + stride] for at in range(0, segments.shape[1], stride))
    products = _circular_products(((group, group) for group in groups), span)
    products += _circular_products([(late, early)], span)
    if whole < windows:
        correlate = _cheapest(windows - whole, span, channels, masked=True)
        products += correlate(series[:, whole:], first[:, whole:], span)
    return np.asarray(products)


def products_by_short_circles(series: Array, first: Array, span: int) -> Array:
    """Return the same sums for many real channels and few lags, at about the cost of one lag.

    Segments are so short that a matrix transforms them. With u and v their cosine and sine parts,
    the products u v' and (u + v) (u + v)' give a whole cross-spectrum.
    """
    batch, windows, channels = first.shape
    size, half = _SHORT_CIRCLE, _SHORT_CIRCLE // 2
    whole = windows // size * size
    angles = 2 * np.pi * np.outer(np.arange(half + 1), np.arange(size)) / size
    cos, sin = np.cos(angles), np.sin(angles[1:half])
    transform = np.vstack([cos, sin])
    products, squares, mixed = (
        np.zeros((batch, n, channels, channels)) for n in (span, half + 1, half - 1)
    )
    for cut in range(0, whole, size * capacity.SHORT_CIRCLES):
        stop = min(cut + size * capacity.SHORT_CIRCLES, whole)
        segments = series[:, cut:stop].reshape(batch, -1, size, channels)
        parts = scratch("circles", (batch, size, segments.shape[1], channels), float)
        np.matmul(transform, segments, out=parts.swapaxes(1, 2))
        mixed += parts[:, 1:half].swapaxes(2, 3) @ parts[:, half + 1 :]
        parts[:, 1:half] += parts[:, half + 1 :]
        squares += parts[:, : half + 1].swapaxes(2, 3) @ parts[:, : half + 1]
        for at in range(span - 1):  # a circle pairs its end with its own start, and not the next
            change = np.diff(series[:, cut + at : stop + at + 1 : size], axis=1).swapaxes(1, 2)
            for lag in range(at + 1, span):
                products[:, lag] += change @ segments[:, :, size + at - lag]
    squares[:, 1:half] = 2 * (squares[:, 1:half] - mixed - mixed.swapaxes(2, 3))
    spectra = np.concatenate([squares, 2 * (mixed.swapaxes(2, 3) - mixed)], axis=1)
    inverse = transform.T[:span] / size
    products += (inverse @ spectra.reshape(batch, size, -1)).reshape(products.shape)
    if whole < windows:
        products += products_by_lag(series[:, whole:], first[:, whole:], span)
    return products


def _circular_products(pairs: Iterable[tuple[Array, Array]], span: int) -> Array:
    """Return the circular cross-correlation of pairs of (series, segment, time, channel) arrays."""
    parts: Any = 0
    for late, early in pairs:
        spectra = _spectra(late, "late spectra")
        if early is late:  # BLAS multiplies small matrices faster if they are distinct.
            others = scratch("early spectra", spectra.shape, float)
            others[...] = spectra
        else:
            others = _spectra(early, "early spectra")
        left, right = spectra.transpose(0, 2, 3, 1), others.transpose(0, 2, 1, 3)
        out = scratch("cross", (*left.shape[:3], right.shape[3]), float)
        parts += np.matmul(left, right, out=out)
    products = parts.view(complex)
    cross = np.conjugate(products[..., ::2, :] - 1j * products[..., 1::2, :])
    inverse = np.fft.ifft if np.iscomplexobj(late) else np.fft.irfft
    return inverse(cross, late.shape[2], axis=1)[:, :span].copy()


def _spectra(segments: Array, purpose: str) -> Array:
    """Return the transforms along time, with a channel's real and imaginary parts side by side."""
    batch, count, size, channels = segments.shape
    real = np.isrealobj(segments)
    out = scratch(purpose, (batch, count, size // 2 + 1 if real else size, channels), complex)
    (np.fft.rfft if real else np.fft.fft)(segments, axis=2, out=out)
    return out.view(float)


def _segments_at_a_time(size: int, batch: int, channels: int) -> int:
    return max(16, 2 * channels, _CACHED_VALUES // (size * channels * batch))


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _segments(series: Array, hop: int, length: int, size: int, purpose: str) -> Array:
    """Cut segments of `length` samples, `hop` apart, and pad each with zeros to `size`."""
    batch, samples, channels = series.shape
    count = -((length - hop - samples) // hop)
    segments = scratch(purpose, (batch, count, size, channels), series.dtype)
    segments[:, :-1, length:] = segments[:, -1] = 0
    if count > 1:
        whole = sliding_window_view(series, length, axis=1)[:, ::hop][:, : count - 1]
        segments[:, :-1, :length] = whole.swapaxes(2, 3)
    last = series[:, (count - 1) * hop :]
    segments[:, -1, : last.shape[1]] = last
    return segments
