"""Run the benchmarks, and print the tables of docs/performance.md and docs/accuracy.md."""

import argparse
import sys
import tempfile
from importlib import import_module
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))  # for the records in its cases/

# Each measured process imports this file, and should hold no more than its own suite needs.
MODULES = {
    "scorecard": "scorecard",
    "in_memory": "peers gaps maps",
    "out_of_core": "wide long pop members scaling cluster",
    "after_a_fit": "after remainder window_costs long_smooth",
    "proportion": "proportion",
    "worst_calls": "worst_calls",
    "trees": "trees",
    "shortcuts": "shortcuts",
    "accuracy": "accuracy",
    "losses": "losses",
    "defaults": "defaults",
    "periods": "periods",
    "bare_fits": "bare",
    "trust": "trust",
    "checks": "checks",
    "networks": "networks",
    "fields": "fields",
    "mechanisms": "mechanisms",
    "skill": "skill skill_cost",
    "growth": "growth",
    "changing_memory": "windows map_bounds",
    "forced": "forcing",
    "smoothing": "smooth holes",
}
SUITES = {suite: module for module, suites in MODULES.items() for suite in suites.split()}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)} (default: all)")
    parser.add_argument("--folder", type=Path, help="keep the 14 GB of Zarr stores here, for reuse")
    parser.add_argument("--save", type=Path, help="write the scorecard to this JSON file")
    parser.add_argument("--beside", type=Path, help="compare the scorecard with such a file")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"there is no suite {unknown.pop()}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.suites or SUITES:
            files = (arguments.save, arguments.beside) if name == "scorecard" else ()
            getattr(import_module(SUITES[name]), name)(arguments.folder or Path(scratch), *files)
