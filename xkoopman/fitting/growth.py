"""Telling a mode that truly grows from one that grows by accident."""

import numpy as np

from xkoopman.fitting.replicates import leaving_out_blocks
from xkoopman.fitting.state import Solved, State
from xkoopman.numerics import jackknife
from xkoopman.numerics.arrays import Array, adjoint, diagonal
from xkoopman.numerics.moments import Moments

_SURE = 0.99
_ROUNDING = 1e-9


def grows_by_accident(state: State, solved: Solved, moments: Moments) -> Array:
    """Mark the growing modes whose growth cannot be told from none.

    True growth shows in the record: the mode's own amplitude rises at least half as fast as its
    eigenvalue says. It also survives leaving out any block.
    """
    moduli, window = np.abs(solved.eigenvalues), state.window
    growing = moduli > 1 + _ROUNDING
    if not growing.any():
        return growing
    now, later = (
        diagonal(solved.left @ moments.gram(part, part)[0] @ adjoint(solved.left))
        for part in (window.now, window.next)
    )
    true = growing & (later >= now * moduli)
    if true.any() and len(state.sums) >= jackknife.FEWEST_BLOCKS:
        replicates, counts = leaving_out_blocks(state, solved)
        widths = jackknife.scatter(solved.eigenvalues, replicates, counts, np.inf, _SURE).growth
        true[true] = np.log(moduli[true]) > widths[true]
    return np.asarray(growing & ~true)


def held_neutral(state: State, solved: Solved, moments: Moments) -> Array:
    """The eigenvalues that forecasts use."""
    accidental = grows_by_accident(state, solved, moments)
    return np.asarray(solved.eigenvalues / np.where(accidental, np.abs(solved.eigenvalues), 1))
