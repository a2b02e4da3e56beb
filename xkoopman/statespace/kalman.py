"""Kalman's filter and the fixed-interval smoother, for a series with any values missing.

The filter's covariances depend only on what is missing.
A matrix S says how much of each row was seen. It is the identity in a complete row, 0 in a gap,
and a mask on its diagonal between the two. With EOFs it holds their overlaps on the cells that are
present, and the least-squares components then have the error covariance δ (S⁻¹ - I), for a
variance δ outside the EOFs. With P for the error covariance of the predicted state,

    G = C P C* + Σ,    M = A P C* + K Σ,    precision = (S G + δ (I - S))⁻¹ S
    gain = M precision,    P ← A P A* + K Σ K* - gain M*

A loop over every row would be slow, but the filter forgets. So the rows are cut into blocks, and
many blocks are run side by side, each from a guess at P. A block is run again whenever the one
before it ends at another P than it started from. That is exact however slowly the filter forgets.

With y for what was seen and a for the predicted state, the forward pass is

    w = precision (y - C a),    a ← A a + gain (y - C a)

and the backward pass, in the modified Bryson–Frazier form, is

    u(t) = w(t) - gain* r(t),    r(t-1) = C* u(t) + A* r(t)

Then E[x(t) | all rows] = C a + G u + M* r(t). The filter alone has r = 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from xkoopman import thresholds
from xkoopman.arguments import LIMITS
from xkoopman.arrays import Array, adjoint, diagonal, spread_over
from xkoopman.records.axis import Axis
from xkoopman.statespace.recursion import Varying, recursion
from xkoopman.statespace.system import StateSpace, slowest_rate

_RIDGE = 1e-10  # Noise of this share of each variance keeps a noise-free filter well posed.
_AGREEMENT = 1e-11  # Two values of P agree if they differ by less than this share.
_SHORTEST_BLOCK, _LONGEST_BLOCK = 16, 64
_LANE_VALUES = 2**14  # Blocks that run side by side have about this many matrix entries in all.
_MOST_RUNS = 3  # After this many runs for each block, guessing is given up.
_SETTLING_ROWS = 300
_BATCH_VALUES = 2**20


class Coverage(NamedTuple):
    """What was seen of each row of one series, and in which season."""

    seasons: Array  # (row,)
    patterns: Array  # (row,): an index into `overlaps`, and 0 for a complete row
    overlaps: Array  # S as (pattern, feature, feature), or its diagonal as (pattern, feature)


@dataclass(frozen=True)
class KalmanFilter:
    """The filter of a `system`."""

    system: StateSpace
    outside: float | None  # δ; None without EOFs
    added_noise: Array | float = 0.0  # the variance of white noise beyond the system's own

    @cached_property
    def variances(self) -> Array:
        """The features' variances. A null one takes the largest, so that nothing is singular."""
        c = self.system.C
        variances = diagonal(self.system.Sigma + c @ self.system.P @ adjoint(c)).mean(axis=0)
        return np.asarray(np.where(variances > 0, variances, variances.max()))

    @cached_property
    def noise(self) -> Array:
        """The joint covariance [[K Σ K*, K Σ], [Σ K*, Σ]] of the noises, in each season."""
        system, shared = self.system, self.system.K @ self.system.noise
        sigma = system.noise + np.diag(_RIDGE * self.variances + self.added_noise)
        # A filter that trusted dynamics which swell would magnify their errors as much.
        misfit = thresholds.SEASONAL_MISFIT if system.cycle and system.cycle.swells else _RIDGE
        state_noise = system.state_noise + misfit * system.P
        return np.block([[state_noise, shared], [adjoint(shared), sigma]])

    @cached_property
    def _forgetting_rate(self) -> float:
        """The filter's poles are the zeros of the model, or their mirror images if those grow."""
        return slowest_rate(self.system.A - self.system.K @ self.system.C)

    @cached_property
    def memory(self) -> float:
        """The steps after which a value is forgotten to one part in 1e9, even through a gap."""
        rate = min(slowest_rate(self.system.A), self._forgetting_rate)
        return float(np.log(1e9) / rate + len(self.system.drift)) if rate else np.inf

    @property
    def block(self) -> int:
        """The rows in a block. It holds whole years, so that complete blocks repeat each other."""
        seasons, rank, _ = self.system.A.shape
        return int(-(-np.clip(rank, _SHORTEST_BLOCK, _LONGEST_BLOCK) // seasons) * seasons)

    def run_blocks(self, coverage: Coverage, blocks: Array, errors: Array) -> list[Array]:
        """Run these `blocks` side by side, each from its own P in `errors`.

        Returns P C*, the precision and the gain as (block, row, ...); and P, with one row more.
        """
        rank, identity = errors.shape[-1], np.eye(len(self.variances))
        rows = (blocks * self.block + np.arange(self.block)[:, None]).clip(max=len(coverage[0]) - 1)
        seen = coverage.overlaps[coverage.patterns[rows]]
        seen = seen if seen.ndim == 4 else seen[..., None] * identity
        least = _RIDGE * self.variances.max()
        delta = self.variances if self.outside is None else max(self.outside, least)
        maps = adjoint(np.concatenate([self.system.A, self.system.C], axis=1))
        seasons = coverage.seasons[rows] if self.system.cycle else [0] * self.block
        steps = []
        for now, overlap, unseen in zip(seasons, seen, (identity - seen) * delta, strict=True):
            half = _times(errors, maps[now])
            joint = _times(adjoint(half), maps[now]) + self.noise[now]
            m, g = joint[:, :rank, rank:], overlap @ joint[:, rank:, rank:] + unseen
            precision = overlap / g if len(identity) == 1 else np.linalg.solve(g, overlap)
            gain = m @ precision
            steps.append((half[..., rank:], precision, gain, errors))
            errors = joint[:, :rank, :rank] - gain @ adjoint(m)
            errors = (errors + adjoint(errors)) / 2  # Rounding would otherwise grow.
        *matrices, starts = zip(*steps, strict=True)
        return [np.stack(each, axis=1) for each in (*matrices, (*starts, errors))]

    def gains(self, coverage: Coverage) -> "Gains":
        """Return the matrices of every row, for a state of which nothing is known at first."""
        system, block, length = self.system, self.block, len(coverage.seasons)
        count, rank, season = -(-length // block), len(system.drift), coverage.seasons[0]
        prior = system.stationary(season) if system.decays else system.P[season]
        starts = np.tile(prior.astype(self.noise.dtype), (count + 1, 1, 1))
        pending, run_ends = np.ones(count + 1, bool), _ends_of_repeats(coverage, block)
        # A lane is a stretch of blocks of which one runs at a time. It must outlast a wrong guess.
        settling = -np.log(_AGREEMENT) / max(self._forgetting_rate, 1e-9) / block
        lanes = min(_LANE_VALUES // self.noise[0].size, np.count_nonzero(np.diff(run_ends)) // 4)
        lane = int(max(settling, count / max(lanes, 1))) + 1
        batches, run_of, runs = [], np.empty(count, np.intp), 0
        push = np.abs(self.noise[:, :rank, :rank]).max()

        def differ(first: Array, second: Array) -> Array:
            change, size = (np.abs(each).max(axis=(-2, -1)) for each in (first - second, first))
            return np.asarray(change > _AGREEMENT * (size + push))

        while (blocks := np.flatnonzero(pending[:count])).size:
            numbers = blocks // (lane if runs < _MOST_RUNS * count else count)
            blocks = blocks[np.diff(numbers, prepend=-1) > 0]
            *matrices, errors = self.run_blocks(coverage, blocks, starts[blocks])
            batches.append(matrices)
            run_of[blocks], runs = runs + np.arange(len(blocks)), runs + len(blocks)
            pending[blocks] = False
            pending[blocks + 1] |= differ(errors[:, -1], starts[blocks + 1])
            starts[blocks + 1], reached = errors[:, -1], 0
            # Once P has settled, the complete blocks that follow have the same matrices.
            settled = ~differ(errors[:, -1], errors[:, 0]) & (run_ends[blocks] > blocks + 1)
            for at in blocks[settled]:
                if at >= reached:
                    reached = run_ends[at]
                    pending[reached] |= differ(starts[at + 1], starts[reached])
                    pending[at + 1 : reached], run_of[at + 1 : reached] = False, run_of[at]
                    starts[at + 1 : reached + 1] = starts[at + 1]
        return Gains.of(self, coverage, batches, run_of, starts)


def _times(stack: Array, matrix: Array) -> Array:
    """Return `stack @ matrix`. A matrix that the whole stack shares takes a single product."""
    if matrix.ndim > 2:
        return np.asarray(stack @ matrix)
    return np.reshape(stack.reshape(-1, len(matrix)) @ matrix, (*stack.shape[:2], -1))


def _ends_of_repeats(coverage: Coverage, block: int) -> Array:
    """For each block, return the next one that is not a complete repeat of the one before it."""
    padding = -len(coverage.seasons) % block
    seasons, patterns = (np.pad(x, (0, padding), "edge").reshape(-1, block) for x in coverage[:2])
    complete = np.asarray(~patterns.any(axis=1))
    repeats = complete[1:] & complete[:-1] & (seasons[1:] == seasons[:-1]).all(axis=1)
    ends = np.append(np.flatnonzero(~repeats) + 1, len(complete))
    return ends[np.searchsorted(ends, np.arange(len(complete)), side="right")]


class Gains(NamedTuple):
    """The filter's matrices for each row. Their tables hold the distinct `blocks`, in order."""

    cross: Varying  # P C*
    precision: Varying
    gain: Varying
    filter: KalmanFilter
    coverage: Coverage
    blocks: Array
    starts: Array  # the P at which each of the `blocks` starts

    @classmethod
    def of(
        cls,
        kalman: KalmanFilter,
        coverage: Coverage,
        batches: list[list[Array]],
        run_of: Array,
        starts: Array,
    ) -> "Gains":
        """Gather the last run of each block from the `batches`, which are emptied on the way."""
        distinct, block = np.diff(run_of, prepend=-1) != 0, kalman.block
        tables = [np.empty((distinct.sum(), *x.shape[1:]), x.dtype) for x in batches[0]]
        slots = np.full(sum(len(batch[0]) for batch in batches), -1)
        slots[run_of[distinct]] = np.arange(distinct.sum())
        while batches:
            batch = batches.pop()
            slots, places = np.split(slots, [len(slots) - len(batch[0])])
            for table, matrices in zip(tables, batch, strict=True):
                table[places[places >= 0]] = matrices[places >= 0]
        # Without seasons, all the rows of a repeated block have the same matrices.
        rows = np.arange(block) * (distinct | bool(kalman.system.cycle))[:, None]
        entries = ((distinct.cumsum() - 1)[:, None] * block + rows).ravel()[: len(coverage[0])]
        cross, precision, gain = (Varying(x.reshape(-1, *x.shape[2:]), entries) for x in tables)
        blocks = np.flatnonzero(distinct)
        return cls(cross, precision, gain, kalman, coverage, blocks, starts[blocks])

    def transitions(self, entries: slice) -> Array:
        """Return A - gain C, which carries the state's error, for a slice of the tables."""
        system, gain, now = self.filter.system, self.gain.table[entries], np.array(0)
        if system.cycle:
            slots, rows = np.divmod(np.arange(len(gain)) + (entries.start or 0), self.filter.block)
            rows += self.blocks[slots] * self.filter.block
            now = self.coverage.seasons.take(rows, mode="clip")
        return np.asarray(system.A[now] - _times(gain, system.C[now]))

    def errors(self, rows: Array) -> Array:
        """Return P at some rows. It is too large to keep for all, so their blocks are run again."""
        slots, within = np.divmod(self.gain.entries[rows], self.filter.block)
        slots, which = np.unique(slots, return_inverse=True)
        errors = self.filter.run_blocks(self.coverage, self.blocks[slots], self.starts[slots])[-1]
        return errors[which, within]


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
