"""The periods that a record shows with bounds: the model's own, and those of further fits.

The settings that forecast best are not those that give a steady period. So Algorithm 4 is solved
again at others, on the excerpt of the prepared series that a fit keeps:

- After a running mean, a fit with a wider gap takes the model's place.
- Several features have many modes that decay alike, and so blend. Fits of low rank vote instead.
- A peak that the model has missed is sought at a coarser step, or in a longer window.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkoopman import thresholds
from xkoopman.arrays import Array, reciprocal
from xkoopman.covariance.record_sums import RecordSums
from xkoopman.covariance.stretches import Blocks
from xkoopman.covariance.summing import PassSettings, sum_region
from xkoopman.covariance.window import Window
from xkoopman.errors import DataError, noting_warnings
from xkoopman.estimation import replicates
from xkoopman.estimation.diagnostics import paired_shares
from xkoopman.estimation.estimate import Estimate, estimate
from xkoopman.estimation.residuals import missed_peak
from xkoopman.estimation.solver import SolveOptions
from xkoopman.execution.resources import blas_threads_for
from xkoopman.fitting.fit import Fit, checked_estimate, fit_of, solve
from xkoopman.fitting.pipeline import trained
from xkoopman.fitting.training import Choices
from xkoopman.inputs.time.calendars import DAY
from xkoopman.options import Dual, GramOptions
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.preprocessing.subsample import Excerpt
from xkoopman.records.record import RegionValues, Role
from xkoopman.statespace.modes import rates_and_times

LEVEL = 0.95
_AS_PREPARED: dict[str, Any] = {"standardize": False, "deseasonalize": False, "detrend": 0}
_AS_PREPARED |= {"outliers": "keep", "missing": "auto", "realizations": "run", "delays": "auto"}
# These limit the time that it takes. Sizes are the entries of an observable.
_VOTING_ROWS, _MOST_ROWS, _LARGEST_VOTER, _LARGEST_CHECKED = 12_000, 2**17, 700, 1000


class Oscillation(NamedTuple):
    """A pair of modes of some fit. Times are in the record's own steps."""

    fit: Fit
    mode: int  # the one of positive frequency
    period: Array  # the estimate, and its bounds
    decay_time: Array
    share: float  # of the record's variance
    step: int = 1  # how many steps were averaged to one of the fit's

    def overlaps(self, other: "Oscillation") -> bool:
        return bool(self.period[1] <= other.period[2] and other.period[1] <= self.period[2])

    def agrees_with(self, other: "Oscillation") -> bool:
        ratio = self.period[0] / other.period[0]
        return self.overlaps(other) and bool(max(ratio, 1 / ratio) < thresholds.NEIGHBOURS)


class Oscillations(NamedTuple):
    """What a record shows."""

    rows: list[Oscillation]  # by falling share
    least_period: float | None  # without any rows: the lower bound of the likeliest pair
    missed: float | None  # the period of a peak that no row stands for


def oscillations(fit: Fit) -> Oscillations:
    """Return them. They are kept with the `fit`, as the printout and the figures need them too."""
    if "oscillations" not in vars(fit):
        with noting_warnings(quiet=True), blas_threads_for(fit.training.window.size):
            vars(fit)["oscillations"] = _gathered(fit)
    found: Oscillations = vars(fit)["oscillations"]
    return found


def _gathered(fit: Fit) -> Oscillations:
    excerpt, smoothing = fit.training.excerpt, fit.training.choices.smoothing
    if excerpt is None or fit.options.method == "edmd" or fit.training.choices.reason == "focus":
        rows, missed = _own(fit), None
    else:
        window = fit.training.window
        is_cleared = not smoothing or smoothing.is_band or smoothing.is_cleared_by(window.dual_lag)
        if smoothing and not (is_cleared or window.source_features):
            if (wider := _refitted(fit, excerpt, dual=Dual(smoothing.lag))) is None:
                return Oscillations([], None, None)
            fit = wider
        rows = _own(fit)
        if voted := _vote(fit, excerpt, rows):
            rows = [voted, *(row for row in rows if not row.overlaps(voted))]
        rows, missed = _with_a_missed_peak(fit, excerpt, [*filter(_matters, rows)])
    return Oscillations(
        sorted(rows, key=lambda row: -row.share), None if rows else _least_period(fit), missed
    )


def _matters(row: Oscillation) -> bool:
    """A pair with next to no variance only shapes the spectrum, unless it is a sharp line."""
    is_sharp = abs(row.decay_time[1:]).min() > thresholds.CYCLES_OF_A_LINE * row.period[0]
    return bool(row.share > thresholds.LEAST_OSCILLATION or is_sharp)


def _pairs(fit: Fit, growth: Array, angle: Array) -> list[Oscillation]:
    """Return the fit's pairs with the bounds that these half-widths give, finite or not."""
    eigenvalues, has_pairs = fit.modes.eigenvalues, fit.training.is_real
    best, shares = rates_and_times(eigenvalues, 1.0), fit.shares
    ends = replicates.bounds(eigenvalues, growth, angle, 1.0, has_pairs)
    turns = eigenvalues.imag > 0 if has_pairs else eigenvalues.imag != 0
    period, decay = (np.column_stack([best[x], ends[x]]) for x in ("period", "decay_time"))
    modes = np.flatnonzero(turns & np.isfinite(growth)).tolist()
    return [Oscillation(fit, mode, period[mode], decay[mode], shares[mode]) for mode in modes]


def _own(fit: Fit, only_bounded: bool = True) -> list[Oscillation]:
    if not (
        fit.sums.count
        and fit.modes.eigenvalues.imag.any()
        and fit.estimate.solver.stands_above_noise()[0]
    ):
        return []
    pairs = _pairs(fit, *fit.error_bars.of_modes(LEVEL)[:2])
    return [row for row in pairs if np.isfinite(row.period[2]) or not only_bounded]


def _least_period(fit: Fit) -> float | None:
    """A short record of a true wave often has its second direction hidden in the noise."""
    pairs, solver = _own(fit, False), fit.estimate.solver
    if not pairs and fit.rank < min(solver.supported_rank[0], 3):
        pairs = _own(fit_of(fit.training, Estimate(solver, fit.rank + 1)), False)
    return max(pairs, key=lambda row: row.share).period[1] if pairs else None


def _with_sums(fit: Fit, sums: RecordSums, fitted: Estimate) -> Fit:
    """Return the fit of other `sums` of the same prepared series, on the same grid."""
    own = fit.training
    grids: dict[Role, Any] = {role: grid for role, grid in own.grids.items() if role != "source"}
    choices = Choices((), "focus", None, own.choices.smoothing, own.choices.shared)
    fixed_dual = sums.window.dual_delays != sums.window.delays
    return fit_of(
        replace(own, sums=sums, grids=grids, choices=choices, fixed_dual=fixed_dual), fitted
    )


def _summed(fit: Fit, excerpt: Excerpt, window: Window) -> RecordSums:
    """Return the sums of the excerpt in a `window`."""
    values, whole = excerpt.values, fit.sums
    parts = dict(zip(("data", "forcing"), np.split(values, [window.features], axis=2), strict=True))
    read: dict[Role, Any] = {k: RegionValues(x, {}) for k, x in parts.items() if x.size}  # type: ignore[misc]
    identities = {role: Preparation.identity(x.values.shape[2]) for role, x in read.items()}
    blocks = Blocks.choose(len(values) if whole.blocks.by_member else 1, values.shape[1], window)
    origin = whole.origin[:, : window.measured]
    settings = PassSettings(window, blocks, "pairwise" if window.masked else "skip")
    stretch = sum_region(read, identities, origin, excerpt.axis, settings, (0, 0)).stretch
    contents = {"blocks": blocks, "by_block": stretch.sums, "tail": stretch.tail}
    return replace(whole, window=window, origin=origin, length=values.shape[1], **contents)  # type: ignore[arg-type]


def _refitted(fit: Fit, excerpt: Excerpt, step: int = 1, **settings: Any) -> Fit | None:
    """Return a bare fit of the excerpt's means over so many steps; None if it supports none."""
    values, window = excerpt.evenly_spaced(_MOST_ROWS), fit.training.window
    blocks = values[:, values.shape[1] % step :].reshape(len(values), -1, step, values.shape[2])
    counts = (~np.isnan(blocks)).sum(axis=2)
    means = np.where(2 * counts >= step, np.nansum(blocks, axis=2) * reciprocal(counts), np.nan)
    both, features = xr.DataArray(means, dims=("run", "time", "x")), window.features
    forcing = both[..., features:] if window.forcings else None
    with suppress(DataError):
        options = GramOptions(**_AS_PREPARED | settings, center=fit.sums.center, forcing=forcing)
        training = trained(both[..., :features], "time", options, False)
        if step > 1:
            return solve(training, SolveOptions())
        # The smoothing was found with the seasons, which may be needed to see it.
        choices = training.choices._replace(smoothing=fit.training.choices.smoothing)
        other = solve(replace(training, choices=choices), SolveOptions())
        if training.window.features == features:
            sums = _summed(fit, excerpt, training.window)
            options_of_other = replace(other.options, rank=other.rank)
            return _with_sums(fit, sums, checked_estimate(sums, options_of_other))
    return None


def _vote(fit: Fit, excerpt: Excerpt, own: list[Oscillation]) -> Oscillation | None:
    """Return the median member of the largest group of low-rank fits that agree on a period.

    A single series gets no vote, as it would give red noise a period up to 17% of the time.
    """
    window, recent = fit.training.window, slice(-_VOTING_ROWS, None)
    excerpt = Excerpt(excerpt.values[:, recent], excerpt.axis.rows(recent))
    rows = int((~np.isnan(excerpt.values).all(axis=2)).sum())
    most = min(excerpt.axis.length // 8, _LARGEST_VOTER // window.features - 1)
    if window.features == 1 or window.forcings or rows < thresholds.FEWEST_VOTING_ROWS or most < 2:
        return None
    top = max(own, key=lambda row: row.share, default=None)
    if top and top.share > thresholds.VOTING_SHARE and not 0 < top.decay_time[0] < top.period[0]:
        return None  # It is a sharp line, which the model has placed better.
    values = np.nan_to_num(excerpt.values - fit.statistics.mean)
    spectrum = (np.abs(np.fft.fft(values, 2 * values.shape[1], axis=1)) ** 2).sum(axis=(0, 2))
    lagged = np.fft.ifft(spectrum).real[: most + 1]
    longest = max(int(np.append(lagged[:-1] < thresholds.FORGOTTEN * lagged[1], True).argmax()), 2)
    pairs = [row for delays in {longest, longest // 2} for row in _voters(fit, excerpt, delays)]
    groups = ([each for each in pairs if each.agrees_with(row)] for row in pairs)
    group = max(groups, key=lambda members: sum(row.share for row in members), default=[])
    if len(group) < thresholds.FEWEST_VOTES:
        return None
    return sorted(group, key=lambda row: row.period[0])[len(group) // 2]


def _voters(fit: Fit, excerpt: Excerpt, delays: int) -> Iterator[Oscillation]:
    """Yield the bounded pairs at each low rank. Their operators are corners of the largest."""
    own = fit.training.window
    short = max(3, delays // 4) - 1
    window = replace(own, delays=delays, dual_delays=short, dual_lag=max(own.dual_lag, 1))
    sums = _summed(fit, excerpt, replace(window, powers=1, source_features=0, harmonics=0))
    if len(sums.by_block) < thresholds.FEWEST_BLOCKS or sums.count < 2 * window.dual.size:
        return
    options = SolveOptions(None, in_eofs=fit.options.in_eofs)
    solver = estimate(sums.moments(), options).solver
    highest = min(thresholds.HIGHEST_VOTING_RANK, int(solver.supported_rank[0]))
    others = [
        estimate(x, options).solver.reduced_operator(highest)[0] for x in sums.leaving_out_blocks()
    ]
    counts = np.array([each.count[0] for each in sums.by_block.values()])
    for rank in range(2, highest + 1):
        if not np.linalg.eigvals(solver.reduced_operator(rank)[0]).imag.any():
            continue
        voter = _with_sums(fit, sums, Estimate(solver, rank))
        left_out = [np.linalg.eigvals(each[:rank, :rank]).astype(complex) for each in others]
        widths = replicates.scatter(voter.modes.eigenvalues, left_out, counts, np.inf, LEVEL)
        pairs = _pairs(voter, *np.array([widths.growth, widths.angle]) * sums.measured**-0.5)
        yield from (
            x for x in pairs if np.isfinite(x.period[2]) and x.share > thresholds.VOTING_SHARE
        )


def _with_a_missed_peak(
    fit: Fit, excerpt: Excerpt, rows: list[Oscillation]
) -> tuple[list[Oscillation], float | None]:
    """Return the `rows` with one for any peak that the model lacks; or else that peak's period."""
    window = fit.training.window
    if window.size > _LARGEST_CHECKED or window.dual_lag > 1:
        return rows, None
    if not (peak := missed_peak(fit.estimate.rough_system, paired_shares(fit.estimate), excerpt)):
        return rows, None

    def is_at_the_peak(row: Oscillation) -> bool:
        return bool(abs(np.log(row.period[0] / peak.period)) < 2 * thresholds.NEAR_A_MODE)

    if any(map(is_at_the_peak, rows)):
        return rows, None
    step = _coarser_step(fit, peak.period, excerpt.axis.length)
    longer = {"delays": round(min(2 * peak.period, _LARGEST_VOTER / window.features))}
    # The few means may not support all the features, and a wave needs only two of them.
    for settings in [longer] if step == 1 else [{}, {"eofs": 2}][: 1 + (window.features > 2)]:
        other = _refitted(fit, excerpt, step, **settings)
        for row in _own(other) if other else ():
            period, decay_time = row.period * step, row.decay_time * step
            if is_at_the_peak(row := row._replace(period=period, decay_time=decay_time, step=step)):
                share = row.share * _variance(row.fit) / _variance(fit)
                return [*rows, row._replace(share=share)], None
    return rows, peak.period


def _variance(fit: Fit) -> float:
    """Return the record's, with what lies outside any EOFs."""
    return float(fit.statistics.whole.trace().real / fit.training.data.captured)


def _coarser_step(fit: Fit, period: float, rows: int) -> int:
    """Return how many steps to average. Whole days and years take those cycles out, unaliased."""
    clock = fit.training.clock
    most = max(
        min(period / thresholds.STEPS_IN_A_PERIOD, rows / thresholds.FEWEST_AVERAGED_STEPS), 1
    )
    day = round(DAY / clock.step) * (clock.scale == "second")
    whole = max(cycle for cycle in (1, day, round((clock.year or 0) / clock.step)) if cycle <= most)
    return int(most) // whole * whole
