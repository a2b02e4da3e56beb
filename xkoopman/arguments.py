"""Checks of single arguments."""

from collections.abc import Iterable
from itertools import islice
from numbers import Integral, Real
from typing import TypeVar

import numpy as np

from xkoopman.errors import Advice, DataError, Phrase, option

Value = TypeVar("Value")

# Far above real use, and low enough that a slip of the finger cannot hang a process.
LIMITS = {
    "degrees of the trend": 20,
    "harmonics": 50,
    "powers": 100,
    "listed values": 10**4,
    "delays": 10**4,
    "steps in the gap": 10**6,
    "members": 10**6,
    "frequencies": 10**6,
    "steps": 10**7,
    "members times steps": 10**9,
    "values for a result in memory": 2**31,
}


def whole_number(name: str | Phrase, value: object, least: int, *others: str | bool | None) -> int:
    """Return `value` as an int of at least `least`. The message also offers `others`."""
    if getattr(value, "ndim", None) == 0:  # It may be a label of a result.
        value = np.asarray(value).item()
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise _refusal(
        name, f"a whole number of at least {least}" + ", or {}" * len(others), others, value
    )


def limited(what: str, count: int) -> int:
    """Return `count` if it is within the limit for `what`."""
    if count > LIMITS[what]:
        raise DataError(f"There are too many {what}: the limit is {LIMITS[what]:,}. Ask for fewer.")
    return count


def number_or(name: str | Phrase, value: Value, least: int, *others: str | None) -> Value | int:
    """Return `value` if it is one of `others`, and otherwise as a `whole_number`."""
    is_other = isinstance(value, str | None) and value in others
    return value if is_other else whole_number(name, value, least, *others)


def one_of(name: str, value: Value, *choices: str | bool) -> Value:
    """Return `value` if it is one of `choices`."""
    if isinstance(value, np.bool_):
        value = value.item()
    if isinstance(value, str | bool) and value in choices:
        return value
    raise _refusal(name, ", ".join(["{}"] * (len(choices) - 1)) + " or {}", choices, value)


def flag(name: str, value: bool) -> bool:
    """Return `value` if it is True or False."""
    return bool(one_of(name, value, True, False))


def listed(value: Iterable[Value] | Value) -> list[Value]:
    """The items of a sequence or an array as Python values, or else `value` alone."""
    if hasattr(value, "__array__"):
        value = np.asarray(value).flat
    items = (
        list(islice(value, LIMITS["listed values"] + 1)) if isinstance(value, Iterable) else [value]
    )
    limited("listed values", len(items))
    return [item.item() if isinstance(item, np.generic) else item for item in items]


def _refusal(
    name: str | Phrase, wanted: str, choices: Iterable[object], value: object
) -> DataError:
    """`wanted` has a field for each of `choices`."""
    text = repr(value)
    got = text if len(text) <= 40 and "\n" not in text else f"a {type(value).__name__}"
    spelled = (Phrase(repr(each), str(each).lower()) for each in choices)
    name = option(name) if isinstance(name, str) else name
    return DataError(Advice("{} must be " + wanted + "; got {}.", name, *spelled, got))


def confidence(level: float) -> float:
    """Return `level` if it is a chance."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise DataError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)
