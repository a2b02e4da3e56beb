"""Sliding windows, and the error bars of maps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import changing_memory as study
from signals import CountedReads, field, labelled, mixed, months, noisy, red

import xkoopman as xk


def with_gaps(data, share=0.02):
    missing = np.random.default_rng(0).random(data.shape) < share
    missing[150:290] = True
    return data.where(~missing)


SEA = field(500, (3, 4))
GROWING = xr.DataArray(np.linspace(1, 4, 500), dims="time")
INDICES = xr.Dataset(
    {"a": (SEA[:, 1, 0] * GROWING).variable, "b": SEA[:, 2, 3].variable * 1e3}, {"time": SEA.time}
)
CASES = {
    "field": (SEA, {"over": ["lat", "lon"]}),
    "index": (SEA[:, 1, 1], {}),
    "indices": (INDICES, {"rank": 3}),
    "indices with gaps": (INDICES.map(with_gaps), {"missing": "skip"}),
    "gaps": (with_gaps(SEA), {"over": ["lat", "lon"]}),
    "pairwise": (with_gaps(SEA, 0.3), {"over": ["lat", "lon"], "missing": "pairwise"}),
    "members": (SEA[:, 1:], {"over": "lon", "realizations": "lat"}),
    "edmd": (SEA[:, 1:], {"over": "lat", "method": "edmd", "center": False}),
    "complex": (labelled(mixed(500, 2) @ [1, 1j], months(500)), {"dual": xk.Dual(gap=2)}),
    "360 days": (labelled(mixed(500), xr.date_range("2001", periods=500, calendar="360_day")), {}),
}


@pytest.mark.parametrize("chunks", [None, 37])
@pytest.mark.parametrize("case", CASES)
def test_each_window_equals_the_fit_of_its_slice(case, chunks):
    data, options = CASES[case]
    options = {
        "delays": 2,
        "rank": 2,
        "level": 0.9,
        "deseasonalize": False,
        "detrend": False,
    } | options
    given = (
        data
        if chunks is None
        else data.chunk({"time": chunks} | {x: 2 for x in data.dims if x != "time"})
    )
    found = given.koopman.local_spectra(window=120, stride=53, **options)
    assert bool(found.chunks) == bool(chunks)
    found, ends = found.compute(), range(128, 500, 53)
    assert list(found.time.values) == list(data.time.values[ends])
    for at, end in enumerate(ends):
        piece = data.isel(time=slice(end - 119, end + 1))
        own, expected = found.isel(time=at, drop=True), piece.koopman.local_spectra(**options)
        xr.testing.assert_allclose(own, expected, rtol=1e-7, atol=1e-8)
        np.testing.assert_allclose(own.eigenvalue, expected.eigenvalue, rtol=0, atol=1e-8)
    assert found.eigenvalue.notnull().any()
    assert found.decay_time.units == expected.decay_time.units


def test_absent_stamps_count_as_time_and_an_empty_window_is_nan():
    data = with_gaps(labelled(mixed(500), pd.date_range("2001", periods=500)))
    options = {"delays": 2, "rank": 2, "window": 100}
    blank, absent = (each.koopman.local_spectra(**options) for each in (data, data.dropna("time")))
    xr.testing.assert_allclose(absent, blank)
    assert blank.sizes["time"] == 41
    assert blank.sel(time=data.time[279]).eigenvalue.isnull().all()


def test_seasons_and_trend_are_those_of_the_whole_record():
    data = SEA + GROWING**2 + 2 * np.cos(np.pi * SEA.time.dt.month / 6)
    design = np.column_stack([np.eye(12)[data.time.dt.month - 1], np.arange(500)])
    anomalies = data - np.tensordot(design @ np.linalg.pinv(design), data.values, 1)
    options = {"over": ["lat", "lon"], "delays": 2, "rank": 2, "window": 150}
    found = data.koopman.local_spectra(deseasonalize=True, detrend=True, **options)
    expected = anomalies.koopman.local_spectra(**options, detrend=False).assign(
        deseasonalize=6, detrend=1
    )
    xr.testing.assert_allclose(found, expected, atol=1e-8)


def test_overlap_costs_no_read_and_a_refusal_none_at_all():
    counted = CountedReads(SEA, (40, 3, 4))
    options = {"over": ["lat", "lon"], "delays": 2, "rank": 1}
    with pytest.raises(xk.DataError, match="too short for delays=2"):
        counted.data.koopman.local_spectra(window=8, **options)
    lazy = counted.data.koopman.local_spectra(window=100, stride=3, level=0.95, **options)
    assert not counted.passes
    lazy.compute()
    assert counted.passes == 2


def test_a_better_sensor_does_not_read_as_memory():
    sensor, memory = (study.series(*each) for each in (study.BETTER_SENSOR, study.RISING_MEMORY))
    assert abs(np.diff(study.change(sensor, "robust"))) < 0.03
    assert np.diff(study.change(sensor, "edmd")) > 0.2
    assert abs(np.diff(study.change(memory, "robust")) - 0.16) < 0.04
    assert np.diff(study.change(memory, "edmd")) < 0
    few = sensor.isel(member=slice(8))
    assert study.flagged(few, "robust", 39) < 0.3 < 0.6 < study.flagged(few, "edmd", 39)


@pytest.mark.parametrize("memory", [0.5, 0.95])
@pytest.mark.parametrize(("steps", "detrend"), [(240, True), (240, False), (3000, False)])
def test_bounds_cover_red_noise(memory, steps, detrend):
    assert 0.91 < study.red_coverage(memory, steps, 600, detrend=detrend)[0] < 0.98


def test_bounds_cover_waves_and_pairwise_sums():
    assert study.wave_coverage(600, "decay_time") > 0.87
    assert study.wave_coverage(600, "period") > 0.92
    assert study.red_coverage(0.9, 3000, 400, holes=0.5, missing="pairwise")[0] > 0.88


def test_the_standard_error_and_the_noise_are_those_of_the_ensemble():
    data = labelled(noisy(np.column_stack([red(2000, 0.8, seed) for seed in range(500)])))
    found = data.koopman.local_spectra("a", delays=3, rank=1, level=0.95).sel(mode=0)
    assert abs(found.growth_rate_error.median() / found.growth_rate.std() - 1) < 0.1
    assert abs(found.noise_fraction.median() - 0.5) < 0.01
    one = data[:, 0].koopman.fit(delays=3, rank=1).memory().noise_fraction
    assert found.noise_fraction[0].item() == pytest.approx(one.item())


def test_a_wild_estimate_has_bounds_that_show_it():
    data = labelled(noisy(np.column_stack([red(60, 0.8, seed) for seed in range(1000)])))
    found = data.koopman.local_spectra("a", delays=3, rank=1, level=0.95).sel(mode=0)
    wild = found.decay_time_bounds[(found.decay_time > 50) | (found.decay_time < 0)]
    assert len(wild) > 10
    assert np.isinf(wild[:, 1]).mean() > 0.9
