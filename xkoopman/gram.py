"""The accumulated sums, from which models are solved."""

from collections.abc import Iterable
from typing import Any, Literal

import xarray as xr

from xkoopman.covariance.window import Part
from xkoopman.deferred import api
from xkoopman.estimation.solver import SolveOptions
from xkoopman.execution.runner import Runner
from xkoopman.fitting.fit import solve
from xkoopman.fitting.training import Training
from xkoopman.fitting.updating import updated
from xkoopman.model import Model
from xkoopman.options import Input
from xkoopman.results import display
from xkoopman.results.spectra import scan
from xkoopman.storage import layout


class Gram:
    """The Gram matrices of a record: all that is needed to solve for its modes.

    Get one from ``data.koopman.gram(...)`` or from ``model.gram``. It never changes, and its
    methods read none of the data that it came from.

    Examples
    --------
    >>> ocean = xk.datasets.ocean(600).data
    >>> gram = ocean.koopman.gram(delays=2)
    >>> gram.n_samples, gram.g0.dims
    (594, ('observable', 'dual'))
    """

    def __init__(self, training: Training) -> None:
        self._training = training

    @property
    def g0(self) -> xr.DataArray:
        """G0 = X Z* / n on ``(observable, dual)``, not whitened.

        Features vary fastest, then any forcing and powers, then delays.
        """
        return self._matrix("g0", self._training.window.now)

    @property
    def g1(self) -> xr.DataArray:
        """G1 = Y Z* / n on ``(observable, dual)``, not whitened."""
        return self._matrix("g1", self._training.window.next)

    def _matrix(self, name: str, part: Part) -> xr.DataArray:
        values = self._training.sums.moments().gram(part, self._training.window.dual)[0]
        values = self._training.with_cells_set_aside(values, of_dual=True)
        return xr.DataArray(values, dims=("observable", "dual"), name=name)

    @property
    def n_samples(self) -> int:
        """n, the number of complete windows."""
        return self._training.sums.count

    def solve(
        self,
        rank: int | Literal["auto"] | None = "auto",
        *,
        method: Literal["robust", "edmd"] = "robust",
        whiten: bool = True,
    ) -> Model:
        """Solve for the modes. The Gram of an EDMD fit has no dual, and solves by EDMD only.

        Parameters
        ----------
        rank, method, whiten
            As in ``data.koopman.fit``.

        Returns
        -------
        Model

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> gram = ocean.koopman.gram(delays=2)
        >>> robust, dmd = gram.solve(4), gram.solve(4, method="edmd")
        """
        return Model(self, solve(self._training, SolveOptions(rank, method, whiten)))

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
            ``stable``: whether the mode is also found at the rank before. A rank that a window
            cannot support is NaN.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> gram = ocean.koopman.gram(delays=2)
        >>> gram.scan(range(2, 7)).stable.dims
        ('rank', 'mode')
        """
        return scan(self._training, SolveOptions(None, method, whiten), ranks, delays, gaps)

    def update(
        self,
        data: Input,
        *,
        source: Input | None = None,
        forcing: Input | None = None,
        progress: bool | Literal["auto"] = "auto",
    ) -> "Gram":
        """Add later data, prepared with the first record's means, scales and EOFs.

        Parameters
        ----------
        data : xarray.DataArray, xarray.Dataset, pandas.Series or pandas.DataFrame
            Later time steps on the same grid. If they follow on, the last run continues.
            After a gap, a new run starts. An overlap is refused.
        source : xarray.DataArray or xarray.Dataset, optional
            The dual's source at the same times, if the dual has one.
        forcing : xarray.DataArray or xarray.Dataset, optional
            The forcing over the same times, if the Gram has one.
        progress : bool or "auto"
            As in ``data.koopman.fit``.

        Returns
        -------
        Gram
            A new Gram. This one stays as it is.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> ocean[:500].koopman.gram(delays=2).update(ocean[500:]).n_samples
        594
        """
        return Gram(updated(self._training, data, source, forcing, Runner(progress)))

    def __reduce__(self) -> tuple[Any, ...]:
        return api._unpickled, (layout.to_saved(self._training),)

    def __repr__(self) -> str:
        return display.as_text(display.report(self._training))

    def _repr_html_(self) -> str:
        return display.as_html(display.report(self._training))
