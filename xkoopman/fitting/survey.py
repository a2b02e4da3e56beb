"""A record that has been read: its series, its gaps, and the lagged sums of any window."""

from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from xkoopman.arrays import Array
from xkoopman.covariance.moments import Timing
from xkoopman.covariance.periodogram import sharp_lines
from xkoopman.covariance.record_sums import RecordSums
from xkoopman.covariance.summing import PassResult, PassSettings, policy_of, sum_prepared
from xkoopman.covariance.window import Window
from xkoopman.estimation.delays import Extent
from xkoopman.execution.runner import Runner
from xkoopman.fitting.job import Job, Widths
from xkoopman.fitting.training import FittedGrid
from xkoopman.preprocessing.eof_tree import Sketch
from xkoopman.preprocessing.inspection import Inspection
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.preprocessing.series import prepare
from xkoopman.preprocessing.subsample import Excerpt, Subsample, gather, to_keep
from xkoopman.records.axis import Axis, Gaps
from xkoopman.records.loading import is_small
from xkoopman.records.record import Record, Role

_VALUES_FOR_LINES = 2**17


class Series(NamedTuple):
    """A record whose statistics are known. Imputing or EOFs may have replaced its values."""

    fitted: FittedGrid  # how the data as it was given becomes the series
    inspection: Inspection
    record: Record
    preparation: Preparation  # how `record` does
    eofs: int | None = None  # how many it is yet to be reduced to
    sketches: tuple[Sketch, ...] = ()  # of the prepared values, if its first read gave any
    disjoint_pair_fraction: float = 0.0  # of cells that are never present together

    @property
    def is_scattered(self) -> bool:
        """Whether some of its features are missing in rows where others are not."""
        return self.inspection.is_scattered(self.fitted.preparation.active)


class Summed(NamedTuple):
    """The lagged sums of the whole record, and the rows that their pass kept."""

    sums: RecordSums
    axis: Axis  # of the rows that were summed
    subsample: Subsample
    spikes: int = 0  # the rows that the pass left out for having any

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
        sums = RecordSums(window, origin, job.options.center, *contents, timing, copies=job.copies)
        sample = gather(result.subsample, to_keep(axis.length, window.measured)[0])
        if origin.any():
            sample = sample._replace(values=sample.values + origin[0, : window.measured])
        return cls(sums, axis, sample, result.spikes)


@dataclass(frozen=True)
class Survey:
    """A record that has been read. It gives the sums of any window, and reads again if it must."""

    job: Job
    series: dict[Role, Series]
    runner: Runner
    axis: Axis  # of the records; imputing gives it rows for absent stamps
    usable: Array  # (member, row): where each record has values, or under "skip" all of them
    measured: float = 1.0  # the share of the series that was not imputed
    is_imputed: bool = False
    limits: Array | None = None  # of spikes, in a series too large to be searched for them
    passes: dict[Window, Summed] = field(default_factory=dict)

    @property
    def widths(self) -> Widths:
        return {role: each.preparation.features for role, each in self.series.items()}

    @property
    def is_small(self) -> bool:
        """Whether the series is in memory, so that summing it again costs no read."""
        return is_small(self.series["data"].record)

    @cached_property
    def gaps(self) -> Gaps:
        return Gaps.of(self.usable, self.axis, self.job.short_gap)

    @property
    def extent(self) -> Extent:
        """The samples and the runs that the windows have, under the policy for missing values."""
        (rows, runs, holes, _), job, widths = self.gaps, self.job, self.widths
        by_policy = {"bridge": runs - holes, "pairwise": job.runs, "fill": job.runs}
        runs = by_policy.get(job.options.missing, runs)
        rows = self.usable.size if job.options.missing == "fill" else round(rows * self.measured)
        rows, runs = rows // job.copies, -(-runs // job.copies)
        return Extent(rows, runs, widths["data"] + widths.get("forcing", 0), "forcing" in widths)

    @cached_property
    def lines(self) -> Array:
        """The angles of a small record's sharp spectral lines."""
        if not self.is_small:
            return np.empty(0)
        most = _VALUES_FOR_LINES // self.widths["data"]
        return sharp_lines(Excerpt(self.values(), self.axis).evenly_spaced(most))

    def under(self, missing: str) -> "Survey":
        """Return the survey with this policy for missing values."""
        return replace(self, job=self.job.with_missing(missing))

    def values(self) -> Array:
        """Return the prepared (member, row, feature) series of a small record."""
        data, policy = self.series["data"], self.job.options.policy
        return np.asarray(prepare(data.record, self.axis, data.preparation, policy))

    def longest(self) -> Summed:
        """Return the sums of the window that was asked for, or of the longest one to try."""
        return self.sums_for(self.job.window_to_sum(self.widths, self.extent), exact=False)

    def sums_for(self, window: Window, exact: bool = True) -> Summed:
        """Return the sums of a `window`. A large record has longer ones cut down, if it can.

        That loses the windows which fit only just before a gap. Where that may happen, the `exact`
        sums take a read.
        """
        if window in self.passes:
            return self.passes[window]
        for longer, summed in () if self.is_small else self.passes.items():
            sums, members = summed.sums, self.job.members
            is_unbroken = sums.count == members * (sums.length - longer.span + 1)
            is_same = is_unbroken and sums.blocks == self.job.blocks(sums.length, window)
            holds = longer.span > window.span and longer.with_delays(window.delays) == window
            if holds and (is_same or not exact):
                return summed._replace(sums=sums.within(window))
        self.passes[window] = self._summed(window)
        return self.passes[window]

    def _summed(self, window: Window) -> Summed:
        axis, records = self.axis, {role: x.record for role, x in self.series.items()}
        if window.bridges:
            axis, records, _ = bridged(axis, records, window)
        means = {role: each.fitted.preparation.mean for role, each in self.series.items()}
        origin, settings = window.channels_of(means)[None], pass_settings(self.job, window, axis)
        preparations = {role: each.preparation for role, each in self.series.items()}
        settings = replace(settings, limits=self.limits)
        result = self.runner.run(
            sum_prepared(records, preparations, origin, axis, settings), "lagged sums"
        )
        summed = Summed.of(self.job, axis, window, origin, result)
        return summed._replace(sums=replace(summed.sums, measured=self.measured))


def usable_in_all(inspected: dict[Role, tuple[Inspection, Array]], missing: str) -> Array:
    """Return `Survey.usable`, from each record's inspection and its active columns."""
    policy = "skip" if missing == "skip" else "auto"
    masks = (x.usable(active, policy_of(role, policy)) for role, (x, active) in inspected.items())
    return reduce(np.logical_and, masks)


def bridged(
    axis: Axis, records: dict[Role, Record], window: Window, before: int = 0
) -> tuple[Axis, dict[Role, Record], Array]:
    """Return the records with NaN for absent stamps, and for so many `before` the first.

    One window of NaN is enough to keep any two runs apart. Last comes where the old rows lie.
    """
    if not (before or axis.absences().any()):
        return axis, records, np.arange(axis.length)
    padded, rows = axis.padded(window.span, before)
    return padded, {role: record.spread_over(rows) for role, record in records.items()}, rows


def pass_settings(job: Job, window: Window, axis: Axis) -> PassSettings:
    blocks, sampled = job.blocks(axis.length, window), to_keep(axis.length, window.measured)
    year = job.anomalies.clock.year
    return PassSettings(window, blocks, job.options.policy, sampled=sampled, year=year)
