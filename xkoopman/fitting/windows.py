"""Choosing the delays: by rule, and then by how well each window predicts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from xkoopman.fitting.job import Job
from xkoopman.fitting.reads import WindowSums
from xkoopman.numerics import rules
from xkoopman.numerics.moments import Moments
from xkoopman.numerics.prediction import Verdict, best_rank
from xkoopman.numerics.solver import Solver
from xkoopman.numerics.window import Window
from xkoopman.options import SolveOptions

_LEAST_GAIN = 10.0
# What twice the delays must gain for each sample: 1% of the error variance.
_COST_OF_DOUBLING = 0.01
# Larger matrices take long to solve, so they are tried only while doubling still gains this much.
_CHEAP_ROWS, _PROMISING_GAIN = 256, 0.08


def to_sum(job: Job, widths: list[int], samples: int, runs: int) -> Window:
    """The window that was asked for, or the longest that the rules would try."""
    delays = job.options.delays
    if delays == "auto":
        sizes = samples, runs, max(widths)
        delays = (
            rules.delays_to_try(*sizes)[-1] if job.tries_windows else rules.automatic_delays(*sizes)
        )
    return job.window(delays, widths)


def largest_rank(job: Job, window: Window) -> int:
    """No read can show more than this, whichever cells turn out to be missing."""
    options, widest = job.options, window.features
    if options.eofs == "auto":
        widest = max(widest, min(job.features[0], rules.MOST_UNREDUCED_FEATURES))
    if options.delays == "auto":
        samples = job.intake.rows
        rows = (
            p * (rules.automatic_delays(samples, job.runs, p) + 1) for p in range(1, widest + 1)
        )
        return min(max(rows), samples)
    most = replace(window, features=widest)
    dual = most.now if window.source_features and options.eofs == "auto" else most.dual
    return min(most.now.size, dual.size, job.members * (job.axis.length - window.span + 1))


def best(job: Job, summed: WindowSums, longer: Callable[[Window], WindowSums] | None) -> Window:
    """The window that predicts best. `longer` sums a longer one, where that costs no read."""
    window, partial = summed.window, summed.partial
    sizes = partial.usable, partial.usable - partial.pairs, window.features
    rule, tried = rules.automatic_delays(*sizes), rules.delays_to_try(*sizes)
    verdicts = _judge(job, summed, tried, rule)
    if rule not in verdicts:
        return window.with_delays(rule)
    chosen = min(verdicts, key=lambda d: (verdicts[d].score + _LEAST_GAIN * (d != rule), d != rule))
    while longer and chosen >= tried[-1] and _has_sharp_lines(verdicts[chosen], chosen):
        more = rules.twice_the_delays(chosen, *sizes)
        before = verdicts[max((each for each in verdicts if each < chosen), default=chosen)]
        promising = before.score - verdicts[chosen].score > _PROMISING_GAIN * partial.usable
        if more is None or (window.with_delays(more).now.size > _CHEAP_ROWS and not promising):
            break
        verdicts = _judge(job, longer(window.with_delays(more)), [chosen, more], rule)
        if len(verdicts) < 2 or verdicts[more].score + _LEAST_GAIN >= verdicts[chosen].score:
            break
        chosen = more
    return window.with_delays(chosen)


def _judge(job: Job, summed: WindowSums, tried: list[int], rule: int) -> dict[int, Verdict]:
    """Score the `tried` delays on the same samples. Those that show only noise are left out."""
    if not summed.partial.sums or len(tried) == 1:
        return {}
    judge, verdicts = summed.moments(job), {}
    for delays in [] if judge.roughness.any() else tried:  # gaps would decide the scores
        own = judge.within(summed.window.with_delays(delays))
        solver = Solver(own, SolveOptions(None, "robust", True))
        if solver.supported_rank[0] >= job.options.least_rank and solver.signal_rank[0]:
            verdict = best_rank(solver, judge)
            verdicts[delays] = verdict._replace(score=verdict.score + _cost(own, rule))
    return verdicts


def _cost(moments: Moments, rule: int) -> float:
    return float(
        _COST_OF_DOUBLING
        * moments.count[0]
        * np.log2(max((moments.window.delays + 1) / (rule + 1), 1))
    )


def _has_sharp_lines(verdict: Verdict, delays: int) -> bool:
    """Whether an oscillation outlasts the window several times over."""
    lasting = np.abs(verdict.eigenvalues) > np.exp(-1 / (3 * (delays + 1)))
    return bool(np.isfinite(verdict.score) and (lasting & (verdict.eigenvalues.imag != 0)).any())
