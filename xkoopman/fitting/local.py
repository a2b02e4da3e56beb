"""A spectrum at each point of a grid."""

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xkoopman.arguments import whole_number
from xkoopman.errors import DataError
from xkoopman.fitting.job import Job
from xkoopman.labels.dimensions import Labelled, refuse_reserved
from xkoopman.labels.grid import coords_along
from xkoopman.labels.tables import LONG_NAMES, spectrum_table
from xkoopman.numerics.blocks import Blocks
from xkoopman.options import Dims, GramOptions, SolveOptions
from xkoopman.streaming.lagged import Summation
from xkoopman.streaming.pointwise import fit_points

_VARIABLES = [*LONG_NAMES, "n_samples", "significant"]


def local_spectra(
    data: Labelled, over: Dims, dim: Hashable | None, options: GramOptions, solving: SolveOptions
) -> xr.Dataset:
    delays, rank = whole_number("delays", options.delays, 0), whole_number("rank", solving.rank, 1)
    job = Job.of(data, dim, options, over)
    points = job.intake.points
    if not points:
        raise DataError("over must name at least one dimension. For a single fit, use fit().")
    refuse_reserved(data, *(name for name in _VARIABLES if name in points))
    window = job.window(delays, job.features)
    job.anomalies.check_size(math.prod(points.values()) * window.features)
    if rank > (largest := min(window.now.size, window.dual.size)):
        raise DataError(
            f"rank={rank} is more than each point supports: the largest is {largest}, from "
            f"{window.features} features and delays={delays}. Lower the rank, or add delays."
        )
    summation = Summation(window, Blocks(job.axis.length), options.missing, all_columns=True)
    found = fit_points(job.records(), job.scalings, job.axis, summation, rank, solving)
    found = found.transpose(-1, *range(len(points)))
    table = spectrum_table(
        found[:rank], found[rank:-2].real, ("mode", *points), job.anomalies.clock
    )
    dims = tuple(points)
    table["n_samples"] = dims, found[-2].real.astype(np.int64), {"long_name": "complete windows"}
    table["significant"] = dims, found[-1].real > 0, {"long_name": "dynamics stand above noise"}
    if mapping := job.intake.grid.fields[0].attrs.get("grid_mapping"):
        table = table.assign(
            {name: each.assign_attrs(grid_mapping=mapping) for name, each in table.items()}
        )
    coords = coords_along(job.intake.data, set(points)).drop_vars(_VARIABLES, errors="ignore")
    return table.assign_coords(coords.coords)
