"""Eigenvalues as labelled rates and times."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr

from xkoopman.arrays import Array
from xkoopman.execution.plan import Values
from xkoopman.inputs.time.clock import Clock
from xkoopman.statespace.modes import rates_and_times

LONG_NAMES = {
    "eigenvalue": "Koopman eigenvalue for one time step",
    "growth_rate": "growth rate",
    "frequency": "frequency",
    "period": "period",
    "decay_time": "e-folding decay time",
    "variance_fraction": "fraction of variance",
}


def labelled(values: Mapping[str, Values], dims: Sequence[Hashable], clock: Clock) -> xr.Dataset:
    """Give each of the spectrum's variables its name and units."""
    units = dict.fromkeys(["growth_rate", "frequency"], f"{clock.unit}-1")
    units |= dict.fromkeys(["period", "decay_time"], clock.units)
    attrs = {
        name: {"long_name": LONG_NAMES[name], "units": units.get(name, "1")} for name in values
    }
    variables = {name: (tuple(dims), array, attrs[name]) for name, array in values.items()}
    return xr.Dataset(variables, attrs={"time_step": clock.time_step, "time_unit": clock.unit})


def spectrum_table(
    eigenvalues: Values, fractions: Values, dims: Sequence[Hashable], clock: Clock
) -> xr.Dataset:
    """The spectrum, from NumPy or dask arrays that have a `mode` among their `dims`."""
    values, meta = {}, np.empty(0)
    for name in ("growth_rate", "frequency", "period", "decay_time"):
        rate = partial(_rate, name, clock.time_step)
        mapped = getattr(eigenvalues, "map_blocks", None)
        values[name] = mapped(rate, meta=meta) if mapped else rate(np.asarray(eigenvalues))
    table = labelled(
        {"eigenvalue": eigenvalues, **values, "variance_fraction": fractions}, dims, clock
    )
    return table.assign_coords(mode=range(table.sizes["mode"]))


def _rate(name: str, step: float, eigenvalues: Array) -> Array:
    return rates_and_times(eigenvalues, step)[name]
