"""Run the benchmarks, and print the tables of docs/performance.md."""

import argparse
import tempfile
from pathlib import Path

from accuracy import accuracy
from bare_fits import bare, error_bars
from in_memory import gaps, maps, peers
from out_of_core import cluster, long, members, pop, scaling, wide
from skill import skill

SPEED = peers, gaps, maps, wide, long, pop, members, scaling, cluster
SUITES = {suite.__name__: suite for suite in (*SPEED, accuracy, bare, error_bars, skill)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)} (default: all)")
    parser.add_argument("--folder", type=Path, help="keep the 20 GB of Zarr stores here, for reuse")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"there is no suite {unknown.pop()}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.suites or SUITES:
            SUITES[name](arguments.folder or Path(scratch))
