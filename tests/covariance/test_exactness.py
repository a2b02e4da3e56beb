"""Every setting against explicit X, Y and Z."""

import numpy as np
import pytest
import reference
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from signals import CountedReads, field, labelled, mixed

import xkoopman as xk
from xkoopman import capacity
from xkoopman.covariance import kernel

# Short records and full ranks are the point here, and are rightly warned of.
pytestmark = pytest.mark.filterwarnings("ignore::xkoopman.KoopmanWarning")


def record(seed, length, features, dtype):
    values = mixed(length, features, seed=seed, noise=1) + 0.5
    if dtype.startswith("complex"):
        values = values + 1j * mixed(length, features, seed=seed + 1, noise=1)
    return (values * 50 if dtype.startswith("int") else values).astype(dtype)


def assert_close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@given(
    seed=st.integers(0, 1000),
    length=st.integers(150, 900),
    features=st.integers(1, 4),
    delays=st.integers(0, 9),
    gap=st.integers(0, 3),
    dual_delays=st.none() | st.integers(0, 9),
    powers=st.integers(1, 3),
    with_source=st.booleans(),
    dtype=st.sampled_from(["float64", "float32", "int16", "complex128", "complex64"]),
    chunks=st.none() | st.tuples(st.integers(2, 400), st.integers(1, 4)),
    center=st.booleans(),
    whiten=st.booleans(),
    rank=st.none() | st.integers(1, 4),
)
def test_grams_and_eigenvalues(
    seed,
    length,
    features,
    delays,
    gap,
    dual_delays,
    powers,
    with_source,
    dtype,
    chunks,
    center,
    whiten,
    rank,
):
    values = record(seed, length, features, dtype)
    source = record(seed, length, 2, "float64") if with_source else None
    data = labelled(values).chunk(time=chunks[0], a=chunks[1]) if chunks else labelled(values)
    dual = xk.Dual(gap, dual_delays, powers, labelled(source) if with_source else None)
    gram = data.koopman.gram(delays=delays, dual=dual, center=center)
    sources = [source] if with_source else None
    matrices = reference.snapshots([values], delays, gap, dual_delays, powers, sources, center)
    assert gram.n_samples == matrices[0].shape[1]
    for found, expected in zip((gram.g0, gram.g1), reference.grams(*matrices), strict=True):
        assert found.dims == ("observable", "dual")
        assert_close(found, expected, 1e-10)
    rank = rank and min(rank, *gram.g0.shape)
    for method in ("robust", "edmd"):
        expected = reference.eigenvalues(*matrices, rank, method, whiten)
        found = gram.solve(rank, method=method, whiten=whiten).eigenvalues
        assert len(found) == len(expected)
        assert reference.distance(found, expected) < 1e-8 * max(1, np.abs(expected).max()) ** 2


@given(
    seed=st.integers(0, 1000),
    members=st.sampled_from([1, 2, 3, 12]),
    delays=st.integers(0, 5),
    holes=st.integers(0, 8),
    absent=st.integers(0, 4),
    chunks=st.none() | st.tuples(st.integers(1, 5), st.integers(3, 200)),
)
def test_gaps_and_ensembles_pool_their_runs(seed, members, delays, holes, absent, chunks):
    random = np.random.default_rng(seed)
    values = mixed(members * 260, 2, seed=seed).reshape(members, 260, 2)
    for member in values:
        member[random.integers(0, 260, holes)] = np.nan
        member[random.integers(200, 261) :] = np.nan
    stamped = np.ones(260, bool)
    stamped[random.integers(0, 260, absent)] = False
    data = xr.DataArray(values, {"time": np.arange(260)}, ("member", "time", "a")).isel(
        time=stamped
    )
    data = data.chunk(member=chunks[0], time=chunks[1]) if chunks else data
    gram = data.transpose("a", "time", "member").koopman.gram(
        delays=delays, realizations="member", missing="skip"
    )
    runs = [run for x in values for run in reference.runs_of(x, stamped & ~np.isnan(x[:, 0]))]
    matrices = reference.snapshots(runs, delays)
    assert gram.n_samples == matrices[0].shape[1]
    assert_close(gram.g1, reference.grams(*matrices)[1], 1e-10)
    assert reference.distance(gram.solve(2).eigenvalues, reference.eigenvalues(*matrices, 2)) < 1e-8


@given(
    shape=st.tuples(st.integers(1, 3), st.integers(700, 5000), st.integers(1, 5)),
    span=st.integers(2, 18),
    is_complex=st.booleans(),
)
def test_each_way_to_multiply_gives_the_lagged_products(shape, span, is_complex):
    random = np.random.default_rng(span)
    series = random.standard_normal((*shape, 2)) @ np.array([1, 1j if is_complex else 0])
    first = series[:, : shape[1] - span + 1]
    lags = [series[:, lag : lag + first.shape[1]] for lag in range(span)]
    expected = np.einsum("kptc,ptd->pkcd", lags, first.conj())
    for multiply in (kernel.products_by_lag, kernel.products_by_fft, kernel.products_by_one_fft):
        assert_close(multiply(series, first, span), expected, 1e-12)
    if span <= 8 and not is_complex:
        found = kernel.products_by_short_circles(series.real, first.real, span)
        assert_close(found, expected.real, 1e-12)


@pytest.mark.parametrize("delays", [0, 1])
def test_a_long_record_of_many_features(delays, monkeypatch):
    values, used = mixed(40_000, 64) + 285, []
    multiply = kernel.products_by_short_circles
    monkeypatch.setattr(capacity, "SHORT_CIRCLES", 30)
    monkeypatch.setattr(
        kernel, "products_by_short_circles", lambda *a: used.append(1) or multiply(*a)
    )
    gram = labelled(values).koopman.gram(delays=delays, eofs=None)
    assert used
    assert_close(gram.g1, reference.grams(*reference.snapshots([values], delays))[1], 1e-10)


@pytest.mark.parametrize("holes", [0, 700])
def test_a_record_long_enough_for_threads_and_ffts(holes):
    values = mixed(600_000, 2)
    values[np.random.default_rng(0).integers(0, len(values), holes)] = np.nan
    gram = labelled(values).koopman.gram(delays=12, center=False)
    windows = np.lib.stride_tricks.sliding_window_view(values, (27, 2))[:, 0].reshape(-1, 54)
    windows = windows[~np.isnan(windows).any(axis=1)]
    assert_close(gram.g1, windows[:, 28:].T @ windows[:, :26] / len(windows), 1e-10)


def test_chunks_of_one_step():
    data = labelled(mixed(300, 2))
    assert_close(
        data.chunk(time=1).koopman.gram(delays=40).g1, data.koopman.gram(delays=40).g1, 1e-10
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_embed_and_dual_multiply_to_g0(lazy):
    data = labelled(mixed(200, 3), np.arange(200)).drop_isel(time=[90, 91])
    data = data.chunk(time=30) if lazy else data
    f, g = data.koopman.embed(3), data.koopman.dual(2, gap=2, powers=2)
    assert (f.chunks is not None) == (g.chunks is not None) == lazy
    assert f.delay.values.tolist() == [0, 1, 2, 3]
    assert g.delay.values.tolist() == [-4, -3, -2]
    x = f.transpose("time", "delay", "a").values.reshape(len(data), -1)
    z = g.transpose("time", "delay", "power", "a").values.reshape(len(data), -1)
    whole = data.koopman.embed(4).notnull().all(["delay", "a"]).values & ~np.isnan(z).any(axis=1)
    gram = data.koopman.gram(delays=3, dual=xk.Dual(2, 2, 2), center=False)
    assert_close(x[whole].T @ z[whole] / whole.sum(), gram.g0, 1e-10)


def test_embed_keeps_a_datasets_variables():
    data = xr.Dataset({"u": labelled(np.arange(6)), "label": ("a", ["p", "q"])})
    embedded = data.koopman.embed(1)
    assert list(embedded) == ["u"]
    np.testing.assert_array_equal(embedded.u.sel(delay=1), [1, 2, 3, 4, 5, np.nan])


def test_an_edmd_fit_uses_every_column():
    values = mixed(300, 3)
    model = labelled(values).koopman.fit(delays=4, rank=4, method="edmd")
    matrices = reference.snapshots([values], 4, past=False)
    assert model.gram.n_samples == 295
    assert (
        reference.distance(model.eigenvalues, reference.eigenvalues(*matrices, 4, "edmd")) < 1e-10
    )


@pytest.mark.filterwarnings("ignore:Input data condition number")
@pytest.mark.parametrize(("delays", "rank"), [(0, None), (0, 3), (5, 4), (3, None)])
def test_edmd_is_pydmd(delays, rank):
    from pydmd import DMD, HankelDMD

    values = mixed(400, 5)
    peer = HankelDMD(svd_rank=rank or -1, d=delays + 1) if delays else DMD(svd_rank=rank or -1)
    model = labelled(values).koopman.fit(delays=delays, rank=rank, method="edmd", center=False)
    assert reference.distance(model.eigenvalues, peer.fit(values.T).eigs) < 1e-8


def test_the_operator_is_c_or_a():
    values = mixed(500, 3)
    g0, g1 = reference.grams(*reference.snapshots([values], 0))
    assert_close(
        labelled(values).koopman.fit(delays=0, rank=None).operator, g1 @ np.linalg.inv(g0), 1e-9
    )
    model = labelled(values).koopman.fit(delays=2, rank=4)
    assert model.operator.shape == (4, 4)
    assert reference.distance(np.linalg.eigvals(model.operator), model.eigenvalues) < 1e-12


@pytest.mark.parametrize("empty_start", [0, 120])
@pytest.mark.parametrize("eofs", [None, 4])
def test_a_large_offset_changes_nothing(empty_start, eofs):
    data = field(900, (2, 4))
    data[:empty_start] = np.nan
    fits = [
        (data + offset).chunk(time=60).koopman.fit(delays=5, rank=4, eofs=eofs)
        for offset in (0, 1e7)
    ]
    assert reference.distance(*(fit.eigenvalues for fit in fits)) < 1e-6


def test_a_first_chunk_far_from_the_mean_costs_no_precision():
    values = mixed(140_000, 2) + 1e7
    values[:70_000] = np.nan
    found = labelled(values).koopman.gram(delays=2).g1
    assert_close(found, labelled(values[70_000:] - 1e7).koopman.gram(delays=2).g1, 1e-10)


@pytest.mark.parametrize("method", ["robust", "edmd"])
@pytest.mark.parametrize("rank", ["auto", None, 4])
def test_noise_free_sinusoids_come_back(method, rank):
    poles = np.array([0.995 * np.exp(0.2j), 0.98 * np.exp(0.9j)])
    values = (poles ** np.arange(600)[:, None] @ np.array([1, 0.5j])).real + 3
    model = labelled(values).koopman.fit(delays=15, rank=rank, method=method)
    assert model.rank == 4
    assert reference.distance(model.eigenvalues, [*poles, *poles.conj()]) < 1e-7
    uncentred = labelled(values).koopman.fit(delays=15, method=method, center=False)
    assert uncentred.rank == 5
    assert reference.distance(uncentred.eigenvalues, [*poles, *poles.conj(), 1]) < 1e-7


@pytest.mark.parametrize("shape", [(5, 8), (20, 30)])
def test_weights_and_eofs(shape):
    data = field(shape=shape)
    model = data.chunk(time=70, lon=3).koopman.fit(delays=3, rank=4, eofs=6, weights="coslat")
    components = reference.principal_components(
        (data * np.sqrt(np.cos(np.deg2rad(data.lat)))).values, 6
    )
    expected = reference.eigenvalues(*reference.snapshots([components], 3), 4)
    assert reference.distance(model.eigenvalues, expected) < 1e-8


def test_modes_are_the_true_patterns_in_the_datas_units():
    random = np.random.default_rng(0)
    pattern = (random.standard_normal((4, 6, 2)) @ np.array([1, 1j])) * np.logspace(0, 2, 6)
    data = field(300, (4, 6)).copy(
        data=(np.exp((0.4j - 0.01) * np.arange(300))[:, None, None] * pattern).real
    )
    largest = pattern.flat[np.abs(pattern).argmax()]
    for eofs in (None, 2):
        modes = data.koopman.fit(
            delays=2, rank=2, eofs=eofs, weights="coslat", standardize="feature"
        ).modes
        assert modes.dims == ("mode", "lat", "lon")
        assert modes.attrs["units"] == "degC"
        assert_close(modes[0] / abs(modes[0]).max(), pattern / largest, 1e-8)
        assert_close(modes[1], modes[0].conj(), 1e-10)


def test_the_spectrum_follows_from_the_eigenvalues():
    time = np.datetime64("2000") + np.arange(2000) * np.timedelta64(6, "h")
    spectrum = labelled(mixed(2000, 4), time).koopman.fit(delays=3, rank=4).spectrum
    values = spectrum.eigenvalue.values
    assert (np.diff(np.abs(values)) <= 0).all()
    assert (values[::2].imag > 0).all()
    np.testing.assert_allclose(
        np.exp(6 * (spectrum.growth_rate + 2j * np.pi * spectrum.frequency)), values
    )
    np.testing.assert_allclose(spectrum.period * abs(spectrum.frequency), 1)
    np.testing.assert_allclose(spectrum.decay_time * spectrum.growth_rate, -1)
    assert spectrum.period.units == "hours"


def test_variance_fractions_are_those_of_independent_tones():
    t = np.arange(20_000)
    tones = np.column_stack(
        [3 * np.cos(0.3 * t), 3 * np.sin(0.3 * t), np.cos(1.1 * t), np.sin(1.1 * t)]
    )
    spectrum = labelled(tones).koopman.fit(delays=1, rank=4).spectrum.sortby("period")
    np.testing.assert_allclose(spectrum.variance_fraction, [0.05, 0.05, 0.45, 0.45], atol=1e-3)


@pytest.mark.parametrize(
    ("options", "reads"),
    [
        ({}, 1),
        ({"standardize": "feature", "weights": "coslat", "missing": "skip"}, 1),
        ({"center": False, "delays": "auto"}, 1),
        ({"dual": xk.Dual(powers=2)}, 2),
        ({"deseasonalize": True, "detrend": True}, 2),
    ],
)
def test_reads_without_eofs(options, reads):
    data = field(600, (3, 4))
    data[200:210] = np.nan
    counted = CountedReads(data, (50, 2, 4))
    model = counted.data.koopman.fit(**{"delays": 3, "rank": 4} | options)
    model.gram.solve(2).intervals()
    assert set(counted.reads.values()) == {reads}
