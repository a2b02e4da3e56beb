"""Values that a variable declares to be no measurements: codes, and those beyond a valid range.

Each value is judged on its own, so no chunking can change a mask. A range may be *stale*: xarray
keeps it on anomalies and converted data. Whether it is follows once, from the `OutOfRange` of the
whole variable.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array
from xkoopman.errors import Advice, DataError

Ranges = tuple[tuple[float, float], ...]


class Validity(NamedTuple):
    """In the units of the decoded values."""

    codes: Ranges  # the values that mark a missing one, each with room for rounding
    ranges: Ranges  # what the valid range may mean; a value is valid if it lies in any of them
    lattice: tuple[float, float] | None  # the spacing and offset of values stored as integers
    from_file: bool  # whether the variable still has its file's encoding
    heeded: bool  # whether values outside the ranges are masked, or only counted


class OutOfRange(NamedTuple):
    """What a variable has outside its valid range. These add over any regions."""

    low: float  # of the valid values
    high: float
    values: int = 0
    nearest: float = np.inf  # the least distance from a bound
    distinct: frozenset[float] = frozenset()  # enough of them to tell codes from measurements
    off_lattice: bool = False

    def __add__(self, other: Any) -> "OutOfRange":
        distinct = sorted(self.distinct | other.distinct)[: thresholds.MOST_CODES + 1]
        ends = float(np.fmin(self.low, other.low)), float(np.fmax(self.high, other.high))
        nearest, off = min(self.nearest, other.nearest), self.off_lattice or other.off_lattice
        return OutOfRange(*ends, self.values + other.values, nearest, frozenset(distinct), off)

    def deserves_masking(self, valid: int, from_file: bool) -> bool:
        """Whether the range describes these values, of which so many are `valid`.

        A file's range decides, unless the values cannot be that file's: they are off its packing's
        lattice, or most are measurements outside the range. A range that outlived its encoding
        counts only if the values outside it stand clear of the rest.
        """
        carries_on = self.nearest <= thresholds.NEAR_A_BOUND * (self.high - self.low)
        hardly_any = valid < thresholds.HARDLY_ANY_VALID * self.values
        measured = len(self.distinct) > thresholds.MOST_CODES
        if self.off_lattice or (measured and (hardly_any or (carries_on and self.values > valid))):
            return False
        return from_file or (not carries_on and self.values <= valid)


def masked(values: Array, validity: Validity) -> tuple[Array, OutOfRange | None]:
    """`values` with NaN for those that are missing. They are copied only if there are any."""
    values = values.astype(np.result_type(values.dtype.newbyteorder("="), np.float32), copy=False)
    low, high = ends_of(values)
    for least, most in validity.codes:
        if least <= high and most >= low:
            values = np.where(_within(values, ((least, most),)), np.nan, values)
            low, high = ends_of(values)
    if not validity.ranges:
        return values, None
    if np.isnan(low) or any(least <= low and high <= most for least, most in validity.ranges):
        return values, OutOfRange(low, high)
    beyond = ~(_within(values, validity.ranges) | np.isnan(values))
    valid = np.where(beyond, np.nan, values)
    return valid if validity.heeded else values, _outside(values[beyond], valid, validity)


def ends_of(values: Array) -> tuple[float, float]:
    low, high = (pick.reduce(values, axis=None, initial=np.nan) for pick in (np.fmin, np.fmax))
    return float(low), float(high)


def _within(values: Array, ranges: Ranges) -> Array:
    # In double precision, so that a copy in another type gets the same mask.
    inside = ((values >= np.float64(low)) & (values <= np.float64(high)) for low, high in ranges)
    return np.asarray(reduce(np.logical_or, inside))


def _outside(beyond: Array, valid: Array, validity: Validity) -> OutOfRange:
    distinct, off_lattice = np.unique(beyond).astype(float), False
    distances = np.min([np.maximum(a - distinct, distinct - b) for a, b in validity.ranges], axis=0)
    if validity.lattice is not None:
        spacing, offset = validity.lattice
        steps = (distinct - offset) / spacing
        rounding = 4 * np.finfo(np.float32).eps * (np.abs(distinct) + abs(offset)) / abs(spacing)
        off_lattice = bool((np.abs(steps - steps.round()) > np.maximum(0.01, rounding)).any())
    some = frozenset(distinct[: thresholds.MOST_CODES + 1].tolist())
    nearest = float(distances.min(initial=np.inf))
    return OutOfRange(*ends_of(valid), len(beyond), nearest, some, off_lattice)


def refuse_missing(missing: Array) -> None:
    """Refuse, for missing="raise", if any of `missing` is set."""
    if missing.any():
        raise DataError(
            Advice("The data has missing values (NaN), and {missing}.", missing="raise"),
            Advice('Use {missing}, "skip" or "fill", or fill them yourself.', missing="auto"),
        )
