"""The table of oscillations, and the models behind its rows."""

import numpy as np
import pytest
import reference
import xarray as xr
from cases.periods import slow_sine, wave_in_a_field
from cases.short_records import cosine, dated, red, tides, wave, with_holes
from signals import CountedReads

import xkoopman as xk
from xkoopman.fitting.oscillations import oscillations
from xkoopman.results.modes import sized_patterns


@pytest.mark.parametrize("eofs", [5, 8, 11, 15])
def test_el_nino_is_steady_under_the_number_of_eofs(kaplan, eofs):
    table = xk.fit(kaplan, eofs=eofs).oscillations()
    assert 37 < table.period.item() < 48
    assert np.isfinite(table.period_bounds).all()


def test_a_row_is_algorithm_4_at_the_settings_that_it_names():
    data = wave_in_a_field(0)
    model = xk.fit(data)
    row, small = model.oscillations().isel(oscillation=0), model.focus()
    assert row.period_bounds[0] < 44 < row.period_bounds[1]
    dual = xk.Dual(row.gap.item(), row.dual_delays.item())
    again = xk.fit(data, rank=row["rank"].item(), delays=row.delays.item(), dual=dual)
    assert reference.distance(small.eigenvalues, again.eigenvalues) < 1e-9
    assert abs(small.spectrum.period - row.period).min() < 1e-9
    xr.testing.assert_allclose(small.smooth(data), again.smooth(data))
    with pytest.raises(xk.DataError, match="no oscillation 1: the record shows 1"):
        model.focus(1)


@pytest.mark.parametrize("make", [wave_in_a_field, slow_sine])
def test_the_table_takes_no_read_and_survives_saving_and_given_settings(make, tmp_path):
    data = make(1)
    counted = CountedReads(data, 300)
    model = xk.fit(counted.data)
    reads, spectrum, table = counted.passes, model.spectrum, model.oscillations()
    assert counted.passes == reads
    xr.testing.assert_identical(model.spectrum, spectrum)
    model.to_netcdf(tmp_path / "model.nc")
    table.to_netcdf(tmp_path / "table.nc")
    for other in xk.open_model(tmp_path / "model.nc"), xk.fit(data, **model.settings):
        xr.testing.assert_allclose(other.oscillations(), xr.load_dataset(tmp_path / "table.nc"))


def test_an_update_gives_the_table_of_the_whole_record():
    data, options = slow_sine(1), {"delays": 7, "detrend": False}
    updated = data[:1000].koopman.gram(**options).update(data[1000:]).solve()
    xr.testing.assert_allclose(updated.oscillations(), xk.fit(data, **options).oscillations())


def test_a_slow_row_names_the_call_that_fits_it():
    model = xk.fit(data := slow_sine(1), delays=7)
    steps = model.oscillations().averaged_steps.item()
    with pytest.raises(xk.DataError, match=f"coarsen.*'time': {steps}"):
        model.focus()
    coarse = xk.fit(data.coarsen(time=steps, boundary="trim").mean())
    assert coarse.oscillations().period.item() == pytest.approx(436, rel=0.03)


def test_edmd_has_only_its_own_pairs():
    model = xk.fit(wave_in_a_field(0), method="edmd", delays=0, rank=None)
    assert np.isin(model.oscillations().period, model.spectrum.period).all()


def test_each_sharp_line_gets_a_mode():
    data = with_holes(tides(0) + 0.2 * cosine(8760, 12.6583), 0.004)
    periods = xk.fit(data).oscillations().period
    for period in 12.4206, 12.0, 12.6583, 23.9345, 25.8193:
        assert abs(periods / period - 1).min() < 0.006


def test_a_record_without_a_bounded_period_says_so(tmp_path):
    model = xk.fit(dated(wave(300, 0.3, 0)))
    assert "shows none with bounds. Its likeliest pair has one of over" in repr(model)
    assert "no oscillation" not in repr(model)
    model.oscillations().to_netcdf(tmp_path / "empty.nc")
    assert xr.load_dataset(tmp_path / "empty.nc").period.size == 0


def test_a_lasting_cycle_gives_no_headline_memory():
    text = repr(xk.fit(dated(5 * cosine(2400, 9) + red(2400, 0, 24))))
    assert "memory:   hidden by the lasting cycle of 9.00 months" in text


def test_a_band_passed_record_keeps_its_pair(real_data):
    with pytest.warns(xk.KoopmanWarning, match="band-pass filter, which may set"):
        model = xk.fit(xr.load_dataset(real_data / "hard" / "olr_bsiso.nc"))
    assert 30 < model.oscillations().period[0] < 60
    assert "the filter may set them" in repr(model)


def test_replicates_from_the_leading_vectors_equal_whole_ones(monkeypatch):
    data = dated(wave(20_000, 0.5))
    quick = xk.fit(data, delays=63, rank=2).intervals()
    monkeypatch.setattr("xkoopman.estimation.solver.Solver.leading", lambda *_: None)
    xr.testing.assert_allclose(quick, xk.fit(data, delays=63, rank=2).intervals(), rtol=1e-3)


def test_a_focus_draws_its_own_pair():
    model = xk.fit(xk.datasets.ocean(1200).data)
    table = model.oscillations()
    for row in table.oscillation:
        focus, own = model.focus(row), table.sel(oscillation=row)
        assert focus.spectrum.period[own.focus_mode] == own.period
        titles = [ax.get_title("left") for ax in focus.plot.modes().axes if ax.get_title("left")]
        assert [f"period {own.period.item():.1f}" in each for each in titles] == [True]


@pytest.mark.filterwarnings("ignore::xkoopman.KoopmanWarning")
def test_the_summary_draws_a_slow_oscillation_on_the_grid():
    fast = xk.datasets.ocean(8000, shape=(4, 6), noise=0.5).data
    slow = xr.DataArray(np.cos(np.arange(8000) / 70), dims="time") * (fast.lat > 0)
    model = xk.fit((fast + 0.4 * slow).to_dataset(name="sst"), delays=1, rank=4, eofs=6)
    assert (model.oscillations().averaged_steps > 1).any()
    rows = oscillations(model._fit).rows
    row = next(each for each in rows if each.step > 1)
    drawn = abs(sized_patterns(row.fit, model._fit).sst.isel(mode=row.mode))
    assert drawn.where(fast.lat > 0).mean() == pytest.approx(0.4, rel=0.2)
    assert drawn.where(fast.lat < 0).mean() < 0.1
