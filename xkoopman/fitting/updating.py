"""Adding later data to a Gram's state."""

import math
from dataclasses import replace

import numpy as np

from xkoopman.errors import DataError, noting_warnings, warn
from xkoopman.fitting import screening
from xkoopman.fitting.job import source_intake
from xkoopman.fitting.reads import components_of
from xkoopman.fitting.state import State
from xkoopman.labels.dimensions import Labelled
from xkoopman.labels.grid import differing_coordinate
from xkoopman.labels.intake import Intake
from xkoopman.numerics.blocks import Blocks
from xkoopman.numerics.partial_sums import join
from xkoopman.numerics.preparation import Preparation
from xkoopman.streaming.axis import Axis
from xkoopman.streaming.execution import Runner
from xkoopman.streaming.findings import Findings
from xkoopman.streaming.lagged import Summation, sum_prepared
from xkoopman.streaming.record import Record
from xkoopman.streaming.record_matrix import RecordMatrix
from xkoopman.streaming.wide_survey import survey_wide


def updated(state: State, data: Labelled, source: Labelled | None, runner: Runner) -> State:
    """The state with the windows that `data` adds."""
    with noting_warnings() as cautions:
        state = _added(state, data, source, runner)
    return replace(state, cautions=tuple(dict.fromkeys([*state.cautions, *cautions])))


def _added(state: State, data: Labelled, source: Labelled | None, runner: Runner) -> State:
    intake, axis = state.take(data, updating=True)
    _refuse_other_members(state, intake)
    axis = _after(state, intake, axis)
    if (source is None) != (len(state.parts) == 1):
        raise DataError(
            "Pass source= to update exactly when the Gram's dual has a source: it needs the "
            "source's values at the new times."
        )
    intakes = [intake]
    if source is not None:
        intakes.append(source_intake(intake, source, state.clock, state.parts[1].grid))
    records: list[Record] = []
    preparations, narrow = [], {}
    for each, part in zip(intakes, state.parts, strict=True):
        preparation = part.preparation
        record = each.record(~preparation.kept)
        if record.dtype.kind == "c" and not np.iscomplexobj(preparation.baseline):
            raise DataError(f"{each.title} is complex, but the Gram is real. Fit it all anew.")
        if preparation.eofs is None:
            narrow[len(records)] = each, preparation
        else:
            findings = survey_wide(record, replace(axis, describe=None), runner)
            _screen(each, preparation, findings, state.missing)
            usable = findings.usable(preparation.kept, state.missing)
            matrix = RecordMatrix(record, axis, preparation, usable, runner)
            if state.missing == "pairwise":
                components = components_of(record, axis, preparation, runner)
            else:
                components = matrix.components(preparation.eofs)
            record, preparation = Record((components,)), Preparation.identity(len(preparation.eofs))
        records.append(record)
        preparations.append(preparation)
    rows = state.rows + axis.length
    blocks = Blocks.choose(math.prod(state.members.values()), rows, state.window)
    blocks = max(blocks, state.blocks, key=lambda each: each.length)
    summation = Summation(
        state.window,
        blocks,
        state.missing,
        first_row=state.rows,
        survey=True,
        year=state.clock.year,
    )
    summed = runner.run(
        sum_prepared(records, preparations, state.origin, axis, summation), "lagged sums"
    )
    for at, described in narrow.items():
        _screen(*described, summed.findings[at], state.missing)
    sums = blocks.regroup(state.sums, state.blocks)
    earlier = replace(state.partial, blocks=blocks, sums=sums)
    whole = join([earlier, summed.partial])
    state = replace(state, last_stamps=intake.last_stamps())
    return replace(state, blocks=blocks, sums=whole.sums, tail=whole.tail, rows=rows, end=axis.end)


def _screen(intake: Intake, preparation: Preparation, findings: Findings, policy: str) -> None:
    screening.refuse_bad_values(intake, findings)
    screening.screen_missing(intake, findings, preparation.kept, policy)
    if not findings.live_rows:
        warn(f"{intake.title} has no values where the Gram has features, so it adds only a gap.")


def _after(state: State, intake: Intake, axis: Axis) -> Axis:
    """The axis, continuing the last run if it follows on."""
    steps = (axis.run_positions[0] - state.end) / axis.step
    if steps < 1 - 2 * state.clock.tolerance:
        raise DataError(
            f"The new data starts at {intake.stamps.text(0)}, which overlaps the Gram's record or "
            "comes before it. Update in the order of time, with later steps only."
        )
    return axis.continuing() if steps <= 1 + 2 * state.clock.tolerance else axis


def _refuse_other_members(state: State, intake: Intake) -> None:
    relabelled = differing_coordinate(state.member_coords, intake.coords(timed=False))
    if dict(intake.members) != state.members or relabelled in state.members:
        raise DataError(
            f"The new data's members, {dict(intake.members)}, are not the Gram's, {state.members}, "
            "or have other labels. Reindex it to the same members; NaN marks those that ended."
        )
