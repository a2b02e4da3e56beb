"""Models that releases have saved. The files in formats/ are never written again."""

import pickle

import numpy as np
import pytest
import reference
import xarray as xr
from cases.periods import slow_sine
from saved import (
    FORMATS,
    SETTINGS,
    fit_of_format_3,
    fit_of_format_5,
    fit_with_idle_cells,
    forcing_of,
    record,
    save,
    with_idle_cells,
)
from signals import PLAIN

import xkoopman as xk
from xkoopman.covariance.record_sums import RecordSums


@pytest.mark.parametrize("name", ["1.nc", "1.zarr"])
def test_format_1(name):
    model, data = xk.open_model(FORMATS / name), record()
    assert (model.rank, model.delays, model.n_eofs, model.gram.n_samples) == (2, 2, 3, 594)
    assert (model.time_step, model.time_unit) == (1, "month")
    np.testing.assert_allclose(model.eigenvalues[0], 0.719120185718 + 0.451731655621j, rtol=1e-9)
    low, high = 1 / np.array([12.54644588, 10.118485467])  # as that release bounded the frequency
    squares = model.intervals().frequency[0] ** 2
    np.testing.assert_allclose(squares[1] - squares[0], high**2 - low**2, rtol=1e-7)
    np.testing.assert_allclose(
        model.forecast(data, 2)[:, 0, 0], [19.563955844, 19.699596198], rtol=1e-8
    )
    assert reference.distance(model.eigenvalues, 0.85 * np.exp([0.6j, -0.6j])) < 0.06
    fresh = data[:600].koopman.fit(**SETTINGS)
    xr.testing.assert_allclose(model.modes, fresh.modes, atol=1e-8)
    assert model.modes.attrs == {"units": "degC"}
    later = [each.gram.update(data[600:]).solve(2).eigenvalues for each in (model, fresh)]
    xr.testing.assert_allclose(*later, atol=1e-8)


@pytest.mark.parametrize("name", ["2.nc", "2.zarr"])
def test_format_2(name):
    """Fitted like format 1, with ``seasonal=1``."""
    model, data = xk.open_model(FORMATS / name), record()
    fresh = data[:600].koopman.fit(**SETTINGS, seasonal=1)
    np.testing.assert_allclose(model.eigenvalues[0], 0.719120185718 + 0.451731655621j, rtol=1e-9)
    np.testing.assert_allclose(
        model.by_season().period[[0, 6], 0], [10.519090634, 11.85681373], rtol=1e-8
    )
    for result in (
        lambda m: m.by_season(),
        lambda m: m.forecast(data, 3),
        lambda m: m.spread(data, 3),
        lambda m: m.simulate(5, seed=0),
        lambda m: m.gram.update(data[600:]).solve(2).by_season(),
    ):
        xr.testing.assert_allclose(result(model), result(fresh), atol=1e-7)


@pytest.mark.parametrize("name", ["3.nc", "3.zarr"])
def test_format_3(name):
    model, data = xk.open_model(FORMATS / name), record()
    fresh, forcing = fit_of_format_3(data), forcing_of(data)
    np.testing.assert_allclose(model.eigenvalues[0], 0.719578478263 + 0.455615337132j, rtol=1e-9)
    np.testing.assert_allclose(model.response()[0, 0, 0], 0.000393377146207, rtol=1e-7)
    assert repr(model) == repr(fresh)
    for result in (
        lambda m: m.response(3, level=0.9),
        lambda m: m.forecast(data[:600], 3, forcing=forcing),
        lambda m: m.smooth(data, forcing=forcing),
        lambda m: m.gram.update(data[600:], forcing=forcing).solve(2).eigenvalues,
    ):
        xr.testing.assert_allclose(result(model), result(fresh), atol=1e-7)


def test_format_3_has_its_idle_cells_set_aside(tmp_path):
    """Release 3ecbe37 kept a constant and a weightless cell in the sums of this model."""
    data = with_idle_cells(record())
    xk.open_model(FORMATS / "3-idle.nc").to_netcdf(tmp_path / "again.nc")
    fresh = fit_with_idle_cells(record())
    for model in map(xk.open_model, (FORMATS / "3-idle.nc", tmp_path / "again.nc")):
        np.testing.assert_allclose(model.spread(data, 40)[-1], data.std("time"), 0.05, 1e-12)
        xr.testing.assert_allclose(model.forecast(data, 3), fresh.forecast(data, 3), atol=0.02)
        updated = (each.gram.update(data[600:]).solve(2).eigenvalues for each in (model, fresh))
        xr.testing.assert_allclose(*updated, atol=1e-8)


@pytest.mark.parametrize("name", ["4.nc", "4.zarr"])
def test_format_4(name):
    """Fitted like 3-idle.nc."""
    model, data = xk.open_model(FORMATS / name), with_idle_cells(record())
    fresh = fit_with_idle_cells(record())
    np.testing.assert_allclose(model.eigenvalues[0], 0.723923565573 + 0.452857888266j, rtol=1e-9)
    np.testing.assert_allclose(model.forecast(data, 1)[0, 1, 0], 20.458511404164, rtol=1e-9)
    assert repr(model).partition("memory:")[2] == repr(fresh).partition("memory:")[2]
    assert model.oscillations().period.item() == model.spectrum.period[0]
    for result in (
        lambda m: m.spread(data, 3),
        lambda m: m.smooth(data),
        lambda m: m.gram.update(data[600:]).solve(2).eigenvalues,
    ):
        xr.testing.assert_allclose(result(model), result(fresh), atol=1e-7)


def test_an_edited_model_of_format_4():
    """It was made of the first 600 months, with half as much again of each rate."""
    model, data = xk.open_model(FORMATS / "4-edited.nc"), record()
    fitted = data[:600].koopman.fit(
        delays=2, rank=2, eofs=2, standardize="feature", remainder="white", **PLAIN
    )
    fresh = fitted.with_generator(fitted.generator().assign(L=1.5 * fitted.generator().L))
    assert model.settings | {"missing": "impute"} == fresh.settings
    for result in (lambda m: m.generator(), lambda m: m.forecast(data, 3), lambda m: m.memory()):
        xr.testing.assert_allclose(result(model), result(fresh), atol=0.01)


@pytest.mark.parametrize("name", ["5.nc", "5.zarr"])
def test_format_5(name):
    model, data = xk.open_model(FORMATS / name), record()
    np.testing.assert_allclose(model.eigenvalues[0], 0.70282498 + 0.41464485j, rtol=1e-7)
    np.testing.assert_allclose(model.forecast(data, 1)[0, 0, 1], 22.695177464820, rtol=1e-9)
    assert model.oscillations().period.item() == pytest.approx(11.325, abs=0.1)
    baseline = (data - model.anomalies(data)).values[:, 0, 1]
    assert baseline[0] == pytest.approx(
        baseline[180]
    )  # Its trend is held until the station starts.
    assert baseline[300] > baseline[180] + 0.5
    fresh = fit_of_format_5(data)
    assert model.settings == fresh.settings
    xr.testing.assert_allclose(model.smooth(data), fresh.smooth(data), atol=0.1)


@pytest.mark.parametrize("options", [{}, {"seasonal": 1}, {"dual": xk.Dual(gap=3)}])
def test_an_opened_model_estimates_nothing_again(options, tmp_path, monkeypatch):
    data = record()
    model = data.koopman.fit(**SETTINGS, **options)
    model.to_netcdf(tmp_path / "m.nc")
    calls = [lambda m: m.forecast(data, 3), lambda m: m.spread(data, 3), lambda m: m.smooth(data)]
    calls += [
        lambda m: m.simulate(9, seed=0),
        lambda m: m.reconstruct(data),
        lambda m: m.power_spectrum(),
    ]
    expected = [call(model) for call in calls]
    monkeypatch.delattr(RecordSums, "moments")
    for call, wanted in zip(calls, expected, strict=True):
        xr.testing.assert_allclose(call(xk.open_model(tmp_path / "m.nc")), wanted, rtol=1e-12)


@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".pickle"])
def test_a_saved_gram_solves_with_its_further_fits(suffix, tmp_path):
    model = xk.fit(slow_sine(0).drop_isel(time=[3000, 3001]), delays=7)
    if suffix == ".pickle":
        gram = pickle.loads(pickle.dumps(model.gram))
    else:
        gram = xk.open_model(save(model, tmp_path / f"m{suffix}")).gram
    assert gram.solve().oscillations().averaged_steps.item() > 1
    assert repr(gram.solve()) == repr(model)
