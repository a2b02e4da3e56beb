"""Where the calendar's months lie on a clock."""

import re

import numpy as np

from xkoopman.errors import DataError
from xkoopman.labels import calendars
from xkoopman.labels.clock import Clock
from xkoopman.numerics.arrays import Array


def _first_month(clock: Clock) -> int | None:
    """The month, from 0, at which a count of months or years starts; None if it is not known."""
    if clock.scale != "number" or clock.unit not in ("month", "year"):
        return None
    if date := re.match(r"-?\d+-(\d\d?)", clock.reference):
        return int(date[1]) - 1
    return 0 if clock.unit == "year" else None


def refuse_unresolved(clock: Clock, harmonics: int) -> None:
    """Refuse seasonal dynamics that the time axis cannot show."""
    if not harmonics:
        return
    if clock.year is None or (clock.kind != "date" and _first_month(clock) is None):
        raise DataError(
            "seasonal needs dates, and the time axis has none. Give the time coordinate dates, or "
            "pass seasonal=0."
        )
    if harmonics > (most := max(int((clock.year / clock.step - 0.99) / 2), 0)):
        shown = f"resolves at most {most} harmonics of the year" if most else "shows no seasons"
        raise DataError(f"A step of {clock} {shown}. Pass seasonal={most}, or use shorter steps.")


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
