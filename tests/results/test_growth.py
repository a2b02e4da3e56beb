"""Propagation and optimal growth, against explicit matrices and regressions."""

import numpy as np
import pytest
import xarray as xr
from cases import growth as study
from figures import assert_tidy, words
from signals import PLAIN, field, labelled, mixed, months, noisy, red

import xkoopman as xk


def test_a_linear_inverse_model_gives_the_powers_of_its_matrix():
    model = xk.fit(study.sheared(0, 0.5), **study.LINEAR_INVERSE)
    powers = np.array([np.linalg.matrix_power(model.operator.values, h) for h in range(1, 13)])
    found = model.optimal_growth(12).amplification
    np.testing.assert_allclose(found, np.linalg.norm(powers, 2, axis=(1, 2)) ** 2, rtol=3e-3)
    units = xr.DataArray(np.eye(3), {"start": list("abc"), "part": list("abc")})
    propagator = model.propagate(units, 12)
    assert propagator.dims == ("lead", "start", "part")
    np.testing.assert_allclose(propagator.transpose("lead", "part", "start"), powers, atol=3e-3)


def test_a_sheared_system_peaks_where_it_should():
    curve = xk.fit(study.sheared(0)).optimal_growth(15).amplification
    assert curve.max().item() == pytest.approx(4.1, rel=0.05)
    assert curve.idxmax() == 7
    data = study.sheared(0, 0.5)
    curve = xk.fit(data).optimal_growth(15).amplification
    np.testing.assert_allclose(curve, study.regressed(data, 15), rtol=0.1)
    assert xk.fit(data, **study.LINEAR_INVERSE).optimal_growth(15).amplification.max() < 1.8


def test_el_ninos_precursor_does_not_depend_on_the_window(kaplan):
    peaks, leads, correlations = np.transpose([study.precursor(kaplan, **x) for x in study.WINDOWS])
    assert peaks.max() < 1.3 * peaks.min()
    assert ((leads >= 6) & (leads <= 9)).all()
    assert correlations.min() > 0.5


SEA = field(900)
CASES = {
    "field": (SEA, {"eofs": 6, "weights": "coslat", "detrend": True}),
    "seasonal": (field(2400), {"eofs": 6, "seasonal": 1}),
    "dataset": (xr.Dataset({"sst": SEA, "index": labelled(1e3 * mixed(900), months(900))}), {}),
    "index": (labelled(mixed(900)), {"delays": 7}),
    "complex": (labelled(mixed(900, 3, 2) @ [1, 1j]), {}),
}


@pytest.mark.parametrize("case", CASES)
def test_an_initial_pattern_becomes_its_final_one(case):
    data, options = CASES[case]
    model = data.koopman.fit(**{"delays": 2, "rank": 4} | PLAIN | options)
    amplification, initial, final = model.optimal_growth(6)
    later = model.propagate(initial.sel(lead=4), 6).sel(lead=4)
    xr.testing.assert_allclose(later, final.sel(lead=4), atol=1e-9)
    weight = np.cos(np.radians(SEA.lat)) if "weights" in options else 1
    if case == "dataset":
        weight = 1 / data.var("time").sum()
    sizes = [(abs(each) ** 2 * weight).sum() for each in (later, initial.sel(lead=4))]
    sizes = [each.to_array().sum() if case == "dataset" else each for each in sizes]
    assert (sizes[0] / sizes[1]).item() == pytest.approx(amplification.sel(lead=4).item())
    assert_tidy(model.plot.optimal_growth())


def test_patterns_have_their_stated_size_and_sign():
    growth = SEA.koopman.fit(delays=2, rank=4, **PLAIN).optimal_growth(5)
    initial, final = growth.initial.sel(lead=3), growth.final.sel(lead=3)
    along = ((SEA - SEA.mean("time")) * initial).sum(["lat", "lon"]) / (initial**2).sum()
    assert along.std().item() == pytest.approx(1, abs=0.02)
    assert final.max() == abs(final).max()
    assert (final.isnull() == SEA[0].isnull()).all()
    assert final.units == "degC"


def test_one_index_follows_its_autocorrelation():
    model = labelled(noisy(red(50_000))).koopman.fit(delays=7, rank=1)
    np.testing.assert_allclose(model.propagate(2.0, 5), 0.9 ** np.arange(1, 6), atol=0.03)
    assert "No anomaly grows" in words(model.plot.optimal_growth())


def test_bad_patterns_are_named():
    model = SEA.koopman.fit(delays=2, rank=4, eofs=4)
    initial = model.optimal_growth(3).initial
    good = initial.sel(lead=3)
    for pattern, message in (
        (good[:, :3], "regrid the pattern"),
        (good.assign_coords(lon=good.lon + 1), "pattern's coordinate 'lon'"),
        (good.where(good.lat < 50), r"fillna\(0\)"),
        (good.assign_attrs(units="m"), "units"),
        (initial, "dimension 'lead'"),
        (good.values, "xarray.DataArray"),
    ):
        with pytest.raises(xk.DataError, match=message):
            model.propagate(pattern, 3)
    with pytest.warns(xk.KoopmanWarning, match="within the model's EOFs"):
        model.propagate(good.where((good.lat == 0) & (good.lon == 10), 0), 3)
