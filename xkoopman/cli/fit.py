"""``xkoopman fit``."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from xkoopman import display
from xkoopman.cli import figures, files
from xkoopman.dual import Dual
from xkoopman.errors import DataError
from xkoopman.model import Model
from xkoopman.storage.writing import refuse_foreign, refuse_unwritable

_CONNECT_SECONDS = 10


def run(
    paths: Sequence[str],
    var: Sequence[str] | None,
    output: str | None,
    plot: str | None,
    scheduler: str | None,
    opening: files.Opening,
    **options: Any,
) -> None:
    inputs = files.expand(paths)
    for name in filter(None, (output, plot)):
        _refuse_input(name, inputs)
    as_zarr = output is not None and _is_zarr(output)
    model_path = None if output is None else refuse_unwritable(output, as_zarr)
    if model_path and as_zarr:
        refuse_foreign(model_path)
    figure_path = None if plot is None else figures.figure_path(plot)
    renamed = {"gap": "gap", "dual_delays": "delays", "powers": "powers"}
    dual = Dual(**{field: options.pop(name) for name, field in renamed.items() if name in options})
    areas = None if options.get("weights") == "coslat" else options.get("weights")
    data, weights = files.open_inputs(inputs, var or [], areas, options.get("dim"), opening)
    if weights is not None:
        options["weights"] = weights
    with _cluster(scheduler):
        single = len(data.data_vars) == 1
        model: Model = (next(iter(data.values())) if single else data).koopman.fit(
            dual=dual, **options
        )
    if model_path:
        (model.to_zarr if as_zarr else model.to_netcdf)(model_path)
    print(display.as_text(model._state, model._solved, model.intervals()))
    print("Brackets hold 95% confidence intervals.")
    if figure_path:
        figures.save_summary(figure_path, model)
    for name in filter(None, (output, plot)):
        print(f"Wrote {name}")


def _is_zarr(output: str) -> bool:
    suffix = Path(output).suffix.lower()
    if suffix not in (".nc", ".nc4", ".zarr"):
        raise DataError(f"The output must end in .nc or .zarr; got {output}.")
    return suffix == ".zarr"


def _refuse_input(name: str, inputs: Sequence[Path]) -> None:
    path = Path(name).expanduser().resolve()
    for each in inputs:
        if (
            path.is_relative_to(each)
            or each.is_relative_to(path)
            or (path.exists() and path.samefile(each))
        ):
            raise DataError(f"The output {name} is an input, or overlaps one. Choose another path.")


def _cluster(address: str | None) -> AbstractContextManager[object]:
    if address is None:
        return nullcontext()
    if find_spec("distributed") is None:
        raise ImportError(
            '--scheduler needs xkoopman[cluster]. In a clone, run pip install ".[cluster]".'
        )
    from distributed import Client

    try:
        return Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise DataError(
            f"No dask scheduler answers at {address} ({error}). Check the address."
        ) from error
