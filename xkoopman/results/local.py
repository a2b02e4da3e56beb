"""A spectrum at each point of a grid."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xkoopman.arguments import whole_number
from xkoopman.errors import DataError
from xkoopman.labels.dimensions import Labelled, refuse_reserved
from xkoopman.labels.grid import coords_along
from xkoopman.numerics.blocks import Blocks
from xkoopman.results.inputs import Inputs, refuse_short, window_for
from xkoopman.results.options import GramOptions, SolveOptions
from xkoopman.results.tables import LONG_NAMES, spectrum_table
from xkoopman.streaming.lagged import Summation
from xkoopman.streaming.pointwise import fit_points

_VARIABLES = [*LONG_NAMES, "n_samples", "significant"]


def local_spectra(
    data: Labelled, over: Any, dim: Hashable | None, options: GramOptions, solving: SolveOptions
) -> xr.Dataset:
    delays, rank = whole_number("delays", options.delays, 0), whole_number("rank", solving.rank, 1)
    inputs = Inputs.of(data, dim, options, over)
    points = inputs.intake.points
    if not points:
        raise DataError("over must name at least one dimension. For a single fit, use fit().")
    refuse_reserved(data, [name for name in _VARIABLES if name in points])
    window = window_for(options, delays, [part.features for part in inputs.parts])
    window.check_size()
    refuse_short(inputs.intake, window)
    inputs.anomalies.check_size(math.prod(points.values()) * window.features)
    if rank > (largest := min(window.now.size, window.dual.size)):
        raise DataError(
            f"rank={rank} is more than each point supports: the largest is {largest}, from "
            f"{window.features} features and delays={delays}. Lower the rank, or add delays."
        )
    summation = Summation(window, Blocks(inputs.axis.length), options.missing, all_columns=True)
    records, recipes = zip(*((part.record, part.recipe) for part in inputs.parts), strict=True)
    found = fit_points(
        records, recipes, inputs.axis, summation, rank, solving.method, solving.whiten
    )
    found = np.moveaxis(found, -1, 0)
    table = spectrum_table(
        found[:rank], found[rank:-2].real, ("mode", *points), inputs.anomalies.clock
    )
    dims = tuple(points)
    table["n_samples"] = dims, found[-2].real.astype(np.int64), {"long_name": "complete windows"}
    table["significant"] = dims, found[-1].real > 0, {"long_name": "dynamics stand above noise"}
    coords = coords_along(data, set(points)).drop_vars(_VARIABLES, errors="ignore")
    return table.assign_coords(coords.coords)
