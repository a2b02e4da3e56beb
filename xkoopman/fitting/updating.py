"""Adding later data to a Gram's sums."""

import math
from dataclasses import replace

import numpy as np

from xkoopman.covariance.blocks import Blocks
from xkoopman.covariance.stretches import join
from xkoopman.covariance.summing import PassSettings, policy_of, sum_prepared
from xkoopman.errors import DataError, noting_warnings, warn
from xkoopman.execution.runner import Runner
from xkoopman.fitting import screening
from xkoopman.fitting.imputing import continued
from xkoopman.fitting.job import source_intake
from xkoopman.fitting.reads import components_of
from xkoopman.fitting.survey import bridged
from xkoopman.fitting.training import Training
from xkoopman.inputs.grid.layout import differing_coordinate
from xkoopman.inputs.intake import Intake
from xkoopman.options import Input
from xkoopman.preprocessing.eofs.first_read import inspect_wide
from xkoopman.preprocessing.eofs.record_matrix import RecordMatrix
from xkoopman.preprocessing.inspection import Inspection
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.records.axis import Axis
from xkoopman.records.record import Record, Role


def updated(
    training: Training, data: Input, source: Input | None, forcing: Input | None, runner: Runner
) -> Training:
    """Return the training record with the windows that `data` adds."""
    with noting_warnings() as cautions:
        training = _added(training, data, source, forcing, runner)
    return replace(training, cautions=tuple(dict.fromkeys([*training.cautions, *cautions])))


def _added(
    training: Training, data: Input, source: Input | None, forcing: Input | None, runner: Runner
) -> Training:
    intake, axis = training.take(data, updating=True)
    _refuse_other_members(training, intake)
    absent = _steps_absent(training, intake, axis)
    if (source is None) == ("source" in training.grids):
        raise DataError(
            "Pass source= to update exactly when the Gram's dual has a source: it needs the "
            "source's values at the new times."
        )
    intakes: dict[Role, Intake] = {"data": intake}
    grids, missing = training.grids, training.missing
    if inputs := training.take_forcing(forcing, intake, axis):
        if training.clock.kind == "index" and inputs.intake.length != intake.length:
            raise DataError(
                f"The new data has {intake.length} steps and the forcing {inputs.intake.length}, "
                "with no time coordinate to match them by. Pass the forcing of the new steps alone."
            )
        intakes["forcing"] = inputs.on_rows_of(intake, axis)
    if source is not None:
        intakes["source"] = source_intake(intake, source, training.clock, grids["source"].grid)
    records, preparations = {}, {}
    for role, each in intakes.items():
        fitted = grids[role].preparation
        records[role], preparations[role] = _series(each, fitted, axis, missing, runner)
    old = training.sums
    if old.window.bridges:
        axis, records = bridged(axis, records, old.window, absent)
    axis = axis.continuing() if old.window.bridges or not absent else axis
    measured = 1.0
    if missing == "impute":
        records, measured = continued(old, records, axis)
    length = old.length + axis.length
    blocks = Blocks.choose(math.prod(training.members.values()), length, old.window)
    blocks = max(blocks, old.blocks, key=lambda each: each.length)
    year = training.clock.year
    settings = PassSettings(old.window, blocks, missing, old.length, inspect=True, year=year)
    step = sum_prepared(records, preparations, old.origin, axis, settings)
    summed = runner.run(step, "lagged sums")
    for role, each in intakes.items():
        if grids[role].preparation.eofs is None and missing != "impute":
            _screen(each, preparations[role], summed.inspections[role], policy_of(role, missing))
    earlier = replace(old.stretch, blocks=blocks, sums=blocks.regroup(old.by_block, old.blocks))
    whole, timing = join([earlier, summed.stretch]), old.timing._replace(end=axis.end)
    sums = replace(old, blocks=blocks, by_block=whole.sums, tail=whole.tail)
    imputed = (1 - old.measured) * old.count + (1 - measured) * (sums.count - old.count)
    sums = replace(sums, length=length, timing=timing, measured=1 - imputed / sums.count)
    # A rank that was validated on the shorter record is chosen again.
    choices = training.choices._replace(rank=None)
    return replace(training, sums=sums, choices=choices, last_stamps=intake.last_stamps())


def _series(
    intake: Intake, preparation: Preparation, axis: Axis, missing: str, runner: Runner
) -> tuple[Record, Preparation]:
    """Return what is summed of the new values, which may be their principal components."""
    record = intake.record(~(preparation.kept if preparation.eofs is None else preparation.active))
    if record.dtype.kind == "c" and not np.iscomplexobj(preparation.baseline):
        raise DataError(f"{intake.title} is complex, but the Gram is real. Fit it all anew.")
    if preparation.eofs is None and missing != "impute":
        return record, preparation
    inspection = inspect_wide(record, replace(axis, describe=None), runner)
    _screen(intake, preparation, inspection, missing)
    if missing in ("pairwise", "impute") or preparation.eofs is None:
        components = components_of(record, axis, preparation, runner)
    else:
        usable = inspection.usable(preparation.active, missing)
        matrix = RecordMatrix(record, axis, preparation, usable, runner)
        components = matrix.components(preparation.eofs)
    return Record((components,)), Preparation.identity(preparation.features)


def _screen(intake: Intake, preparation: Preparation, inspection: Inspection, policy: str) -> None:
    screening.screen_values(intake, inspection, new=True)
    screening.screen_missing(intake, inspection, preparation.active, policy)
    constant = (preparation.scale == 0) & (len(preparation.baseline) + len(preparation.slopes) == 1)
    if inspection.statistics.varies[constant].any():
        warn(
            f"{intake.title} varies in cells that had no variance in the Gram's first record, and "
            "they stay out of it. To take them in, fit the whole record anew."
        )
    if not inspection.live_rows:
        warn(f"{intake.title} has no values where the Gram has features, so it adds only a gap.")


def _steps_absent(training: Training, intake: Intake, axis: Axis) -> int:
    """Return how many steps lie between the Gram's record and the new data."""
    steps = (axis.run_positions[0] - training.sums.timing.end) / axis.step
    if steps < 1 - 2 * training.clock.tolerance:
        raise DataError(
            f"The new data starts at {intake.stamps.text(0)}, which overlaps the Gram's record or "
            "comes before it. Update in the order of time, with later steps only."
        )
    return 0 if steps <= 1 + 2 * training.clock.tolerance else max(round(steps) - 1, 1)


def _refuse_other_members(training: Training, intake: Intake) -> None:
    relabelled = differing_coordinate(training.member_coords, intake.coords(timed=False))
    if dict(intake.members) != training.members or relabelled in training.members:
        raise DataError(
            f"The new data's members, {dict(intake.members)}, are not the Gram's, "
            f"{training.members}, or have other labels. Reindex it to the same members; NaN marks "
            "those that ended."
        )
