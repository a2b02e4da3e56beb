"""Values that are no measurements: declared ones, infinities, and undeclared fill values.

Each value is judged on its own, so no chunking can change a mask. A range may be *stale*: xarray
keeps it on anomalies and converted data. Whether it is follows once, from the `Outside` of the
whole variable.

A fill value is one value, repeated, far outside all the rest. The few lowest and highest distinct
values show that, and those of any regions merge exactly. Lazy results refuse within their tasks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array
from xkoopman.errors import Advice, DataError, Phrase, warn
from xkoopman.execution.plan import merge_by_key

Ranges = tuple[tuple[float, float], ...]
_KEPT = thresholds.MOST_FILL_VALUES + thresholds.VALUES_IN_A_TAIL
_GROUP = 4096
# No measurement reaches the first. One that reaches the second is no pulse amid rounding errors.
_HUGE, _LARGE = 1e33, 1e9


class Validity(NamedTuple):
    """In the units of the decoded values."""

    codes: Ranges  # the values that mark a missing one, each with room for rounding
    ranges: Ranges  # what the valid range may mean; a value is valid if it lies in any of them
    lattice: tuple[float, float] | None  # the spacing and offset of values stored as integers
    from_file: bool  # whether the variable still has its file's encoding
    heeded: bool  # whether values outside the ranges are masked, or only counted


class Outside(NamedTuple):
    """What a variable has outside its valid range. These add over any regions."""

    low: float  # of the valid values
    high: float
    values: int = 0
    nearest: float = np.inf  # the least distance from a bound
    distinct: frozenset[float] = frozenset()  # enough of them to tell codes from measurements
    off_lattice: bool = False

    def __add__(self, other: Any) -> "Outside":
        distinct = sorted(self.distinct | other.distinct)[: thresholds.MOST_CODES + 1]
        ends = float(np.fmin(self.low, other.low)), float(np.fmax(self.high, other.high))
        nearest, off = min(self.nearest, other.nearest), self.off_lattice or other.off_lattice
        return Outside(*ends, self.values + other.values, nearest, frozenset(distinct), off)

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


def masked(values: Array, validity: Validity) -> tuple[Array, Outside | None]:
    """`values` with NaN for those that are missing. They are copied only if there are any."""
    values = values.astype(np.result_type(values.dtype.newbyteorder("="), np.float32), copy=False)
    low, high = _ends(values)
    for least, most in validity.codes:
        if least <= high and most >= low:
            values = np.where(_within(values, ((least, most),)), np.nan, values)
            low, high = _ends(values)
    if not validity.ranges:
        return values, None
    if np.isnan(low) or any(least <= low and high <= most for least, most in validity.ranges):
        return values, Outside(low, high)
    beyond = ~(_within(values, validity.ranges) | np.isnan(values))
    valid = np.where(beyond, np.nan, values)
    return valid if validity.heeded else values, _outside(values[beyond], valid, validity)


def _ends(values: Array) -> tuple[float, float]:
    low, high = (pick.reduce(values, axis=None, initial=np.nan) for pick in (np.fmin, np.fmax))
    return float(low), float(high)


def _within(values: Array, ranges: Ranges) -> Array:
    # In double precision, so that a copy in another type gets the same mask.
    inside = ((values >= np.float64(low)) & (values <= np.float64(high)) for low, high in ranges)
    return np.asarray(reduce(np.logical_or, inside))


def _outside(beyond: Array, valid: Array, validity: Validity) -> Outside:
    distinct, off_lattice = np.unique(beyond).astype(float), False
    distances = np.min([np.maximum(a - distinct, distinct - b) for a, b in validity.ranges], axis=0)
    if validity.lattice is not None:
        spacing, offset = validity.lattice
        steps = (distinct - offset) / spacing
        rounding = 4 * np.finfo(np.float32).eps * (np.abs(distinct) + abs(offset)) / abs(spacing)
        off_lattice = bool((np.abs(steps - steps.round()) > np.maximum(0.01, rounding)).any())
    some = frozenset(distinct[: thresholds.MOST_CODES + 1].tolist())
    nearest = float(distances.min(initial=np.inf))
    return Outside(*_ends(valid), len(beyond), nearest, some, off_lattice)


class Suspect(NamedTuple):
    """A value that may not be a measurement."""

    value: float
    repeats: int
    place: tuple[int, ...]  # the index of its first occurrence
    refused: bool  # or else only warned of


@dataclass(frozen=True)
class Extremes:
    """How often the outermost values of a variable occur."""

    counts: dict[float, int]
    places: dict[float, tuple[int, ...]]  # of the lowest and the highest
    outside: Outside | None = None
    # These are known once the statistics are.
    present: int = 0
    absent: int = 0  # in cells that have any values
    in_constant_cells: dict[float, int] = field(default_factory=dict)

    @classmethod
    def of(cls, values: Array, corner: Sequence[int], outside: Outside | None) -> "Extremes":
        """Inspect the `values` that start at index `corner`."""
        if np.iscomplexobj(values):
            values = np.where(np.isinf(values.imag), np.inf, values.real)
        counts: dict[float, int] = {}
        flat, places = values.reshape(-1), {}
        flat = flat.view(np.uint8) if flat.dtype == bool else flat
        for lowest in (True, False):
            if found := _outermost(flat, lowest):
                first, own = found
                local = np.unravel_index(first, values.shape)
                places[float(flat[first])] = tuple(np.add(corner, local).tolist())
                counts |= own
        return cls(counts, places, outside)

    @property
    def extent(self) -> tuple[float, float] | None:
        return (min(self.counts), max(self.counts)) if self.counts else None

    def impossible(self) -> Suspect | None:
        """An infinity, or a value that no measurement reaches."""
        huge = (x for x in sorted(self.places, key=self.places.__getitem__) if abs(x) >= _HUGE)
        return next((Suspect(x, self.counts[x], self.places[x], True) for x in huge), None)

    def suspect(self, usual: tuple[float, float] | None = None) -> Suspect | None:
        """The outermost value, if it stands apart. The `usual` values count among the rest."""
        values, most = sorted(self.counts), thresholds.MOST_FILL_VALUES
        if impossible := self.impossible():
            return impossible
        for below, above in product(range(min(most, len(values)), -1, -1), repeat=2):
            rest = sorted([*values[below : max(len(values) - above, 0)], *(usual or ())])
            if len(rest) < 2 or rest[0] == rest[-1] or not 0 < below + above <= len(values):
                continue
            if not usual and sum(map(self.counts.__getitem__, rest)) < thresholds.VALUES_IN_A_TAIL:
                continue
            sides = [(values[:below], rest), (values[::-1][:above], rest[::-1])]
            found = [self._apart(codes, others, usual is None) for codes, others in sides if codes]
            if all(found):
                return found[0]
        return None

    def _apart(self, codes: list[float], rest: list[float], with_tail: bool) -> Suspect | None:
        """Both lists run from the outside inwards."""
        value, width = codes[0], rest[-1] - rest[0]
        distance = (rest[0] - codes[-1]) / width
        tail = (rest[: thresholds.VALUES_IN_A_TAIL][-1] - rest[0]) / width * with_tail
        tail = 1.0 if with_tail and tail < 1 / _LARGE else tail  # one level, spread by rounding
        repeats = min(self.counts[code] for code in codes)
        far = distance > thresholds.FAR_FROM_THE_REST
        clear = distance > max(thresholds.CLEAR_OF_THE_REST, thresholds.TAIL_SPREADS * tail)
        if (
            not (
                (far and (repeats > 1 or len(codes) == 1))
                or (clear and repeats >= thresholds.FEWEST_REPEATS)
            )
            or abs(value) < _LARGE < distance
        ):
            return None
        refused = far and value != 0 and (repeats > 1 or min(abs(value), 1e3 * distance) > _LARGE)
        if not refused and self.in_constant_cells.get(value, 0) >= self.counts[value]:
            return None  # such as land that is 0, which does no harm
        return Suspect(value, self.counts[value], self.places[value], refused)


def _outermost(flat: Array, lowest: bool) -> tuple[int, dict[float, int]] | None:
    """Where the lowest or the highest value first occurs, and the counts of those next to it.

    One pass finds the extreme of each group of values. Only a few groups need a second look.
    """
    pick, inside = (np.fmin, np.greater) if lowest else (np.fmax, np.less)
    whole = len(flat) // _GROUP * _GROUP
    groups, last = flat[:whole].reshape(-1, _GROUP), flat[whole:]
    ends = pick.reduce(groups, axis=1)
    known = np.unique(np.concatenate([ends, last, flat[: whole : whole // _GROUP or 1]]))
    known = known[known == known][:: 1 if lowest else -1]
    if not len(known):
        return None
    extreme, first = known[0], np.flatnonzero(ends == known[0])[:1]
    start = int(first[0]) * _GROUP if first.size else whole
    limit = known[_KEPT - 1] if len(known) >= _KEPT else np.inf if lowest else -np.inf
    wanted = ~inside(ends, limit) & (ends == ends)
    parts = [groups if wanted.mean() > 0.5 else groups[wanted], last] if whole else [last]
    others = np.concatenate([x[inside(x, extreme) & ~inside(x, limit)] for x in parts])
    values, counts = (x[:: 1 if lowest else -1][: _KEPT - 1] for x in np.unique_counts(others))
    found = {float(extreme): sum(int(np.count_nonzero(each == extreme)) for each in parts)}
    found |= dict(zip(values.astype(float).tolist(), counts.tolist(), strict=True))
    return start + int((flat[start : start + _GROUP] == extreme).argmax()), found


def merge_extremes(parts: Sequence[Extremes]) -> Extremes:
    """The extremes of several pieces of one variable."""
    counts = merge_by_key([part.counts for part in parts], sum)
    values, places = sorted(counts), merge_by_key([part.places for part in parts], min)
    outside = [part.outside for part in parts if part.outside]
    return Extremes(
        {value: counts[value] for value in (*values[:_KEPT], *values[-_KEPT:])},
        {value: places[value] for value in (*values[:1], *values[-1:])},
        sum(outside[1:], outside[0]) if outside else None,
        sum(part.present for part in parts),
        sum(part.absent for part in parts),
        merge_by_key([part.in_constant_cells for part in parts], sum),
    )


def report(suspect: Suspect | None, subject: str = "The data", place: str = "") -> None:
    """Refuse an infinity or a clear fill value, and warn of one that may be data."""
    if suspect is None:
        return
    value, finite = suspect.value, Phrase("with data.where(np.isfinite(data))")
    if np.isinf(value):
        raise DataError(
            f"{subject} holds an infinite value ({value}) "
            f"at {place or f'time step {suspect.place[1]}'}.",
            Advice("Mark infinities as missing {}.", finite),
        )
    kept = f"abs(data {'-+'[value < 0]} {abs(value):.7g}) > {1e-5 * abs(value):.1g}"
    if abs(value) < 1e7 and value == round(value):  # This form also takes a table with text.
        kept = f"data != {value:.0f}"
    cure = Advice(
        "such values to {}.", Phrase(f"NaN with data.where({kept})", "the file's _FillValue")
    )
    where = f" at {place}" + f", {suspect.repeats} times in all" * (suspect.repeats > 1)
    found = f"{subject} holds {value:.6g}{where * bool(place)}, far outside its other values, which"
    if suspect.refused:
        raise DataError(found, "looks like an undeclared fill value. Set", cure)
    warn(found, "may be an undeclared fill value. It was taken as data. If it is none, set", cure)


def warn_of_masking(found: Extremes, subject: str) -> None:
    """Warn if a valid range has masked much of a variable."""
    outside = found.outside.values if found.outside else 0
    outside = min(outside, found.absent) if found.present else outside  # land is no loss
    if (share := outside / max(outside + found.present, 1)) > thresholds.MUCH_MASKED:
        warn(
            f"{subject} has {share:.1%} of its values outside its valid range, so they count as "
            "missing. If they are data, delete its attributes valid_range, valid_min and valid_max."
        )


def heeds_range(found: Extremes, validity: Validity) -> bool:
    """Whether the valid range should mask, now that the whole variable has been seen."""
    if not (found.outside and found.outside.values):
        return validity.heeded
    valid = found.present - found.outside.values * (not validity.heeded)
    return found.outside.deserves_masking(valid, validity.from_file)


def refuse_missing(missing: Array) -> None:
    """Refuse, for missing="raise", if any of `missing` is set."""
    if missing.any():
        raise DataError(
            Advice("The data has missing values (NaN), and {missing}.", missing="raise"),
            Advice('Use {missing}, "skip" or "fill", or fill them yourself.', missing="auto"),
        )
