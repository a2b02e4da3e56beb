"""Cells without variance or weight, which must change nothing in the others."""

import pickle
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from signals import labelled, mixed, months, noisy, red, stations

import xkoopman as xk


def beside(data, *columns):
    """The data with further cells in front of its own."""
    return labelled(np.column_stack([*columns, data.values]), data.time)


def results(model, data, forcing=None):
    driven = {} if forcing is None else {"forcing": forcing}
    growth = model.optimal_growth(3)
    return {
        "spectrum": model.spectrum,
        "intervals": model.intervals(),
        "memory": model.memory(),
        "modes": model.modes,
        "eigenfunctions": model.eigenfunctions(data, **driven),
        "causal": model.eigenfunctions(data, causal=True, **driven),
        "reconstruct": model.reconstruct(data, **driven),
        "smooth": model.smooth(data, **driven),
        "forecast": model.forecast(data[:-5], 3, **driven),
        "hindcast": model.hindcast(data, 2, **driven),
        "spread": model.spread(data, 3),
        "power": model.power_spectrum([0.01, 0.2]),
        "propagate": model.propagate(model.modes.sel(mode=0).real, 2),
        **growth._asdict(),
    }


def assert_unchanged(found, expected, added, rank_is_given=False):
    for name, result in found.items():
        # With a given rank, rounding can change the draws behind simulated bounds.
        if rank_is_given and name == "intervals" and "simulation" in result.method:
            xr.testing.assert_allclose(result.growth_rate, expected[name].growth_rate, atol=0.01)
            continue
        own = result.isel(a=slice(added, None), missing_dims="ignore")
        try:
            xr.testing.assert_allclose(own, expected[name], rtol=1e-6, atol=1e-7)
        except AssertionError as error:
            raise AssertionError(name) from error


FITS = [
    {},
    {"delays": 2, "rank": 4},
    {"delays": 2, "rank": 4, "eofs": 4, "standardize": "feature"},
    {"eofs": 4, "deseasonalize": True, "detrend": True},
    {"delays": 1, "rank": 4, "seasonal": 1},
    {"delays": 2, "rank": 4, "missing": "pairwise"},
    {"delays": 2, "rank": 4, "missing": "pairwise", "eofs": 4},
    {"delays": 2, "rank": 4, "missing": "skip", "dual": xk.Dual(gap=2, powers=2)},
    {"delays": 0, "rank": None, "method": "edmd", "missing": "fill"},
    {"delays": 2, "rank": 4, "forcing": labelled(red(700, 0.5, 9), months(700), "push")},
]


@pytest.mark.slow
@pytest.mark.parametrize("options", FITS, ids=lambda options: " ".join(options))
@settings(max_examples=4, phases=[Phase.generate])
@given(
    kinds=st.lists(
        st.sampled_from(["zero", "constant", "empty", "weightless"]), min_size=1, max_size=4
    ),
    holes=st.sampled_from(["none", "steps", "values"]),
    chunks=st.sampled_from([None, 97]),
    seed=st.integers(0, 7),
)
def test_no_result_of_the_other_cells_changes(options, kinds, holes, chunks, seed):
    random, data = np.random.default_rng(seed), labelled(mixed(700, 5, seed=seed) + 3, months(700))
    if holes != "none":
        present = random.random((700, 5 if holes == "values" else 1)) > 0.01
        data = data.where(np.broadcast_to(present, data.shape))
    stray = np.where(random.random(700) > 0.2, noisy(2 * data.values[:, 0], seed=seed), np.nan)
    columns = {"zero": 0.0, "constant": 3.3, "empty": np.nan, "weightless": stray}
    wider = beside(data, *(np.broadcast_to(columns[kind], 700) for kind in kinds))
    weights = xr.DataArray([kind != "weightless" for kind in kinds] + [1, 2, 1, 1, 3], dims="a")
    wider = wider.chunk(time=chunks) if chunks else wider
    outcomes = []
    for each, areas in ((data, weights[-5:]), (wider, weights)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = each.koopman.fit(**options, weights=areas)
            said = [str(warning.message) for warning in caught]
            outcomes.append((said, results(model, each, options.get("forcing"))))
        assert all(warning.category is xk.KoopmanWarning for warning in caught)
    assert outcomes[1][0] == outcomes[0][0]
    assert_unchanged(outcomes[1][1], outcomes[0][1], len(kinds), "rank" in options)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", ["zeros", "ten months"])
def test_stations_beside_one_without_variance(kind, seed):
    data, options = stations(seed), {"deseasonalize": kind != "zeros"}
    brief = np.where(np.arange(2000) < 10, data.values[:, 0], np.nan)
    wider = beside(data, np.zeros(2000) if kind == "zeros" else brief)
    with warnings.catch_warnings(action="ignore", category=xk.KoopmanWarning):
        found, expected = (results(x.koopman.fit(**options), x) for x in (wider, data))
    assert_unchanged(found, expected, 1)
    np.testing.assert_array_equal(found["spread"][:, 0], 0 if kind == "zeros" else np.nan)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("eofs", [None, 3])
@pytest.mark.parametrize("weights", ["coslat", xr.DataArray([0, 1, 1, 1, 0], dims="lat")])
def test_a_weightless_cell_keeps_its_own_size(weights, eofs, seed, tmp_path):
    data = stations(seed).rename(a="lat").assign_coords(lat=np.linspace(-90, 90, 5))
    data.koopman.fit(delays=2, rank=2, weights=weights, eofs=eofs, remainder="white").to_netcdf(
        tmp_path / "m.nc"
    )
    model, size = xk.open_model(tmp_path / "m.nc"), data.std("time")
    np.testing.assert_allclose(model.spread(data, 60)[-1], size, rtol=0.05)
    np.testing.assert_allclose(model.simulate(20_000, seed=0).std("time"), size, rtol=0.08)
    growth = model.optimal_growth(6)
    assert growth.amplification.max() < 2
    assert (abs(growth.initial) < 3 * size).all()
    errors = model.hindcast(data, 1)[:-1, 0].values - data[1:].values
    # What the regression leaves of a weightless cell counts as white, which errs on the wide side.
    np.testing.assert_allclose(errors.std(axis=0), model.spread(data, 1)[0], rtol=0.15)


@pytest.mark.parametrize("seed", range(8))
def test_a_variable_in_tiny_units_keeps_its_own_size(seed):
    data = stations(seed) * [1, 1, 1, 1, 1e-9]
    model, size = data.koopman.fit(delays=2, rank=2), data.std("time")
    np.testing.assert_allclose(model.spread(data, 60)[-1], size, rtol=0.05)
    np.testing.assert_allclose(model.simulate(20_000, seed=0).std("time"), size, rtol=0.08)
    assert (model.smooth(data).std("time") < size).all()


def test_the_matrices_keep_a_row_for_each_cell_and_the_printout_counts_them():
    data = beside(stations(), np.zeros(2000))
    gram, plain = (x.koopman.gram(delays=1, dual=xk.Dual(powers=2)) for x in (data, stations()))
    others = np.arange(24) % 6 > 0
    np.testing.assert_allclose(gram.g0.values[others[:12]][:, others], plain.g0, atol=1e-12)
    assert not gram.g0.values[~others[:12]].any()
    assert data.koopman.fit(delays=0, rank=None, method="edmd").operator.shape == (6, 6)
    assert "5 features; 1 more without variance or weight" in repr(pickle.loads(pickle.dumps(gram)))


def test_an_update_says_that_a_constant_cell_has_begun_to_vary():
    data = beside(stations(), np.maximum(np.arange(2000) - 1900, 0) / 100)
    gram = data[:1500].koopman.gram(delays=1).update(data[1500:1800])
    with pytest.warns(xk.KoopmanWarning, match="varies in cells that had no variance"):
        gram.update(data[1800:])
