"""What the rules choose or guess: it is shown, it is chosen again, and it spares explicit fits."""

import re
import warnings

import numpy as np
import pytest
import reference
import xarray as xr
from cases.short_records import dated, red
from signals import labelled, noisy

import xkoopman as xk


def two_sines(steps, seed):
    turns = 2 * np.pi * np.arange(steps)
    return dated(np.sin(turns / 100) + 0.65 * np.sin(turns / 41) + 0.35 * red(steps, 0, 9.5, seed))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.filterwarnings("ignore:A mode grows by accident")
def test_an_updated_gram_chooses_its_rank_again(seed):
    data = two_sines(12_000, seed)
    first = data[:600].koopman.gram()
    updated = first.update(data[600:]).solve()
    assert updated.rank == data.koopman.fit(delays=updated.delays).rank
    assert "rank and delays" not in repr(updated)


def test_the_printout_names_a_choice_by_cross_validation_after_saving_too(tmp_path):
    model = two_sines(600, 0).koopman.fit()
    assert "rank and delays by cross-validated forecasts" in repr(model)
    model.to_netcdf(tmp_path / "m.nc")
    assert repr(xk.open_model(tmp_path / "m.nc")) == repr(model)


@pytest.mark.parametrize("seed", range(8))
def test_a_guess_at_smoothing_is_named_and_leaves_an_explicit_fit_alone(seed):
    values = np.convolve(red(3000, 0.7, 30, seed), np.ones(12) / 12, "valid")
    x, y, z = reference.snapshots([values[:, None]], 23, 12)
    z = np.linalg.svd(z, full_matrices=False)[2]
    w, s, vh = np.linalg.svd(x @ z.T)
    with warnings.catch_warnings(action="ignore", category=xk.KoopmanWarning):
        for rank in (2, 12):
            model = dated(values).koopman.fit(delays=23, rank=rank, dual=xk.Dual(gap=12))
            operator = (w[:, :rank] / s[:rank]).T @ y @ z.T @ vh[:rank].T
            assert reference.distance(model.eigenvalues, np.linalg.eigvals(operator)) < 1e-6
    assert "by a running mean of 12 steps" in repr(model.gram)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("options", [{}, {"delays": 47, "rank": 8}, {"delays": 15, "rank": 4}])
@pytest.mark.filterwarnings("ignore::xkoopman.KoopmanWarning")
def test_the_memory_across_a_wide_gap_is_right_or_not_given(options, seed):
    periods, phases = np.array([27, 37, 55]), np.random.default_rng(seed).uniform(0, 6, 3)
    sines = np.sin(2 * np.pi * np.arange(4000)[:, None] / periods + phases).sum(axis=1)
    model = labelled(noisy(sines, 0.01, seed)).koopman.fit(dual=xk.Dual(gap=108), **options)
    memory = model.memory()
    if memory.e_folding_time.isnull():
        assert re.search("memory: +(not resolved|hidden by)", repr(model))
        assert memory.noise_fraction < 0.05
    else:
        assert memory.e_folding_time == pytest.approx(6.8, rel=0.1)


def test_a_wide_gap_gives_the_memory_where_the_modes_are_sure():
    sines = np.sin(2 * np.pi * np.arange(4000)[:, None] / [27, 37, 55]).sum(axis=1)
    model = xr.DataArray(sines, dims="time").koopman.fit(dual=xk.Dual(gap=108))
    assert model.memory().e_folding_time == pytest.approx(6.8, rel=0.02)
