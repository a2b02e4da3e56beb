"""A fit with no arguments on short, seasonal and trending records. The studies are benchmarks."""

import numpy as np
import pytest
import xarray as xr
from cases import short_records
from cases.bare_fits import KINDS, fit, has_period, is_right, overshoot, short_intervals
from cases.short_records import cosine, dated, red, wave
from signals import CountedReads, labelled, mixed, noisy

import xkoopman as xk
from xkoopman import capacity


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_the_answer_is_right(kind, seed):
    data = getattr(short_records, kind)(seed)
    assert is_right(kind, data)
    assert overshoot(fit(data)[0], data) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "noise", "least"), [(900, 0.3, 17), (900, 1, 12), (1800, 1, 17)])
def test_a_damped_oscillation_is_found(steps, noise, least):
    models = (fit(dated(wave(steps, noise, seed)))[0] for seed in range(20))
    assert sum(has_period(model, 30, 66) for model in models) >= least


@pytest.mark.slow
@pytest.mark.parametrize("memory", [0.7, 0.9, 0.95])
def test_red_noise_gets_no_oscillation_and_no_warning(memory):
    fits = [fit(dated(red(900, 0.5, -1 / np.log(memory), seed))) for seed in range(20)]
    assert sum(has_period(model, 0, np.inf) for model, _ in fits) <= 2
    assert sum(bool(warned) for _, warned in fits) <= 2


@pytest.mark.parametrize("noise", [0.05, 0.5])
def test_a_period_of_many_windows_is_found(noise):
    model = fit(labelled(noisy(cosine(40_000, 4000), noise)))[0]
    assert model.oscillations().period[0] == pytest.approx(4000, rel=0.01)


def test_growth_by_accident_is_named_and_held_neutral():
    data = labelled(tone := noisy(cosine(2000, 21), 1, seed=3))
    model, warned = next(
        each
        for delays in range(2, 9)
        if "accident" in (each := fit(data, delays=delays, rank=2))[1]
    )
    assert model.spectrum.growth_rate[0] > 0
    assert abs(model.forecast(data, 20_000)).max() < abs(tone).max()
    assert "neutral" in warned


@pytest.mark.parametrize("steps", [150, 300, 600])
@pytest.mark.parametrize("turn", [0, 0.3])
def test_true_growth_is_kept(steps, turn):
    whole = 1.01 ** np.arange(steps + 100) * np.cos(turn * np.arange(-steps - 99, 1))
    data = labelled(whole[:steps] * noisy(np.ones(steps), 0.001))
    model = data.koopman.fit(delays=3, rank=2 if turn else 1)
    assert model.forecast(data, 100)[-1] == pytest.approx(whole[-1], rel=0.1)


def test_short_records_get_error_bars():
    bounded, covering, width = short_intervals(40)
    assert bounded >= 0.95
    assert covering >= 0.9
    assert width < 2


def test_simulated_intervals_need_no_data_and_say_what_they_are(tmp_path):
    model = short_records.slow_wave(0).koopman.fit()
    model.to_netcdf(tmp_path / "m.nc")
    xr.testing.assert_identical(xk.open_model(tmp_path / "m.nc").intervals(), model.intervals())
    assert model.intervals().method == "simulation"
    assert dated(wave(4000, 0.3)).koopman.fit().intervals().method == "jackknife"


def test_white_noise_gets_no_narrow_interval():
    for seed in range(10):
        model, _ = fit(labelled(noisy(np.zeros(300), seed=seed)), delays=11, rank=2)
        with pytest.warns(xk.KoopmanWarning, match="may be noise"):
            assert (model.intervals().frequency.diff("bound") > 0.2).all()


@pytest.mark.parametrize("small", [True, False])
def test_the_window_is_chosen_in_one_read_and_can_be_repeated(small, monkeypatch):
    if not small:
        monkeypatch.setattr(capacity, "SMALL_RECORD", 0)
    data = short_records.tides(0) if small else dated(wave(5000, 0.3))
    counted = CountedReads(data, 700)
    model = counted.data.koopman.fit()
    assert counted.most == 1
    again = data.koopman.fit(delays=model.delays, rank=model.rank)
    xr.testing.assert_allclose(model.forecast(data, 3), again.forecast(data, 3), rtol=1e-6)
    assert model.gram.n_samples == again.gram.n_samples


@pytest.mark.parametrize("dual_delays", [None, 8])
def test_a_scan_over_windows_equals_separate_fits(dual_delays):
    data = labelled(mixed(3000, 2))
    counted = CountedReads(data, 500)
    gram = counted.data.koopman.gram(delays=8, dual=xk.Dual(3, dual_delays))
    scan = gram.scan([2, 4], delays=[0, 3, 8], gaps=[1, 3])
    assert counted.most == 1
    assert scan.period.dims == ("delays", "gap", "rank", "mode")
    assert scan.period.sel(delays=0, rank=4).isnull().all()
    for delays, gap in ((3, 1), (3, 3), (8, 1)):
        alone = data.koopman.fit(delays=delays, rank=4, dual=xk.Dual(gap, dual_delays))
        found = scan.sel(delays=delays, gap=gap, rank=4, drop=True).drop_vars("stable")
        xr.testing.assert_allclose(found, alone.spectrum)
    assert gram.scan([2], gaps=[2]).period.dims == ("gap", "rank", "mode")
    with pytest.raises(xk.DataError, match="spans"):
        gram.scan([2], delays=[9])
    with pytest.raises(xk.DataError, match="EDMD has none"):
        gram.scan([2], gaps=[1], method="edmd")
