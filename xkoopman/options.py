"""The arguments of a call, checked once."""

import secrets
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
import xarray as xr

from xkoopman.arguments import flag, limited, number_or, one_of, whole_number
from xkoopman.errors import Advice, DataError, Phrase, Setting, option

Auto = Literal["auto"]
Dims = Hashable | Sequence[Hashable]
Method = Literal["robust", "edmd"]
Missing = Literal["auto", "impute", "skip", "fill", "pairwise", "bridge", "raise"]
Remainder = Literal["auto", "red", "white"]
Standardize = Literal["auto", "variable", "feature", False]
Outliers = Literal["auto", "mask", "keep"]
Weights = Literal["auto", "coslat"] | xr.DataArray | None

Table: TypeAlias = pd.Series | pd.DataFrame
Input: TypeAlias = xr.DataArray | xr.Dataset | Table


@dataclass(frozen=True)
class Dual:
    """The dual observable: what both sides of the regression are correlated with.

    It is ``g(t) = [h(t-gap-delays), ..., h(t-gap)]`` with ``h = [z, z**2, ..., z**powers]``,
    where ``z`` is the data itself or `source`.

    Parameters
    ----------
    gap : int, default 1
        Steps between the dual's newest sample and the observable's oldest. Take 1 for
        independent measurement noise, ``q + 1`` for noise that is correlated over ``q``
        steps, and 0 where there is no measurement noise.
    delays : int, optional
        The dual's own delays. By default, as many as the fit has.
    powers : int, default 1
        The highest power of ``z`` in the dual.
    source : xarray.DataArray or xarray.Dataset, optional
        Another record on the same time axis, such as a second instrument. It is prepared as the
        data is, and gets its own EOFs if it has more features than ``eofs``. With a complex
        source, the modes of real data pair up only roughly.

    Examples
    --------
    >>> xk.Dual(gap=3)
    Dual(gap=3, delays=None, powers=1, source=None)
    """

    gap: int = 1
    delays: int | None = None
    powers: int = 1
    source: Input | None = None

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "gap", limited("steps in the gap", whole_number("gap", self.gap, 0))
        )
        name = Phrase("The dual's delays", "--dual-delays")
        object.__setattr__(self, "delays", number_or(name, self.delays, 0, None))
        object.__setattr__(
            self, "powers", limited("powers", whole_number("powers", self.powers, 1))
        )


@dataclass(frozen=True, kw_only=True)
class GramOptions:
    """The arguments that decide which sums are taken."""

    delays: int | Auto
    dual: Dual | None = None  # Once checked, None is no dual at all, as for EDMD.
    eofs: int | Auto | None = None
    center: bool
    standardize: str | bool
    weights: Weights = None
    deseasonalize: bool | int | Auto
    detrend: int | Auto
    realizations: Dims | None
    missing: str
    outliers: str
    method: str = "robust"
    seasonal: int = 0
    forcing: Input | None = None
    remainder: str = "white"
    rank: int | Auto | None = "auto"  # that windows are tried with

    def __post_init__(self) -> None:
        if not isinstance(self.dual, Dual | None):
            got = type(self.dual).__name__
            raise DataError(f"dual must be an xkoopman.Dual or None; got a {got}.")
        checked = {
            "dual": self._checked_dual(),
            "delays": number_or("delays", self.delays, 0, "auto"),
            "seasonal": whole_number("seasonal", self.seasonal, 0),
            "eofs": number_or("eofs", self.eofs, 1, "auto", None),
            "standardize": one_of(
                "standardize", self.standardize, "auto", "variable", "feature", False
            ),
            "missing": one_of("missing", self.missing, *get_args(Missing)),
            "remainder": one_of("remainder", self.remainder, *get_args(Remainder)),
        }
        checked["center"] = flag("center", self.center)
        checked["outliers"] = one_of("outliers", self.outliers, *get_args(Outliers))
        for name, what in ("deseasonalize", "harmonics"), ("detrend", "degrees of the trend"):
            if isinstance(value := getattr(self, name), bool | np.bool_):
                checked[name] = int(value) if name == "detrend" else bool(value)
            elif name not in self.automatic:
                checked[name] = limited(what, whole_number(name, value, 0, True, False, "auto"))
        if not checked["center"]:  # Then the data is left wholly as it is.
            as_it_is = {"deseasonalize": False, "detrend": 0, "weights": None, "outliers": "keep"}
            checked |= {name: x for name, x in as_it_is.items() if name in self.automatic}
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.seasonal and self.forcing is not None:
            raise DataError(
                Advice(
                    "{} does not work with {}. Pass {seasonal}; {deseasonalize} still removes the "
                    "seasonal means of both records.",
                    option("seasonal"),
                    option("forcing"),
                    seasonal=0,
                    deseasonalize=True,
                )
            )
        if self.seasonal and self.policy == "pairwise":
            raise DataError(
                Advice(
                    "{} does not work with {}, which takes the dynamics in the holes to be the "
                    "same all year. Pass {missing}, or {seasonal}.",
                    option("seasonal"),
                    Setting("missing", self.missing),
                    missing="impute",
                    seasonal=0,
                )
            )

    def _checked_dual(self) -> Dual | None:
        """EDMD ignores the dual. With a forcing it needs the past all the same, for the state."""
        if self.method == "edmd":
            return None if self.forcing is None else Dual()
        return self.dual or Dual()

    @property
    def automatic(self) -> list[str]:
        """The arguments that are left to rules."""
        return [name for name, x in vars(self).items() if isinstance(x, str) and x == "auto"]

    @property
    def policy(self) -> str:
        """What a pass does with NaN. To bridge is to take absent stamps for NaN first."""
        return "pairwise" if self.missing == "bridge" else self.missing

    @property
    def is_red(self) -> bool:
        """Whether what lies outside any EOFs is taken as red noise."""
        return self.remainder == "red" or (self.remainder == "auto" and self.method == "robust")

    @property
    def least_rank(self) -> int:
        """The smallest rank that the window must be able to fit."""
        return self.rank if isinstance(self.rank, int) else 1

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "GramOptions":
        """Return the options among a call's `arguments`, and ignore the other arguments."""
        return cls(**{key: arguments[key] for key in cls.__dataclass_fields__ if key in arguments})


@dataclass(frozen=True)
class Draws:
    """How many random members are asked for, and their seed."""

    members: int | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "members", number_or("members", self.members, 1, None))
        object.__setattr__(self, "seed", number_or("seed", self.seed, 0, None))

    def steps(self, steps: object) -> int:
        """`steps` as a number, if so many can be drawn."""
        count = limited("steps", whole_number("steps", steps, 1))
        limited("members times steps", count * limited("members", self.members or 1))
        return count

    @cached_property
    def entropy(self) -> int:
        """Without a seed it is drawn once, so that a lazy result always computes alike."""
        return secrets.randbits(96) if self.seed is None else self.seed

    @property
    def dims(self) -> tuple[str, ...]:
        return ("member",) if self.members else ()
