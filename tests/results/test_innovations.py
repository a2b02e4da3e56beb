"""`Model.innovations`, against explicit covariances and known pushes."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter
from signals import ar2, field, labelled, months, noisy, red

import xkoopman as xk


def test_they_are_the_errors_of_the_best_linear_predictor():
    data = labelled(noisy(ar2(3000), 0.7))
    model = data.koopman.fit(delays=9, rank=2)
    piece = data[:60].where(np.arange(60) % 7 != 3)
    covariances = np.fft.irfft(model.power_spectrum(np.fft.rfftfreq(4096)).values / 2)
    seen = np.flatnonzero(piece.notnull())
    root = np.linalg.cholesky(covariances[abs(seen[:, None] - seen)])
    expected = np.linalg.solve(root, (piece - data.mean()).values[seen]) * np.diag(root)
    errors = model.innovations(piece)
    np.testing.assert_allclose(errors[seen], expected, atol=0.01)
    assert (errors.isnull() == piece.isnull()).all()


def test_they_are_the_pushes_of_a_forced_record_with_seasons():
    pushes = np.random.default_rng(0).standard_normal(3000)
    forcing = labelled(red(3000), months(3000))
    values = lfilter([1], [1, -0.7], pushes + forcing.values) + 5 * np.cos(
        np.pi * np.arange(3000) / 6
    )
    data = labelled(values, forcing.time.values)
    model = data.koopman.fit(forcing=forcing.rename("u"), deseasonalize=1)
    errors = model.innovations(data, forcing=forcing.rename("u"))
    assert (errors - pushes)[20:].std() < 0.12
    with pytest.raises(xk.DataError, match="forcing"):
        model.innovations(data)


@pytest.mark.parametrize("options", [{}, {"seasonal": 1, "delays": 1}, {"eofs": None, "delays": 1}])
def test_a_field_keeps_its_labels_and_holes_under_any_chunks(options, tmp_path):
    whole = field(601)
    model = whole.to_dataset().koopman.fit(**{"delays": 3, "rank": 4} | options)
    cloudy = whole.where(np.random.default_rng(0).random(whole.shape) > 0.2)
    coded = cloudy.fillna(-99).assign_attrs(_FillValue=-99.0).transpose("lon", "time", "lat")
    errors = model.innovations(cloudy.to_dataset()).sst
    assert errors.attrs["units"] == "degC"
    assert (errors.isnull() == cloudy.isnull()).all()
    assert abs(xr.corr(errors, errors.shift(time=1))) < 0.1
    lazy = model.innovations(coded.to_dataset().chunk(time=(100, 333, 168), lat=2))
    assert lazy.sst.dims == coded.dims
    lazy.to_zarr(tmp_path / "errors.zarr", consolidated=False)
    written = xr.open_zarr(tmp_path / "errors.zarr", consolidated=False).sst
    xr.testing.assert_allclose(written.transpose(*errors.dims), errors)


def test_later_values_change_no_earlier_one():
    data = labelled(noisy(ar2(500)))
    model = data.koopman.fit(delays=5, rank=2)
    np.testing.assert_allclose(model.innovations(data)[:200], model.innovations(data[:200]))
