"""The seasons and the trend at any time, on any clock."""

from dataclasses import dataclass

import numpy as np

from xkoopman.errors import DataError
from xkoopman.labels import calendars
from xkoopman.labels.clock import Clock
from xkoopman.labels.stamps import SECONDS_IN
from xkoopman.numerics.arrays import Array
from xkoopman.numerics.survey import Design
from xkoopman.streaming.axis import Axis

_MOST_CLIMATOLOGY_VALUES = 2**27


@dataclass(frozen=True)
class Anomalies:
    """What is taken off a record that runs from `first` to `last` on the clock's scale."""

    clock: Clock
    deseasonalize: bool
    detrend: bool
    first: float
    last: float

    @classmethod
    def of(cls, clock: Clock, axis: Axis, deseasonalize: bool, detrend: bool) -> "Anomalies":
        anomalies = cls(clock, deseasonalize, detrend, float(axis.run_positions[0]), axis.end)
        if not deseasonalize:
            return anomalies
        if clock.year is None:
            raise DataError(
                "deseasonalize needs to know how long a year is. Give the time coordinate dates, "
                'or a units attribute such as "months" or "years".'
            )
        if clock.step > 0.51 * clock.year:
            raise DataError(f"A step of {clock} shows no seasons. Pass deseasonalize=False.")
        if anomalies.last - anomalies.first + clock.step < 1.99 * clock.year:
            raise DataError(
                "deseasonalize needs at least two years of data to tell seasons from anomalies. "
                "Use a longer record, or subtract a climatology yourself."
            )
        return anomalies

    def __bool__(self) -> bool:
        return self.deseasonalize or self.detrend

    def check_size(self, columns: int) -> None:
        """Refuse a climatology that would not fit in memory."""
        seasons = self(np.array([self.first])).seasons
        if seasons * columns > _MOST_CLIMATOLOGY_VALUES:
            raise DataError(
                f"A climatology of {seasons} seasons at {columns} cells needs "
                f"{8e-9 * seasons * columns:,.1f} GB. Coarsen the data in time or space, or "
                "subtract a climatology yourself."
            )

    def __call__(self, positions: Array) -> Design:
        seasons, season = 1, None
        terms: list[Array] = []
        if self.deseasonalize:
            seasons, season, terms = self._seasons(positions)
        if self.detrend:
            terms = [*terms, (positions - self.first) / (self.last - self.first) - 0.5]
        return Design(seasons, season, np.reshape(terms, (len(terms), len(positions))).T)

    def without_trend(self, positions: Array) -> Design:
        """The seasons, at the level of the record's middle."""
        design = self(positions)
        if self.detrend:
            design.terms[:, -1] = 0
        return design

    def _seasons(self, positions: Array) -> tuple[int, Array, list[Array]]:
        clock = self.clock
        if clock.scale in ("month", "slot"):
            return (
                round(clock.year or 0),
                np.round(positions).astype(int) % round(clock.year or 0),
                [],
            )
        if clock.calendar and calendars.DAY % clock.step == 0:
            return (*self._days_and_hours(positions, clock.calendar), [])
        in_a_year = (clock.year or 0) / clock.step
        seasons = round(in_a_year)
        years = (positions - self.first) / (clock.step * in_a_year)
        season = np.floor(years * seasons + 0.5).astype(int) % seasons
        # Where stamps drift within their seasons, harmonics follow the year and the day.
        cycles = [] if abs(in_a_year - seasons) < 1e-6 else [years, 2 * years]
        if clock.scale == "second" or clock.unit in SECONDS_IN:
            day = calendars.DAY / (1 if clock.scale == "second" else SECONDS_IN[clock.unit])
            days = (positions - self.first) / day
            cycles += [days, 2 * days, 3 * days] if clock.step % day else []
        waves = [wave(2 * np.pi * each) for each in cycles for wave in (np.cos, np.sin)]
        return seasons, season, waves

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
