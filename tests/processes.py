"""Scripts in processes of their own, which are forked with the package already imported."""

import multiprocessing
import sys


def start(script, *arguments):
    """Start what `python -c script *arguments` would run, without its two seconds of imports."""
    can_fork = "forkserver" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if can_fork else "spawn")
    context.set_forkserver_preload(["xkoopman", "xkoopman.execution.graph", "netCDF4", "zarr"])
    process = context.Process(target=_run, args=(script, list(map(str, arguments))), daemon=True)
    process.start()
    return process


def exit_code(process):
    """Wait for the process. One that a signal ended has the negative of the signal's number."""
    process.join(200)
    return process.exitcode


def _run(script, arguments):
    sys.argv[1:] = arguments
    # Without a module, pickle would search all others for each function of the script.
    exec(script, {"__name__": "__main__"})
