"""Finite impulse response filters, from a window of samples to a state or to the modes.

output(t) = Σₖ x(t + k) taps[k] + offset
"""

from dataclasses import dataclass

import numpy as np

from xkoopman.arrays import Array, make_contiguous


@dataclass(frozen=True)
class WindowFilter:
    """A linear map from each window of consecutive samples."""

    taps: Array  # (position, feature, output)
    offset: Array  # (output,)

    def __post_init__(self) -> None:
        make_contiguous(self)

    @classmethod
    def of(cls, matrix: Array, offset: Array, features: int) -> "WindowFilter":
        """Return the filter that applies an (output, entry) `matrix` to each window."""
        return cls(matrix.T.reshape(-1, features, len(matrix)), offset)

    def __call__(self, series: Array, follows: Array, at_end: bool) -> Array:
        """Return the (member, row, output) result for the window that starts, or ends, in each row.

        It is NaN where the window holds NaN, runs off the series, or has a row that does not follow
        the one before it.
        """
        outputs = np.full((*series.shape[:2], len(self.offset)), np.nan * self.offset)
        if (windows := len(follows) - len(self.taps) + 1) > 0:
            runs = np.cumsum(~follows)
            terms = (series[:, at : at + windows] @ tap for at, tap in enumerate(self.taps))
            placed = outputs[:, -windows:] if at_end else outputs[:, :windows]
            within_a_run = (runs[:windows] == runs[-windows:])[:, None]
            np.copyto(placed, sum(terms, self.offset), where=within_a_run)
        return outputs
