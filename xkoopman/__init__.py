"""Oscillations and decay times in noisy geophysical records.

Importing the package gives every xarray DataArray and Dataset the accessor ``.koopman``.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from xkoopman import accessor as _accessor  # noqa: F401
from xkoopman.dual import Dual
from xkoopman.errors import DataError, KoopmanWarning
from xkoopman.version import __version__

if _TYPE_CHECKING:
    from xkoopman import datasets
    from xkoopman.results.gram import Gram
    from xkoopman.results.model import Model, open_model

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

_LOADED_ON_USE = {"Gram": "results.gram", "Model": "results.model", "open_model": "results.model"}


def __getattr__(name: str) -> object:
    if name == "datasets":
        return _import_module("xkoopman.datasets")
    if name in _LOADED_ON_USE:
        return getattr(_import_module(f"xkoopman.{_LOADED_ON_USE[name]}"), name)
    raise AttributeError(f"module 'xkoopman' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
