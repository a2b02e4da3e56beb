"""Finding spikes: a few values that lie much further from their neighbours than any others do.

The distances from a running median are sorted. Heavy tails, such as rain's, thin out gradually,
whereas spikes lie beyond a jump.
"""

from typing import NamedTuple

import numpy as np
import scipy

from xkoopman import thresholds
from xkoopman.arrays import Array

_FEWEST_VALUES, _VALUES_IN_A_TAIL = 50, 10


class Spikes(NamedTuple):
    """The spikes of a series, by falling size."""

    rows: Array
    features: Array
    share: float  # of the series' variance
    limit: float  # a distance that tells the spikes from the other values, in the largest's feature


def find_spikes(values: Array, filled: Array) -> Spikes | None:
    """Return any spikes that matter in (member, row, feature) `values`.

    A value that equals its feature's entry of `filled` may stand for a missing one, and is none.
    """
    parts, limits, variance = [], {}, 0.0
    for feature, members in enumerate(np.moveaxis(values, 2, 0)):
        present = ~np.isnan(members)
        series = members[present]  # A running median keeps the step where two runs meet.
        if len(series) < _FEWEST_VALUES:
            continue
        variance += len(series) * float(series.var())
        if not _may_have_spikes(series):
            continue
        distances = np.abs(series - _running_median(series)) * (series != filled[feature])
        spikes, limits[feature] = _beyond_a_jump(distances)
        if spikes.size:
            rows = np.nonzero(present)[1][spikes]
            parts.append(np.stack([distances[spikes], rows, np.full(len(rows), feature)]))
    if not parts:
        return None
    sizes, rows, features = np.hstack(parts)
    if (share := (sizes**2).sum() / variance) < thresholds.NOTABLE_SPIKES:
        return None
    rows, features = (each[np.argsort(-sizes)].astype(int) for each in (rows, features))
    return Spikes(rows, features, float(min(share, 1)), limits[features[0]])


def _beyond_a_jump(distances: Array) -> tuple[Array, float]:
    """Return the places of the distances above the lowest jump, and the middle of that jump.

    In a Pareto tail, k log(d[k] / d[k+1]) is exponential, and its mean is Hill's estimate.
    """
    most = int(thresholds.MOST_SPIKES * len(distances))
    count = 2 * most + _VALUES_IN_A_TAIL
    largest = np.argpartition(-distances, count)[:count]
    largest = largest[np.argsort(-distances[largest])]
    sizes = distances[largest][distances[largest] > 0]
    jumps = np.log(sizes[:-1] / sizes[1:])
    spacings = jumps * np.arange(1, len(sizes))
    for at in np.flatnonzero(jumps[:most] > np.log(thresholds.SPIKE_JUMP))[::-1]:
        tail = spacings[at + 1 :]
        if tail.size and spacings[at] > -np.log(thresholds.CHANCE_OF_A_JUMP) * tail.mean():
            return largest[: at + 1], float(np.sqrt(sizes[at] * sizes[at + 1]))
    return largest[:0], np.inf


def _may_have_spikes(series: Array) -> bool:
    """Return whether any change is far above the usual. That spares most series the median."""
    changes = np.abs(np.diff(series))
    return bool(changes.max() > 6 * np.sqrt(np.mean(np.minimum(changes, 3 * changes.mean()) ** 2)))


def _running_median(series: Array) -> Array:
    if np.iscomplexobj(series):
        return _running_median(series.real) + 1j * _running_median(series.imag)
    return np.asarray(scipy.ndimage.median_filter(series, thresholds.MEDIAN_STEPS, mode="mirror"))
