"""The rules behind eofs="auto" and delays="auto"."""

import math

MOST_UNREDUCED_FEATURES = 32
_LADDER = (0, 1, 2, 3, 5, 7, 11, 15, 23, 31, 47, 63, 95)
_MOST_ROWS = 200


def automatic_eofs(samples: int) -> int:
    """How many EOFs to keep of a wide field."""
    return max(1, min(4, samples // 10), min(20, round(math.sqrt(samples) / 4)))


def automatic_delays(samples: int, runs: int, features: int) -> int:
    """The most delays on a coarse ladder that keep the matrices well below the sample count."""
    rows = min(_MOST_ROWS, 0.5 * math.sqrt(samples) * features**0.25)
    if samples >= 20 * features:  # without a delay, one feature cannot show an oscillation
        rows = max(rows, 2 * features)
    # Each run loses a window's length, which is about twice the delays.
    most = min(rows / features - 1, samples / max(runs, 1) / 6 - 1)
    return max(delays for delays in _LADDER if delays <= max(most, 0))
