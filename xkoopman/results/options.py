"""The arguments of a fit, checked once."""

from dataclasses import dataclass
from typing import Any

from xkoopman.arguments import flag, one_of, whole_number
from xkoopman.dual import Dual
from xkoopman.errors import DataError


@dataclass(frozen=True)
class GramOptions:
    """The arguments that decide which sums are taken."""

    delays: Any
    dual: Dual | None  # None: no dual at all, as for EDMD
    eofs: Any
    center: bool
    standardize: str | bool
    weights: Any
    deseasonalize: bool
    detrend: bool
    realizations: Any
    missing: str

    def __post_init__(self) -> None:
        checked = {
            "delays": whole_number("delays", self.delays, 0, "auto"),
            "eofs": whole_number("eofs", self.eofs, 1, "auto", None),
            "standardize": one_of(
                "standardize", self.standardize, "auto", "variable", "feature", False
            ),
            "missing": one_of("missing", self.missing, "auto", "skip", "fill", "raise"),
        }
        for name in ("center", "deseasonalize", "detrend"):
            checked[name] = flag(name, getattr(self, name))
        for name, value in checked.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True)
class SolveOptions:
    """The arguments that decide how the sums are solved."""

    rank: Any
    method: str
    whiten: bool

    def __post_init__(self) -> None:
        object.__setattr__(self, "rank", whole_number("rank", self.rank, 1, "auto", None))
        object.__setattr__(self, "method", one_of("method", self.method, "robust", "edmd"))
        object.__setattr__(self, "whiten", flag("whiten", self.whiten))


def dual_for(dual: Any, method: str = "robust") -> Dual | None:
    """The dual that `method` needs."""
    if not isinstance(dual, Dual | None):
        raise DataError(f"dual must be an xkoopman.Dual or None; got a {type(dual).__name__}.")
    return None if method == "edmd" else dual or Dual()


def progress_option(progress: Any) -> Any:
    return one_of("progress", progress, "auto", True, False)
