"""`deseasonalize=k`, against explicit least squares."""

import numpy as np
import pytest
import xarray as xr
from signals import labelled, mixed, red

import xkoopman as xk
from xkoopman.cli.main import main

CLOCKS = {
    "days": ("D", "standard", 1500, 365.2425, None),
    "days without leap years": ("D", "noleap", 1500, 365, None),
    "weeks": ("7D", "standard", 400, 365.2425 / 7, None),
    "months": ("MS", "standard", 400, 12, None),
    "three hours": ("3h", "360_day", 4000, 2880, 8),
    "half days": ("12h", "noleap", 2000, 730, 2),
}


@pytest.mark.parametrize("chunks", [None, 333])
@pytest.mark.parametrize(("cells", "eofs"), [(2, None), (40, 4)])
@pytest.mark.parametrize("clock", CLOCKS)
def test_harmonics_are_those_of_least_squares(clock, cells, eofs, chunks):
    frequency, calendar, steps, year, day = CLOCKS[clock]
    rows = np.arange(steps)
    cycles = [k * rows / each for k in (1, 2, 3) for each in (year, day) if each and 2 * k <= each]
    waves = [wave(2 * np.pi * each).round(9) for each in cycles for wave in (np.cos, np.sin)]
    design = np.stack([rows**0, rows / steps, *waves], axis=1)
    values = mixed(steps, cells) + design @ np.random.default_rng(0).normal(
        0, 2, (design.shape[1], cells)
    )
    anomalies = values - design @ np.linalg.lstsq(design, values)[0]
    data = labelled(
        values + 280, xr.date_range("2000", periods=steps, freq=frequency, calendar=calendar)
    )
    options = {"delays": 2, "rank": 4, "eofs": eofs}
    data = data.chunk(time=chunks) if chunks else data
    model = data.koopman.fit(deseasonalize=3, detrend=True, **options)
    plain = labelled(anomalies).koopman.fit(**options)
    np.testing.assert_allclose(model.eigenvalues, plain.eigenvalues, atol=1e-4)
    expected = values + 280 - anomalies + plain.smooth(labelled(anomalies)).values
    np.testing.assert_allclose(model.smooth(data), expected, atol=0.01)


def daily(steps=1200):
    values = 4 * np.cos(2 * np.pi * np.arange(steps) / 365.2425) + red(steps)
    return labelled(values, xr.date_range("2000", periods=steps))


def test_one_harmonic_is_not_true_in_a_file_or_on_the_command_line(tmp_path):
    daily().to_netcdf(tmp_path / "x.nc")
    main(["fit", str(tmp_path / "x.nc"), "--harmonics", "1", "-o", str(tmp_path / "model.nc")])
    model = xk.open_model(tmp_path / "model.nc")
    assert "deseasonalize=1\n" in repr(model)
    expected = daily().koopman.fit(deseasonalize=1).forecast(daily(), 400)
    np.testing.assert_allclose(model.forecast(daily(), 400), expected)


def test_maps_and_updates_take_harmonics():
    options = {"deseasonalize": 2, "detrend": False, "delays": 3}
    model = daily().koopman.fit(rank=1, **options)
    np.testing.assert_allclose(
        daily().koopman.local_spectra(rank=1, **options).eigenvalue, model.eigenvalues
    )
    updated = daily()[:900].koopman.gram(**options).update(daily()[900:]).solve(1)
    np.testing.assert_allclose(updated.eigenvalues, model.eigenvalues, atol=0.02)


def test_harmonics_lift_the_limit_on_a_climatology():
    time = xr.date_range("2000", periods=2 * 8784, freq="h")
    wide = xr.DataArray(
        np.broadcast_to(np.float32(0), (len(time), 16_000)), {"time": time}, ("time", "x")
    )
    with pytest.raises(xk.DataError, match="deseasonalize=3"):
        wide.koopman.fit(deseasonalize=True)
    lazy = wide.chunk(x=2000).koopman.local_spectra("x", deseasonalize=3, delays=1, rank=1)
    assert lazy.sizes["x"] == 16_000


@pytest.mark.parametrize(
    ("data", "harmonics", "message"),
    [
        (daily(300), 2, "one year"),
        (daily()[::40], 5, "deseasonalize=4"),
        (daily(), -1, "whole number"),
        (daily(), 2.5, "whole number"),
    ],
)
def test_harmonics_that_the_record_cannot_show_are_refused(data, harmonics, message):
    with pytest.raises(xk.DataError, match=message):
        data.koopman.fit(deseasonalize=harmonics)
