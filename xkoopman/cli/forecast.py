"""``xkoopman forecast``."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from xkoopman.cli import files, outputs
from xkoopman.cli.files import Opening, expand
from xkoopman.cli.fit import cluster
from xkoopman.errors import DataError
from xkoopman.execution.runner import Runner
from xkoopman.inputs.dimensions import Labelled
from xkoopman.inputs.intake import Intake
from xkoopman.model import open_model
from xkoopman.preprocessing.inspection import inspect_wide
from xkoopman.records.axis import Axis
from xkoopman.storage import writing
from xkoopman.storage.locations import local_path


def run(
    model: str,
    paths: Sequence[str],
    var: Sequence[str] | None,
    output: str,
    scheduler: str | None,
    opening: Opening,
    steps: int,
    members: int | None,
    seed: int | None,
    forcing: Sequence[str] | None,
) -> None:
    inputs, fitted = expand(paths), open_model(model)
    path = outputs.data_path(output, [*inputs, local_path(model) or Path(model)], writing.FORECAST)
    grid = fitted._training.data.grid
    names = var or [str(field.name) for field in grid.fields if field.name is not None]
    dim, driving = fitted._training.dim, None
    data, _ = files.open_inputs(inputs, names, None, None, opening, dim, forcing or ())
    if forcing:
        driving = files.open_inputs(inputs, forcing, None, None, opening, dim)[0]
    if grid.is_dataset and isinstance(data, xr.DataArray):
        data = data.to_dataset()
    elif not grid.is_dataset and isinstance(data, xr.Dataset):
        raise DataError(f"The model has one variable. Pick it among {list(data)} with --var.")
    with cluster(scheduler):
        if driving is not None and driving.sizes.get(dim) == data.sizes.get(dim):
            data = _without_empty_end(*fitted._training.take(data))
        spread = _named(fitted.spread(data, steps))
        result = _named(fitted.forecast(data, steps, members=members, seed=seed, forcing=driving))
        for name, array in spread.items():
            attrs = {
                key: array.attrs[key] for key in ("units", "grid_mapping") if key in array.attrs
            }
            attrs["long_name"] = f"standard deviation of the error in the forecast of {name}"
            if f"{name}_spread" in result:
                raise DataError(f"The spread needs the name '{name}_spread'. Rename that variable.")
            result[f"{name}_spread"] = array.drop_attrs(deep=False).assign_attrs(attrs)
            result[name].attrs["ancillary_variables"] = f"{name}_spread"
        writing.write_forecast(result, path, outputs.is_zarr(output))
    print(f"Wrote {output}")


def _named(result: xr.DataArray | xr.Dataset) -> xr.Dataset:
    return result.to_dataset() if isinstance(result, xr.DataArray) else result


def _without_empty_end(intake: Intake, axis: Axis) -> Labelled:
    """A file that holds the forcing to come has missing values for the data there."""
    inspection = inspect_wide(intake.record(), replace(axis, describe=None), Runner(False))
    last = np.flatnonzero(inspection.present[0, 0].any(axis=0)).max(initial=-1)
    rows = np.sort(intake.data_rows(np.arange(last + 1)))
    return intake.data.isel({intake.dim: rows}) if rows.size else intake.data
