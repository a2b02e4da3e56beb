"""How the points of a map are prepared: from their statistics, or from a guess that is corrected.

A guess lets one read give both the statistics and the sums. The values are summed less a shift and
unscaled, and the sums are corrected afterwards.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from xkoopman.arrays import Array, double
from xkoopman.covariance.summing import Preparations
from xkoopman.errors import DataError
from xkoopman.maps.sliding import Batch, Sliding, columns_of
from xkoopman.preprocessing.inspection import Inspection
from xkoopman.preprocessing.preparation import Preparation, Scaling
from xkoopman.preprocessing.statistics import side_by_side
from xkoopman.records.bad_values import Extremes, refuse_missing
from xkoopman.records.record import RegionValues, Role
from xkoopman.records.regions import even_cuts

MATRIX_VALUES, _POINTS_IN_A_BATCH = 2**18, 512
_FAR_SHIFT = 1e5  # Sums about a shift this many standard deviations off lose ten digits.

ExtremesByVariable = dict[tuple[Role, int], Extremes]


def batches_of(
    fitted: tuple[Preparations, object], sliding: Sliding, seen: Array | None = None
) -> list[Batch]:
    """Batches of the points that have values; or of those `seen` so far, and then the rest."""
    preparations, widths, window = fitted[0], sliding.widths, sliding.settings.window
    means = {role: (x.fill * x.scale).reshape(-1, widths[role]) for role, x in preparations.items()}
    origin = window.channels_of(means)
    if sliding.bridges:  # One read cannot know which features are always NaN, so no route does.
        preparations = {
            k: replace(x, active=np.ones_like(x.active)) for k, x in preparations.items()
        }
    alive = preparations["data"].kept.reshape(len(origin), -1).any(axis=1)
    most = min(MATRIX_VALUES // (window.span * window.summed_channels) ** 2, _POINTS_IN_A_BATCH)
    return [
        Batch(group[cut], _of_points(preparations, group[cut], widths), origin[group[cut]])
        for group in map(np.flatnonzero, [alive] if seen is None else [seen, ~seen])
        for cut in even_cuts(len(group), most)
    ]


def _of_points(
    preparations: Preparations, points: Array, widths: Mapping[Role, int]
) -> Preparations:
    return {role: x.columns(columns_of(points, widths[role])) for role, x in preparations.items()}


def guessed_batches(first: dict[Role, RegionValues], sliding: Sliding) -> list[Batch]:
    """Batches that take off each column's largest value in the `first` region, or a usual one."""
    guesses, seen = {}, {}
    for role, region in first.items():
        shifts = np.fmax.reduce(region.values, axis=(0, 1)).reshape(-1, sliding.widths[role])
        seen[role] = np.isfinite(shifts)
        usual = np.nan_to_num(shifts).sum(axis=0) / np.maximum(seen[role].sum(axis=0), 1)
        shifts = np.where(seen[role], shifts, usual).astype(double(shifts.dtype))
        guesses[role] = Preparation.shifting(shifts.ravel())
    return batches_of((guesses, None), sliding, seen["data"].any(axis=1))


def fitted_points(
    inspections: dict[Role, Inspection],
    guessed: list[Batch],
    scalings: Mapping[Role, Scaling],
    missing: str,
    rows: int,
) -> tuple[Preparations, ExtremesByVariable]:
    """The true preparations and the extremes, from tiles of any `guessed` batches' statistics."""
    preparations, extremes = {}, ExtremesByVariable()
    for role, inspection in inspections.items():
        if guessed:
            columns = [columns_of(batch.points, sum(scalings[role].sizes)) for batch in guessed]
            tiles = zip(columns, inspection.tiles.values(), strict=True)
            whole = side_by_side(tiles, sum(map(len, columns)), single=False)
            inspection = Inspection({(): whole}, inspection.extremes, 0)
        statistics = inspection.statistics
        of_variables = inspection.of_variables(scalings[role].sizes, rows)
        extremes |= {(role, variable): each for variable, each in of_variables.items()}
        if missing == "raise":
            refuse_missing(statistics.count[statistics.alive] < rows)
        true = preparations[role] = Preparation.fitted(statistics, scalings[role])
        if guessed:
            own = np.concatenate(columns)
            shifts = np.hstack([x.preparations[role].baseline[0] for x in guessed])
            spread = np.sqrt(true.variance[own])
            if (np.abs(statistics.mean[own] - shifts) > _FAR_SHIFT * spread)[spread > 0].any():
                raise DataError(
                    "Some cells start late, and their level is too far from the others' for one "
                    "read to keep their precision. Subtract each cell's mean first."
                )
    return preparations, extremes


def correction(batch: Batch, preparations: Preparations, sliding: Sliding) -> tuple[Array, Batch]:
    """The (point, channel) factors on a guessed batch's sums, and the batch as it should be."""
    true = _of_points(preparations, batch.points, sliding.widths)

    def channels(field: str, of: Preparations = true) -> Array:
        values = {role: getattr(x, field).reshape(len(batch.points), -1) for role, x in of.items()}
        return sliding.settings.window.channels_of(values)

    offset = channels("baseline", batch.preparations) - channels("baseline")
    return channels("scale"), Batch(batch.points, true, offset * channels("scale"))
