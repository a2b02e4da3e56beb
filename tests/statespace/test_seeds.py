"""A seed gives the same numbers, whichever signs a processor gives a factorization."""

import numpy as np
import pytest
import xarray as xr
from signals import field

import xkoopman as xk

pytestmark = pytest.mark.filterwarnings("ignore::xkoopman.KoopmanWarning")


def drawn(data, **options):
    model = xk.fit(data, delays=2, rank=4, **options)
    paths = model.forecast(data, 4, members=3, seed=1), model.simulate(9, seed=1)
    return *paths, model.hindcast(data[:30], 2, members=2, seed=1), model.intervals()


@pytest.mark.parametrize(
    "options", [{}, {"eofs": None}, {"seasonal": 1}, {"missing": "pairwise"}, {"missing": "impute"}]
)
def test_the_signs_of_singular_vectors_and_eigenvectors_play_no_part(options, monkeypatch):
    data = field(120, (5, 8) if "eofs" not in options else (2, 3))
    if "missing" in options:
        data = data.where(np.random.default_rng(0).random(data.shape) > 0.1)
    expected, svd, eigh = drawn(data, **options), np.linalg.svd, np.linalg.eigh

    def flipped_svd(matrix, *arguments, **keywords):
        if keywords.get("compute_uv") is False:
            return svd(matrix, *arguments, **keywords)
        left, sizes, right = svd(matrix, *arguments, **keywords)
        left[..., 0] *= -1
        right[..., 0, :] *= -1
        return left, sizes, right

    def flipped_eigh(matrix):
        sizes, directions = eigh(matrix)
        directions[..., -1:] *= -1
        return sizes, directions

    monkeypatch.setattr(np.linalg, "svd", flipped_svd)
    monkeypatch.setattr(np.linalg, "eigh", flipped_eigh)
    for found, wanted in zip(drawn(data * (1 + 1e-15), **options), expected, strict=True):
        xr.testing.assert_allclose(found, wanted, atol=1e-6)
