"""The covariance recursion of Kalman's filter, which depends only on what is missing.

A matrix S says how much of each row was seen. It is the identity in a complete row, 0 in a gap,
and a mask on its diagonal between the two. With EOFs it holds their overlaps on the cells that are
present, and the least-squares components then have the error covariance δ (S⁻¹ - I), for a
variance δ outside the EOFs. With P for the error covariance of the predicted state,

    G = C P C* + Σ,    M = A P C* + K Σ,    precision = (S G + δ (I - S))⁻¹ S
    gain = M precision,    P ← A P A* + K Σ K* - gain M*

A loop over every row would be slow, but the filter forgets. So the rows are cut into blocks, and
many blocks are run side by side, each from a guess at P. A block is run again whenever the one
before it ends at another P than it started from. That is exact however slowly the filter forgets.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array, adjoint, diagonal
from xkoopman.statespace.recursion import Varying
from xkoopman.statespace.system import StateSpace, slowest_rate

_RIDGE = 1e-10  # Noise of this share of each variance keeps a noise-free filter well posed.
_AGREEMENT = 1e-11  # Two values of P agree if they differ by less than this share.
_SHORTEST_BLOCK, _LONGEST_BLOCK = 16, 64
_LANE_VALUES = 2**14  # Blocks that run side by side have about this many matrix entries in all.
_MOST_RUNS = 3  # After this many runs for each block, guessing is given up.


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
