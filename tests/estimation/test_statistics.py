"""The paper's results, error bars, automatic choices and warnings."""

import numpy as np
import paper
import pytest
import xarray as xr
from reference import distance
from signals import POLES, ar2, labelled, mixed, noisy

import xkoopman as xk

LIMITS = [
    (0.05, 0.12),
    (0.10, 0.5),
    (0.06, 0.5),
    (0.12, 0.45),
    (0.12, 0.28),
    (0.3, 7),
    (0.07, 0.15),
]


def observed(seed, steps=4000):
    return labelled(noisy(ar2(steps, seed), 1, seed))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "limits"), list(zip(paper.EXPERIMENTS, LIMITS, strict=True)))
def test_the_papers_experiments(name, limits):
    robust, standard = paper.median_errors(paper.EXPERIMENTS[name], seeds=10)
    assert robust <= limits[0]
    assert standard >= limits[1]


def test_the_robust_error_falls_as_the_root_of_n():
    lengths = [2000, 20_000, 200_000]

    def errors(steps, seed):
        gram = observed(seed, steps).koopman.gram(delays=10)
        return [distance(gram.solve(2, method=m).eigenvalues, POLES) for m in ("robust", "edmd")]

    medians = np.array(
        [np.median([errors(n, seed) for seed in range(30)], axis=0) for n in lengths]
    )
    robust, edmd = np.polyfit(np.log(lengths), np.log(medians), 1)[0]
    assert robust == pytest.approx(-0.5, abs=0.1)
    assert abs(edmd) < 0.05


def coverage(models):
    truth = {"growth_rate": np.log(0.95), "frequency": 0.3 / (2 * np.pi)}
    found = xr.concat([model.intervals().sel(mode=0) for model in models], "seed")
    assert np.isfinite(found.growth_rate).all()
    return [((found[k][:, 0] < v) & (v < found[k][:, 1])).mean().item() for k, v in truth.items()]


@pytest.mark.slow
def test_intervals_cover_the_truth():
    shares = coverage(observed(seed).koopman.fit(delays=15, rank=2) for seed in range(200))
    assert all(0.9 <= share <= 0.99 for share in shares), shares


@pytest.mark.slow
def test_intervals_of_an_ensemble_of_short_runs_cover_the_truth():
    def ensemble(seed):
        return xr.DataArray(
            observed(seed, 16_000).values.reshape(40, 400)[:, :100], dims=("run", "time")
        )

    shares = coverage(
        ensemble(seed).koopman.fit(delays=10, rank=2, realizations="run") for seed in range(100)
    )
    assert all(0.88 <= share <= 0.995 for share in shares), shares


def test_intervals_hold_the_estimate_and_widen_with_the_level():
    data = labelled(mixed(3000, 4))
    model = data.koopman.fit(delays=3, rank=4)
    narrow, wide = model.intervals(0.5), model.intervals(0.99)
    assert narrow.bound.values.tolist() == ["lower", "upper"]
    for name in ("growth_rate", "frequency", "period", "decay_time"):
        rising = [
            wide[name][:, 0],
            narrow[name][:, 0],
            model.spectrum[name],
            narrow[name][:, 1],
            wide[name][:, 1],
        ]
        assert (np.diff(rising, axis=0) > 0).all()
    xr.testing.assert_allclose(
        data.chunk(time=77).koopman.fit(delays=3, rank=4).intervals(0.5), narrow
    )
    with pytest.raises(xk.DataError, match="level"):
        model.intervals(95)


def test_an_interval_that_reaches_zero_gives_an_infinite_time():
    bounds = (
        labelled(noisy(ar2(1000), 1.5))
        .koopman.fit(delays=8, rank=2)
        .intervals(1 - 1e-15)
        .sel(mode=0)
    )
    assert bounds.growth_rate[1] > 0 == bounds.frequency[0]
    assert bounds.decay_time[1] == bounds.period[1] == np.inf
    assert 0 < bounds.decay_time[0] < 20


@pytest.mark.filterwarnings("ignore:A mode grows")
@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (observed(0), {"delays": 15, "rank": 9}, "cannot be matched"),
        (observed(0, 300), {"delays": 11, "rank": 7}, "may be noise"),
        (
            observed(0, 300),
            {"delays": 20, "rank": 2, "dual": xk.Dual(source=labelled(ar2(300)))},
            "too few or too short",
        ),
    ],
)
def test_doubtful_intervals_are_unbounded(data, options, message):
    model = data.koopman.fit(**options)
    with pytest.warns(xk.KoopmanWarning, match=message):
        assert np.isinf(model.intervals().growth_rate).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulate", "rank", "limit"),
    [
        (lambda seed: (observed(seed), POLES), 2, 0.012),
        (lambda seed: xk.datasets.linear_system(seed=seed), 4, 0.05),
    ],
)
def test_a_bare_fit_finds_the_rank(simulate, rank, limit):
    fits = [(data.koopman.fit(), truth) for data, truth in map(simulate, range(40))]
    assert np.mean([model.rank == rank for model, _ in fits]) >= 0.9
    assert np.median([distance(model.eigenvalues, truth) for model, truth in fits]) <= limit


def test_a_bare_fit_of_the_simulated_ocean():
    data, truth = xk.datasets.ocean()
    model = data.koopman.fit()
    assert distance(model.eigenvalues, truth) < 0.02
    assert f"rank=4 (auto), delays={model.delays} (auto), eofs={model.n_eofs} (auto)" in repr(model)


def test_edmd_has_an_automatic_rank_too():
    assert labelled(mixed(4000, 8)).koopman.fit(method="edmd").rank == 4


def test_automatic_delays_fit_between_gaps():
    data = observed(0, 20_000)
    data[::25] = np.nan
    model = data.koopman.fit()
    assert model.gram.n_samples > 10_000
    assert distance(model.eigenvalues, POLES) < 0.03


@pytest.mark.parametrize("options", [{}, {"rank": 1}, {"method": "edmd"}])
@pytest.mark.parametrize("shape", [(3000,), (2000, 4), (1000, 10, 10)])
def test_white_noise_is_warned_of(shape, options):
    with pytest.warns(xk.KoopmanWarning, match="Nothing stands above noise"):
        labelled(noisy(np.zeros(shape))).koopman.fit(**options)


def test_a_rank_that_makes_noise_grow_is_warned_of():
    with pytest.warns(xk.KoopmanWarning, match=r"grows.*rank=2"):
        model = observed(0).koopman.fit(delays=15, rank=16)
    assert model.spectrum.growth_rate.max() > 0


def test_a_crowded_dual_is_warned_of():
    with pytest.warns(xk.KoopmanWarning, match="dual has 120 rows for 260 samples"):
        labelled(mixed(300, 6)).koopman.fit(delays=19, rank=4)


def test_real_modes_persist_in_a_scan():
    gram = observed(0, 20_000).koopman.gram(delays=20)
    scan = gram.scan(range(2, 11))
    real = abs(scan.eigenvalue - xr.DataArray(POLES, dims="pole")).min("pole") < 0.02
    assert (scan.stable & real).sum("mode").values.tolist() == [0] + [2] * 8
    assert (scan.stable & ~real).sum() < 0.5 * (scan.period.notnull() & ~real).sum()
    xr.testing.assert_allclose(
        scan.drop_vars("stable").sel(rank=2, mode=[0, 1], drop=True), gram.solve(2).spectrum
    )
    for bad in ([], 4, [0], [22]):
        with pytest.raises(xk.DataError, match="ank"):
            gram.scan(bad)


@pytest.mark.parametrize("name", ["rotation", "linear_system", "stuart_landau", "ocean"])
def test_simulations_are_seeded(name):
    simulate = getattr(xk.datasets, name)
    xr.testing.assert_identical(simulate(50, seed=1).data, simulate(50, seed=1).data)
    assert not simulate(50, seed=1).data.equals(simulate(50, seed=2).data)
