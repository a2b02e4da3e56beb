"""Kalman's filter and the fixed-interval smoother, for a series with any values missing.

With the matrices of `gains`, y for what was seen and a for the predicted state, the forward pass is

    w = precision (y - C a),    a ← A a + gain (y - C a)

and the backward pass, in the modified Bryson–Frazier form, is

    u(t) = w(t) - gain* r(t),    r(t-1) = C* u(t) + A* r(t)

Then E[x(t) | all rows] = C a + G u + M* r(t). The filter alone has r = 0.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from xkoopman.arguments import LIMITS
from xkoopman.arrays import Array, adjoint, spread_over
from xkoopman.records.axis import Axis
from xkoopman.statespace.gains import Coverage, Gains, KalmanFilter
from xkoopman.statespace.recursion import Varying, recursion

_SETTLING_ROWS = 300
_BATCH_VALUES = 2**20


class Observations(NamedTuple):
    """Evenly spaced rows, as the filter takes them."""

    anomalies: Array  # (member, row, feature), NaN where nothing was seen
    overlaps: Array | None  # with EOFs: (member, row) objects, which are S in rows seen in part
    seasons: Array  # (row,)
    given: Array  # where the given rows lie among these

    @classmethod
    def of(cls, observed: Array, forced: Array, axis: Axis, kalman: KalmanFilter) -> "Observations":
        """Take the mean and the `forced` part off what `series.observe` gave.

        Absent stamps become rows of which nothing was seen, as many as the filter can remember.
        One more such row follows the last, for the state that a forecast starts from.
        """
        longest = max(min(kalman.memory, LIMITS["steps"]), len(kalman.system.window_filter.taps))
        axis, given = axis.padded(int(longest) + 1)
        rows, overlaps = np.append(given, axis.length), None
        anomalies = observed["values"] - (kalman.system.mean + forced)
        if kalman.outside is not None:
            overlaps = np.zeros((len(observed), axis.length + 1), object)
            overlaps[:, given] = observed["overlaps"]
        anomalies = np.pad(anomalies, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
        seasons = np.zeros(axis.length + 1, np.intp)
        if kalman.system.cycle:
            seasons = kalman.system.seasons(axis.positions(np.arange(len(seasons))))
        return cls(spread_over(anomalies, rows), overlaps, seasons, given)

    def coverage(self, member: int) -> Coverage:
        """Return S for each row of one member."""
        present = ~np.isnan(self.anomalies[member])
        gappy, features = ~present.all(axis=1), present.shape[1]
        if self.overlaps is None:
            patterns, table = np.zeros(len(gappy), int), np.vstack([[1] * features, present[gappy]])
            patterns[gappy] = np.arange(1, len(table))
            return Coverage(self.seasons, patterns, table)
        partial = ~gappy & np.fromiter(map(np.ndim, self.overlaps[member]), bool)
        table = np.stack([np.eye(features), 0 * np.eye(features), *self.overlaps[member, partial]])
        return Coverage(self.seasons, np.where(partial, partial.cumsum() + 1, gappy), table)


class Passes(NamedTuple):
    """The (row, ...) vectors of both passes over one series."""

    gains: Gains
    seen: Array  # y, with 0 where nothing was seen
    a: Array
    u: Array
    r: Array
    r_before: Array  # r(t-1); for the filter alone, as if t were the last row

    @property
    def predicted(self) -> Array:
        """C a, the mean of x given the rows before it."""
        return Varying(self.gains.filter.system.C, self.gains.coverage.seasons) @ self.a

    @property
    def expected(self) -> Array:
        """The conditional mean of x, which is x itself in complete rows."""
        kalman, rows = self.gains.filter, np.flatnonzero(self.gains.coverage.patterns)
        seasons, r, u = self.gains.coverage.seasons[rows], self.r[rows], self.u[rows]
        a, c = Varying(kalman.system.A, seasons), Varying(kalman.system.C, seasons)
        cross = Varying(self.gains.cross.table, self.gains.cross.entries[rows])
        noises = Varying(kalman.noise[:, r.shape[1] :], seasons) @ np.hstack([r, u])
        expected = self.seen.astype(noises.dtype)
        expected[rows] = c @ (self.a[rows] + cross @ u) + cross.adjoint @ (a.adjoint @ r) + noises
        return expected

    @property
    def states(self) -> Array:
        """The conditional mean of s, which is a + P r(t-1)."""
        count = self.a.size * self.a.shape[1] // _BATCH_VALUES + 1
        batches = np.array_split(np.arange(len(self.a)), count)
        changes = (np.einsum("tij,tj->ti", self.gains.errors(x), self.r_before[x]) for x in batches)
        return np.asarray(self.a + np.concatenate(list(changes)))


def run(
    kalman: KalmanFilter, observations: Observations, smooth: bool, drift: Array | float = 0.0
) -> Iterator[Passes]:
    """Filter each member in turn, and `smooth` it if asked."""
    gains = None
    for member, anomalies in enumerate(observations.anomalies):
        coverage = observations.coverage(member)
        # Members often lack the same values, and then have the same gains.
        if gains is None or not all(map(np.array_equal, coverage, gains.coverage)):
            gains = kalman.gains(coverage)
        yield _passes(gains, np.where(np.isnan(anomalies), 0, anomalies), smooth, drift)


def _passes(gains: Gains, seen: Array, smooth: bool, drift: Array | float) -> Passes:
    c = Varying(gains.filter.system.C, gains.coverage.seasons)
    pushes = np.roll(gains.gain @ seen + drift, 1, axis=0)
    pushes[0] = 0
    a = recursion(gains.transitions, gains.gain.entries, pushes)
    w = gains.precision @ (seen - c @ a)
    if not smooth:
        return Passes(gains, seen, a, w, np.zeros_like(a), c.adjoint @ w)
    r_before = recursion(gains.transitions, gains.gain.entries, c.adjoint @ w, backwards=True)
    r = np.roll(r_before, -1, axis=0)
    r[-1] = 0
    return Passes(gains, seen, a, w - gains.gain.adjoint @ r, r, r_before)


def information(kalman: KalmanFilter) -> Array:
    """Return cov r, which is how much endless complete rows tell of an earlier state.

    It solves N = L* N L + C* G⁻¹ C with L = A - gain C, for a model without seasons.
    """
    c, zeros = kalman.system.C[0], np.zeros(_SETTLING_ROWS, np.intp)
    gains = kalman.gains(Coverage(zeros, zeros, np.ones((1, len(c)))))
    last = gains.gain.entries[-1]
    transition = gains.transitions(slice(last, last + 1))[0]
    transition /= max(np.abs(np.linalg.eigvals(transition)).max() + 1e-6, 1)
    source = adjoint(c) @ gains.precision.table[last] @ c
    return np.asarray(scipy.linalg.solve_discrete_lyapunov(adjoint(transition), source, "bilinear"))
