"""Each cure that a message advises is followed here, and gives the right answer."""

import re

import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from signals import field, labelled, mixed, months

import xkoopman as xk

GOOD = field(480, (3, 4))
AREAS = 1 + abs(GOOD.lat) + GOOD.lon
DAILY = GOOD.assign_coords(time=pd.date_range("2000", periods=480))
JITTER = pd.to_timedelta(np.random.default_rng(0).uniform(0, 0.6, 480), "D")
NOLEAP = GOOD.convert_calendar("noleap")
RUNS = xr.concat([GOOD, GOOD], "time")


def fit(data, **options):
    return data.koopman.fit(**{"delays": 2, "rank": 4} | options)


def as_advised(message, **names):
    """Run the last Python call in the message."""
    return eval(re.findall(r"with ((?:data|weights)\.\w+\(.*\))\.", message)[-1], {"np": np}, names)


# What is wrong: the data, its options, the advice, and what following it comes to.
CASES = {
    "infinities": (GOOD.fillna(np.inf), {}, "isfinite", None),
    "a reserved name": (GOOD.rename(lon="mode"), {}, "rename", None),
    "text": (GOOD.astype(str), {}, r"astype\(float\)", lambda x: fit(x.astype(float))),
    "text in a Dataset": (
        GOOD.astype(str).to_dataset(),
        {},
        r"astype\(float\)",
        lambda x: fit(x.astype(float)),
    ),
    "no time": (GOOD.drop_vars("time").rename(time="z"), {}, "dim=", lambda x: fit(x, dim="z")),
    "two times": (GOOD.rename(lon="t"), {}, "dim=", lambda x: fit(x, dim="time")),
    "labels as time": (
        GOOD.assign_coords(time=[f"t{n}" for n in range(480)]),
        {},
        "drop it",
        lambda x: fit(x.drop_vars("time")),
    ),
    "duplicates": (RUNS, {}, "drop_duplicates", lambda x: fit(x.drop_duplicates("time"))),
    "repeated runs": (
        RUNS,
        {},
        "realizations=",
        lambda x: fit(xr.concat([x[:480], x[480:]], "run"), realizations="run"),
    ),
    "uneven stamps": (
        DAILY.assign_coords(time=DAILY.indexes["time"] + JITTER),
        {},
        "resample",
        lambda x: fit(x.resample(time="D").mean()),
    ),
    "two calendars": (
        GOOD.assign_coords(
            time=[*NOLEAP.time.values[:240], *GOOD.convert_calendar("julian").time.values[240:]]
        ),
        {},
        "convert_calendar",
        lambda x: fit(
            xr.concat(
                [
                    x[:240],
                    x[240:]
                    .assign_coords(time=list(x.time.values[240:]))
                    .convert_calendar("noleap"),
                ],
                "time",
            )
        ),
    ),
    "coarse stamps": (
        GOOD.assign_coords(time=(1e6 + 0.1 * np.arange(480)).astype("f4")),
        {},
        "double precision",
        lambda x: fit(x.assign_coords(time=1e6 + 0.1 * np.arange(480))),
    ),
    "no stamps": (
        GOOD.assign_coords(time=[pd.NaT] * 480),
        {},
        "Assign a time",
        lambda x: fit(x.assign_coords(time=months(480))),
    ),
    "NaN refused": (
        GOOD.reindex(time=months(483)),
        {"missing": "raise"},
        'missing="auto"',
        lambda x: fit(x, missing="auto"),
    ),
    "too many delays": (GOOD, {"delays": 300}, "fewer delays", fit),
    "too many rows": (GOOD, {"delays": 30, "rank": 2}, "Pass delays=7", fit),
    "too high a rank": (GOOD, {"rank": 40}, "Lower the rank", fit),
    "no seasons": (
        GOOD.assign_coords(time=pd.date_range("1700", periods=480, freq="YS")),
        {"deseasonalize": True},
        "deseasonalize=False",
        fit,
    ),
}


def complaint(call):
    with pytest.raises((xk.DataError, xk.KoopmanWarning)) as caught:
        call()
    return str(caught.value)


def assert_same(model, expected, tolerance=1e-6):
    assert reference.distance(model.eigenvalues, expected.eigenvalues) < tolerance


@pytest.mark.parametrize("case", CASES)
def test_cures_for_a_fit(case):
    data, options, advice, cure = CASES[case]
    message = complaint(lambda: fit(data, **options))
    assert re.search(advice, message)
    assert_same(cure(data) if cure else fit(as_advised(message, data=data)), fit(GOOD))


def test_cures_for_weights():
    shifted = AREAS.assign_coords(lon=AREAS.lon + 2.5)
    message = complaint(lambda: fit(GOOD, weights=shifted))
    assert_same(
        fit(GOOD, weights=as_advised(message, data=GOOD, weights=shifted)), fit(GOOD, weights=AREAS)
    )
    nameless = GOOD.rename(lat="j")
    assert 'units="degrees_north"' in complaint(lambda: fit(nameless, weights="coslat"))
    marked = nameless.assign_coords(j=nameless.j.assign_attrs(units="degrees_north"))
    assert_same(fit(marked, weights="coslat"), fit(GOOD, weights="coslat"))
    assert "without time" in complaint(lambda: fit(GOOD, weights=AREAS.expand_dims(time=GOOD.time)))
    assert "Use NaN" in complaint(lambda: fit(GOOD, weights=AREAS.where(AREAS.lon > 0, -1)))
    assert_same(
        fit(GOOD, weights=AREAS.where(AREAS.lon > 0)), fit(GOOD[..., 1:], weights=AREAS[:, 1:])
    )


def test_cures_for_seasons_powers_and_sources():
    bare = GOOD.assign_coords(time=np.arange(480))
    assert 'units attribute such as "months"' in complaint(lambda: fit(bare, deseasonalize=True))
    counted = bare.assign_coords(time=bare.time.assign_attrs(units="months"))
    assert_same(*(fit(each, deseasonalize=True) for each in (counted, GOOD)))
    few, powers = GOOD[:, 1, :2], {"dual": xk.Dual(powers=8), "delays": 1, "rank": 2}
    assert 'standardize="feature"' in complaint(lambda: fit(few * 1e25, **powers))
    assert_same(*(fit(each, **powers, standardize="feature") for each in (few * 1e25, few)))
    assert 'join="inner"' in complaint(lambda: fit(GOOD, dual=xk.Dual(source=GOOD[5:])))
    data, source = xr.align(GOOD, GOOD[5:], join="inner")
    assert_same(fit(data, dual=xk.Dual(source=source)), fit(GOOD[5:]))
    assert "koopman.gram" in complaint(lambda: fit(GOOD, method="edmd").gram.solve(4))
    assert_same(GOOD.koopman.gram(delays=2).solve(4), fit(GOOD))


def test_the_cure_for_gaps():
    whole = labelled(mixed(50_000, 2))
    data = whole.where(np.random.default_rng(0).random(whole.shape) > 0.4)
    assert 'missing="impute"' in complaint(lambda: fit(data, delays=9, missing="skip"))
    assert_same(fit(data, delays=9, missing="impute"), fit(whole, delays=9), 0.02)


@pytest.mark.parametrize(
    ("data", "advice", "cure"),
    [
        (GOOD[:, ::-1], "Reindex", lambda x, model: x.reindex_like(model.modes)),
        (GOOD.to_dataset(), "Pass a DataArray", lambda x, _: x.sst),
        (GOOD + 0j, "data.real", lambda x, _: x.real),
        (
            (GOOD + 273).assign_attrs(units="K"),
            "set its units",
            lambda x, _: (x - 273).assign_attrs(units="degC"),
        ),
        (GOOD.resample(time="D").ffill(), "Resample", lambda x, _: x.resample(time="MS").mean()),
        (GOOD.drop_vars("time"), "time coordinate", lambda x, _: x.assign_coords(time=GOOD.time)),
        (GOOD.expand_dims(depth=[1]), "Select", lambda x, _: x.sel(depth=1, drop=True)),
        (GOOD.values, "xarray.DataArray", lambda x, _: xr.DataArray(x, GOOD.coords, GOOD.dims)),
    ],
)
def test_cures_for_new_data(data, advice, cure):
    model = fit(GOOD)
    assert advice in complaint(lambda: model.forecast(data, 2))
    xr.testing.assert_allclose(model.forecast(cure(data, model), 2), model.forecast(GOOD, 2))


def test_cures_for_updates_and_the_end_of_time():
    runs = xr.concat([GOOD, GOOD[::-1].assign_coords(time=GOOD.time)], pd.Index([1, 2], name="run"))
    gram = runs[:, :300].koopman.gram(delays=2, realizations="run")
    assert "Reindex" in complaint(lambda: gram.update(runs[:1, 300:]))
    assert gram.update(runs[:1, 300:].reindex(run=[1, 2])).n_samples == gram.n_samples + 180
    assert "later steps only" in complaint(lambda: gram.update(runs[:, 290:]))
    assert gram.update(runs[:, 300:]).n_samples == gram.n_samples + 360
    late = GOOD.assign_coords(time=months(480, "2220").as_unit("ns"))
    assert "datetime64[s]" in complaint(lambda: fit(late).forecast(late, 60))
    coarse = late.assign_coords(time=late.time.values.astype("datetime64[s]"))
    assert fit(late).forecast(coarse, 60).time.dt.year[-1] == 2264


@pytest.mark.parametrize("scalar", [False, True])
def test_files_of_one_step_are_opened_together(tmp_path, scalar):
    data = field(60)
    paths = [tmp_path / f"{step:02}.nc" for step in range(60)]
    for step, path in enumerate(paths):
        data.isel(time=step if scalar else [step]).to_netcdf(path)
    with pytest.raises(xk.DataError, match="open_mfdataset"):
        xr.load_dataset(paths[0]).koopman.fit()
    nested = {"combine": "nested", "concat_dim": "time"} if scalar else {}
    with xr.open_mfdataset(paths, **nested) as files:
        found = files.koopman.gram(delays=0, eofs=2).g1
    xr.testing.assert_allclose(found, data.koopman.gram(delays=0, eofs=2).g1)
