"""A fit checks itself against its record, and claims no more than that shows."""

import re

import numpy as np
import pytest
import xarray as xr
from cases import checks
from cases.bare_fits import fit
from cases.periods import slow_sine
from cases.short_records import cosine, dated, red, red_field, store, wave
from scipy.signal import lfilter

import xkoopman as xk


def as_field(series, cells=60, seed=0):
    """The series in a pattern, beside red noise in each cell."""
    noise = red_field(len(series), seed, cells).values / 10
    values = series.values[:, None] * np.linspace(0.5, 1.5, cells) + noise
    return xr.DataArray(values, {"time": series.time}, ("time", "cell"))


KINDS = {
    "field": lambda: (as_field(slow_sine(0)), {"delays": "auto"}),
    "holes": lambda: (slow_sine(0).where(np.random.default_rng(0).random(8000) > 0.1), {}),
    "absent stamps": lambda: (slow_sine(0).drop_isel(time=range(3000, 3203)), {}),
    "members": lambda: (
        xr.concat(map(slow_sine, range(8, 11)), "run"),
        {"realizations": "run"},
    ),
    "complex": lambda: (
        dated(
            0.5 * np.exp(-2j * np.pi * np.arange(8000) / 436)
            + red(8000, 0.5, 10)
            + 1j * red(8000, 0.5, 10, 1),
            "D",
        ),
        {"delays": 7},
    ),
    "anomalies": lambda: (slow_sine(0) + 3 * cosine(8000, 365.25), {"deseasonalize": 3}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_slow_peak_is_found_in_every_kind_of_record(kind):
    data, options = KINDS[kind]()
    table = fit(data, **{"delays": 7} | options)[0].oscillations()
    assert abs(table.period / 436 - 1).min() < 0.05


def test_a_peak_that_the_forcing_explains_is_no_oscillation():
    forcing = slow_sine(0).rename("u")
    response = lfilter([0.3], [1, -0.7], forcing) + 0.5 * red(8000, 0.5, 10, 1)
    assert not xk.fit(dated(response, "D"), forcing=forcing).oscillations().period.size
    model = fit(dated(response + 0.5 * cosine(8000, 700), "D"), forcing=forcing, delays=7)[0]
    assert model.oscillations().period.item() == pytest.approx(700, rel=0.05)


@pytest.mark.parametrize("kind", checks.QUIET)
def test_a_record_with_nothing_to_miss_raises_no_alarm(kind):
    assert not any(any(checks.alarms(dated(checks.QUIET[kind](seed), "D"))) for seed in range(5))


def test_red_noise_has_no_bounded_period():
    assert not any(checks.is_bounded(red_field(500, seed)) for seed in range(6))
    assert sum(checks.is_bounded(store(1800, seed)) for seed in range(12)) <= 1


def test_bounds_are_symmetric_in_the_square_of_the_frequency():
    data = dated(wave(1800, 0.3))
    model = xk.fit(data, delays=11, rank=2)
    mapped = data.koopman.local_spectra(delays=11, rank=2, level=0.95).period_bounds
    for bounds in model.intervals().period, mapped:
        np.testing.assert_allclose((bounds**-2).mean("bound"), model.spectrum.frequency**2)


def test_a_pair_that_may_not_oscillate_gives_the_bound_that_it_has():
    model = xk.fit(dated(wave(900, 0.3, 1, period=70)), delays=11, rank=2)
    low, high = model.intervals().period.values[0]
    assert high == np.inf
    words = f"over {low:.1f}"
    assert f"{words}, if any" in repr(model)
    assert f"period {words} months, if any" in model.plot.modes().axes[0].get_title("left")


def test_a_sharp_line_has_a_row_however_weak():
    data = dated(0.09 * cosine(6000, 5) + cosine(6000, 40) * 2**0.5 + 0.05 * red(6000, 1, 1))
    text = repr(xk.fit(data, delays=23, rank=4))
    assert re.search(r"(4\.99|5\.00)\d* \[.* 0\.\d%", text)


def test_figures_have_the_printouts_units():
    model = xk.fit(dated(cosine(2000, 48) + 0.3 * red(2000, 1, 3), "30min"))
    assert "period (days)" in repr(model)
    for figure in model.plot.spectrum, model.plot.power, model.plot.scan:
        assert figure().get_xlabel() == "period (days)"


@pytest.mark.parametrize("steps", [3, 5, 12])
def test_a_burst_is_no_running_mean(steps):
    values = red(1500, 0.3, 10)
    values[700 : 700 + steps] += 50
    warned = fit(dated(values))[1]
    assert "smoothed" not in warned
    assert steps > 3 or "3 spikes" in warned


def test_values_that_were_filled_in_are_no_spikes():
    values = np.stack([10 * cosine(1000, 200) + red(1000, 0.1, 10, x) / 3 for x in range(2)], 1)
    values[5::50, 0] = values[3::100, 1] = np.nan
    assert "spike" not in fit(xr.DataArray(values, dims=("time", "x")), missing="fill")[1]


@pytest.mark.slow
def test_a_slow_store_counts_in_the_gain():
    errors, covered = np.transpose([checks.gain(seed) for seed in range(16)])
    assert np.median(abs(errors)) <= 0.12
    assert covered.mean() >= 0.8
