"""Where a forecast starts, and what follows: its mean, its spread, or random paths.

    E x(t + h) = mean + C Aʰ⁻¹ s(t+1)

An *origin* holds the estimate of s(t+1) from the rows up to t and, where it is needed, then the
flattened covariance of that estimate's error.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xkoopman.arrays import Array
from xkoopman.records.axis import Axis
from xkoopman.statespace import kalman
from xkoopman.statespace.kalman import KalmanFilter, Observations
from xkoopman.statespace.system import StateSpace

# A trajectory takes (member, row, value) origins, the (row, lead) times to come, the number of
# paths for each member, and its chunk's index. It gives (path, row, lead, value).
Trajectory = Callable[[Array, Array, int, tuple[int, ...]], Array]


@dataclass(frozen=True)
class Origins:
    """Gives an origin for each row of a stretch of a record.

    A complete window gives it by regression, and any other row by Kalman's filter.
    """

    filter: KalmanFilter
    with_errors: bool

    @property
    def width(self) -> int:
        rank = len(self.filter.system.drift)
        return rank + rank**2 if self.with_errors else rank

    def __call__(self, observed: Array, forced: Array, axis: Axis, wanted: slice) -> Array:
        """Return (member, row, value) for the `wanted` rows of what `series.observe` gave."""
        system, rank = self.filter.system, len(self.filter.system.drift)
        recent = slice(max(wanted.start + 1 - len(system.window_filter.taps), 0), None)
        series = observed["series"][:, recent] - forced[:, recent]
        origins = system.window_filter(series, axis.rows(recent).follows(), at_end=True)
        origins = origins[:, wanted.start - recent.start :]
        times = axis.rows(wanted).positions() + axis.step
        if system.cycle:
            origins = (system.cycle.mixing(system.cycle.phases(times)) @ origins[..., None])[..., 0]
        incomplete = np.asarray(np.isnan(origins).any(axis=2))
        if self.with_errors:
            errors = system.P_start[system.seasons(times)].reshape(len(times), -1)
            origins = np.concatenate([origins, np.tile(errors, (len(origins), 1, 1))], axis=2)
        if not (members := np.flatnonzero(incomplete.any(axis=1))).size:
            return origins
        # The rows after the last incomplete window need no filter.
        needed = slice(wanted.start + np.flatnonzero(incomplete.any(axis=0))[-1] + 1)
        forced = np.broadcast_to(forced, observed["values"].shape)[members, needed]
        seen = Observations.of(observed[members, needed], forced, axis.rows(needed), self.filter)
        filtered = kalman.run(self.filter, seen, smooth=False, drift=system.drift)
        for member, passes in zip(members, filtered, strict=True):
            rows = np.flatnonzero(incomplete[member])
            following = seen.given[wanted.start + rows] + 1
            origins[member, rows, :rank] = passes.a[following]
            if self.with_errors:
                origins[member, rows, rank:] = passes.gains.errors(following).reshape(len(rows), -1)
        return origins


def _errors(origins: Array, system: StateSpace) -> Array:
    rank = len(system.drift)
    return origins[..., rank:].reshape(*origins.shape[:2], rank, rank)


def means(system: StateSpace, origins: Array, times: Array, *_: object) -> Array:
    """Return the expected values. Given a `system`, this and the next three are trajectories."""
    return system.expected(origins[..., : len(system.drift)], times[:, 0], times.shape[1])


def covariances(system: StateSpace, origins: Array, times: Array, *_: object) -> Array:
    """Return the flattened covariance of a forecast's error."""
    errors = system.error_covariances(_errors(origins, system), system.seasons(times).T)
    return errors.reshape(*errors.shape[:3], -1)


def members(
    system: StateSpace,
    seed: int,
    widening: Callable[[Array, Array], Array] | None,
    origins: Array,
    times: Array,
    paths: int,
    index: tuple[int, ...],
) -> Array:
    """Return random paths around the expected values. Any `widening` scales their variance."""
    random = np.random.default_rng([seed, 0, *index])
    errors = system.paths(random, _errors(origins, system), system.seasons(times), paths)
    if widening:
        errors *= np.sqrt(widening(times, np.arange(1, times.shape[1] + 1)))[..., None]
    return np.asarray(means(system, origins, times).repeat(paths, axis=0) + errors)


def stationary_paths(
    system: StateSpace, seed: int, origins: Array, times: Array, paths: int, index: tuple[int, ...]
) -> Array:
    """Return random paths that start from the stationary distribution, whatever the origins."""
    random, seasons = np.random.default_rng([seed, 0, *index]), system.seasons(times)
    start = system.stationary(int(seasons[0, 0]))[None, None]
    return np.asarray(system.paths(random, start, seasons, paths) + system.mean)
