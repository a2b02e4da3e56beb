"""The one lazy boundary: ``import xkoopman`` loads none of the working code."""

from importlib import import_module
from typing import TYPE_CHECKING, Any


class Deferred:
    """Stands for a module, and imports it when one of its names is first used."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self._module), name)


if TYPE_CHECKING:
    from xkoopman import entry
else:
    entry = Deferred("xkoopman.entry")

__all__ = ["entry"]
