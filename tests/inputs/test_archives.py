"""What files from public archives hold, and a fit must read rightly or name."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from signals import field, labelled, red

import xkoopman as xk

OPTIONS = {"delays": 2, "rank": 1}


@pytest.mark.parametrize("units", ["hours since 2000-01-01T06Z", "days since 2000-01"])
def test_undecoded_times_are_as_xarray_reads_them(units):
    raw = xr.Dataset(
        {"x": ("time", red(400))}, {"time": ("time", np.arange(400), {"units": units})}
    )
    push = xr.decode_cf(raw).x.rename("push")
    model = xk.fit(raw.x + 0.1 * red(400, seed=1), forcing=push, **OPTIONS)
    assert model.response().item() == pytest.approx(1, abs=0.1)


def test_dates_of_no_calendar_are_read():
    days = pd.date_range("2000", periods=400)
    time = [cftime.datetime(x.year, x.month, x.day, calendar="") for x in days]
    data = xr.DataArray(red(400), {"time": ("time", np.array(time))})
    assert xk.fit(data, **OPTIONS).gram.n_samples == 394


def test_expver_is_named_with_the_line_that_merges_it():
    data, late = field(), xr.DataArray(np.arange(400) > 396, dims="time")
    apart = xr.concat([data.where(~late), data.where(late)], "expver")
    with pytest.raises(xk.DataError, match="expver") as caught:
        xk.fit(apart)
    merged = eval(str(caught.value).partition("them with ")[2][:-1], {"data": apart})
    xr.testing.assert_identical(merged, data)


def test_a_direction_is_refused_if_it_wraps():
    wind = labelled(20 * red(400) / red(400).std()).assign_attrs(
        standard_name="wind_from_direction"
    )
    with pytest.raises(xk.DataError, match="sine and its cosine"):
        xk.fit(wind.copy(data=wind % 360))
    assert xk.fit(wind.copy(data=wind + 90), **OPTIONS).rank == 1


def mapped(order, dims=()):
    crs = xr.Variable(
        dims, np.zeros((1,) * len(dims)), {"grid_mapping_name": "healpix", "healpix_order": order}
    )
    return xr.Dataset({"sst": field().assign_attrs(grid_mapping="crs"), "crs": crs})


@pytest.mark.parametrize("dims", [(), ("crs",), ("one",)])
def test_a_grid_mapping_is_kept_and_must_be_the_same(dims):
    model = xk.fit(mapped("nest", dims), **OPTIONS)
    assert model.forecast(mapped("nest", dims), 2).crs.healpix_order == "nest"
    with pytest.raises(xk.DataError, match="healpix_order 'ring'"):
        model.forecast(mapped("ring", dims), 2)
