"""Names, attributes and labels as JSON. A type that JSON lacks becomes ``{tag: content}``."""

import datetime
import math
from collections.abc import Callable, Mapping
from typing import Any

import cftime
import numpy as np
import pandas as pd

from xkoopman.errors import warn

_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def encode(value: Any) -> Any:
    """The JSON form of `value`."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufcmMOSU":
        array = np.asarray(value)
        plain = array.astype(np.int64) if array.dtype.kind in "mM" else array
        content = [array.dtype.str, list(array.shape), encode(plain.ravel().tolist())]
        return {"array" if isinstance(value, np.ndarray) else "scalar": content}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [encode(each) for each in value]
    for tag, (kind, content_of, _) in _TAGS.items():
        if isinstance(value, kind):
            return {tag: encode(content_of(value))}
    warn(f"A label or attribute of the type {type(value).__name__} is saved as its text.")
    return str(value)


def decode(value: Any) -> Any:
    """The value that `encode` was given."""
    if isinstance(value, list):
        return [decode(each) for each in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    content = decode(content)
    if tag in ("array", "scalar"):
        dtype, shape, items = np.dtype(content[0]), content[1], content[2]
        array = np.fromiter(items, np.int64 if dtype.kind in "mM" else dtype, len(items))
        array = array.astype(dtype).reshape(shape)
        return array if tag == "array" else array[()]
    return float(content) if tag == "float" else _TAGS[tag][2](content)


def _calendar_date(content: list[Any]) -> Any:
    *fields, calendar, year_zero = content
    start = cftime.num2date(0, "days since 2000-01-01", calendar, has_year_zero=year_zero)
    return start.replace(**dict(zip(_DATE_FIELDS, fields, strict=True)))  # of the calendar's class


_TAGS: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "tuple": (tuple, list, tuple),
    "set": (set, list, set),
    "dict": (Mapping, lambda value: [list(pair) for pair in value.items()], dict),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "complex": (complex, lambda value: [value.real, value.imag], lambda parts: complex(*parts)),
    "timestamp": (pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "timedelta": (
        datetime.timedelta,
        lambda value: [value.days, value.seconds, value.microseconds],
        lambda parts: datetime.timedelta(*parts),
    ),
    "interval": (
        pd.Interval,
        lambda value: [value.left, value.right, value.closed],
        lambda parts: pd.Interval(*parts),
    ),
    "cftime": (
        cftime.datetime,
        lambda value: [
            getattr(value, name) for name in (*_DATE_FIELDS, "calendar", "has_year_zero")
        ],
        _calendar_date,
    ),
}
