"""The time step of a record, and the placing of any record's stamps on that step."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xkoopman.arrays import Array
from xkoopman.errors import DataError
from xkoopman.inputs.time import calendars, spacing, uneven
from xkoopman.inputs.time.stamps import SECONDS_IN, Stamps, Times
from xkoopman.records.axis import Axis

_SHORTEST_MONTH = 20 * calendars.DAY  # October 1582 had 21 days
_STRAY_IN_A_MONTH = 4.5 * calendars.DAY
# Months of 28 to 31 days, written as decimal years.
_UNEVEN_MONTHS = 0.09
_KINDS = {"date": "dates", "duration": "timedeltas", "number": "numbers", "index": "no coordinate"}
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "year": 31_556_952}
# A time gets the next larger unit from here on, and a step of a year the smaller below one half.
_LARGER = {"second": (120, "minute"), "minute": (120, "hour"), "hour": (23, "day")}
_LARGER |= {"day": (730, "year"), "month": (120, "year")}


@dataclass(frozen=True)
class Clock:
    """Times are positions on a scale, and rows are `step` apart on it."""

    kind: str  # of the stamps
    scale: str  # "month", "second" or a composite's "slot" since 1970, or "number"
    step: float
    unit: str  # in which results are given
    unit_length: float = 1.0  # on the scale
    calendar: str | None = None
    reference: str = ""
    tolerance: float = spacing.JITTER
    wall_clock: bool | None = None
    pattern: uneven.Pattern = ()  # of composites, or of months that are counted in days
    late: int | None = None  # by how many months the stamps follow their bounds, if they had any

    @classmethod
    def of(cls, stamps: Stamps) -> "Clock":
        """The clock of at least two sorted stamps."""
        if stamps.kind == "index":
            return cls("index", "number", 1.0, "step")
        if clock := _months_in_days(stamps):
            return clock
        if stamps.kind == "number":
            return _numeric_clock(stamps)
        if (months := _as_months(stamps)) is not None:
            step = float(np.diff(months).min())
            unit, length = ("month", 1.0) if step % 12 else ("year", 12.0)
            clock = cls("date", "month", step, unit, length, stamps.calendar)
            return replace(clock, wall_clock=stamps.wall_clock, late=_months_late(stamps))
        if clock := _composite_clock(stamps):
            return clock
        mean, uncertainty = spacing.typical_step(stamps.ticks, spacing.JITTER)
        lengths = tuple(SECONDS_IN.values())
        step = spacing.tidy(mean * stamps.tick, uncertainty * stamps.tick, lengths)
        whole = (unit for unit, length in SECONDS_IN.items() if step % length == 0)
        unit = stamps.unit or next(whole, "second")
        clock = cls(stamps.kind, "second", step, unit, SECONDS_IN[unit], stamps.calendar)
        return replace(clock, wall_clock=stamps.wall_clock)

    @property
    def time_step(self) -> float:
        return self.step / self.unit_length

    @property
    def units(self) -> str:
        """The unit of a period, as CF writes it."""
        countable = (*SECONDS_IN, "month", "year", "step", "time unit")
        return f"{self.unit}s" if self.unit in countable else self.unit

    def in_whole_units(self) -> tuple[int, str] | None:
        """The step as a whole number of years, months, days, hours, minutes or seconds."""
        lengths = {"year": 12.0, "month": 1.0} if self.unit in ("year", "month") else SECONDS_IN
        units = list(lengths)
        for unit in (
            units[units.index(self.unit) :] if self.unit in units and self.scale != "slot" else []
        ):
            count = self.time_step * lengths[self.unit] / lengths[unit]
            if abs(count - round(count)) < 1e-6 * count:
                return round(count), f"{unit}s"
        return None

    def __str__(self) -> str:
        return f"{self.time_step:g} {self.unit if self.time_step == 1 else self.units}"

    def in_words(self) -> str:
        """The step as text; in months, if the time counts in decimal years."""
        if self.unit != "year" or self.time_step >= 1:
            return str(self)
        months = f"{12 * self.time_step:.4g}"
        return "1 month" if months == "1" else f"{months} months"

    @property
    def year(self) -> float | None:
        """The length of a year on the scale, if it is known."""
        seconds = calendars.year_length(self.calendar)
        if self.scale == "slot":
            return len(self.pattern) / 2
        if self.scale != "number":
            return 12.0 if self.scale == "month" else seconds
        lengths = {"year": 1.0, "month": 12.0} | {u: seconds / s for u, s in SECONDS_IN.items()}
        return lengths.get(self.unit)

    def axis(self, stamps: Stamps) -> Axis:
        """The runs of the stamps that this clock was read from."""
        rows, sizes, axis = self._runs(stamps)
        spacing.refuse_irregular(rows, sizes, axis.length, self.tolerance, stamps.text)
        return axis

    def axis_of_new(self, stamps: Stamps, fewest_to_judge: int = 2, noun: str = "data") -> Axis:
        """The runs of another record, which must keep this clock's time."""
        self._refuse_other_kind(stamps, noun)
        _, sizes, axis = self._runs(stamps)
        never_steps = axis.length >= fewest_to_judge and len(sizes) == axis.length - 1
        by_month = self.scale == "month" and not self.pattern
        days_not_months = by_month and axis.length > 3 and _as_months(stamps) is None
        if (sizes < 1).any() or never_steps or days_not_months or self._strays(stamps):
            own = Clock.of(stamps) if axis.length > 1 else self
            own.axis(stamps)
            raise DataError(
                f"The {noun}'s time step is {own}, but the model's is {self}. Resample the {noun} "
                "to the model's step."
            )
        return axis

    def _strays(self, stamps: Stamps) -> bool:
        return bool(self.pattern) and bool(np.isnan(self._counts(stamps)).any())

    def _counts(self, stamps: Stamps) -> Array:
        """The number of each stamp's month or slot."""
        if self.scale == "slot":
            return uneven.composite_counts(stamps.positions(), self.pattern, self.calendar or "")
        if self.pattern:
            return uneven.month_counts(_days(stamps), self.pattern)
        months, late = _months(stamps), None if self.late is None else _months_late(stamps)
        if late is None:  # without bounds of their own, stamps that start a month are as before
            start = calendars.month_start(months[:1], stamps.calendar or calendars.GREGORIAN)
            late = (self.late or 0) * bool(stamps.positions(slice(1)) - start < calendars.DAY)
        return months - late

    def _refuse_other_kind(self, stamps: Stamps, noun: str) -> None:
        gregorian = {"standard": calendars.GREGORIAN}
        own, other = (gregorian.get(each or "", each) for each in (self.calendar, stamps.calendar))
        if stamps.kind != self.kind:
            found, wanted = _KINDS[stamps.kind], _KINDS[self.kind]
        elif stamps.wall_clock is None and self.wall_clock is not None:
            found, wanted = "no time zone (xarray drops it from a scalar stamp)", "one"
        elif (
            stamps.wall_clock is not None
            and self.wall_clock is None
            and self.scale == "second"
            and self.step < calendars.DAY
        ):
            found, wanted = "a time zone", "none (tz_localize and tz_convert add or remove one)"
        elif own != other and self.scale != "month":
            found, wanted = f"the {stamps.calendar} calendar", f"the {self.calendar} calendar"
        elif (
            self.kind == "number"
            and stamps.unit
            and self.unit not in (stamps.unit, "step", "time unit")
            and not (self.pattern and stamps.unit in SECONDS_IN)
        ):
            found, wanted = f"the unit {stamps.unit!r}", f"the unit {self.unit!r}"
        elif self.kind == "number" and stamps.unit and stamps.reference != self.reference:
            found, wanted = f"the origin {stamps.reference!r}", f"the origin {self.reference!r}"
        else:
            return
        raise DataError(
            f"The {noun}'s time axis has {found}, but the model's has {wanted}. Convert the "
            f"{noun}'s time coordinate to match."
        )

    def _runs(self, stamps: Stamps) -> tuple[Array, Array, Axis]:
        length = len(stamps.ticks)
        if self.kind == "index":
            return np.empty(0, int), np.empty(0), Axis(length, 1.0, np.zeros(1, int), np.zeros(1))
        if self.scale in ("month", "slot"):
            stamps = Stamps("number", self._counts(stamps))
        rows, sizes = spacing.breaks(stamps.ticks, self.step / stamps.tick, self.tolerance)
        starts = np.concatenate([[0], rows])
        return rows, sizes, Axis(length, self.step, starts, stamps.positions(starts))

    def future(self, stamps: Stamps, steps: int) -> Times:
        """The `steps` stamps after the last of `stamps`, in their own type."""
        return stamps.restore(self.ticks_after(stamps, np.arange(1, steps + 1)))

    def ticks_after(self, stamps: Stamps, steps: Array) -> Array:
        """The ticks that lie so many rising `steps` after the last of `stamps`, or before it."""
        ahead = self.step * steps
        if self.scale == "slot":
            later = self._counts(stamps)[-1] + ahead
            ahead = (
                uneven.composite_times(later, self.pattern, self.calendar or "")
                - stamps.positions()[-1]
            )
        elif self.pattern:
            days = uneven.month_days(self._counts(stamps)[-1] + np.append(0, ahead), self.pattern)
            ahead = np.round(2 * (days[1:] - days[0])) / 2
            ahead = ahead * calendars.DAY / SECONDS_IN[stamps.unit or "second"]
        elif self.scale == "month":
            recent = slice(-48, None)
            seconds, months = stamps.positions(recent), _months(stamps)[recent]
            later = months[-1] + ahead.astype(int)
            calendar = stamps.calendar or calendars.GREGORIAN
            ahead = (
                calendars.later_in_the_same_place(
                    seconds, months, later, calendar, round(self.step)
                )
                - seconds[-1]
            )
        ahead = stamps.ticks_in(ahead)
        if stamps.ticks.dtype.kind == "f":
            return np.asarray(stamps.ticks[-1] + ahead)
        if stamps.ticks[-1].item() + ahead[-1] >= np.iinfo(np.int64).max:
            raise DataError(
                "The forecast runs past the last date that the time coordinate's type can hold. "
                'Convert it to a coarser resolution, such as "datetime64[s]", or to cftime.'
            )
        # Nanoseconds hold dates that are 584 years apart, but differences of only half of that.
        halves = np.round(ahead) // 2, np.round(ahead) - np.round(ahead) // 2
        return np.asarray(sum((x.astype(np.int64) for x in halves), stamps.ticks[-1].item()))


def _months(stamps: Stamps) -> Array:
    return calendars.nearest_months(stamps.positions(), stamps.calendar or calendars.GREGORIAN)[0]


def _months_late(stamps: Stamps) -> int | None:
    """Means that are stamped at their end bear the date of the month after."""
    if stamps.lateness is None:
        return None
    middles = stamps.positions() - stamps.lateness
    return int(np.median(_months(stamps) - calendars.month_of(middles, stamps.calendar or "")))


def _days(stamps: Stamps) -> Array:
    """Of timedeltas, or of numbers in a unit of time."""
    return stamps.positions() * SECONDS_IN.get(stamps.unit or "second", np.nan) / calendars.DAY


def _months_in_days(stamps: Stamps) -> Clock | None:
    if not (stamps.kind == "duration" or (stamps.kind == "number" and stamps.unit in SECONDS_IN)):
        return None
    first = _days(replace(stamps, ticks=stamps.ticks[:2]))
    if np.ptp(first) < 27 or (pattern := uneven.month_pattern(_days(stamps))) is None:
        return None
    step = float(np.diff(uneven.month_counts(_days(stamps), pattern)).min())
    return Clock(stamps.kind, "month", step, "month", reference=stamps.reference, pattern=pattern)


def _composite_clock(stamps: Stamps) -> Clock | None:
    if (
        stamps.calendar is None
        or spacing.extreme_steps(stamps.ticks)[0] * stamps.tick < 0.9 * calendars.DAY
    ):
        return None
    if (pattern := uneven.composite_pattern(stamps.positions(), stamps.calendar)) is None:
        return None
    in_a_day = len(pattern) / 2 * calendars.DAY / calendars.year_length(stamps.calendar)
    clock = Clock("date", "slot", 1.0, "day", in_a_day, stamps.calendar, pattern=pattern)
    return replace(clock, wall_clock=stamps.wall_clock)


def _as_months(stamps: Stamps) -> Array | None:
    """Each stamp's month, if months fit the stamps at least as well as a whole count of days."""
    shortest = spacing.extreme_steps(stamps.ticks)[0] * stamps.tick
    if stamps.calendar is None or shortest < _SHORTEST_MONTH:
        return None
    seconds = stamps.positions()
    months, stray = calendars.nearest_months(seconds, stamps.calendar)
    days = round(spacing.typical_step(seconds, spacing.JITTER)[0] / calendars.DAY) * calendars.DAY
    slips = np.diff(seconds) - np.round(np.diff(seconds) / days) * days
    stray_from_days = np.ptp(np.concatenate([[0], slips.cumsum()]))
    allowed = min(max(_STRAY_IN_A_MONTH, spacing.JITTER * shortest), stray_from_days + 1)
    return months if stray <= allowed and np.diff(months).min() > 0 else None


def _numeric_clock(stamps: Stamps) -> Clock:
    shortest = spacing.extreme_steps(stamps.ticks)[0]
    if spacing.rounding(stamps.ticks) > shortest / 3 and shortest % 1:
        raise DataError(
            f"The time coordinate's type, {stamps.ticks.dtype}, is too coarse to tell its steps "
            "apart. Assign it again in double precision, or as dates."
        )
    monthly = stamps.unit in ("year", None) and 0.9 < 12 * shortest < 1.02
    tolerance = _UNEVEN_MONTHS if monthly else spacing.JITTER
    step = spacing.tidy(*spacing.typical_step(stamps.ticks, tolerance), ())
    are_years = monthly and 1000 < stamps.ticks[0] < stamps.ticks[-1] < 3000
    unit = stamps.unit or ("year" if are_years else "step" if step == 1 else "time unit")
    return Clock("number", "number", step, unit, reference=stamps.reference, tolerance=tolerance)


class Unit(NamedTuple):
    """A unit to show times in, and how many of it the model's own unit is."""

    name: str
    factor: float

    @classmethod
    def for_time(cls, time: float, clock: Clock) -> "Unit":
        name, factor = clock.unit, 1.0
        if name == "year" and time < 0.5 and clock.time_step < 1:
            return cls("months", 12)
        while name in _LARGER and np.isfinite(time) and time * factor >= _LARGER[name][0]:
            larger = _LARGER[name][1]
            days = (clock.calendar and calendars.year_length(clock.calendar)) or _SECONDS["year"]
            longer = days if larger == "year" else _SECONDS[larger]
            name, factor = larger, factor * (1 / 12 if name == "month" else _SECONDS[name] / longer)
        return cls(clock.units if name == clock.unit else f"{name}s", factor)
