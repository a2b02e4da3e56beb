"""What a variable declares missing is missing, and undeclared fill values are named."""

import re
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from signals import CountedReads, ar2, field, labelled, mixed, months, noisy, red

import xkoopman as xk

OPTIONS = {"delays": 2, "rank": 1}
CHUNKS = pytest.mark.parametrize("chunks", [None, 365, 7])


def from_file(values, attrs, folder, zarr=False, **encoding):
    """As xarray opens these stored values."""
    stored = labelled(values, xr.date_range("2000", periods=len(values))).assign_attrs(attrs)
    if zarr:
        stored.to_zarr(folder / "x.zarr", consolidated=False)
        return xr.load_dataarray(folder / "x.zarr", engine="zarr", consolidated=False)
    stored.to_netcdf(folder / "x.nc", encoding={"x": encoding})
    return xr.load_dataarray(folder / "x.nc")


def chunked(data, chunks):
    return data if chunks is None else data.chunk(time=chunks)


def assert_as(data, clean, **options):
    """The fit, and what it makes of the same data as new data."""
    model, expected = (each.koopman.fit(**OPTIONS | options) for each in (data, clean))
    xr.testing.assert_allclose(model.eigenvalues, expected.eigenvalues, rtol=1e-6)
    found, wanted = model.hindcast(data, 1), expected.hindcast(clean, 1)
    np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-5)
    return model


def bare(data):
    return labelled(data.values, data.time.values)


@CHUNKS
@pytest.mark.parametrize("has_encoding", [True, False])
def test_a_bad_year_is_masked_under_any_chunking(chunks, has_encoding, tmp_path):
    values = red(3650)
    values[730:1095] += 50
    data = from_file(values, {"valid_range": [-6.0, 6.0]}, tmp_path)
    data = data if has_encoding else data.drop_encoding()
    with pytest.warns(xk.KoopmanWarning, match="10.0% of its values outside.*delete"):
        assert_as(chunked(data, chunks), bare(data.where(data < 6)))
    assert data.drop_attrs().koopman.gram(delays=2).n_samples == 3650 - 6


@CHUNKS
def test_a_map_masks_alike(chunks, tmp_path):
    values = np.stack([red(1500, seed=seed) for seed in range(4)], axis=1)
    values[:365, 1] += 50
    data = from_file(values, {"valid_range": [-6.0, 6.0]}, tmp_path)
    own = data if chunks is None else data.chunk(time=chunks, a=1)
    with pytest.warns(xk.KoopmanWarning, match="6.1% of its values outside"):
        found = own.koopman.local_spectra("a", **OPTIONS).compute()
    xr.testing.assert_allclose(
        found, bare(data.where(data < 6)).koopman.local_spectra("a", **OPTIONS)
    )


@pytest.mark.filterwarnings("ignore:The data ends in a gap")
@CHUNKS
def test_codes_at_the_end_are_masked_for_a_forecast(chunks, tmp_path):
    values = np.clip(60 + 8 * red(1000), 0, 100).astype("u1")
    values[-5:] = 200, 201, 211, 237, 250
    data = from_file(values, {"valid_range": np.array([0, 100], "u1")}, tmp_path)
    clean = bare(data.where(data <= 100))
    assert_as(chunked(data, chunks), clean).to_netcdf(tmp_path / "m.nc")
    model = xk.open_model(tmp_path / "m.nc")
    for new in (data, data[-20:], data[-20:].astype(float)):
        np.testing.assert_allclose(
            model.forecast(chunked(new, chunks), 2), model.forecast(clean, 2)
        )


@CHUNKS
def test_a_float_range_beside_packed_rain_may_be_in_either_units(chunks, tmp_path):
    packed = (100 * np.maximum(6 * ar2(1500), 0)).astype("i2")
    packed[[100, 900]] = 32000, -500
    data = from_file(packed, {"scale_factor": 0.01, "valid_range": [0.0, 300.0]}, tmp_path)
    assert_as(chunked(data, chunks), bare(data.where((data >= 0) & (data <= 300))), rank=2)


@CHUNKS
@pytest.mark.parametrize(
    "attrs", [{"nodata": -3000}, {"nodata": "-3000"}, {"nodatavals": (-3000.0,)}]
)
def test_nodata_is_missing(attrs, chunks):
    data = labelled((5000 + 900 * red(800)).astype("i2"))
    data[::50] = -3000
    assert_as(chunked(data.assign_attrs(attrs), chunks), data.where(data > 0))


@CHUNKS
def test_the_largest_integer_is_data_in_zarr(chunks, tmp_path):
    data = from_file(np.clip(60_000 + 5000 * red(800), 0, 65535).astype("u2"), {}, tmp_path, True)
    assert assert_as(chunked(data, chunks), bare(data)).gram.n_samples == 800 - 6


@pytest.fixture(scope="module")
def darwin(iris):
    return xr.load_dataset(iris / "SOI_Darwin.nc").SOI_Darwin


@pytest.mark.filterwarnings("ignore:The data ends in a gap")
@pytest.mark.parametrize("chunks", [None, 100, 5])
@pytest.mark.parametrize("code", [-99, -9.99, -999.99, 77, 1e20])
def test_an_undeclared_fill_value_counts_as_missing(darwin, code, chunks):
    data, model = chunked(darwin.fillna(code), chunks), darwin.koopman.fit(delays=15, rank=2)
    for call in (
        lambda x: xk.fit(x).spectrum,
        lambda x: model.hindcast(x, 1).compute(),
        lambda x: model.forecast(x, 1).compute(),
        lambda x: darwin[:1500].koopman.gram(delays=3).update(x[1500:]).g1,
    ):
        with pytest.warns(xk.KoopmanWarning, match=re.escape(f"12 values of {code:g}, like")):
            found = call(data)
        xr.testing.assert_allclose(found, call(darwin))
    assert data.koopman.gram(outliers="keep", delays=1).n_samples == len(data) - 4


@pytest.mark.parametrize("eofs", [None, 4])
@pytest.mark.parametrize("chunks", [None, 12])
@pytest.mark.parametrize("level", [-8, 265])
def test_a_year_of_zeros_counts_as_missing(level, chunks, eofs):
    clean = field() + level
    is_known, options = clean.time.dt.year != 1910, {"delays": 2, "eofs": eofs}
    with warnings.catch_warnings(action="ignore"):
        first = clean[:100].koopman.fit(detrend=False, **options)
    for call in (
        lambda x: x.koopman.gram(**options).g1,
        lambda x: x.koopman.local_spectra(["lat", "lon"], **OPTIONS).compute(),
        lambda x: first.gram.update(x[100:]).g1,
        lambda x: first.smooth(x).compute(),
    ):
        with pytest.warns(xk.KoopmanWarning, match="456 values of 0"):
            found = call(chunked(clean.where(is_known, 0 * clean), chunks))
        xr.testing.assert_allclose(found, call(clean.where(is_known)), atol=1e-8)


def test_days_without_rain_and_nights_without_sun_are_data():
    sun = np.maximum(np.cos(2 * np.pi * np.arange(2000) / 24), 0)[:, None] * (
        5 + mixed(2000, 9) / 3
    )
    for values in sun, np.maximum(red(2000)[:, None] + mixed(2000, 9) / 5, 0):
        assert labelled(values).koopman.gram(delays=0).n_samples == 1998


def test_two_codes_and_a_code_in_a_switch_are_named():
    for values in (np.r_[red(500), -99, -99, 999, 999], np.r_[red(500) > 0, -999, -999]):
        with pytest.warns(xk.KoopmanWarning, match="fill value"):
            assert labelled(values).koopman.gram(delays=1).n_samples == 496


RANDOM = np.random.default_rng(0)
TRUE_DATA = {
    "dry days": np.maximum(np.exp(red(3000)) - 1, 0).round(1),
    "a storm in running sums": np.convolve(
        np.r_[RANDOM.pareto(3, 3000), 0, 0, 45, 0, 0].round(1), np.ones(3)
    ),
    "a flood": np.r_[red(1000), 30 * 0.8 ** np.arange(30), red(1000)],
    "counts": RANDOM.poisson(0.05, 3000),
    "a floor": np.maximum(red(2000), -1.8),
    "ice": np.where(red(2000) > 0, np.clip(0.15 + abs(red(2000)), 0, 1), 0),
    "a period of four": np.cos(np.pi / 2 * np.arange(400)),
    "a pulse": np.arange(400) == 200,
}


@pytest.mark.parametrize("name", TRUE_DATA)
def test_true_values_stay(name):
    values = TRUE_DATA[name]
    gram = labelled(values).koopman.gram(delays=0, dual=xk.Dual(gap=0), detrend=False)
    np.testing.assert_allclose(gram.g0, values[:-1].var())


@pytest.mark.parametrize("chunks", [None, 100])
def test_a_stale_range_is_named_once_and_ignored_for_new_data_too(chunks, tmp_path):
    data = from_file(290 + 3 * red(1000), {"valid_range": [2.0, 318.0]}, tmp_path)
    data = data.copy(data=data.values - 290)
    with pytest.warns(xk.KoopmanWarning, match="do not bear out") as caught:
        assert_as(chunked(data, chunks), bare(data))
    assert len(caught) == 1
    with pytest.raises(xk.DataError, match="delete the attributes"):
        chunked(data, chunks).expand_dims(a=2).koopman.local_spectra("a", **OPTIONS).compute()


def test_a_range_costs_no_read():
    counted = CountedReads(field().assign_attrs(valid_range=[-50, 50]), (100, 5, 8))
    counted.data.encoding = {"dtype": "f8"}
    counted.data.koopman.gram(delays=2, eofs=None)
    assert counted.passes == 1


@given(
    seed=st.integers(0, 99),
    bad=st.sampled_from([0.0, 0.003, 0.03, 0.2]),
    shift=st.sampled_from([0.0, 4.0, 40.0]),
    code=st.sampled_from([-3000.0, 7.0, -12.0, -999.0]),
    from_a_file=st.booleans(),
    bound=st.sampled_from([3.0, 6.0, 2000.0]),
    chunks=st.tuples(st.integers(3, 200), st.integers(1, 3)),
)
def test_no_chunking_changes_a_result(seed, bad, shift, code, from_a_file, bound, chunks):
    random = np.random.default_rng(seed)
    values = noisy(np.outer(red(300, seed=seed), np.ones(3)), 0.3, seed)
    values[100:160] += shift
    values[random.random(values.shape) < bad] = code
    data = labelled(values, months(300)).assign_attrs(valid_range=[-bound, bound], nodata=-3000)
    data.encoding = {"dtype": "f8"} if from_a_file else {}

    def outcome(own):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                model, messages = own.koopman.fit(**OPTIONS, missing="fill"), []
            except xk.DataError as error:
                # Only a far code may be refused, and the record must be fitted once it is masked.
                own, messages = own.where(own != code), [str(error)]
                assert code == -999
                assert "-999" in messages[0]
                model = own.koopman.fit(**OPTIONS, missing="fill")
        with warnings.catch_warnings(action="ignore"):
            return messages + [str(each.message) for each in caught], model.hindcast(own, 1).values

    whole, cut = outcome(data), outcome(data.chunk(dict(zip(data.dims, chunks, strict=True))))
    assert whole[0] == cut[0]
    assert np.isfinite(whole[1]).all()
    np.testing.assert_allclose(whole[1], cut[1], atol=1e-8)


@pytest.mark.filterwarnings("ignore:The record holds only one seasonal cycle")
def test_no_real_record_loses_a_value(real_data):
    for path in [*real_data.glob("*.nc"), *real_data.glob("records/*.nc")]:
        data = xr.load_dataset(path)
        assert "left out" not in repr(data.koopman.gram(delays=1, missing="fill"))


@pytest.mark.parametrize("name", ["rain_sums", "rhine", "well", "tide"])
def test_real_extremes_in_new_data_stay(real_data, name):
    data = xr.load_dataset(real_data / "records" / f"{name}.nc")
    with warnings.catch_warnings(action="ignore"):
        model = xk.fit(data.isel(time=slice(data.sizes["time"] // 2)), missing="skip")
    xr.testing.assert_equal(model.innovations(data).isnull(), data.isnull())
