"""The order of the reads: from labelled data to a Gram's state, in as few as the data allows."""

from collections.abc import Hashable

from xkoopman.fitting import reads, screening
from xkoopman.fitting.job import Job
from xkoopman.fitting.reads import Surveyed, WindowSums
from xkoopman.fitting.state import FittedGrid, State
from xkoopman.labels.dimensions import Labelled
from xkoopman.numerics import rules
from xkoopman.numerics.window import Window
from xkoopman.options import Auto, GramOptions
from xkoopman.streaming.execution import Runner


def accumulate(
    data: Labelled, dim: Hashable | None, options: GramOptions, progress: bool | Auto
) -> State:
    """Read the data, and return its sums."""
    runner, job = Runner(progress), Job.of(data, dim, options)

    # Choose the window from the shapes, so that impossible settings cost no read.
    counts = [job.eofs(features, job.intake.rows) for features in job.features]
    widths = [count or features for count, features in zip(counts, job.features, strict=True)]
    window = _window(job, widths, job.intake.rows, job.runs)
    job.anomalies.check_size(max(job.features))

    if any(counts) or job.anomalies or window.powers > 1:
        # Survey, reduce what is wide, and sum.
        series = [reads.survey_and_reduce(job, part, runner) for part in range(len(counts))]
        summed = reads.sum_series(job, series, _surveyed_window(job, series), runner)
    else:
        # A narrow record is surveyed and summed in one read.
        series, summed = reads.survey_and_sum(job, window, runner)

    # Sum again if the survey says so: a guess was wrong, or NaN gaps call for another window.
    if not summed.exact:
        summed = reads.sum_series(job, series, _surveyed_window(job, series), runner)
    usable, pairs = summed.partial.usable, summed.partial.pairs
    window = _window(job, _widths(series), usable, usable - pairs)
    if window.delays != summed.window.delays:
        summed = reads.sum_series(job, series, window, runner)
    return _state(job, [each.fitted for each in series], window, summed)


def _widths(series: list[Surveyed]) -> list[int]:
    return [each.preparation.features for each in series]


def _surveyed_window(job: Job, series: list[Surveyed]) -> Window:
    return _window(job, _widths(series), min(each.findings.live_rows for each in series), job.runs)


def _window(job: Job, widths: list[int], samples: int, runs: int) -> Window:
    delays = job.options.delays
    return job.window(
        rules.automatic_delays(samples, runs, max(widths)) if delays == "auto" else delays, widths
    )


def _state(job: Job, parts: list[FittedGrid], window: Window, summed: WindowSums) -> State:
    intake, options, partial = job.intake, job.options, summed.partial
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
        blocks=partial.blocks,
        sums=partial.sums,
        tail=partial.tail,
        rows=job.axis.length,
        end=job.axis.end,
    )
    screening.refuse_few_windows(state.count, window, options.missing, partial.usable < intake.rows)
    return state
