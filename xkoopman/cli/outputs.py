"""What the command line writes. Each place is checked before any work is done."""

from collections.abc import Sequence
from pathlib import Path

from xkoopman.errors import DataError
from xkoopman.inputs.dimensions import Labelled
from xkoopman.model import Model
from xkoopman.plots import require_matplotlib
from xkoopman.storage.locations import local_path
from xkoopman.storage.writing import MODEL, refuse_foreign, refuse_unwritable, saving


def data_path(output: str, inputs: Sequence[Path], title: str = MODEL) -> Path:
    """The netCDF file or Zarr store to write. Only one of ours with this `title` is replaced."""
    refuse_input(output, inputs)
    path = refuse_unwritable(output, is_zarr(output))
    refuse_foreign(path, title)
    return path


def is_zarr(output: str) -> bool:
    suffix = Path(output).suffix.lower()
    if suffix not in (".nc", ".nc4", ".zarr"):
        raise DataError(f"The output must end in .nc or .zarr; got {output}.")
    return suffix == ".zarr"


def refuse_input(name: str, inputs: Sequence[Path]) -> None:
    if (path := local_path(name)) is None:
        return
    for each in map(Path.resolve, inputs):
        if (
            path.is_relative_to(each)
            or each.is_relative_to(path)
            or (path.exists() and each.exists() and path.samefile(each))
        ):
            raise DataError(f"The output {name} is an input, or overlaps one. Choose another path.")


_DPI = 130


def figure_path(name: str) -> Path:
    """The path to save at, if a figure can be saved there."""
    require_matplotlib()
    import matplotlib
    from matplotlib.backend_bases import FigureCanvasBase

    matplotlib.use("agg")
    formats = set(FigureCanvasBase.get_supported_filetypes()) - {"pgf"}  # That one needs TeX.
    if Path(name).suffix[1:].lower() not in formats:
        raise DataError(
            f"--plot must end in an image format such as .png, .pdf or .svg; got {name}."
        )
    return refuse_unwritable(name, zarr=False)


def save_summary(path: Path, model: Model, data: Labelled, forcing: Labelled | None = None) -> None:
    import matplotlib.pyplot as plt

    figure = model.plot.summary(data, forcing=forcing)
    try:
        with saving(path) as new:
            figure.savefig(new, dpi=_DPI, format=path.suffix[1:].lower() or None)
    finally:
        plt.close(figure)
