"""Dates that are written as text. One format must fit every stamp, or they are refused."""

import re
import warnings
from collections.abc import Hashable
from datetime import timedelta, timezone

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from xkoopman.arrays import Array
from xkoopman.errors import DataError
from xkoopman.inputs.time.written_dates import MONTH_NAMES, stripped_text

_MONTH_NAME = "|".join(name[:3] for name in MONTH_NAMES)
_LIKE_A_DATE = (
    rf"\d([-/.])\d\d?\1\d|^\d{{4}}[-/]\d|\d/\d{{4}}|(?<![a-z])({_MONTH_NAME})[a-z]*[-/ ,.]*\d"
)
_QUARTER = r"^(\d{4})[- ]?Q([1-4])$"
# pandas infers no format with AM, PM or 24:00, so the time of day is taken off first.
_STAMP = (
    r"(?i)^(?P<date>.*?\d{4}.*?)(?:(?:[T_]|,? +(?=\d\d?(?::|\s?[ap]m))|(?<=[-/.]\d\d) )"
    r"(?P<hour>\d\d?)(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:\.\d+)?))?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>Z|UTC|GMT|(?P<ahead>[+-]\d\d):?(?P<further>\d\d)?)?)?$"
)
# Nor does it infer those without a day.
_MONTHS = [
    "%Y%m",
    *(x.replace(" ", y) for x in ("%m %Y", "%Y %m", "%b %Y", "%Y %b") for y in " -/."),
]


def from_text(name: Hashable, values: Array, is_time: bool = False) -> pd.Index | None:
    """Return dates from text or date objects; None if they neither look like it nor are time."""
    texts = pd.Series(values, dtype=object).dropna().map(stripped_text).astype(object)
    texts = texts[~texts.isin(["", "NaT", "nan"])]
    texts = texts.str.replace(_QUARTER, lambda x: f"{x[1]}-{3 * int(x[2]) - 2}", regex=True)
    alike = [text for text in texts[:50] if re.search(_LIKE_A_DATE, text, re.IGNORECASE)]
    if not ((is_time and texts.str.contains(r"\d").any()) or 2 * len(alike) > len(texts[:50])):
        return None
    parts = texts.str.extract(_STAMP)
    # Months get their short names, and weekdays say nothing.
    days = parts.date.str.replace(
        rf"(?i)({_MONTH_NAME})[a-z]*\.?", lambda x: x[1].title(), regex=True
    )
    days = days.str.replace(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +", "", regex=True)
    middle = days.dropna().iloc[days.count() // 2] if days.count() else ""
    readings = [pd.to_datetime(days, format=x, errors="coerce") for x in _formats(middle)]
    best, *others = sorted(readings or [days.where(days != days)], key=lambda each: -each.count())
    dates = _with_time_of_day(best, parts) if readings else best
    call = f"pandas.to_datetime(data[{name!r}], format=...)"
    if dates.hasnans:
        raise DataError(
            f"No sure format fits all the dates in {name!r}: {texts[dates.isna()].iloc[0]!r} does "
            "not. If that row is a title, units or a total, leave it out with read_csv's skiprows= "
            f"or skipfooter=. If the column is no time, drop it. Otherwise convert it with {call}."
        )
    if any(not each.hasnans and not each.equals(best) for each in others):
        raise DataError(
            f"The dates in {name!r}, such as {texts.iloc[0]!r}, could have the day or the month "
            f"first. Convert them with {call}."
        )
    return pd.Index(dates.reindex(range(len(values)))).rename(None)


def _formats(day: str) -> list[str]:
    """Return those that read one date, with the day or the month first."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Parsing dates in")
        found = {guess_datetime_format(day, dayfirst=each) for each in (False, True)}
    # No one writes the day between the year and the month.
    forms = {x.replace("%B", "%b") for x in found if x and not re.match("%Y.?%d", x)}
    forms = forms if any("%d" in each for each in forms) else {*forms, *_MONTHS}
    return [x for x in sorted(forms) if pd.notna(pd.to_datetime(day, format=x, errors="coerce"))]


def _with_time_of_day(days: pd.Series, parts: pd.DataFrame) -> pd.Series:
    """A stamp must have the parts that most have, although midnight may lack its time."""
    marks, halves = parts[["half", "zone"]].notna(), parts.half.fillna("").str.lower()
    hours, minutes, seconds, ahead, further = (
        parts[name].astype(float).fillna(0)
        for name in ("hour", "minute", "second", "ahead", "further")
    )
    fits = (marks == marks.mode().iloc[0]).all(axis=1) & (minutes < 60)
    fits &= hours <= np.where(halves == "", 24, 12)
    hours = hours.where(halves == "", hours % 12 + 12 * (halves == "pm"))
    elapsed = np.round(1e6 * (3600 * hours + 60 * minutes + seconds)).to_numpy().astype("m8[us]")
    dates = (days.dt.as_unit("us") + elapsed).where(fits)
    offsets = 60 * ahead + np.copysign(further, ahead)
    if not marks.zone.any():
        return dates
    if offsets.nunique() == 1:
        return dates.dt.tz_localize(timezone(timedelta(minutes=offsets.iloc[0])))
    # Where the clocks change, days are even only on the wall clock, and hours only in UTC.
    if days.is_unique and np.ptp(elapsed) <= np.timedelta64(1, "h"):
        return days + pd.Series(elapsed).mode()[0]
    return (dates - offsets.to_numpy().astype("m8[m]")).dt.tz_localize("UTC")
