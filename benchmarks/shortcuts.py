"""What each special path earns. One that earns less than a fifth is not worth its code."""

import os
import subprocess
import sys
from importlib import import_module
from unittest import mock

import numpy as np
from measure import in_turn, table

TURNS = 4  # The machine's drift over two turns can be larger than what a shortcut earns.


def without(shortcut, module, setup, *arguments):
    """The work of `module.setup(*arguments)`, with one `shortcut` turned off, or with None."""
    empty = np.empty

    def no_large_block(shape, *rest, **options):
        return empty(0 if shape == 30 * 2**20 else shape, *rest, **options)

    # The block is freed on import, so this module must not import the package before.
    with mock.patch("numpy.empty", no_large_block if shortcut == "block" else empty):
        from xkoopman.covariance import kernel
        from xkoopman.execution import resources
    if shortcut == "circles":
        kernel.products_by_short_circles = kernel.products_by_lag
    if shortcut == "scratch":
        resources._MOST_BYTES = 0
    if shortcut == "one thread":
        resources._controller = mock.MagicMock()
    return getattr(import_module(module), setup)(*arguments)


def a_network():
    from cases.networks import coming_and_going

    data = coming_and_going(0)
    return lambda: data.koopman.fit().smooth(data)


def shortcuts(folder):
    import out_of_core
    import records

    def row(title, shortcut, work, environment=()):
        with mock.patch.dict(os.environ, environment):
            works = (without, None, *work), (without, shortcut, *work)
            kept, dropped = in_turn(*works, turns=TURNS)
        return title, f"{kept.seconds:.2g} s", f"**{dropped.seconds / kept.seconds:.2f}×**"

    wide = "out_of_core", "ours", records.stored_sea(folder), out_of_core.WIDE
    as_on_a_worker = {"MALLOC_TRIM_THRESHOLD_": "65536"}
    long_smooth = "after_a_fit", "one_series", True
    rows = [
        (
            "short circles: 100,000 × 200, `delays=2`",
            "circles",
            ("in_memory", "ours", 100_000, 200, 2),
        ),
        ("scratch arrays: the wide field's `fit`, as on a worker", "scratch", wide, as_on_a_worker),
        ("one large block freed on import: `smooth` of 1,000,000 steps", "block", long_smooth),
    ]
    results = [row(*each) for each in rows]
    with subprocess.Popen([sys.executable, "-c", "for _ in range(10**11): pass"]) as busy:
        title = "BLAS on one thread: `fit` and `smooth` of 100 stations, beside a busy process"
        try:
            results.append(row(title, "one thread", ("shortcuts", "a_network")))
        finally:
            busy.kill()
    table(("shortcut, and work", "with it", "without"), results)
