"""A record that has been read: its prepared series, and the lagged sums of any window."""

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
    sum_prepared,
)
from xkoopman.covariance.window import Window
from xkoopman.execution.runner import Runner
from xkoopman.fitting.job import Job, Widths
from xkoopman.fitting.training import FittedGrid
from xkoopman.preprocessing.eofs.iteration import FirstBundles
from xkoopman.preprocessing.inspection import Inspection
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.preprocessing.series import prepare
from xkoopman.preprocessing.subsample import Subsample, gather, to_keep
from xkoopman.records.axis import Axis
from xkoopman.records.loading import is_small
from xkoopman.records.record import Record, Role


class Series(NamedTuple):
    """A record whose statistics are known. A wide one has become its principal components."""

    fitted: FittedGrid
    inspection: Inspection
    record: Record
    preparation: Preparation  # of `record`
    start: FirstBundles | None = None  # of the iteration that will give its EOFs
    strangers: float = 0.0  # the share of pairs of cells that are never present together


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
    axis: Axis  # of the records; imputing gives it rows for absent stamps
    measured: float = 1.0  # the share of the series that was not imputed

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
        data, missing = self.series["data"], self.job.options.missing
        return np.asarray(prepare(data.record, self.axis, data.preparation, missing))

    def summed(self, window: Window) -> Summed:
        """Return the sums of a `window`. Each window is summed only once."""
        if window not in self.passes:
            axis, records = self.axis, {role: x.record for role, x in self.series.items()}
            if window.bridges:
                axis, records = bridged(axis, records, window)
            settings = pass_settings(self.job, window, axis)
            means = {role: each.fitted.preparation.mean for role, each in self.series.items()}
            origin = window.channels_of(means)[None]
            preparations = {role: each.preparation for role, each in self.series.items()}
            step = sum_prepared(records, preparations, origin, axis, settings)
            result = self.runner.run(step, "lagged sums")
            summed = Summed.of(self.job, axis, window, origin, result)
            self.passes[window] = summed._replace(sums=replace(summed.sums, measured=self.measured))
        return self.passes[window]

    def without_a_read(self, window: Window) -> Summed:
        """Return the sums of a `window`. A large record has its latest sums cut down to it."""
        if self.is_small or window in self.passes:
            return self.summed(window)
        longer = [x for x in self.passes.values() if x.sums.window.bridges == window.bridges][-1]
        return longer._replace(sums=longer.sums.within(window))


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


def pass_settings(job: Job, window: Window, axis: Axis) -> PassSettings:
    blocks = Blocks.choose(job.members, axis.length, window)
    settings = PassSettings(window, blocks, "pairwise" if window.masked else job.options.missing)
    sampled = to_keep(axis.length, window.measured)
    return replace(
        settings, sampled=sampled, year=job.anomalies.clock.year, short_gap=job.short_gap
    )
