"""Adding later data to a Gram."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from signals import PLAIN, field, labelled, mixed, months

import xkoopman as xk

OPTIONS = {"delays": 3, "rank": 4}


def seasonal(steps=480):
    data = field(steps, (2, 3))
    return (data + 4 * np.cos(data.time.dt.month) + labelled(np.arange(steps) / 50)).rename("sst")


@given(
    cuts=st.lists(st.integers(30, 299), min_size=1, max_size=6, unique=True),
    absent=st.lists(st.integers(31, 299), max_size=3),
    dual=st.sampled_from([xk.Dual(), xk.Dual(gap=0, delays=5)]),
    center=st.booleans(),
    members=st.sampled_from([1, 2, 11]),
    lazy=st.booleans(),
)
def test_updates_in_any_pieces_equal_one_fit(cuts, absent, dual, center, members, lazy):
    values = mixed(300 * members, 2).reshape(members, 300, 2) + 9
    values[0, 150:153] = np.nan
    data = xr.DataArray(values, {"time": months(300)}, ("run", "time", "a"))
    pieces = [
        data.isel(time=np.setdiff1d(rows, absent))
        for rows in np.split(np.arange(300), sorted(cuts))
    ]
    options = {"delays": 3, "dual": dual, "center": center, "realizations": "run"}
    options |= PLAIN | {"missing": "skip", "outliers": "keep"}
    gram = pieces[0].koopman.gram(**options)
    for piece in pieces[1:]:
        if piece.size and piece.notnull().any():
            gram = gram.update(piece.chunk(time=7) if lazy else piece)
    whole = xr.concat(pieces, "time").koopman.gram(**options)
    assert gram.n_samples == whole.n_samples
    np.testing.assert_allclose(gram.g1, whole.g1, atol=1e-9)


@pytest.mark.parametrize(
    ("freq", "zone"), [(None, None), ("MS", None), ("D", "Europe/Berlin"), ("h", "Europe/Berlin")]
)
def test_updates_of_single_steps_equal_one_fit(freq, zone):
    time = freq and pd.date_range("1980-03-15", periods=700, freq=freq, tz=zone)
    data = labelled(mixed(700, 3), time)
    first = gram = data[:400].koopman.gram(delays=3)
    for step in range(400, 700):
        gram = gram.update(data[step] if freq == "MS" else data[step : step + 1])
    updated, whole = gram.solve(4), data.koopman.fit(**OPTIONS)
    xr.testing.assert_allclose(updated.spectrum, whole.spectrum, rtol=1e-9)
    xr.testing.assert_allclose(updated.intervals(), whole.intervals(), rtol=1e-8)
    assert first.n_samples == 392


def test_an_update_keeps_the_eofs_and_the_anomalies():
    data = seasonal(2400)
    options = {"delays": 3, "eofs": 4, "deseasonalize": True, "detrend": True}
    updated = data[:1800].koopman.gram(**options).update(data[1800:].chunk(time=100))
    whole = data.koopman.gram(**options)
    assert updated.n_samples == whole.n_samples
    np.testing.assert_allclose(updated.solve(4).eigenvalues, whole.solve(4).eigenvalues, atol=2e-3)


def test_an_update_takes_the_sources_new_values():
    data, source = labelled(mixed(500, 2), months(500)), labelled(mixed(500, 3), months(500))
    gram = data[:300].koopman.gram(delays=2, dual=xk.Dual(source=source[:300]))
    whole = data.koopman.gram(delays=2, dual=xk.Dual(source=source))
    np.testing.assert_allclose(
        gram.update(data[300:], source=source[300:]).g1, whole.g1, atol=1e-12
    )
    assert gram.update(data[300], source=source[300]).n_samples == gram.n_samples + 1
    with pytest.raises(xk.DataError, match="source="):
        gram.update(data[300:])


@pytest.mark.parametrize("rows", [slice(299, 350), slice(0, 20)])
def test_an_overlap_is_refused(rows):
    data = field()
    with pytest.raises(xk.DataError, match="overlaps"):
        data[50:300].koopman.gram(delays=1).update(data[rows])
