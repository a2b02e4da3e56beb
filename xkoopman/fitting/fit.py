"""A fit: the modes of a training record, and the state-space model under every result.

Results are functions of a `Fit`, and only error bars, scans and the generator read its sums. A
fresh fit estimates its `Parts` when they are first needed. A saved or edited one is given them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkoopman.arrays import Array, adjoint, column_squares, left_inverse
from xkoopman.covariance.record_sums import RecordSums
from xkoopman.errors import Advice, DataError, warn
from xkoopman.estimation.diagnostics import Evidence, diagnostics
from xkoopman.estimation.estimate import Estimate, estimate
from xkoopman.estimation.intervals import ErrorBars, with_hidden_direction
from xkoopman.estimation.memory import Memory, memory_of
from xkoopman.estimation.replicates import grows_by_accident
from xkoopman.estimation.solver import SolveOptions, scaled_modes
from xkoopman.execution.resources import blas_threads_for
from xkoopman.fitting.tables import spectrum_table
from xkoopman.fitting.training import Choices, Training
from xkoopman.statespace.continuous import sampled_model
from xkoopman.statespace.modes import Modes
from xkoopman.statespace.red_noise import RedNoise, ResidualNoise
from xkoopman.statespace.system import StateSpace

# Eigenvectors of a larger condition number are one pattern, as far as covariances can tell.
_DEFECTIVE = 1e6
_LARGEST_KEPT = 400
_LARGEST_WITH_NOISE = 2000  # An observable with more entries than this averages the noise away.


class Statistics(NamedTuple):
    """The moments that results need beside the model. All but `whole` lack a forcing's part."""

    mean: Array  # of the prepared series, in balance with the mean of any forcing
    covariance: Array
    whole: Array  # the covariance of the record itself
    amplitude_means: Array  # (mode,): those of the eigenfunctions, before they are taken off
    amplitude_covariance: Array  # (mode, mode)
    mode_covariances: Array  # (mode, feature): of each eigenfunction with the series
    memory: Memory

    @classmethod
    def of(cls, fitted: Estimate) -> "Statistics":
        unforced, left, window = fitted.unforced_moments, fitted.modes.left, fitted.moments.window
        first, mean = window.samples(0, 1), unforced.mean(window.now)[0]
        return cls(
            mean[: window.features],
            unforced.covariance(first)[0],
            fitted.solver.whole.gram(first, first)[0],
            left @ mean,
            left @ fitted.moments.covariance(window.now)[0] @ adjoint(left),
            left.conj() @ unforced.gram(first, window.now)[0].T,
            fitted.memory,
        )


class Parts(NamedTuple):
    """All of a fit that results need, and that does not follow from its modes alone."""

    system: StateSpace
    for_smoothing: StateSpace | None  # if another model fills its gaps
    statistics: Statistics


class Edit(NamedTuple):
    """What a model without sums was made from, for one step of the prepared series."""

    rates: Array  # L
    process_noise: Array  # Q
    noise: Array  # the covariance of the measurement noise


@dataclass(frozen=True)
class Fit:
    """A solved record. The spectrum, the forecasts and the simulations all share its `modes`."""

    training: Training
    options: SolveOptions
    modes: Modes
    operator: Array  # as users are shown it
    given: Parts | None = None
    edit: Edit | None = None

    @property
    def rank(self) -> int:
        return len(self.modes.eigenvalues)

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of `fit` as they were resolved, but for those that are data."""
        options, remainder = self.options, "red" if self.red else "white"
        own = {"rank": options.rank and self.rank, "method": options.method}
        of_edmd = {"dual": None} if options.method == "edmd" else {}
        own |= {"whiten": options.whiten}
        return own | self.training.settings | {"remainder": remainder} | of_edmd

    def spectrum(self) -> xr.Dataset:
        values, shares = self.modes.eigenvalues.copy(), self.modes.variance_fraction.copy()
        return spectrum_table(values, shares, ["mode"], self.training.clock)

    @property
    def sums(self) -> RecordSums:
        if self.edit:
            raise DataError(
                "This needs the sums that a model was solved from, but this model was edited: its "
                "L and Q were given to with_generator. Ask the fitted model instead."
            )
        return self.training.sums

    @property
    def has_distinct_modes(self) -> bool:
        return not np.isnan(self.modes.variance_fraction).any()

    def require_modes(self) -> None:
        if not self.has_distinct_modes:
            raise DataError(
                "This model has no distinct modes: its L has equal eigenvalues that share one "
                "pattern, as a chain with equal dampings does. Its forecasts, simulations and "
                "memory hold. For modes, make those dampings differ."
            )

    @cached_property
    def estimate(self) -> Estimate:
        return estimate(self.sums.moments(), self.options, self.modes)

    @cached_property
    def system(self) -> StateSpace:
        """The model, with the modes that grow by accident held neutral."""
        return self.given.system if self.given else _system(self.sums, self.estimate)

    @cached_property
    def statistics(self) -> Statistics:
        return self.given.statistics if self.given else Statistics.of(self.estimate)

    @cached_property
    def for_smoothing(self) -> "Fit":
        """The fit that fills gaps, which is this one unless its dual has a wide gap.

        A wide gap skips the short lags, and those are what tells a hole from its neighbours. So the
        same sums are solved again with the default gap.
        """
        window, system = self.training.window, self.given and self.given.for_smoothing
        if not self.given and window.dual_lag > 1 and self.options.method == "robust":
            sums = self.sums.within(replace(window, dual_lag=1))
            system = _system(
                sums, estimate(sums.moments(), SolveOptions(whiten=self.options.whiten))
            )
        return replace(self, given=Parts(system, None, self.statistics)) if system else self

    @property
    def parts(self) -> Parts:
        other = None if self.for_smoothing is self else self.for_smoothing.system
        return Parts(self.system, other, self.statistics)

    @property
    def red(self) -> tuple[RedNoise, ...]:
        """The red noise outside the EOFs, for each variable. The rule gives EDMD none."""
        is_white = self.options.method == "edmd" and "remainder" in self.training.choices.automatic
        return () if is_white else self.training.data.red

    @cached_property
    def outside(self) -> ResidualNoise | None:
        """The part of each cell that the series does not hold; None if it holds them all whole."""
        preparation = self.training.data.preparation
        if preparation.basis is None:
            return None
        whole = preparation.variance + np.abs(preparation.fill) ** 2
        # The sums lack the record's ends, which matters beside a small remainder.
        covariance = (
            np.diag(self.training.data.eof_variances) if self.red else self.statistics.whole
        )
        inside = preparation.variances(covariance)
        regressed = preparation.weightless if preparation.eofs is None else preparation.scale > 0
        return ResidualNoise(np.asarray(np.fmax(whole - inside, 0) * regressed), self.red)

    @cached_property
    def mean_outside(self) -> float | None:
        """The scaled variance outside any EOFs, as a mean over the cells where they are strong."""
        preparation = self.training.data.preparation
        if preparation.eofs is None or self.outside is None:
            return None
        scaled = self.outside.variance * preparation.scale**2
        return float(np.average(scaled, weights=column_squares(preparation.eofs)))

    @property
    def noise_fraction(self) -> float:
        """The share of the variance that is white noise, within the EOFs or outside them."""
        memory = self.statistics.memory
        signal = 1 - memory.noise.sum() / memory.variance.sum()
        return float(max(1 - signal * self.training.data.captured - self.red_fraction, 0))

    @cached_property
    def shares(self) -> Array:
        """Each mode's share of the variance, with that of its conjugate in real data.

        An amplitude from a short window holds noise too, so their sum is cut to the signal's.
        """
        fractions = self.modes.variance_fraction
        shares = fractions * (1 + (self.training.has_pairs & (self.modes.eigenvalues.imag != 0)))
        if self.training.window.now.size > _LARGEST_WITH_NOISE:
            return np.asarray(shares)
        signal = 1 - self.noise_fraction - self.red_fraction
        return np.asarray(shares * (signal / fractions.sum() if fractions.sum() > signal else 1))

    @property
    def red_fraction(self) -> float:
        """The share of the variance that lies outside the EOFs, and is no white noise."""
        if not self.red:
            return 0.0
        outside, shares = self.variances_by_variable()[1], [1 - x.white_share for x in self.red]
        return float((1 - self.training.data.captured) * outside @ shares / (outside.sum() or 1))

    def variances_by_variable(self) -> tuple[Array, Array]:
        """Return each variable's scaled variance, and the part of that outside any EOFs."""
        preparation = self.training.data.preparation
        starts = [x.start for x in self.training.data.grid.cuts]
        outside = (self.outside.variance if self.outside else 0) * preparation.scale**2
        return np.add.reduceat(preparation.power, starts), np.add.reduceat(outside, starts)

    @cached_property
    def error_bars(self) -> ErrorBars:
        return ErrorBars(self.sums, self.estimate)

    @cached_property
    def diagnostics(self) -> list[Advice]:
        """The reasons to doubt it."""
        return [] if self.edit else _diagnostics(self, self.estimate)


def _diagnostics(fit: Fit, fitted: Estimate) -> list[Advice]:
    training, choices = fit.training, fit.training.choices
    automatic = choices.automatic + (("rank",) if fit.options.rank == "auto" else ())
    about = training.anomalies, choices.smoothing, automatic
    return diagnostics(Evidence(training.sums, replace(fitted, known=fit.modes), *about))


def _system(sums: RecordSums, fitted: Estimate) -> StateSpace:
    return fitted.model(grows_by_accident(sums, fitted))


def edited(fit: Fit, edit: Edit) -> Fit:
    """Return the model of a given L and Q, on the grid and anomalies of a `fit`. It has no sums."""
    training, (mean, _, whole, *_) = fit.training, fit.statistics
    automatic = tuple(each for each in training.choices.automatic if each != "delays")
    sums = training.sums.emptied(training.window.with_delays(0))
    choices = Choices(automatic, None, None, None, training.choices.shared)
    training = replace(training, sums=sums, choices=choices, excerpt=None)
    system = sampled_model(*edit, mean, whole)
    covariance, rank = system.covariances()[0], len(mean)
    eigenpairs = system.eigenvalues, system.patterns, left_inverse(system.patterns), covariance
    values, right, left, batch = (each[None] for each in eigenpairs)
    modes = Modes(*(each[0] for each in scaled_modes(values, right, left, batch, rank)))
    shares = modes.variance_fraction * training.data.captured
    if np.linalg.cond(system.eigenvectors) > _DEFECTIVE:
        shares = np.full(rank, np.nan)
    modes, left = modes._replace(variance_fraction=shares), modes.left
    system = replace(system, eigenvectors=np.linalg.solve(system.C[0], modes.right))
    of_modes = left @ mean, left @ covariance @ adjoint(left), left.conj() @ covariance.T
    statistics = Statistics(mean, covariance, whole, *of_modes, memory_of(system))
    operator = system.C[0] @ system.A[0] @ np.linalg.inv(system.C[0])
    options = replace(fit.options, rank=rank, oversampling=1.0)
    return Fit(training, options, modes, operator, Parts(system, None, statistics), edit)


def solve(training: Training, options: SolveOptions) -> Fit:
    """Return the fit, after any warnings."""
    with blas_threads_for(training.window.size):
        return _solved(training, options)


def _solved(training: Training, options: SolveOptions) -> Fit:
    default = options == SolveOptions()
    rank = training.choices.rank if default and training.choices.rank else options.rank
    in_eofs = training.data.preparation.eofs is not None
    options = replace(options, oversampling=training.oversampling, in_eofs=in_eofs)
    # That the record was smoothed is a guess. It may choose a rank, but never changes the modes.
    if rank == "auto" and training.oversampling > 1:
        counted = checked_estimate(training.sums, replace(options, drops_stop_band=True))
        rank = (with_hidden_direction(training.sums, counted) if default else counted).rank
    fitted = checked_estimate(training.sums, replace(options, rank=rank))
    fit = fit_of(training, fitted, options)
    vars(fit)["diagnostics"] = _diagnostics(fit, fitted)
    for advice in fit.diagnostics:
        warn(advice)
    return fit


def fit_of(training: Training, fitted: Estimate, options: SolveOptions | None = None) -> Fit:
    """Return the fit of an estimate. One of a small window keeps it, and so the factors of G0."""
    options = options or replace(fitted.solver.options, rank=fitted.rank)
    if options.rank is None:
        operator = training.with_cells_set_aside(fitted.solver.full_operator(fitted.rank)[0], False)
    else:
        operator = fitted.solver.reduced_operator(fitted.rank)[0]
    fit = Fit(training, options, modes_of(fitted, training), operator)
    is_the_same = replace(fitted.solver.options, rank=options.rank) == options
    if is_the_same and training.window.size <= _LARGEST_KEPT:
        vars(fit)["estimate"] = replace(fitted, known=fit.modes)
    return fit


def modes_of(fitted: Estimate, training: Training) -> Modes:
    """Return the modes with their fractions of the variance of the whole field, not of its EOFs."""
    shares = fitted.modes.variance_fraction * training.data.captured
    return fitted.modes._replace(variance_fraction=shares)


def checked_estimate(sums: RecordSums, options: SolveOptions) -> Estimate:
    """Return the estimate, or refuse a method or a rank that the sums do not allow."""
    window = sums.window
    if options.method == "robust" and not window.has_dual:
        raise DataError(
            'This Gram comes from a fit with method="edmd", and holds no dual. Solve it with '
            'method="edmd", or make one that serves both methods with data.koopman.gram(...).'
        )
    if sums.count < 2:
        raise DataError(f"The gaps leave no two windows of {window.span} steps. Use fewer delays.")
    fitted = estimate(sums.moments(), options)
    if fitted.moments.unpaired[0]:
        raise DataError(
            Advice("{missing} finds no pairs of values at some lag below", missing="pairwise"),
            f"{window.span} steps. Use fewer delays or, if the gaps are regular, keep only the "
            "steps with values.",
        )
    if not (largest := int(fitted.solver.supported_rank[0])):
        raise DataError(
            "The data is constant within its complete windows, or has nothing in common with "
            "its dual, so it supports no mode. Check the selection, or use fewer delays."
        )
    if fitted.rank > largest:
        raise DataError(
            Advice("{rank} is more than the data supports: the largest is", rank=fitted.rank),
            f"{largest}, from {window.features} features,",
            Advice("{delays} and {} complete windows.", sums.count, delays=window.delays),
            "Lower the rank, or add delays or EOFs.",
        )
    return fitted
