"""What the error of the fitted model adds to the variance of a forecast's error.

It is worked out for a stand-in, red noise with the record's memory under its share of white noise,
and applied as a factor. With S for that spectrum, a term d of the baseline at the frequency ω has
a coefficient of variance S(ω) / n. A forecast h steps from t keeps r(h) of an anomaly, so it gains

    Σ S(ω) / n × |d(t + h) - r(h) d(t)|²

Those terms have also taken Σ S(ω) / n of the record's variance, and Kendall's (m (1 + ρ) + 2ρ) / n
of its persistence ρ, for m polynomial terms. Akaike's final prediction error covers the dynamics.
"""

from dataclasses import dataclass

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array
from xkoopman.fitting.fit import Fit
from xkoopman.inputs.time.seasons import Anomalies
from xkoopman.records.axis import trend_terms

_MOST_WAVES = 32  # Further harmonics count as white.


@dataclass(frozen=True)
class Widening:
    """Gives the factor on that variance."""

    anomalies: Anomalies
    persistence: float  # as it was fitted
    signal: float  # the share of the variance that is not white
    samples: float
    parameters: int  # of the dynamics, for each feature
    seasonal_terms: int

    @classmethod
    def of(cls, fit: Fit) -> "Widening | None":
        """Return None for a model whose dynamics or mean were not estimated."""
        training, memory = fit.training, fit.statistics.memory
        if fit.edit or not training.sums.center:
            return None
        window, own, anomalies = training.window, training.data.preparation, training.anomalies
        samples = (
            training.sums.count / training.sums.copies + window.span
        ) * training.sums.measured
        steps = np.clip(np.nan_to_num(memory.steps[0], nan=1), 0.1, samples / 8)
        signal = 1 - memory.noise.sum() / memory.variance.sum()
        parameters = 2 * fit.rank + (window.delays + 1) * min(fit.rank, window.features)
        seasonal_terms = len(own.baseline) - 1 + len(own.slopes) - anomalies.detrend
        return cls(anomalies, np.exp(-1 / steps), signal, samples, parameters, seasonal_terms)

    def __call__(self, times: Array, leads: Array) -> Array:
        """Return the factors at (row, lead) valid `times`, for `leads` that count from 1."""
        own, degree, n, signal = self.anomalies, self.anomalies.detrend, self.samples, self.signal
        fitted, step = self.persistence, own.clock.step
        true = min(fitted + ((degree + 1) * (1 + fitted) + 2 * fitted) / n, np.sqrt(fitted))

        def variances(angles: Array) -> Array:
            red = (1 - true**2) / (1 + true**2 - 2 * true * np.cos(angles))
            return np.asarray((signal * red + 1 - signal) / n)

        orders, waves = np.arange(degree + 1), min(self.seasonal_terms / 2, _MOST_WAVES)
        angles = 2 * np.pi * step / (own.clock.year or 1) * np.arange(1, int(waves) + 1)
        of_curves, of_waves = variances(np.pi * orders / n), 2 * variances(angles)
        of_others = (self.seasonal_terms - 2 * len(angles)) / n
        lost = min(of_curves.sum() + of_waves.sum() + of_others, thresholds.MOST_LOST_VARIANCE)

        kept, truly_kept = signal * fitted**leads, signal * true**leads
        later, now = (
            2 * trend_terms(2 * (each - own.first) / (own.last - own.first) - 1, degree)
            for each in (times, times - leads * step)
        )
        added = (later - kept[:, None] * now) ** 2 @ (of_curves * (2 * orders + 1))[1:]
        turned = 1 + kept[:, None] ** 2 - 2 * kept[:, None] * np.cos(np.outer(leads, angles))
        added += of_curves[0] * (1 - kept) ** 2 + turned @ of_waves + (truly_kept - kept) ** 2
        error = (1 - truly_kept**2) * (1 + of_others) + added
        factors = np.maximum(error / (1 - lost) / (1 - kept**2), 1)
        return np.asarray(factors * (1 + self.parameters / n))
