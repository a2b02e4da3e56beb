"""Dates that are written as text. One format must fit every stamp, or they are refused."""

import re
from collections.abc import Hashable
from contextlib import suppress
from datetime import timedelta, timezone
from itertools import permutations

import numpy as np
import pandas as pd

from xkoopman.arrays import Array
from xkoopman.errors import DataError
from xkoopman.inputs.time.written_dates import MONTH_NAMES, as_text, from_parts

_MONTH_NAME = rf"(?:{'|'.join(MONTH_NAMES)}|sept|{'|'.join(x[:3] for x in MONTH_NAMES)})\.?"
_WEEKDAY = "(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_YEAR, _DAY = r"(?P<year>\d{4})", r"(?P<day>\d\d?)"
_MONTH = rf"(?P<month>\d\d?|{_MONTH_NAME})"
# A spreadsheet that swaps day and month where it can also changes the sign between them.
_SIGN, _SAME_SIGN = r"(?P<sign>[-/.]|,? +)", r"(?:(?P=sign)|,? +)"
_ORDERS = (
    f"{_YEAR}(?:{_SIGN}{_MONTH}(?:{_SAME_SIGN}{_DAY})?)?",
    f"{_MONTH}{_SIGN}(?:{_DAY}{_SAME_SIGN})?{_YEAR}",
    f"{_DAY}{_SIGN}{_MONTH}{_SAME_SIGN}{_YEAR}",
    rf"{_YEAR}(?P<sign>)(?P<month>\d\d)(?P<day>\d\d)?",
)
_TIME = (
    r"(?:(?:[T_]|,? +)(?P<hour>\d\d?)(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:\.\d+)?))?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>Z|UTC|GMT|(?P<ahead>[+-]\d\d):?(?P<further>\d\d)?)?)?"
)
_QUARTER = r"^(\d{4})[- ]?Q([1-4])$"
_LIKE_A_DATE = rf"\d([-/.])\d\d?\1\d|^\d{{4}}[-/]\d|\d/\d{{4}}|\b{_MONTH_NAME}[-/ ,]*\d"


def from_text(name: Hashable, values: Array, is_time: bool = False) -> pd.Index | None:
    """Return dates from text or date objects; None if they neither look like it nor are time."""
    texts = pd.Series(values, dtype=object).dropna().map(as_text).astype(object)
    texts = texts[~texts.isin(["", "NaT", "nan"])]
    texts = texts.str.replace(_QUARTER, lambda x: f"{x[1]}-{3 * int(x[2]) - 2}", regex=True)
    alike = [text for text in texts[:50] if re.search(_LIKE_A_DATE, text, re.IGNORECASE)]
    is_time = is_time and texts.str.contains(r"\d").any()
    if not (is_time or 2 * len(alike) > len(texts[:50])):
        return None
    first = next(iter(alike), texts.iloc[len(texts) // 2])
    patterns = (re.compile(f"^(?:{_WEEKDAY},? +)?{x}{_TIME}$", re.IGNORECASE) for x in _ORDERS)
    readings = [_read(texts, each) for each in patterns if each.match(first)]
    best, *others = sorted(readings or [texts.where(texts != first)], key=lambda x: -x.count())
    if best.hasnans:
        raise DataError(
            f"No sure format fits all the dates in {name!r}: {texts[best.isna()].iloc[0]!r} does "
            "not. If that row is a title, units or a total, leave it out with read_csv's skiprows= "
            f"or skipfooter=. If the column is no time, drop it. Otherwise convert it with "
            f"{_conversion(name, texts, first)}."
        )
    if any(not each.hasnans and not each.equals(best) for each in others):
        raise DataError(
            f"The dates in {name!r}, such as {first!r}, could have the day or the month first. "
            f"Convert them with {_conversion(name, texts, first)}, or with their own format."
        )
    return pd.Index(best.reindex(range(len(values))))


def _read(texts: pd.Series, pattern: re.Pattern[str]) -> pd.Series:
    """Return the dates in one format, and NaT for the stamps that it does not fit."""
    parts = texts.str.extract(pattern)
    # A stamp must have the parts that most have, although midnight may lack its time.
    marks = parts[["sign", "day", "half", "zone"]].notna().assign(sign=parts.sign.fillna(""))
    fits = (marks == marks.mode().iloc[0]).all(axis=1)
    hours, minutes = parts.hour.astype(float), parts.minute.astype(float)
    halves = parts.half.fillna("")
    fits &= ~((hours > np.where(halves == "", 24, 12)) | (minutes >= 60))
    hours = hours.where(halves == "", hours % 12 + 12 * (halves.str.lower() == "pm"))
    parts = parts.assign(hour=hours.where(fits), minute=minutes.where(fits))
    parts = parts.fillna({"month": "1", "day": "1", "hour": 0, "minute": 0, "second": "0"})
    local = from_parts({name: column.to_numpy() for name, column in parts.items()})
    dates = pd.Series(pd.NaT if local is None else local, texts.index).where(fits)
    if not (marks.zone.any() and fits.any()):
        return dates
    ahead, further = (parts[name].astype(float).fillna(0) for name in ("ahead", "further"))
    offsets = 60 * ahead + np.copysign(further, ahead)
    if offsets.nunique() == 1:
        return dates.dt.tz_localize(timezone(timedelta(minutes=offsets.iloc[0])))
    # Where the clocks change, days are even only on the wall clock, and hours only in UTC.
    if (dates - dates.dt.normalize()).nunique() == 1:
        return dates
    return (dates - offsets.to_numpy().astype("m8[m]")).dt.tz_localize("UTC")


def _conversion(name: Hashable, texts: pd.Series, stamp: str) -> str:
    """Return a call for a message, in the format that reads most `texts`, and most evenly."""
    hours = "%I" if re.search("(?i)[ap]m$", stamp) else "%H"
    codes = {"[ap]m$": "%p", r"(?<=\d:\d\d):\d\d": ":%S", r"\d+:\d\d": f"{hours}:%M"}
    codes |= {r"\d{4}": "%Y", _MONTH_NAME: "%b", _WEEKDAY: "%a"}
    for pattern, code in codes.items():
        stamp = re.sub(pattern, code, stamp, count=1, flags=re.IGNORECASE)
    unknown = ["%d", "%y"] if "%b" in stamp else ["%d", "%m", "%y"]
    unknown = unknown[:-1] if "%Y" in stamp else unknown
    tried = {"...": (-len(texts) / 2, 0.0)}
    for order in permutations(unknown, len(re.findall(r"\d+", stamp))):
        short = re.sub(r"\d+", "{}", stamp.replace("{", "").replace("}", "")).format(*order)
        for form in short, short.replace("%b", "%B").replace("%a", "%A"):
            with suppress(ValueError, re.error):
                dates = pd.to_datetime(texts, format=form, errors="coerce").dropna()
                tried[repr(form)] = -len(dates), dates.diff().dt.total_seconds().std()
    form = min(tried, key=tried.__getitem__)
    centuries = ", which takes the years as 1969 to 2068" if "%y" in form else ""
    return f"pandas.to_datetime(data[{name!r}], format={form}){centuries}"
