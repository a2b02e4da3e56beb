"""What a read finds in each variable's values, and the undeclared fill values among them.

A fill value is one value, repeated, far outside all the rest. The few lowest and highest distinct
values show that, and those of any regions merge exactly. A *blank* step is 0 in every cell, which
is how chunks that could not be read come back.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array
from xkoopman.errors import Advice, DataError, Phrase, warn
from xkoopman.execution.plan import merge_by_key
from xkoopman.records.bad_values import OutOfRange, Validity, ends_of
from xkoopman.records.sample import Patch, Sample, merge_patches, sample_of

Extent = tuple[float, float]

_KEPT = thresholds.MOST_FILL_VALUES + thresholds.VALUES_IN_A_TAIL
_GROUP = 4096
# No measurement reaches the first. One that reaches the second is no pulse amid rounding errors.
_HUGE, _LARGE = 1e33, 1e9
_USUAL_CODES = re.compile(r"-?9\.?9\.?9[9.]*|-?3276[678]|65535")


class Outliers(NamedTuple):
    """What is read as missing in a variable, although it does not declare so."""

    fill_values: tuple[float, ...] = ()
    never_zero: bool = False  # whether blank steps are
    usual: Extent | None = None  # what a fit saw; new data is searched for fill values beside it
    only_sure: bool = False  # A forcing or a switch may have pulses and steps of any size.


@dataclass(frozen=True)
class Extremes:
    """How often the outermost values of a variable occur, and what else a read found."""

    counts: dict[float, int]
    places: dict[float, tuple[int, ...]]  # of the lowest and the highest
    outside: OutOfRange | None = None
    dropped: dict[float, int] = field(default_factory=dict)  # how many of each outlier were masked
    blank: int = 0  # the values in blank steps
    patches: tuple[Patch, ...] = ()
    present: int = 0
    # These are known once the statistics are.
    absent: int = 0  # in cells that have any values
    in_constant_cells: dict[float, int] = field(default_factory=dict)

    @classmethod
    def of(cls, values: Array, corner: Sequence[int]) -> "Extremes":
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
        spans_zero = counts and min(counts) <= 0 <= max(counts)
        blank = int(np.count_nonzero(values[_blank_steps(values)] == 0)) if spans_zero else 0
        return cls(counts, places, blank=blank, present=values.size)

    @property
    def extent(self) -> Extent | None:
        return (min(self.counts), max(self.counts)) if self.counts else None

    @property
    def sample(self) -> Sample:
        return sample_of(self.patches)

    @property
    def infinity(self) -> float | None:
        return next(
            (x for x in sorted(self.places, key=self.places.__getitem__) if np.isinf(x)), None
        )

    def fill_values(
        self, usual: Extent | None = None, only_sure: bool = False
    ) -> tuple[float, ...]:
        """Return the outermost values that stand apart. The `usual` ones count among the rest."""
        huge = tuple(x for x in self.counts if _HUGE <= abs(x) < np.inf)
        values, most = sorted(x for x in self.counts if abs(x) < _HUGE), thresholds.MOST_FILL_VALUES
        for below, above in product(range(min(most, len(values)), -1, -1), repeat=2):
            rest = sorted([*values[below : max(len(values) - above, 0)], *(usual or ())])
            if len(rest) < 2 or rest[0] == rest[-1] or not 0 < below + above <= len(values):
                continue
            if not usual and sum(map(self.counts.__getitem__, rest)) < thresholds.VALUES_IN_A_TAIL:
                continue
            sides = [(values[:below], rest), (values[::-1][:above], rest[::-1])]
            if all(self._are_apart(x, others, not usual, only_sure) for x, others in sides if x):
                return *huge, *sides[0][0], *sides[1][0]
        return huge

    def _are_apart(
        self, codes: list[float], rest: list[float], with_tail: bool, only_sure: bool
    ) -> bool:
        """Both lists run from the outside inwards."""
        value, width = codes[0], rest[-1] - rest[0]
        distance = (rest[0] - codes[-1]) / width
        tail = (rest[: thresholds.VALUES_IN_A_TAIL][-1] - rest[0]) / width * with_tail
        tail = 1.0 if with_tail and tail < 1 / _LARGE else tail  # Rounding has spread one level.
        repeats = min(self.counts[code] for code in codes)
        far = distance > thresholds.FAR_FROM_THE_REST
        clear = distance > max(thresholds.CLEAR_OF_THE_REST, thresholds.TAIL_SPREADS * tail)
        if not clear or abs(value) < _LARGE < distance:
            return False
        if all(_USUAL_CODES.fullmatch(f"{x:.6g}") or (far and abs(x) > _LARGE) for x in codes):
            return True
        # Land that is 0 does no harm, and a series that is often 0 is one that switches off.
        varying = self.counts[value] - self.in_constant_cells.get(value, 0)
        if value == 0 and varying > thresholds.MOST_ZEROS * self.present:
            return False
        if only_sure or not varying:
            return far and value != 0 and repeats > 1 and (with_tail or not only_sure)
        return (far and (repeats > 1 or len(codes) == 1)) or repeats >= thresholds.FEWEST_REPEATS

    def outliers(self, only_sure: bool) -> Outliers:
        """Return what a whole variable shows, in a read that masked none."""
        only_sure |= len(self.counts) <= thresholds.VALUES_IN_A_TAIL  # It is a switch, or a count.
        fill_values = self.fill_values(only_sure=only_sure)
        values = without_outliers(self.sample.values[:, :1024, :32], Outliers(fill_values))[0]
        never_zero = not only_sure and _is_never_zero(np.abs(values))
        return Outliers(fill_values, never_zero, None, only_sure)

    def has(self, outliers: Outliers) -> bool:
        """Return whether the read has taken any of these as data."""
        in_varying_cells = self.counts.get(0, np.inf) > self.in_constant_cells.get(0, 0)
        return bool(
            outliers.fill_values or (outliers.never_zero and self.blank and in_varying_cells)
        )


def _blank_steps(values: Array) -> Array:
    """Return the (member, row) mask of the steps that have nothing but 0 and NaN."""
    flat = values.reshape(*values.shape[:2], -1)
    if flat.shape[2] < thresholds.FEWEST_BLANK_CELLS:
        return np.zeros(flat.shape[:2], bool)
    # A few cells rule out nearly all steps.
    blank = np.asarray(~(np.abs(flat[..., :: max(flat.shape[2] // 32, 8)]) > 0).any(axis=2))
    blank[blank] = ~(np.abs(flat[blank]) > 0).any(axis=1)
    return blank


@np.errstate(invalid="ignore")
def _is_never_zero(sizes: Array) -> bool:
    """Return whether a field's cells stay clear of 0, but for a few blank steps."""
    steps = np.ma.masked_invalid(sizes[~_blank_steps(sizes)])
    if steps.count() <= (1 - thresholds.MOST_ZEROS) * np.count_nonzero(~np.isnan(sizes)):
        return False
    spread = steps.std(axis=0)
    is_clear = (spread > 0) & ((steps < thresholds.CLEAR_OF_ZERO * spread).mean(axis=0) <= 0.01)
    return bool(is_clear.mean() > 0.25)


def without_outliers(values: Array, outliers: Outliers) -> tuple[Array, dict[float, int]]:
    """Return (member, row, ...) `values` with NaN for the outliers, and how often each occurred."""
    codes, dropped = outliers.fill_values, {}
    if outliers.usual and values.dtype.kind in "fiu":
        (low, high) = ends_of(values.astype(np.result_type(values, "f4"), copy=False))
        (least, most) = outliers.usual
        if max(least - low, high - most) > thresholds.CLEAR_OF_THE_REST * (most - least):
            codes += Extremes.of(values, (0,) * values.ndim).fill_values(*outliers[2:])
    masks = {code: values.real == code for code in codes}
    if outliers.never_zero and 0 not in masks and (blank := _blank_steps(values)).any():
        masks[0] = (values == 0) & blank.reshape(*blank.shape, *[1] * (values.ndim - 2))
    for code, mask in masks.items():
        if count := int(np.count_nonzero(mask)):
            values, dropped[code] = np.where(mask, np.nan, values), count
    return values, dropped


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
    """Return the extremes of several pieces of one variable."""
    counts = merge_by_key([part.counts for part in parts], sum)
    values, places = sorted(counts), merge_by_key([part.places for part in parts], min)
    outside = [part.outside for part in parts if part.outside]
    return Extremes(
        {value: counts[value] for value in (*values[:_KEPT], *values[-_KEPT:])},
        {value: places[value] for value in (*values[:1], *values[-1:])},
        sum(outside[1:], outside[0]) if outside else None,
        merge_by_key([part.dropped for part in parts], sum),
        sum(part.blank for part in parts),
        merge_patches([patch for part in parts for patch in part.patches]),
        sum(part.present for part in parts),
        sum(part.absent for part in parts),
        merge_by_key([part.in_constant_cells for part in parts], sum),
    )


def refuse_infinity(found: Extremes, subject: str = "The data", place: str = "") -> None:
    if value := found.infinity:
        raise DataError(
            f"{subject} holds an infinite value ({value}) "
            f"at {place or f'time step {found.places[value][1]}'}.",
            Advice("Mark infinities as missing {}.", Phrase("with data.where(np.isfinite(data))")),
        )


def warn_of_outliers(subject: str, counted: str) -> None:
    cure = Advice("If that is data, fit with {outliers}.", outliers="keep")
    warn(f"{subject} has {counted}, which counted as missing.", cure)


def warn_of_masking(found: Extremes, subject: str, validity: Validity | None = None) -> None:
    """Count the undeclared fill values, and warn if a valid range has masked much."""
    if found.dropped:
        counts = (f"{n} value{'s' * (n > 1)} of {x:.6g}" for x, n in sorted(found.dropped.items()))
        warn_of_outliers(subject, f"{' and '.join(counts)}, like an undeclared fill value")
    outside = found.outside.values if found.outside and validity and validity.heeded else 0
    outside = min(outside, found.absent)  # Land is no loss.
    if (share := outside / max(outside + found.present, 1)) > thresholds.MUCH_MASKED:
        warn(
            f"{subject} has {share:.1%} of its values outside its valid range, so they count as "
            "missing. If they are data, delete its attributes valid_range, valid_min and valid_max."
        )


def heeds_range(found: Extremes, validity: Validity) -> bool:
    """Return whether the valid range should mask, now that the whole variable has been seen."""
    if not (found.outside and found.outside.values):
        return validity.heeded
    valid = found.present - found.outside.values * (not validity.heeded)
    return found.outside.deserves_masking(valid, validity.from_file)
