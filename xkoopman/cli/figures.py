"""The figures that the command line saves."""

from pathlib import Path

from xkoopman.errors import DataError
from xkoopman.results.model import Model
from xkoopman.results.plots import require_matplotlib
from xkoopman.results.storage.containers import refuse_unwritable

_DPI = 130


def figure_path(name: str) -> Path:
    """The path to save at, if a figure can be saved there."""
    require_matplotlib()
    import matplotlib
    from matplotlib.backend_bases import FigureCanvasBase

    matplotlib.use("agg")
    if Path(name).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise DataError(
            f"--plot must end in an image format such as .png, .pdf or .svg; got {name}."
        )
    return refuse_unwritable(name, zarr=False)


def save_summary(path: Path, model: Model, *others: Model) -> None:
    """The spectrum and the eigenvalues, above the modes."""
    import matplotlib.pyplot as plt

    figure = model.plot.modes()
    width, height = figure.get_size_inches()
    top = 4.2
    figure.set_size_inches(width, height + top)
    rows = figure.axes[0].get_subplotspec().get_topmost_subplotspec().get_gridspec().nrows  # type: ignore[union-attr]
    grid = figure.add_gridspec(rows + 1, 2, height_ratios=[top, *[height / rows] * rows])
    for ax in figure.axes:
        if (place := ax.get_subplotspec()) is not None:
            ax.set_subplotspec(grid[place.rowspan.start + 1, place.colspan.start])
    model.plot.spectrum(figure.add_subplot(grid[0, 0]))
    circle = figure.add_subplot(grid[0, 1])
    for each in (model, *others):
        each.plot.eigenvalues(circle)
    figure.savefig(path, dpi=_DPI)
    plt.close(figure)
