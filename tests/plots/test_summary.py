"""What `plot.summary` draws."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import short_records
from figures import assert_tidy, panels, words
from signals import CountedReads, field, labelled, mixed, months

import xkoopman as xk

pytestmark = pytest.mark.filterwarnings("ignore::xkoopman.KoopmanWarning")


def stations():
    values = mixed(3000, 5) + 10
    values[np.random.default_rng(0).random(values.shape) < 0.1] = values[2800:2850] = np.nan
    names = ["Valentia", "Lerwick", "De Bilt", "Hohenpeissenberg", "Uppsala"]
    time = pd.date_range("2000", periods=3000, freq="D")
    return labelled(values, time).assign_coords(a=names).assign_attrs(units="degC")


@pytest.mark.slow
def test_the_page_holds_the_models_own_numbers():
    data = field(1200)
    model = data.koopman.fit(delays=2, rank=4)
    figure = model.plot.summary(data)
    leading = 2 * int(model.spectrum.variance_fraction[::2].values.argmax())
    low, high = model.intervals().period[0].values
    assert f"{model.spectrum.period[0].item():.1f} [{low:.1f}, {high:.1f}]" in words(figure)
    assert "Warning" not in words(figure)
    amplitude = model.eigenfunctions(data).sel(mode=leading).conj()
    cell = abs(((data - data.mean("time")) * amplitude).mean("time")).argmax(["lat", "lon"])
    record, future = panels(figure)[-2:]
    (years, observed), (_, signal) = (line.get_data() for line in record.lines)
    assert years[-1] == pytest.approx(1999 + 11 / 12)
    np.testing.assert_allclose(observed, data.isel(cell)[-len(years) :])
    np.testing.assert_allclose(signal, model.smooth(data).isel(cell)[-len(years) :])
    forecast = future.lines[-1].get_ydata()
    np.testing.assert_allclose(forecast, model.forecast(data, len(forecast)).isel(cell))
    highest = forecast + 1.645 * model.spread(data, len(forecast)).isel(cell).values
    assert future.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(highest.max())


def test_with_seasons_removed_the_record_shows_anomalies():
    data = short_records.tropical_sea(0)
    record, future = panels(data.koopman.fit(deseasonalize=True).plot.summary(data))[-2:]
    observed = record.lines[0].get_ydata()
    anomalies = data.groupby("time.month") - data.groupby("time.month").mean()
    np.testing.assert_allclose(observed, anomalies[-len(observed) :], atol=1e-9)
    assert abs(future.lines[-1].get_ydata()[-1]) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "warning"),
    [
        (short_records.warming(0), "detrend=True"),
        (short_records.warming(0).shift(time=9, fill_value=-9.99), "fill value"),
    ],
)
def test_the_fits_warnings_are_shown_even_after_saving(data, warning, tmp_path):
    data.koopman.fit(delays=5).to_netcdf(tmp_path / "model.nc")
    assert warning in words(xk.open_model(tmp_path / "model.nc").plot.summary())


CASES = {
    "stations": (stations(), {}),
    "ocean": (xk.datasets.ocean().data, {}),
    "mixed": (xr.Dataset({"sst": field(600), "index": labelled(mixed(600), months(600))}), {}),
    "tides": (short_records.tides(0), {}),
    "growth": (labelled(1.01 ** np.arange(300) + 0.01 * mixed(300)), {"delays": 2, "rank": 1}),
    "members": (labelled(mixed(500, 3, 2)), {"realizations": "a"}),
    "complex": (labelled(mixed(600, 2) @ [1, 1j]), {}),
    "winters": (
        field(1200).isel(time=np.arange(1200) % 12 < 6),
        {"delays": 0, "rank": 4, "deseasonalize": True},
    ),
    "backwards": (field(600)[::-1], {"seasonal": 1, "delays": 1, "rank": 4}),
    "edmd": (field(600).drop_vars("time"), {"method": "edmd", "detrend": True}),
    "pairwise": (stations(), {"missing": "pairwise"}),
    "360 days": (
        labelled(
            mixed(900), xr.date_range("2001", periods=900, calendar="360_day", use_cftime=True)
        ),
        {},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_every_kind_of_record_gets_a_tidy_page(case):
    data, options = CASES[case]
    model = data.koopman.fit(**options)
    assert_tidy(model.plot.summary())
    figure = model.plot.summary(data)
    assert_tidy(figure)
    assert "Forecast" in words(figure)
    assert figure.get_size_inches().max() <= 14


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_darwin_is_forecast_from_its_last_value(iris):
    soi = xr.open_dataset(iris / "SOI_Darwin.nc").SOI_Darwin
    figure = soi.koopman.fit().plot.summary(soi)
    assert_tidy(figure)
    assert "months after 2012-12-01" in words(figure)


@pytest.mark.slow
def test_real_fields_and_indices(real_data, kaplan):
    for data in (kaplan, xr.load_dataset(real_data / "oras5_indices.nc")):
        model = data.koopman.fit(seasonal=1)
        for figure in (model.plot.summary(data), model.plot.modes(), model.plot.seasons().figure):
            assert_tidy(figure)


def test_lazy_data_is_read_about_once():
    data = field(6000)
    counted = CountedReads(data, (100, 5, 8))
    data.koopman.fit(delays=2, rank=4).plot.summary(counted.data)
    assert counted.passes < 1.2


def test_other_data_is_refused():
    with pytest.raises(xk.DataError, match="grid"):
        field(300).koopman.fit(delays=1, rank=2).plot.summary(field(300)[:, :2])


def test_the_datas_spectrum_keeps_its_lines_and_has_no_holes():
    random, steps = np.random.default_rng(0), np.arange(700)
    values = np.cos(2 * np.pi * steps / 24) + np.cos(2 * np.pi * steps / 28) + 0.1 * mixed(700)
    data = labelled(np.where(random.random(700) < 0.3, np.nan, values))
    periods, power = data.koopman.fit().plot.power(data).lines[0].get_data()
    assert (power > 0).all()
    lines, between = (np.interp(each, periods[::-1], power[::-1]) for each in ([24, 28], 26))
    assert (lines > 5 * between).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("time", "label"),
    [(1990 + np.arange(528) / 24, "after 2011.96 "), (-np.arange(528.0)[::-1], "after 0 ")],
)
def test_the_last_stamp_is_written_as_a_person_would(time, label):
    data = labelled(mixed(528), ("time", time, {"units": "years"}))
    assert label in words(data.koopman.fit().plot.summary(data))
