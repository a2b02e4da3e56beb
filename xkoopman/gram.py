"""The accumulated sums, from which models are solved."""

from collections.abc import Iterable
from typing import Literal

import xarray as xr

from xkoopman import display
from xkoopman.fitting import scanning, solving
from xkoopman.fitting.state import State
from xkoopman.fitting.updating import updated
from xkoopman.model import Model
from xkoopman.numerics.window import Part
from xkoopman.options import SolveOptions
from xkoopman.streaming.execution import Runner


class Gram:
    """The Gram matrices of a record: all that is needed to solve for its modes.

    Get one from ``data.koopman.gram(...)`` or from ``model.gram``. It never changes, and its
    methods read none of the data that it came from.
    """

    def __init__(self, state: State) -> None:
        self._state = state

    @property
    def g0(self) -> xr.DataArray:
        """G0 = X Z* / n on ``(observable, dual)``, not whitened."""
        return self._matrix("g0", self._state.window.now)

    @property
    def g1(self) -> xr.DataArray:
        """G1 = Y Z* / n on ``(observable, dual)``, not whitened."""
        return self._matrix("g1", self._state.window.next)

    def _matrix(self, name: str, rows: Part) -> xr.DataArray:
        values = self._state.moments.gram(rows, self._state.window.dual)[0]
        return xr.DataArray(values, dims=("observable", "dual"), name=name)

    @property
    def n_samples(self) -> int:
        """n, the number of complete windows."""
        return self._state.count

    def solve(
        self,
        rank: int | Literal["auto"] | None = "auto",
        *,
        method: Literal["robust", "edmd"] = "robust",
        whiten: bool = True,
    ) -> Model:
        """Solve for the modes.

        Parameters
        ----------
        rank, method, whiten
            As in ``data.koopman.fit``.

        Returns
        -------
        Model
        """
        return Model(
            self, self._state, solving.solve(self._state, SolveOptions(rank, method, whiten))
        )

    def scan(
        self,
        ranks: Iterable[int],
        *,
        delays: Iterable[int] | None = None,
        gaps: Iterable[int] | None = None,
        method: Literal["robust", "edmd"] = "robust",
        whiten: bool = True,
    ) -> xr.Dataset:
        """Solve at several ranks. Real modes persist from rank to rank; spurious ones wander.

        Parameters
        ----------
        ranks : iterable of int
            The ranks, such as ``range(2, 13)``. They are taken in rising order.
        delays, gaps : iterable of int, optional
            Other windows that fit inside the Gram's own. They add the dimensions ``delays`` and
            ``gap``. The dual's delays follow the delays, unless they were set.
        method, whiten
            As in ``data.koopman.fit``.

        Returns
        -------
        xarray.Dataset
            The variables of `Model.spectrum` on ``(rank, mode)``, NaN beyond each rank, and
            ``stable``: whether the mode is also found at the rank before.
        """
        return scanning.scan(self._state, SolveOptions(None, method, whiten), ranks, delays, gaps)

    def update(
        self,
        data: xr.DataArray | xr.Dataset,
        *,
        source: xr.DataArray | xr.Dataset | None = None,
        progress: bool | Literal["auto"] = "auto",
    ) -> "Gram":
        """Add later data, prepared with the first record's means, scales and EOFs.

        Parameters
        ----------
        data : xarray.DataArray or xarray.Dataset
            Later time steps on the same grid. If they follow on, the last run continues.
            After a gap, a new run starts. An overlap is refused.
        source : xarray.DataArray or xarray.Dataset, optional
            The dual's source at the same times, if the dual has one.
        progress : bool or "auto"
            As in ``data.koopman.fit``.

        Returns
        -------
        Gram
            A new Gram. This one stays as it is.
        """
        return Gram(updated(self._state, data, source, Runner(progress)))

    def __repr__(self) -> str:
        return display.as_text(self._state)

    def _repr_html_(self) -> str:
        return display.as_html(self._state)
