"""Dynamics that vary with the season: a periodic, or Floquet, system.

    y(t+1) = Σⱼ φⱼ(t) Aⱼ y(t) + noise,    φ = [1, cos θ, sin θ, cos 2θ, …]

y = W* f is the reduced observable, and θ is the phase of the year. A phase here is that of the
first sample of f, unless it is called a middle.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from xkoopman import thresholds
from xkoopman.arrays import Array, harmonics, make_contiguous

_STEPS_IN_A_MONTH = 4  # Modes are followed through the year in steps of about a week.
_PULL_OF_THE_MEAN = 0.2  # A mode keeps near its annual mean too, with this weight; a judgement.
_TIE_BREAK = 1e-10  # This is far above rounding, and far below any true difference in cost.


@dataclass(frozen=True)
class SeasonalCycle:
    """The harmonics of A and C. Where the record hardly has a season, their annual means serve."""

    operators: Array  # (harmonic, state, state), in the phase of the window's middle
    mean_operator: Array
    outputs: Array  # (harmonic, feature, state); C varies too, as y blends a window's months
    mean_output: Array
    refinement: Array  # (harmonic, state, state): y from the window filter's lagged estimate
    lag: int  # of that estimate; 0 unless the window is too short to hold the next f as well
    harmonic_precision: Array  # the inverse of the mean of φ φ* over the record
    half_window: float  # the phase from the first sample of f to its middle
    phase_step: float  # the phase by which the year advances in one step
    step: float  # on the clock's scale
    anchor: float  # the time of some sample
    damping: float = 1.0  # the factor on A that keeps the year as a whole from growing

    def __post_init__(self) -> None:
        make_contiguous(self)

    def phases(self, times: Array) -> Array:
        return times / self.step * self.phase_step

    @cached_property
    def year(self) -> Array:
        """The phase of each step in a year."""
        count = round(2 * np.pi / self.phase_step)
        return np.asarray(self.phases(np.array(self.anchor)) + 2 * np.pi * np.arange(count) / count)

    def seasons(self, times: Array) -> Array:
        """Return the step of the `year` that is nearest to each of these times."""
        turns = self.phases(times - self.anchor) / (2 * np.pi)
        return np.asarray(np.round(turns * len(self.year)).astype(np.intp) % len(self.year))

    def evaluate(self, coefficients: Array, phases: Array) -> Array:
        """Return the sum of the harmonics with these (harmonic, ...) coefficients at each phase."""
        return np.tensordot(harmonics(phases, len(self.operators) // 2), coefficients, 1)

    def is_observed(self, middles: Array) -> Array:
        """Return a (..., 1, 1) mask of the phases near which enough windows have their middles."""
        waves = harmonics(middles, len(self.operators) // 2)
        leverage = (waves @ self.harmonic_precision * waves).sum(axis=-1)
        return np.asarray(leverage < thresholds.MOST_LEVERAGE * waves.shape[-1])[..., None, None]

    def operator(self, phases: Array) -> Array:
        """Return A, which takes y from these phases one step on."""
        middles = phases + self.half_window
        seasonal = self.evaluate(self.operators, middles)
        return self.damping * np.where(self.is_observed(middles), seasonal, self.mean_operator)

    def output(self, phases: Array) -> Array:
        """Return C, which takes y to x."""
        seasonal = self.evaluate(self.outputs, phases)
        return np.where(self.is_observed(phases + self.half_window), seasonal, self.mean_output)

    def mixing(self, phases: Array) -> Array:
        """Return the map from the window filter's two estimates to y at these phases.

        y is the annual-mean estimate, plus what the seasons change on the way from the lagged one.
        """
        identity = np.eye(len(self.mean_operator))
        seasonal, steady = self.evaluate(self.refinement, phases), identity
        for back in range(self.lag, 0, -1):
            seasonal = self.operator(phases - back * self.phase_step) @ seasonal
            steady = self.damping * self.mean_operator @ steady
        change = (seasonal - steady) * self.is_observed(phases + self.half_window)
        return np.concatenate([np.broadcast_to(identity, change.shape), change], axis=-1)

    def outputs_from(self, states: Array, times: Array, leads: int) -> Array:
        """Return the (member, row, lead, feature) anomalies from `states` at these `times`."""
        columns, by_lead = states[..., None], []
        for lead in range(leads):
            phases = self.phases(times) + lead * self.phase_step
            by_lead.append((self.output(phases) @ columns)[..., 0])
            columns = self.operator(phases) @ columns
        return np.stack(by_lead, axis=2)

    @cached_property
    def growth(self) -> float:
        """The largest Floquet multiplier, as a factor for one step of the year."""
        product, log_scale = np.eye(len(self.mean_operator)), 0.0
        for operator in self.operator(self.year):
            product = operator @ product
            size = np.abs(product).max() or 1.0  # A year of short steps would underflow.
            product, log_scale = product / size, log_scale + np.log(size)
        multiplier, steps = np.abs(np.linalg.eigvals(product)).max(), len(self.year)
        return float(multiplier ** (1 / steps) * np.exp(log_scale / steps))

    @cached_property
    def swells(self) -> bool:
        """Whether a mode grows beyond belief over some part of the year."""
        moduli = np.abs(np.linalg.eigvals(self.operator(self.year))).max(axis=1)
        rates = np.log(np.maximum(moduli, 1e-300)) - np.log(max(self.growth, 1))
        totals = np.cumsum([0, *rates, *rates])
        return bool(
            (totals - np.minimum.accumulate(totals)).max() > np.log(thresholds.LARGEST_SWELL)
        )

    def monthly_eigenvalues(self, middles: Array, annual: Array) -> Array:
        """Return the (month, mode) eigenvalues at 12 `middles`, under their `annual` numbers.

        Each mode is followed through the year by optimal assignment. Where a pair splits into two
        real modes, or two merge, both assignments cost the same. The lower number then goes to the
        larger modulus, or to the positive frequency, as in the annual spectrum.
        """
        between = np.linspace(0, np.pi / 6, _STEPS_IN_A_MONTH, endpoint=False)
        phases = (middles[:, None] + between).ravel()
        eigenvalues = np.linalg.eigvals(self.evaluate(self.operators, phases)).astype(complex)
        nearest = np.abs(eigenvalues[:, None] - annual[:, None]).min(axis=2).sum(axis=1).argmin()
        before, numbers = annual, np.arange(len(annual))[:, None]
        for now in (eigenvalues[at] for at in np.roll(np.arange(len(phases)), -nearest)):
            cost = np.abs(before[:, None] - now) ** 2
            cost += _PULL_OF_THE_MEAN * np.abs(annual[:, None] - now) ** 2
            cost += _TIE_BREAK * numbers * (np.abs(now) + now.imag)
            before = now[:] = now[scipy.optimize.linear_sum_assignment(cost)[1]]
        monthly = eigenvalues[::_STEPS_IN_A_MONTH]
        return np.where(self.is_observed(middles)[:, 0], monthly, complex(np.nan, np.nan))
