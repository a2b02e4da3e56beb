"""The error and the warning that users meet."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_notes: ContextVar[tuple[list[str], bool] | None] = ContextVar("notes", default=None)


class DataError(ValueError):
    """The data or an argument cannot give a sound answer. The message names the cure."""


class KoopmanWarning(UserWarning):
    """A result was computed, but there is reason to doubt it. The message says what to try."""


@contextmanager
def noting_warnings(quiet: bool = False) -> Iterator[list[str]]:
    """Collect this thread's messages to `warn`. They are still issued, unless `quiet`."""
    messages: list[str] = []
    token = _notes.set((messages, quiet))
    try:
        yield messages
    finally:
        _notes.reset(token)


def warn(message: str) -> None:
    """Issue a `KoopmanWarning` that points at the caller's line, outside this package."""
    messages, quiet = _notes.get() or ([], False)
    messages.append(message)
    if quiet:
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("xkoopman."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, KoopmanWarning, stacklevel=level)
