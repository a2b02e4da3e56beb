"""The observable and its dual as labelled arrays, for inspection and for other tools."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xkoopman.inputs.dimensions import Labelled, refuse_reserved
from xkoopman.inputs.intake import Intake
from xkoopman.inputs.tidying import as_record
from xkoopman.inputs.time.clock import Clock
from xkoopman.records.regions import regular


def delayed(
    data: Labelled, dim: Hashable | None, delays: range, powers: int | None = None
) -> Labelled:
    """x(t + delay), and its powers, on the data's sorted time axis.

    A value is NaN where it would come from beyond the run that t is in.
    """
    refuse_reserved(data, "delay", *([] if powers is None else ["power"]))
    data, dim = as_record(data, dim)
    intake = Intake.of(data, dim)
    if intake.grid.is_dataset:
        data = data[[field.name for field in intake.grid.fields]]
    if intake.order is not None:
        data = data.isel({dim: intake.order})
    starts = Clock.of(intake.stamps).axis(intake.stamps).run_starts if intake.length > 1 else [0]
    rows = np.arange(intake.length)
    run = np.searchsorted(starts, rows, side="right") - 1
    first, stop = np.asarray(starts)[run], np.append(starts, intake.length)[run + 1]
    labels = {"delay": np.array(delays)}
    same_run = xr.Variable((dim,), rows) + xr.Variable("delay", labels["delay"])
    same_run = (same_run >= xr.Variable((dim,), first)) & (same_run < xr.Variable((dim,), stop))

    def embed(array: xr.DataArray) -> xr.DataArray:
        variable = array.variable.to_base_variable()
        if variable.dtype.kind in "iub" or (powers or 1) > 1:
            variable = variable.astype(np.result_type(variable.dtype, float))
        shifted = xr.Variable.concat([variable.shift({dim: -delay}) for delay in delays], "delay")
        shifted = shifted.transpose(..., "delay")
        shifted = shifted.where(same_run) if len(starts) > 1 else shifted
        coords = array.coords.to_dataset().assign_coords(labels)
        if powers is not None:
            coords = coords.assign_coords(power=np.arange(1, powers + 1))
            raised = [shifted**power for power in range(1, powers + 1)]
            shifted = xr.Variable.concat(raised, "power").transpose(..., "power")
        shifted.attrs = {k: v for k, v in array.attrs.items() if k != "units" or (powers or 1) == 1}
        shifted.data = regular(shifted.data)
        return xr.DataArray(shifted, coords.coords, name=array.name)

    if isinstance(data, xr.DataArray):
        return embed(data)
    return xr.Dataset({name: embed(array) for name, array in data.items()}, attrs=data.attrs)
