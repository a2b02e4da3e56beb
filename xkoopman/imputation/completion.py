"""Completing a series: by an autoregression of its features, or of their common factors."""

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array
from xkoopman.imputation.autoregression import Holes
from xkoopman.imputation.factors import fitted_factors


def completed(values: Array, follows: Array, cells: int, factors: int) -> tuple[Array, float]:
    """Return (row, channel) `values` with a draw in each hole, and the share that was measured.

    The first channels are the data's `cells`, and the others those of a forcing or a source.
    `follows` says whether a row comes one step after the one before. The seed is fixed.
    """
    random, (data, others) = np.random.default_rng(0), np.split(values, [cells], axis=1)
    if not _is_a_network(data):
        holes = Holes(values, follows)
        return holes.filled(random), float(holes.measured_shares[:cells].mean())
    model = fitted_factors(data, min(factors, cells // 2), random)
    count = model.loadings.shape[1]
    holes = Holes(np.hstack([model.scores(data, random), others]), follows)
    scores, others = np.split(holes.filled(random), [count], axis=1)
    # What the factors leave of each cell is red noise. The cells are laid end to end, as runs.
    common, spread = model.common_part(scores), np.sqrt(model.noise)
    rest = Holes(((data - common) / spread).T.reshape(-1, 1), np.tile(follows, cells))
    drawn = common + rest.as_red_noise(random).reshape(cells, -1).T * spread
    series = np.hstack([np.where(np.isnan(data), drawn, data), others])
    return series, float(holes.measured_shares[:count].mean())


def _is_a_network(values: Array) -> bool:
    """Return whether the features are too many, or too short, to be regressed on each other."""
    present, cells = ~np.isnan(values), values.shape[1]
    if cells > thresholds.MOST_UNREDUCED_FEATURES:
        return True
    live = present[np.asarray(present.any(axis=1))]
    return cells > 1 and bool(live.mean(axis=0).min() < thresholds.LEAST_REGRESSED_SHARE)
