"""Choosing the seasons and the trend to remove, each against the record's own red background.

A term is tested on the leading principal components of a sample. With an autoregression fitted to
what all the terms leave, both the component and the terms are filtered, and

    gain = n ln(RSS without the term / RSS with it)

which for red noise is about chi-square. The term must also hold a share of what is left.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xkoopman import thresholds
from xkoopman.arrays import Array, column_squares, harmonics, inverse_root
from xkoopman.errors import warn
from xkoopman.inputs.time.seasons import Anomalies
from xkoopman.preprocessing.preparation import Preparation, Scaling
from xkoopman.preprocessing.statistics import ColumnStatistics
from xkoopman.records.axis import Axis, trend_terms
from xkoopman.records.sample import MOST_CELLS, Sample, sampled_rows, scattered_rows

_FEWEST_ROWS, _COMPONENTS, _HIGHEST_DEGREE = 18, 4, 3


def with_candidates(
    axis: Axis, given: Anomalies, automatic: Sequence[str], of_a_map: bool = False
) -> Axis:
    """Return the axis whose sums serve for any anomalies that may be chosen."""
    most = given
    if "deseasonalize" in automatic and (count := _most_harmonics(given, of_a_map)):
        most = _with_harmonics(most, count)
    if "detrend" in automatic:
        most = replace(most, detrend=_HIGHEST_DEGREE)
    return axis if most == given else replace(axis, describe=most.as_candidates)


def _most_harmonics(given: Anomalies, of_a_map: bool) -> int:
    """A fit of under two years gives the day a mode. A map has too few modes, and removes it."""
    resolved = int((given.clock.year or 0) / given.clock.step / 1.99)
    if given.years < 1.99:
        resolved = round(resolved / 365) * (of_a_map and given.has_days)
    return min(thresholds.MOST_HARMONICS, resolved)


def _with_harmonics(given: Anomalies, count: int) -> Anomalies:
    """Steps of a month or more get calendar means."""
    return given.with_seasons(True if (given.clock.year or 0) < 12.5 * given.clock.step else count)


def chosen_anomalies(
    given: Anomalies,
    automatic: Sequence[str],
    axis: Axis,
    samples: Mapping[int, Sample],
    scaling: Scaling,
    inputs: Sequence[Sample] = (),
    of_a_map: bool = False,
) -> Anomalies:
    """Return the `given` anomalies with the `automatic` arguments resolved.

    The `samples` are the data's, by variable. What the `inputs` of a forcing have is left to them.
    """
    if not {"deseasonalize", "detrend"} & set(automatic):
        return given
    rows = scattered_rows(axis.length)
    times, rows = axis.positions(rows), np.searchsorted(sampled_rows(axis.length), rows)
    series = [each.values[:, rows, at : at + 1] for each in inputs for at in range(len(each.cells))]
    drivers = [_Record(times, [values], [np.ones(1)], False) for values in series]
    starts, weights = np.cumsum([0, *scaling.sizes]), scaling.weights
    most = max(MOST_CELLS // len(samples), 1)
    values = [each.values[:, rows, :most] for each in samples.values()]
    areas = [
        np.ones(len(x.cells[:most])) if weights is None else weights[starts[at] + x.cells[:most]]
        for at, x in samples.items()
    ]
    record, chosen = _Record(times, values, areas, scaling.standardize), given
    if "deseasonalize" in automatic:
        chosen = record.with_seasons(given, of_a_map)
        if chosen != given and any(each.with_seasons(given) != given for each in drivers):
            chosen = given
    year = record.single_year(chosen) if "deseasonalize" in automatic and not inputs else []
    if year:
        warn(
            "The record holds only one seasonal cycle, and is too short to tell that from a "
            "trend or from memory. So its slowest modes and its memory mean little, although "
            "its fast modes may hold."
        )
    if "detrend" in automatic and not any(each.degree(chosen, True) for each in drivers):
        chosen = replace(chosen, detrend=record.degree(chosen, beside=year))
    return chosen


class _Record:
    """The sample as (row, column) real values. Of an ensemble it has the members' mean."""

    def __init__(
        self, times: Array, variables: list[Array], areas: list[Array], standardize: str | bool
    ) -> None:
        members = np.ma.masked_invalid(np.concatenate(variables, axis=2))
        values = (members - members.mean(axis=1, keepdims=True)).mean(axis=0).filled(np.nan)
        sizes, weights = tuple(map(len, areas)), np.nan_to_num(np.concatenate(areas))
        if np.iscomplexobj(values):
            values = np.ascontiguousarray(values).view(float)
            sizes, weights = tuple(2 * size for size in sizes), weights.repeat(2)
        rows = ~np.isnan(values).all(axis=1)
        # No test depends on the unit, and this one cannot overflow.
        size = np.abs(np.nan_to_num(values)).max(initial=0) or 1
        self.times, self.values = times[rows], values[rows] / size
        self.scaling = Scaling(True, standardize, tuple(filter(None, sizes)), weights)
        self._rests: dict[Anomalies, Array | None] = {}

    def rest(self, anomalies: Anomalies) -> Array | None:
        """Return the scaled anomalies, with 0 in the holes; None if there are hardly any."""
        if anomalies not in self._rests and len(self.times) >= _FEWEST_ROWS:
            design = anomalies(self.times)
            fitted = Preparation.fitted(ColumnStatistics.of(self.values, design), self.scaling)
            rest = fitted.anomalies(self.values, design)[0] * (fitted.variance > 0)
            is_left = column_squares(rest) > thresholds.LEAST_LEFT * np.nansum(self.values**2, 0)
            self._rests[anomalies] = rest * fitted.scale if is_left.any() else None
        return self._rests.get(anomalies)

    def _waves(self, given: Anomalies, most: int) -> list[Array]:
        """Return the columns that each order adds, of the year and of the day."""
        return [np.transpose(given.waves(self.times, [k], [k])) for k in range(1, most + 1)]

    def _curves(self, degree: int) -> Array:
        along = 2 * (self.times - self.times[0]) / (self.times[-1] - self.times[0]) - 1
        return trend_terms(along, degree)

    def with_seasons(self, given: Anomalies, of_a_map: bool = False) -> Anomalies:
        """Return the anomalies with all harmonics up to the highest that is needed."""
        most = min(_most_harmonics(given, of_a_map), len(self.times) // 4)
        if not most or (rest := self.rest(given)) is None:
            return given
        chosen, waves, cost = given, self._waves(given, most), np.log(len(self.times))
        while chosen.argument is not True:
            gains, held, left = _tested(rest, self._curves(_HIGHEST_DEGREE), waves)
            # There are several higher harmonics to be lucky with, so alone they must gain more.
            least = cost * np.where(np.arange(most) * (not chosen.harmonics), 3, 2)
            needed = (gains > least) & (held > thresholds.NEEDED_HARMONIC * left)
            if (highest := (needed * np.arange(1, most + 1)).max()) <= chosen.harmonics:
                break
            more = _with_harmonics(given, int(highest))
            if (rest := self.rest(more)) is None:
                return given  # A pure cycle is the record's dynamics.
            chosen = more
        return chosen

    def single_year(self, given: Anomalies) -> list[Array]:
        """Return the annual wave, if it dominates a record that is too short to lose it."""
        year, is_short = given.clock.year or 0, thresholds.ABOUT_A_YEAR <= given.years < 1.99
        if not is_short or year < 13 * given.clock.step or (rest := self.rest(given)) is None:
            return []
        wave = harmonics(2 * np.pi * self.times / year, 1)[:, 1:]
        (gain,), (held,), left = _tested(rest, self._curves(0), [wave])
        return (
            [wave]
            if gain > np.log(len(rest)) and held > thresholds.DOMINANT_TREND * (held + left)
            else []
        )

    def degree(
        self, seasons: Anomalies, of_an_input: bool = False, beside: Sequence[Array] = ()
    ) -> int:
        """Return the degree of the trend that the `seasons` leave, and terms `beside` them."""
        if (rest := self.rest(seasons)) is None:
            return 0
        curves, cost, found = self._curves(_HIGHEST_DEGREE), np.log(len(rest)), 0
        # Without stamps, a trend cannot be placed on other data. So only a large one is removed.
        is_counted = seasons.clock.kind == "index"
        for degree in range(1, _HIGHEST_DEGREE + 1):
            is_line, others = degree == 1, np.hstack([*beside, curves[:, : degree - 1]])
            may_be_small = is_line and not is_counted
            share = thresholds.NEEDED_LINE if may_be_small else thresholds.DOMINANT_TREND
            (gain,), (held,), left = _tested(rest, others, [curves[:, [degree - 1]]], share)
            # A step in a forcing is no clear line, and yet it can account for one.
            if of_an_input and is_line and held > thresholds.DOMINANT_TREND * (held + left):
                return 1
            if gain > max(cost * (1 if is_line else 2), thresholds.LEAST_GAIN):
                found = degree
        if not found or of_an_input:
            return found
        is_all = self.rest(replace(seasons, detrend=found)) is None
        return 0 if is_all or _is_exponential(rest, curves) else found


def _tested(
    rest: Array, others: Array, terms: list[Array], least_share: float = 0
) -> tuple[Array, Array, float]:
    """Return each of the `terms`' gain and variance beside some `others`, and the variance left.

    Terms that hold less than the `least_share` of the variance are not tested, and gain nothing.
    """
    rows, design = len(rest), np.hstack([np.ones((len(rest), 1)), others, *terms])
    starts = np.cumsum([1 + others.shape[1], *(each.shape[1] for each in terms[:-1])])
    basis = np.linalg.qr(design)[0]
    parts = basis.T @ rest
    rest = rest - basis[:, : starts[0]] @ parts[: starts[0]]
    held, total = np.add.reduceat((parts**2).sum(axis=1), starts), float((rest**2).sum())
    gains = np.zeros(len(terms))
    if held.sum() <= least_share * total:
        return gains, held, total - held.sum()
    order = min(thresholds.MOST_WHITENING_LAGS, max(rows // thresholds.ROWS_PER_WHITENING_LAG, 1))
    components = rest @ np.linalg.eigh(rest.T @ rest)[1][:, -_COMPONENTS:]
    components = components.T[column_squares(components) > thresholds.LEAST_LEFT * total]
    for series in components:
        residuals = series - basis @ (basis.T @ series)
        lagged = sliding_window_view(np.pad(residuals, (0, order)), rows) @ residuals
        lags = np.abs(np.arange(order)[:, None] - np.arange(order))
        floor = thresholds.WHITENING_FLOOR * lagged[0] + 1e-300
        weights = np.linalg.solve(lagged[lags] + floor * np.eye(order), lagged[1:])  # Yule-Walker
        windows = sliding_window_view(np.column_stack([design, series]), order + 1, axis=0)
        squares = np.asarray(np.linalg.qr(windows @ np.append(-weights[::-1], 1), "r"))[:, -1] ** 2
        ratios = np.add.reduceat(squares[:-1], starts) / (squares[-1] + floor)
        own = (rows - 2 * order - design.shape[1]) * np.log1p(ratios)
        # A trend that levels off leaves so slow a residual that the filter removes it too.
        if least_share and residuals @ residuals < (1 - thresholds.SURE_TREND) * (series @ series):
            own = np.full(len(terms), np.inf)
        gains = np.maximum(
            gains, _of_a_curve(own, weights.sum(), rows, design.shape[1]) if least_share else own
        )
    # The best of several components has had more chances (Bonferroni).
    return gains - 2 * np.log(max(len(components), 1)), held, total - held.sum()


def _of_a_curve(gain: Array, persistence: float, rows: int, terms: int) -> Array:
    """Return the gain of a polynomial term, less what a short record adds by chance.

    Its `terms` lower the persistence, by Kendall's bias, and the background at such low frequencies
    rests on few independent values.
    """
    rho = np.clip(persistence, 0, 1 - 2 * terms / rows)
    true = min(rho + terms * (1 + rho) / rows, (1 + rho) / 2)
    freedom = rows * (1 - rho) / (1 + rho) + terms
    return np.asarray(freedom * np.log1p(gain * ((1 - true) / (1 - rho)) ** 2 / freedom))


def _is_exponential(rest: Array, curves: Array) -> bool:
    """Return whether a + b exp(r t) describes the record, which is then a mode and no trend."""
    rates = np.geomspace(thresholds.LEAST_E_FOLDINGS, 300, 400)
    shapes = np.exp(np.outer(curves[:, 0], np.append(rates, -rates)))
    shapes -= shapes.mean(axis=0)
    series = rest @ np.linalg.eigh(rest.T @ rest)[1][:, -1]
    total = series @ series
    by_growth = total - ((series @ shapes * inverse_root(column_squares(shapes), 0)) ** 2).max()
    basis = np.linalg.qr(curves - curves.mean(axis=0))[0]
    by_a_cubic = total - ((basis.T @ series) ** 2).sum()
    is_alone = by_growth < (1 - thresholds.ONE_MODE_ALONE) * total
    return bool(by_a_cubic > by_growth * (0.97 if is_alone else thresholds.GROWTH_GAIN))
