"""The state-space model whose dynamics are the same all year, from the modes and the moments.

The state is the expected f, in an orthonormal basis Q of the modes. With the modes as the columns
of V, and Λ for their eigenvalues, A = (Q* V) Λ (Q* V)⁻¹, and C is the first rows of Q.
"""

import numpy as np

from xkoopman.arrays import (
    Array,
    adjoint,
    column_squares,
    fixed_rotation,
    inverse_root,
    left_inverse,
)
from xkoopman.covariance.moments import Moments
from xkoopman.estimation.forcing import InputMatrices
from xkoopman.estimation.innovations import one_window, riccati_refined
from xkoopman.estimation.predictors import state_filter
from xkoopman.statespace.modes import Modes
from xkoopman.statespace.system import StateSpace


def transition(modes: Modes, basis: Array, is_real: bool) -> Array:
    """Return A for the state `basis`* f, where the columns of `basis` are orthonormal."""
    vectors = adjoint(basis) @ modes.right
    matrix = vectors * modes.eigenvalues @ left_inverse(vectors)
    return np.asarray(matrix.real if is_real else matrix)


def one_window_model(
    moments: Moments, modes: Modes, inputs: InputMatrices, neutral: Array | bool = False
) -> StateSpace:
    """Return the model with these `modes`, for any method and dual. Its R is left at zero.

    Its K and Σ are those of a predictor that sees one window.

    The `moments` are those of the unforced part. Modes that are held `neutral` get no drift.
    """
    window, rank = moments.window, len(modes.eigenvalues)

    def as_the_data(matrix: Array) -> Array:
        return matrix.real if moments.is_real else matrix

    # A real basis gives real data real matrices.
    unit = modes.right * inverse_root(column_squares(modes.right), 0)
    spanning = np.hstack([unit.real, unit.imag]) if moments.is_real else unit
    basis = np.linalg.svd(spanning, full_matrices=False)[0][:, :rank]
    basis = basis @ fixed_rotation(basis)
    eigenvectors, to_modes = adjoint(basis) @ modes.right, left_inverse(modes.right)
    window_filter = state_filter(moments, as_the_data(eigenvectors @ to_modes))
    a = transition(modes, basis, moments.is_real)
    # This equals the basis's first rows, but keeps its relative accuracy in very small features.
    c = as_the_data(modes.right[: window.features] @ left_inverse(eigenvectors))
    sigma, gain, p = one_window(moments, window_filter.taps.reshape(-1, rank).T, a, c)
    mean = moments.mean(window.now)[0]
    drift = np.where(neutral, 0, to_modes @ (moments.mean(window.next)[0] - mean))
    return StateSpace(
        A=a[None],
        C=c[None],
        K=gain[None],
        Sigma=sigma[None],
        P=p[None],
        P_start=0 * p[None],
        R=np.zeros(window.features),
        B=as_the_data(eigenvectors @ inputs.B),
        D=as_the_data(inputs.D),
        input_mean=inputs.mean,
        lasting_inputs=inputs.lasting,
        mean=mean[: window.features],
        drift=as_the_data(eigenvectors @ drift),
        eigenvalues=modes.eigenvalues,
        eigenvectors=eigenvectors,
        window_filter=window_filter,
        is_real=not window.is_complex,
        held=np.zeros(rank, bool) | neutral,
    )


def refined(system: StateSpace) -> StateSpace:
    """Return the `one_window_model` with the K and Σ of a predictor that sees the whole past."""
    # With a forcing, P also holds what that did before the window, which no refinement can add.
    if system.B.size:
        return system
    return riccati_refined(system, system.P - system.A @ system.P @ adjoint(system.A))
