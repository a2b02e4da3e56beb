"""Reasons to doubt an answer. Each check gives its advice, or None.

All advice ends somewhere: it names one setting that should cure the problem, or says that the
record is too short or holds only noise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array, reciprocal
from xkoopman.covariance.record_sums import RecordSums
from xkoopman.errors import Advice, Phrase, Setting
from xkoopman.estimation.estimate import Estimate
from xkoopman.estimation.forcing import novelty
from xkoopman.estimation.prefilters import Prefilter
from xkoopman.estimation.replicates import grows_by_accident

if TYPE_CHECKING:
    from xkoopman.inputs.time.clock import Clock
    from xkoopman.inputs.time.seasons import Anomalies

_GROWING = 1 + 1e-6


@dataclass(frozen=True)
class Evidence:
    """What the checks look at."""

    sums: RecordSums
    fitted: Estimate
    anomalies: "Anomalies"
    prefilter: Prefilter | None
    automatic: tuple[str, ...]  # the settings that were chosen by rule

    @property
    def clock(self) -> "Clock":
        return self.anomalies.clock

    @property
    def samples(self) -> int:
        """The length of the record, or of all its members together."""
        return max(self.sums.count + self.sums.window.span - 1, self.sums.length)

    @cached_property
    def variance(self) -> Array:
        """Each mode's share of what all the modes hold, with that of its conjugate."""
        total = self.fitted.modes.variance_fraction.sum()
        return np.asarray(paired_shares(self.fitted) * reciprocal(total))

    @cached_property
    def accidental(self) -> Array:
        return grows_by_accident(self.sums, self.fitted)

    @property
    def is_exponential(self) -> bool:
        """Whether the record is one mode that truly grows, which is no trend."""
        grows = abs(self.fitted.modes.eigenvalues[0]) > 1 + 0.5 / self.sums.length
        alone = self.fitted.modes.variance_fraction[0] > thresholds.ONE_MODE_ALONE
        return bool(grows and alone and not self.accidental[0])


def paired_shares(fitted: Estimate) -> Array:
    """Return each mode's share of the variance, with that of its conjugate in real data."""
    paired = fitted.moments.is_real & (fitted.modes.eigenvalues.imag != 0)
    return np.asarray(fitted.modes.variance_fraction * (1 + paired))


def diagnostics(evidence: Evidence) -> list[Advice]:
    """Return any smoothing of the record, and the first doubt about this fit."""
    checks = [_regular_forcing, _few_years, _crowded_dual]
    if smoothed := _smoothed(evidence):
        checks += [_only_noise]
    else:
        checks += [_only_noise, _rank_in_the_noise, _slow_mode]
        checks += [_false_growth, _growing_year]
    of_fit = next(filter(None, (check(evidence) for check in checks)), None)
    return [advice for advice in (smoothed, of_fit) if advice]


def _smoothed(evidence: Evidence) -> Advice | None:
    """Advise a wider gap for a record that was smoothed, unless the dual avoids that anyway."""
    smoothing, window = evidence.prefilter, evidence.sums.window
    own_past = evidence.fitted.solver.options.method == "robust" and not window.source_features
    if not (smoothing and own_past) or smoothing.is_cleared_by(window.dual_lag):
        return None
    if smoothing.is_band:
        return Advice(
            f"The record seems to have been through {smoothing}, which may set its periods."
        )
    return Advice(
        f"The record seems to have been smoothed, by {smoothing}. That distorts its memory, and "
        "gives the modes false periods, which the table of oscillations leaves out. For the modes "
        "before smoothing, pass {}. That takes away the skill of short forecasts.",
        Phrase(f"dual=xk.Dual(gap={smoothing.lag})", f"--gap {smoothing.lag}"),
    )


def _regular_forcing(evidence: Evidence) -> Advice | None:
    """Warn of an input that its own later values predict exactly."""
    whole = evidence.fitted.solver.whole
    if not whole.window.forcings or novelty(whole).min() > thresholds.LEAST_NOVELTY:
        return None
    return Advice(
        "An input of the forcing is a pure cycle or a smooth curve. That cannot show how fast the "
        "record follows, so the response to it means little. Leave it out, and pass "
        "{deseasonalize} for a cycle or {detrend} for a curve.",
        deseasonalize=True,
        detrend=2,
    )


def _crowded_dual(evidence: Evidence) -> Advice | None:
    """Advise a smaller dual if there are too few samples for its entries."""
    solver, window = evidence.fitted.solver, evidence.sums.window
    most = (count := int(solver.moments.count[0])) / thresholds.SAMPLES_PER_DUAL_ENTRY
    size = window.dual.size
    if solver.options.method != "robust" or size <= most or solver.dual_rank[0] <= most:
        return None
    delays = int(most * ((window.dual_delays or 0) + 1) / size) - 1
    cure: object = Setting("delays", delays) if delays >= 0 else Setting("eofs", int(most / 2))
    if delays >= 0 and window.dual_delays != window.delays:
        cure = Phrase(f"dual=xk.Dual(delays={delays})", f"--dual-delays {delays}")
    return Advice(
        f"The dual has {size} rows for {count} samples, too many to average the noise away, so the "
        "eigenvalues are biased as plain DMD's are. "
        + ("Pass {}." if delays >= 0 or most >= 2 else "The record is too short."),
        cure,
    )


def _only_noise(evidence: Evidence) -> Advice | None:
    """Warn if no canonical correlation stands above the noise edge."""
    if evidence.fitted.solver.stands_above_noise()[0]:
        return None
    if evidence.sums.window.forcings:
        return Advice(
            "Beyond any response within the same step, nothing stands above noise, so these modes "
            "mean nothing. The record holds only noise otherwise, or is too short."
        )
    return Advice(
        "Nothing stands above noise, so these modes mean nothing. The record holds only noise at "
        "this time step, or is too short to show its memory."
    )


def _rank_in_the_noise(evidence: Evidence) -> Advice | None:
    """Advise a lower rank if a given one exceeds the signal rank, and a mode grows."""
    fitted = evidence.fitted
    if "rank" in evidence.automatic or np.abs(fitted.modes.eigenvalues).max() <= _GROWING:
        return None
    if fitted.rank <= (signal := int(fitted.solver.signal_rank[0])):
        return None
    return Advice(
        f"A mode grows, and rank {fitted.rank} reaches into the noise: only {signal} "
        "directions stand above it. Pass {rank}.",
        rank=max(signal, 1),
    )


def _slow_mode(evidence: Evidence) -> Advice | None:
    """Advise detrending if a leading mode lasts much of the record, and does not oscillate."""
    eigenvalues, samples = evidence.fitted.modes.eigenvalues, evidence.samples
    forced = evidence.sums.window.forcings
    longest = thresholds.LONGEST_FORCED_MEMORY if forced else thresholds.LONGEST_MEMORY
    slow = np.abs(eigenvalues) > np.exp(-1 / (longest * samples))
    slow &= np.abs(np.angle(eigenvalues)) * samples < 2 * np.pi * thresholds.FEWEST_CYCLES
    slow &= evidence.variance >= min(evidence.variance.max(), thresholds.LEADING_MODE)
    if not slow.any() or evidence.is_exponential or not evidence.sums.center:
        return None
    rate = np.log(np.abs(eigenvalues[slow]).max()) / evidence.clock.time_step
    lasts = f"lasts {rounded(-1 / rate)} {{}}" if rate < 0 else "does not decay"
    degree = evidence.anomalies.detrend + 1
    cure = " Pass {detrend} to remove one of the next degree."
    return Advice(
        f"A leading mode does not oscillate, and {lasts}. The record is too short to tell that "
        f"from a trend.{cure if degree <= thresholds.HIGHEST_DEGREE else ''}",
        evidence.clock.units,
        detrend=degree if degree > 1 else True,
    )


def _false_growth(evidence: Evidence) -> Advice | None:
    """Warn of growth that given settings produce, and that the record does not bear out.

    Growth that would hardly show within the record is only a neutral mode's scatter. Automatic
    settings need no warning, as they were chosen for forecasts that hold such modes neutral.
    """
    least_modulus = max(np.exp(1 / evidence.sums.count), _GROWING)
    notable = np.abs(evidence.fitted.modes.eigenvalues) > least_modulus
    notable &= evidence.variance > thresholds.NOTABLE_MODE
    given = [name for name in ("delays", "rank") if name not in evidence.automatic]
    if not (given and notable.any() and (notable & evidence.accidental).any()):
        return None
    return Advice(
        "A mode grows by accident: the record does not bear out the growth of modes {}, so "
        "forecasts hold them neutral. Pass {}.",
        np.flatnonzero(notable & evidence.accidental).tolist(),
        Setting(given[0], "auto"),
    )


def _few_years(evidence: Evidence) -> Advice | None:
    """Advise fewer harmonics if the record has too few years for their parameters."""
    if not (harmonics := evidence.sums.window.harmonics):
        return None
    waves, in_a_year = 2 * harmonics + 1, (evidence.clock.year or 0) / evidence.clock.step
    rank, count = evidence.fitted.rank, evidence.sums.count
    per_harmonic = max(thresholds.SAMPLES_PER_PARAMETER * rank, thresholds.SAMPLES_PER_HARMONIC)
    if count >= (needed := max(waves * per_harmonic, (waves + 0.5) * in_a_year)):
        return None
    return Advice(
        "The record has too few years for {seasonal} "
        f"at rank {rank}: {count / in_a_year:.3g}, where {waves * rank**2} parameters need about "
        f"{needed / in_a_year:.0f}. Pass {{}}.",
        Setting("seasonal", harmonics - 1),
        seasonal=harmonics,
    )


def _growing_year(evidence: Evidence) -> Advice | None:
    """Advise fewer harmonics if the seasonal dynamics grow over a year, or wildly within one."""
    if not (seasons := evidence.fitted.seasons):
        return None
    least = max(np.exp(1 / evidence.sums.count), np.abs(evidence.fitted.modes.eigenvalues).max())
    problems = []
    if seasons.cycle.growth > least:
        problems.append("over the year as a whole, so forecasts hold them neutral")
    if seasons.cycle.swells:
        problems.append(
            f"over {thresholds.LARGEST_SWELL:.0f} times within a part of the year, as where a mode "
            "is noise, which spoils long forecasts, spreads and simulations"
        )
    if not problems:
        return None
    return Advice(
        f"The seasonal dynamics grow {'; and '.join(problems)}. Pass {{seasonal}}.",
        seasonal=evidence.sums.window.harmonics - 1,
    )


def rounded(value: float) -> str:
    """Return a number in three digits, with no exponent."""
    return np.format_float_positional(value, 3, unique=False, fractional=False).rstrip(".")
