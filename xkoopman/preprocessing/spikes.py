"""Finding spikes: a few values that lie much further from their neighbours than any others do.

The distances from a running median are sorted. Heavy tails, such as rain's, thin out gradually,
whereas spikes lie beyond a jump.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from xkoopman import thresholds
from xkoopman.arrays import Array
from xkoopman.records.extremes import warn_of_outliers

_FEWEST_VALUES = 50


def find_spikes(values: Array, filled: Array) -> Array | None:
    """Return a mask of the spikes in (member, row, feature) `values`, if there are any that matter.

    A value that equals its feature's entry of `filled` may stand for a missing one, and is none.
    """
    spikes, squares, variance = np.zeros(values.shape, bool), 0.0, 0.0
    for feature, present, series in _by_feature(values, _FEWEST_VALUES):
        variance += len(series) * float(series.var())
        if _may_have_spikes(series):
            distances = _distances(series) * (series != filled[feature])
            found = _beyond_a_jump(distances)
            members, rows = np.nonzero(present)
            spikes[members[found], rows[found], feature] = True
            squares += (distances[found] ** 2).sum()
    return spikes if squares > thresholds.NOTABLE_SPIKES * variance else None


def spike_limits(values: Array) -> Array:
    """Return the distance from which a value of each feature would be a spike among these."""
    limits = np.full(values.shape[2], np.inf)
    for feature, _, series in _by_feature(values, _FEWEST_VALUES):
        tail = 2 * int(thresholds.MOST_SPIKES * len(series)) + thresholds.VALUES_IN_A_TAIL
        sizes = np.sort(_distances(series))[-tail:]
        if sizes[0] > 0:
            by_chance = thresholds.CHANCE_OF_A_JUMP ** -np.log(sizes / sizes[0]).mean()
            jump = max(thresholds.SPIKE_JUMP, by_chance)
            limits[feature] = max(jump * sizes[-1], thresholds.LEAST_SPIKE * series.std())
    return limits


def beyond_limits(values: Array, limits: Array) -> Array:
    """Return a mask of the `values` beyond their `spike_limits`, unless many are."""
    spikes = np.zeros(values.shape, bool)
    for feature, present, series in _by_feature(values, 3):
        if np.ptp(series.real) + np.ptp(series.imag) > limits[feature]:
            found = _distances(series) > limits[feature]
            if found.sum() <= max(thresholds.MOST_SPIKES * len(series), 2):
                spikes[present, feature] = found
    return spikes


def warn_of_spikes(count: int, subject: str = "The data", place: str = "") -> None:
    if count:
        first = f", the first at {place}" if count > 1 else f" at {place}"
        warn_of_outliers(subject, f"{count} spike{'s' * (count > 1)}{first * bool(place)}")


def _by_feature(values: Array, fewest: int) -> Iterator[tuple[int, Array, Array]]:
    """Yield each feature's mask of present values, and those. A median keeps the step at a gap."""
    for feature, members in enumerate(np.moveaxis(values, 2, 0).copy()):
        if np.count_nonzero(present := ~np.isnan(members)) >= fewest:
            yield feature, present, members.ravel() if present.all() else members[present]


def _distances(series: Array) -> Array:
    return np.asarray(np.abs(series - _running_median(series)))


def _beyond_a_jump(distances: Array) -> Array:
    """Return the places of the distances above the lowest jump.

    In a Pareto tail, k log(d[k] / d[k+1]) is exponential, and its mean is Hill's estimate.
    """
    most = int(thresholds.MOST_SPIKES * len(distances))
    count = 2 * most + thresholds.VALUES_IN_A_TAIL
    largest = np.argpartition(-distances, count)[:count]
    largest = largest[np.argsort(-distances[largest])]
    sizes = distances[largest][distances[largest] > 0]
    jumps = np.log(sizes[:-1] / sizes[1:])
    spacings = jumps * np.arange(1, len(sizes))
    for at in np.flatnonzero(jumps[:most] > np.log(thresholds.SPIKE_JUMP))[::-1]:
        tail = spacings[at + 1 :]
        events = np.count_nonzero(np.diff(np.sort(largest[: at + 1])) > 1) + 1  # A storm is one.
        if tail.size and events * jumps[at] > -np.log(thresholds.CHANCE_OF_A_JUMP) * tail.mean():
            return largest[: at + 1]
    return largest[:0]


def _may_have_spikes(series: Array) -> bool:
    """Return whether any change is far above the usual. That spares most series the median."""
    changes = np.abs(np.diff(series))
    return bool(changes.max() > 6 * np.sqrt(np.mean(np.minimum(changes, 3 * changes.mean()) ** 2)))


def _running_median(series: Array) -> Array:
    if np.iscomplexobj(series):
        return _running_median(series.real) + 1j * _running_median(series.imag)
    return np.asarray(scipy.ndimage.median_filter(series, thresholds.MEDIAN_STEPS, mode="mirror"))
