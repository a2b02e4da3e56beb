"""The reads that a fit is made of: the columns' statistics, any EOFs, and the lagged sums."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xkoopman.arrays import Array
from xkoopman.covariance.blocks import Blocks
from xkoopman.covariance.moments import Timing
from xkoopman.covariance.record_sums import RecordSums
from xkoopman.covariance.summing import (
    PassResult,
    PassSettings,
    policy_of,
    sum_prepared,
    sum_unprepared,
)
from xkoopman.covariance.window import Window
from xkoopman.estimation.delays import Extent
from xkoopman.execution.runner import Runner
from xkoopman.fitting import screening
from xkoopman.fitting.job import Job, Widths
from xkoopman.fitting.training import FittedGrid
from xkoopman.preprocessing.eofs.first_read import inspect_wide
from xkoopman.preprocessing.eofs.iteration import inspect_for_eofs, leading_eofs
from xkoopman.preprocessing.eofs.record_matrix import RecordMatrix
from xkoopman.preprocessing.inspection import Inspection, inspect_narrow
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.preprocessing.series import prepare
from xkoopman.preprocessing.subsample import Subsample, gather, to_keep
from xkoopman.records.axis import Axis
from xkoopman.records.loading import is_small, loaded
from xkoopman.records.record import Record, Role
from xkoopman.records.regions import regions_in_time

# Sums about a shift this many standard deviations from the mean lose four digits.
_FAR_SHIFT = 100


class Series(NamedTuple):
    """A record whose statistics are known. A wide one has become its principal components."""

    fitted: FittedGrid
    inspection: Inspection
    record: Record
    preparation: Preparation  # of `record`


class Summed(NamedTuple):
    """The lagged sums of the whole record, and what their pass showed of its gaps."""

    sums: RecordSums
    axis: Axis  # of the rows that were summed
    usable: int  # the rows that a window may hold
    runs: int  # of consecutive usable rows
    holes: int  # the short ones among the gaps between those runs
    subsample: Subsample

    @property
    def of_data(self) -> Subsample:
        """The subsample without any forcing."""
        return self.subsample.channels(slice(self.sums.window.features))

    @classmethod
    def of(
        cls, job: Job, axis: Axis, window: Window, origin: Array, result: PassResult
    ) -> "Summed":
        whole, clock = result.stretch, job.anomalies.clock
        timing = Timing(clock.step, clock.year, axis.end)
        contents = whole.blocks, whole.sums, whole.tail, axis.length
        sums = RecordSums(window, origin, job.options.center, *contents, timing)
        absences = 0 if axis.unbroken else np.count_nonzero(axis.absences() <= job.short_gap)
        runs = whole.usable - whole.pairs
        # Absent stamps may lie within a gap of NaN, and would then count twice.
        holes = max(min(result.holes + job.members * int(absences), runs - 1), 0)
        sample = gather(result.subsample, to_keep(axis.length, window.measured)[0])
        if origin.any():
            values = sample.values + origin[0, : window.measured]
            sample = sample._replace(values=values)
        return cls(sums, axis, whole.usable, runs, holes, sample)


@dataclass(frozen=True)
class Survey:
    """A record that has been read. It gives the sums of any window, and reads again if it must."""

    job: Job
    series: dict[Role, Series]
    runner: Runner
    passes: dict[Window, Summed]  # in the order in which they were made

    @property
    def widths(self) -> Widths:
        return {role: each.preparation.features for role, each in self.series.items()}

    @property
    def live_rows(self) -> int:
        """How many rows have any value."""
        return min(each.inspection.live_rows for each in self.series.values())

    @property
    def is_small(self) -> bool:
        """Whether the series is in memory, so that summing it again costs no read."""
        return is_small(self.series["data"].record)

    def values(self) -> Array:
        """Return the prepared (member, row, feature) series of a small record."""
        data, job = self.series["data"], self.job
        return np.asarray(prepare(data.record, job.axis, data.preparation, job.options.missing))

    def summed(self, window: Window) -> Summed:
        """Return the sums of a `window`. Each window is summed only once."""
        if window not in self.passes:
            axis, records = self.job.axis, {role: x.record for role, x in self.series.items()}
            if window.bridges:
                axis, records = bridged(axis, records, window)
            settings = _pass_settings(self.job, window, axis)
            means = {role: each.fitted.preparation.mean for role, each in self.series.items()}
            origin = window.channels_of(means)[None]
            preparations = {role: each.preparation for role, each in self.series.items()}
            step = sum_prepared(records, preparations, origin, axis, settings)
            result = self.runner.run(step, "lagged sums")
            self.passes[window] = Summed.of(self.job, axis, window, origin, result)
        return self.passes[window]

    def without_a_read(self, window: Window) -> Summed:
        """Return the sums of a `window`. A large record has its latest sums cut down to it."""
        if self.is_small or window in self.passes:
            return self.summed(window)
        longer = [x for x in self.passes.values() if x.sums.window.bridges == window.bridges][-1]
        return longer._replace(sums=longer.sums.within(window))


def survey(job: Job, runner: Runner) -> Survey:
    """Read the record in as few passes as it allows, and sum the longest window to try."""
    # The window follows from the shapes at first, so that impossible settings cost no read.
    eofs = {role: job.eofs(role, count, job.intake.samples) for role, count in job.features.items()}
    widths = {role: eofs[role] or count for role, count in job.features.items()}
    window = job.window_to_sum(widths, Extent(job.intake.samples, job.runs))
    screening.refuse_rank(job.options.least_rank, job.largest_rank(window), window)
    job.anomalies.check_size(max(job.features.values()))

    records, reduced = job.records(), any(eofs.values())
    if job.options.delays == "auto" and is_small(records["data"]) and not reduced:
        records["data"] = loaded(records["data"], runner)
    if reduced or job.anomalies or window.powers > 1 or window.bridges:
        series = {role: _inspect_and_reduce(job, role, x, runner) for role, x in records.items()}
        surveyed = Survey(job, series, runner, {})
    else:
        surveyed = _inspect_and_sum(job, records, window, runner)
    if not surveyed.passes:
        surveyed.summed(job.window_to_sum(surveyed.widths, Extent(surveyed.live_rows, job.runs)))
    return surveyed


def _inspect_and_reduce(job: Job, role: Role, record: Record, runner: Runner) -> Series:
    """Take a record's statistics, and reduce it to EOFs if it is wide."""
    count = job.eofs(role, job.features[role], job.intake.samples)
    if count is None:
        step = inspect_narrow(record, job.axis, regions_in_time([record]))
        inspection = runner.run(step, "means and gaps")
        return _unreduced(job, role, _screened(job, role, record, inspection, runner), runner)
    inspection, start = inspect_for_eofs(record, job.axis, job.scalings[role], count, runner)
    series = _screened(job, role, record, inspection, runner)
    series = series._replace(inspection=(inspection := series.inspection.brief()))
    preparation, counts = series.preparation, inspection.statistics.count
    count = job.eofs(role, preparation.features, inspection.live_rows)
    usable = inspection.usable(preparation.active, job.options.missing)
    if count is None or (role != "data" and count == preparation.features) or usable.sum() < 2:
        return _unreduced(job, role, series, runner)
    matrix = RecordMatrix(record, job.axis, preparation, usable, runner)
    eofs, components = leading_eofs(matrix, preparation, count, start)
    reduction, pairwise = replace(preparation, eofs=eofs), job.options.missing == "pairwise"
    if pairwise and counts[preparation.active].min() < job.intake.samples:
        components = components_of(record, job.axis, reduction, runner)
    variance = (preparation.power * (1 if pairwise else counts / inspection.live_rows)).sum()
    captured = float(np.nanmean(np.abs(components[usable]) ** 2, axis=0).sum() / variance)
    fitted = FittedGrid(series.fitted.grid, reduction, min(captured, 1))
    return Series(fitted, inspection, Record((components,)), Preparation.identity(len(eofs)))


def _unreduced(job: Job, role: Role, series: Series, runner: Runner) -> Series:
    """Return a series that has no EOFs. Regressing any weightless cells on it takes a read."""
    record, preparation = series.record, series.preparation
    if role != "data" or not preparation.weightless.any():
        return series
    everything = np.ones((record.members, record.length), bool)
    covariance = RecordMatrix(record, job.axis, preparation, everything, runner).covariance()
    fitted = replace(series.fitted, preparation=preparation.with_loadings(covariance))
    return series._replace(fitted=fitted)


def components_of(record: Record, axis: Axis, preparation: Preparation, runner: Runner) -> Array:
    """Return the principal components that the present values alone give."""
    components = Record((prepare(record, axis, preparation, "pairwise"),))
    return np.asarray(loaded(components, runner).arrays[0])


def bridged(
    axis: Axis, records: dict[Role, Record], window: Window, before: int = 0
) -> tuple[Axis, dict[Role, Record]]:
    """Return the records with NaN for absent stamps, and for so many `before` the first.

    One window of NaN is enough to keep any two runs apart.
    """
    if not (before or axis.absences().any()):
        return axis, records
    padded, rows = axis.padded(window.span, before)
    return padded, {role: record.spread_over(rows) for role, record in records.items()}


def _inspect_and_sum(
    job: Job, records: dict[Role, Record], window: Window, runner: Runner
) -> Survey:
    """Take the statistics and the sums of a narrow record in one read.

    The sums are taken about a guess at the means and the mask, and then corrected. They are dropped
    if the guess turns out to be too far off.
    """
    step = sum_unprepared(records, job.axis, _pass_settings(job, window, job.axis))
    result, guesses = runner.run(step, "lagged sums")
    inspections, series = result.inspections, {}
    for role, record in records.items():
        screened = _screened(job, role, record, inspections[role], runner)
        series[role] = _unreduced(job, role, screened, runner)
    surveyed = Survey(job, series, runner, {})
    true = {role: each.preparation for role, each in series.items()}
    if not all(_guessed_well(job, x, inspections[x], true[x], guesses[x]) for x in records):
        return surveyed
    active = np.concatenate([each.active for each in true.values()])
    scale = np.concatenate([each.scale for each in true.values()])
    shift = np.hstack([guesses[role].baseline - each.baseline for role, each in true.items()])
    summed = Summed.of(job, job.axis, window, shift, result)
    sums = summed.sums.of_channels(job.window(window.delays, surveyed.widths), active, scale)
    measured = np.flatnonzero(active[: window.measured])
    subsample = Subsample(
        summed.subsample.rows, summed.subsample.values[..., measured] * scale[measured]
    )
    surveyed.passes[sums.window] = summed._replace(sums=sums, subsample=subsample)
    return surveyed


def _guessed_well(
    job: Job, role: Role, inspection: Inspection, true: Preparation, guess: Preparation
) -> bool:
    """Return whether sums about the `guess` hold the right windows, and have lost few digits."""
    statistics = inspection.statistics
    far = np.abs(statistics.mean - guess.baseline[0]) ** 2 > _FAR_SHIFT**2 * true.variance
    same_values = {
        "skip": (guess.kept == true.kept).all(),
        "pairwise": True,
        "fill": (statistics.count[true.kept] == job.intake.samples).all(),
    }.get(policy_of(role, job.options.missing), not inspection.scattered)
    return bool(same_values and not far[true.active].any() and not _hides_gaps(inspection, true))


def _hides_gaps(inspection: Inspection, preparation: Preparation) -> bool:
    """Return whether cells that are set aside may have changed which rows count as complete."""
    return bool(inspection.scattered and (preparation.active != preparation.kept).any())


def _pass_settings(job: Job, window: Window, axis: Axis) -> PassSettings:
    blocks = Blocks.choose(job.members, axis.length, window)
    settings = PassSettings(window, blocks, "pairwise" if window.masked else job.options.missing)
    sampled = to_keep(axis.length, window.measured)
    return replace(
        settings, sampled=sampled, year=job.anomalies.clock.year, short_gap=job.short_gap
    )


def _screened(
    job: Job, role: Role, record: Record, inspection: Inspection, runner: Runner
) -> Series:
    """Return the record with its preparation, after any refusals and warnings about its values."""
    intake, scaling = job.intakes[role], job.scalings[role]
    grid = screening.settled_grid(intake, inspection)
    screening.screen_values(intake, inspection)
    preparation = Preparation.fitted(inspection.statistics, scaling)
    preparation = preparation.setting_aside(scaling.weightless)
    if role == "forcing":
        screening.refuse_idle_inputs(intake, preparation, bool(job.anomalies))
    screening.refuse_lifeless(intake.title, preparation, bool(job.anomalies))
    if _hides_gaps(inspection, preparation):
        others = replace(record, excluded=~preparation.active)
        inspection = inspect_wide(others, replace(job.axis, describe=None), runner)
    policy = policy_of(role, job.options.missing)
    screening.screen_sampling(intake, inspection, policy)
    screening.screen_missing(intake, inspection, preparation.active, policy)
    return Series(FittedGrid(grid, preparation), inspection, record, preparation)
