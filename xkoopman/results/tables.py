"""Eigenvalues as labelled rates and times."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xkoopman.labels.clock import Clock
from xkoopman.numerics.spectrum import rates_and_times

LONG_NAMES = {
    "eigenvalue": "Koopman eigenvalue for one time step",
    "growth_rate": "growth rate",
    "frequency": "frequency",
    "period": "period",
    "decay_time": "e-folding decay time",
    "variance_fraction": "fraction of variance",
}


def labelled(values: Mapping[str, Any], dims: Sequence[Hashable], clock: Clock) -> xr.Dataset:
    """Give each of the spectrum's variables its name and units."""
    rate = f"{clock.unit}-1"
    units = {
        "growth_rate": rate,
        "frequency": rate,
        "period": clock.units,
        "decay_time": clock.units,
    }
    return xr.Dataset(
        {
            name: (
                tuple(dims),
                array,
                {"long_name": LONG_NAMES[name], "units": units.get(name, "1")},
            )
            for name, array in values.items()
        },
        attrs={"time_step": clock.time_step, "time_unit": clock.unit},
    )


def spectrum_table(
    eigenvalues: Any, fractions: Any, dims: Sequence[Hashable], clock: Clock
) -> xr.Dataset:
    """The spectrum, from NumPy or dask arrays that have a `mode` among their `dims`."""
    values = {}
    for name in ("growth_rate", "frequency", "period", "decay_time"):
        rate = partial(_rate, name, clock.time_step)
        lazy = not isinstance(eigenvalues, np.ndarray)
        values[name] = eigenvalues.map_blocks(rate, meta=np.empty(0)) if lazy else rate(eigenvalues)
    table = labelled(
        {"eigenvalue": eigenvalues, **values, "variance_fraction": fractions}, dims, clock
    )
    return table.assign_coords(mode=range(table.sizes["mode"]))


def _rate(name: str, step: float, eigenvalues: Any) -> Any:
    return rates_and_times(eigenvalues, step)[name]
