"""The command line's arguments, and its handling of mistakes."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from functools import cache, partial
from types import ModuleType
from typing import NoReturn

from xkoopman.cli import demo, fit, forecast
from xkoopman.cli.files import Opening
from xkoopman.errors import Advising, DataError
from xkoopman.storage.netcdf import is_library_error
from xkoopman.version import __version__

_INTERRUPTED = 130
_COMMANDS: dict[str, ModuleType] = {"demo": demo, "fit": fit, "forecast": forecast}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _setting(text: str) -> int | str | None:
    """A whole number, None, False or a word. `fit` says which it accepts."""
    try:
        return int(text)
    except ValueError:
        return {"none": None, "false": False}.get(text.lower(), text)


def _add_inputs(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("paths", nargs="+", metavar="PATH", help="netCDF files, a quoted glob or a Zarr store")
    add("--group", metavar="NAME", help="the group within each file that holds the data")
    add("--engine", metavar="NAME", help="xarray's backend (default: its own guess)")
    add("--drop-duplicates", action="store_true", help="where files overlap, keep the earlier one")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="xkoopman", description="Find oscillations and decay times in noisy records."
    )
    parser.add_argument("--version", action="version", version=f"xkoopman {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="fit a simulated ocean whose true modes are known")
    demo.add_argument(
        "--plot", metavar="FILE", help="where to save the figure (default: xkoopman-demo.png)"
    )
    fit = commands.add_parser(
        "fit", help="fit netCDF files or a Zarr store, and print the spectrum"
    )
    _add_inputs(fit)
    text = "a variable to fit; repeat for more (default: all)"
    fit.add_argument("--var", action="append", metavar="NAME", help=text)
    fit.add_argument(
        "-o", "--output", metavar="FILE", help="save the model as FILE.nc or FILE.zarr"
    )
    text = "a variable that drives the others; repeat for more"
    fit.add_argument("--forcing", action="append", metavar="NAME", help=text)
    fit.add_argument("--plot", metavar="FILE", help="save the summary figure")
    fit.add_argument(
        "--scheduler", metavar="ADDRESS", help="a dask scheduler, such as tcp://127.0.0.1:8786"
    )
    group = fit.add_argument_group("options of fit", argument_default=argparse.SUPPRESS)
    for name, values, text in (
        ("delays", "N|auto", "later samples in the observable"),
        ("rank", "N|auto|none", "the number of modes"),
        ("eofs", "N|auto|none", "the number of EOFs"),
        ("remainder", "auto|red|white", "the noise outside the EOFs"),
        ("method", "robust|edmd", "the algorithm"),
        ("standardize", "auto|variable|feature|false", "what gets the same variance"),
        ("missing", "auto|impute|skip|fill|pairwise|bridge|raise", "what to do with NaN"),
        ("outliers", "auto|mask|keep", "whether spikes and fill values count as missing"),
        ("seasonal", "N", "annual harmonics in the dynamics (default: 0)"),
        ("gap", "N", "steps between the dual and the observable (default: 1)"),
        ("dual-delays", "N", "the dual's own delays (default: as --delays)"),
        ("powers", "N", "the highest power in the dual (default: 1)"),
    ):
        group.add_argument(f"--{name}", type=_setting, metavar=values, help=text)
    text = "remove a polynomial of this degree"
    group.add_argument("--detrend-degree", dest="detrend", type=_setting, metavar="N", help=text)
    text = "remove this many harmonics of the year, and of the day"
    group.add_argument("--harmonics", dest="deseasonalize", type=_setting, metavar="N", help=text)
    group.add_argument("--dim", metavar="NAME", help="the time dimension")
    group.add_argument(
        "--weights", metavar="auto|coslat|none|NAME", help="area weights, or a variable of areas"
    )
    group.add_argument(
        "--realizations", action="append", metavar="auto|none|NAME", help="a dimension of members"
    )
    for name, text in (
        ("whiten", "make the dual orthonormal (default: yes)"),
        ("center", "remove the mean (default: yes)"),
        ("deseasonalize", "remove the seasonal cycle (default: if there is one)"),
        ("detrend", "remove the linear trend (default: any, up to a cubic)"),
        ("progress", "show progress (default: on a terminal, after 2 s)"),
    ):
        group.add_argument(f"--{name}", action=argparse.BooleanOptionalAction, help=text)
    forecast = commands.add_parser("forecast", help="write a saved model's forecast and its spread")
    forecast.add_argument("model", metavar="MODEL", help="a model that xkoopman fit -o saved")
    _add_inputs(forecast)
    add = forecast.add_argument
    add(
        "--steps", type=_setting, required=True, metavar="N", help="how many time steps to forecast"
    )
    add("-o", "--output", required=True, metavar="FILE", help="FILE.nc or FILE.zarr")
    add("--members", type=_setting, metavar="N", help="write N random paths in place of their mean")
    add("--seed", type=_setting, metavar="N", help="the seed of those paths")
    add("--var", action="append", metavar="NAME", help="the variable (default: the model's own)")
    text = "an input of the model's forcing, which must reach over the forecast; repeat for more"
    add("--forcing", action="append", metavar="NAME", help=text)
    add("--scheduler", metavar="ADDRESS", help="a dask scheduler")
    return parser


def _in_flags(problem: object) -> str:
    return problem.for_shell() if isinstance(problem, Advising) else str(problem)


def _report(kind: str, message: str) -> None:
    print(f"xkoopman: {kind}: {' '.join(message.split())}", file=sys.stderr)


def _drop_unwritable_output() -> None:
    """Otherwise Python tries it again on exit, and reports the failure a second time."""
    try:
        print(end="", flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a pipe's encoding may lack a name's letters
            stream.reconfigure(errors="backslashreplace")
    options = vars(_parser().parse_args(argv))
    if "paths" in options:
        options["opening"] = Opening(*map(options.pop, ("group", "engine", "drop_duplicates")))
    with warnings.catch_warnings():
        report_once = cache(partial(_report, "warning"))
        warnings.showwarning = lambda message, *_, **__: report_once(_in_flags(message))
        try:
            _COMMANDS[options.pop("command")].run(**options)
            print(end="", flush=True)  # a full disk may show only now
        except (DataError, OSError, ImportError) as error:
            _report("error", _in_flags(error))
            _drop_unwritable_output()
            return 1
        except RuntimeError as error:
            if not is_library_error(error):
                raise
            _report("error", f"An input is damaged ({error}). Copy or download it again.")
            return 1
        except KeyboardInterrupt:
            _report("error", "interrupted")
            return _INTERRUPTED
    return 0
