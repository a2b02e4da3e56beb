"""Where the observable f and its dual g lie within one window: the delay embedding.

|----- g(t) -----|  lag  |------ f(t) ------|
                          |------ f(t+1) -----|
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xkoopman.arrays import Array
from xkoopman.errors import Advice, DataError

MAX_PART_SIZE = 10_000
MAX_WINDOW_VALUES = 30_000


class Part(NamedTuple):
    """Some channels at some positions of the window. Its entries run over channels fastest."""

    positions: slice
    channels: slice

    @property
    def size(self) -> int:
        steps = self.positions.stop - self.positions.start
        return int(steps * (self.channels.stop - self.channels.start))


@dataclass(frozen=True)
class Window:
    """The samples from t - l - m to t + d + 1: d delays, and a dual of m delays at the lag l.

    The channels are the features x, then any forcing u, then whatever else the dual needs: the
    higher powers of x, or all the powers of a source. The dual holds the past of u too.
    """

    features: int
    delays: int
    dual_lag: int = 0  # `Dual.gap`: how far the dual ends before the observable starts
    dual_delays: int | None = None  # None: there is no dual, and so no past
    powers: int = 1
    source_features: int = 0
    forcings: int = 0
    masked: bool = False  # whether each channel has a second, which is 1 where it is present
    harmonics: int = 0  # of the year: each cos and sin has a copy of the channels and a constant
    bridges: bool = False  # whether a masked window takes absent stamps as missing values
    is_complex: bool = False  # whether x is; a complex source alone also makes the sums complex

    @property
    def has_dual(self) -> bool:
        return self.dual_delays is not None

    @property
    def past(self) -> int:
        return 0 if self.dual_delays is None else self.dual_lag + self.dual_delays

    @property
    def span(self) -> int:
        return self.past + self.delays + 2

    @property
    def channels(self) -> int:
        if self.source_features:
            return self.measured + self.source_features * self.powers
        return self.features * self.powers + self.forcings

    def channels_of(self, series: Mapping[Any, Array]) -> Array:
        """Return the features, the forcing and the dual's further channels, along the last axis."""
        base, first = (series["source"], 1) if "source" in series else (series["data"], 2)
        powers = [base**power for power in range(first, self.powers + 1)]
        others = [series["forcing"], *powers] if "forcing" in series else powers
        return np.concatenate([series["data"], *others], axis=-1) if others else series["data"]

    @property
    def measured(self) -> int:
        """The channels of x and u."""
        return self.features + self.forcings

    @property
    def summed_channels(self) -> int:
        if self.harmonics:
            return (self.channels + 1) * (2 * self.harmonics + 1)
        return self.channels * (1 + self.masked)

    def for_summed(self, factors: Array) -> Array:
        """Return a factor for each summed channel, from one for each plain channel."""
        if self.harmonics:
            return np.tile(np.append(factors, np.ones(1, factors.dtype)), 2 * self.harmonics + 1)
        masks = factors if factors.dtype == bool else np.ones_like(factors)
        return np.concatenate([factors, masks]) if self.masked else factors

    @property
    def memory(self) -> int:
        """How many recent samples a forecast starts from."""
        return max(self.delays, self.dual_delays or 0) + 1

    def samples(self, start: int, stop: int) -> Part:
        """Return the features at positions `start` to `stop`."""
        return Part(slice(start, stop), slice(0, self.features))

    def inputs(self, start: int, stop: int) -> Part:
        """Return the forcing at positions `start` to `stop`."""
        return Part(slice(start, stop), slice(self.features, self.measured))

    def both(self, start: int, stop: int) -> Part:
        """Return the features and the forcing at positions `start` to `stop`."""
        return Part(slice(start, stop), slice(0, self.measured))

    @property
    def now(self) -> Part:
        """f(t)."""
        return self.samples(self.past, self.span - 1)

    @property
    def next(self) -> Part:
        """f(t+1)."""
        return self.samples(self.past + 1, self.span)

    @property
    def dual(self) -> Part:
        """g(t), which is f(t) where there is no dual."""
        if self.dual_delays is None:
            return self.now
        first = self.features if self.source_features else 0
        return Part(slice(0, self.dual_delays + 1), slice(first, self.channels))

    @property
    def size(self) -> int:
        """The entries of the observable or of its dual, whichever has more."""
        return max(self.now.size, self.dual.size)

    def with_delays(self, delays: int) -> "Window":
        """Return the window with other delays, in the dual too."""
        return replace(self, delays=delays, dual_delays=delays if self.has_dual else None)

    @property
    def has_plain_dual(self) -> bool:
        """Whether the dual is the record's own past, right up to the observable."""
        return self.has_dual and self.dual_lag == self.powers == 1 and not self.source_features

    def check_size(self) -> None:
        """Refuse a window whose matrices would not fit in memory."""
        size, values = self.size, self.span * self.summed_channels
        if size > MAX_PART_SIZE or values > MAX_WINDOW_VALUES:
            raise DataError(
                Advice("{} features with {delays} need", self.features, delays=self.delays),
                f"matrices of {size} rows and a window of {values} values, about "
                f"{8 * values**2 / 1e9:,.1f} GB. The limit is {MAX_PART_SIZE} rows and "
                f"{MAX_WINDOW_VALUES} values.",
                Advice("Reduce the features with {eofs} or so, or use fewer delays,", eofs=20),
                "a shorter gap or fewer harmonics.",
            )
