"""Least squares on a survey: for each column, a level for each season and a slope for each term."""

import numpy as np

from xkoopman.numerics import arrays
from xkoopman.numerics.arrays import Array, reciprocal
from xkoopman.numerics.survey import Survey

_MOST_LONE_VALUES = 0.25
_CACHED_VALUES = 2**16


def regress(survey: Survey) -> tuple[Array, Array, Array]:
    """The levels, which are NaN for a season with no data; the slopes; and the variance left."""
    width, dtype = len(survey.alive), survey.shift.dtype
    found = (
        # A climatology is large, and need be no finer than the sums that give it.
        np.empty((survey.seasons, width), survey.response.dtype if survey.seasons > 1 else dtype),
        np.empty((survey.terms, width), dtype),
        np.empty(width),
    )
    null = 1e-5 if survey.exposure.dtype == np.float32 else 1e-10
    step = max(_CACHED_VALUES // survey.seasons, 16)
    for start in range(0, width, step):
        cut = slice(start, start + step)
        for whole, part in zip(found, _regress(survey.columns(cut), null), strict=True):
            whole[..., cut] = part
    return found


def _regress(survey: Survey, null: float) -> tuple[Array, Array, Array]:
    seasons, terms = survey.seasons, survey.terms
    counts, totals = survey.exposure[:seasons], survey.response[:seasons]
    per_value = reciprocal(counts)
    levels = totals * per_value
    residual = survey.squares - np.einsum("sc,sc->c", levels.conj(), totals).real
    slopes = np.zeros((terms, len(survey.alive)), levels.dtype)
    if terms:
        rest = survey.exposure[len(survey.response) :]
        term_totals = rest[: terms * seasons].reshape(terms, seasons, -1)
        products = rest[terms * seasons :].reshape(terms, terms, -1)
        normal = products - np.einsum("isc,jsc->ijc", term_totals, term_totals * per_value)
        cross = survey.response[seasons : seasons + terms] - (term_totals * levels).sum(axis=1)
        sizes, axes = np.linalg.eigh(normal.transpose(2, 0, 1))
        floor = null * np.einsum("iic->c", products)[:, None]
        inverse = axes * reciprocal(sizes, sizes > floor)[:, None] @ axes.swapaxes(1, 2)
        slopes = (inverse @ cross.T[..., None])[..., 0].T
        for means, slope in zip(term_totals * per_value, slopes, strict=True):
            levels -= means * slope
        residual = residual - (slopes.conj() * cross).real.sum(axis=0)
    variance = np.where(residual > arrays.NULL_VARIANCE * survey.squares, residual, 0)
    if seasons > 1:  # a season's only value is its own mean, and leaves no anomaly
        variance = variance * ((counts == 1).sum(axis=0) <= _MOST_LONE_VALUES * survey.count)
    levels += survey.shift
    if not counts.all():
        levels[(counts == 0) & survey.alive] = np.nan
    return levels, slopes, variance / np.maximum(survey.count, 1)
