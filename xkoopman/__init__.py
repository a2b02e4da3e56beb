"""Oscillations and decay times in noisy geophysical records.

Importing the package gives every xarray DataArray and Dataset the accessor ``.koopman``.
"""

from xkoopman import datasets
from xkoopman.accessor import cross_validate, fit
from xkoopman.errors import DataError, KoopmanWarning
from xkoopman.model import Gram, Model, open_model
from xkoopman.model import _unpickled as _unpickled
from xkoopman.options import Dual
from xkoopman.skill import Skill
from xkoopman.version import __version__

__all__ = [
    "DataError",
    "Dual",
    "Gram",
    "KoopmanWarning",
    "Model",
    "Skill",
    "__version__",
    "cross_validate",
    "datasets",
    "fit",
    "open_model",
]


def __dir__() -> list[str]:
    return __all__
