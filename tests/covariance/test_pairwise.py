"""Products averaged over the pairs that are present."""

import numpy as np
import pytest
import reference
import xarray as xr
from cases.short_records import red
from routes import CLEAN, N
from signals import CountedReads, field, labelled, mixed, months

import xkoopman as xk
from xkoopman.cli.main import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("in_runs", [False, True])
def test_pairwise_finds_the_memory_through_satellite_gaps(in_runs):
    def cells(noise, memory, first):
        return np.transpose(
            [red(3000, noise, -1 / np.log(memory), first + at) for at in range(200)]
        )

    gaps = cells(0, 0.7, 200) > 0 if in_runs else np.random.default_rng(0).random((3000, 200)) < 0.7
    data = labelled(cells(0.7, 0.9, 0)).where(~gaps).chunk(time=700)
    memory = data.koopman.local_spectra("a", delays=4, rank=1, missing="pairwise").eigenvalue.real
    low, median, high = np.quantile(memory.values, [0.25, 0.5, 0.75])
    assert abs(median - 0.9) < 0.04
    assert high - low < 0.06


@pytest.mark.parametrize(
    "options", [{}, {"eofs": 5}, {"center": False}, {"dual": xk.Dual(powers=2)}, {"method": "edmd"}]
)
def test_pairwise_with_nothing_missing_is_the_plain_fit(options):
    data = CLEAN - 289
    plain, paired = (
        data.koopman.fit(delays=2, rank=4, missing=each, **options) for each in ("auto", "pairwise")
    )
    xr.testing.assert_allclose(plain.spectrum, paired.spectrum)
    xr.testing.assert_allclose(plain.forecast(data, 3), paired.forecast(data, 3))


def test_pairwise_is_the_mean_over_pairs_in_one_read_and_after_updates():
    data = labelled(mixed(N, 2) + 50, months(N))
    data = data.where(np.random.default_rng(0).random(data.shape) > 0.4)
    _, y, z = (
        np.ma.masked_invalid(each) for each in reference.snapshots([data.values], 2, center=False)
    )
    y, z = (each - each.mean(axis=1, keepdims=True) for each in (y, z))
    expected = (y[:, None] * z).mean(axis=2)
    counted = CountedReads(data, (70, 2))
    np.testing.assert_allclose(counted.data.koopman.gram(delays=2, missing="pairwise").g1, expected)
    assert counted.most == 1
    data[:400].to_netcdf("data.nc")
    assert (
        main(
            [
                "fit",
                "data.nc",
                "--delays",
                "2",
                "--rank",
                "2",
                "--missing",
                "pairwise",
                "-o",
                "m.nc",
            ]
        )
        == 0
    )
    np.testing.assert_allclose(xk.open_model("m.nc").gram.update(data[400:]).g1, expected)
    with pytest.raises(xk.DataError, match="every 2 time steps"):
        data.where(data.time.dt.month % 2 > 0).koopman.fit(delays=2, missing="pairwise")


@pytest.mark.parametrize("eofs", [None, 4])
def test_pairwise_fits_and_forecasts_a_cloudy_field(eofs):
    data = field(4000, (4, 10) if eofs else (2, 3))
    clouds = np.transpose([red(4000, 0, 3, seed) > 0 for seed in range(data[0].size)])
    cloudy = data.where(~clouds.reshape(data.shape))
    clear = data.koopman.fit(delays=3, rank=4, eofs=eofs)
    model = (
        cloudy[:3000]
        .koopman.gram(delays=3, eofs=eofs, missing="pairwise")
        .update(cloudy[3000:])
        .solve(4)
    )
    assert reference.distance(model.eigenvalues, clear.eigenvalues) < 0.03
    forecasts = model.hindcast(cloudy.chunk(time=900), 1), clear.hindcast(data, 1)
    assert xr.corr(*(each[5:, 0, 1, 1].compute() for each in forecasts)) > 0.85
