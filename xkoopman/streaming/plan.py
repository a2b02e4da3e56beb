"""A description of work that runs the same way in memory and on a dask scheduler."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

# The width for folds whose partial results are large, so that few wait at a time.
WIDE_FOLD = 2


class Call:
    """`function(*arguments)`. Arguments may be other steps, or lists of them."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function = function
        self.arguments = arguments


@dataclass(frozen=True, eq=False)
class Chunk:
    """One chunk of a dask array."""

    array: Any
    index: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Shared:
    """A value or a step that many tasks need. It is computed, and sent, once."""

    value: Any


@dataclass(frozen=True, eq=False)
class Fold:
    """Merge `parts` in their order, at most `width` at a time. Each part is a task."""

    merge: Callable[[list[Any]], Any]
    parts: Sequence[Any]
    width: int = 8


def walk(step: Any, seen: set[int] | None = None) -> Iterator[Any]:
    """Every step that `step` needs, and itself."""
    seen = set() if seen is None else seen
    if isinstance(step, list):
        for part in step:
            yield from walk(part, seen)
    elif isinstance(step, Call | Chunk | Shared | Fold) and id(step) not in seen:
        seen.add(id(step))
        yield step
        if isinstance(step, Call):
            yield from walk(list(step.arguments), seen)
        elif isinstance(step, Fold):
            yield from walk(list(step.parts), seen)
        elif isinstance(step, Shared):
            yield from walk(step.value, seen)


def dask_arrays(step: Any) -> list[Any]:
    """The dask arrays that `step` reads."""
    return list({id(s.array): s.array for s in walk(step) if isinstance(s, Chunk)}.values())


def leaves(step: Any) -> list[Call]:
    """The calls that are folded. They read the data, so they measure progress."""
    folds = (s for s in walk(step) if isinstance(s, Fold))
    return [part for fold in folds for part in fold.parts if isinstance(part, Call)]
