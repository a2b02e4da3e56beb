"""Figures of a model. matplotlib is imported only when one is drawn."""

from collections.abc import Iterable, Sequence
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np

from xkoopman.arguments import listed, number_or
from xkoopman.errors import DataError
from xkoopman.fitting.fit import Fit
from xkoopman.options import Draws, Input
from xkoopman.results.mode_table import ModeTable, in_units
from xkoopman.results.modes import by_importance, distinct_modes
from xkoopman.results.new_data import NewData
from xkoopman.results.responses import refuse_unforced
from xkoopman.results.spectra import at_ranks, by_season, intervals_to_draw, scan

if TYPE_CHECKING:
    from cartopy.crs import Projection
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:  # so that typing.get_type_hints needs neither optional package
    Projection = Axes = Figure = Any

_FEWEST_SCAN_RANKS, _MOST_PHASES = 12, 24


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
    """``model.plot``. Each method returns what it drew on, and none calls ``show``.

    Figures follow your matplotlib style, and its cycle of colours if you set one. A pair is drawn
    once, with the variance of both its modes.
    """

    def __init__(self, fit: Fit, focus: int | None = None) -> None:
        self._fit, self._training, self._focus = fit, fit.training, focus

    def summary(self, data: Input | None = None, *, forcing: Input | None = None) -> "Figure":
        """One page: what was found, how sure it is, and whether the model fits.

        It has the oscillations and decays with their 95% intervals, the fit's warnings, the power
        spectrum and the leading patterns.

        Parameters
        ----------
        data : xarray.DataArray or xarray.Dataset, optional
            A record, of which at most the last 65,536 steps are read. It adds its own spectrum
            and, where the leading mode explains most, its end with the signal and a forecast.
        forcing : xarray.DataArray or xarray.Dataset, optional
            For a model that was fitted with one. Without it, `data` adds only its record.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(delays=2, rank=4)
        >>> figure = model.plot.summary(ocean)
        """
        require_matplotlib()
        from xkoopman.plots.summary import draw_summary

        return draw_summary(self._fit, data, forcing)

    def spectrum(self, ax: "Axes | None" = None, *, level: float = 0.95, **style: Any) -> "Axes":
        """Decay time against period, with error bars.

        Modes that do not oscillate stand at the right, and those that do not decay at the top.
        A bar that reaches the right is a pair that may not oscillate. A hollow marker is not
        resolved, and has no error bar. The units are those of the printout.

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

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(delays=2, rank=4)
        >>> ax = model.plot.spectrum(level=0.9)
        """
        require_matplotlib()
        from xkoopman.plots.spectra import draw_spectrum

        intervals = intervals_to_draw(self._fit, level)
        table = ModeTable.of(self._fit, wait=True)
        return draw_spectrum(table, intervals, distinct_modes(self._fit), ax, style)

    def eigenvalues(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """The numbered eigenvalues, beside the unit circle. Several models can share the axes.

        The view closes in on them, and an inset enlarges any that crowd near 1.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, in a new figure.
        **style
            Passed to ``Axes.scatter``. The ``label`` is the method's name by default.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(delays=2, rank=4)
        >>> ax = model.plot.eigenvalues()
        """
        require_matplotlib()
        from xkoopman.plots.circle import draw_eigenvalues

        name = {"robust": "robust", "edmd": "EDMD"}[self._fit.options.method]
        return draw_eigenvalues(self._fit.modes.eigenvalues, ax, {"label": name, **style})

    def modes(
        self,
        modes: int | Sequence[int] | None = None,
        *,
        projection: "Projection | None" = None,
        phases: int | None = None,
    ) -> "Figure":
        """The patterns: one signed panel for a real mode, and amplitude and phase for a pair.

        Fields are drawn as maps, profiles as lines and indices as bars. A single index has no
        pattern in space, so its modes are drawn along the delays. Phase fades where the
        amplitude is small. A title's share of the variance is that of both modes of a pair. A
        pattern is drawn as large as that share, and an oscillation with its whole swing.
        It draws a 3-D field's strongest level, and indices of unlike units in standard deviations.
        If a page has no room for all variables, each mode shows those that hold most of it.

        Parameters
        ----------
        modes : int or sequence of int, optional
            The modes to draw. By default, those with the most variance that fit in 14 inches, or
            the pair of a `Model.focus`.
        projection : cartopy.crs.Projection, optional
            Draw the maps on it, with coastlines. It needs the extra ``maps``.
        phases : int, optional
            Draw each oscillation as so many signed patterns through half a cycle, in the order of
            time and without its decay. Two give its real part and, a quarter of a cycle later,
            minus its imaginary part. The other half repeats them with the opposite sign. Each
            variable has a row, with one colour bar.

        Returns
        -------
        matplotlib.figure.Figure

        Warns
        -----
        KoopmanWarning
            If cartopy cannot get its coastlines. The maps are then drawn without.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(delays=2, rank=4)
        >>> figure = model.plot.modes([0, 2])
        """
        require_matplotlib()
        from xkoopman.plots.patterns import draw_modes

        phases = number_or("phases", phases, 1, None)
        if phases and phases > _MOST_PHASES:
            raise DataError(
                f"phases must be at most {_MOST_PHASES}, which fill a page; got {phases}."
            )
        if modes is None and self._focus is not None:
            return draw_modes(self._fit, [self._focus], projection, phases, "The oscillation")
        if modes is None:
            return draw_modes(self._fit, None, projection, phases)
        given, distinct = listed(modes), partial(distinct_modes, self._fit)
        if not (shown := distinct(given)):
            raise DataError("modes is empty. Name at least one mode to draw.")
        in_order = [mode for each in given if type(each) is int for mode in distinct(each)]
        return draw_modes(self._fit, list(dict.fromkeys(in_order or shown)), projection, phases)

    def power(
        self, data: Input | None = None, ax: "Axes | None" = None, *, forcing: Input | None = None
    ) -> "Axes":
        """The model's power spectrum against period, with the modes marked.

        Several series are shown by their mean, as weighted in the fit and within its EOFs.

        Parameters
        ----------
        data : xarray.DataArray or xarray.Dataset, optional
            A record whose own spectrum, a smoothed periodogram, is drawn beneath. It may have gaps.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, in a new figure.
        forcing : xarray.DataArray or xarray.Dataset, optional
            For a model that was fitted with one. Its part is taken off the data first.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(delays=2, rank=4)
        >>> ax = model.plot.power(ocean)
        """
        require_matplotlib()
        from xkoopman.plots.power import draw_power, own_spectrum

        if data is None:
            return draw_power(self._fit, None, ax)
        taken = NewData.of(self._fit, data, forcing)
        series, axis = np.asarray(taken.components()), taken.axis
        series = series - taken.forced if taken.drive else series
        return draw_power(self._fit, own_spectrum(self._fit, series, axis), ax)

    def seasons(self, ax: "Axes | None" = None) -> "Axes":
        """Growth rate and period through the year, for the modes that matter most.

        Periods are dashed, and lie below the growth rates, on a second axis at the right.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            Those of the growth rate.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> ax = ocean.koopman.fit(delays=1, rank=4, seasonal=1).plot.seasons()
        """
        require_matplotlib()
        from xkoopman.plots.seasons import draw_seasons

        months = by_season(self._fit)
        ranked, steps = by_importance(self._fit), self._training.window.delays + 1
        return draw_seasons(months, self._fit.spectrum(), ranked, steps, ax)

    def response(self, steps: int | None = None, ax: "Axes | None" = None) -> "Axes":
        """The change after a lasting rise of each input of the forcing, with its 95% band.

        Of several features it shows the one that answers most. Inputs of unlike units each rise by
        their own standard deviation.

        Parameters
        ----------
        steps : int, optional
            The longest lead; by default, until the response has settled.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> rain = xr.DataArray(np.random.default_rng(0).random(500), dims="time", name="rain")
        >>> head = xr.DataArray(np.convolve(rain, 0.8 ** np.arange(99))[:500], dims="time")
        >>> ax = head.koopman.fit(forcing=rain, delays=3, rank=1).plot.response()
        """
        require_matplotlib()
        from xkoopman.plots.responses import draw_response

        refuse_unforced(self._fit)
        return draw_response(self._fit, None if steps is None else Draws().steps(steps), ax)

    def optimal_growth(self, steps: int | None = None) -> "Figure":
        """The largest amplification at each lead, and the initial and final patterns at its peak.

        Parameters
        ----------
        steps : int, optional
            The longest lead; by default, four times the record's memory.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> figure = ocean.koopman.fit(delays=2, rank=4).plot.optimal_growth()
        """
        require_matplotlib()
        from xkoopman.plots.responses import draw_growth

        return draw_growth(self._fit, None if steps is None else Draws().steps(steps))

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

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(delays=2, rank=4)
        >>> ax = model.plot.scan(range(1, 9))
        """
        require_matplotlib()
        from xkoopman.plots.spectra import draw_scan

        training, options, rank = self._training, self._fit.options, self._fit.rank
        fitted = self._fit.estimate
        if ranks is not None:
            spectra = scan(training, options, ranks)
        else:
            most = min(int(fitted.solver.supported_rank[0]), max(2 * rank, _FEWEST_SCAN_RANKS))
            spectra = at_ranks(training, fitted, [*range(1, most + 1)])
        return draw_scan(in_units(spectra, ModeTable.of(self._fit).units), rank, ax)
