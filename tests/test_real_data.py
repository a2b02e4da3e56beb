import numpy as np
import pytest
import reference
import xarray as xr
from signals import PLAIN, noisy

import xkoopman as xk

EL_NINO = PLAIN | {"delays": 11, "rank": 6, "eofs": 10, "weights": "coslat"}


def pair_near(model, period):
    spectrum = model.spectrum
    mode = spectrum.isel(mode=np.abs(spectrum.period.values - period).argmin())
    return mode.period.item(), mode.decay_time.item()


@pytest.mark.filterwarnings("ignore:The specified chunks separate")
def test_el_nino_in_the_kaplan_sst(real_data, kaplan):
    with xr.open_dataset(real_data / "kaplan_sst_pacific.nc", chunks={"time": 240}) as file:
        model = file.sst.koopman.fit(**EL_NINO)
    assert pair_near(model, 40) == pytest.approx((39.9, 14.2), abs=0.2)
    assert (model.modes.isnull().sum(["lat", "lon"]) == 12).all()
    components = reference.principal_components(
        (kaplan * np.sqrt(np.cos(np.deg2rad(kaplan.lat)))).values, 10
    )
    dense = reference.eigenvalues(*reference.snapshots([components], 11), 6)
    assert reference.distance(model.eigenvalues, dense) < 1e-8


@pytest.mark.parametrize("seed", range(3))
def test_a_degree_of_noise_hardly_moves_el_nino(kaplan, seed):
    period, decay_time = pair_near(
        kaplan.copy(data=noisy(kaplan.values, 1, seed)).koopman.fit(**EL_NINO), 40
    )
    assert abs(period - 39.9) < 3
    assert abs(decay_time - 14.2) < 2


def test_a_bare_fit_of_the_kaplan_sst(kaplan):
    spectrum = kaplan.koopman.fit().spectrum
    period, decay_time = spectrum.period, spectrum.decay_time
    assert ((period > 24) & (period < 84) & (decay_time > 5) & (decay_time < 30)).any()
    assert (spectrum.growth_rate < 0).all()


def test_a_bare_fit_finds_el_nino_at_darwin(iris):
    model = xr.load_dataset(iris / "SOI_Darwin.nc").SOI_Darwin.koopman.fit()
    assert 36 < model.spectrum.period[0] < 60
    assert np.isfinite(model.intervals().period[0]).all()


def test_el_nino_at_darwin(iris):
    soi = xr.load_dataset(iris / "SOI_Darwin.nc").SOI_Darwin
    model = soi.koopman.fit(delays=23, rank=2)
    assert pair_near(model, 44) == pytest.approx((44.4, 12.3), abs=0.2)
    dense = reference.eigenvalues(*reference.snapshots([soi.dropna("time").values], 23), 2)
    assert reference.distance(model.eigenvalues, dense) < 1e-8


@pytest.mark.parametrize(
    ("name", "unit", "removed"),
    [
        ("SOI_Darwin", "month", None),
        ("ostia_monthly", "month", "deseasonalize"),
        ("A1B_north_america", "year", "detrend"),
        ("E1_north_america", "year", "detrend"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*xarray will not decode timedelta", "ignore:A leading mode")
def test_sample_files_fit_as_opened(iris, tmp_path, name, unit, removed):
    with xr.open_dataset(iris / f"{name}.nc") as file:
        model = file.koopman.fit()
        assert model.settings[removed] if removed else "removed" not in repr(model)
        assert (
            model.forecast(file.dropna("time", how="all", subset=list(model.modes)), 2).sizes[
                "time"
            ]
            == 2
        )
    assert (model.time_step, model.time_unit) == (1, unit)
    assert len(model.modes.data_vars) == 1
    model.to_netcdf(tmp_path / "model.nc")
    xr.testing.assert_identical(xk.open_model(tmp_path / "model.nc").modes, model.modes)


def test_the_recharge_oscillator_in_oras5(real_data):
    indices = xr.load_dataset(real_data / "oras5_indices.nc")
    assert len(indices.koopman.fit().modes) == 10
    model = indices[["Nino34", "WWV"]].koopman.fit(delays=5, rank=2)
    assert pair_near(model, 42) == pytest.approx((41.6, 18.2), abs=0.3)


def test_hindcasts_of_nino34_beat_the_linear_inverse_model(kaplan):
    def nino34(sst):
        return sst.sel(lat=slice(-5, 5), lon=slice(-170, -120)).mean(["lat", "lon"])

    def skill(**options):
        model = kaplan.sel(time=slice("1979")).koopman.fit(**{"eofs": 10} | options)
        hindcast = nino34(model.hindcast(kaplan, 9)).sel(init=slice("1980", None))
        observed = nino34(kaplan).rename(time="init")
        return np.array([xr.corr(hindcast.sel(lead=k), observed.shift(init=-k)) for k in (1, 6, 9)])

    robust = skill(delays=11, rank=10)
    assert (robust >= [0.94, 0.62, 0.45]).all(), robust
    assert (skill(eofs="auto")[1:] >= [0.62, 0.42]).all()
    assert (robust > skill(delays=0, rank=None, method="edmd")).all()
