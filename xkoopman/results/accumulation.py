"""From labelled data to a Gram's state, in as few reads as the data allows."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xkoopman.labels.dimensions import Labelled
from xkoopman.numerics import rules
from xkoopman.numerics.arrays import Array
from xkoopman.numerics.blocks import Blocks
from xkoopman.numerics.preparation import Preparation
from xkoopman.numerics.segments import Samples, Segment
from xkoopman.numerics.window import Window
from xkoopman.results import screening
from xkoopman.results.inputs import Input, Inputs, refuse_short, window_for
from xkoopman.results.options import GramOptions, progress_option
from xkoopman.results.state import Prepared, State
from xkoopman.streaming.eofs import Field, random_probes
from xkoopman.streaming.execution import Runner
from xkoopman.streaming.findings import Findings, survey_narrow, survey_wide
from xkoopman.streaming.lagged import Summation, sum_prepared, sum_unprepared
from xkoopman.streaming.record import Record
from xkoopman.streaming.regions import slabs

# Sums about a shift this many standard deviations from the mean lose four digits.
_FAR_SHIFT = 100


@dataclass(frozen=True)
class _Series:
    """An input after its survey. A wide one has been replaced by its principal components."""

    prepared: Prepared
    findings: Findings
    record: Record
    preparation: Preparation  # of `record`


def accumulate(data: Labelled, dim: Hashable | None, options: GramOptions, progress: Any) -> State:
    """Read the data, and return its sums."""
    runner = Runner(progress_option(progress))
    return _Accumulation(Inputs.of(data, dim, options), runner).run()


class _Accumulation:
    def __init__(self, inputs: Inputs, runner: Runner) -> None:
        self.inputs, self.runner = inputs, runner
        self.options, self.axis = inputs.options, inputs.axis
        self.rows = screening.rows_of(inputs.intake)
        self.members = self.rows // self.axis.length

    def run(self) -> State:
        parts, runs = self.inputs.parts, self.members * len(self.axis.run_starts)
        widths = [self._eofs(part.features, self.rows) or part.features for part in parts]
        window = self._window(widths, self.rows, runs)
        for part in parts:
            self.inputs.anomalies.check_size(part.features)
        segment, origin = None, None
        wide = any(self._eofs(part.features, self.rows) for part in parts)
        if wide or self.inputs.anomalies or window.powers > 1:
            series = [self._survey(part) for part in parts]
        else:
            series, segment, origin = self._in_one_read(window)
        widths = [each.preparation.features for each in series]
        live = min(each.findings.live_rows for each in series)
        if segment is None:
            window = self._window(widths, live, runs)
            segment, origin = self._sum(series, window)
        # Only now are the gaps among the values known, and with them the rule's true answer.
        best = self._window(widths, segment.usable, segment.usable - segment.pairs)
        if best.delays != window.delays:
            segment, origin = self._sum(series, best)
        assert origin is not None
        return self._state(series, best, segment, origin)

    def _eofs(self, features: int, samples: int) -> int | None:
        """How many EOFs to keep; None to keep the features as they are."""
        eofs = self.options.eofs
        if eofs == "auto":
            return (
                rules.automatic_eofs(samples) if features > rules.MOST_UNREDUCED_FEATURES else None
            )
        return None if eofs is None else int(min(eofs, features))

    def _window(self, widths: list[int], samples: int, runs: int) -> Window:
        delays = self.options.delays
        if delays == "auto":
            delays = rules.automatic_delays(samples, runs, max(widths))
        window = window_for(self.options, delays, widths)
        window.check_size()
        refuse_short(self.inputs.intake, window)
        return window

    def _summation(self, window: Window) -> Summation:
        blocks = Blocks.choose(self.members, self.axis.length, window)
        return Summation(window, blocks, self.options.missing)

    def _fitted(self, part: Input, findings: Findings) -> _Series:
        screening.refuse_bad_values(part.title, part.intake, findings)
        preparation = Preparation.fitted(findings.survey, part.recipe)
        screening.refuse_lifeless(part.title, preparation, bool(self.inputs.anomalies))
        screening.screen_missing(
            part.title, part.intake, findings, preparation.kept, self.options.missing
        )
        return _Series(Prepared(part.intake.grid, preparation), findings, part.record, preparation)

    def _survey(self, part: Input) -> _Series:
        record, count = part.record, self._eofs(part.features, self.rows)
        if count is None:
            step = survey_narrow(record, self.axis, slabs([record]))
            return self._fitted(part, self.runner.run(step, "means and gaps"))
        probes = None if self.inputs.anomalies else random_probes(record, count)
        series = self._fitted(part, survey_wide(record, self.axis, probes, self.runner))
        preparation, findings = series.preparation, series.findings
        kept = int(preparation.kept.sum())
        count = self._eofs(kept, findings.live_rows)
        if count is None or (part is not self.inputs.parts[0] and count == kept):
            return series
        missing = kept - findings.present[0, 0]
        field = Field(record, self.axis, preparation, missing, self.options.missing, self.runner)
        if field.usable.sum() < 2:
            return series
        sketch = None if probes is None else findings.survey.sketch() * preparation.scale[:, None]
        findings = findings.without_probes()
        del series
        eofs, components = field.reduce(count, sketch)
        whole = (preparation.power * findings.survey.count).sum() / findings.live_rows
        captured = min(
            float(np.mean(np.abs(components[field.usable]) ** 2, axis=0).sum() / whole), 1
        )
        prepared = Prepared(part.intake.grid, replace(preparation, eofs=eofs), captured)
        return _Series(prepared, findings, Record((components,)), Preparation.identity(len(eofs)))

    def _sum(self, series: list[_Series], window: Window) -> tuple[Segment, Array]:
        summation = self._summation(window)
        origin = summation.channels([each.prepared.preparation.mean for each in series])[None]
        records, preparations = zip(
            *((each.record, each.preparation) for each in series), strict=True
        )
        step = sum_prepared(records, preparations, origin, self.axis, summation)
        return self.runner.run(step, "lagged sums").segment, origin

    def _in_one_read(self, window: Window) -> tuple[list[_Series], Segment | None, Array | None]:
        """Sum before the means, masks and scales are known, and apply them to the sums.

        There is no segment if the survey shows that this could not be exact.
        """
        parts, policy = self.inputs.parts, self.options.missing
        step = sum_unprepared([part.record for part in parts], self.axis, self._summation(window))
        summed, guesses = self.runner.run(step, "lagged sums")
        series = [self._fitted(*pair) for pair in zip(parts, summed.findings, strict=True)]
        for each, guess in zip(series, guesses, strict=True):
            true, survey = each.preparation, each.findings.survey
            far = np.abs(survey.mean - guess.baseline[0]) ** 2 > _FAR_SHIFT**2 * true.variance
            exact = {
                "skip": (guess.kept == true.kept).all(),
                "fill": (survey.count[true.kept] == self.rows).all(),
            }.get(policy, not each.findings.scattered)
            if not exact or far[true.kept].any():
                return series, None, None
        fitted = [each.preparation for each in series]
        kept = np.concatenate([each.kept for each in fitted])
        scale = np.concatenate([each.scale for each in fitted])[kept]
        shift = np.concatenate(
            [g.baseline - f.baseline for g, f in zip(guesses, fitted, strict=True)], axis=1
        )
        segment: Segment = summed.segment
        if not (kept.all() and (scale == 1).all()):
            segment = replace(
                segment,
                sums={block: sums.of_channels(kept, scale) for block, sums in segment.sums.items()},
                tail=Samples(segment.tail.values[..., kept] * scale, segment.tail.links),
            )
        return series, segment, shift[:, kept] * scale

    def _state(
        self, series: list[_Series], window: Window, segment: Segment, origin: Array
    ) -> State:
        intake, options = self.inputs.intake, self.options
        state = State(
            dim=intake.dim,
            members=dict(intake.members),
            member_coords=intake.coords(timed=False).compute(),
            anomalies=self.inputs.anomalies,
            parts=tuple(each.prepared for each in series),
            center=options.center,
            missing=options.missing,
            automatic=tuple(
                name for name in ("delays", "eofs") if getattr(options, name) == "auto"
            ),
            window=window,
            origin=origin,
            blocks=segment.blocks,
            sums=segment.sums,
            tail=segment.tail,
            rows=self.axis.length,
            end=self.axis.end,
        )
        skipped = options.missing == "skip" and segment.usable < self.rows
        screening.refuse_few_windows(state.count, window, skipped, segment.usable < self.rows)
        return state
