"""`Model.settings`: giving what the rules chose changes nothing."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from signals import field, labelled, mixed, months

import xkoopman as xk
from xkoopman import capacity

pytestmark = pytest.mark.filterwarnings("ignore::xkoopman.KoopmanWarning")

RECORDS = {
    "series": lambda seed: labelled(mixed(300, seed=seed), months(300)),
    "stations": lambda seed: labelled(mixed(400, 3, seed=seed), months(400)),
    "field": lambda seed: field(300, seed=seed),
    "dataset": lambda seed: xr.Dataset(
        {"u": field(300, seed=seed), "v": field(300)[:, 2, 2].drop_vars(["lat", "lon"])}
    ),
    "ensemble": lambda seed: labelled(
        mixed(600, 2, seed=seed).reshape(3, 200, 2).swapaxes(0, 1), months(200)
    ),
}
OPTIONS = [
    {},
    {"deseasonalize": True},
    {"method": "edmd"},
    {"dual": xk.Dual(gap=3)},
    {"seasonal": 1},
]


def with_holes(data, kind, seed):
    random = np.random.default_rng(seed)
    steps = xr.DataArray(random.random(data.sizes["time"]), dims="time")
    if kind == "scattered":
        return data.where(xr.apply_ufunc(lambda x: random.random(x.shape), data) > 0.2)
    if kind == "absent":
        return data.isel(time=steps > 0.15)
    return data.where(steps >= {"none": 0, "few": 0.005, "many": 0.15}[kind])


def assert_same(model, again, data):
    assert again.settings == model.settings
    for result in (
        lambda m: m.spectrum,
        lambda m: m.forecast(data, 3),
        lambda m: m.spread(data, 3),
        lambda m: m.smooth(data),
        lambda m: m.eigenfunctions(data),
        lambda m: m.intervals(),
        lambda m: m.memory(),
    ):
        xr.testing.assert_allclose(result(again), result(model), rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@settings(max_examples=settings.default.max_examples // 2)
@given(
    kind=st.sampled_from(list(RECORDS)),
    holes=st.sampled_from(["none", "few", "many", "absent", "scattered"]),
    options=st.sampled_from(OPTIONS),
    seed=st.integers(0, 99),
)
def test_the_settings_give_the_same_model(kind, holes, options, seed):
    data = with_holes(RECORDS[kind](seed), holes, seed)
    model = xk.fit(data, **options, **{"realizations": "a"} if kind == "ensemble" else {})
    assert "auto" not in model.settings.values()
    assert_same(model, xk.fit(data, **model.settings), data)


@pytest.mark.parametrize("holes", ["none", "few"])
def test_a_record_that_is_too_large_to_sum_again_has_the_same_model_too(holes, monkeypatch):
    monkeypatch.setattr(capacity, "SMALL_RECORD", 100)
    data = with_holes(labelled(mixed(1050, 3), months(1050)), holes, 1).chunk(time=400)
    model = xk.fit(data)
    assert_same(model, xk.fit(data, **model.settings), data)


def test_the_settings_leave_out_what_is_data_and_survive_saving(tmp_path):
    data = field()
    areas = data.lat + 70
    source = data[:, 1, :3]
    forcing = data[::-1, 2, 2].assign_coords(time=data.time)
    model = xk.fit(data, weights=areas, dual=xk.Dual(2, source=source), forcing=forcing, eofs=4)
    assert not {"weights", "forcing", "progress"} & set(model.settings)
    assert model.settings["dual"] == xk.Dual(2)
    model.to_netcdf(tmp_path / "m.nc")
    assert xk.open_model(tmp_path / "m.nc").settings == model.settings
    assert xk.fit(data, weights="coslat").settings["weights"] == "coslat"


def test_the_settings_of_a_table_fit_it_again():
    values, time = mixed(300), months(300)
    for table in (
        pd.Series(values, time),
        pd.DataFrame({"year": time.year, "month": time.month, "x": values}),
        pd.DataFrame({"date": time, "x": values}).to_xarray(),
    ):
        model = xk.fit(table)
        xr.testing.assert_allclose(xk.fit(table, **model.settings).spectrum, model.spectrum)
