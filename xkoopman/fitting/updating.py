"""Adding later data to a Gram's sums."""

from dataclasses import replace

import numpy as np

from xkoopman import thresholds
from xkoopman.covariance.record_sums import RecordSums
from xkoopman.covariance.stretches import Blocks, join
from xkoopman.covariance.summing import PassResult, PassSettings, sum_prepared
from xkoopman.errors import Advice, DataError, noting_warnings, warn
from xkoopman.estimation.delays import longest_hole
from xkoopman.execution.runner import Runner
from xkoopman.fitting import checks, holes
from xkoopman.fitting.job import source_intake
from xkoopman.fitting.second_look import less_the_members_mean
from xkoopman.fitting.survey import bridged, usable_in_all
from xkoopman.fitting.training import Training
from xkoopman.inputs.grid.layout import differing_coordinate
from xkoopman.inputs.intake import Intake
from xkoopman.options import Input
from xkoopman.preprocessing.eofs import components_of
from xkoopman.preprocessing.inspection import Inspection, inspect_wide
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.preprocessing.spikes import warn_of_spikes
from xkoopman.preprocessing.subsample import Excerpt, Subsample, gather, to_keep
from xkoopman.records.axis import Axis, Gaps
from xkoopman.records.bad_values import refuse_missing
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
    grids, old = training.grids, training.sums
    # What a rule chose for the first record is chosen again, as far as its sums allow.
    is_chosen = "missing" in training.choices.automatic
    missing = "pairwise" if old.window.masked else "auto" if is_chosen else training.missing
    if inputs := training.take_forcing(forcing, intake, axis):
        if training.clock.kind == "index" and inputs.intake.length != intake.length:
            raise DataError(
                f"The new data has {intake.length} steps and the forcing {inputs.intake.length}, "
                "with no time coordinate to match them by. Pass the forcing of the new steps alone."
            )
        intakes["forcing"] = inputs.on_rows_of(intake, axis)
    if source is not None:
        intakes["source"] = source_intake(intake, source, training.clock, grids["source"].grid)
    series = {
        k: _series(x, grids[k].preparation, axis, missing, runner) for k, x in intakes.items()
    }
    if training.choices.shared:
        series["data"] = less_the_members_mean(series["data"][0], axis, series["data"][1])
    if old.window.bridges:
        axis, records, _ = bridged(axis, {k: x for k, (x, _) in series.items()}, old.window, absent)
        series = {role: (records[role], own) for role, (_, own) in series.items()}
    axis = axis.continuing() if old.window.bridges or not absent else axis
    sums, summed, excerpt = _summed(training, series, axis, missing, runner)
    inspections = summed.inspections
    warn_of_spikes(summed.spikes, intake.title)
    for role, each in intakes.items():
        is_derived = role == "data" and training.choices.shared
        if grids[role].preparation.eofs is None and not is_derived:
            _screen(each, series[role][1], inspections[role], missing)

    columns = {role: (inspections[role], own.active) for role, (_, own) in series.items()}
    usable = usable_in_all(columns, missing)
    gaps = Gaps.of(usable, axis, longest_hole(len(usable) * sums.length, len(usable)))
    is_scattered = any(x.is_scattered(own) for k, (x, own) in columns.items() if k != "forcing")
    windows = len(usable) * (sums.length - old.window.span + 1)
    is_costly = holes.are_costly(windows - sums.count, windows) or training.is_imputed
    fills_steps = gaps.holes and (missing == "impute" or is_costly)
    if missing in ("auto", "impute") and (is_scattered or fills_steps):
        series, axis, measured = holes.imputed_later(
            old, series, usable, axis, gaps.longest, runner
        )
        sums, _, excerpt = _summed(training, series, axis, "skip", runner)
        training = replace(training, missing="impute", is_imputed=True)
    else:
        measured = 1.0
    _refuse_a_stale_trend(training, sums)
    imputed = (1 - old.measured) * old.count + (1 - measured) * (sums.count - old.count)
    # A rank that was validated on the shorter record is chosen again.
    choices = training.choices._replace(rank=None)
    sums = replace(sums, measured=1 - imputed / sums.count)
    return replace(
        training, sums=sums, choices=choices, excerpt=excerpt, last_stamps=intake.last_stamps()
    )


def _summed(
    training: Training,
    series: dict[Role, tuple[Record, Preparation]],
    axis: Axis,
    missing: str,
    runner: Runner,
) -> tuple[RecordSums, PassResult, Excerpt | None]:
    """Return the sums with the new `series`, what else that read found, and the excerpt."""
    old = training.sums
    records = {role: record for role, (record, _) in series.items()}
    preparations = {role: preparation for role, (_, preparation) in series.items()}
    length = old.length + axis.length
    independent = series["data"][0].members if old.blocks.by_member else 1
    blocks = Blocks.choose(independent, length, old.window)
    blocks = max(blocks, old.blocks, key=lambda each: each.length)
    rows, members = to_keep(axis.length, old.window.measured)
    settings = PassSettings(
        old.window,
        blocks,
        missing,
        old.length,
        inspect=True,
        sampled=(rows + old.length, members),
        year=old.timing.year,
        limits=training.spike_limits,
    )
    summed = runner.run(
        sum_prepared(records, preparations, old.origin, axis, settings), "lagged sums"
    )
    earlier = replace(old.stretch, blocks=blocks, sums=blocks.regroup(old.by_block, old.blocks))
    whole, timing = join([earlier, summed.stretch]), old.timing._replace(end=axis.end)
    sums = replace(
        old, blocks=blocks, by_block=whole.sums, tail=whole.tail, length=length, timing=timing
    )
    values = (
        gather(summed.subsample, rows + old.length).values + old.origin[0, : old.window.measured]
    )
    later = Subsample(rows, values).excerpt(axis)
    is_whole = later.axis.length == axis.length
    excerpt = training.excerpt and (training.excerpt.followed_by(later) if is_whole else later)
    return sums, summed, excerpt


def _series(
    intake: Intake, preparation: Preparation, axis: Axis, missing: str, runner: Runner
) -> tuple[Record, Preparation]:
    """Return what is summed of the new values, which may be their principal components."""
    record = intake.record(~(preparation.kept if preparation.eofs is None else preparation.active))
    if record.dtype.kind == "c" and not np.iscomplexobj(preparation.baseline):
        raise DataError(f"{intake.title} is complex, but the Gram is real. Fit it all anew.")
    if preparation.eofs is None:
        return record, preparation
    inspection = inspect_wide(record, replace(axis, describe=None), runner)
    _screen(intake, preparation, inspection, missing)
    policy = "pairwise" if inspection.is_scattered(preparation.active) else "skip"
    policy = missing if missing in ("skip", "fill") else policy
    components = components_of(record, axis, preparation, policy, runner)
    return Record((components,)), Preparation.identity(preparation.features)


def _screen(intake: Intake, preparation: Preparation, inspection: Inspection, policy: str) -> None:
    checks.screened_grid(intake, inspection)
    if policy == "raise":
        refuse_missing(inspection.statistics.count[preparation.active] < intake.samples)
    constant = (preparation.scale == 0) & (len(preparation.baseline) + len(preparation.slopes) == 1)
    if inspection.statistics.varies[constant].any():
        warn(
            f"{intake.title} varies in cells that had no variance in the Gram's first record, and "
            "they stay out of it. To take them in, fit the whole record anew."
        )
    if not inspection.live_rows:
        warn(f"{intake.title} has no values where the Gram has features, so it adds only a gap.")


def _refuse_a_stale_trend(training: Training, sums: RecordSums) -> None:
    """Refuse `sums` in which the first record's trend has run away from the data.

    An error that grows evenly over the share w of a record, and moves its mean by m, has the
    variance m² (4 / 3w - 1).
    """
    anomalies, sample = training.anomalies, sums.window.samples(0, 1)
    beyond = (sums.timing.end - anomalies.last) / (sums.timing.end - anomalies.first)
    if not (anomalies.detrend and sums.count and beyond > thresholds.TREND_OUTRUN):
        return
    mean = (moments := replace(sums, center=True).moments()).mean(sample)[0]
    drift = (np.abs(mean) ** 2).sum() * (4 / (3 * beyond) - 1)
    if drift > thresholds.STALE_TREND * np.trace(moments.gram(sample, sample)[0]).real:
        raise DataError(
            "The trend of the Gram's first record does not hold for the later data, and its error "
            "would read as a mode that hardly decays. Fit the whole record anew.",
            Advice("For a Gram that is to take much more data, pass {detrend}.", detrend=False),
        )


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
