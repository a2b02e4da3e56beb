"""Reprs and figures."""

import io
import sys
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import PathCollection
from signals import ar2, field, labelled, noisy

import xkoopman  # noqa: F401

OPTIONS = {"delays": 2, "rank": 4}


@pytest.fixture(scope="module")
def model():
    return field(1200).koopman.fit(**OPTIONS)


def points(ax):
    return [each.get_offsets().data for each in ax.collections if isinstance(each, PathCollection)]


def test_reprs_show_the_spectrum(model):
    for text in (repr(model), model._repr_html_()):
        assert f"{model.spectrum.period[0].item():.1f}" in text
        assert "period (months)" in text
    assert "1194 windows" in repr(model.gram)


@pytest.mark.slow
@pytest.mark.parametrize("name", [r"<script>$\oops$&", "<script>$x_{", "<script><b>$x_{$"])
def test_users_text_stays_text(name):
    data = field(600).rename(name).assign_attrs(units=name).rename(lon=name + "x")
    data = data.assign_coords(time=("time", np.arange(600), {"units": name}))
    model = data.koopman.fit(**OPTIONS)
    for html in (model._repr_html_(), model.gram._repr_html_()):
        assert "<script>" not in html
        assert "&lt;script&gt;" in html
    for figure in (
        model.plot.modes(),
        model.plot.spectrum(label=name).figure,
        model.plot.scan().figure,
        model.plot.power(data).figure,
        model.plot.summary(data),
        xr.Dataset({name: data[:, 2, 2], "y": data[:, 2, 2] ** 2})
        .koopman.fit(**OPTIONS)
        .plot.modes(),
    ):
        svg = io.StringIO()
        with plt.rc_context({"svg.fonttype": "none"}):
            figure.savefig(svg, format="svg")
        assert any(name in text for text in ElementTree.fromstring(svg.getvalue()).itertext())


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


def test_the_scan_marks_stable_modes(model):
    _, stable = points(model.plot.scan(range(2, 9)))
    assert len(stable) == model.gram.scan(range(2, 9)).stable.sum()


@pytest.mark.parametrize(
    "name", ["summary", "spectrum", "eigenvalues", "modes", "power", "seasons", "scan"]
)
def test_without_matplotlib_the_extra_is_named(model, name, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib", None)
        with pytest.raises(ImportError, match=r"xkoopman\[plot\]"):
            getattr(model.plot, name)()


def test_eigenvalues_are_numbered_and_fill_the_view(model):
    ax = model.plot.eigenvalues()
    numbered = {int(text.get_text()): complex(*text.xy) for text in ax.texts}
    assert numbered == dict(enumerate(model.eigenvalues.values))
    slow = labelled(noisy(ar2(2000), 0.2)).koopman.fit(delays=5, rank=2)
    ax, pair = slow.plot.eigenvalues(), slow.eigenvalues.values
    (left, right), height = ax.get_xlim(), np.ptp(ax.get_ylim())
    assert 0.75 < np.ptp(pair.imag) / height < 1
    assert right - left == pytest.approx(height)
    assert left < pair[0].real < 1 < right < 1.1


@pytest.mark.filterwarnings("ignore:A linear trend")
def test_a_crowd_near_one_is_enlarged():
    poles = np.array([0.999, 0.99, 0.98, -0.6])
    data = labelled(poles ** np.arange(300)[:, None])
    model = data.koopman.fit(delays=0, rank=4, method="edmd", center=False)
    ax = model.plot.eigenvalues()
    ax.figure.canvas.draw()
    (inset,) = ax.child_axes
    assert {text.get_text() for text in inset.texts} == {"0", "1", "2"}
    assert [text.get_text() for text in ax.texts] == ["3"]
    assert np.ptp(inset.get_xlim()) < 0.03
    assert len(model.plot.eigenvalues(ax).child_axes) == 1


@pytest.mark.parametrize("missing", [0, 0.3])
def test_the_power_is_drawn_over_the_datas_own(missing):
    whole = labelled(noisy(ar2(20_000), 0.5))
    model = whole.koopman.fit(delays=9, rank=2)
    data = whole.where(np.random.default_rng(0).random(len(whole)) >= missing)
    ax = model.plot.power(data)
    (periods, own), (modelled_periods, modelled), _ = (line.get_data() for line in ax.lines)
    np.testing.assert_allclose(modelled, model.power_spectrum(1 / modelled_periods))
    near = (periods > 12) & (periods < 60)
    assert np.nanmean(own[near] / model.power_spectrum(1 / periods[near])) == pytest.approx(1, 0.08)
    assert points(ax)[0][0, 0] == pytest.approx(model.spectrum.period[0].item())


def test_the_users_style_is_kept(model):
    with plt.rc_context({"axes.prop_cycle": plt.cycler(color=["purple", "olive"])}):
        before = dict(plt.rcParams)
        model.plot.summary(field(1200))
        assert model.plot.power().lines[0].get_color() == "purple"
        assert dict(plt.rcParams) == before
