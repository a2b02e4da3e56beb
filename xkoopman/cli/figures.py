"""The figures that the command line saves."""

from pathlib import Path

from xkoopman.errors import DataError
from xkoopman.labels.dimensions import Labelled
from xkoopman.model import Model
from xkoopman.plots import require_matplotlib
from xkoopman.storage.writing import refuse_unwritable

_DPI = 130


def figure_path(name: str) -> Path:
    """The path to save at, if a figure can be saved there."""
    require_matplotlib()
    import matplotlib
    from matplotlib.backend_bases import FigureCanvasBase

    matplotlib.use("agg")
    if Path(name).suffix[1:].lower() not in set(FigureCanvasBase.get_supported_filetypes()) - {
        "pgf"
    }:
        raise DataError(
            f"--plot must end in an image format such as .png, .pdf or .svg; got {name}."
        )
    return refuse_unwritable(name, zarr=False)


def save_summary(path: Path, model: Model, data: Labelled) -> None:
    import matplotlib.pyplot as plt

    figure = model.plot.summary(data)
    figure.savefig(path, dpi=_DPI)
    plt.close(figure)
