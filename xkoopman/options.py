"""The arguments of a fit, checked once."""

import secrets
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal, TypeAlias

from xkoopman.arguments import flag, number_or, one_of, whole_number
from xkoopman.dual import Dual
from xkoopman.errors import DataError

if TYPE_CHECKING:
    import xarray as xr

Auto = Literal["auto"]
Dims = Hashable | Sequence[Hashable]
Method = Literal["robust", "edmd"]
Missing = Literal["auto", "skip", "fill", "pairwise", "raise"]
Standardize = Literal["auto", "variable", "feature", False]
Weights: TypeAlias = "Literal['coslat'] | xr.DataArray | None"


@dataclass(frozen=True)
class GramOptions:
    """The arguments that decide which sums are taken."""

    delays: int | Auto
    dual: Dual | None  # once checked, None is no dual at all, as for EDMD
    eofs: int | Auto | None
    center: bool
    standardize: str | bool
    weights: Weights
    deseasonalize: bool
    detrend: bool
    realizations: Dims | None
    missing: str
    method: str = "robust"
    least_rank: int = 1  # that the window must support
    seasonal: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.dual, Dual | None):
            got = type(self.dual).__name__
            raise DataError(f"dual must be an xkoopman.Dual or None; got a {got}.")
        checked = {
            "dual": None if self.method == "edmd" else self.dual or Dual(),
            "delays": number_or("delays", self.delays, 0, "auto"),
            "seasonal": whole_number("seasonal", self.seasonal, 0),
            "eofs": number_or("eofs", self.eofs, 1, "auto", None),
            "standardize": one_of(
                "standardize", self.standardize, "auto", "variable", "feature", False
            ),
            "missing": one_of("missing", self.missing, "auto", "skip", "fill", "pairwise", "raise"),
        }
        for name in ("center", "deseasonalize", "detrend"):
            checked[name] = flag(name, getattr(self, name))
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.seasonal and self.missing == "pairwise":
            raise DataError(
                'seasonal does not work with missing="pairwise": seasonal gaps would read as '
                'seasonal dynamics. Pass missing="skip", or seasonal=0.'
            )


@dataclass(frozen=True)
class SolveOptions:
    """The arguments that decide how the sums are solved."""

    rank: int | Auto | None
    method: str
    whiten: bool

    def __post_init__(self) -> None:
        object.__setattr__(self, "rank", number_or("rank", self.rank, 1, "auto", None))
        object.__setattr__(self, "method", one_of("method", self.method, "robust", "edmd"))
        object.__setattr__(self, "whiten", flag("whiten", self.whiten))

    @property
    def least_rank(self) -> int:
        return self.rank if isinstance(self.rank, int) else 1


@dataclass(frozen=True)
class Draws:
    """How many random members are asked for, and their seed."""

    members: int | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "members", number_or("members", self.members, 1, None))
        object.__setattr__(self, "seed", number_or("seed", self.seed, 0, None))

    @cached_property
    def entropy(self) -> int:
        """Without a seed it is drawn once, so that a lazy result always computes alike."""
        return secrets.randbits(96) if self.seed is None else self.seed

    @property
    def dims(self) -> tuple[str, ...]:
        return ("member",) if self.members else ()
