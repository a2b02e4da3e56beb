"""The EOFs that a field was reduced to, and their principal components, with labels."""

import numpy as np
import xarray as xr

from xkoopman.arrays import Array, diagonal
from xkoopman.errors import Advice, DataError
from xkoopman.fitting.fit import Fit
from xkoopman.inputs.dimensions import Labelled
from xkoopman.options import Input
from xkoopman.results.labels import leaving_room
from xkoopman.results.new_data import NewData


def component_variances(fit: Fit) -> Array:
    """Return the mean square of each component. Older files hold it only for the windows."""
    data = fit.training.data
    if data.preparation.eofs is None:
        raise DataError(
            "The model has no EOFs, as its features were fitted as they are.",
            Advice(
                "Fit it with {eofs} or so to reduce them.", eofs=min(data.preparation.features, 10)
            ),
        )
    if data.eof_variances:
        return np.array(data.eof_variances)
    return diagonal(fit.statistics.whole)


def eof_coords(fit: Fit) -> xr.Dataset:
    variances = component_variances(fit)
    fractions = variances / variances.sum() * fit.training.data.captured
    attrs = {"long_name": "fraction of variance", "units": "1"}
    coords = {"eof": np.arange(len(fractions)), "variance_fraction": ("eof", fractions, attrs)}
    return xr.Dataset(coords=coords)


def eofs(fit: Fit) -> Labelled:
    data, deviations = fit.training.data, np.sqrt(component_variances(fit))
    patterns = data.preparation.patterns(np.diag(deviations))
    grid = leaving_room(data.grid, "eof", "variance_fraction")
    return grid.labelled(patterns, ["eof"], eof_coords(fit))


def principal_components(fit: Fit, given: Input) -> xr.DataArray:
    deviations, data = np.sqrt(component_variances(fit)), NewData(fit, *fit.training.take(given))
    names = "principal_component", "principal component"
    return data.as_series(data.components() / deviations, eof_coords(fit), *names)
