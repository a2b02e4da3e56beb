"""The error and the warning that users meet."""

import inspect
import warnings


class DataError(ValueError):
    """The data or an argument cannot give a sound answer. The message names the cure."""


class KoopmanWarning(UserWarning):
    """A result was computed, but there is reason to doubt it. The message says what to try."""


def warn(message: str) -> None:
    """Issue a `KoopmanWarning` that points at the caller's line, outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("xkoopman."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, KoopmanWarning, stacklevel=level)
