"""Which variables are data, and the types that they may have."""

import numpy as np
import pandas as pd
import pint_xarray  # noqa: F401
import pytest
import xarray as xr
from signals import field, labelled, mixed, months, red

import xkoopman as xk

N = 480
OPTIONS = {"delays": 2, "rank": 2}
BASE = xr.Dataset({"x": labelled(red(N), months(N))})
LAZY = pytest.mark.parametrize("lazy", [False, True])


def fitted(data, lazy=False, **options):
    """The model, and the variables of its forecast."""
    data = data.chunk(time=100) if lazy else data
    model = xk.fit(data, **OPTIONS | options)
    return model, list(model.forecast(data, 2).compute())


def gram_of(data, lazy):
    return (data.chunk(time=100) if lazy else data).koopman.gram(delays=0)


@LAZY
@pytest.mark.parametrize(
    "values",
    [
        np.arange(N) // 40 % 2,
        np.arange(N) % 2,
        np.arange(N) == 300,
        np.arange(N) > 30,
        1.0 * (np.arange(N) == 5),
    ],
)
def test_switches_and_pulses_are_data(values, lazy):
    assert gram_of(BASE.assign(switch=("time", values)), lazy).g0.shape == (2, 2)


@LAZY
def test_the_keys_of_cell_measures_are_not_variables(lazy):
    data = BASE.assign(
        area=labelled(red(N, seed=1)), volume=labelled(red(N, seed=2)), volcello=BASE.x + 9
    )
    data.x.attrs["cell_measures"] = "area: areacello volume: volcello"
    assert fitted(data, lazy)[1] == ["x", "area", "volume"]


@LAZY
@pytest.mark.parametrize("decoded", [True, False])
def test_flags_within_a_measurement_are_missing(lazy, decoded, tmp_path):
    ice = np.clip(50 + 10 * mixed(N, 4), 0, 100).astype("u1")
    ice[:, 0] = 254
    attrs = {
        "flag_values": np.array([251, 254], "u1"),
        "flag_meanings": "pole land",
        "scale_factor": 0.01,
    }
    BASE.assign(ice=labelled(ice).assign_attrs(attrs)).to_netcdf(tmp_path / "ice.nc")
    data = xr.load_dataset(tmp_path / "ice.nc", mask_and_scale=decoded)
    model, names = fitted(data, lazy)
    clean = BASE.assign(ice=labelled(np.where(ice > 100, np.nan, ice / 100)))
    assert names == ["x", "ice"]
    xr.testing.assert_allclose(model.forecast(data, 2), fitted(clean)[0].forecast(clean, 2))


@LAZY
@pytest.mark.parametrize("decimal", [False, True])
def test_a_year_and_a_month_beside_dates_with_a_row_absent(lazy, decimal):
    data = BASE.assign(year=BASE.time.dt.year, month=BASE.time.dt.month, day=BASE.time.dt.dayofyear)
    if decimal:
        data = data.drop_vars("day").assign_coords(time=1900 + np.arange(N) / 12)
    with pytest.warns(xk.KoopmanWarning, match="Left out 'year'.*'month'.*standard_name") as caught:
        assert fitted(data.drop_isel(time=[30, 200]), lazy)[1] == ["x"]
    assert len(caught) == 1
    data.month.attrs["standard_name"] = "phase"
    assert gram_of(data[["x", "month"]], lazy).g0.shape == (2, 2)


@LAZY
def test_a_stations_own_facts_are_left_out_but_a_ships_position_is_data(lazy):
    facts = {
        "platform_id": 10384,
        "latitude": 52.47,
        "altitude": np.where(np.arange(N) < 20, 48.5, 51.0),
    }
    data = BASE.assign(
        {
            f"s{at}": ("time", np.broadcast_to(value, N), {"standard_name": name})
            for at, (name, value) in enumerate(facts.items())
        }
    )
    assert fitted(data, lazy)[1] == ["x"]
    ship = BASE.assign(lat=("time", red(N, seed=1), {"standard_name": "latitude"}))
    assert fitted(ship, lazy)[1] == ["x", "lat"]


def test_a_column_that_turned_into_text_is_named():
    table = pd.DataFrame(
        {"x": red(N), "y": red(N, seed=1).astype(str), "place": "Darwin"}, months(N)
    )
    table.loc[table.index[7], "y"] = "***"
    with (
        pytest.warns(xk.KoopmanWarning, match="'place', which is text"),
        pytest.warns(xk.KoopmanWarning, match=r"'y', which is text.*'\*\*\*'.*to_numeric"),
    ):
        assert fitted(table)[1] == ["x"]
    for alone in (table.y, table[["y"]]):
        with pytest.raises(xk.DataError, match=r"'\*\*\*'.*to_numeric"):
            xk.fit(alone)
    table["y"] = pd.to_numeric(table.y, errors="coerce")
    assert fitted(table.drop(columns="place"), missing="skip")[1] == ["x", "y"]


@LAZY
def test_durations_are_data(lazy):
    hours = 6 + red(N, seed=1).round(2)
    data = BASE.assign(sun=("time", pd.to_timedelta(hours, "h")))
    model, _ = fitted(data, lazy)
    days = BASE.assign(sun=("time", hours / 24))
    xr.testing.assert_allclose(model.forecast(data, 2), fitted(days)[0].forecast(days, 2))
    assert model.modes.sun.units == "days"


@pytest.mark.parametrize("through_xarray", [False, True])
@pytest.mark.parametrize(
    "dtype", ["Float64", "Int64", "int64", "double[pyarrow]", "int64[pyarrow]", object]
)
def test_any_numeric_column_works_in_every_call(dtype, through_xarray):
    clean = pd.DataFrame((100 * mixed(N, 2)).round(), months(N), ["a", "b"]).rename_axis("time")
    if dtype != "int64":
        clean.iloc[50] = np.nan
    table = clean.astype(dtype)
    data = table.to_xarray() if through_xarray else table
    model, expected = xk.fit(data, **OPTIONS), xk.fit(clean.to_xarray(), **OPTIONS)
    for call in ("forecast", "spread", "hindcast", "reconstruct", "eigenfunctions"):
        more = [2] * (call in ("forecast", "spread", "hindcast"))
        found = getattr(model, call)(data, *more)
        xr.testing.assert_allclose(found, getattr(expected, call)(clean.to_xarray(), *more))
    assert xk.fit(clean[:400], **OPTIONS).gram.update(table[400:]).n_samples == model.gram.n_samples
    if dtype in ("Int64", "int64") and through_xarray:
        model.plot.summary(data)
        assert data.koopman.embed(1).a.shape == (N, 2)


@pytest.mark.parametrize("kind", ["pint", "range"])
def test_an_index_that_is_not_pandas(kind, tmp_path):
    clean = field(N, (3, 4))
    if kind == "pint":
        data = clean.drop_attrs().pint.quantify(lon="degree")
    else:
        index = xr.indexes.RangeIndex.arange(0.0, 20.0, 5.0, coord_name="lon", dim="lon")
        data = clean.drop_vars("lon").assign_coords(xr.Coordinates.from_xindex(index))
    data.koopman.fit(**OPTIONS).to_netcdf(tmp_path / "m.nc")
    found = xk.open_model(tmp_path / "m.nc").forecast(data, 2)
    xr.testing.assert_allclose(found, clean.koopman.fit(**OPTIONS).forecast(clean, 2))


def test_coslat_on_a_mesh_is_warned_of_but_not_on_a_stacked_grid():
    count = 30  # Fibonacci's points have equal areas
    lat = np.rad2deg(np.arcsin(np.linspace(-0.97, 0.97, count)))
    lon = np.arange(count) * 137.5 % 360
    mesh = labelled(mixed(N, count)).assign_coords(lat=("a", lat), lon=("a", lon))
    with pytest.warns(xk.KoopmanWarning, match="wrong areas"):
        mesh.koopman.gram(delays=1, weights="coslat")
    field().stack(cell=["lat", "lon"]).dropna("cell").koopman.gram(delays=1, weights="coslat")
