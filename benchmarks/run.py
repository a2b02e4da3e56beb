"""Run the benchmarks, and print the tables of docs/performance.md and docs/accuracy.md."""

import argparse
import contextlib
import io
import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from itertools import repeat
from pathlib import Path

from threadpoolctl import threadpool_limits

sys.path.append(str(Path(__file__).parents[1] / "tests"))  # for the records in its cases/

# Each measured process imports this file, and should hold no more than its own suite needs.
TIMED = {
    "scorecard": "scorecard",
    "in_memory": "peers gaps maps",
    "out_of_core": "wide long pop members scaling cluster skill_cost",
    "after_a_fit": "remainder window_costs long_smooth",
    "proportion": "proportion",
    "worst_calls": "worst_calls",
    "shortcuts": "shortcuts",
}
# These measure no time, so they run side by side.
STUDIES = {
    "smoothing": "holes smooth",
    "checks": "checks",
    "losses": "losses",
    "accuracy": "accuracy",
    "defaults": "defaults",
    "periods": "periods",
    "trust": "trust",
    "networks": "networks",
    "fields": "fields",
    "mechanisms": "mechanisms",
    "skill": "skill",
    "growth": "growth",
    "changing_memory": "windows map_bounds",
    "forced": "forcing",
    "trees": "trees",
}
SUITES = {each: module for module, names in (TIMED | STUDIES).items() for each in names.split()}


def run(name, *arguments):
    start = time.perf_counter()
    print(f"## {name}\n", flush=True)
    getattr(import_module(SUITES[name]), name)(*arguments)
    print(f"({name} took {time.perf_counter() - start:.0f} s)\n", flush=True)


def output_of(name, folder):
    import_module(SUITES[name])  # The limit holds only for libraries that are loaded.
    with threadpool_limits(1), contextlib.redirect_stdout(io.StringIO()) as output:
        run(name, folder)
    return output.getvalue()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)} (default: all)")
    parser.add_argument("--folder", type=Path, help="keep the 9 GB of records here, for reuse")
    parser.add_argument("--save", type=Path, help="write the scorecard to this JSON file")
    parser.add_argument("--beside", type=Path, help="compare the scorecard with such a file")
    arguments = parser.parse_args()
    names = arguments.suites or SUITES
    if unknown := set(names) - set(SUITES):
        parser.error(f"there is no suite {unknown.pop()}")
    with tempfile.TemporaryDirectory() as scratch:
        folder, studies = (
            arguments.folder or Path(scratch),
            [x for x in names if SUITES[x] in STUDIES],
        )
        with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
            for output in pool.map(output_of, studies, repeat(folder)):
                print(output, end="", flush=True)
        for name in (x for x in names if x not in studies):
            run(name, folder, *((arguments.save, arguments.beside) if name == "scorecard" else ()))
