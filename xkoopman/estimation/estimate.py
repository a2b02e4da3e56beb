"""The one way from moments and settings to a state-space model.

    moments --solver--> A and its modes --> B and D, K and Σ, R --> StateSpace

Fits, replicates, scans and maps all call `estimate`. Each stage is computed when it is first asked
for, so a replicate pays only for eigenvalues, and a saved model does not factor G0 again.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xkoopman.arrays import Array
from xkoopman.covariance.moments import Moments, given_forcing
from xkoopman.estimation.forcing import InputMatrices, input_matrices
from xkoopman.estimation.memory import Autocovariance, Memory
from xkoopman.estimation.rank import choose_rank
from xkoopman.estimation.seasonal import SeasonalEstimate
from xkoopman.estimation.solver import SolveOptions, Solver
from xkoopman.estimation.steady import one_window_model, refined, trusted_directions
from xkoopman.statespace.modes import Modes
from xkoopman.statespace.system import StateSpace


@dataclass(frozen=True)
class Estimate:
    """The estimate at one rank. From `modes` on, the moments must be those of a single series."""

    solver: Solver
    rank: int
    known: Modes | None = None  # the modes, if they were solved before

    @property
    def moments(self) -> Moments:
        return self.solver.moments

    @cached_property
    def modes(self) -> Modes:
        return self.known or Modes(*(part[0] for part in self.solver.solve(self.rank)))

    @cached_property
    def memory(self) -> Memory:
        """The signal's memory, and the noise."""
        if self.moments.window.forcings:
            return Autocovariance.of_model(self.system).memory()
        eigenvalues, right = self.modes.eigenvalues[None], self.modes.right[None]
        return Autocovariance.of(self.moments, eigenvalues, right).checked_memory(self.moments)

    @cached_property
    def _inputs(self) -> InputMatrices:
        return input_matrices(self.solver.whole, self.modes)

    @cached_property
    def unforced_moments(self) -> Moments:
        """The moments of the part of the series that a forcing does not explain."""
        if not self.moments.window.forcings:
            return self.moments
        return given_forcing(self.solver.whole, 0).about(self._inputs.level)

    @cached_property
    def _trusted(self) -> Array | None:
        """EDMD's forecasts stay those of the plain regression."""
        options = self.solver.options
        is_robust = options.method == "robust"
        return trusted_directions(self.solver.whole, options.in_eofs) if is_robust else None

    @cached_property
    def rough_system(self) -> StateSpace:
        """The `system` before its K and Σ are refined, which can take thousands of iterations."""
        return one_window_model(self.unforced_moments, self.modes, self._inputs, self._trusted)

    @cached_property
    def system(self) -> StateSpace:
        """The annual-mean model with the eigenvalues just as they were estimated, and no R yet."""
        return refined(self.rough_system, self._trusted)

    @cached_property
    def seasons(self) -> SeasonalEstimate | None:
        """The seasonal dynamics, if the sums hold any harmonics."""
        is_seasonal = self.moments.window.harmonics
        return SeasonalEstimate.of(self.solver, self.modes, self._trusted) if is_seasonal else None

    def annual_model(self, neutral: Array) -> StateSpace:
        """Return the annual-mean model, with the `neutral` modes held on the unit circle."""
        if not neutral.any():
            return replace(self.system, R=self.memory.noise[0])
        eigenvalues = self.modes.eigenvalues / np.where(neutral, np.abs(self.modes.eigenvalues), 1)
        modes = self.modes._replace(eigenvalues=eigenvalues)
        system = one_window_model(
            self.unforced_moments, modes, self._inputs, self._trusted, neutral
        )
        return replace(refined(system, self._trusted), R=self.memory.noise[0])

    def model(self, neutral: Array) -> StateSpace:
        """Return the same with any seasonal dynamics."""
        annual = self.annual_model(neutral)
        return self.seasons.model(annual, self._trusted) if self.seasons else annual


def estimate(moments: Moments, options: SolveOptions, known: Modes | None = None) -> Estimate:
    """Return the estimate that `options` ask of these `moments`, keeping any `known` modes."""
    solver = Solver(moments, options)
    return Estimate(solver, len(known.eigenvalues) if known else choose_rank(solver), known)
