"""Red noise for what the EOFs leave of each cell, which is its remainder.

    r(t+1) = a r(t) + white noise

Cells are independent, and those of one variable share the persistence a.
Variances here are shares of the cell's.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xkoopman import thresholds
from xkoopman.arrays import Array

_FORGOTTEN = 1e-3  # A value tells nothing of a step with which it has less correlation than this.
_LONGEST_REACH = 256  # This limits the rows that a task holds beyond its own.


class RedNoise(NamedTuple):
    """The remainder of one variable."""

    persistence: float  # the correlation of one step with the next
    white_share: float  # the share that is measurement noise, and no part of the signal

    @classmethod
    def of(cls, remainders: Array, follows: Array) -> "RedNoise":
        """Fit (member, row, cell) values with NaN. `follows` says which rows follow the last."""
        runs = np.cumsum(~follows)

        def correlation(lag: int) -> float:
            within = runs[lag:] == runs[:-lag]
            later, earlier = remainders[:, lag:][:, within], remainders[:, :-lag][:, within]
            squares = np.nansum(np.abs(later) ** 2 + np.abs(earlier) ** 2) / 2
            return float(np.nansum(later * earlier.conj()).real / squares) if squares > 0 else 0.0

        first = float(np.clip(correlation(1), 0, thresholds.MOST_PERSISTENCE))
        # White noise lowers both lags alike, so their ratio is the signal's own persistence.
        of_signal = max(correlation(2) / first if first else 0, thresholds.LEAST_TRACED_MODULUS)
        # No white noise can exceed the least value of the spectrum.
        return cls(first, float(np.clip(1 - first / of_signal, 0, (1 - first) / (1 + first))))

    @property
    def reach(self) -> int:
        """The most steps over which one value tells of another."""
        steps = np.log(_FORGOTTEN) / np.log(max(self.persistence, _FORGOTTEN))
        return min(int(steps) + 1, _LONGEST_REACH)

    def density(self, angles: Array) -> Array:
        """Return the spectral density, whose mean over all angles is 1."""
        rho = self.persistence
        return np.asarray((1 - rho**2) / np.abs(1 - rho * np.exp(1j * angles)) ** 2)

    def _nearest(
        self, values: Array, steps: Array, rows: Array, targets: Array
    ) -> tuple[Array, Array]:
        """Return the last value up to each of these `rows`, and its correlation with a target."""
        present = ~np.isnan(values)
        if (present == present[..., :1]).all():  # Then all cells have the same weights.
            present = present[..., :1]
        last = np.maximum.accumulate(np.where(present, np.arange(len(steps))[:, None], -1), axis=1)
        last = np.where(rows[:, None] >= 0, last[:, rows], -1)
        distances = np.abs(targets[:, None] - steps[last]).round().astype(int)
        powers = np.append(self.persistence ** np.arange(self.reach + 1), 0)
        correlations = powers[np.where(last >= 0, distances, len(powers)).clip(max=len(powers) - 1)]
        if last.shape[2] == 1:
            nearest = values[np.arange(len(values))[:, None], last[..., 0]]
        else:
            nearest = np.take_along_axis(values, np.maximum(last, 0), axis=1)
        nearest[np.isnan(nearest)] = 0
        return nearest, correlations

    def after(self, values: Array, steps: Array, rows: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of r one step after each of these `rows`.

        The (member, row, cell) `values` have NaN, and `steps` gives the time of each row.
        """
        last, correlations = self._nearest(values, steps, rows, steps[rows] + 1)
        return correlations * last, 1 - correlations**2

    def before(self, values: Array, steps: Array, rows: Array) -> tuple[Array, Array]:
        """Return the same in those `rows` themselves, given only the earlier ones."""
        last, correlations = self._nearest(values, steps, rows - 1, steps[rows])
        return correlations * last, 1 - correlations**2

    def smoothed(
        self, values: Array, steps: Array, rows: Array, causal: bool
    ) -> tuple[Array, Array]:
        """Return the signal in those `rows`, and its variance given only the others.

        The two sides give r a mean m and a variance v. A value that is present then loses the
        share R / v of its departure from m, where R is the `white_share`.
        """
        mean, variance = self.before(values, steps, rows)
        if not causal:
            backwards, other = self.before(values[:, ::-1], steps[::-1], len(steps) - 1 - rows)
            joint = 1 / (1 / variance + 1 / other - 1)
            mean, variance = mean * (joint / variance) + backwards * (joint / other), joint
        departures = values[:, rows] - mean
        departures[np.isnan(departures)] = 0
        return mean + (1 - self.white_share / variance) * departures, variance

    def paths(
        self,
        draw: Callable[[int, int, int], Array],
        cuts: Sequence[slice],
        at: int,
        variance: Array | float,
    ) -> Array:
        """Return (..., lead, cell) random paths for one of the `cuts`, with a first `variance`.

        `draw(stream, cut, leads)` gives white noise. Each cut must continue the paths of those
        before it without drawing them again. So all that a cut hands on is one number for each
        path, which has a stream of its own, and its pushes are drawn on that condition.
        """
        rho, leads = self.persistence, np.arange(cuts[at].start, cuts[at].stop)[:, None]
        weights = rho ** (leads[-1] - leads)
        weights /= np.linalg.norm(weights)
        pushes = draw(0, at, len(leads))
        pushes += weights * (draw(1, at, 1) - weights.T @ pushes)
        pushes *= np.sqrt(1 - rho**2)
        if (left := rho ** cuts[at].start) > _FORGOTTEN**2:
            pushes[..., :1, :] += (
                left * np.sqrt(np.maximum(variance - 1 + rho**2, 0)) * draw(2, 0, 1)
            )
        for earlier in range(at - 1, -1, -1):
            if (left := rho ** (cuts[at].start - cuts[earlier].stop + 1)) < _FORGOTTEN**2:
                break
            length = cuts[earlier].stop - cuts[earlier].start
            pushes[..., :1, :] += left * np.sqrt(1 - rho ** (2 * length)) * draw(1, earlier, 1)
        return np.asarray(scipy.signal.lfilter([1], [1, -rho], pushes, axis=-2))


class ResidualNoise(NamedTuple):
    """The part of the cells that the series does not hold."""

    variance: Array  # of each cell, in its own units
    red: tuple[RedNoise, ...]  # for each variable; without any it is white
