"""The checks of a record, from what a read found in it."""

import re
from dataclasses import replace

import numpy as np

from xkoopman import thresholds
from xkoopman.covariance.moments import Moments
from xkoopman.covariance.record_sums import RecordSums
from xkoopman.covariance.window import Window
from xkoopman.errors import Advice, DataError, Phrase, Setting, warn
from xkoopman.estimation.forcing import collinearity
from xkoopman.fitting.job import Job
from xkoopman.inputs.forcing import input_labels
from xkoopman.inputs.grid.layout import Grid
from xkoopman.inputs.intake import Intake
from xkoopman.preprocessing.inspection import Inspection
from xkoopman.preprocessing.preparation import Preparation
from xkoopman.records.axis import Gaps
from xkoopman.records.bad_values import masked
from xkoopman.records.extremes import Extremes, heeds_range, refuse_infinity, warn_of_masking
from xkoopman.records.loading import is_small


def extremes_of(intake: Intake, inspection: Inspection) -> dict[int, Extremes]:
    """Return what a read found in each variable, or refuse an infinity."""
    found = inspection.of_variables([field.size for field in intake.grid.fields], intake.samples)
    for at, each in found.items():
        if each.infinity:
            refuse_infinity(each, intake.subject(at), intake.place(at, each.places[each.infinity]))
    return found


def with_ranges(intake: Intake, inspection: Inspection) -> tuple[Intake, bool]:
    """Return the intake with each variable's valid range, from a read of all of it.

    Also say whether that read masked by a range that is stale, or ignored one that holds.
    """
    fields, validities, misjudged = list(intake.grid.fields), intake.validities, False
    for at, extremes in inspection.of_variables([x.size for x in fields], intake.samples).items():
        validity = validities.get(at)
        if validity and validity.ranges and fields[at].ranges is None:
            heeded = heeds_range(extremes, validity)
            misjudged |= heeded != validity.heeded
            if heeded or validity.from_file:
                fields[at] = replace(fields[at], ranges=validity.ranges if heeded else ())
            if validity.from_file and not heeded:
                warn(
                    f"{intake.subject(at)} has a valid range that its values do not bear out, as "
                    "after a conversion, so it was ignored. If it holds, set the values outside it "
                    "to NaN. If not, delete the attributes valid_range, valid_min and valid_max."
                )
    return replace(intake, grid=replace(intake.grid, fields=tuple(fields))), misjudged


def with_outliers(intake: Intake, inspection: Inspection, only_sure: bool) -> tuple[Intake, bool]:
    """Return the intake with each variable's outliers, and whether the read took any as data."""
    fields, has_any = list(intake.grid.fields), False
    for at, extremes in extremes_of(intake, inspection).items():
        outliers = extremes.outliers(only_sure)
        fields[at] = replace(fields[at], outliers=outliers)
        has_any = has_any or extremes.has(outliers)
    return replace(intake, grid=replace(intake.grid, fields=tuple(fields))), has_any


def screened_grid(intake: Intake, inspection: Inspection) -> Grid:
    """Warn of what a read has masked, and return the grid with each variable's usual values."""
    fields, validities = list(intake.grid.fields), intake.validities
    for at, extremes in extremes_of(intake, inspection).items():
        warn_of_masking(extremes, intake.subject(at), validities.get(at))
        is_direction = re.search(
            r"(from|to)_direction$|^direction_of", str(fields[at].attrs.get("standard_name"))
        )
        if is_direction and extremes.extent and np.ptp(extremes.extent) > 270:
            raise DataError(
                f"{intake.subject(at)} is a direction that wraps at 360°, which no linear model "
                "can follow. Fit its sine and its cosine instead, as two variables."
            )
        if outliers := fields[at].outliers:
            fields[at] = replace(fields[at], outliers=outliers._replace(usual=extremes.extent))
    return replace(intake.grid, fields=tuple(fields))


def screen_sampling(intake: Intake, inspection: Inspection, policy: str) -> None:
    """Name series with a value only every few rows, such as weekly readings in a daily table."""
    counts, sparse = inspection.statistics.count, {}
    for at, cut in enumerate(intake.grid.cuts):
        if 2 < counts[cut].max() <= intake.samples / 2 + 1 and (every := _spacing(intake, at)):
            sparse[at] = every
    if not sparse:
        return
    at, (steps, exact) = max(sparse.items(), key=lambda pair: pair[1])
    call = f"with data.coarsen({{{intake.dim!r}: {steps}}}, boundary='trim').mean()"
    if exact and len(sparse) == len(intake.grid.fields) == 1:
        call = f"with data.dropna({intake.dim!r}, how='all')"
    problem = f"{intake.subject(at)} has values only every {steps} time steps, and filling the rest"
    cure = Advice("would invent periods. Bring the data to that step {}.", Phrase(call))
    if len(sparse) == len(intake.grid.fields) and policy != "fill":
        raise DataError(problem, cure)
    warn(problem, cure)


def _spacing(intake: Intake, variable: int) -> tuple[int, bool] | None:
    """Return the usual steps between values, and whether it is exact; None if irregular."""
    record = intake.record()
    if not is_small(record):
        return None
    values = np.asarray(record.arrays[variable][0])
    if validity := record.validities.get(variable):
        values = masked(values, validity)[0]
    steps = np.diff(np.flatnonzero(~np.isnan(values).reshape(len(values), -1).all(axis=1)))
    if len(steps) < 2 or (usual := int(np.median(steps))) < 2:
        return None
    regular = np.mean(np.abs(steps - usual) <= usual / 4) > thresholds.REGULAR_SPACING
    return (usual, not (steps % usual).any()) if regular else None


def refuse_lifeless(title: str, preparation: Preparation, anomalies: bool) -> None:
    """Refuse data that is all NaN or constant."""
    if not preparation.kept.any():
        raise DataError(f"{title} is all NaN. Check the selection, the mask and the weights.")
    if not preparation.variance[preparation.active].any():
        detail = " once its seasons or trend are removed" if anomalies else ""
        by_season = len(preparation.baseline) > 1
        hint = " Seasons need two years of values that are not NaN." if by_season else ""
        raise DataError(
            f"{title} is constant in time{detail}, so it has no dynamics. Check the selection "
            f"and the time dimension.{hint}"
        )


def refuse_idle_inputs(intake: Intake, preparation: Preparation, anomalies: bool) -> None:
    """Refuse a forcing with an input that never changes."""
    if (idle := np.flatnonzero(preparation.variance == 0)).size:
        name = input_labels(intake.grid).forcing.values.tolist()[idle[0]]
        state = "constant once its seasons or trend are removed" if anomalies else "constant"
        raise DataError(
            f"The forcing's input {name!r} is {state if preparation.kept[idle[0]] else 'all NaN'}, "
            "so the record shows no response to it. Leave it out."
        )


def refuse_copies(moments: Moments) -> None:
    """Refuse inputs whose effects cannot be told apart."""
    among_inputs, with_data = collinearity(moments)
    if among_inputs > thresholds.COPIED_SHARE:
        raise DataError(
            "An input of the forcing is a copy of another, or a sum of others, so their effects "
            "cannot be told apart. Leave one out."
        )
    if with_data > thresholds.COPIED_SHARE:
        raise DataError(
            "An input of the forcing is a copy of the data, or of a part of it. Leave it out of "
            "the one or the other."
        )


def screen_windows(job: Job, gaps: Gaps, sums: RecordSums) -> None:
    """Refuse a record whose gaps leave too few windows, and warn if they cost most of them."""
    count, window, policy = sums.count, sums.window, job.options.missing
    skipped = policy == "skip" and gaps.rows < job.intake.samples
    cure = Setting("missing", "impute")
    if count < (needed := window.size + 1 if skipped else 2):
        raise DataError(
            f"The gaps in the record leave {count} complete windows of {window.span} steps, and "
            f"at least {needed} are needed.",
            Advice("Use fewer delays" + ", or pass {}" * skipped + ".", cure),
        )
    if 2 * count < (possible := gaps.rows - job.members * (window.span - 1)):
        short = 2 * gaps.holes > gaps.runs
        fewer = max(gaps.rows // gaps.runs // 4 - 1, 0)
        if short or fewer < window.delays:
            warn(
                f"Gaps leave only {count} of {possible} windows, so most of the record is unused.",
                Advice("Pass {}.", cure if short else Setting("delays", fewer)),
            )


def refuse_rank(rank: int, largest: int, window: Window) -> None:
    """Refuse a rank that the shapes rule out."""
    if rank > largest:
        raise DataError(
            Advice("{rank} is more than the settings support: the largest is", rank=rank),
            Advice(
                f"{largest}, from {window.features} features, {{delays}},", delays=window.delays
            ),
            "the dual's rows and the record's length. Lower the rank, or add delays or EOFs.",
        )
