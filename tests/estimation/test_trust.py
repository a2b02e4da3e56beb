"""A bare fit of records with holes, blended periods, smoothing or a curved trend."""

import re
import warnings

import numpy as np
import pytest
import reference
import xarray as xr
from cases import known, trust
from cases.bare_fits import fit, has_period
from cases.short_records import dated, red, wave

import xkoopman as xk


@pytest.mark.parametrize(
    "holes",
    [
        {"share": 0.05},
        {"share": 0.05, "absent": True},
        {"share": 0.2},
        {"share": 0.2, "run": 6},
        {"share": 0.01, "missing": "pairwise"},
    ],
    ids=str,
)
def test_holes_do_not_hide_el_nino(holes):
    assert trust.keeps_el_nino(5, **holes) >= 0.8


def test_bridging_adds_no_memory():
    decay, oscillating = trust.red_with_holes(12)
    assert abs(decay - 1) < 0.12
    assert oscillating <= 0.2


def test_bridged_stamps_are_missing_values_under_any_route(tmp_path):
    whole = dated(wave(900, 0.5))
    absent, blank = (trust.with_holes(whole, 0.1, 2, 1, each) for each in (True, False))
    options = {"delays": 7, "rank": 2}
    expected = blank.koopman.fit(missing="pairwise", **options)
    model = absent.koopman.fit(missing="bridge", **options)
    model.to_netcdf(tmp_path / "m.nc")
    for other in (
        model,
        absent.chunk(time=70).koopman.fit(missing="bridge", **options),
        absent[:500].koopman.gram(missing="bridge", delays=7).update(absent[500:]).solve(2),
        xk.open_model(tmp_path / "m.nc"),
    ):
        assert reference.distance(other.eigenvalues, expected.eigenvalues) < 1e-9
        hindcast = other.hindcast(absent, 2)[20:]
        wanted = expected.hindcast(blank, 2).sel(init=hindcast.init)
        np.testing.assert_allclose(hindcast, wanted, atol=1e-7)


def test_winters_stay_apart():
    data = dated(red(7300, 0.5, 6), "D")
    model = data[data.time.dt.month.isin([12, 1, 2])].koopman.fit()
    assert "bridge" not in repr(model)
    assert 4.5 < model.memory().e_folding_time < 8


def test_skipped_steps_are_gaps_whose_cost_is_named():
    data = trust.with_holes(dated(wave(3000, 0.5)), 0.08, 1, 0)
    with pytest.warns(xk.KoopmanWarning, match='Gaps leave only .* missing="impute"'):
        gram = data.koopman.gram(delays=7, missing="skip")
    runs = reference.runs_of(data.values, data.notnull().values)
    assert gram.n_samples == reference.snapshots(runs, 7)[0].shape[1]


def test_blended_periods_are_told_apart():
    assert trust.finds_both_sines(4) == 1


@pytest.mark.parametrize("length", [300, 4000])
@pytest.mark.parametrize("steps", [3, 5, 12])
def test_a_running_mean_is_named_and_gives_no_period(steps, length):
    model, warned = fit(dated(np.convolve(red(length, 0.7, 9.5), np.ones(steps), "valid")))
    assert f"running mean of {steps} steps" in warned
    assert not model.oscillations().period.size


def test_a_wave_survives_a_running_mean_and_forecasts_keep_the_short_gap():
    model = fit(dated(np.convolve(wave(4000, 0.7), np.ones(5), "valid")))[0]
    table = model.oscillations()
    assert table.period_bounds[0, 0] < 44 < table.period_bounds[0, 1]
    assert (table.gap.item(), model.settings["dual"].gap, model.focus().settings["dual"].gap) == (
        5,
        1,
        5,
    )


def test_plain_records_get_no_warning():
    assert trust.warns(8, lambda seed: red(1500, 0.7, 9.5, seed)) == 0
    assert trust.warns(8, lambda seed: wave(1500, 0.7, seed)) == 0


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_a_polynomial_is_removed_by_least_squares(degree):
    along = np.linspace(-1, 1, 800)
    data = dated(wave(800, 0.3) + 9 * along**degree + 280)
    curve = np.polyval(np.polyfit(along, data.values, degree), along)
    options = {"delays": 7, "rank": 2}
    model, plain = data.koopman.fit(detrend=degree, **options), xk.fit(data - curve, **options)
    assert reference.distance(model.eigenvalues, plain.eigenvalues) < 1e-9
    restored = model.reconstruct(data) - plain.reconstruct(data - curve)
    np.testing.assert_allclose(restored[:700], curve[:700], atol=1e-7)


def test_a_curved_trend_leads_to_the_next_degree():
    data = dated(red(600, 0.3, 3) + 12 * np.linspace(0, 1, 600) ** 2 * 3)
    with pytest.warns(xk.KoopmanWarning, match="too short to tell that from a trend.*detrend=2"):
        data.koopman.fit(detrend=True)
    assert 2 < data.koopman.fit(detrend=2).memory().e_folding_time < 4


def test_memory_and_noise_of_red_noise():
    memory, noise, covered = trust.memories(16)
    assert abs(memory / 9.5 - 1) < 0.15
    assert abs(noise - 0.5) < 0.03
    assert covered >= 0.85


def test_the_memory_of_a_wave_is_where_its_autocorrelation_falls():
    lags = np.linspace(0, 30, 3001)
    expected = lags[np.argmax(np.exp(-lags / 12) * np.cos(2 * np.pi * lags / 44) < 1 / np.e)]
    found = dated(wave(30000, 0.5)).koopman.fit(delays=15, rank=2).memory()
    assert abs(found.e_folding_time / expected - 1) < 0.04
    assert abs(found.noise_fraction - 0.2) < 0.015
    assert found.e_folding_time.units == "months"


def test_accidental_growth_stops_neither_spectra_nor_simulations():
    def tone(seed):
        noise = np.random.default_rng(seed).standard_normal(500)
        return dated(np.cos(0.5 * np.arange(500)) + 0.5 * noise)

    models = (fit(tone(seed), delays=11, rank=2)[0] for seed in range(30))
    model = next(each for each in models if abs(each.eigenvalues[0]) > 1)
    assert 0.4 < model.simulate(500, members=200, seed=0).var() < 1.2
    assert abs(model.power_spectrum().idxmax() * 2 * np.pi - 0.5) < 0.01


@pytest.mark.parametrize(
    "data",
    [
        trust.with_holes(dated(wave(900, 0.5)), 0.1, 1, 0, absent=True),
        dated(np.convolve(red(1500, 0.7, 9.5), np.ones(3), "valid")),
        dated(
            np.sin(np.arange(600) / 16) + 0.65 * np.sin(np.arange(600) / 6.5) + red(600, 0, 9) / 3
        ),
        xk.datasets.ocean(500).data + 0.01 * xr.DataArray(np.arange(500), dims="time"),
    ],
    ids=["holes", "smoothed", "two periods", "field"],
)
def test_the_printed_settings_give_the_same_fit(data):
    model = fit(data)[0]
    settings = re.search(r"settings: (.*)", repr(model))[1].replace(" (auto)", "")
    with warnings.catch_warnings(action="ignore"):
        again = eval(f"xk.fit(data, {settings})")
    np.testing.assert_allclose(again.eigenvalues, model.eigenvalues, atol=1e-9)


def test_the_printout_has_a_row_for_each_pair_with_its_intervals():
    text = repr(trust.darwin().koopman.fit())
    assert re.search(r"\n +0 +47\.8 \[34\.9, 139\] +12\.2 \[.* modes 0, 1\nmemory", text)
    assert re.search(r"memory: .* months; \d+% of the variance is noise", text)


def test_the_printout_uses_a_persons_units():
    tide = np.cos(2 * np.pi * np.arange(2000) / 48) + 0.3 * red(2000, 1, 3)
    assert re.search(r"period \(days\).*\n.* 1\.00\d* \[", repr(dated(tide, "30min").koopman.fit()))


@pytest.mark.slow
@pytest.mark.parametrize("name", known.KNOWN)
def test_a_real_record_gives_what_it_is_known_for(real_data, name):
    with warnings.catch_warnings(action="ignore"):
        model = xk.fit(known.record(name))
        verdict = known.verdict(model, known.KNOWN[name])
    if name == "records/ice_ages":  # Its 41 kyr are a mode, but have no bounds.
        assert has_period(model, 38, 44)
        assert verdict == ("vague", "no period near 41")
    else:
        assert verdict == ("right", "")
    assert len(repr(model).splitlines()) <= 25
