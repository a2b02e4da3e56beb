"""The rules of thumb behind eofs="auto" and delays="auto"."""

import math

MOST_UNREDUCED_FEATURES = 32
_LADDER = (0, 1, 2, 3, 5, 7, 11, 15, 23, 31, 47, 63, 95, 127, 191, 255, 383)
_MOST_DELAYS, _MOST_ROWS = 95, 200
_MOST_ROWS_TRIED, _MOST_ROWS_FOR_LINES = 200, 400
_SAMPLES_IN_A_FIELDS_WINDOW = 6


def automatic_eofs(samples: int) -> int:
    """How many EOFs to keep of a wide field."""
    return max(1, min(4, samples // 10), min(20, round(math.sqrt(samples) / 4)))


def _within(rows: float, samples: int, runs: int, features: int) -> list[int]:
    # Each run loses a window's length, which is about twice the delays.
    most = min(rows / features - 1, samples / max(runs, 1) / 6 - 1)
    return [delays for delays in _LADDER if delays <= max(most, 0)]


def automatic_delays(samples: int, runs: int, features: int) -> int:
    """The most delays on a coarse ladder that keep the matrices well below the sample count."""
    rows = 0.5 * math.sqrt(samples) * features**0.25
    rows = min(_MOST_ROWS, max(rows, min(_SAMPLES_IN_A_FIELDS_WINDOW * features, samples / 12)))
    if samples >= 20 * features:  # without a delay, one feature cannot show an oscillation
        rows = max(rows, 2 * features)
    return min(_within(rows, samples, runs, features)[-1], _MOST_DELAYS)


def delays_to_try(samples: int, runs: int, features: int) -> list[int]:
    """The rule's delays, and about half, twice and three times as many where they fit."""
    rule = automatic_delays(samples, runs, features)
    possible = _within(min(_MOST_ROWS_TRIED, samples / 8), samples, runs, features)
    others = {
        max((delays for delays in possible if delays + 1 <= factor * (rule + 1)), default=rule)
        for factor in (2, 3)
    }
    # Short windows predict a field's next step well, and its next year badly.
    shorter = [rule // 2] if features <= 2 and rule > 2 else []
    return sorted({*shorter, rule, *(delays for delays in others if delays > rule)})


def twice_the_delays(delays: int, samples: int, runs: int, features: int) -> int | None:
    """The next window to try for sharp spectral lines, if the matrices allow one."""
    possible = _within(min(_MOST_ROWS_FOR_LINES, samples / 8), samples, runs, features)
    return max((each for each in possible if delays < each <= 2 * delays + 1), default=None)
