"""Reprs and figures."""

import io
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import PathCollection
from signals import ar2, field, labelled, mixed, noisy

OPTIONS = {"delays": 2, "rank": 4}


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def model():
    return field(1200).koopman.fit(**OPTIONS)


def drawn(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]


def points(ax):
    return [each.get_offsets().data for each in ax.collections if isinstance(each, PathCollection)]


def test_reprs_show_the_spectrum(model):
    for text in (repr(model), model._repr_html_()):
        assert f"{model.spectrum.period[0].item():.1f}" in text
        assert "period (months)" in text
    assert "1194 windows" in repr(model.gram)


def test_users_text_stays_text():
    name = r"<script>$\oops$&"
    data = field(600).rename(name).assign_attrs(units=name).rename(lon=name + "x")
    model = data.assign_coords(time=("time", np.arange(600), {"units": name})).koopman.fit(
        **OPTIONS
    )
    for html in (model._repr_html_(), model.gram._repr_html_()):
        assert "<script>" not in html
        assert "&lt;script&gt;" in html
    for figure in (
        model.plot.modes(),
        model.plot.spectrum(label=name).figure,
        model.plot.scan().figure,
    ):
        assert drawn(figure)


def test_the_spectrum_has_a_point_and_error_bars_for_each_pair(model):
    _, ax = plt.subplots()
    assert model.plot.spectrum(ax=ax) is ax
    np.testing.assert_allclose(
        points(ax)[0], model.spectrum[["period", "decay_time"]].to_dataframe()[::2]
    )
    across = ax.containers[-1].lines[2][0].get_segments()[0]
    np.testing.assert_allclose(across[:, 0], model.intervals().period[0])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("period (months)", "decay time (months)")


def test_modes_that_do_not_oscillate_have_a_place_and_models_can_share_it(model):
    ax = model.plot.spectrum(label="four")
    model.gram.solve(1).plot.spectrum(ax, label="one")
    pairs, real = points(ax)
    assert pairs[:, 0].max() < real[0, 0] == ax.get_xticks()[-1] < ax.get_xlim()[1]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["four", "one"]


def test_models_share_the_unit_circle(model):
    ax = model.gram.solve(4, method="edmd").plot.eigenvalues(model.plot.eigenvalues())
    np.testing.assert_allclose(points(ax)[0] @ [1, 1j], model.eigenvalues)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["robust", "EDMD"]
    assert len({tuple(each.get_facecolor()[0]) for each in ax.collections}) == 2


def test_maps_have_a_row_for_each_pair_and_blank_land(model):
    axes = drawn(model.plot.modes())
    assert len(axes) == 4
    assert f"period {model.spectrum.period[0].item():.1f} months" in axes[0].get_title("left")
    np.testing.assert_allclose(
        axes[0].collections[0].get_array().filled(np.nan), abs(model.modes[0])
    )
    assert len(drawn(model.plot.modes(3))) == 2


def curvilinear():
    y, x = np.mgrid[:4, :5]
    coords = {
        "nav_lat": (("a", "b"), 10.0 * y + x),
        "nav_lon": (("a", "b"), (10.0 * x + y + 340) % 360 - 180),
    }
    return labelled(mixed(600, 4, 5)).assign_coords(coords)


@pytest.mark.parametrize(
    ("data", "kinds"),
    [
        (curvilinear(), ["map"]),
        (field(600, (6, 8)).stack(cell=["lat", "lon"]).reset_index("cell"), ["map"]),
        (field(600).stack(cell=["lat", "lon"]), ["map"]),
        (field(600).transpose("lon", "time", "lat").expand_dims(depth=[1, 2]), ["map"]),
        (labelled(mixed(600, 6)).assign_coords(a=np.arange(6.0)), ["line"]),
        (labelled(mixed(600, 3)).assign_coords(a=["p", "q", "r"]), ["bars"]),
        (labelled(noisy(ar2(600), 0.2)), ["line"]),
        (
            xr.Dataset(
                {"sst": field(600), "u": labelled(mixed(600)), "v": labelled(mixed(600)) ** 2}
            ),
            ["map", "bars"],
        ),
    ],
)
def test_each_kind_of_input_gets_its_kind_of_panel(data, kinds):
    def kind(ax):
        return "map" if ax.collections else "bars" if ax.patches else "line"

    axes = drawn(data.koopman.fit(delays=3, rank=2).plot.modes(0))
    assert [kind(ax) for ax in axes[::2]] == kinds
    assert np.ptp(axes[0].get_xlim()) < 100


def test_the_scan_marks_stable_modes(model):
    _, stable = points(model.plot.scan(range(2, 9)))
    assert len(stable) == model.gram.scan(range(2, 9)).stable.sum()


@pytest.mark.parametrize("name", ["spectrum", "eigenvalues", "modes", "scan"])
def test_without_matplotlib_the_extra_is_named(model, name, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib", None)
        with pytest.raises(ImportError, match=r"xkoopman\[plot\]"):
            getattr(model.plot, name)()
