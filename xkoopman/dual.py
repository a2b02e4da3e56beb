"""The choice of dual observable."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from xkoopman.arguments import number_or, whole_number

if TYPE_CHECKING:
    import xarray as xr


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
        Another record on the same time axis, such as a second instrument.

    Examples
    --------
    >>> Dual(gap=3)
    Dual(gap=3, delays=None, powers=1, source=None)
    """

    gap: int = 1
    delays: int | None = None
    powers: int = 1
    source: "xr.DataArray | xr.Dataset | None" = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "gap", whole_number("gap", self.gap, 0))
        object.__setattr__(self, "delays", number_or("The dual's delays", self.delays, 0, None))
        object.__setattr__(self, "powers", whole_number("powers", self.powers, 1))
