"""Dates that are written as numbers or in parts."""

import re
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xkoopman.arrays import Array
from xkoopman.errors import DataError
from xkoopman.inputs.time import calendars
from xkoopman.inputs.time.calendars import DAY

PARTS = "year", "month", "day", "hour", "minute", "second"
MONTH_NAMES = [name.lower() for name in pd.date_range("2000", periods=12, freq="MS").month_name()]

_SPELLINGS = {
    "year": ("yr", "yy", "yyyy"),
    "month": ("mo", "mm", "mon"),
    "day": ("dy", "dd"),
    "hour": ("hh", "hr"),
    "day_of_year": ("doy", "yday", "dayofyear"),
}
_IN_TURN = {"month": ("mn",), "minute": ("mm", "mn", "min")}
_TIME_WORDS = {*PARTS, "yr", "yyyy", "yyyymm", "yyyymmdd", "quarter", "week"}
_TIME_WORDS |= {"time", "date", "datetime", "timestamp"}
_LARGEST_PARTS = {"day": 31, "hour": 24, "minute": 59, "second": 60}
# After the year, each part has two digits: its least and greatest value, and its seconds.
_FIELDS = (1, 12, 0.0), (1, 31, DAY), (0, 23, 3600.0), (0, 59, 60.0), (0, 59, 1.0)
_DAY_OF_YEAR = -1
_FEWEST_TO_SHOW_EARLY_YEARS = 24


def _split(numbers: Array, form: int) -> list[Array]:
    whole = np.floor(numbers).astype(np.int64)
    if form == _DAY_OF_YEAR:
        return [whole // 1000, whole % 1000]
    return [whole // 100**form, *(whole // 100**at % 100 for at in reversed(range(form)))]


def form_of(numbers: Array, declared: bool = False) -> int | None:
    """How many parts follow the year, if all the numbers are dates such as 195001 or 19500101.

    Counts may look like dates for a while, so unless dates are `declared`, they must either lie
    in the years 1000 to 2999 or jump at the ends of months.
    """
    if not len(numbers) or not 101 <= numbers[0] < 1e14 or not (declared or numbers[0] > 10_000):
        return None
    if len(numbers) > 1000 and form_of(numbers[:1000], declared) is None:
        return None
    if not np.isfinite(numbers).all():
        return None
    jumps = (
        len(numbers) >= _FEWEST_TO_SHOW_EARLY_YEARS and np.ptp(np.diff(numbers.astype(float))) > 0
    )
    for modern in (True, False) if declared or jumps else (True,):
        for form in (*range(1, 6), _DAY_OF_YEAR) if modern else (2, 1):
            years, *parts = _split(numbers, form)
            fields = [(1, 366, DAY)] if form == _DAY_OF_YEAR else _FIELDS
            pairs = zip(parts, fields, strict=False)
            valid = all(low <= part.min() and part.max() <= high for part, (low, high, _) in pairs)
            valid &= not (numbers % 1).any() or (declared and form == 2)
            valid &= declared or form != _DAY_OF_YEAR or bool(np.ptp(years))
            if (
                valid
                and years.min() >= 1000 * modern
                and years.max() < (3000 if modern else 10_000)
            ):
                return form
    return None


def calendar_of(numbers: Array, form: int) -> str:
    """The calendar that the dates themselves show."""
    if form < 2:
        return calendars.GREGORIAN
    days = np.unique(np.floor(numbers).astype(np.int64) // 100 ** (form - 2))
    if (days % 10_000 == 230).any():
        return "360_day"
    ends = days[(days % 10_000 == 228) & (days // 10_000 % 4 == 0) & (days // 10_000 % 100 != 0)]
    skipped = ~np.isin(ends + 1, days) & np.isin(ends + 73, days)
    return "noleap" if len(ends) and skipped.all() else calendars.GREGORIAN


def seconds_of(numbers: Array, form: int, calendar: str) -> Array:
    years, *parts = _split(numbers, form)
    if form == _DAY_OF_YEAR:
        return np.asarray(
            calendars.month_start(12 * (years - 1970), calendar) + (parts[0] - 1) * DAY
        )
    seconds = calendars.month_start(12 * (years - 1970) + parts[0] - 1, calendar)
    for part, (first, _, length) in zip(parts[1:], _FIELDS[1:], strict=False):
        seconds = seconds + (part - first) * length
    return np.asarray(seconds + np.round(numbers % 1 * 1440) * 60)


def numbers_of(seconds: Array, form: int, calendar: str, dtype: np.dtype) -> Array:
    months = calendars.month_of(seconds, calendar)
    if form == _DAY_OF_YEAR:
        days = (seconds - calendars.month_start(months // 12 * 12, calendar)) // DAY
        return np.asarray((months // 12 + 1970) * 1000 + days + 1, dtype)
    numbers = (months // 12 + 1970) * 100 + months % 12 + 1
    rest = seconds - calendars.month_start(months, calendar)
    for first, _, length in _FIELDS[1:form]:
        numbers, rest = 100 * numbers + rest // length + first, rest % length
    return np.asarray(numbers + rest / DAY * (form == 2), dtype)


def stripped_text(value: object) -> str:
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def words_of(name: Hashable) -> list[str]:
    return re.split(r"[^a-z]+", str(name).strip().lower())


def names_a_time(name: Hashable) -> bool:
    """Return whether a name is a word for time, or starts or ends with one for a date."""
    words = words_of(name)
    # A numbered word, such as day1, names one of several series, as the lags of an input are.
    is_numbered = any(character.isdigit() for character in str(name))
    is_time_word = " ".join(words).strip() in _TIME_WORDS and not is_numbered
    return is_time_word or bool({"time", "date"} & {words[0], words[-1]})


def parts_named(names: Iterable[Hashable]) -> dict[str, Hashable]:
    """Those of the `names` that are a year, a month and so on, by their part.

    mm is also a minute and a unit, so there the place decides: the first after a year, or an hour.
    """
    spelled = {name: str(name).lower().strip(" #") for name in names}
    order, found = list(spelled), dict[str, Hashable]()
    for part in (*PARTS, "day_of_year"):
        earlier = found.get(PARTS[PARTS.index(part) - 1]) if part in _IN_TURN else None
        following = order[order.index(earlier) + 1 :][:1] if earlier is not None else []
        words = (part, *_SPELLINGS.get(part, ()))
        fitting = [x for x in following if spelled[x] in (*words, *_IN_TURN[part])]
        fitting += [x for word in words for x in order if spelled[x] == word]
        found |= {part: fitting[0]} if fitting else {}
    return {part: x for part, x in found.items() if part != "day_of_year" or "day" not in found}


def parts_among(columns: Mapping[Hashable, xr.Variable]) -> dict[str, Hashable]:
    """Return the `parts_named` whose values suit their names. A humidity called HR is data."""
    names = parts_named(columns)
    for part in names.keys() & _LARGEST_PARTS.keys():
        numbers = _numbers(columns[names[part]].values)
        if (numbers > _LARGEST_PARTS[part]).any() or np.isnan(numbers).all():
            del names[part]
    return names


def month_number(label: object) -> int | None:
    """1 for "Jan" or "January", and so on."""
    text = stripped_text(label).lower().rstrip(".")
    matches = (at for at, name in enumerate(MONTH_NAMES, 1) if name.startswith(text))
    return next(matches, None) if len(text) > 2 else None


def from_columns(parts: Mapping[str, Array], names: Mapping[str, Hashable]) -> pd.Index | None:
    """Return the dates in a table's columns, or refuse those that would be lost or misplaced."""
    if (dates := from_parts(parts)) is None:
        return None
    for part, values in parts.items():
        if (unread := values[np.isnan(_numbers(values)) & pd.notna(values) & dates.isna()]).size:
            raise DataError(
                f"{unread[0]!r} in {names[part]!r} is no {part}. Replace it by its number or, if "
                "that row holds units or a total, leave it out with skiprows= or skipfooter=."
            )
    years = dates.dropna().year.to_numpy()
    if dates.is_unique and years.max() < 100 and (np.abs(np.diff(years)) > 90).sum() == 1:
        raise DataError(f"The years in {names['year']!r} have two digits. Add their centuries.")
    return dates


def from_parts(parts: Mapping[str, Array]) -> pd.Index | None:
    """Return dates from a year, a month and any later `PARTS`: NaT for some, or None for most."""
    if "year" in parts and "day_of_year" in parts:
        januaries = from_parts({"year": parts["year"], "month": np.ones(1)})
        days = np.floor(_numbers(parts["day_of_year"]))
        is_real = januaries is not None and 1 <= np.nanmin(days) <= np.nanmax(days) <= 366
        return with_time_of_day(januaries + (days - 1).astype("m8[D]"), parts) if is_real else None
    if not {"year", "month"} <= set(parts):
        return None
    years, months, days = (_numbers(parts.get(name, np.ones(1))) for name in PARTS[:3])
    months = months + (np.nanmin(months, initial=1) == 0 and np.nanmax(months) <= 11)
    numbers = np.nan_to_num((100 * np.floor(years) + months) * 100 + days).astype(np.int64)
    seconds = seconds_of(numbers, 2, calendars.GREGORIAN)
    # A table of months by days has dates that do not exist.
    real = numbers_of(seconds, 2, calendars.GREGORIAN, numbers.dtype) == numbers
    real &= (months <= 12) & (days <= 31)
    dates = np.where(real, seconds.astype(np.int64).astype("M8[s]"), np.datetime64("NaT"))
    if 2 * real.sum() <= len(real):
        return None
    return with_time_of_day(pd.Index(dates), parts) if "day" in parts else pd.Index(dates)


def _numbers(values: Array) -> Array:
    """Return the numbers that text or a month's name stands for, and NaN for any other."""
    codes, distinct = pd.factorize(np.asarray(values), use_na_sentinel=False)
    numbers = pd.to_numeric([month_number(each) or each for each in distinct], errors="coerce")
    return np.asarray(np.asarray(numbers)[codes], float)


def with_time_of_day(dates: pd.Index, parts: Mapping[str, Array]) -> pd.Index:
    """Return the `dates` with the hours of these `parts`, if those run to 24 at most."""
    hours, minutes, seconds = (_numbers(parts.get(name, np.zeros(1))) for name in PARTS[3:])
    if (hours > 24).any() or (minutes >= 60).any():
        return dates
    elapsed = np.round(1e6 * (3600 * hours + 60 * minutes + seconds)).astype("m8[us]")
    later = dates + np.resize(elapsed, len(dates))
    return later if (seconds % 1 > 0).any() else later.as_unit(dates.unit)
