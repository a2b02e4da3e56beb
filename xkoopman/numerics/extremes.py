"""Finding infinities, and fill values that were never decoded, from a variable's extremes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xkoopman.numerics.arrays import Array

_COMMON_FILLS = np.array(
    [
        *(99.9, 99.99, 999, 999.9, 9999, 9999.9, 99999, 999999, 9.99e8),
        *(32766, 32767, 32768, 65535, 2147483647, 9.999e20),
        *10.0 ** np.arange(9, 33),
    ]
)
_HUGE = 1e33


@dataclass(frozen=True)
class Suspect:
    """A value that may not be a measurement, and the index of its first place."""

    value: float
    index: tuple[int, ...]
    certain: bool


@dataclass(frozen=True)
class Extremes:
    """The suspects in a variable, and the range of its other values."""

    low: float
    high: float
    suspects: tuple[Suspect, ...] = ()

    @classmethod
    def of(cls, values: Array, corner: Sequence[int]) -> "Extremes":
        """Inspect the `values` that start at index `corner`."""
        if np.iscomplexobj(values):
            return merge([cls.of(part, corner) for part in (values.real, values.imag)])
        suspects: list[Suspect] = []

        def set_aside(found: Array, certain: bool) -> Array:
            local = np.unravel_index(found.argmax(), found.shape)
            index = tuple(int(a + b) for a, b in zip(corner, local, strict=True))
            suspects.append(Suspect(float(values[local]), index, certain))
            return np.where(found, np.nan, values)

        while True:
            low, high = (float(pick.reduce(values, axis=None)) for pick in (np.fmin, np.fmax))
            odd = [value for value in (low, high) if _looks_like_fill(value)]
            if not odd:
                return cls(low, high, tuple(suspects))
            huge = np.isfinite(odd[0]) and abs(odd[0]) >= _HUGE
            found = np.abs(values) >= np.float64(_HUGE) if huge else values == odd[0]
            values = set_aside(found, certain=abs(odd[0]) >= _HUGE)

    def culprit(self) -> Suspect | None:
        """The first suspect that is certain, or further from the rest than their whole range."""
        for suspect in sorted(self.suspects, key=lambda suspect: suspect.index):
            distance = max(self.low - suspect.value, suspect.value - self.high)
            if suspect.certain or distance > self.high - self.low:
                return suspect
        return None


def merge(parts: Sequence[Extremes]) -> Extremes:
    """The extremes of several pieces of one variable."""
    first: dict[float, Suspect] = {}
    for suspect in sorted((s for part in parts for s in part.suspects), key=lambda s: s.index):
        first.setdefault(max(-_HUGE, min(suspect.value, _HUGE)), suspect)
    return Extremes(
        float(np.fmin.reduce([part.low for part in parts])),
        float(np.fmax.reduce([part.high for part in parts])),
        tuple(first.values()),
    )


def _looks_like_fill(value: float) -> bool:
    return abs(value) >= _HUGE or bool((np.abs(abs(value) / _COMMON_FILLS - 1) < 6e-8).any())
