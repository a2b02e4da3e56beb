"""The state-space model whose dynamics vary with the season, from the seasonal moments.

The harmonics Aⱼ of the operator come from instrumental variables, with each harmonic of the year
times the reduced dual as the instrument. The state is y = W* f, for the solver's basis W.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array, adjoint, diagonal, inverse_root, root
from xkoopman.covariance.seasonal_moments import SeasonalMoments
from xkoopman.estimation.solver import Solver
from xkoopman.estimation.steady import (
    regression,
    riccati_refined,
    state_filter,
    transition,
    trusted_precision,
)
from xkoopman.statespace.modes import Modes
from xkoopman.statespace.seasonal import SeasonalCycle
from xkoopman.statespace.system import StateSpace, WindowFilter


class SeasonalEstimate(NamedTuple):
    """The seasonal dynamics, with what is needed to give them a gain and a noise."""

    moments: SeasonalMoments
    cycle: SeasonalCycle
    window_filter: WindowFilter  # two annual-mean estimates of y: the next one, and a lagged one
    eigenvectors: Array  # the annual-mean modes, as values of y

    @classmethod
    def of(cls, solver: Solver, modes: Modes, trusted: Array | None) -> "SeasonalEstimate":
        annual, (w, v, dual) = solver.moments, solver.bases(len(modes.eigenvalues))
        window, timing = annual.window, annual.timing
        assert timing
        moments = SeasonalMoments(annual, 2 * np.pi * timing.step / (timing.year or 0))
        middle = window.past + window.delays / 2
        now, later = (adjoint(w) @ moments.gram(f, dual) @ v for f in (window.now, window.next))
        operators = moments.regress(middle, later, now)
        # The seasons are departures from the annual model, so they follow any change of its modes.
        mean_operator = transition(modes, w, annual.is_real)
        operators[0] += mean_operator - adjoint(w) @ annual.gram(window.next, dual)[0] @ v
        sample = window.samples(window.past, window.past + 1)
        outputs = moments.regress(window.past, moments.gram(sample, dual) @ v, now)

        # Taps that vary freely would overfit, so only the mix of two annual estimates varies.
        first = min(window.memory, window.span - window.delays - 1)
        latest = window.samples(0, window.memory)
        target = window.samples(first, first + window.delays + 1)
        lagged = adjoint(w) @ regression(annual, target, latest, trusted)
        unit = inverse_root(diagonal(lagged @ annual.gram(latest, target)[0] @ w), 0)
        taps = unit[:, None] * lagged
        refinement = unit * moments.regress(
            window.memory,
            adjoint(w) @ moments.gram(target, latest) @ adjoint(taps),
            taps @ moments.gram(latest, latest) @ adjoint(taps),
        )
        steady = state_filter(annual, adjoint(w), trusted)
        both = WindowFilter(
            np.concatenate([steady.taps, lagged.T.reshape(steady.taps.shape)], axis=2),
            np.concatenate([steady.offset, -lagged @ annual.mean(latest)[0]]),
        )
        waves = moments.harmonics(middle)
        normal = waves.T * moments.density @ waves / len(waves)
        cycle = SeasonalCycle(
            *(operators, mean_operator, outputs, w[: window.features], refinement),
            lag=window.memory - first,
            harmonic_precision=np.linalg.inv(normal + 1e-12 * np.eye(len(normal))),
            half_window=moments.phase_step * window.delays / 2,
            phase_step=moments.phase_step,
            step=timing.step,
            anchor=timing.end,
        )
        return cls(moments, cycle, both, adjoint(w) @ modes.right)

    def model(self, annual: StateSpace, trusted: Array | None) -> StateSpace:
        """Return the `annual` model with A, C, K and Σ for each step of the year.

        Its year is damped to grow no faster than the annual mean. The covariances have as many
        harmonics as A has.
        """
        most_growth = max(np.abs(annual.eigenvalues).max(), 1.0)
        cycle = replace(self.cycle, damping=min(1.0, most_growth / max(self.cycle.growth, 1e-300)))
        moments, features, memory = self.moments, len(annual.mean), self.moments.window.memory
        phases = moments.phases + memory * moments.phase_step
        taps = self.window_filter.taps.reshape(memory * features, -1).T
        # These are maps from the latest samples and the next to y(t), y(t+1), A y(t) and e(t).
        now = np.pad(cycle.mixing(phases) @ taps, [(0, 0), (0, 0), (0, features)])
        later = np.pad(
            cycle.mixing(phases + cycle.phase_step) @ taps, [(0, 0), (0, 0), (features, 0)]
        )
        carried = cycle.operator(phases) @ now
        error = np.eye(now.shape[2])[-features:] - cycle.output(phases) @ now
        gram = moments.gram(*[moments.window.samples(0, memory + 1)] * 2)

        def covariance(left: Array, right: Array) -> Array:
            weighted = left @ gram @ adjoint(right)
            smooth = cycle.evaluate(moments.smooth(memory, weighted), cycle.year)
            return np.where(cycle.is_observed(cycle.year), smooth, weighted.mean(axis=0))

        # A sum of harmonics can dip below zero, where a variance cannot.
        floor = thresholds.LEAST_SEASONAL_NOISE * (error @ gram @ adjoint(error)).mean(axis=0)
        excess = root(covariance(error, error) - floor)
        sigma = excess @ adjoint(excess) + floor
        variances = diagonal(gram.mean(axis=0))[-features:]
        p = covariance(now, now)
        system = replace(
            annual,
            A=cycle.operator(cycle.year),
            C=cycle.output(cycle.year),
            K=covariance(later - carried, error) @ trusted_precision(sigma, variances, trusted),
            Sigma=sigma,
            P=p,
            P_start=0 * p,
            drift=0 * annual.drift,
            eigenvectors=self.eigenvectors,
            window_filter=self.window_filter,
            cycle=cycle,
            annual_mean=annual,
        )
        return riccati_refined(
            system, covariance(later, later) - covariance(carried, carried), trusted
        )
