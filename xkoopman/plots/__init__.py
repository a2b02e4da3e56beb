"""Figures of a model. matplotlib is imported only when one is drawn."""

from collections.abc import Iterable, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from xkoopman.applying.forecasting import Forecaster
from xkoopman.errors import DataError
from xkoopman.fitting import scanning
from xkoopman.fitting.intervals import confidence_intervals
from xkoopman.fitting.seasons import by_season
from xkoopman.fitting.solving import solver_for
from xkoopman.labels.dimensions import Labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DEFAULT_MODE_ROWS = 6
_FEWEST_SCAN_RANKS = 12


def require_matplotlib() -> None:
    try:
        found = find_spec("matplotlib")
    except (ImportError, ValueError):
        found = None
    if found is None:
        raise ImportError(
            "Plots need matplotlib, which comes with the extra xkoopman[plot]. In a clone, run "
            'pip install ".[plot]".'
        )


class Plots:
    """``model.plot``. Each method returns what it drew on, and none calls ``show``."""

    def __init__(self, forecaster: Forecaster) -> None:
        self._forecaster, application = forecaster, forecaster.application
        self._application, self._state, self._solved = (
            application,
            application.state,
            application.solved,
        )
        self._spectrum = self._solved.spectrum(self._state.clock)

    def spectrum(self, ax: "Axes | None" = None, *, level: float = 0.95, **style: Any) -> "Axes":
        """Decay time against period, with error bars.

        Modes that do not oscillate stand at the right, and those that do not decay at the top.
        A hollow marker has no error bar, because its interval is unbounded.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, in a new figure.
        level : float, default 0.95
            The confidence level of the error bars.
        **style
            Passed to ``Axes.scatter``, such as ``color`` or ``label``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        require_matplotlib()
        from xkoopman.plots.spectra import draw_spectrum

        intervals, _ = confidence_intervals(self._state, self._solved, level)
        shown = self._application.distinct_modes()
        return draw_spectrum(self._spectrum.isel(mode=shown), intervals.isel(mode=shown), ax, style)

    def eigenvalues(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """The eigenvalues and the unit circle. Several models can share the axes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, in a new figure.
        **style
            Passed to ``Axes.scatter``. The ``label`` is the method's name by default.

        Returns
        -------
        matplotlib.axes.Axes
        """
        require_matplotlib()
        from xkoopman.plots.spectra import draw_eigenvalues

        name = {"robust": "robust", "edmd": "EDMD"}[self._solved.options.method]
        return draw_eigenvalues(self._solved.eigenvalues, ax, {"label": name, **style})

    def modes(self, modes: int | Sequence[int] | None = None) -> "Figure":
        """Amplitude and phase, with a row for each real mode or conjugate pair.

        Fields are drawn as maps, profiles as lines and indices as bars. A single index has no
        pattern in space, so its modes are drawn along the delays.

        Parameters
        ----------
        modes : int or sequence of int, optional
            The modes to draw. By default, up to six rows: those with the most variance.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self._modes_below(0, modes)

    def _modes_below(self, header: float, modes: int | Sequence[int] | None = None) -> "Figure":
        require_matplotlib()
        from xkoopman.plots.patterns import draw_modes

        shown = self._application.distinct_modes(modes)
        if not shown:
            raise DataError("modes is empty. Name at least one mode to draw.")
        if modes is None:
            paired = self._solved.eigenvalues.imag != 0
            shares = self._solved.variance_fraction * (1 + paired)
            shown = sorted(sorted(shown, key=lambda mode: -shares[mode])[:_DEFAULT_MODE_ROWS])
        return draw_modes(self._application.patterns_to_draw(), self._spectrum, shown, header)

    def power(self, data: Labelled | None = None, ax: "Axes | None" = None) -> "Axes":
        """The model's power spectrum against period, with the modes marked.

        Several series are shown by their mean, as weighted in the fit and within its EOFs.

        Parameters
        ----------
        data : xarray.DataArray or xarray.Dataset, optional
            A record whose own spectrum, by Welch's method, is drawn beneath. It may have gaps.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        require_matplotlib()
        from xkoopman.plots.power import draw_power

        return draw_power(self._forecaster, data, ax)

    def seasons(self, ax: "Axes | None" = None) -> "Axes":
        """Growth rate and period through the year, for the modes that matter most.

        Periods are dashed, on a second axis at the right.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            Those of the growth rate.
        """
        require_matplotlib()
        from xkoopman.plots.seasons import draw_seasons

        months = by_season(self._state, self._solved)
        return draw_seasons(months, self._spectrum, self._application.by_importance(), ax)

    def scan(self, ranks: Iterable[int] | None = None, ax: "Axes | None" = None) -> "Axes":
        """The stabilization diagram: the periods at each rank. Real modes form columns.

        Parameters
        ----------
        ranks : iterable of int, optional
            By default, from 1 to twice the model's rank, and at least to 12.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        require_matplotlib()
        from xkoopman.plots.spectra import draw_scan

        state, options, rank = self._state, self._solved.options, self._solved.rank
        if ranks is not None:
            return draw_scan(scanning.scan(state, options, ranks), rank, ax)
        solver = solver_for(state, options, 1)
        most = min(int(solver.supported_rank[0]), max(2 * rank, _FEWEST_SCAN_RANKS))
        return draw_scan(scanning.at_ranks(state, solver, [*range(1, most + 1)]), rank, ax)
