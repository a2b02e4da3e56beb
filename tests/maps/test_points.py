import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from hypothesis import given
from hypothesis import strategies as st
from signals import CountedReads, field, labelled, mixed, months, noisy, red

import xkoopman as xk
from xkoopman import capacity
from xkoopman.maps import inspecting
from xkoopman.maps.one_read import RawSums
from xkoopman.maps.sliding import BatchSums

OPTIONS = [
    {},
    {"method": "edmd"},
    {"center": False, "whiten": False},
    {"dual": xk.Dual(gap=2, delays=4, powers=2), "standardize": "feature"},
    {"deseasonalize": True, "detrend": True},
    {"missing": "skip"},
    {"missing": "fill"},
    {"missing": "pairwise", "standardize": "feature", "center": False},
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xkoopman.KoopmanWarning")
@given(
    options=st.sampled_from(OPTIONS),
    chunks=st.none()
    | st.fixed_dictionaries(
        {"time": st.integers(5, 300), "a": st.integers(1, 2), "c": st.integers(1, 2)}
    ),
    kind=st.sampled_from(["one feature", "features", "dataset", "members", "source"]),
)
def test_each_point_equals_its_own_fit(options, chunks, kind):
    data = labelled(mixed(300, 2, 3, 2) + 4, months(300)).drop_isel(time=150)
    data = data.where(np.random.default_rng(0).random(data.shape) > 0.02)
    options = {"missing": "skip"} | options
    data[40:60, 0, 1] = np.nan
    data = data.chunk(chunks) if chunks else data
    source = (data**2).rename(c="d")
    if kind == "dataset":
        data = xr.Dataset({"u": data, "v": data.isel(c=0, b=0) ** 2 * 1e4})
    elif kind == "members":
        options = options | {"realizations": "c"}
    elif kind == "one feature":
        data = data.isel(c=0)

    def with_source(source):
        return options | {"dual": xk.Dual(source=source)} if kind == "source" else options

    spectra = data.koopman.local_spectra(
        ["b", "a"], delays=3, rank=2, **with_source(source)
    ).compute()
    assert spectra.eigenvalue.dims == ("mode", "b", "a")
    for point in ({"a": 0, "b": 1}, {"a": 1, "b": 2}):
        model = (
            data.isel(point)
            .compute()
            .koopman.fit(delays=3, rank=2, **with_source(source.isel(point)))
        )
        assert spectra.n_samples.isel(point) == model.gram.n_samples
        xr.testing.assert_allclose(
            spectra[list(model.spectrum)].isel(point), model.spectrum, rtol=1e-8
        )


def test_memory_is_unbiased_under_noise_as_large_as_the_signal():
    memory = np.linspace(0.7, 0.95, 6)[:, None]
    signal = np.random.default_rng(0).standard_normal((3000, 6, 100))
    for step in range(1, 3000):
        signal[step] = memory * signal[step - 1] + np.sqrt(1 - memory**2) * signal[step]
    spectra = labelled(noisy(signal)).koopman.local_spectra(["a", "b"], delays=4, rank=1)
    np.testing.assert_allclose(
        spectra.eigenvalue.real.median(["mode", "b"]), memory[:, 0], atol=0.02
    )
    assert spectra.significant.all()


def test_noise_is_seldom_significant():
    spectra = labelled(noisy(np.zeros((1000, 2000)))).koopman.local_spectra("a", delays=4, rank=1)
    assert spectra.significant.mean() < 0.03


def test_bad_points_are_nan_and_the_map_is_lazy_and_can_be_saved(tmp_path):
    data = field(300)
    data[:, 1, 0] = 2.7
    data[12:, 1, 1] = np.nan
    counted = CountedReads(data, (40, 3, 8))
    spectra = counted.data.koopman.local_spectra(["lat", "lon"], delays=4, rank=2)
    assert not counted.reads
    spectra = spectra.compute()
    assert counted.most == 2
    bad = np.zeros((5, 8), bool)
    bad[:2, :2] = True
    np.testing.assert_array_equal(spectra.decay_time.isnull().all("mode"), bad)
    np.testing.assert_array_equal(spectra.significant, ~bad)
    assert spectra.n_samples[:2, :2].values.tolist() == [[0, 0], [290, 12]]
    real = spectra.drop_vars("eigenvalue")
    real.to_netcdf(tmp_path / "map.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "map.nc"), real)


def test_a_constant_point_is_nan_without_centring_and_no_coordinate_hides_a_result():
    data = labelled(mixed(300, 2) * [1, 0] + 2.5).assign_coords(frequency="mon")
    spectra = data.koopman.local_spectra("a", delays=3, rank=1, center=False)
    assert spectra.frequency.isnull().values.tolist() == [[False, True]]
    with pytest.raises(xk.DataError, match="'period'"):
        data.rename(a="period").koopman.local_spectra("period", delays=3, rank=1)


def test_a_wholly_masked_chunk():
    data = field(100).where(lambda x: x.lat > -30).chunk(lat=2)
    assert data.koopman.local_spectra(["lat", "lon"], delays=1, rank=1).period[0, :2].isnull().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": "depth"}, "over must"),
        ({"over": "time"}, "over must"),
        ({"window": 401}, "longer than the record"),
        ({"window": 12}, "needs at least 16 steps"),
        ({"window": 2.5}, "window must be"),
        ({"stride": 5}, "Pass window="),
        ({"window": 100, "stride": 0}, "stride must be"),
        ({"level": 95}, "level must"),
        ({"rank": 6}, "largest is 5"),
        ({"rank": "auto"}, "rank must be"),
        ({"delays": 300}, "too short"),
        ({"missing": "raise"}, "missing values"),
    ],
)
def test_refusals(options, message):
    data = field()
    data[3, 3, 3] = np.nan
    with pytest.raises(xk.DataError, match=message):
        data.koopman.local_spectra(**{"over": ["lat", "lon"], "delays": 4, "rank": 1} | options)


@pytest.mark.parametrize("hole", [0, np.nan])
@pytest.mark.parametrize("rows", [4, 2])
def test_few_sums_wait_however_many_chunks_there_are(rows, hole, tmp_path, monkeypatch):
    monkeypatch.setattr(capacity, "CHUNKS_IN_A_TASK", 1)
    values = np.random.default_rng(0).standard_normal((4000, 4, 200))
    values[7, 0, 0] = hole
    data = xr.DataArray(values, dims=("time", "y", "x"), name="data")
    data.chunk(time=100, y=rows).to_zarr(tmp_path / "data.zarr", consolidated=False)
    data = xr.open_zarr(tmp_path / "data.zarr", consolidated=False)["data"]
    waiting = []

    def count(key, result, graph, state, worker):
        firsts = (
            x[-1] if isinstance(x, list | tuple) and x else x for x in state["cache"].values()
        )
        waiting.append(sum(isinstance(x, BatchSums | RawSums) for x in firsts))

    with Callback(posttask=count):
        spectra = data.koopman.local_spectra(["y", "x"], delays=4, rank=1, detrend=True)
        spectra.compute(scheduler="sync")
    assert 0 < max(waiting) <= (2 * inspecting._REGIONS_AHEAD + 4 if hole else 5)


@pytest.mark.parametrize("options", [*OPTIONS[:3], *OPTIONS[-2:], {"window": 100}])
@pytest.mark.parametrize("kind", ["field", "dataset", "late start"])
def test_a_map_with_holes_takes_two_reads(kind, options, monkeypatch):
    monkeypatch.setattr(capacity, "CHUNKS_IN_A_TASK", 2)
    data = field(400) + 270
    data = data.where(np.random.default_rng(0).random(data.shape) > 0.02)
    if kind == "late start":
        data[:250, 2:4] = np.nan
    counted = CountedReads(data, (50, 3, 8))

    def spectra(values):
        both = xr.Dataset({"u": values, "v": values**2}) if kind == "dataset" else values
        return both.koopman.local_spectra(["lat", "lon"], delays=2, rank=1, level=0.9, **options)

    xr.testing.assert_allclose(spectra(counted.data).compute(), spectra(data), rtol=1e-6)
    assert counted.most <= (3 if kind == "dataset" else 2)  # Each variable reads its source.


def test_a_late_cell_far_from_the_others_keeps_its_precision(monkeypatch):
    monkeypatch.setattr(capacity, "CHUNKS_IN_A_TASK", 1)
    data = labelled(mixed(2000, 2))
    data[:1000, 1] = np.nan
    far = (data + np.array([0, 1e8])).chunk(time=100).koopman.local_spectra("a", delays=2, rank=1)
    xr.testing.assert_allclose(far, data.koopman.local_spectra("a", delays=2, rank=1))


@pytest.mark.parametrize("sensors", [1, 2])
@pytest.mark.parametrize("chunks", [{}, {"time": 700, "a": 30}])
def test_holes_cost_a_map_neither_its_memory_nor_its_windows(sensors, chunks):
    signals = np.transpose([red(3000, np.exp(-1 / 6), seed) for seed in range(100)])
    data = labelled(noisy(signals[..., None].repeat(sensors, 2), 0.4))
    data = data.where(np.random.default_rng(0).random(data.shape) > 0.4)
    data[:, 0] = signals[:, :1]
    found, pairwise = (
        (data.chunk(chunks) if chunks else data)
        .koopman.local_spectra("a", delays=3, rank=1, **each)
        .compute()
        for each in ({}, {"missing": "pairwise"})
    )
    assert found.decay_time.median() == pytest.approx(6, rel=0.05)
    np.testing.assert_allclose(found.eigenvalue, pairwise.eigenvalue, atol=0.003)


def test_a_few_holes_in_a_map_are_gaps():
    data = labelled(mixed(3000, 4))
    data[[500, 1700], :2] = np.nan
    maps = [
        data.koopman.local_spectra("a", delays=3, rank=2, **x) for x in ({}, {"missing": "skip"})
    ]
    xr.testing.assert_allclose(*maps)
