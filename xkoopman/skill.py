"""What `cross_validate` returns."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

from xkoopman.arguments import one_of
from xkoopman.errors import DataError
from xkoopman.inputs.dimensions import Labelled, refuse_reserved
from xkoopman.plots import require_matplotlib
from xkoopman.records.regions import regular
from xkoopman.results.rendering import is_large
from xkoopman.results.scores import Outcomes, by_variable, printout

if TYPE_CHECKING:
    from matplotlib.figure import Figure
else:
    Figure = Any


class Skill:
    """Forecasts of stretches that their fits did not see, and how good they are.

    All values are anomalies, from the mean, seasons and trend of the other stretches. They have
    the data's type, or are one series for a ``target``. Those of a large field are lazy.
    """

    def __init__(self, outcomes: Outcomes) -> None:
        self._outcomes = outcomes

    @property
    def forecast(self) -> Labelled:
        """The forecasts on ``(init, lead, ...)``; NaN where they reach beyond their stretch."""
        return _storable(self._outcomes.forecast)

    @property
    def spread(self) -> Labelled:
        """The standard deviation that each forecast expects of its own error."""
        return _storable(self._outcomes.spread)

    @property
    def observed(self) -> Labelled:
        """What happened at each forecast's valid time."""
        return _storable(self._outcomes.observed)

    @cached_property
    def _by_lead(self) -> Labelled:
        return self._outcomes.scores(False).compute()

    def scores(self, by: Literal["month"] | None = None) -> Labelled:
        """The scores of the model, of persistence and of climatology. Members are pooled.

        Parameters
        ----------
        by : None or "month"
            "month" scores the forecasts that start in each calendar month apart.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            On ``(score, method, lead, ...)``. ``score`` is "correlation", "rmse", "crps", or the
            "coverage" of the 90% band. ``method`` is "model", "persistence" or "climatology".
            Persistence repeats the last anomaly that was seen by ``init``. It has no band, so its
            CRPS is its absolute error. Climatology forecasts no anomaly, with the record's spread.
            xarray's ``sel`` has an argument ``method`` of its own, so select with a dict:
            ``scores.sel({"score": "rmse", "method": "model"})``.

        Examples
        --------
        >>> skill = xk.cross_validate(xk.datasets.ocean(600).data, 6, folds=3)
        >>> skill.scores(by="month").dims
        ('score', 'method', 'lead', 'month', 'lat', 'lon')
        """
        if by is None:
            return self._by_lead.copy(deep=True)
        one_of("by", by, "month")
        if self._outcomes.months is None:
            raise DataError('by="month" needs dates, and steps of less than a year.')
        refuse_reserved(self._outcomes.forecast.isel(init=0, drop=True), "month")
        scores = self._outcomes.scores(True)
        return scores if is_large(scores.nbytes // 8) else scores.compute()

    def plot(self) -> Figure:
        """Draw the correlation and the error against the lead, beside the baselines.

        An index also gets its correlation by the month of the start, and a field gets maps.

        Examples
        --------
        >>> figure = xk.cross_validate(xk.datasets.ocean(600).data, 6, folds=3).plot()
        """
        require_matplotlib()
        from xkoopman.plots.skill import draw_skill

        return draw_skill(self._outcomes, self._by_lead)

    def __repr__(self) -> str:
        return printout(self._outcomes, self._by_lead)


def _storable(values: Labelled) -> Labelled:
    """The folds' chunks are uneven, which Zarr does not take."""
    values = values.copy()
    for each in by_variable(values).values():
        each.variable.data = regular(each.data)
    return values
