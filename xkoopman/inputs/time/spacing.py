"""The step and the runs of a sorted sequence of ticks, in memory that its length does not set."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from xkoopman.arrays import Array
from xkoopman.errors import Advice, DataError, Phrase

# Stamps may be off by 1% of a step each, so a difference may be off by 2%.
JITTER = 0.022
_PIECE = 2**18
_FEWEST_SINGLE_STEPS = 0.1
_MOST_ODD_GAPS = 0.05
_STEPS_AT_ANOTHER_RATE = 30


def _differences(ticks: Array) -> Iterator[tuple[int, Array]]:
    wide = float if ticks.dtype.kind == "f" else np.int64
    for start in range(0, len(ticks) - 1, _PIECE):
        yield start, np.diff(ticks[start : start + _PIECE + 1].astype(wide, copy=False))


def extreme_steps(ticks: Array) -> tuple[float, float]:
    """The lowest and the highest difference between neighbours."""
    found = [(float(steps.min()), float(steps.max())) for _, steps in _differences(ticks)]
    return min((low for low, _ in found), default=math.inf), max(
        (high for _, high in found), default=0
    )


def rounding(ticks: Array) -> float:
    """How far the ticks' own type may move a difference."""
    return float(np.spacing(np.abs(ticks[[0, -1]]).max())) if ticks.dtype.kind == "f" else 0.0


def typical_step(ticks: Array, tolerance: float) -> tuple[float, float]:
    """The mean of the shortest differences, and its uncertainty."""
    lowest, highest = extreme_steps(ticks)
    limit = (lowest + rounding(ticks)) * (1 + tolerance) / (1 - tolerance) + rounding(ticks)
    total, count = float(ticks[-1].item() - ticks[0].item()), len(ticks) - 1
    if highest > limit:
        total, count, highest = 0.0, 0, lowest
        for _, steps in _differences(ticks):
            single = steps[steps <= limit]
            total, count = total + float(single.sum()), count + len(single)
            highest = max(highest, float(single.max(initial=0)))
    return total / count, (highest - lowest) / math.sqrt(count) + rounding(ticks) / count


def tidy(step: float, uncertainty: float, units: tuple[float, ...]) -> float:
    """The simplest number within `uncertainty` of `step`: first a whole count of some unit."""
    candidates = [round(step / unit) * unit for unit in units]
    candidates += [float(f"{step:.1g}"), 1 / max(round(1 / step), 1)]
    candidates += [float(f"{step:.{digits}g}") for digits in range(2, 15)]
    return next(each for each in candidates if abs(each - step) <= uncertainty + 1e-13 * step)


_LOCAL_DAYS = (
    "Days that are an hour off are those of a time zone: convert the stamps with tz_convert."
)


def breaks(ticks: Array, step: float, tolerance: float) -> tuple[Array, Array]:
    """The rows that are not one step after the row before, and how many steps they are."""
    slack = tolerance * step + rounding(ticks)
    rows, sizes = [np.empty(0, int)], [np.empty(0)]
    for start, steps in _differences(ticks):
        if steps.min() < step - slack or steps.max() > step + slack:
            found = np.flatnonzero(np.abs(steps - step) > slack)
            rows.append(found + start + 1)
            sizes.append(steps[found] / step)
    return np.concatenate(rows), np.concatenate(sizes)


def refuse_irregular(
    rows: Array, sizes: Array, length: int, tolerance: float, stamp: Callable[[int], str]
) -> None:
    """Refuse `breaks` that are not just gaps in an even axis."""
    odd = np.abs(sizes - np.round(sizes)) > 2 * tolerance
    short_and_odd = odd & (sizes < 10)
    same_rate = (np.diff(rows) == 1) & (np.abs(np.diff(sizes)) <= 2 * tolerance * sizes[1:])
    streaks = np.diff(np.flatnonzero(np.concatenate([[True], ~same_rate, [True]])))
    uneven = (sizes < 1).any() or short_and_odd.sum() > max(1, _MOST_ODD_GAPS * length)
    single = 1 - len(rows) / (length - 1)
    if single < _FEWEST_SINGLE_STEPS or (uneven and single < 0.5):
        first = np.setdiff1d(np.arange(1, length), rows).min(initial=length - 1)  # the odd one out
    elif uneven:
        first = rows[((sizes < 1) | short_and_odd).argmax()]
    elif streaks.max() >= _STEPS_AT_ANOTHER_RATE:
        first = rows[streaks[: streaks.argmax()].sum()]
    else:
        return
    raise DataError(
        f"The time axis is irregular: the step from {stamp(first - 1)} to {stamp(first)} does not "
        "fit the others.",
        Advice("Resample it to one step {},", Phrase("with data.resample(...)")),
        "assign even stamps if only the labels are off, or select a part that is evenly spaced.",
        *[_LOCAL_DAYS] * bool(np.isclose(abs(sizes - 1), 1 / 24).mean() > 0.5),
    )
