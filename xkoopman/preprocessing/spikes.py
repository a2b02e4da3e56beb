"""Finding spikes: a few values that lie much further from their neighbours than any others do.

The distances from a running median are sorted. Heavy tails, such as rain's, thin out gradually,
whereas spikes lie beyond a jump.
"""

from typing import NamedTuple

import numpy as np
import scipy

from xkoopman import thresholds
from xkoopman.arrays import Array

_FEWEST_VALUES = 50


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
        count = int(thresholds.MOST_SPIKES * len(series)) + 1
        largest = np.argpartition(-distances, count)[:count]
        largest = largest[np.argsort(-distances[largest])]
        above, below = distances[largest[:-1]], distances[largest[1:]]
        if (jumps := np.flatnonzero((above > thresholds.SPIKE_JUMP * below) & (below > 0))).size:
            spikes = largest[: jumps[-1] + 1]
            limits[feature] = float(np.sqrt(above[jumps[-1]] * below[jumps[-1]]))
            rows = np.nonzero(present)[1][spikes]
            parts.append(np.stack([distances[spikes], rows, np.full(len(rows), feature)]))
    if not parts:
        return None
    sizes, rows, features = np.hstack(parts)
    if (share := (sizes**2).sum() / variance) < thresholds.NOTABLE_SPIKES:
        return None
    rows, features = (each[np.argsort(-sizes)].astype(int) for each in (rows, features))
    return Spikes(rows, features, float(min(share, 1)), limits[features[0]])


def _may_have_spikes(series: Array) -> bool:
    """Return whether any change is far above the usual. That spares most series the median."""
    changes = np.abs(np.diff(series))
    return bool(changes.max() > 6 * np.sqrt(np.mean(np.minimum(changes, 3 * changes.mean()) ** 2)))


def _running_median(series: Array) -> Array:
    if np.iscomplexobj(series):
        return _running_median(series.real) + 1j * _running_median(series.imag)
    return np.asarray(scipy.ndimage.median_filter(series, thresholds.MEDIAN_STEPS, mode="mirror"))
