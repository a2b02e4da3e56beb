"""The `Model`, and the `Gram` that it is solved from. Each gives the other."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal, cast

import xarray as xr
from numpy.typing import ArrayLike

from xkoopman.arguments import confidence, flag, limited, whole_number
from xkoopman.covariance.window import Part
from xkoopman.errors import warn
from xkoopman.estimation.solver import SolveOptions
from xkoopman.execution.runner import Runner
from xkoopman.fitting.fit import Fit, solve
from xkoopman.fitting.training import Training
from xkoopman.fitting.updating import updated
from xkoopman.inputs.dimensions import Data
from xkoopman.inputs.time.timeline import Start
from xkoopman.options import Draws, Input, Table
from xkoopman.plots import Plots
from xkoopman.results import (
    display,
    forecasting,
    generators,
    growth,
    new_data,
    responses,
    signal,
    spectra,
    stationary,
)
from xkoopman.results.growth import OptimalGrowth, Pattern
from xkoopman.results.modes import eofs, labelled_modes, principal_components
from xkoopman.results.spectra import by_season, confidence_intervals, scan
from xkoopman.storage import layout, opening, writing
from xkoopman.storage.archive import Saved
from xkoopman.storage.locations import Source, Target


class Model:
    """Koopman eigenvalues and modes, with the means to apply them to data.

    Get one from ``data.koopman.fit(...)``, `Gram.solve` or `open_model`. It never changes.

    Examples
    --------
    >>> ocean = xk.datasets.ocean(600).data
    >>> model = ocean.koopman.fit(delays=2, rank=4)
    >>> model.rank, model.time_unit, model.modes.dims
    (4, 'month', ('mode', 'lat', 'lon'))
    """

    def __init__(self, fit: Fit, focus: int | None = None) -> None:
        self._fit, self._training, self._focus = fit, fit.training, focus

    @property
    def gram(self) -> "Gram":
        """The sums that the model was solved from. An edited model has none."""
        return Gram(replace(self._training, sums=self._fit.sums))

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of `fit` as they were resolved, with no "auto".

        ``xk.fit(data, **model.settings)`` gives this model again. The dict leaves out `progress`,
        and the arguments that are data: a forcing, a dual's source and an array of weights.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit()
        >>> ocean.koopman.fit(**model.settings).rank == model.rank
        True
        """
        return self._fit.settings

    @property
    def rank(self) -> int:
        """The number of modes."""
        return self._fit.rank

    @property
    def delays(self) -> int:
        """The number of delays."""
        return self._training.window.delays

    @property
    def n_eofs(self) -> int | None:
        """The number of EOFs; None if the features were not reduced."""
        eofs = self._training.data.preparation.eofs
        return None if eofs is None else len(eofs)

    @property
    def time_step(self) -> float:
        """The time between samples, in `time_unit`."""
        return self._training.clock.time_step

    @property
    def time_unit(self) -> str:
        """The unit of `time_step`, of periods and of decay times."""
        return self._training.clock.unit

    @property
    def eigenvalues(self) -> xr.DataArray:
        """The eigenvalues for one step, by falling modulus; a pair's positive frequency first."""
        return self.spectrum["eigenvalue"]

    @property
    def spectrum(self) -> xr.Dataset:
        """Each mode's eigenvalue, growth rate, frequency, period, decay time and variance.

        ``frequency`` is signed, and in cycles. ``period`` is infinite without oscillation.
        ``decay_time`` is the e-folding time of the amplitude, and negative for a growing mode.
        ``variance_fraction`` is what a mode's eigenfunction explains of the record, and so holds
        some noise too. xarray writes complex values to netCDF only with ``auto_complex=True``.
        """
        return self._fit.spectrum()

    @property
    def modes(self) -> Any:
        """The complex patterns on ``(mode, ...space)``, in the input's type and units.

        Each has its largest entry real and positive; a Dataset's variables are compared in standard
        deviations. The sum over the modes of pattern times eigenfunction is the anomaly that the
        model explains.
        """
        return labelled_modes(self._fit)

    @property
    def eofs(self) -> Any:
        """The EOFs that the features were reduced to, on ``(eof, ...space)``.

        They have the input's type and units, and each is one standard deviation of its principal
        component. The coordinate ``variance_fraction`` is its share of the variance, in the fit's
        weights. A model without EOFs raises `DataError`.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> ocean.koopman.fit(eofs=5).eofs.dims
        ('eof', 'lat', 'lon')
        """
        return eofs(self._fit)

    def principal_components(self, data: Input) -> xr.DataArray:
        """The amplitude of each EOF through time, with unit variance on the fitted record.

        The sum over ``eof`` of their products with `eofs` is the anomaly within the EOFs.

        Parameters
        ----------
        data : xarray.DataArray, xarray.Dataset, pandas.Series or pandas.DataFrame
            Data with the fitted variables, grid and time step. Where cells are NaN, the EOFs are
            fitted to the others, and one that those hardly show is NaN.

        Returns
        -------
        xarray.DataArray
            On ``(time, eof)``. It is lazy if the data is.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(eofs=5)
        >>> within = xr.dot(model.principal_components(ocean), model.eofs, dim="eof")
        """
        return principal_components(self._fit, data)

    @property
    def operator(self) -> xr.DataArray:
        """The estimated Koopman matrix, whose eigenvalues are `eigenvalues`.

        With ``rank=None`` it is G1 G0⁺, which advances f = [x(t), ..., x(t + delays)] by one step.
        There x is the *prepared* series: anomalies, scaled and weighted, and reduced to EOFs if
        there are any. With a rank it is the smaller S⁻¹ W* G1 V, in the coordinates S⁻¹ W* f,
        where W S V* is the singular value decomposition of G0.

        Neither acts on the data's own cells or units, and with delays its powers say nothing of
        how an anomaly grows. For that, use `propagate` and `optimal_growth`; and for who drives
        whom, `generator`.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(delays=2, rank=4)
        >>> model.operator.shape
        (4, 4)
        """
        return xr.DataArray(self._fit.operator.copy(), dims=("row", "column"), name="operator")

    @property
    def plot(self) -> Plots:
        """Figures: start with ``summary(data)``."""
        return Plots(self._fit, self._focus)

    def oscillations(self) -> xr.Dataset:
        """The periods that the record shows, with 95% bounds: the table to report.

        It has the model's own bounded pairs, and what other settings show better: a vote among
        fits of low rank for several features, a coarser step for a slow peak, and a wider gap
        after a running mean. That takes no read. EDMD has only its own pairs.

        Returns
        -------
        xarray.Dataset
            ``period``, ``decay_time`` and the whole pair's ``variance_fraction`` on
            ``oscillation``, by falling variance, with ``period_bounds`` and ``decay_time_bounds``
            on ``bound``. It may be empty. The coordinates ``rank``, ``delays``, ``gap``,
            ``dual_delays`` and ``averaged_steps`` say which fit each row comes from, and
            ``focus_mode`` is its mode's number in `focus`.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> table = ocean.koopman.fit().oscillations()
        >>> bool(abs(table.period - 48).min() < 5)
        True
        """
        return spectra.oscillation_table(self._fit)

    def focus(self, oscillation: int = 0) -> "Model":
        """The model in which a row of `oscillations` is a pair of modes: for its maps and series.

        Its ``plot.modes()`` draws that pair. It may be this fit itself; a smaller one forecasts
        less well.

        Parameters
        ----------
        oscillation : int, default 0
            The row.

        Returns
        -------
        Model

        Raises
        ------
        DataError
            If the row needs a coarser time step. The message has the call that fits it.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> figure = ocean.koopman.fit().focus().plot.modes(phases=4)
        """
        return Model(*spectra.focus(self._fit, oscillation))

    def intervals(self, level: float = 0.95) -> xr.Dataset:
        """Confidence intervals, by a block jackknife or, on a short record, by simulation.

        With ``seasonal``, they are those of the annual-mean fit.

        Parameters
        ----------
        level : float, default 0.95
            The chance that an interval holds the true value.

        Returns
        -------
        xarray.Dataset
            ``growth_rate``, ``frequency``, ``period`` and ``decay_time`` on ``(mode, bound)``.
            The attribute ``method`` says which was used. A model always gives the same. Where the
            growth rate may be 0, the decay time is unbounded on the estimate's side. A pair's
            frequency is bounded through its square. Where that may be 0, the pair may be two modes
            that only decay, and its period has no upper bound.

        Warns
        -----
        KoopmanWarning
            If a mode cannot be told from noise, or neither method serves. Its intervals are
            then unbounded.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(delays=2, rank=4)
        >>> low, high = model.intervals().period.sel(mode=0).values
        >>> bool(low < 48 < high)
        True
        """
        table, reasons = confidence_intervals(self._fit, level)
        if reasons:
            warn(*reasons)
        return table

    def memory(self, level: float = 0.95) -> xr.Dataset:
        """How long the record remembers, and how much of it is noise.

        Both follow from all the modes together, and are often well determined where single decay
        times are not. With ``seasonal``, they are those of the annual-mean fit.

        Parameters
        ----------
        level : float, default 0.95
            The chance that the bounds hold the true value.

        Returns
        -------
        xarray.Dataset
            ``e_folding_time`` is the lag at which the autocorrelation of the signal, the record
            less its white noise, first falls to 1/e. Features count by their variance. For red
            noise it is the decay time; for a lasting oscillation, about a fifth of the period.
            It is NaN if the dual's gap is too wide for the modes to be traced back across it.
            ``e_folding_time_bounds`` is on ``bound``. ``noise_fraction`` is the share of the
            variance that is uncorrelated from one step to the next: the instrument's error, and
            weather that is faster than that. With ``remainder="white"`` it has all that lies
            outside the EOFs.

        Examples
        --------
        >>> data = xk.datasets.ocean(600).data[:, 9, 18]
        >>> list(data.koopman.fit().memory())
        ['e_folding_time', 'e_folding_time_bounds', 'noise_fraction']
        """
        return spectra.memory(self._fit, confidence(level))

    def by_season(self) -> xr.Dataset:
        """The spectrum of each month's one-step operator, for a fit with ``seasonal``.

        Month m is the step whose window is centred on m; with no delays, the step from m to the
        next. A month may grow while the year as a whole decays. A window of over half a year blurs
        the months, and can even swap the seasons: use few delays.

        Returns
        -------
        xarray.Dataset
            The variables of `spectrum`, less ``variance_fraction``, on ``(month, mode)``. Each
            mode is followed from month to month, under the number of its annual mean. Months
            that the record hardly covers are NaN.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> ocean.koopman.fit(delays=1, rank=4, seasonal=1).by_season().decay_time.shape
        (12, 4)
        """
        return by_season(self._fit)

    def anomalies(self, data: Data | Table) -> Data:
        """The data less the model's mean, seasons and trend: what the modes describe.

        Parameters
        ----------
        data : xarray.DataArray, xarray.Dataset, pandas.Series or pandas.DataFrame
            Data with the fitted variables, grid and time step; or a forecast or a hindcast.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            Like `data`, in its units. It is lazy if the data is.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(delays=2, rank=4)
        >>> model.anomalies(model.hindcast(ocean, 6)).dims
        ('init', 'lead', 'lat', 'lon')
        """
        return cast("Data", new_data.anomalies(self._fit, data))

    def eigenfunctions(
        self, data: Input, *, causal: bool = False, forcing: Input | None = None
    ) -> xr.DataArray:
        """The complex amplitude of each mode through time.

        Parameters
        ----------
        data : xarray.DataArray, xarray.Dataset, pandas.Series or pandas.DataFrame
            Data with the fitted variables, grid and time step.
        causal : bool, default False
            Use Kalman's filter on the values up to each time. That gives an index for today: it
            runs through gaps to the last step, and later data never changes it.
        forcing : xarray.DataArray or xarray.Dataset, optional
            For a model that was fitted with one: its values over the data.

        Returns
        -------
        xarray.DataArray
            On ``(time, mode)``. Unless it is `causal`, the value at t draws on t to t + `delays`,
            is NaN where that window meets a gap, and has unit mean square on the fitted record.
            A causal one is on the same scale, and smaller, as it holds less noise.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(delays=2, rank=4)
        >>> phase = np.angle(model.eigenfunctions(ocean).sel(mode=0))
        >>> today = model.eigenfunctions(ocean, causal=True).isel(time=-1)
        """
        return signal.eigenfunctions(self._fit, data, flag("causal", causal), forcing)

    def smooth(
        self,
        data: Data | Table,
        modes: int | Sequence[int] | None = None,
        *,
        causal: bool = False,
        forcing: Input | None = None,
    ) -> Data:
        """The signal: the data without its measurement noise, and with its gaps filled.

        It is Kalman's smoother on the fitted model, with mean, trend and seasons restored. In a
        long gap it fades to those. What lies outside the EOFs is interpolated in time or, with
        ``remainder="white"``, counts as noise.

        Parameters
        ----------
        data : xarray.DataArray, xarray.Dataset, pandas.Series or pandas.DataFrame
            Data with the fitted variables, grid and time step. Any values may be NaN. Absent
            stamps count as elapsed time; reindex the data to have them filled too.
        modes : int or sequence of int, optional
            Give only these modes' part of the signal. For real data, one of a pair selects both.
        causal : bool, default False
            Use no later value, as in real time.
        forcing : xarray.DataArray or xarray.Dataset, optional
            For a model that was fitted with one: its values over the data.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            Like `data`, and NaN only in cells that the fit left out, such as land.

        Raises
        ------
        DataError
            If a growing mode runs away in a gap.

        Warns
        -----
        KoopmanWarning
            If other modes cancel the part of `modes`, so that it is larger than the data.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(delays=2, rank=4)
        >>> cloudy = ocean.where(np.random.default_rng(0).random(ocean.shape) > 0.4)
        >>> bool(model.smooth(cloudy).count() == ocean.count())
        True
        """
        return cast("Data", signal.smooth(self._fit, data, modes, flag("causal", causal), forcing))

    def innovations(self, data: Data | Table, *, forcing: Input | None = None) -> Data:
        """The data less its prediction one step ahead, by Kalman's filter.

        These are the model's residuals. If it describes the record, they are uncorrelated in time.
        They are larger at the start and after a gap, where less is known.

        Parameters
        ----------
        data : xarray.DataArray, xarray.Dataset, pandas.Series or pandas.DataFrame
            Data with the fitted variables, grid and time step. Any values may be NaN.
        forcing : xarray.DataArray or xarray.Dataset, optional
            For a model that was fitted with one: its values over the data.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            Like `data`, in its units, and NaN where it is.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> errors = ocean.koopman.fit(delays=2, rank=4).innovations(ocean)
        >>> bool(abs(xr.corr(errors, errors.shift(time=1))) < 0.05)
        True
        """
        return cast("Data", signal.innovations(self._fit, data, forcing))

    def reconstruct(
        self,
        data: Data | Table,
        modes: int | Sequence[int] | None = None,
        *,
        forcing: Input | None = None,
    ) -> Data:
        """The part of the data that some modes explain, with mean, trend and seasons restored.

        It is a projection of each window. To remove noise or to fill gaps, `smooth` does better.

        Parameters
        ----------
        data : xarray.DataArray, xarray.Dataset, pandas.Series or pandas.DataFrame
            Data with the fitted variables, grid and time step.
        modes : int or sequence of int, optional
            The modes to keep; by default, all. For real data, one of a pair selects both.
        forcing : xarray.DataArray or xarray.Dataset, optional
            For a model that was fitted with one: its values over the data.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            Like `data`, and NaN where the eigenfunctions are.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(delays=2, rank=4)
        >>> model.reconstruct(ocean, modes=0).shape == ocean.shape
        True
        """
        return cast("Data", signal.reconstruct(self._fit, data, modes, forcing))

    def forecast(
        self,
        data: Data | Table,
        steps: int,
        *,
        members: int | None = None,
        seed: int | None = None,
        forcing: Input | None = None,
    ) -> Data:
        """Forecast from the end of the data.

        It starts from the last window or, if that is incomplete, from Kalman's filter, which runs
        through gaps. It reads no further back than the model remembers. If the data ends in a
        gap, there is a warning.

        Parameters
        ----------
        data : xarray.DataArray, xarray.Dataset, pandas.Series or pandas.DataFrame
            Data with the fitted variables, grid and time step.
        steps : int
            How many time steps to forecast.
        members : int, optional
            How many random paths to draw, on a new dimension ``member``. Each is correlated in
            time and space as the model says. A large result is then lazy.
        seed : int, optional
            The same seed gives the same members, however the data is chunked.
        forcing : xarray.DataArray or xarray.Dataset, optional
            For a model that was fitted with one: its values over the data's last window and
            the `steps` to come. Pass another for another scenario.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            Like `data`, on the `steps` time stamps after its end.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(delays=2, rank=4)
        >>> model.forecast(ocean, 12, members=50, seed=0).dims
        ('member', 'time', 'lat', 'lon')
        """
        draws = Draws(members, seed)
        result = forecasting.forecast(self._fit, data, draws.steps(steps), draws, forcing)
        return cast("Data", result)

    def spread(self, data: Data | Table, steps: int, *, forcing: Input | None = None) -> Data:
        """The standard deviation of `forecast`'s error against what will be measured.

        It holds the random pushes to come, measurement noise, and the variance outside the EOFs.
        It also allows for the error of the fitted mean, seasons, trend and dynamics.

        Parameters
        ----------
        data, steps, forcing
            As in `forecast`. The spread is the same without the forcing.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            With the forecast's stamps and units.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(delays=2, rank=4)
        >>> upper = model.forecast(ocean, 12) + 1.645 * model.spread(ocean, 12)  # of a 90% band
        """
        return cast("Data", forecasting.spread(self._fit, data, Draws().steps(steps), forcing))

    def hindcast(
        self,
        data: Data | Table,
        steps: int,
        *,
        members: int | None = None,
        seed: int | None = None,
        forcing: Input | None = None,
    ) -> Data:
        """Forecast from every time step, each time using only the data up to it.

        The fitted years flatter it, and so do the seasons. For its skill, see `cross_validate`.

        Parameters
        ----------
        data : xarray.DataArray, xarray.Dataset, pandas.Series or pandas.DataFrame
            Data with the fitted variables, grid and time step.
        steps : int
            The longest lead, in time steps.
        members, seed : int, optional
            As in `forecast`.
        forcing : xarray.DataArray or xarray.Dataset, optional
            For a model that was fitted with one: its values over the data. The forecasts know
            the forcing to come, and are NaN beyond its end.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            On ``(init, lead, ...space)``. ``init`` is the last sample used, and ``lead`` runs
            from 1 to `steps`, with ``lead_time`` in whole units of time. ``valid_time`` is on
            both. Every ``init`` has a forecast: where its window is incomplete, Kalman's filter
            gives the start.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(delays=2, rank=4)
        >>> at_six_months = model.hindcast(ocean, 6).sel(lead=6)
        """
        draws = Draws(members, seed)
        result = forecasting.hindcast(self._fit, data, draws.steps(steps), draws, forcing)
        return cast("Data", result)

    def simulate(
        self,
        steps: int,
        *,
        members: int | None = None,
        seed: int | None = None,
        start: Start | None = None,
        forcing: Input | None = None,
    ) -> Any:
        """A stationary record like the fitted one: with its mean, seasons and noise, but no trend.

        Parameters
        ----------
        steps : int
            Its length.
        members, seed : int, optional
            As in `forecast`.
        start : str, date or number, optional
            Its first stamp; by default the one after the fitted record's last.
        forcing : xarray.DataArray or xarray.Dataset, optional
            For a model that was fitted with one: its values over the simulation. If it does
            not cover the default `start`, the simulation starts with it.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            In the input's type, on ``(time, ...space)``. It is lazy if it is large.

        Raises
        ------
        DataError
            If a mode does not decay.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(delays=2, rank=4)
        >>> model.simulate(120, seed=0).shape
        (120, 18, 36)
        """
        draws = Draws(members, seed)
        return stationary.simulate(self._fit, draws.steps(steps), draws, start, forcing)

    def power_spectrum(self, frequencies: ArrayLike | None = None) -> Any:
        """The model's power spectral density, measurement noise included.

        It integrates to the variance, and is one-sided for real data. With ``seasonal``, it is
        that of the annual-mean fit.

        Parameters
        ----------
        frequencies : array of float, optional
            In cycles per `time_unit`. By default, enough to resolve every peak.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            In the input's type, on ``(frequency, ...space)``. It is lazy if it is large.

        Raises
        ------
        DataError
            If a mode does not decay.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(delays=2, rank=4)
        >>> model.power_spectrum([1 / 48, 1 / 14]).units
        'K2 month'
        """
        return stationary.power_spectrum(self._fit, frequencies)

    def response(self, steps: int | None = None, *, level: float | None = None) -> Any:
        """How the record changes after a lasting unit rise of each input of the forcing.

        Noise in the forcing, or a forcing that answers the record, biases it.

        Parameters
        ----------
        steps : int, optional
            The longest lead. By default it gives the gain, which is the change in the end.
        level : float, optional
            Give the bounds that hold the true response with this chance, by a block jackknife.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            In the data's type and units, for each unit of input, on ``(lead, forcing, ...space)``.
            ``lead`` runs from 0, the step of the rise, to `steps`, and is absent without them. With
            `level` there is a last dimension ``bound``.

        Raises
        ------
        DataError
            If the model has no forcing, or the gain is asked for and a mode does not decay.

        Examples
        --------
        >>> rain = xr.DataArray(np.random.default_rng(0).random(500), dims="time", name="rain")
        >>> head = xr.DataArray(np.convolve(rain, 0.8 ** np.arange(99))[:500], dims="time")
        >>> model = head.koopman.fit(forcing=rain, delays=3, rank=1)
        >>> model.response().sel(forcing="rain").round(2).item()
        5.0
        """
        leads = None if steps is None else limited("steps", whole_number("steps", steps, 0))
        return responses.response(self._fit, leads, level)

    def forced(self, forcing: Input) -> Any:
        """The record that a forcing alone would drive, with the mean, seasons and trend.

        It starts in balance with each input's first value. An input whose first values are only
        weather, which does not last for the slowest decay time, starts from its fitted mean.

        Parameters
        ----------
        forcing : xarray.DataArray, xarray.Dataset, pandas.Series or pandas.DataFrame
            The fitted inputs at any times, with no NaN. Further dimensions, such as scenarios,
            are kept.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            In the data's type and units, on the forcing's stamps. It is lazy if it is large.

        Examples
        --------
        >>> rain = xr.DataArray(np.random.default_rng(0).random(500), dims="time", name="rain")
        >>> head = xr.DataArray(np.convolve(rain, 0.8 ** np.arange(99))[:500], dims="time")
        >>> drier = head.koopman.fit(forcing=rain, delays=3, rank=1).forced(0.9 * rain)
        """
        return responses.forced(self._fit, forcing)

    def propagate(self, pattern: Pattern, steps: int, *, month: int | None = None) -> Any:
        """The anomalies that are expected after an anomaly, with no mean, seasons or trend.

        The start is the state as it is measured, noise included, and nothing is known of the time
        before it. Any forcing stays at its mean.

        Parameters
        ----------
        pattern : xarray.DataArray, xarray.Dataset, pandas.Series or number
            An anomaly in the data's variables, units and grid. Further dimensions are kept, so unit
            patterns along one give the propagator itself.
        steps : int
            The longest lead, in time steps.
        month : int, optional
            For a fit with ``seasonal``: the calendar month of the start, from 1 to 12. Without it,
            the dynamics are the annual mean's.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            On ``(lead, ...)``, with ``lead`` from 1 to `steps`.

        Warns
        -----
        KoopmanWarning
            If most of a pattern lies outside the EOFs.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(delays=2, rank=4)
        >>> model.propagate(model.modes.sel(mode=0).real, 12).dims
        ('lead', 'lat', 'lon')
        """
        return growth.propagate(self._fit, pattern, Draws().steps(steps), month)

    def optimal_growth(
        self, steps: int, *, month: int | None = None, target: Pattern | None = None
    ) -> OptimalGrowth:
        """Which anomaly grows most over each lead, and into what: the precursor of an event.

        It maximizes the variance after `propagate` over that before it, in the fit's weights and
        within its EOFs. Growth rises with their number.

        Parameters
        ----------
        steps : int
            The longest lead, in time steps.
        month : int, optional
            As in `propagate`.
        target : xarray.DataArray, xarray.Dataset or pandas.Series, optional
            A pattern like those of `propagate`, of any size. The start is then the one that grows
            most towards it, and only the projection on it counts as the variance after.

        Returns
        -------
        amplification : xarray.DataArray
            That ratio of variances, on ``lead`` from 1 to `steps`.
        initial, final : xarray.DataArray or xarray.Dataset
            The patterns on ``(lead, ...space)``, in the data's type and units. An initial pattern
            is one standard deviation of the record along it. The final one follows from it, and
            has its largest entry, or its projection on a `target`, real and positive.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> growth = ocean.koopman.fit(delays=2, rank=4).optimal_growth(12)
        >>> precursor = growth.initial.sel(lead=growth.amplification.idxmax())
        """
        return growth.optimal_growth(self._fit, Draws().steps(steps), month, target)

    def generator(self, lag: int | Iterable[int] = 1) -> xr.Dataset:
        """The linear inverse model dx/dt = L x + noise, whose noise has the covariance Q.

        It is free of the bias of measurement noise or, with ``method="edmd"``, is Penland's. It
        takes the features as the whole state, so the model's rank and delays play no part.

        Parameters
        ----------
        lag : int or sequence of int, default 1
            The time steps over which it is fitted. Several add the dimension ``lag``, for the tau
            test: if the record is such a system, L does not depend on them.

        Returns
        -------
        xarray.Dataset
            ``L``, ``Q`` and the signal's ``covariance`` on ``(feature, source)``, and the
            ``period`` and ``decay_time`` of L on ``mode``. ``L`` is how fast a unit of the source
            changes the feature, for each `time_unit`. The features are the variables or the cells,
            in the data's own units; or with EOFs, the `principal_components`.

        Raises
        ------
        DataError
            If the sums do not hold the lag, the propagator has no real logarithm, or the model has
            a forcing, seasonal dynamics or a dual's source.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> ocean.koopman.fit(eofs=4).generator().L.dims
        ('feature', 'source')
        """
        return generators.generator(self._fit, lag)

    def with_generator(self, generator: xr.Dataset) -> "Model":
        """A new model with another L and Q, and this one's grid, anomalies and measurement noise.

        That noise is what `generator` takes out at a lag of 1, which need not be the share in this
        model's `memory`. The new model has a mode for each feature, and no delays. So judge an edit
        against the model of the unedited generator, and not against this one.

        Nothing of it was estimated, so it has no `intervals`, `gram` or bounds on its `memory`. Its
        own `generator` has the covariance that the edits lead to. If L is not stable, that is NaN,
        and the model forecasts but does not simulate. If equal eigenvalues of L share one pattern,
        it has no `modes`.

        Parameters
        ----------
        generator : xarray.Dataset
            With ``L`` and ``Q`` as `generator` gives them for one lag. Nothing else of it is used.

        Returns
        -------
        Model

        Warns
        -----
        KoopmanWarning
            If setting the negative eigenvalues of Q to 0 adds much to a variance.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(eofs=4)
        >>> generator = model.generator()
        >>> alone = generator.L.where(generator.feature == generator.source, 0)
        >>> model.with_generator(generator.assign(L=alone)).spectrum.period.values
        array([inf, inf, inf, inf])
        """
        return Model(generators.with_generator(self._fit, generator))

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Save the model with its Gram. Only a file that holds a model is ever replaced.

        Parameters
        ----------
        path : str or path
            The file to write.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(delays=2, rank=4)
        >>> model.to_netcdf("ocean-model.nc")
        """
        writing.write_netcdf(layout.to_dataset(self._fit), path)

    def to_zarr(self, store: Target) -> None:
        """Save the model with its Gram. Only a store that holds a model is ever replaced.

        Parameters
        ----------
        store : str, path or zarr store
            A directory, or an empty store object or URL.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> model = ocean.koopman.fit(delays=2, rank=4)
        >>> model.to_zarr("ocean-model.zarr")
        """
        writing.write_zarr(layout.to_dataset(self._fit), store)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (layout.to_saved(self._training, self._fit),)

    def __repr__(self) -> str:
        return display.as_text(display.report(self._training, self._fit))

    def _repr_html_(self) -> str:
        return display.as_html(display.report(self._training, self._fit))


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
        return Model(solve(self._training, SolveOptions(rank, method, whiten)))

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

        Raises
        ------
        DataError
            If the first record's trend does not hold for the later data.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> ocean[:500].koopman.gram(delays=2).update(ocean[500:]).n_samples
        594
        """
        return Gram(updated(self._training, data, source, forcing, Runner(progress)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (layout.to_saved(self._training),)

    def __repr__(self) -> str:
        return display.as_text(display.report(self._training))

    def _repr_html_(self) -> str:
        return display.as_html(display.report(self._training))


def open_model(path: Source) -> Model:
    """Open a model that `Model.to_netcdf` or `Model.to_zarr` saved.

    Parameters
    ----------
    path : str, path, URL, zarr store or open file
        The netCDF file or the Zarr store, which may be zipped.

    Returns
    -------
    Model
        Wholly in memory, with its Gram.

    Raises
    ------
    DataError
        If the file is damaged, holds no model, or has a newer format.

    Examples
    --------
    >>> ocean = xk.datasets.ocean(600).data
    >>> model = ocean.koopman.fit(delays=2, rank=4)
    >>> model.to_netcdf("ocean-model.nc")
    >>> xk.open_model("ocean-model.nc").rank
    4
    """
    return Model(opening.read(path, layout.from_dataset))


def _unpickled(saved: Saved) -> Gram | Model:
    training, fit = layout.from_saved(saved)
    return Gram(training) if fit is None else Model(fit)


# Pickles name it as xkoopman._unpickled, which must stay, wherever this module may move.
_unpickled.__module__ = "xkoopman"
