"""Oscillations and decay times in noisy geophysical records.

Importing the package gives every xarray DataArray and Dataset the accessor ``.koopman``.
"""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from xkoopman import accessor as _accessor  # noqa: F401
from xkoopman.deferred import entry as _entry
from xkoopman.dual import Dual
from xkoopman.errors import DataError, KoopmanWarning
from xkoopman.version import __version__

if _TYPE_CHECKING:
    from xkoopman.entry import Gram, Model, datasets, open_model

__all__ = [
    "DataError",
    "Dual",
    "Gram",
    "KoopmanWarning",
    "Model",
    "__version__",
    "datasets",
    "open_model",
]


def __getattr__(name: str) -> object:
    if name in __all__:
        return getattr(_entry, name)
    raise AttributeError(f"module 'xkoopman' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
