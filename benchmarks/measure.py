"""Time and peak memory of one piece of work, in a process of its own."""

import multiprocessing
import threading
import time
import timeit
import warnings
from concurrent.futures import ProcessPoolExecutor
from operator import truediv
from statistics import median
from typing import NamedTuple

import psutil

_ENOUGH_SECONDS = 8  # long enough that the wide field's fits, like its reads, get a warm run
_MOST_REPEATS = 5


class Cost(NamedTuple):
    seconds: float
    peak: float  # GB resident in the whole process, during the first call
    settled: float  # over all calls, once the allocator has stopped keeping more
    added: float  # of that, above what the set-up held

    def __str__(self):
        return f"{self.seconds:.3g} s, {self.peak:.2f} GB"


def measure(setup, *arguments):
    """The cost of the function that `setup(*arguments)` returns: its best time of up to five."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, setup, arguments).result()


def in_turn(*works, turns=2):
    """The best `measure(*work)` of each. Taking turns evens out a machine whose speed drifts."""
    rounds = [[measure(*work) for work in works] for _ in range(turns)]
    return [min(costs) for costs in zip(*rounds, strict=True)]


def _measure(setup, arguments):
    warnings.simplefilter("ignore")
    work, process, done = setup(*arguments), psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    times, peaks = [], []
    while len(times) < _MOST_REPEATS and sum(times) < _ENOUGH_SECONDS:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
        peaks.append(max(sizes) / 1e9)
    done.set()
    return Cost(min(times), peaks[0], peaks[-1], (max(sizes) - sizes[0]) / 1e9)


def ratios(reference, *works, turns=5):
    """The median of each work's time over the `reference`'s, in turns; and the reference's time."""
    times = [
        [timeit.timeit(x, "gc.enable()", number=1) for x in (reference, *works)]
        for _ in range(turns)
    ]
    of_reference, *others = zip(*times, strict=True)
    return [median(map(truediv, each, of_reference)) for each in others], median(of_reference)


def table(header, rows):
    """Print a Markdown table, a row at a time."""
    print("| " + " | ".join(header) + " |\n|" + " --- |" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
