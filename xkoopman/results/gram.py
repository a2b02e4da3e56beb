"""The accumulated sums, from which models are solved."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr

from xkoopman.arguments import listed, whole_number
from xkoopman.errors import DataError
from xkoopman.numerics.spectrum import persists
from xkoopman.numerics.window import Part
from xkoopman.results import display, solving
from xkoopman.results.options import SolveOptions, progress_option
from xkoopman.results.state import State
from xkoopman.results.tables import spectrum_table
from xkoopman.results.updating import updated
from xkoopman.streaming.execution import Runner

if TYPE_CHECKING:
    from xkoopman.results.model import Model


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
        values = self._state.moments().gram(rows, self._state.window.dual)[0]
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
    ) -> "Model":
        """Solve for the modes.

        Parameters
        ----------
        rank, method, whiten
            As in ``data.koopman.fit``.

        Returns
        -------
        Model
        """
        from xkoopman.results.model import Model

        return Model(self, solving.solve(self._state, SolveOptions(rank, method, whiten)))

    def scan(
        self,
        ranks: Iterable[int],
        *,
        method: Literal["robust", "edmd"] = "robust",
        whiten: bool = True,
    ) -> xr.Dataset:
        """Solve at several ranks. Real modes persist from rank to rank; spurious ones wander.

        Parameters
        ----------
        ranks : iterable of int
            The ranks, such as ``range(2, 13)``. They are taken in rising order.
        method, whiten
            As in ``data.koopman.fit``.

        Returns
        -------
        xarray.Dataset
            The variables of `Model.spectrum` on ``(rank, mode)``, NaN beyond each rank, and
            ``stable``: whether the mode is also found at the rank before.
        """
        rising = sorted({whole_number("Each rank", rank, 1) for rank in listed(ranks)})
        if not rising or isinstance(ranks, int):
            raise DataError(f"ranks must list some ranks, such as range(2, 13); got {ranks!r}.")
        solver = solving.solver_for(self._state, SolveOptions(None, method, whiten), *rising)
        shape = len(rising), rising[-1]
        eigenvalues, fractions = np.full(shape, complex(np.nan, np.nan)), np.full(shape, np.nan)
        stable = np.zeros(shape, bool)
        for row, rank in enumerate(rising):
            solution = solving.solution_at(solver, rank, self._state)
            eigenvalues[row, :rank] = solution.eigenvalues[0]
            fractions[row, :rank] = solution.variance_fraction[0]
            if row:
                earlier = eigenvalues[row - 1, : rising[row - 1]]
                stable[row, :rank] = persists(solution.eigenvalues[0], earlier)
        table = spectrum_table(eigenvalues, fractions, ("rank", "mode"), self._state.clock)
        table["stable"] = ("rank", "mode"), stable, {"long_name": "also found at the rank before"}
        return table.assign_coords(rank=rising)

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
        return Gram(updated(self._state, data, source, Runner(progress_option(progress))))

    def __repr__(self) -> str:
        return display.as_text("Gram", display.facts(self._state))

    def _repr_html_(self) -> Any:
        return display.as_html("Gram", display.facts(self._state))
