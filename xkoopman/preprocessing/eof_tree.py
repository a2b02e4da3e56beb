"""The EOFs of a large field in one read, by a tree of local ones: a hierarchical approximate POD.

Each piece of the (row, column) values is kept as X ≈ mean + U B, where U holds the leading
eigenvectors of X X*, and B = U* X. Pieces of the same columns merge by doing the same to their
stacked B, and pieces of the same rows by doing it to their transposes.

The seasons and the trend are a projection in time. So they can be taken off when the read is over.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from xkoopman import thresholds
from xkoopman.arrays import Array, adjoint, double, leading
from xkoopman.execution.plan import merge_by_key
from xkoopman.preprocessing.statistics import ColumnStatistics, regress
from xkoopman.records.axis import Design
from xkoopman.records.regions import column_pieces, even_cuts, taken_columns

# A product costs in proportion to a piece's rows, and so many merged sketches have no more.
_MOST_ROWS, BRANCHES = 400, 3
_SAFE_IN_SINGLE = 1e-20, 1e30


class Sketch(NamedTuple):
    """Some values as mean + series @ patterns."""

    rows: Array  # which run over members and then, faster, over time
    columns: Array
    mean: Array  # (column,)
    series: Array  # (row, k), orthonormal
    patterns: Array  # (k, column), orthogonal and of falling length
    lost: float  # about the largest sum of squares that was discarded in any one direction

    @property
    def sizes(self) -> Array:
        """The singular values."""
        return _lengths(self.patterns)

    def discarded(self, count: int) -> float:
        """Return the largest variance that was discarded, over that of the last of so many EOFs."""
        return float(self.lost / self.sizes[:count][-1] ** 2) if len(self.patterns) else np.inf


Sketches = dict[int, Sketch]  # by variable


def _directions(matrix: Array, count: int, centred: bool = False) -> tuple[Array, float]:
    """Return the U that matters to the first `count` EOFs, and the most that it discards."""
    gram = matrix @ adjoint(matrix)
    if matrix.dtype == np.float32 and not _SAFE_IN_SINGLE[0] < gram.max() < _SAFE_IN_SINGLE[1]:
        return _directions(matrix.astype(float), count, centred)
    # Infinities are reported after the read, with their place.
    gram = np.nan_to_num(gram.astype(double(gram.dtype)), posinf=0, neginf=0)
    rounding = np.finfo(matrix.dtype).eps * gram.trace().real
    if centred:
        gram -= gram.mean(axis=0)
        gram -= gram.mean(axis=1, keepdims=True)
    variances, directions = leading(gram, len(gram))
    least = variances[count + thresholds.EOFS_OF_A_BASELINE :][:1].sum() * thresholds.KEPT_IN_A_TREE
    width = min(np.count_nonzero(variances > least), max(thresholds.WIDEST_TREE, 3 * count))
    return directions[:, :width], max(variances[width:].max(initial=0), rounding)


def sketched(
    values: Array,
    live: Array,
    taken: Array,
    place: tuple[Array, Array],
    scale: Array,
    count: int,
    dtype: DTypeLike,
) -> list[Sketch]:
    """Return sketches of the `live` rows and `taken` columns of (row, column) values times `scale`.

    The `place` has the numbers of all their rows and columns.
    """
    found, rows, scale = [], np.flatnonzero(live), scale[taken].astype(np.finfo(dtype).dtype)
    for cut in even_cuts(len(rows), _MOST_ROWS) if len(taken) else ():
        own = rows[cut]
        piece = values[own[0] : own[-1] + 1] if own[-1] - own[0] < len(own) else values[own]
        first, packed = piece[0, taken].astype(dtype), np.empty((len(own), len(taken)), dtype)
        for some in column_pieces(len(taken), len(own)):
            np.subtract(taken_columns(piece[None, some], taken)[0], first, out=packed[some])
            packed[some] *= scale
        series, lost = _directions(packed, count, centred=True)
        weights = np.column_stack([np.full(len(own), 1 / len(own)), series]).astype(dtype)
        products = adjoint(weights) @ packed
        mean = first.astype(double(dtype)) * scale + products[0]
        found.append(
            Sketch(place[0][own], place[1][taken], mean, weights[:, 1:], products[1:], lost)
        )
    return found


def merged(parts: Sequence[Sketch], count: int) -> Sketch:
    """Return the sketch of pieces that share their columns, or their rows.

    Those that share neither come from a record with scattered NaN, whose sketch is not used.
    """
    first, lost = parts[0], sum(each.lost for each in parts)
    if len(parts) > BRANCHES:
        groups = even_cuts(len(parts), BRANCHES)
        return merged([merged(parts[cut], count) for cut in groups], count)
    if len(parts) > 1 and all(np.array_equal(each.columns, first.columns) for each in parts):
        mean = np.average([x.mean for x in parts], axis=0, weights=[len(x.rows) for x in parts])
        spanned = [_with_mean(each, mean) for each in parts]
        series, patterns, own = _restacked(spanned, count)
        rows = np.concatenate([each.rows for each in parts])
        return Sketch(rows, first.columns, mean, series, patterns, max(lost, own))
    if len(parts) > 1 and all(np.array_equal(each.rows, first.rows) for each in parts):
        patterns, series, own = _restacked([_flipped(x.series, x.patterns) for x in parts], count)
        columns, mean = (np.concatenate([x[at] for x in parts]) for at in (1, 2))
        return Sketch(first.rows, columns, mean, *_flipped(patterns, series), max(lost, own))
    return first


def merged_by_variable(count: int, parts: list[Sketches]) -> Sketches:
    return merge_by_key(parts, lambda sketches: merged(sketches, count))


def _with_mean(sketch: Sketch, about: Array | float) -> tuple[Array, Array]:
    """Return the U and B of the values less a level. Their own mean is one more direction."""
    root, dtype = np.sqrt(len(sketch.rows)), sketch.patterns.dtype
    constant = np.full((len(sketch.rows), 1), 1 / root, dtype)
    offset = (root * (sketch.mean - about)).astype(dtype)
    return np.hstack([sketch.series, constant]), np.vstack([sketch.patterns, offset])


def _lengths(patterns: Array) -> Array:
    return np.array([np.linalg.norm(each.astype(double(each.dtype))) for each in patterns])


def _flipped(series: Array, patterns: Array) -> tuple[Array, Array]:
    """Return the U and B of the transpose."""
    sizes = _lengths(patterns).astype(patterns.real.dtype)
    return patterns.T / sizes, (series * sizes).T


def _restacked(factors: list[tuple[Array, Array]], count: int) -> tuple[Array, Array, float]:
    """Return the U and B of the matrices Uᵢ Bᵢ, one below the other, and the most that is lost."""
    stack = np.vstack([patterns for _, patterns in factors])
    turn, lost = _directions(stack, count)
    turn = turn.astype(stack.dtype)
    turns = np.split(turn, np.cumsum([len(patterns) for _, patterns in factors[:-1]], dtype=int))
    series = np.vstack([series @ own for (series, _), own in zip(factors, turns, strict=True)])
    return series, adjoint(turn) @ stack, lost


def less_baseline(sketch: Sketch, design: Design, sums: Array, factors: Array) -> Sketch:
    """Return the sketch of the anomalies times some `factors`, but for its mean.

    With c = D⁺ U for the design D, and the `sums` S = D* X, they lie along U - D c, and their
    products with that are B - c* S.
    """
    series = np.full((len(design.terms), sketch.series.shape[1]), np.nan, sketch.mean.dtype)
    series[sketch.rows] = sketch.series
    levels, slopes, _ = regress(ColumnStatistics.of(series, design))
    levels = np.nan_to_num(levels)
    series -= levels[0 if design.season is None else design.season] + design.terms @ slopes
    series, coefficients = series[sketch.rows], np.vstack([levels, slopes])
    patterns = sketch.patterns - adjoint(coefficients).astype(sums.dtype) @ sums
    # Of a direction that lay almost wholly within the design, only errors are left.
    squares, turn = np.linalg.eigh(adjoint(series) @ series)
    is_left = squares > thresholds.LEFT_OF_A_DIRECTION
    turn = turn[:, is_left] / np.sqrt(squares[is_left])
    lost = sketch.lost * factors.max() ** 2
    return sketch._replace(
        series=series @ turn, patterns=adjoint(turn) @ patterns * factors, lost=lost
    )


def of_all_variables(sketches: Sequence[Sketch], count: int) -> Sketch:
    """Return one sketch with no mean, whose patterns are the EOFs times their singular values."""
    whole = []
    for each in sketches:
        series, patterns = (x.astype(each.mean.dtype, copy=False) for x in _with_mean(each, 0))
        series, patterns, _ = _restacked([(series, patterns)], count)
        whole.append(each._replace(mean=0 * each.mean, series=series, patterns=patterns))
    return merged(whole, count)
