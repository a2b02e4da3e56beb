"""What a forecast needs of a fit, with or without seasons."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xkoopman.numerics.arrays import Array
from xkoopman.numerics.filters import Filter, Readout


class Predictor(Protocol):
    """Times are those of the last sample that a forecast uses, on the clock's scale."""

    @property
    def filter(self) -> Filter:
        """From the latest samples to a state."""

    def expected(self, states: Array, times: Array, leads: int) -> Array:
        """(member, row, mode) states to (member, row, lead, feature) samples."""

    def seasons(self, times: Array, leads: int) -> Array:
        """(row, lead): the season of the innovations form that each lead lies in."""


@dataclass(frozen=True)
class SteadyPredictor:
    """The same dynamics all year."""

    filter: Filter
    readout: Readout

    def expected(self, states: Array, times: Array, leads: int) -> Array:
        return self.readout(states, leads)

    def seasons(self, times: Array, leads: int) -> Array:
        return np.zeros((len(times), leads), int)
