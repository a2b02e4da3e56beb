"""What `plot.modes` draws."""

import pickle
import re
import sys

import matplotlib
import numpy as np
import pytest
import xarray as xr
from figures import assert_tidy, panels, words
from signals import PLAIN, ar2, field, labelled, mixed, noisy

import xkoopman as xk


@pytest.fixture(scope="module")
def model():
    return field(1200).koopman.fit(delays=2, rank=4)


def painted(ax):
    return ax.collections[0].get_array().filled(np.nan)


def assert_proportional(drawn, pattern):
    np.testing.assert_allclose(drawn / np.nanmax(abs(drawn)), pattern / np.nanmax(abs(pattern)))


def corners(ax):
    return np.moveaxis(np.asarray(ax.collections[0].get_coordinates()), 2, 0)


def test_a_pair_has_its_amplitude_and_a_phase_that_fades(model):
    amplitude, phase = panels(model.plot.modes(1))
    mode = model.modes[0].values
    assert_proportional(painted(amplitude) * np.exp(1j * np.deg2rad(painted(phase))), mode)
    sea, colours = ~np.isnan(mode.ravel()), phase.collections[0].get_facecolor()
    opacity = colours[sea, 3][np.argsort(abs(mode.ravel()[sea]))]
    assert (np.diff(opacity) >= 0).all()
    assert opacity[0] < 0.4 < 1 == opacity[-1]
    for ax in (amplitude, phase):
        np.testing.assert_allclose(ax.collections[0].get_facecolor()[~sea], [[0.66] * 3 + [1]] * 2)
    spectrum = model.spectrum.isel(mode=0)
    for part in (
        f"period {spectrum.period.item():.1f} months",
        f"decay time {spectrum.decay_time.item():.1f} months",
        f"{2 * spectrum.variance_fraction.item():.0%}",
    ):
        assert part in amplitude.get_title("left")


def test_a_real_mode_is_one_map_with_a_scale_about_zero(model):
    real = model.gram.solve(1)
    (ax,) = panels(real.plot.modes())
    assert_proportional(painted(ax), real.modes[0].real)
    largest = np.nanmax(abs(painted(ax)))
    assert ax.collections[0].get_clim() == pytest.approx((-largest, largest))
    assert np.nanmin(painted(ax)) < 0


def numbers(figure):
    titles = " ".join(ax.get_title("left") for ax in panels(figure))
    return [int(each) for each in re.findall(r"Mode (\d+)", titles)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xkoopman.KoopmanWarning")
def test_many_modes_fit_a_page_in_the_order_that_they_matter():
    model = field(2400).koopman.fit(delays=5, rank=60, eofs=20)
    figure = model.plot.modes()
    assert figure.get_size_inches().max() <= 14
    assert_tidy(figure)
    paired = (model.eigenvalues.imag != 0).values
    shares = (
        model.spectrum.variance_fraction.values
        * (1 + paired)
        * (model.eigenvalues.imag >= 0).values
    )
    shown = numbers(figure)
    assert len(shown) > 2
    assert shown == np.argsort(-shares)[: len(shown)].tolist()
    assert f"Left out: {60 - (1 + paired)[shown].sum()} of 60 modes" in words(figure)
    assert numbers(model.plot.modes(shown[::-1])) == shown[::-1]
    assert model.plot.summary().get_size_inches().max() <= 14


@pytest.mark.slow
def test_many_fields_fit_a_page():
    data = xr.Dataset({f"v{k}": noisy(field(300), 0.1, k) for k in range(9)})
    figure = data.koopman.fit(delays=1, rank=4, eofs=4).plot.modes()
    assert figure.get_size_inches().max() <= 14
    assert "of 9 panels" in words(figure)


@pytest.mark.slow
@pytest.mark.parametrize(
    "longitudes",
    [
        [140, 160, 180, 200, 220, 240, 260, 280],
        [140, 160, -180, -160, -140, -120, -100, -80],
        [-180, -160, -140, -120, -100, -80, 140, 160],
        [0, 20, 40, 260, 280, 300, 320, 340],
    ],
)
def test_a_grid_across_the_edge_of_its_longitudes_is_whole(longitudes):
    model = field(400).assign_coords(lon=longitudes).koopman.fit(delays=2, rank=2)
    figure = model.plot.modes()
    ax = panels(figure)[0]
    x = corners(ax)[0][0]
    np.testing.assert_allclose(np.diff(x), 20)
    expected = abs(model.modes[0]).assign_coords(lon=np.mod(longitudes, 360))
    assert_proportional(painted(ax), expected.sel(lon=(x[1:] - 10) % 360))
    assert "°W" in words(figure)
    assert "°N" in words(figure)
    assert "lon" not in words(figure)


def on_a_grid(latitudes, longitudes):
    coords = {"nav_lat": (("a", "b"), latitudes), "nav_lon": (("a", "b"), longitudes)}
    return labelled(mixed(600, *latitudes.shape)).assign_coords(coords)


def curvilinear():
    y, x = np.mgrid[:4, :5]
    return on_a_grid(10.0 * y + x, (10.0 * x + y + 340) % 360 - 180)


def polar():
    y, x = np.mgrid[-2.5:3, -2.5:3]
    return on_a_grid(90 - 5 * np.hypot(x, y), np.rad2deg(np.arctan2(y, x)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "data", [curvilinear(), curvilinear().transpose("time", "b", "a"), polar()]
)
def test_no_cell_of_a_curvilinear_grid_is_stretched(data):
    amplitude, phase = panels(data.koopman.fit(delays=2, rank=2).plot.modes())
    colours = phase.collections[0].get_facecolor()
    paleness = 1 - colours[:, 3] * (1 - colours[:, :3].min(axis=1))
    assert paleness[painted(amplitude).argmin()] > 0.6 > paleness[painted(amplitude).argmax()]
    x = corners(amplitude)[0]
    assert max(abs(np.diff(x, axis=axis)).max() for axis in (0, 1)) < 11


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "kinds"),
    [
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

    figure = data.koopman.fit(delays=3, rank=2).plot.modes(0)
    assert [kind(ax) for ax in panels(figure)[::2]] == kinds
    assert_tidy(figure)


def test_indices_in_other_units_are_compared_in_standard_deviations():
    values = labelled(mixed(600, 2))
    data = xr.Dataset({"t": values[:, 0].assign_attrs(units="K"), "h": 1000 * values[:, 1]})
    model = data.koopman.fit(delays=3, rank=2)
    heights = [bar.get_height() for bar in panels(model.plot.modes())[0].patches]
    assert_proportional(np.array(heights), (abs(model.modes) / data.std()).to_dataarray()[:, 0])


def test_depth_runs_down():
    data = field(400).rename(lat="depth").assign_coords(depth=[5, 10, 50, 100, 500])
    ax = panels(data.transpose("time", "lon", "depth").koopman.fit(delays=2, rank=2).plot.modes())[
        0
    ]
    assert (ax.get_ylabel(), ax.yaxis_inverted()) == ("depth", True)


@pytest.fixture
def crs(tmp_path, monkeypatch):
    """cartopy's projections. It looks for coastlines in `tmp_path` alone, and never downloads."""
    import cartopy.crs
    import cartopy.feature
    from cartopy.io.shapereader import NEShpDownloader

    own = f"{tmp_path}/coast.shp"
    local = NEShpDownloader((tmp_path / "absent.zip").as_uri(), own, own)
    monkeypatch.setitem(cartopy.config["downloaders"], ("shapefiles", "natural_earth"), local)
    monkeypatch.setattr(cartopy.feature, "_NATURAL_EARTH_GEOM_CACHE", {})
    return cartopy.crs


@pytest.mark.slow
@pytest.mark.parametrize("middle", [0, 180])
def test_without_coastlines_the_map_is_still_drawn(crs, middle):
    model = field(400).assign_coords(lon=np.arange(140, 300, 20)).koopman.fit(delays=2, rank=2)
    projection = crs.Robinson(middle)
    with pytest.warns(xk.KoopmanWarning, match="coastlines") as caught:
        figure = model.plot.modes(projection=projection)
    assert len(caught) == 1
    amplitude, phase = panels(figure)
    assert amplitude.projection == phase.projection == projection
    assert_proportional(painted(amplitude), abs(model.modes[0]))


def test_coastlines_on_the_disk_are_drawn(crs, model, tmp_path):
    import shapefile
    from cartopy.mpl.feature_artist import FeatureArtist

    with shapefile.Writer(str(tmp_path / "coast")) as coast:
        coast.field("name", "C")
        coast.line([[[0, -40], [30, 40]]])
        coast.record("straight")
    for ax in panels(model.plot.modes(projection=crs.PlateCarree())):
        assert ax.findobj(FeatureArtist)


def test_a_projection_that_cannot_serve_is_refused(crs, model, monkeypatch):
    with pytest.raises(xk.DataError, match="must be a cartopy projection"):
        model.plot.modes(projection="robinson")
    with pytest.raises(xk.DataError, match="needs a longitude"):
        labelled(mixed(600, 4, 5)).koopman.fit(rank=2).plot.modes(projection=crs.Robinson())
    monkeypatch.setitem(sys.modules, "cartopy", None)
    with pytest.raises(ImportError, match=r"xkoopman\[maps\]"):
        model.plot.modes(projection=crs.Robinson())


def panel_axes(figure):
    return [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]


@pytest.mark.parametrize("phases", [2, 3, 4])
def test_phases_follow_a_wave_through_half_a_cycle(phases):
    time, x = np.arange(400)[:, None, None], np.arange(8)
    values = np.cos(2 * np.pi * (time / 24 - x / 8)) * np.array([[1], [0.5], [0.2]])
    model = xk.fit(xr.DataArray(values, dims=("time", "y", "x")), delays=1, rank=2)
    meshes = [ax.collections[0] for ax in panel_axes(model.plot.modes(phases=phases))]
    shown = np.array([mesh.get_array() for mesh in meshes])
    np.testing.assert_allclose(shown[0], 2 * model.modes[0].real, atol=0.01)
    first = int(np.argmax(shown[0, 0])) * 3
    expected = values[first : first + 12 : 12 // phases]
    np.testing.assert_allclose(shown, expected, atol=0.01)
    assert np.allclose([m.get_clim() for m in meshes], meshes[0].get_clim())
    for bad in 0, 2.5, 1000:
        with pytest.raises(xk.DataError, match="phases"):
            model.plot.modes(phases=bad)


@pytest.mark.parametrize("section", [False, True])
@pytest.mark.parametrize(
    ("name", "attrs", "down", "scale"),
    [
        ("depth", {"units": "m"}, True, "linear"),
        ("p", {"units": "hPa"}, True, "log"),
        ("plev", {}, True, "log"),
        ("pressure", {"units": "dbar"}, True, "linear"),
        ("height", {"units": "m"}, False, "linear"),
    ],
)
def test_a_vertical_coordinate_takes_the_vertical_axis(name, attrs, down, scale, section):
    levels = np.array([1000, 700, 300, 100, 20.0])
    values = mixed(500, 5, 4) if section else mixed(500, 5)
    dims = ("time", name, "x")[: values.ndim]
    data = xr.DataArray(values, {name: (name, levels, attrs)}, dims)
    for ax in panel_axes(xk.fit(data, delays=1, rank=3).plot.modes()):
        assert (ax.yaxis_inverted(), ax.get_yscale()) == (down, scale)
        assert ax.get_ylabel().startswith(name)
        assert min(ax.get_ylim()) <= 20 < 1000 <= max(ax.get_ylim())


def test_a_dataset_shows_the_variables_that_hold_the_mode():
    random, wave = np.random.default_rng(0), np.cos(np.arange(400) / 4)[:, None, None]
    values = {
        name: random.standard_normal((400, 4, 5)) + 3 * wave * (name == "z") for name in "abcdefgz"
    }
    data = xr.Dataset({name: (("time", "y", "x"), each) for name, each in values.items()})
    figure = xk.fit(data, delays=3, rank=2).plot.summary()
    assert any(ax.get_ylabel().startswith("z\n") for ax in figure.axes)


def test_an_index_beside_a_field_is_a_slim_bar():
    data = xr.Dataset(
        {"field": (("time", "y", "x"), mixed(500, 4, 5)), "index": ("time", mixed(500))}
    )
    figure = xk.fit(data, delays=1, rank=1).plot.modes()
    figure.canvas.draw()
    field, bars = panel_axes(figure)
    assert bars.bbox.height < 0.6 * field.bbox.height
    assert bars.patches[0].get_window_extent().width < 0.15 * bars.bbox.width


def test_a_pattern_holds_the_variance_of_its_label_though_others_cancel_it(kaplan):
    bare = xk.fit(kaplan, **PLAIN | {"weights": None})
    leading = int(bare.spectrum.variance_fraction.argmax("mode"))
    with pytest.warns(xk.KoopmanWarning, match="other modes cancel it"):
        bare.reconstruct(kaplan, leading)
    ax = panels(bare.plot.modes(leading))[0]
    swings = 1 + bool(bare.eigenvalues[leading].imag)
    drawn = np.nansum(painted(ax) ** 2) / swings / kaplan.var("time").sum()
    assert drawn == pytest.approx(
        int(re.search(r"(\d+)%", ax.get_title("left"))[1]) / 100, abs=0.02
    )


def test_figures_are_drawn_in_any_style_and_can_be_pickled():
    data = xk.datasets.ocean(300, shape=(60, 100)).data
    model = xk.fit(data, delays=2, rank=2)
    with matplotlib.rc_context({"pcolor.shading": "nearest", "axes.facecolor": "none"}):
        phase = panels(figure := model.plot.modes())[1].collections[0].get_array()
        drawn = figure, model.plot.power(data).figure, model.plot.spectrum(facecolors="none").figure
    weakest = np.nanargmin(abs(model.modes[0].values))
    assert phase.reshape(-1, 4)[weakest, :3].min() > 0.7
    for each in drawn:
        pickle.loads(pickle.dumps(each)).canvas.draw()
