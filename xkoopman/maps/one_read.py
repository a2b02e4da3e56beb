"""The lagged sums of a map's anomalies, in the read that finds its seasons and trend.

The read sums the raw values u = e + b, where e is the anomaly and b = D β the baseline. Then

    Σ e(s + k) e(s)* = Σ u(s + k) u(s)* - Σ u(s + k) b(s)* - Σ b(s + k) e(s)*

Moved by k steps, a baseline is another one, D βₖ. So the second sum follows from D* u, which the
statistics hold, and the third vanishes, as D* e = 0. That fails only near the ends of runs and near
jumps of the season, such as a leap year's. The read keeps those rows, and they put it right.

Holes would give each cell a design of its own, so they take a further read.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from xkoopman.arrays import Array, double
from xkoopman.covariance.kernel import LaggedSums, lagged_sums
from xkoopman.covariance.moments import Moments, WindowSums, all_products
from xkoopman.covariance.stretches import Blocks, PartialSums, Samples, join, stack
from xkoopman.covariance.window import Window
from xkoopman.execution.resources import scratch
from xkoopman.maps.sliding import MATRIX_VALUES, columns_of
from xkoopman.preprocessing.inspection import Inspection, from_patches
from xkoopman.preprocessing.preparation import Preparation, Scaling
from xkoopman.preprocessing.statistics import ColumnStatistics
from xkoopman.records.axis import Axis, Design
from xkoopman.records.record import RegionValues, Role
from xkoopman.records.regions import even_cuts, taken_columns
from xkoopman.records.sample import scattered_rows

_CACHED_VALUES, _BATCH_VALUES = 2**17, 2**21
_FEW_ROWS = 1000  # More kept rows than this must be under a tenth of the record.


class Start(NamedTuple):
    """What the first row of some points shows."""

    batches: list[Array]  # of the points that have values
    shifts: Array  # (point, channel)


class RawSums(NamedTuple):
    """Those of the values less their first row."""

    stretches: list[PartialSums]  # by batch
    kept: dict[tuple[int, int], Array]  # (member, row, point, channel) raw values, by corner


def joined(parts: list[RawSums | None], in_time: bool) -> RawSums | None:
    """Merge the sums of consecutive rows, or else of members. None stands for holes."""
    if len(whole := [each for each in parts if each]) < len(parts):
        return None
    by_batch = zip(*(each.stretches for each in whole), strict=True)
    kept = {corner: rows for each in whole for corner, rows in each.kept.items()}
    return RawSums([(join if in_time else stack)(each) for each in by_batch], kept)


@dataclass(frozen=True)
class OneRead:
    """How complete points are summed."""

    window: Window
    scalings: Mapping[Role, Scaling]
    kept: Array  # the rows

    @classmethod
    def of(cls, window: Window, scalings: Mapping[Role, Scaling], axis: Axis) -> "OneRead | None":
        """Return None where it cannot be done. The `axis` has the design that the read sums."""
        if window.powers > 1 or axis.unbroken:
            return None
        jumps = np.append(axis.run_starts, axis.length)
        if axis.rows(slice(1)).design().seasons > 1:
            design = axis.design()
            assert design.season is not None
            (later, earlier), season = _neighbours(design), design.season
            is_odd = (later[season[:-1]] != season[1:]) | (earlier[season[1:]] != season[:-1])
            jumps = np.append(jumps, np.flatnonzero(is_odd) + 1)
        near = jumps[:, None] + np.arange(-window.span, window.span)
        kept = np.unique(near.clip(0, axis.length - 1))
        is_few = len(kept) <= max(_FEW_ROWS, axis.length / 10)
        return cls(replace(window, masked=False), scalings, kept) if is_few else None

    def _channels(self, by_role: Mapping[Role, Array]) -> Array:
        """Return (..., column) arrays as one of (..., point, channel)."""
        points = by_role["data"].shape[-1] // self.window.features
        shaped = {
            k: x.reshape(*x.shape[:-1], points, x.shape[-1] // points) for k, x in by_role.items()
        }
        return self.window.channels_of(shaped)

    def _columns(self, role: Role, points: Array) -> Array:
        return columns_of(points, sum(self.scalings[role].sizes))

    def start(self, first: dict[Role, RegionValues], rows: int) -> Start:
        """Return the start, for regions of at most so many `rows`."""
        shifts, window = self._channels({k: x.values[0, 0] for k, x in first.items()}), self.window
        live = np.flatnonzero(~np.isnan(shifts[:, 0]))
        most = min(
            MATRIX_VALUES // (window.span * window.channels) ** 2,
            _BATCH_VALUES // (rows * window.channels),
        )
        return Start(
            [live[cut] for cut in even_cuts(len(live), most)], shifts.astype(double(shifts.dtype))
        )

    def of_region(
        self,
        read: dict[Role, RegionValues],
        found: dict[Role, Inspection],
        start: Start,
        axis: Axis,
        corner: tuple[int, int],
    ) -> RawSums | None:
        """Return the sums of a region, unless its inspections have `found` holes."""
        members, rows, _ = read["data"].values.shape
        counts = self._channels({role: each.statistics.count for role, each in found.items()})
        is_live = ~np.isnan(start.shifts[:, 0])
        starts_late = counts[~is_live, : self.window.features].any()
        if starts_late or (counts[is_live] < members * rows).any():
            return None
        links, stretches = axis.follows().view(np.int8) + np.int8(1), []
        for points in start.batches:
            shape = len(points), members, rows, self.window.channels
            series = scratch("raw series", shape, start.shifts.dtype)
            for cut in even_cuts(len(points), max(_CACHED_VALUES // series[0].size, 16)):
                own = {
                    k: taken_columns(x.values, self._columns(k, points[cut]), k)
                    for k, x in read.items()
                }
                series[cut] = np.moveaxis(self._channels(own), 2, 0)
                series[cut] -= start.shifts[points[cut], None, None]
            samples = Samples(series, np.broadcast_to(links, shape[:3]))
            stretches.append(PartialSums.of(samples, self.window.span, Blocks(2**62), *corner))
        first, stop = np.searchsorted(self.kept, [corner[1], corner[1] + rows])
        if first == stop:
            return RawSums(stretches, {})
        kept = {k: x.values[:, self.kept[first:stop] - corner[1]] for k, x in read.items()}
        return RawSums(stretches, {(corner[0], int(first)): self._channels(kept)})

    def moments(
        self,
        sums: RawSums,
        batch: int,
        points: Array,
        statistics: Mapping[Role, ColumnStatistics],
        moves: "Moves",
        center: bool,
    ) -> tuple[Moments, Array] | None:
        """Return those of a batch's prepared values, and which points vary; None for no windows.

        The `statistics` are those of the chosen anomalies, and are about the first row too.
        """
        if not (raw := sums.stretches[batch].sums):
            return None
        own = {role: each.columns(self._columns(role, points)) for role, each in statistics.items()}
        fitted = {role: Preparation.fitted(each, self.scalings[role]) for role, each in own.items()}
        shifts, response = (
            self._channels({k: getattr(x, name) for k, x in own.items()})
            for name in ("shift", "response")
        )
        levels, slopes, fill, scale = (
            self._channels({k: getattr(x, name) for k, x in fitted.items()})
            for name in ("baseline", "slopes", "fill", "scale")
        )
        kept = from_patches({corner: x[:, :, points] for corner, x in sums.kept.items()}) - shifts
        found = moves.of_anomalies(
            raw[0], kept, response, np.nan_to_num(levels + fill - shifts), slopes
        )
        varies = np.asarray(fitted["data"].variance.reshape(len(points), -1).any(axis=1))
        scaled = WindowSums(found.count, found.totals, all_products(found)).scaled(scale)
        return Moments(scaled, self.window, fill * scale, center), varies


def _neighbours(design: Design) -> list[Array]:
    """Return the season that most often comes after each season, and the one before."""
    if design.season is None:
        return [np.zeros(1, int)] * 2
    pairs = np.ones(len(design.season) - 1), (design.season[:-1], design.season[1:])
    counts = scipy.sparse.csr_array(pairs, (design.seasons,) * 2)
    return [np.ravel(counts.argmax(axis)) for axis in (1, 0)]  # SciPy 1.13 keeps both axes.


class _Move(NamedTuple):
    """How a baseline is moved by some steps. The last two are for each kept row."""

    seasons: Array  # the season that takes the place of each
    terms: Array  # the moved terms, in those of a constant and the terms
    counts: Array  # whether the row and its partner lie so in a window
    partners: Design


@dataclass(frozen=True)
class Moves:
    """The moves back and forth by each lag."""

    design: Design  # of the kept rows
    starts: Array  # whether a window starts at each
    by_lag: list[tuple[_Move, _Move]]

    @classmethod
    def of(cls, read: OneRead, axis: Axis) -> "Moves":
        """The `axis` has the chosen design."""
        kept, span = read.kept, read.window.span
        stops = np.append(axis.run_starts, axis.length)

        def starts(rows: Array) -> Array:
            end_of_the_run = stops[np.searchsorted(stops, rows, "right")]
            return np.asarray((rows >= 0) & (rows + span <= end_of_the_run))

        some = np.union1d(kept, scattered_rows(axis.length))
        some = some[starts(some)]
        design, terms = axis.design(kept), axis.design(some).terms
        later, earlier = _neighbours(axis.design() if design.seasons > 1 else design)
        by_lag, forth, back = [], np.arange(design.seasons), np.arange(design.seasons)

        def move(seasons: Array, given: Array, moved: Array, counts: Array, lag: int) -> _Move:
            mix = np.linalg.lstsq(np.column_stack([np.ones(len(given)), given]), moved)[0]
            return _Move(seasons, mix, counts, axis.design((kept + lag).clip(0, axis.length - 1)))

        for lag in range(span):
            moved = axis.design(some + lag).terms
            backwards = move(back, moved, terms, starts(kept - lag), -lag)
            by_lag.append((backwards, move(forth, terms, moved, starts(kept), lag)))
            forth, back = later[forth], earlier[back]
        return cls(design, starts(kept), by_lag)

    def of_anomalies(
        self, raw: LaggedSums, kept: Array, response: Array, levels: Array, slopes: Array
    ) -> LaggedSums:
        """Return the sums of e from the `raw` ones of u, its `kept` rows and its `response` D* u.

        The `levels` and the `slopes` are β. The last axes of these arrays are (point, channel).
        """
        by_season, by_term = np.split(response, [len(levels)])
        total = by_season.sum(axis=0, keepdims=True)

        def at(design: Design, seasons: Array, slopes: Array) -> Array:
            rows = seasons[:1] if design.season is None else seasons[design.season]
            return np.asarray(levels[rows] + np.tensordot(design.terms, slopes, 1))

        def errors(move: _Move) -> tuple[Array, Array]:
            """Return what D βₖ misses in the kept rows, and βₖ's constant and slopes."""
            moved = np.tensordot(move.terms, slopes, 1)
            true = at(move.partners, own, slopes) * move.counts[:, None, None]
            return true - at(self.design, move.seasons, moved[1:]) - moved[0], moved

        own, products = np.arange(len(levels)), raw.products.copy()
        anomalies = kept - at(self.design, own, slopes)
        of_values, of_anomalies = kept.sum(axis=0), anomalies.sum(axis=0)
        for lag, (back, forth) in enumerate(self.by_lag):
            missed, moved = errors(back)
            products[:, lag] -= (
                _products(by_season, levels[back.seasons])
                + _products(np.concatenate([total, by_term]), moved)
                + _products(of_values, missed)
                + _products(errors(forth)[0], of_anomalies)
            )
        # The kept rows hold the ends of all runs, and the anomalies of all rows add up to nothing.
        series = np.moveaxis(anomalies.reshape(-1, *kept.shape[2:]), 1, 0)
        span = len(self.by_lag)
        starts = np.tile(self.starts, (len(series), len(kept)))[:, : 1 - span]
        ends = lagged_sums(np.ascontiguousarray(series), span, starts)
        totals = ends.totals - of_anomalies.sum(axis=0)[:, None]
        return replace(ends, count=raw.count, totals=totals, products=products)


def _products(left: Array, right: Array) -> Array:
    """Return each point's Σ left right* over the rows of (row, point, channel) arrays."""
    return np.asarray(np.einsum("rpi,rpj->pij", left, right.conj()))
