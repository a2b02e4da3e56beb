"""Each refusal names its cause and its cure."""

import dataclasses

import numpy as np
import pytest
import xarray as xr
from signals import field, labelled, mixed

import xkoopman as xk

DATA = field(120, (3, 4))


def with_value(value, dtype=float):
    data = DATA.astype(dtype)
    data[14, 2, 1] = value
    return data


@pytest.mark.parametrize("eofs", [None, 3])
@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (with_value(np.inf), r"infinite.*time=1901-03-01, lat=60.0, lon=5.0"),
        (with_value(-np.inf, complex), "infinite"),
        (DATA * np.nan, "all NaN"),
        (DATA * 0 + 0.1, "constant"),
        (DATA[:7], r"7 time steps.*at least 8"),
        (DATA[:1], "too short"),
        (DATA.where(DATA.time.dt.month < 5), r"leave 0 complete"),
        (DATA.rename(lon="mode"), "'mode'.*[Rr]ename"),
        (DATA.astype(str), "not numbers"),
        (DATA.drop_vars("time").rename(time="z"), "dim="),
        (DATA.rename(lon="t"), r"Each of \['time', 't'\]"),
        (DATA.assign_coords(time=[f"t{n}" for n in range(120)]), "neither dates nor numbers"),
        (DATA.to_dataset().astype(str), "None of the variables"),
    ],
)
def test_bad_data(data, message, chunked, eofs):
    with pytest.raises(xk.DataError, match=message):
        (data.chunk(lat=2) if chunked else data).koopman.fit(delays=2, eofs=eofs)


def test_an_empty_selection():
    with pytest.raises(xk.DataError, match="empty"):
        DATA.sel(lat=slice(60, -60)).koopman.fit()


def test_large_values_that_are_data_are_taken():
    assert (DATA * 1e22).koopman.fit(delays=1, rank=2).rank == 2
    pressure = (DATA - DATA.min()) * 3 + 999
    assert pressure.koopman.fit(delays=1, rank=2).rank == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"delays": bad}, "delays must be") for bad in (-1, 1.5, True, None, "many", [1])),
        *(({"rank": bad}, "rank must be") for bad in (0, 2.0, "all", np.arange(2))),
        *(({"eofs": bad}, "eofs must be") for bad in (0, 0.9, False)),
        *(
            ({name: "yes"}, f"{name} must be")
            for name in ("whiten", "center", "detrend", "deseasonalize")
        ),
        *(
            ({name: "x"}, f"{name} must")
            for name in (
                "method",
                "missing",
                "standardize",
                "progress",
                "weights",
                "dual",
                "realizations",
            )
        ),
        ({"standardize": True}, "standardize must be"),
        ({"dim": "month"}, "not a dimension"),
        ({"realizations": "time"}, "realizations must"),
        ({"rank": 21}, "the largest is 20"),
        ({"weights": np.ones((3, 4))}, "weights must be"),
        ({"weights": DATA.lat}, "not negative"),
        ({"weights": abs(DATA)}, "without time"),
        ({"weights": xr.DataArray([1, 2], dims="y")}, "not among"),
        ({"weights": xr.DataArray([1, 2], dims="lat")}, "does not align"),
        ({"weights": abs(DATA.lat).assign_coords(lat=[1, 2, 3])}, "does not align"),
        ({"dual": xk.Dual(source=DATA[1:])}, "does not align"),
        ({"dual": xk.Dual(source=field(121, (3, 4))[1:])}, "does not align"),
        ({"dual": xk.Dual(source=DATA.values)}, "must be an xarray"),
        ({"dual": xk.Dual(source=with_value(np.inf))}, "source.*infinite"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(xk.DataError, match=message):
        DATA.koopman.fit(**{"delays": 1} | options)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (labelled(mixed(99, 2)), {"weights": "coslat"}, "needs a latitude"),
        (labelled(mixed(99, 2)), {"deseasonalize": True}, "how long a year is"),
        (DATA[::12], {"deseasonalize": True}, "no seasons"),
        (DATA.where(DATA.time < DATA.time[15]), {"deseasonalize": True}, "two years"),
        (labelled(np.r_[1.0, 5, 2, [273.15] * 99]), {"delays": 2}, "constant within"),
        (DATA * 1e-155, {}, "constant"),
        (DATA * 1e25, {"dual": xk.Dual(powers=8)}, "too large"),
        (DATA[:20], {"deseasonalize": True}, "two years"),
        (DATA.time.dt.month * 0.1, {"deseasonalize": True}, "constant.*once its seasons"),
        (labelled(np.sin(0.3 * np.arange(300))), {"delays": 9, "rank": 3}, "the largest is 2"),
    ],
)
def test_options_that_the_data_cannot_serve(data, options, message):
    with pytest.raises(xk.DataError, match=message):
        data.koopman.fit(**options)


def test_dual_checks_itself_and_is_frozen():
    for bad in ({"gap": -1}, {"delays": "auto"}, {"powers": 0}):
        with pytest.raises(xk.DataError, match="whole number"):
            xk.Dual(**bad)
    with pytest.raises(dataclasses.FrozenInstanceError):
        xk.Dual().gap = 2


def test_an_edmd_gram_has_no_dual():
    gram = DATA.koopman.fit(delays=1, rank=2, method="edmd").gram
    with pytest.raises(xk.DataError, match=r"koopman\.gram"):
        gram.solve(2)
