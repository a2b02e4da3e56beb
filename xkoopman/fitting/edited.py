"""A model whose dynamics were given as a generator, on the grid and anomalies of a fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from xkoopman.arrays import Array, left_inverse
from xkoopman.covariance.moments import Moments
from xkoopman.errors import Advice, DataError
from xkoopman.estimation.estimate import Estimate
from xkoopman.estimation.memory import Autocovariance, Memory
from xkoopman.estimation.solver import scaled_modes
from xkoopman.fitting.fit import Fit
from xkoopman.fitting.training import Training
from xkoopman.statespace.continuous import sampled_model
from xkoopman.statespace.filters import WindowFilter
from xkoopman.statespace.modes import Modes
from xkoopman.statespace.system import StateSpace


def refuse_edited() -> NoReturn:
    raise DataError(
        "This needs the sums that a model was solved from, but this model was edited: its L and Q "
        "were given to with_generator. Ask the fitted model instead."
    )


@dataclass(frozen=True, kw_only=True)
class EditedFit(Fit):
    """A fit with given L and Q. It takes only the mean and the variance from the record's sums."""

    rates: Array  # L, for one step of the prepared series
    pushes: Array  # Q
    noise: Array  # the covariance of the measurement noise
    is_edited = True

    @classmethod
    def of(cls, fit: Fit, rates: Array, pushes: Array, noise: Array) -> "EditedFit":
        """Return the model with these matrices, which has no delays."""
        training = fit.training
        automatic = tuple(each for each in training.choices.automatic if each != "delays")
        choices = training.choices._replace(
            automatic=automatic, reason=None, rank=None, smoothing=None
        )
        sums = training.sums.within(training.window.with_delays(0))
        training = replace(training, sums=sums, choices=choices, spikes=None, excerpt=None)
        system = _system(training, rates, pushes, noise)
        eigenpairs = system.eigenvalues, system.patterns, left_inverse(system.patterns)
        batch = (each[None] for each in (*eigenpairs, system.covariances()[0]))
        values, right, left, covariance = batch
        modes = Modes(*(x[0] for x in scaled_modes(values, right, left, covariance, len(rates))))
        modes = modes._replace(variance_fraction=modes.variance_fraction * training.data.captured)
        operator = system.C[0] @ system.A[0] @ np.linalg.inv(system.C[0])
        options = replace(fit.options, rank=len(rates), oversampling=1.0)
        return cls(training, options, modes, operator, rates=rates, pushes=pushes, noise=noise)

    @cached_property
    def estimate(self) -> Estimate:
        refuse_edited()

    @cached_property
    def moments(self) -> Moments:
        return self.training.sums.moments()

    @cached_property
    def annual(self) -> StateSpace:
        system = _system(self.training, self.rates, self.pushes, self.noise)
        eigenvectors = np.linalg.solve(system.C[0], self.modes.right)
        return replace(system, eigenvalues=self.modes.eigenvalues, eigenvectors=eigenvectors)

    @cached_property
    def model(self) -> StateSpace:
        return self.annual

    @cached_property
    def stationary_annual(self) -> StateSpace:
        return self.annual

    @cached_property
    def stationary(self) -> StateSpace:
        return self.annual

    @cached_property
    def eigenfunction_filter(self) -> WindowFilter:
        return WindowFilter(self.modes.left.T[None], -self.modes.left @ self.mean)

    @property
    def mean(self) -> Array:
        return self.annual.mean

    @property
    def window_covariance(self) -> Array:
        return self.annual.covariances()[0]

    @property
    def covariance(self) -> Array:
        return self.window_covariance

    @property
    def mode_covariances(self) -> Array:
        return np.asarray(self.modes.left.conj() @ self.covariance.T)

    @property
    def memory(self) -> Memory:
        memory = Autocovariance.of_model(self.annual).memory()._replace(noise=self.annual.R[None])
        return memory if self.annual.decays else memory._replace(steps=np.array([np.inf]))

    def diagnostics(self, fitted: Estimate | None = None) -> list[Advice]:
        return []


def _system(training: Training, rates: Array, pushes: Array, noise: Array) -> StateSpace:
    moments, first = training.sums.moments(), training.window.samples(0, 1)
    return sampled_model(
        rates, pushes, noise, moments.mean(first)[0], moments.gram(first, first)[0]
    )
