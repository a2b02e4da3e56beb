"""Refusals of bad values. Lazy results raise them from within their tasks."""

from collections.abc import Iterable

import numpy as np

from xkoopman.errors import DataError
from xkoopman.numerics.arrays import Array
from xkoopman.numerics.extremes import Extremes


def refuse_value(value: float, subject: str, place: str) -> None:
    """Refuse an infinity or a fill value."""
    if np.isinf(value):
        raise DataError(
            f"{subject} holds an infinite value ({value}) {place}. Mark infinities as missing "
            "with data.where(np.isfinite(data))."
        )
    keep = f"data {'<' if value > 0 else '>'} {0.99 * value:.4g}"
    raise DataError(
        f"{subject} holds {value:.6g} {place}, which looks like an undeclared fill value. Set "
        f"such values to NaN with data.where({keep})."
    )


def refuse_culprits(variables: Iterable[Extremes]) -> None:
    """Refuse bad values where their labels are not at hand."""
    for extremes in variables:
        if culprit := extremes.culprit():
            refuse_value(culprit.value, "The data", f"at time step {culprit.index[1]}")


def refuse_missing(missing: Array) -> None:
    """Refuse, for missing="raise", if any of `missing` is set."""
    if missing.any():
        raise DataError(
            'The data has missing values (NaN), and missing="raise". Use missing="auto", "skip" '
            'or "fill", or fill them yourself.'
        )
