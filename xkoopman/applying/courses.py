"""What becomes of a state over the leads: its expectation, its spread, or random paths."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xkoopman.numerics.arrays import Array
from xkoopman.numerics.innovations import Innovations
from xkoopman.numerics.predictors import Predictor

# A `Course` that is also told how many leads to give.
Open = Callable[[int, Array, Array, int, tuple[int, ...]], Array]


@dataclass(frozen=True)
class Paths:
    """The expected samples or, given a noise model, random paths around them."""

    predictor: Predictor
    noise: Innovations | None = None
    seed: int = 0

    def __call__(
        self, leads: int, states: Array, times: Array, paths: int, index: tuple[int, ...]
    ) -> Array:
        expected = self.predictor.expected(states, times, leads)[:, None]
        if self.noise is None:
            return expected
        seasons, random = (
            self.predictor.seasons(times, leads),
            np.random.default_rng([self.seed, 0, *index]),
        )
        errors = self.noise.paths(
            random, self.noise.unseen[seasons[:, 0]], seasons, len(states) * paths
        )
        return np.asarray(expected + errors.reshape(len(states), paths, *errors.shape[1:]))


@dataclass(frozen=True)
class Covariances:
    """Those of a forecast's error, from a single row of states."""

    predictor: Predictor
    noise: Innovations

    def __call__(
        self, leads: int, states: Array, times: Array, paths: int, index: tuple[int, ...]
    ) -> Array:
        found = self.noise.error_covariances(self.predictor.seasons(times, leads)[0])
        known = np.where(np.isnan(states).any(axis=2), np.nan, 1)
        return np.asarray(known[..., None, None, None] * found.reshape(leads, -1))


@dataclass(frozen=True)
class ThroughGaps:
    """For states whose last entry says how many steps they lie before the end of their record."""

    course: Open
    leads: int
    step: float

    def __call__(self, states: Array, times: Array, paths: int, index: tuple[int, ...]) -> Array:
        gaps = states[:, 0, -1].real.astype(int)
        found: dict[int, Array] = {}
        for gap in np.unique(gaps).tolist():
            members = np.flatnonzero(gaps == gap)
            whole = self.course(
                gap + self.leads,
                states[members, :, :-1],
                times - gap * self.step,
                paths,
                (*index, gap),
            )
            found |= dict(zip(members, whole[..., gap:, :], strict=True))
        return np.stack([found[member] for member in range(len(gaps))])


@dataclass(frozen=True)
class Stationary:
    """Paths that start from a random state, as if they had always run."""

    predictor: Predictor
    noise: Innovations
    mean: Array
    leads: int
    seed: int

    def __call__(self, states: Array, times: Array, paths: int, index: tuple[int, ...]) -> Array:
        seasons, random = (
            self.predictor.seasons(times, self.leads),
            np.random.default_rng([self.seed, 0, *index]),
        )
        start = self.noise.stationary(int(seasons[0, 0]))[None]
        return np.asarray(self.noise.paths(random, start, seasons, paths)[None] + self.mean)
