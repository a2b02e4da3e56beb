"""Spread, members, simulations and power spectra."""

import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from cases.short_records import dated, red, wave
from saved import FORMATS, record
from scipy.linalg import solve_discrete_are
from signals import CountedReads, field, labelled, mixed, months

import xkoopman as xk
from xkoopman.cli.main import main

POLE = np.exp(-1 / 12 + 2j * np.pi / 44)
WAVE = dated(wave(40_000, 0.7), "D")


@pytest.fixture(scope="module")
def model():
    return WAVE[:20_000].koopman.fit(delays=15, rank=2)


def held_in_the_band(model, data, first, leads):
    hindcast, spread = model.hindcast(data, max(leads)), model.spread(data, max(leads))
    for lead in leads:
        error = abs(hindcast.sel(lead=lead).values - data.shift(time=-lead).values)[first:]
        yield (error <= 1.645 * spread.values[lead - 1]).sum() / np.isfinite(error).sum()


def test_the_band_holds_nine_values_in_ten(model):
    assert all(0.88 <= each <= 0.92 for each in held_in_the_band(model, WAVE, 20_000, (1, 6, 40)))


def test_the_band_on_the_kaplan_sst(kaplan):
    data = kaplan.sel(time=slice("1900", None))
    model = data[:960].koopman.fit(delays=5, rank=8, eofs=10)
    assert all(0.8 <= each <= 0.96 for each in held_in_the_band(model, data, 960, (1, 6, 12)))


def test_members_have_the_mean_the_spread_and_kalmans_correlations(model):
    members, spread = model.forecast(WAVE, 40, members=4000, seed=1), model.spread(WAVE, 40)
    assert members.dims == ("member", "time")
    assert (abs(members.mean("member") - model.forecast(WAVE, 40)) < 0.08 * spread).all()
    np.testing.assert_allclose(members.std("member"), spread, rtol=0.06)
    a, c = np.array([[POLE.real, -POLE.imag], [POLE.imag, POLE.real]]), np.array([[1.0, 0]])
    forcing = (1 - abs(POLE) ** 2) * np.eye(2)
    now = solve_discrete_are(a.T, c.T, forcing, np.array([[0.49]]))
    for lead in range(39):
        later = a @ now @ a.T + forcing
        theory = (a @ now)[0, 0] / np.sqrt((now[0, 0] + 0.49) * (later[0, 0] + 0.49))
        assert np.corrcoef(members.values[:, lead : lead + 2].T)[0, 1] == pytest.approx(
            theory, abs=0.05
        )
        now = later
    assert members.equals(model.forecast(WAVE, 40, members=4000, seed=1))
    assert not members.equals(model.forecast(WAVE, 40, members=4000, seed=2))


def test_a_simulation_refits_to_the_model(model):
    simulated = model.simulate(100_000, seed=0)
    again = simulated.koopman.fit(delays=15, rank=2)
    assert reference.distance(again.eigenvalues, model.eigenvalues) < 0.006
    assert simulated.var() == pytest.approx(WAVE[:20_000].var().item(), rel=0.08)
    assert simulated.time[0] == WAVE.time[20_000]


def test_the_power_spectrum_is_the_true_one(model):
    power = model.power_spectrum()
    turns = np.exp(2j * np.pi * power.frequency.values)
    true = (
        sum((1 - abs(POLE) ** 2) / abs(turns - each) ** 2 for each in (POLE, POLE.conjugate()))
        + 0.98
    )
    assert np.sqrt(np.mean(np.log(power / true) ** 2)) < 0.1
    assert power.integrate("frequency") == pytest.approx(WAVE[:20_000].var().item(), rel=0.01)
    np.testing.assert_allclose(model.power_spectrum(power.frequency[[3, 9]]), power[[3, 9]])


def pooled():
    return xr.concat(
        [field(900, (2, 3), seed=0)[at:][:450].assign_coords(time=months(450)) for at in (0, 450)],
        "run",
    )


KINDS = {
    "no delays": (lambda: labelled(red(20_000, 1, 10)), {"delays": 0, "rank": 1}),
    "field": (lambda: field(2000), {"eofs": 4, "weights": "coslat", "deseasonalize": True}),
    "dataset": (
        lambda: xr.Dataset({"sst": field(2000, (2, 3)), "u": labelled(1e3 * mixed(2000))}),
        {},
    ),
    "pooled": (pooled, {"realizations": "run"}),
    "complex": (lambda: labelled(mixed(3000, 3) + 1j * mixed(3000, 3, seed=1)), {"rank": 8}),
    "gap": (lambda: labelled(mixed(3000, 3)), {"dual": xk.Dual(gap=3, delays=5, powers=2)}),
    "source": (
        lambda: labelled(mixed(3000, 3)),
        {"dual": xk.Dual(source=labelled(mixed(3000, 5)))},
    ),
    "edmd": (lambda: labelled(mixed(3000, 3)), {"method": "edmd", "delays": 0, "rank": None}),
    "format 1": (record, None),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:Degrees of freedom:RuntimeWarning")  # older xarray, on land
def test_every_kind_of_model_has_the_records_variance(kind):
    make, options = KINDS[kind]
    data = make()
    model = (
        xk.open_model(FORMATS / "1.nc")
        if options is None
        else data.koopman.fit(**{"delays": 3, "rank": 4} | options)
    )
    size = data.std([dim for dim in ("time", "run") if dim in data.dims])
    last = data.isel(run=0, missing_dims="ignore")
    simulated = model.simulate(2, members=3000, seed=0)
    members = model.forecast(last, 2, members=3000, seed=0)
    for found in (
        model.spread(last, 150).isel(time=-1, drop=True),
        simulated.isel(time=0, drop=True).std("member"),
        model.power_spectrum().integrate("frequency") ** 0.5,
    ):
        xr.testing.assert_allclose(found, size, rtol=0.1)
    xr.testing.assert_allclose(members.std("member"), model.spread(last, 2), rtol=0.07)
    assert model.hindcast(data, 2, members=2).sizes["member"] == 2
    assert model.forecast(data, 2, members=3).sizes == {**data.sizes, "time": 2, "member": 3}


def test_a_seed_gives_the_same_under_any_chunking_and_large_results_are_lazy():
    data = field(600)
    model = data.koopman.fit(delays=2, rank=4)
    counted = CountedReads(data, (37, 2, 8))
    calls = model.forecast, model.hindcast
    lazy = [call(counted.data, 3, members=5, seed=7) for call in calls]
    model.spread(counted.data, 3)
    assert not counted.reads
    for found, call in zip(lazy, calls, strict=True):
        xr.testing.assert_allclose(found, call(data, 3, members=5, seed=7))
    assert lazy[1].dims == ("init", "lead", "member", "lat", "lon")
    for large in (model.simulate(10_000, members=1000), model.forecast(data, 10_000, members=1000)):
        assert large.data.nbytes / large.data.npartitions < 2**26
        assert large[3, :5].equals(large[3, :5])
        assert not large[3, :5].equals(large[-1, :5].assign_coords(member=3))


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_simulation_has_the_calendar_and_the_seasons_but_no_trend(calendar):
    time = xr.date_range("2200-04-01", periods=600, freq="MS", calendar=calendar, unit="ns")
    data = field(600).assign_coords(time=time)
    cycle = 5 * np.cos(data.time.dt.month)
    data = data + cycle + labelled(np.linspace(-9, 9, 600))
    model = data.koopman.fit(delays=2, rank=4, deseasonalize=True, detrend=True)
    simulated = model.simulate(6000, seed=0, start="2500-07-01")
    assert (simulated.time.dt.year[0], simulated.time.dt.month[0]) == (2500, 7)
    assert type(simulated.time.values[0]) is type(data.time.values[0])
    assert (
        abs(
            simulated.groupby("time.month").mean()
            - 15
            - 5 * np.cos(xr.DataArray(np.arange(1, 13), dims="month"))
        ).max()
        < 1
    )
    assert model.simulate(6000).time.dt.year[-1] == 2750


def test_a_model_that_does_not_decay_says_so_and_the_cure_works():
    data = labelled(1.002 ** np.arange(2000) + red(2000, 0.01, 3) / 30)
    grows = data.koopman.fit(delays=3, rank=1)
    for call in (lambda: grows.simulate(5), grows.power_spectrum, grows.plot.power):
        with pytest.raises(xk.DataError, match=r"does not decay.*detrend=True"):
            call()
    assert np.isfinite(grows.spread(data, 5)).all()


def test_a_member_of_the_datas_own_is_not_confused():
    data = pooled().rename(run="member")
    model = data.koopman.fit(delays=2, rank=4, realizations="member")
    with pytest.raises(xk.DataError, match="member='realization'"):
        model.forecast(data, 2, members=3)
    found = model.forecast(data.rename(member="realization"), 2, members=2000, seed=0)
    np.testing.assert_allclose(found.mean("member"), model.forecast(data, 2), atol=0.15)
    assert model.simulate(4, members=3).sizes["member"] == 3


@pytest.mark.parametrize(
    ("call", "name"),
    [
        *((lambda m, x=x: m.forecast(WAVE, 2, members=x), "members") for x in (0, 1.5, True, "a")),
        *((lambda m, x=x: m.simulate(x), "steps") for x in (0, 2.0, None)),
        *((lambda m, x=x: m.simulate(2, seed=x), "seed") for x in (-1, "a")),
        *((lambda m, x=x: m.simulate(2, start=x), "start") for x in ("soon", 7, pd.NaT, [1])),
        *(
            (lambda m, x=x: m.power_spectrum(x), "frequencies")
            for x in ([], -0.1, [0.6], [np.nan], "a", [[0.1]])
        ),
        (lambda m: m.spread(WAVE, -1), "steps"),
    ],
)
def test_bad_arguments(model, call, name):
    with pytest.raises(xk.DataError, match=f"{name} must"):
        call(model)


@pytest.mark.parametrize("output", ["f.nc", "f.zarr"])
def test_a_monthly_job_needs_no_python(tmp_path, monkeypatch, capsys, output):
    monkeypatch.chdir(tmp_path)
    data = field(600)
    data.to_netcdf("sst.nc")
    data.to_zarr("sst.zarr", consolidated=False)
    assert main(["fit", "sst.nc", "--delays", "2", "--rank", "4", "-o", "m.nc"]) == 0
    model, command = xk.open_model("m.nc"), ["forecast", "m.nc", "sst.nc", "--steps", "4", "-o"]
    for flags, options in (
        ([], {}),
        (["--members", "3", "--seed", "5"], {"members": 3, "seed": 5}),
    ):
        assert main([*command, output, *flags]) == 0
        written = xr.load_dataset(output)
        xr.testing.assert_allclose(written.sst, model.forecast(data, 4, **options))
        xr.testing.assert_allclose(written.sst_spread, model.spread(data, 4))
    for mistake in (["m.nc"], ["sst.nc"], ["sst.zarr"], [output, "--members", "0"]):
        assert main([*command, *mistake]) == 1
    assert "--members must" in capsys.readouterr().err
