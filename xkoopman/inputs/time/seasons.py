"""The seasons and the trend at any time, and where the months lie, on any clock."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xkoopman.arrays import Array
from xkoopman.errors import Advice, DataError, option, warn
from xkoopman.inputs.time import calendars
from xkoopman.inputs.time.clock import Clock
from xkoopman.inputs.time.stamps import SECONDS_IN, Stamps
from xkoopman.records.axis import WEEKS, Axis, Design, trend_terms

_MOST_CLIMATOLOGY_VALUES = 2**27


@dataclass(frozen=True)
class Anomalies:
    """What is taken off a record that runs from `first` to `last` on the clock's scale."""

    clock: Clock
    deseasonalize: bool
    detrend: int  # the degree of the polynomial; 0 for none
    first: float
    last: float
    harmonics: int = 0  # of the year and the day; 0 for a mean in each season

    @classmethod
    def of(
        cls, clock: Clock, axis: Axis, deseasonalize: int | str, detrend: int | str
    ) -> "Anomalies":
        """Return what the arguments ask for. What is "auto" is not removed until it is found."""
        degree, first = 0 if isinstance(detrend, str) else detrend, float(axis.run_positions[0])
        anomalies = cls(clock, False, degree, first, axis.end)
        anomalies = anomalies.with_seasons(0 if isinstance(deseasonalize, str) else deseasonalize)
        harmonics = anomalies.harmonics
        if not anomalies.deseasonalize:
            return anomalies
        if clock.year is None:
            raise DataError(
                Advice("{} needs to know how long a year is.", option("deseasonalize")),
                'Give the time coordinate dates, or a units attribute such as "months" or "years".',
            )
        if clock.step > 0.51 * clock.year:
            raise DataError(
                Advice(
                    "A step of {} shows no seasons. Pass {deseasonalize}.",
                    clock,
                    deseasonalize=False,
                )
            )
        if harmonics > (most := int(clock.year / clock.step / 1.99)):
            raise DataError(
                f"A step of {clock} resolves at most {most} harmonics of the year.",
                Advice("Pass {deseasonalize}.", deseasonalize=most),
            )
        is_of_the_day = harmonics and anomalies.has_days
        if anomalies.years < (0.99 if harmonics else 1.99) and not is_of_the_day:
            raise DataError(
                Advice("{} needs at least", option("deseasonalize")),
                "one year of data" if harmonics else "two years of data",
                "to tell seasons from anomalies. Use a longer record, or subtract a climatology "
                "yourself.",
            )
        return anomalies

    def with_seasons(self, argument: bool | int) -> "Anomalies":
        harmonics = 0 if argument is True else int(argument)
        return replace(self, deseasonalize=bool(argument), harmonics=harmonics)

    @property
    def years(self) -> float:
        """The length of the record; 0 if the clock has no years."""
        return (self.last - self.first + self.clock.step) / (self.clock.year or np.inf)

    @property
    def has_days(self) -> bool:
        """Whether the record shows a daily cycle, and a week of them."""
        return (self.clock.year or 0) / self.clock.step > 720 and self.years > 0.019

    @property
    def argument(self) -> bool | int:
        """The value of `deseasonalize` that gives these seasons."""
        return self.harmonics or self.deseasonalize

    def __bool__(self) -> bool:
        return bool(self.deseasonalize or self.detrend)

    def check_size(self, columns: int) -> None:
        """Refuse a climatology that would not fit in memory."""
        seasons = self(np.array([self.first])).seasons
        if seasons * columns > _MOST_CLIMATOLOGY_VALUES:
            raise DataError(
                f"A climatology of {seasons} seasons at {columns} cells needs "
                f"{8e-9 * seasons * columns:,.1f} GB.",
                Advice("Pass {deseasonalize} to remove three harmonics instead.", deseasonalize=3),
            )

    def __call__(self, positions: Array) -> Design:
        seasons, season, along, week = 1, None, None, None
        terms: list[Array] = []
        if orders := range(1, self.harmonics + 1):
            terms, year = self.waves(positions, orders, orders), self.clock.year or 1
            if year > 11 * self.clock.step and self.years >= 0.99:
                week = 1 << (np.round((positions - self.first) / year * WEEKS).astype(int) % WEEKS)
        elif self.deseasonalize:
            seasons, season, terms = self._seasons(positions)
        if self.detrend:
            along = 2 * (positions - self.first) / (self.last - self.first) - 1
            terms = [*terms, *trend_terms(along, self.detrend).T]
        columns = np.reshape(terms, (len(terms), len(positions))).T
        return Design(seasons, season, columns, self.detrend, along, week)

    def as_candidates(self, positions: Array) -> Design:
        """The design whose terms are only probes. Its sums give those of any fewer anomalies."""
        design = self(positions)
        return Design(design.seasons, design.season, design.terms[:, :0], probes=design.terms)

    def without_trend(self, positions: Array) -> Design:
        """The seasons, at the record's mean level."""
        design = self(positions)
        if self.detrend:
            design.terms[:, -self.detrend :] = 0
        return replace(design, along=None)

    def _seasons(self, positions: Array) -> tuple[int, Array, list[Array]]:
        clock = self.clock
        if clock.scale in ("month", "slot"):
            seasons = round(clock.year or 0)
            return seasons, np.round(positions).astype(int) % seasons, []
        if clock.calendar and calendars.DAY % clock.step == 0:
            return (*self._days_and_hours(positions, clock.calendar), [])
        in_a_year = (clock.year or 0) / clock.step
        seasons = round(in_a_year)
        years = (positions - self.first) / (clock.step * in_a_year)
        season = np.floor(years * seasons + 0.5).astype(int) % seasons
        # Where stamps drift within their seasons, harmonics follow the year and the day.
        of_the_year = [] if abs(in_a_year - seasons) < 1e-6 else [1, 2]
        return seasons, season, self.waves(positions, of_the_year, [1, 2, 3])

    def waves(
        self, positions: Array, of_the_year: Sequence[int], of_the_day: Sequence[int]
    ) -> list[Array]:
        """The cosines and sines of these harmonics. Whole days show no day, and months no year."""
        clock, elapsed, has_means = self.clock, positions - self.first, self.argument is True
        cycles = [
            order * elapsed / (clock.year or 1) for order in of_the_year if self.years >= 0.99
        ]
        if clock.scale == "second" or (clock.scale == "number" and clock.unit in SECONDS_IN):
            day = calendars.DAY / (1 if clock.scale == "second" else SECONDS_IN[clock.unit])
            highest = (np.inf if has_means else day / clock.step / 1.99) if clock.step % day else 0
            cycles += [order * elapsed / day for order in of_the_day if order <= highest]
        waves = [wave(2 * np.pi * (each % 1)) for each in cycles for wave in (np.cos, np.sin)]
        # At two steps in a cycle, the sine is only rounding.
        return waves if has_means else [each.round(9) for each in waves]

    def _days_and_hours(self, positions: Array, calendar: str) -> tuple[int, Array]:
        """One season for each day of the year and each step within that day."""
        step = self.clock.step
        slots = round(calendars.DAY / step)
        lateness = (self.first + 0.02 * step) % step - 0.02 * step
        middles = positions - lateness + step / 2
        januaries = calendars.month_of(middles, calendar) // 12 * 12
        season = ((middles - calendars.month_start(januaries, calendar)) // step).astype(int)
        first, last = calendars.month_of(np.array([self.first, self.last + step]), calendar) // 12
        year_starts = calendars.month_start(12 * np.arange(first, last + 1), calendar)
        days = round(np.diff(year_starts).max() / calendars.DAY)
        # A 366th day that the record never reached takes the 365th's climatology.
        return days * slots, np.where(season < days * slots, season, season - slots)


def _first_month(clock: Clock) -> int | None:
    """The month, from 0, at which a count of months or years starts; None if it is not known."""
    if clock.scale != "number" or clock.unit not in ("month", "year"):
        return None
    if date := re.match(r"-?\d+-(\d\d?)", clock.reference):
        return int(date[1]) - 1
    return 0 if clock.unit == "year" else None


def _shows_months(clock: Clock) -> bool:
    return clock.kind == "date" or _first_month(clock) is not None


def refuse_unresolved(clock: Clock, harmonics: int) -> None:
    """Refuse seasonal dynamics that the time axis cannot show."""
    if not harmonics:
        return
    if clock.year is None or not _shows_months(clock):
        raise DataError(
            Advice("{} needs dates, and the time axis has none.", option("seasonal")),
            Advice("Give the time coordinate dates, or pass {seasonal}.", seasonal=0),
        )
    if harmonics > (most := max(int((clock.year / clock.step - 0.99) / 2), 0)):
        shown = f"resolves at most {most} harmonics of the year" if most else "shows no seasons"
        raise DataError(
            f"A step of {clock} {shown}.",
            Advice("Pass {seasonal}, or use shorter steps.", seasonal=most),
        )


def mid_months(clock: Clock, stamp: float) -> Array:
    """The places of January to December, on a clock that has a `stamp`."""
    months, year = np.arange(12.0), clock.year or 0
    if clock.scale == "month":
        return months
    if clock.scale == "second":
        return np.asarray(calendars.month_anchors(np.arange(12) + 12, clock.calendar or "")[2])
    if clock.scale == "slot":
        return (months + 0.5) * year / 12 - 0.5
    # A stamp stands for its month, wherever within it the stamps lie.
    within = (12 * stamp / year + 0.1) % 1 - 0.1 if 12 * clock.step / year > 0.9 else 0.5
    return (months - (_first_month(clock) or 0) + within) * year / 12


def months_of(clock: Clock, times: xr.DataArray, positions: Array) -> Array | None:
    """The month of each of the `times`, from 1; None if the clock shows no months."""
    if clock.year is None or clock.step > clock.year / 2 or not _shows_months(clock):
        return None
    if clock.scale == "second" and hasattr(index := times.to_index(), "month"):
        return np.asarray(index.month)
    offsets = (positions[:, None] - mid_months(clock, positions[0])) / clock.year
    return np.asarray(np.abs(offsets - offsets.round()).argmin(axis=1) + 1)


def warn_of_lost_bounds(clock: Clock, stamps: Stamps, time: xr.Variable) -> None:
    """A DataArray names its time bounds, but cannot hold them."""
    names_bounds = "bounds" in time.attrs | time.encoding
    if clock.scale != "month" or clock.late is not None or not names_bounds:
        return
    if re.search(r"-02-01$", stamps.text(0)) and re.search(r"-01-01$", stamps.text(-1)):
        warn(
            "The stamps run from 1 February to 1 January, like those of means that are stamped at "
            "their end, but their bounds are not here. The seasons may be a month late. Fit a "
            "Dataset that holds the bounds too."
        )
