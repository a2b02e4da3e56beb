"""Missing values, datasets, grids, ensembles and anomalies."""

import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from signals import PLAIN, POLES, ar2, field, labelled, mixed, months, noisy

import xkoopman as xk

OPTIONS = {"delays": 2, "rank": 4}


def same(first, second, tolerance=1e-8):
    assert reference.distance(first.eigenvalues, second.eigenvalues) < tolerance


def cloudy(data, share=0.05):
    return data.where(np.random.default_rng(0).random(data.shape) > share)


@pytest.mark.parametrize("eofs", [None, 5])
def test_fill_gives_every_nan_the_mean(eofs):
    data = cloudy(field(shape=(3, 4)))
    data[100:104] = np.nan
    model = data.chunk(time=64).koopman.fit(**OPTIONS, eofs=eofs, missing="fill")
    same(model, data.fillna(data.mean("time")).koopman.fit(**OPTIONS, eofs=eofs))


@pytest.mark.parametrize("late_station", [False, True])
def test_skip_breaks_the_run_at_any_nan(late_station):
    data = cloudy(labelled(mixed(2000, 3)), 0.02)
    data[: 1100 * late_station, 1] = np.nan
    runs = reference.runs_of(data.values, data.notnull().all("a").values)
    model = data.chunk(time=10).koopman.fit(**OPTIONS, missing="skip")
    assert (
        reference.distance(
            model.eigenvalues, reference.eigenvalues(*reference.snapshots(runs, 2), 4)
        )
        < 1e-8
    )


def test_raise_refuses_nan_but_not_land():
    data = field()
    assert data.koopman.fit(**OPTIONS, missing="raise").rank == 4
    data[7] = np.nan
    with pytest.raises(xk.DataError, match="missing values"):
        data.koopman.fit(**OPTIONS, missing="raise")


@pytest.mark.parametrize("eofs", [None, 4])
def test_skipping_too_much_suggests_imputing(eofs):
    with pytest.raises(xk.DataError, match=r'leave \d+ complete windows.*"impute"'):
        cloudy(field(), 0.3).koopman.fit(**OPTIONS, missing="skip", eofs=eofs)


def test_random_dropouts_do_not_bias_the_eigenvalues():
    data = cloudy(labelled(noisy(ar2(50_000), 0.5) + 290), 0.3)
    gram = data.koopman.gram(delays=10, missing="fill")
    assert reference.distance(gram.solve(2).eigenvalues, POLES) < 0.01
    assert reference.distance(gram.solve(2, method="edmd").eigenvalues, POLES) > 0.03


@pytest.mark.filterwarnings("ignore:The record seems to have been smoothed")
def test_a_wider_gap_removes_correlated_noise():
    noise = np.convolve(noisy(np.zeros(50_002)), np.ones(3) / np.sqrt(3), "valid")
    data = labelled(ar2(50_000) + noise)
    with pytest.warns(xk.KoopmanWarning, match="running mean of 3"):
        narrow = data.koopman.fit(delays=10, rank=2).eigenvalues
    wide = data.koopman.fit(delays=10, rank=2, dual=xk.Dual(gap=3)).eigenvalues
    assert reference.distance(wide, POLES) < 0.01 < reference.distance(narrow, POLES)


@pytest.mark.parametrize("eofs", [None, 6])
def test_datasets_ignore_units_and_what_is_not_data(eofs):
    sst = field(shape=(3, 4))
    wind = xr.DataArray(mixed(400, 3).T, {"time": sst.time, "depth": [1, 2, 3]}, ("depth", "time"))
    data = xr.Dataset({"sst": sst, "wind": wind})
    cluttered = data.assign(
        wind=(wind * 1e6 - 3).assign_attrs(units="km since midnight"),
        edges=(("time", "two"), np.arange(800.0).reshape(400, 2)),
        crs=("time", np.arange(400)),
        note=("time", ["ok"] * 400),
        area=sst[0].drop_vars("time"),
    )
    cluttered = cluttered.assign_coords(time=cluttered.time.assign_attrs(bounds="edges"))
    cluttered["sst"] = sst.assign_attrs(grid_mapping="crs").variable
    plain, other = (
        each.koopman.fit(**OPTIONS, eofs=eofs, weights="coslat") for each in (data, cluttered)
    )
    same(plain, other)
    assert {name: each.dims for name, each in other.modes.items()} == {
        "sst": ("mode", "lat", "lon"),
        "wind": ("mode", "depth"),
    }
    xr.testing.assert_allclose(plain.modes.sst, other.modes.sst)
    xr.testing.assert_allclose(plain.modes.wind * 1e6, other.modes.wind)


def test_standardize_by_feature():
    data = labelled(mixed(500, 3) * [1, 1e3, 1e-4])
    same(
        data.koopman.fit(**OPTIONS, standardize="feature"),
        (data / data.std("time")).koopman.fit(**OPTIONS),
    )


def test_grids_of_any_kind():
    data = field()
    expected = data.koopman.fit(**OPTIONS, weights="coslat")
    lat, _ = xr.broadcast(data.lat, data.lon)
    curved = xr.DataArray(
        data.values, {"time": data.time, "nav_lat": (("y", "x"), lat.values)}, ("time", "y", "x")
    )
    stacked = data.stack(cell=["lat", "lon"])
    for grid in (
        curved,
        stacked,
        stacked.reset_index("cell"),
        data.expand_dims(depth=[5.0], axis=2),
    ):
        model = grid.koopman.fit(**OPTIONS, weights="coslat")
        same(model, expected)
        assert (
            model.modes.coords.to_dataset()
            .drop_vars("mode")
            .equals(grid.coords.to_dataset().drop_vars("time"))
        )
    modes = stacked.koopman.fit(**OPTIONS, weights="coslat").modes.unstack()
    xr.testing.assert_allclose(modes, expected.modes)


@pytest.mark.parametrize(("shape", "eofs"), [((5, 8), None), ((5, 8), 5), ((5, 100), 5)])
def test_the_poles_have_modes_but_no_weight(shape, eofs):
    data = field(shape=shape).assign_coords(lat=np.linspace(-90, 90, 5, dtype="float32"))
    data[:, 4] = data[:, 2]
    weights = np.cos(np.deg2rad(data.lat.astype(float))).where(abs(data.lat) < 90, 0)
    for each in ("coslat", weights):
        model = data.koopman.fit(
            delays=0, rank=4, eofs=eofs, weights=each, dual=xk.Dual(gap=0), whiten=False
        )
        np.testing.assert_allclose(model.modes[:, 4], model.modes[:, 2], rtol=1e-6)
        same(
            model,
            data[:, 1:4].koopman.fit(
                delays=0, rank=4, eofs=eofs, weights=weights[1:4], dual=xk.Dual(gap=0), whiten=False
            ),
        )


def test_nan_weights_mask_cells_and_areas_are_aligned():
    data = field(600)
    areas = (1 + abs(data.lat) + data.lon).where(data.lon < 30)
    model = data.where(data.lon < 30, 1e20).koopman.fit(**OPTIONS, weights=areas[::-1].T)
    same(model, (data * np.sqrt(areas)).koopman.fit(**OPTIONS, weights=None))
    assert model.modes.sel(lon=slice(30, None)).isnull().all()


@pytest.mark.parametrize("standardize", [False, "feature"])
@pytest.mark.parametrize("eofs", [None, 4])
def test_constant_cells_change_nothing(standardize, eofs):
    values = np.column_stack([mixed(500, 5), np.full(500, -1.8)])
    model = labelled(values).koopman.fit(**OPTIONS, standardize=standardize, eofs=eofs)
    same(model, labelled(values[:, :5]).koopman.fit(**OPTIONS, standardize=standardize, eofs=eofs))
    assert abs(model.modes[:, 5]).max() < 1e-12
    assert model.forecast(labelled(values), 1)[0, 5] == pytest.approx(-1.8)


def test_packed_integers(tmp_path):
    packing = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 15.0, "_FillValue": -32767}
    field().to_netcdf(tmp_path / "packed.nc", encoding={"sst": packing})
    same(
        xr.load_dataset(tmp_path / "packed.nc").koopman.fit(**OPTIONS),
        field().koopman.fit(**OPTIONS),
        1e-3,
    )


def test_members_on_two_dimensions_with_eofs():
    values = mixed(1200, 40).reshape(2, 3, 200, 40)
    data = xr.DataArray(values, dims=("model", "run", "time", "a")).chunk(run=2, time=64)
    model = data.koopman.fit(**OPTIONS, eofs=5, realizations=["model", "run"])
    runs = reference.principal_components(values.reshape(1200, 40), 5).reshape(6, 200, 5)
    assert (
        reference.distance(
            model.eigenvalues, reference.eigenvalues(*reference.snapshots(runs, 2), 4)
        )
        < 1e-8
    )


@pytest.mark.parametrize("name", ["member", "member_id", "number", "realization"])
def test_members_are_found_by_their_name(name):
    data = labelled(np.stack([ar2(400, seed) for seed in range(3)], axis=1)).rename(a=name)
    assert data.koopman.gram(delays=2).n_samples == 3 * 394
    assert data.koopman.gram(delays=2, realizations=None).n_samples == 394


def test_a_wide_source_is_reduced_to_its_own_eofs():
    values, other = mixed(600, 2), mixed(600, 50)
    gram = labelled(values).koopman.gram(delays=1, eofs=4, dual=xk.Dual(source=labelled(other)))
    matrices = reference.snapshots([values], 1, sources=[reference.principal_components(other, 4)])
    assert reference.distance(gram.solve(4).eigenvalues, reference.eigenvalues(*matrices, 4)) < 1e-8


def residuals(data, seasons, detrend):
    """Least squares for each cell on season indicators and a line."""
    design = pd.get_dummies(seasons).values.astype(float)
    design = np.column_stack([design, np.arange(len(data))]) if detrend else design
    result = data.copy()
    for column in result.values.T:
        present = ~np.isnan(column)
        column -= design @ np.linalg.lstsq(design[present], column[present])[0]
    return result


@pytest.mark.slow
@pytest.mark.parametrize("detrend", [False, True])
@pytest.mark.parametrize(
    ("freq", "calendar", "length"),
    [
        ("MS", "standard", 500),
        ("MS", "360_day", 500),
        ("D", "standard", 3000),
        ("D", "noleap", 2000),
        ("12h", "360_day", 2500),
    ],
)
def test_anomalies_are_least_squares_residuals(freq, calendar, length, detrend):
    time = xr.date_range("1999-03-01", periods=length, freq=freq, calendar=calendar)
    data = labelled(mixed(length, 3), time)
    data = cloudy(
        data + 5 * np.sin(data.time.dt.dayofyear / 58) + labelled(np.arange(length) / 300), 0.01
    )
    stamps = data.time.dt
    seasons = stamps.month if freq == "MS" else stamps.dayofyear * 24 + stamps.hour
    options = {"delays": 2, "missing": "fill"}
    found = data.chunk(time=170).koopman.gram(**options, deseasonalize=True, detrend=detrend)
    expected = residuals(data, seasons.values, detrend).koopman.gram(**options, **PLAIN)
    np.testing.assert_allclose(found.g1, expected.g1, atol=1e-9)


@pytest.mark.parametrize(
    ("time", "steps_in_a_year"),
    [
        (pd.date_range("1950", periods=3000, freq="7D"), 365.2425 / 7),
        (("time", np.arange(3000) + 0.5, {"units": "months since 1700-01-01"}), 12),
        (("time", 1700 + np.arange(3000) / 12, {"units": "years"}), 12),
    ],
)
def test_seasons_on_other_clocks(time, steps_in_a_year):
    plain = labelled(mixed(3000, 3), time)
    cycle = labelled(30 * np.cos(2 * np.pi * np.arange(3000) / steps_in_a_year + 1))
    same(
        *((plain + size * cycle).koopman.fit(**OPTIONS, deseasonalize=True) for size in (0, 1)),
        1e-6,
    )


@pytest.mark.parametrize("hours", [5, 6])
def test_the_daily_cycle_goes_without_dates_too(hours):
    elapsed = np.arange(8000) * hours
    plain, cycle = mixed(8000, 3), 5 * np.cos(2 * np.pi * elapsed[:, None] / 24)
    for time in (pd.to_timedelta(elapsed, "h"), ("time", elapsed, {"units": "hours"})):
        fits = (
            labelled(x, time).koopman.fit(**OPTIONS, deseasonalize=True)
            for x in (plain, plain + cycle)
        )
        same(*fits, 1e-6)


@pytest.mark.filterwarnings("ignore:Left out 'date'")
def test_a_latitude_among_the_data_variables_and_cesms_counters():
    data = field().stack(cell=["lat", "lon"]).reset_index("cell")
    loose = data.reset_coords().assign(date=("time", np.arange(400)))
    same(*(each.koopman.fit(**OPTIONS, weights="coslat") for each in (data, loose)))


def test_detrend_alone():
    data = labelled(mixed(500, 3) + np.arange(500)[:, None] * [0.1, 0, -1], months(500))
    same(
        data.koopman.fit(**OPTIONS, detrend=True),
        residuals(data, np.zeros(500), True).koopman.fit(**OPTIONS),
    )


def test_the_input_is_never_changed():
    data = cloudy(field()).isel(time=slice(None, None, -1)).to_dataset()
    data.sst.values.flags.writeable = False
    before = data.copy(deep=True)
    model = data.koopman.fit(
        **OPTIONS, missing="fill", weights="coslat", deseasonalize=True, detrend=True
    )
    model.reconstruct(data).sst.attrs["units"] = "K"
    model.modes.sst.attrs["units"] = "K"
    model.eigenvalues.values[:] = 0
    xr.testing.assert_identical(data, before)
    assert model.modes.sst.units == "degC"
    assert model.eigenvalues.all()
