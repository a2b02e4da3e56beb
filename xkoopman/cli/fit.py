"""``xkoopman fit``."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from importlib.util import find_spec
from itertools import product
from typing import Any

from xkoopman.cli import files, outputs
from xkoopman.cli.files import Opening, expand
from xkoopman.errors import DataError
from xkoopman.model import Model
from xkoopman.options import Dual
from xkoopman.results import display

_CONNECT_SECONDS = 10


def run(
    paths: Sequence[str],
    var: Sequence[str] | None,
    output: str | None,
    plot: str | None,
    scheduler: str | None,
    opening: Opening,
    forcing: Sequence[str] | None,
    **options: Any,
) -> None:
    inputs = expand(paths)
    model_path = None if output is None else outputs.data_path(output, inputs)
    if plot is not None:
        outputs.refuse_input(plot, inputs)
    figure_path = None if plot is None else outputs.figure_path(plot)
    renamed = {"gap": "gap", "dual_delays": "delays", "powers": "powers"}
    dual = Dual(**{field: options.pop(name) for name, field in renamed.items() if name in options})
    for name, word in product(("weights", "realizations"), ("auto", "none")):
        if options.get(name) in (word, [word]):
            options[name] = None if word == "none" else word
    areas = None if options.get("weights") in ("auto", "coslat") else options.get("weights")
    dim, driving = options.get("dim"), None
    if forcing:
        options["forcing"] = driving = files.open_inputs(inputs, forcing, None, dim, opening)[0]
    data, weights = files.open_inputs(inputs, var or [], areas, dim, opening, besides=forcing or ())
    if weights is not None:
        options["weights"] = weights
    with cluster(scheduler):
        model: Model = data.koopman.fit(dual=dual, **options)
        if output and model_path:
            (model.to_zarr if outputs.is_zarr(output) else model.to_netcdf)(model_path)
        print(display.as_text(display.report(model._training, model._fit, wait=True)))
        if figure_path:
            outputs.save_summary(figure_path, model, data, driving)
    for name in filter(None, (output, plot)):
        print(f"Wrote {name}")


def cluster(address: str | None) -> AbstractContextManager[object]:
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
