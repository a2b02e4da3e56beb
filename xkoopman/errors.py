"""The error and the warning that users meet, and the advice that they carry.

Advice holds its settings as data. Python spells one ``detrend=True`` and the command line
``--detrend``, and neither ever rewrites a user's own text, such as a path.
"""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

_FLAGS_FOR_NUMBERS = {"detrend": "detrend-degree", "deseasonalize": "harmonics"}
_notes: ContextVar[tuple[list[str], bool] | None] = ContextVar("notes", default=None)


class Phrase(NamedTuple):
    """Words that differ between Python and the command line."""

    python: str
    shell: str = "in the file"


class Setting(NamedTuple):
    """An argument of a call, with or without a value."""

    name: str
    value: object = ...

    @property
    def python(self) -> str:
        value = f'"{self.value}"' if isinstance(self.value, str) else self.value
        return f"{self.name}={'' if value is ... else value}"

    @property
    def shell(self) -> str:
        if self.value is ... or isinstance(self.value, bool):
            return f"--{'no-' * (self.value is False)}{self.name}"
        return f"--{_FLAGS_FOR_NUMBERS.get(self.name, self.name)} {self.value}"


def option(name: str) -> Phrase:
    """An argument's name alone."""
    return Phrase(name, f"--{name}")


class Advice:
    """A template for `str.format`, with its values. Each keyword is a `Setting`."""

    def __init__(self, template: str, *values: object, **settings: object) -> None:
        self.template, self.values = template, values
        self.settings = {name: Setting(name, value) for name, value in settings.items()}

    def spelled(self, where: str) -> str:
        """In the words of "python" or of the "shell"."""
        values = (getattr(x, where) if isinstance(x, Phrase | Setting) else x for x in self.values)
        settings = {name: getattr(each, where) for name, each in self.settings.items()}
        return self.template.format(*values, **settings)

    def __str__(self) -> str:
        return self.spelled("python")


class Advising(Exception):
    """Its message is made of `parts`: plain text, and `Advice`."""

    def __init__(self, *parts: str | Advice) -> None:
        super().__init__(" ".join(map(str, parts)))
        self.parts = parts

    def for_shell(self) -> str:
        return " ".join(x.spelled("shell") if isinstance(x, Advice) else x for x in self.parts)


class DataError(Advising, ValueError):
    """The data or an argument cannot give a sound answer. The message names the cure."""


class KoopmanWarning(Advising, UserWarning):
    """A result was computed, but there is reason to doubt it. The message says what to try."""


@contextmanager
def noting_warnings(quiet: bool = False) -> Iterator[list[str]]:
    """Collect this thread's messages to `warn`. They are passed on too, unless `quiet`."""
    messages: list[str] = []
    outer, is_quiet = _notes.get() or ([], False)
    token = _notes.set((messages, quiet or is_quiet))
    try:
        yield messages
    finally:
        _notes.reset(token)
        outer += [] if quiet else messages


def warn(*parts: str | Advice) -> None:
    """Issue a `KoopmanWarning` that points at the caller's line, outside this package."""
    (messages, quiet), warning = _notes.get() or ([], False), KoopmanWarning(*parts)
    messages.append(str(warning))
    if quiet:
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("xkoopman."):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
