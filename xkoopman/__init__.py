"""Oscillations and decay times in noisy geophysical records.

Importing the package gives every xarray DataArray and Dataset the accessor ``.koopman``.
"""

from xkoopman import datasets
from xkoopman.accessor import fit
from xkoopman.errors import DataError, KoopmanWarning
from xkoopman.model import Gram, Model, open_model
from xkoopman.model import _unpickled as _unpickled
from xkoopman.options import Dual
from xkoopman.version import __version__

__all__ = [
    "DataError",
    "Dual",
    "Gram",
    "KoopmanWarning",
    "Model",
    "__version__",
    "datasets",
    "fit",
    "open_model",
]


def __dir__() -> list[str]:
    return __all__
