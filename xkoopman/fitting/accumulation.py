"""The order of the reads: from labelled data to a Gram's state, in as few as the data allows."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

from xkoopman.errors import noting_warnings
from xkoopman.fitting import reads, screening, windows
from xkoopman.fitting.job import Job
from xkoopman.fitting.reads import Surveyed, WindowSums
from xkoopman.fitting.state import FittedGrid, State
from xkoopman.labels.dimensions import Labelled
from xkoopman.numerics import outline
from xkoopman.numerics.window import Window
from xkoopman.options import Auto, GramOptions
from xkoopman.streaming.execution import Runner
from xkoopman.streaming.loading import is_small, loaded


def accumulate(
    data: Labelled, dim: Hashable | None, options: GramOptions, progress: bool | Auto
) -> State:
    """Read the data, and return its sums."""
    runner = Runner(progress)
    with noting_warnings() as cautions:
        state = _read(Job.of(data, dim, options), runner)
    return replace(state, cautions=tuple(dict.fromkeys(cautions)))


def _read(job: Job, runner: Runner) -> State:
    # Choose the window from the shapes, so that impossible settings cost no read.
    counts = [job.eofs(features, job.intake.rows) for features in job.features]
    widths = [count or features for count, features in zip(counts, job.features, strict=True)]
    window = windows.to_sum(job, widths, job.intake.rows, job.runs)
    screening.refuse_rank(job.options.least_rank, windows.largest_rank(job, window), window)
    job.anomalies.check_size(max(job.features))

    records = job.records()
    if job.tries_windows and is_small(records[0]) and not any(counts):
        records = [loaded(records[0], runner)]
    if any(counts) or job.anomalies or window.powers > 1:
        # Survey, reduce what is wide, and sum.
        series = [reads.survey_and_reduce(job, *each, runner) for each in enumerate(records)]
        summed = reads.sum_series(job, series, _surveyed_window(job, series), runner)
    else:
        # A narrow record is surveyed and summed in one read.
        series, summed = reads.survey_and_sum(job, records, window, runner)

    # Sum again if the survey says so: a guess was wrong, or NaN gaps call for another window.
    if not summed.exact:
        summed = reads.sum_series(job, series, _surveyed_window(job, series), runner)
    usable, pairs = summed.partial.usable, summed.partial.pairs
    window = windows.to_sum(job, _widths(series), usable, usable - pairs)
    if window != summed.window:
        summed = reads.sum_series(job, series, window, runner)

    # Keep the window that predicts best. That takes no read.
    if job.tries_windows:
        longer = partial(reads.sum_series, job, series, runner=runner)
        window = windows.best(job, summed, longer if is_small(series[0].record) else None)
        summed = reads.at_window(job, series, summed, window, runner)
    return _state(job, [each.fitted for each in series], summed)


def _widths(series: list[Surveyed]) -> list[int]:
    return [each.preparation.features for each in series]


def _surveyed_window(job: Job, series: list[Surveyed]) -> Window:
    live = min(each.findings.live_rows for each in series)
    return windows.to_sum(job, _widths(series), live, job.runs)


def _shares(job: Job, part: FittedGrid, summed: WindowSums) -> outline.Shares:
    variance = float((part.preparation.variance * part.preparation.scale**2).sum())
    times, clock = job.axis.positions(summed.outline.rows), job.anomalies.clock
    return outline.shares(summed.outline, times, clock.year, clock.step, variance)


def _state(job: Job, parts: list[FittedGrid], summed: WindowSums) -> State:
    intake, options, window, whole = job.intake, job.options, summed.window, summed.partial
    state = State(
        dim=intake.dim,
        members=dict(intake.members),
        member_coords=intake.coords(timed=False).compute(),
        anomalies=job.anomalies,
        parts=tuple(parts),
        center=options.center,
        missing=options.missing,
        automatic=tuple(name for name in ("delays", "eofs") if getattr(options, name) == "auto"),
        window=window,
        origin=summed.origin,
        blocks=whole.blocks,
        sums=whole.sums,
        tail=whole.tail,
        rows=job.axis.length,
        end=job.axis.end,
        last_stamps=intake.last_stamps(),
        fixed_dual=job.fixed_dual,
        shares=_shares(job, parts[0], summed),
    )
    screening.refuse_few_windows(state.count, window, options.missing, whole.usable < intake.rows)
    return state
