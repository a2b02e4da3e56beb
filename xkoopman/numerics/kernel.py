"""The one kernel: lagged sums of a stretch of samples, by matrix products or block FFTs."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xkoopman.numerics.arrays import Array
from xkoopman.numerics.sums import Sums, compress

_CACHED_VALUES = 2**16


def lagged_sums(series: Array, span: int, starts: Array | None = None) -> Sums:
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
        turns = np.diff(starts.view(np.int8), axis=1, prepend=np.int8(0), append=np.int8(0))
        heads = _samples_from(series, turns > 0, span - 1)
        tails = _samples_from(series, turns < 0, span - 1)
    changes = [(np.ones(windows) @ first)[:, None], tails.sum(axis=1) - heads.sum(axis=1)]
    correlate = products_by_fft if _fft_is_cheaper(windows, span, channels) else products_by_lag
    flat = (batch, heads.shape[1], (span - 1) * channels)
    return Sums(
        count,
        np.concatenate(changes, axis=1).cumsum(axis=1),
        correlate(series, first, span),
        compress(heads.reshape(flat)),
        compress(tails.reshape(flat)),
    )


def _samples_from(series: Array, marks: Array, length: int) -> Array:
    """The `length` samples from each mark on, padded with zeros to (series, mark, ...)."""
    which, where = np.nonzero(marks)
    slot = np.arange(len(which)) - np.searchsorted(which, which)
    samples = np.zeros(
        (len(series), slot.max(initial=-1) + 1, length, series.shape[2]), series.dtype
    )
    samples[which, slot] = series[which[:, None], where[:, None] + np.arange(length)]
    return samples


def _fft_is_cheaper(windows: int, span: int, channels: int) -> bool:
    """Compare measured costs, in nanoseconds for each value."""
    one_lag = 0.2 if channels == 1 else max(1.2, 0.06 * channels)
    return windows >= 2 * span and span * one_lag > 9 + 0.45 * channels


def products_by_lag(series: Array, first: Array, span: int) -> Array:
    """The sums of series(s+k) first(s)*, with one matrix product for each lag k."""
    lagged = sliding_window_view(series, first.shape[1], axis=1)[:, :span]
    return np.asarray(lagged @ first.conj()[:, None])


def products_by_fft(series: Array, first: Array, span: int) -> Array:
    """The same sums, from cross-spectra that are added over blocks and inverted once."""
    batch, windows, channels = first.shape
    size = 1 << (min(4 * span, windows + span) - 1).bit_length()
    hop = size - span + 1
    forward, inverse = (
        (np.fft.fft, np.fft.ifft) if np.iscomplexobj(series) else (np.fft.rfft, np.fft.irfft)
    )
    stride = hop * max(16, channels, _CACHED_VALUES // (size * channels * batch))
    cross: Array = np.zeros(())
    for start in range(0, windows, stride):
        early = forward(_blocks(first[:, start : start + stride], hop, hop, size), axis=2)
        stop = start + stride + span - 1
        late = forward(_blocks(series[:, start:stop], hop, size, size), axis=2)
        np.conjugate(early, out=early)
        cross = cross + late.transpose(0, 2, 3, 1) @ early.transpose(0, 2, 1, 3)
    return inverse(cross, size, axis=1)[:, :span].copy()


def _blocks(series: Array, hop: int, length: int, size: int) -> Array:
    """Cut blocks of `length` samples, `hop` apart, and pad each with zeros to `size`."""
    batch, samples, channels = series.shape
    count = -((length - hop - samples) // hop)
    blocks = np.zeros((batch, count, size, channels), series.dtype)
    if count > 1:
        whole = sliding_window_view(series, length, axis=1)[:, ::hop][:, : count - 1]
        blocks[:, :-1, :length] = whole.swapaxes(2, 3)
    last = series[:, (count - 1) * hop :]
    blocks[:, -1, : last.shape[1]] = last
    return blocks
