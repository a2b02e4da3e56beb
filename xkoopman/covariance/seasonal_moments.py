"""The window's Gram matrices through the year: the covariances of a cyclostationary process.

    gram(θ) = Σₖ Gₖ exp(ikθ),    |k| ≤ 2H

θ is the phase of the year. Each Gₖ follows from sums of the channels times H harmonics.
"""

import numpy as np

from xkoopman.arrays import Array, harmonics
from xkoopman.covariance.kernel import LaggedSums
from xkoopman.covariance.moments import Moments, all_products
from xkoopman.covariance.window import Part


class SeasonalMoments:
    """Gram matrices at some even `phases` of the window's first sample.

    They are weighted by how often each phase occurs. Their mean, times any product of two
    harmonics, is then exactly that mean over the record's windows.
    """

    def __init__(self, annual: Moments, phase_step: float) -> None:
        """`phase_step` is the angle by which the year advances in one step."""
        sums, origin = annual.sums, annual.origin
        assert isinstance(sums, LaggedSums)
        window = self.window = annual.window
        count, span, channels = window.harmonics, window.span, window.channels
        self.phase_step, self.is_real = phase_step, annual.is_real
        self.phases = np.linspace(0, 2 * np.pi, 10 * count + 2, endpoint=False)
        shape = span, 2 * count + 1, channels + 1
        products = all_products(sums).reshape(*shape, *shape) / sums.count[0]
        levels = annual.mean(Part(slice(0, span), slice(0, channels))).reshape(span, -1) - origin

        def weights(order: int) -> Array:
            """Return the mix of each position's harmonics that is e^{i order θ} at the first."""
            mix = np.zeros(2 * count + 1, complex)
            mix[max(2 * abs(order) - 1, 0)] = 1
            mix[2 * abs(order)] += 1j * np.sign(order)
            return np.outer(np.exp(-1j * order * phase_step * np.arange(span)), mix)

        self._orders, terms, densities = np.arange(-2 * count, 2 * count + 1), [], []
        for order in self._orders.tolist():
            right = int(np.clip(order, -count, count))
            term = np.einsum("aj,ajcbkd->acbkd", weights(right - order), products)
            term = np.einsum("acbkd,bk->acbd", term, weights(right).conj())
            densities.append(term[0, -1, 0, -1])
            term = term[:, :-1] - levels[:, :, None, None] * term[:, -1:]
            terms.append(term[..., :-1] - levels.conj() * term[..., -1:])
        self._terms = np.array(terms)
        self._waves = np.exp(1j * self.phases[:, None] * self._orders)
        self.density: Array = (self._waves @ densities).real

    def gram(self, left: Part, right: Part) -> Array:
        """Return the weighted mean product of two parts, as (phase, left entry, right entry)."""
        terms = self._terms[:, left.positions, left.channels, right.positions, right.channels]
        grams = np.tensordot(self._waves, terms, 1).reshape(-1, left.size, right.size)
        return np.asarray(grams.real if self.is_real else grams)

    def harmonics(self, position: float) -> Array:
        """Return the harmonics φ at a position of the window, as (phase, harmonic)."""
        return harmonics(self.phases + position * self.phase_step, self.window.harmonics)

    def regress(self, position: float, targets: Array, sources: Array) -> Array:
        """Return the Bⱼ of target = Σ φⱼ Bⱼ source, from both sides' Grams with one instrument."""
        waves = self.harmonics(position)
        count, size = waves.shape[1], sources.shape[1]
        cross = np.einsum("qk,qtz->tkz", waves, targets).reshape(targets.shape[1], -1)
        normal = np.einsum("qj,qk,qsz->jskz", waves, waves, sources).reshape(count * size, -1)
        coefficients = cross @ np.linalg.pinv(normal, rcond=1e-11)
        return np.asarray(coefficients.reshape(-1, count, size).swapaxes(0, 1))

    def smooth(self, position: float, values: Array) -> Array:
        """Return the harmonics of a quantity, from its weighted (phase, ...) `values`."""
        columns = values.reshape(len(values), -1, 1)
        flat = self.regress(position, columns, self.density[:, None, None])
        return flat.reshape(-1, *values.shape[1:])
