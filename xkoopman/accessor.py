"""``xkoopman.fit`` and ``data.koopman``."""

import inspect
from collections.abc import Callable, Hashable, Sequence
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import xarray as xr

from xkoopman.arguments import limited, whole_number
from xkoopman.estimation.solver import SolveOptions
from xkoopman.execution.runner import Runner
from xkoopman.fitting.fit import Fit
from xkoopman.fitting.pipeline import trained
from xkoopman.inputs.embedding import delayed
from xkoopman.maps.spectra import MapOptions, local_spectra
from xkoopman.model import Gram, Model
from xkoopman.options import (
    Auto,
    Dims,
    Draws,
    Dual,
    GramOptions,
    Input,
    Method,
    Missing,
    Outliers,
    Remainder,
    Standardize,
    Weights,
)
from xkoopman.results.folds import cross_validated
from xkoopman.skill import Skill

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")


def fit(
    data: Input,
    dim: Hashable | None = None,
    *,
    delays: int | Auto = "auto",
    dual: Dual | None = None,
    eofs: int | Auto | None = "auto",
    rank: int | Auto | None = "auto",
    method: Method = "robust",
    whiten: bool = True,
    center: bool = True,
    standardize: Standardize = "auto",
    weights: Weights = "auto",
    deseasonalize: bool | int | Auto = "auto",
    detrend: bool | int | Auto = "auto",
    realizations: Dims | None = "auto",
    missing: Missing = "auto",
    outliers: Outliers = "auto",
    progress: bool | Auto = "auto",
    seasonal: int = 0,
    forcing: Input | None = None,
    remainder: Remainder = "auto",
) -> Model:
    """Find the record's oscillations and decay times, unbiased by measurement noise.

    It computes at once, on whichever dask scheduler is active.

    Parameters
    ----------
    data : xarray.DataArray, xarray.Dataset, pandas.Series or pandas.DataFrame
        The record. A table may have its dates in a column. Results are xarray objects.
        ``data.koopman.fit(...)`` is ``xkoopman.fit(data, ...)``.
    dim : str, optional
        The time dimension. It is found if there is one candidate.
    delays : int or "auto"
        How many later samples join each sample in the observable.
    dual : Dual, optional
        The dual observable; by default ``Dual()``, the record's own past. EDMD has none.
    eofs : int, "auto" or None
        How many EOFs the features are reduced to. "auto" leaves up to 32 features as they
        are, given five samples for each, and None any number. No more are kept than the data has.
    rank : int, "auto" or None
        The number of modes; an oscillation takes two. "auto" takes the rank that
        predicts best, and None keeps all.
    method : {"robust", "edmd"}
        "edmd" is plain or Hankel DMD, and with ``delays=0`` a linear inverse model.
    whiten : bool, default True
        Make the dual orthonormal first, so that its units play no part.
    center : bool, default True
        Remove the mean. False leaves the data wholly as it is: "auto" then removes no seasons,
        trend or outliers, and applies no weights.
    standardize : {"auto", "variable", "feature", False}
        Give each variable, or each feature, the same variance. "auto" is "variable" for
        several variables, and False for one.
    weights : "auto", "coslat", xarray.DataArray or None
        Cell areas. Their square root is applied, and cells of NaN weight are left out. "auto" takes
        those that ``cell_measures`` names, or else "coslat" on a grid of latitudes and longitudes.
        Stations and projected grids get none.
    deseasonalize : "auto", bool or int
        Remove each feature's seasonal cycle. True takes its mean for each calendar month, or for
        each day or hour of the year, which is noisy unless there are decades. A number takes so
        many harmonics of the year, and as many of the day if the steps are shorter. "auto" takes
        what stands above the record's red noise, given two years, unless a forcing has seasons too.
    detrend : "auto", bool or int
        Remove from each feature a polynomial of this degree. True is 1, a straight line. "auto"
        goes up to 3 in the same way, and keeps exponential growth, which is a mode.
    realizations : "auto", str, sequence of str or None
        The dimensions of ensemble members, which are pooled. "auto" finds them by names such as
        ``member``, or by CF's marks. A signal that all members share is left out of the fit.
    missing : {"auto", "impute", "skip", "fill", "pairwise", "bridge", "raise"}
        "auto" imputes scattered NaN. It leaves missing steps as gaps, unless they cost many
        windows. "impute" fills the holes with random draws that have the record's own covariances,
        for the fit only. "pairwise" averages each product over the pairs that are present, and
        "bridge" does so across absent stamps too. "skip" makes a gap of any step with NaN, "fill"
        gives every NaN the mean, and "raise" refuses them. Cells that are always NaN are dropped.
    outliers : {"auto", "mask", "keep"}
        "mask" takes spikes, undeclared fill values and steps of nothing but zeros as missing, in
        new data too, and counts them in a warning. "auto" is "mask", if `center` is set.
    progress : bool or "auto"
        "auto" shows a bar on a terminal or in a notebook once the work has lasted 2 s.
    seasonal : int, default 0
        How many annual harmonics the dynamics have. See `Model.by_season`.
    forcing : xarray.DataArray, xarray.Dataset, pandas.Series or pandas.DataFrame, optional
        One or a few series that drive the record, such as rain. They are matched to it by their
        stamps, and must cover it. They lose their mean, seasons and trend as the data does, and
        a step where one is NaN is missing. See `Model.response` and `Model.forced`.
    remainder : {"auto", "red", "white"}
        What each cell has outside the EOFs. Red noise lasts from step to step, which helps short
        forecasts and filled gaps. "auto" is "red", but "white" for EDMD.

    Returns
    -------
    Model

    Raises
    ------
    DataError
        If the data or an argument cannot give a sound answer.

    Warns
    -----
    KoopmanWarning
        If there is reason to doubt the answer.

    References
    ----------
    M. Wanner and I. Mezić, *Robust Approximation of the Stochastic Koopman Operator*. The default
    fit is their Algorithm 4, with a whitened dual.

    Examples
    --------
    >>> ocean = xk.datasets.ocean().data
    >>> model = xk.fit(ocean, delays=5, rank=4)
    >>> model.spectrum.period.round().values  # the truth is 48 and 14 months
    array([48., 48., 14., 14.])
    """
    rank = SolveOptions(rank, method, whiten).rank
    options = GramOptions.among(locals())
    training = trained(data, dim, options, progress)
    return Gram(training).solve(rank, method=method, whiten=whiten)


def cross_validate(
    data: Input,
    steps: int,
    *,
    folds: int | Sequence[slice] = 8,
    target: xr.DataArray | xr.Dataset | None = None,
    **settings: Any,
) -> Skill:
    """Leave out each stretch of the record in turn, and forecast it by a fit to the rest.

    The seasons, the trend, the EOFs and every automatic setting come from the other stretches. A
    forecast starts from all that came before it, and counts if its valid time lies in its stretch.

    Parameters
    ----------
    data : xarray.DataArray, xarray.Dataset, pandas.Series or pandas.DataFrame
        The record, as for `fit`.
    steps : int
        The longest lead, in time steps.
    folds : int or list of slice, default 8
        How many equal stretches there are; or the stretches to score, such as
        ``[slice("1980", None)]``.
    target : xarray.DataArray or xarray.Dataset, optional
        Weights on the grid, such as a region's mask times its areas. Only their weighted mean is
        scored, which is far less work. For a Dataset, name the variables that they weigh.
    **settings
        Any arguments of `fit`. ``method="edmd", delays=0`` scores a linear inverse model.

    Returns
    -------
    Skill

    Examples
    --------
    >>> ocean = xk.datasets.ocean(600).data
    >>> skill = xk.cross_validate(ocean, 6, target=abs(ocean.lat) < 10)
    >>> skill.scores().dims
    ('score', 'method', 'lead')
    """
    bound = inspect.signature(fit).bind(data, **settings)
    bound.apply_defaults()
    given, runner = bound.arguments, Runner(bound.arguments["progress"])
    rank = SolveOptions(given["rank"], given["method"], given["whiten"]).rank

    def fitting(part: Input, **others: Any) -> Fit:
        return fit(part, **settings | others)._fit

    record = data, given["dim"], GramOptions.among(given | {"rank": rank})
    return Skill(cross_validated(fitting, *record, Draws().steps(steps), folds, target, runner))


def _as_method(
    function: Callable[Concatenate[Any, Parameters], Returned],
) -> Callable[Concatenate["KoopmanAccessor", Parameters], Returned]:
    """`function` as a method on the accessor's data, so that its signature is written once."""

    def method(
        self: "KoopmanAccessor", /, *args: Parameters.args, **kwargs: Parameters.kwargs
    ) -> Returned:
        return function(self._data, *args, **kwargs)

    signature = inspect.signature(function)
    _, *others = signature.parameters.values()
    first = inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    vars(wraps(function)(method))["__signature__"] = signature.replace(parameters=[first, *others])
    method.__qualname__ = f"KoopmanAccessor.{function.__name__}"
    return method


class KoopmanAccessor:
    """Koopman analysis of a DataArray or a Dataset."""

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data = data

    fit = _as_method(fit)
    cross_validate = _as_method(cross_validate)  # type: ignore[arg-type]

    def gram(
        self,
        dim: Hashable | None = None,
        *,
        delays: int | Auto = "auto",
        dual: Dual | None = None,
        eofs: int | Auto | None = "auto",
        center: bool = True,
        standardize: Standardize = "auto",
        weights: Weights = "auto",
        deseasonalize: bool | int | Auto = "auto",
        detrend: bool | int | Auto = "auto",
        realizations: Dims | None = "auto",
        missing: Missing = "auto",
        outliers: Outliers = "auto",
        progress: bool | Auto = "auto",
        seasonal: int = 0,
        forcing: Input | None = None,
        remainder: Remainder = "auto",
    ) -> Gram:
        """Read the data into Gram matrices, to solve at several ranks or by both methods.

        Parameters
        ----------
        dim, delays, dual, eofs, center, standardize, weights
            As in `fit`.
        deseasonalize, detrend, realizations, missing, outliers
            As in `fit`.
        progress, seasonal, forcing, remainder
            As in `fit`.

        Returns
        -------
        Gram

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> gram = ocean.koopman.gram(delays=2)
        >>> [gram.solve(rank).rank for rank in (2, 4)]
        [2, 4]
        """
        options = GramOptions.among(locals())
        return Gram(trained(self._data, dim, options, progress))

    def local_spectra(
        self,
        over: Dims | None = None,
        dim: Hashable | None = None,
        *,
        delays: int,
        rank: int,
        dual: Dual | None = None,
        method: Method = "robust",
        whiten: bool = True,
        center: bool = True,
        standardize: Standardize = "auto",
        deseasonalize: bool | int | Auto = "auto",
        detrend: bool | int | Auto = "auto",
        realizations: Dims | None = "auto",
        missing: Missing = "auto",
        outliers: Outliers = "auto",
        window: int | None = None,
        stride: int | None = None,
        level: float | None = None,
    ) -> xr.Dataset:
        """Fit each cell, station or sliding window on its own: maps of memory, and its changes.

        Parameters
        ----------
        over : str or sequence of str, optional
            The dimensions to map over. Other dimensions and variables are each fit's features.
        delays, rank : int
            As in `fit`, and the same for every point.
        dim, dual, method, whiten, center, standardize
            As in `fit`.
        deseasonalize, detrend, realizations, missing, outliers
            As in `fit`, for each point on its own. "auto" makes one choice of seasons and trend for
            all points. A map cannot impute, so it takes pairwise sums where holes cost many
            windows. It masks fill values, but does not look for spikes.
        window : int, optional
            Fit sliding windows of so many time steps, absent stamps included. Each is stamped at
            its end, and the last ends with the record. Seasons and trend are removed over the
            whole record, and each window loses its own mean.
        stride : int, optional
            The time steps from one window to the next; by default a tenth of `window`.
        level : float, optional
            Add error bars, which hold the true value with this chance.

        Returns
        -------
        xarray.Dataset
            The variables of `Model.spectrum` on ``(mode, *over)``, or with `window` on
            ``(mode, time, *over)``. ``n_samples`` counts the samples, and ``significant`` says
            whether there is any memory beyond noise, but not how well it is known. Fits that are
            masked, constant or too short are NaN. The scalars ``deseasonalize`` and ``detrend``
            give the harmonics and the degree that were removed. It is lazy if the data is.

            `level` adds ``decay_time_bounds`` and ``period_bounds`` on a last dimension
            ``bound``, the standard error ``growth_rate_error``, and ``noise_fraction``. The bounds
            allow for the bias of a short record, so they lie a little above the estimate.

        Examples
        --------
        >>> ocean = xk.datasets.ocean(600).data
        >>> maps = ocean.koopman.local_spectra(["lat", "lon"], delays=3, rank=1)
        >>> maps.decay_time.dims
        ('mode', 'lat', 'lon')
        >>> index = ocean.mean(["lat", "lon"])
        >>> index.koopman.local_spectra(delays=3, rank=1, window=240, level=0.9).sizes["time"]
        16
        """
        solving, options = SolveOptions(rank, method, whiten), GramOptions.among(locals())
        own = MapOptions(over, window, stride, level)
        return local_spectra(self._data, dim, own, options, solving)

    def embed(self, delays: int, dim: Hashable | None = None) -> Any:
        """The observable f(t) = [x(t), ..., x(t + delays)], of the data as it is.

        Parameters
        ----------
        delays : int
            The number of later samples.
        dim : str, optional
            The time dimension.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            With a new dimension ``delay``, from 0 to `delays`. Values from beyond the end or
            across a gap are NaN. It is lazy if the data is.

        Examples
        --------
        >>> xr.DataArray([1, 2, 3], dims="time").koopman.embed(1).values.tolist()
        [[1.0, 2.0], [2.0, 3.0], [3.0, nan]]
        """
        return delayed(
            self._data, dim, range(limited("delays", whole_number("delays", delays, 0)) + 1)
        )

    def dual(
        self, delays: int, dim: Hashable | None = None, *, gap: int = 1, powers: int = 1
    ) -> Any:
        """The dual g(t) = [h(t - gap - delays), ..., h(t - gap)], of the data as it is.

        Parameters
        ----------
        delays, gap, powers : int
            As in `Dual`.
        dim : str, optional
            The time dimension.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            With new dimensions ``delay``, from ``-gap - delays`` to ``-gap``, and ``power``,
            from 1 to `powers`. Values from before the start or across a gap are NaN. It is lazy
            if the data is.

        Examples
        --------
        >>> xr.DataArray([1, 2, 3], dims="time").koopman.dual(0).values.ravel().tolist()
        [nan, 1.0, 2.0]
        """
        dual, count = Dual(gap, powers=powers), limited("delays", whole_number("delays", delays, 0))
        return delayed(self._data, dim, range(-dual.gap - count, 1 - dual.gap), dual.powers)


for _register in (xr.register_dataarray_accessor, xr.register_dataset_accessor):
    _register("koopman")(KoopmanAccessor)  # type: ignore[no-untyped-call]
