"""A description of work, whose steps may read NumPy arrays or the chunks of dask arrays."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from xkoopman.arrays import Array

if TYPE_CHECKING:
    from dask.array.core import Array as DaskArray

Result = TypeVar("Result")
Name = TypeVar("Name")
Values: TypeAlias = "Array | DaskArray"
Advance = Callable[[int], object]  # hears how many more leaves are done

# The width for folds whose partial results are large, so that few wait at a time.
WIDE_FOLD = 2


class Step(Generic[Result]):
    """Work that gives a `Result`."""


# What a call takes: a step, a list of arguments, or any constant.
Argument: TypeAlias = Any


class Call(Step[Result]):
    """`function(*arguments)`."""

    def __init__(self, function: Callable[..., Result], *arguments: Argument) -> None:
        self.function = function
        self.arguments = arguments


class When(Call[Result | None]):
    """`step` if the `condition` gives anything but False, and otherwise None."""

    def __init__(self, condition: Step[Any], step: Call[Result]) -> None:
        super().__init__(step.function, *step.arguments)
        self.condition = condition


class Gate(NamedTuple):
    """What a further read waits for. It is left out, and gives None, if that step gives False."""

    step: Step[Any]
    read: int = 2  # Chunks with the same number are read once between them.


@dataclass(frozen=True, eq=False)
class Chunk(Step[Result]):
    """One chunk of a dask array. It is read anew, and not held, if it comes `after` a gate."""

    array: "DaskArray"
    index: tuple[int, ...]
    after: Gate | None = None


@dataclass(frozen=True, eq=False)
class Shared(Step[Result]):
    """A value or a step that many tasks need. It is computed, and sent, once."""

    value: Step[Result] | Result


@dataclass(frozen=True, eq=False)
class Fold(Step[Result]):
    """Combine `parts` in their order, at most `width` at a time. Each part is a task."""

    combine: Callable[[list[Result]], Result]
    parts: Sequence[Step[Result]]
    width: int = 8


def walk(step: Argument, seen: set[int] | None = None) -> Iterator[Step[Any]]:
    """Every step that `step` needs, and itself."""
    seen = set() if seen is None else seen
    if isinstance(step, list):
        for part in step:
            yield from walk(part, seen)
    elif isinstance(step, Step) and id(step) not in seen:
        seen.add(id(step))
        yield step
        if isinstance(step, Call):
            yield from walk([*step.arguments, getattr(step, "condition", None)], seen)
        elif isinstance(step, Fold):
            yield from walk(list(step.parts), seen)
        elif isinstance(step, Shared):
            yield from walk(step.value, seen)


def dask_arrays(step: Argument) -> list["DaskArray"]:
    """The dask arrays that `step` reads."""
    return list({id(s.array): s.array for s in walk(step) if isinstance(s, Chunk)}.values())


def leaves(step: Step[Result]) -> list[Call[Any]]:
    """The calls that are folded. They read the data, so they measure progress."""
    folds = (s for s in walk(step) if isinstance(s, Fold))
    return [part for fold in folds for part in fold.parts if isinstance(part, Call)]


def by_name(steps: Mapping[Name, Argument]) -> Call[dict[Name, Any]]:
    """The step that gives the value of each of `steps`, under its name."""
    return Call(_named, tuple(steps), list(steps.values()))


def _named(names: tuple[Name, ...], values: list[Result]) -> dict[Name, Result]:
    return dict(zip(names, values, strict=True))


def merge_by_key(
    parts: Sequence[Mapping[Name, Result]], merge: Callable[[list[Result]], Result]
) -> dict[Name, Result]:
    """Merge the values that share a key."""
    found: dict[Name, list[Result]] = {}
    for part in parts:
        for key, value in part.items():
            found.setdefault(key, []).append(value)
    return {key: merge(values) for key, values in found.items()}


def total(values: list[Array]) -> Array:
    return sum(values[1:], values[0])


def after(earlier: object, value: Result) -> Result:
    """`value`, once `earlier` is done."""
    return value


def ignore(*results: Argument) -> None:
    """A step that only shows that others are done."""


def quietly(function: Callable[..., Result], *arguments: Argument) -> Result:
    """Call without NumPy's warnings: bad values are reported after the pass, with their place."""
    with np.errstate(all="ignore"):
        return function(*arguments)
