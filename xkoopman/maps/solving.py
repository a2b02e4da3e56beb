"""From the moments of many series to their spectra and error bars, as one structured array."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xkoopman.arrays import Array
from xkoopman.covariance.moments import Moments
from xkoopman.estimation.estimate import estimate
from xkoopman.estimation.memory import Autocovariance
from xkoopman.estimation.solver import SolveOptions
from xkoopman.maps.bounds import bounds


@dataclass(frozen=True)
class Solving:
    """How the sums of the spans become results."""

    options: SolveOptions
    center: bool
    level: float | None
    terms: int  # of a polynomial that each span has lost

    @property
    def fields(self) -> np.dtype:
        rank = self.options.least_rank
        found: list[Any] = [("eigenvalue", complex, (rank,)), ("variance_fraction", float, (rank,))]
        if self.level is not None:
            found += [(name, float, (rank, 2)) for name in ("decay_time_bounds", "period_bounds")]
            found += [("growth_rate_error", float, (rank,)), ("noise_fraction", float)]
        return np.dtype([*found, ("n_samples", np.int64), ("significant", bool)], align=True)

    def blank(self, *shape: int) -> Array:
        results = np.zeros(shape, self.fields)
        for name in (results.dtype.names or ())[:-2]:
            results[name] = complex(np.nan, np.nan) if name == "eigenvalue" else np.nan
        return results

    def __call__(self, moments: Moments, varies: Array) -> Array:
        """The results of each series. Times are in steps."""
        found, results = estimate(moments, self.options), self.blank(len(varies))
        modes, enough = found.solver.solve(found.rank), moments.count > moments.window.now.size
        sound = (found.solver.supported_rank >= found.rank) & enough & ~moments.unpaired & varies
        values = {"eigenvalue": modes.eigenvalues, "variance_fraction": modes.variance_fraction}
        if self.level is not None:
            own = bounds(found.solver, found.rank, self.level, self.terms)
            values |= {"decay_time_bounds": own.decay_time, "period_bounds": own.period}
            values["growth_rate_error"] = own.growth_error
            autocovariance = Autocovariance.of(moments, modes.eigenvalues, modes.right)
            values["noise_fraction"] = autocovariance.noise_fraction()
        for name, each in values.items():
            results[name][sound] = each[sound]
        results["n_samples"] = moments.windows * (
            moments.count > 0
        )  # pairwise sums may hold no pair
        results["significant"] = sound & found.solver.stands_above_noise()
        return results
