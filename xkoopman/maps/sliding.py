"""The sums of many points, each a record of its own, over sliding spans of time.

Time is cut into blocks wherever a span starts or ends. Each block is summed once, and a span's
sums are those of its blocks, so overlap costs no further work on the data.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from xkoopman.arrays import Array, reciprocal
from xkoopman.covariance.moments import WindowSums, all_products
from xkoopman.covariance.stretches import PartialSums, UnevenBlocks, join, pool
from xkoopman.covariance.summing import PassSettings, Preparations, sum_region
from xkoopman.covariance.window import Window
from xkoopman.execution.plan import merge_by_key, total
from xkoopman.fitting.holes import are_costly
from xkoopman.preprocessing.preparation import Scaling, scale_of
from xkoopman.records.axis import Axis
from xkoopman.records.record import RegionValues, Role
from xkoopman.records.regions import taken_columns

MATRIX_VALUES = 2**18  # for the points or spans that are solved at once


class Spans(NamedTuple):
    """Stretches of rows, and the blocks of windows that each of them holds."""

    blocks: UnevenBlocks
    firsts: Array  # each span's first block
    stops: Array  # and the block after its last

    @classmethod
    def of(cls, starts: Array, stops: Array, window: int) -> "Spans":
        """From each span's rows. A `window` of so many rows must lie wholly inside its span."""
        bounds = starts, np.maximum(stops - window + 1, starts)
        edges = np.union1d(*bounds)
        firsts, lasts = (np.searchsorted(edges, each, side="right") for each in bounds)
        return cls(UnevenBlocks(0, edges=tuple(edges.tolist())), firsts, lasts)

    def within(self, by_block: Mapping[int, Any], some: slice) -> dict[int, Any]:
        """The entries of the blocks that `some` spans hold."""
        numbers = range(self.firsts[some][0], self.stops[some][-1])
        return {block: by_block[block] for block in numbers if block in by_block}

    def added(self, numbers: Array, values: Array, some: slice) -> Array:
        """Add (block, point, ...) `values` of these block `numbers`, to (span × point, ...)."""
        firsts, stops = (np.searchsorted(numbers, x[some, None]) for x in (self.firsts, self.stops))
        held = np.arange(firsts.min(), stops.max())
        weights = (held >= firsts) & (held < stops)
        added = np.tensordot(weights.astype(float), values[firsts.min() : stops.max()], 1)
        return added.reshape(-1, *values.shape[2:])


class Batch(NamedTuple):
    """Some points, which are few enough for their rows to stay in the cache."""

    points: Array
    preparations: Preparations  # of their columns
    origin: Array  # (point, channel)


class BatchSums(NamedTuple):
    stretch: PartialSums
    holed: PartialSums | None  # the pairwise sums of the windows with holes, if those may count
    powers: dict[int, Array]  # by block of single rows: each column's count, sum and squares


def columns_of(points: Array, features: int) -> Array:
    return np.ravel(points[:, None] * features + np.arange(features))


@dataclass(frozen=True)
class Sliding:
    """How the rows of a batch become the sums of each of the `spans`."""

    settings: PassSettings
    spans: Spans
    single_rows: Spans  # the same spans, for windows of one row
    widths: Mapping[Role, int]  # the features of one point
    rescaling: Scaling | None  # by which each span is standardized on its own
    bridges: bool  # whether a span whose holes cost many windows takes pairwise sums

    @property
    def _pairwise(self) -> PassSettings | None:
        """How the windows with holes are summed, if they are."""
        window = replace(self.settings.window, masked=True)
        settings = replace(self.settings, window=window, missing="pairwise", holed=True)
        return settings if self.bridges else None

    def of_region(
        self,
        read: dict[Role, RegionValues],
        batches: list[Batch],
        axis: Axis,
        corner: tuple[int, int],
    ) -> list[BatchSums]:
        """The sums of each batch."""
        sums, pairwise = [], self._pairwise
        for batch in batches:
            own = {}
            for role, region in read.items():
                columns = columns_of(batch.points, self.widths[role])
                own[role] = RegionValues(taken_columns(region.values, columns, role), {})
            read_of_batch = own, batch.preparations, batch.origin, axis
            summed, holed = sum_region(*read_of_batch, self.settings, corner), None
            if pairwise and not summed.is_complete:
                holed = sum_region(*read_of_batch, pairwise, corner).stretch
            powers = self._powers(own["data"], batch, axis, corner[1])
            sums.append(BatchSums(summed.stretch, holed, powers))
        return sums

    def _powers(self, region: RegionValues, batch: Batch, axis: Axis, row: int) -> dict[int, Array]:
        if self.rescaling is None:
            return {}
        scaled, missing = batch.preparations["data"].scaled(region.values, axis.design())
        present = np.ones(scaled.shape) if missing is None else 1.0 - missing
        terms = np.stack([present, scaled * present, np.abs(scaled) ** 2 * present], 3).sum(axis=0)
        cuts = self.single_rows.blocks.cut(row, axis.length)
        return {block: terms[rows].sum(axis=0)[None] for block, rows in cuts}

    def needed(self, leaf: list[BatchSums], some: slice) -> list[BatchSums]:
        """The sums that `of_region` gave, without the blocks that `some` spans do not hold."""

        def held(stretch: PartialSums) -> PartialSums:
            return replace(stretch, sums=self.spans.within(stretch.sums, some))

        return [
            BatchSums(held(stretch), holed and held(holed), self.single_rows.within(powers, some))
            for stretch, holed, powers in leaf
        ]

    def adder(
        self, by_member: list[BatchSums]
    ) -> Callable[[slice], tuple[WindowSums, Window]] | None:
        """What gives the sums of any spans of one batch, and their window; None if it has none."""
        window, masked = self.settings.window, replace(self.settings.window, masked=True)
        complete = self._adder([each.stretch for each in by_member])
        holed = self._adder([each.holed for each in by_member if each.holed])

        def sums_of(some: slice) -> tuple[WindowSums, Window]:
            whole, lacking = complete and complete(some), holed and holed(some)
            if whole and lacking:
                is_bridged = are_costly(lacking.size, lacking.size + whole.size)
                lacking = whole.with_masks().plus(lacking, is_bridged) if is_bridged.any() else None
            return lacking or cast("WindowSums", whole), masked if lacking else window

        return sums_of if complete or holed else None

    def _adder(self, by_member: list[PartialSums]) -> Callable[[slice], WindowSums] | None:
        if not (blocks := pool([each.sums for each in by_member])):
            return None
        written = ((each.count, each.totals, all_products(each)) for each in blocks.values())
        numbers, parts = np.array(list(blocks)), [np.stack(x) for x in zip(*written, strict=True)]

        def sums_of(some: slice) -> WindowSums:
            counts, totals, products = (self.spans.added(numbers, x, some) for x in parts)
            return WindowSums(counts.astype(int), totals, products)

        return sums_of

    def scales(self, by_member: list[BatchSums], some: slice) -> Array:
        """The (span and point, feature) factors that standardize each of `some` spans."""
        assert self.rescaling
        own = [self.single_rows.within(each.powers, some) for each in by_member]
        powers = dict(sorted(merge_by_key(own, total).items()))
        blocks, terms = np.array(list(powers)), np.stack(list(powers.values()))
        added = self.single_rows.added(blocks, terms, some)
        count, sums, squares = np.moveaxis(added, 2, 0)
        per_value = reciprocal(count.real)
        variance = np.maximum(squares.real * per_value - np.abs(sums * per_value) ** 2, 0)
        return scale_of(variance, count.real > 0, self.rescaling).reshape(-1, self.widths["data"])


def join_batches(parts: list[list[BatchSums]]) -> list[BatchSums]:
    """Merge the sums of consecutive rows, batch by batch."""
    joined = []
    for batch in zip(*parts, strict=True):
        has_holes = any(each.holed for each in batch)
        holed = join([x.holed or x.stretch.without_holes() for x in batch]) if has_holes else None
        powers = merge_by_key([each.powers for each in batch], total)
        joined.append(BatchSums(join([each.stretch for each in batch]), holed, powers))
    return joined
