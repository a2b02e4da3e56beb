"""The unit in which a person would read a time: hours for a tide, years for the sunspots."""

from typing import NamedTuple

import numpy as np

from xkoopman.inputs.time import calendars
from xkoopman.inputs.time.clock import Clock

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "year": 31_556_952}
# A time gets the next larger unit from here on, and a step of a year the smaller below one half.
_LARGER = {"second": (120, "minute"), "minute": (120, "hour"), "hour": (23, "day")}
_LARGER |= {"day": (730, "year"), "month": (120, "year")}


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
