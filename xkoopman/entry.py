"""All that the accessor and the package's own names reach for on first use."""

from xkoopman import datasets
from xkoopman.fitting.accumulation import accumulate
from xkoopman.fitting.local import local_spectra
from xkoopman.gram import Gram
from xkoopman.labels.embedding import delayed
from xkoopman.model import Model
from xkoopman.storage import layout, opening
from xkoopman.storage.locations import Source

__all__ = ["Gram", "Model", "accumulate", "datasets", "delayed", "local_spectra", "open_model"]


def open_model(path: Source) -> Model:
    """Open a model that `Model.to_netcdf` or `Model.to_zarr` saved.

    Parameters
    ----------
    path : str, path, URL, zarr store or open file
        The netCDF file or the Zarr store, which may be zipped.

    Returns
    -------
    Model
        Wholly in memory, with its Gram.

    Raises
    ------
    DataError
        If the file is damaged, holds no model, or has a newer format.
    """
    state, solved = opening.read(path, layout.from_dataset)
    return Model(Gram(state), state, solved)
