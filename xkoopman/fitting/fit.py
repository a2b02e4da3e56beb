"""A fit: the modes that were solved from a training record, and the model that they make.

Results are functions of a `Fit`. Each of its parts is estimated from the sums when it is first
needed, and no result reads the sums itself but for error bars.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import xarray as xr

from xkoopman.arrays import Array, column_squares
from xkoopman.covariance.moments import Moments
from xkoopman.covariance.record_sums import RecordSums
from xkoopman.errors import Advice, DataError, warn
from xkoopman.estimation.diagnostics import Evidence, diagnostics
from xkoopman.estimation.estimate import Estimate, estimate
from xkoopman.estimation.intervals import ErrorBars, with_hidden_direction
from xkoopman.estimation.memory import Memory
from xkoopman.estimation.predictors import eigenfunction_filter
from xkoopman.estimation.replicates import grows_by_accident
from xkoopman.estimation.solver import SolveOptions
from xkoopman.execution.resources import blas_threads_for
from xkoopman.fitting.checking import check
from xkoopman.fitting.training import Training
from xkoopman.inputs.tables import spectrum_table
from xkoopman.statespace.filters import WindowFilter
from xkoopman.statespace.modes import Modes
from xkoopman.statespace.red_noise import Outside, RedNoise
from xkoopman.statespace.system import StateSpace


@dataclass(frozen=True)
class Fit:
    """A solved record. The spectrum, the forecasts and the simulations all share its `modes`."""

    training: Training
    options: SolveOptions
    modes: Modes
    operator: Array  # as users are shown it
    missed: Advice | None = None  # on a peak of the record that the modes lack
    is_edited: ClassVar[bool] = False  # whether its dynamics were given, and not solved

    @property
    def rank(self) -> int:
        return len(self.modes.eigenvalues)

    def spectrum(self) -> xr.Dataset:
        values, shares = self.modes.eigenvalues.copy(), self.modes.variance_fraction.copy()
        return spectrum_table(values, shares, ["mode"], self.training.clock)

    @cached_property
    def estimate(self) -> Estimate:
        return estimate(self.training.sums.moments(), self.options, self.modes)

    @cached_property
    def moments(self) -> Moments:
        """The moments of the record, with whatever a forcing explains of it."""
        return self.estimate.solver.whole

    @cached_property
    def _neutral(self) -> Array:
        return grows_by_accident(self.training.sums, self.estimate)

    @cached_property
    def annual(self) -> StateSpace:
        """The annual-mean model, with the modes that grow by accident held neutral."""
        return self.estimate.annual_model(self._neutral)

    @cached_property
    def model(self) -> StateSpace:
        """The model under every result. With seasons, its year grows no faster than their mean."""
        growth, seasons = np.abs(self.annual.eigenvalues).max(), self.estimate.seasons
        return seasons.model(self.annual, max(growth, 1.0)) if seasons else self.annual

    @cached_property
    def stationary_annual(self) -> StateSpace:
        """The `annual` model with its neutral modes damped, for power spectra."""
        return self.estimate.stationary_model(self.annual, self._neutral)

    @cached_property
    def stationary(self) -> StateSpace:
        """The `model` with its neutral modes or its neutral year damped, for simulations."""
        annual, seasons = self.stationary_annual, self.estimate.seasons
        if seasons and not self.model.decays:
            return seasons.model(annual, np.abs(annual.eigenvalues).max())
        return self.model if seasons else annual

    @cached_property
    def for_smoothing(self) -> "Fit":
        """The fit that fills gaps, which is this one unless its dual has a wide gap.

        A wide gap skips the short lags, and those are what tells a hole from its neighbours. So a
        fit that chose its own rank fills them with the default gap, from the same sums.
        """
        training = self.training
        if training.window.dual_lag <= 1 or self.options.rank != "auto":
            return self
        sums = training.sums.within(replace(training.window, dual_lag=1))
        options = replace(self.options, oversampling=1.0)
        fitted = estimate(sums.moments(), options)
        return Fit(replace(training, sums=sums), options, modes_of(fitted, training), self.operator)

    @cached_property
    def eigenfunction_filter(self) -> WindowFilter:
        is_imputed = self.training.missing == "impute"
        return eigenfunction_filter(self.estimate.unforced_moments, self.modes.left, is_imputed)

    @property
    def forecasting(self) -> str:
        """The policy for NaN in forecasts. Kalman's filter takes what a skipped step has.

        Only given delays make "auto" fill with the mean, as they do in the fit.
        """
        missing = self.training.missing
        by_rule = self.is_edited or "delays" in self.training.choices.automatic
        return "skip" if missing == "impute" or (missing == "auto" and by_rule) else missing

    @property
    def mean(self) -> Array:
        """The mean of the prepared series, in balance with the mean of any forcing."""
        window = self.training.window
        return np.asarray(self.estimate.unforced_moments.mean(window.now)[0, : window.features])

    @property
    def covariance(self) -> Array:
        """The covariance of the unforced part of the prepared series."""
        first = self.training.window.samples(0, 1)
        return np.asarray(self.estimate.unforced_moments.covariance(first)[0])

    @property
    def window_covariance(self) -> Array:
        """The covariance of the observable f, less what a forcing explains."""
        return np.asarray(self.estimate.moments.covariance(self.training.window.now)[0])

    @property
    def mode_covariances(self) -> Array:
        """The (mode, feature) covariance of each eigenfunction with the prepared series."""
        window = self.training.window
        lagged = self.estimate.unforced_moments.gram(window.samples(0, 1), window.now)[0]
        return np.asarray(self.modes.left.conj() @ lagged.T)

    @property
    def red(self) -> tuple[RedNoise, ...]:
        """The red noise outside the EOFs, for each variable. The rule gives EDMD none."""
        is_white = self.options.method == "edmd" and "remainder" in self.training.choices.automatic
        return () if is_white else self.training.data.red

    @cached_property
    def outside(self) -> Outside | None:
        """The part of each cell that the series does not hold; None if it holds them all whole."""
        preparation, first = self.training.data.preparation, self.training.window.samples(0, 1)
        if preparation.basis is None:
            return None
        whole = preparation.variance + np.abs(preparation.fill) ** 2
        # The sums lack the record's ends, which matters beside a small remainder.
        exact = np.diag(self.training.data.eof_variances) if self.red else None
        inside = preparation.variances(
            self.moments.gram(first, first)[0] if exact is None else exact
        )
        regressed = preparation.weightless if preparation.eofs is None else preparation.scale > 0
        return Outside(np.asarray(np.fmax(whole - inside, 0) * regressed), self.red)

    @cached_property
    def mean_outside(self) -> float | None:
        """The scaled variance outside any EOFs, as a mean over the cells where they are strong."""
        preparation = self.training.data.preparation
        if preparation.eofs is None or self.outside is None:
            return None
        scaled = self.outside.variance * preparation.scale**2
        return float(np.average(scaled, weights=column_squares(preparation.eofs)))

    @property
    def memory(self) -> Memory:
        return self.estimate.memory

    @property
    def noise_fraction(self) -> float:
        """The share of the variance that is white noise, within the EOFs or outside them."""
        signal = 1 - self.memory.noise.sum() / self.memory.variance.sum()
        return float(max(1 - signal * self.training.data.captured - self.red_fraction, 0))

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
        return ErrorBars(self.training.sums, self.estimate)

    def diagnostics(self, fitted: Estimate | None = None) -> list[Advice]:
        """Return the reasons to doubt it. The estimate that gave it spares factoring G0 again."""
        training, choices = self.training, self.training.choices
        fitted = replace(fitted or self.estimate, known=self.modes)
        automatic = choices.automatic + (("rank",) if self.options.rank == "auto" else ())
        about = training.anomalies, training.shares, choices.smoothing, automatic
        checks, dims = (training.spikes, self.missed), (training.dim, (*training.members,))
        return diagnostics(Evidence(training.sums, fitted, *about, *checks, *dims))


def solve(training: Training, options: SolveOptions) -> Fit:
    """Return the fit, after any warnings."""
    with blas_threads_for(training.window.size):
        return _solved(training, options)


def _solved(training: Training, options: SolveOptions) -> Fit:
    default = options == SolveOptions("auto", "robust", True)
    rank = training.choices.rank if default and training.choices.rank else options.rank
    options = replace(options, oversampling=training.oversampling)
    # That the record was smoothed is a guess. It may choose a rank, but never changes the modes.
    if rank == "auto" and training.oversampling > 1:
        counted = checked_estimate(training.sums, replace(options, drops_stop_band=True))
        rank = (with_hidden_direction(training.sums, counted) if default else counted).rank
    fitted = checked_estimate(training.sums, replace(options, rank=rank))
    if options.rank is None:
        operator = training.with_cells_set_aside(fitted.solver.full_operator(fitted.rank)[0], False)
    else:
        operator = fitted.solver.reduced_operator(fitted.rank)[0]
    modes = modes_of(fitted, training)
    # A rank that was given may leave out oscillations on purpose.
    missed = check(training, fitted) if options.rank == "auto" else None
    fit = Fit(training, options, modes, operator, missed)
    for advice in fit.diagnostics(fitted):
        warn(advice)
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
