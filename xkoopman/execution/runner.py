"""Running plans under a progress bar, and assembling arrays from their steps.

`graph` is imported on first use, as dask.array takes about as long to load as xarray does.
"""

import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from operator import getitem

import numpy as np
from numpy.typing import DTypeLike

from xkoopman.arguments import one_of
from xkoopman.execution import plan
from xkoopman.execution.plan import Call, Fold, Result, Step, Values

_QUIET_SECONDS = 2.0


class Runner:
    """Runs the passes of one job. Bars appear once the job as a whole has lasted a while."""

    def __init__(self, progress: bool | str) -> None:
        progress = one_of("progress", progress, "auto", True, False)
        self._shown = _is_watched() if progress == "auto" else bool(progress)
        self._quiet_until = time.monotonic() + (_QUIET_SECONDS if progress == "auto" else 0)

    def run(self, step: Step[Result], title: str) -> Result:
        """The value of `step`."""
        from xkoopman.execution.graph import compute

        if not self._shown:
            return compute(step)
        from tqdm import tqdm

        delay, tasks = max(self._quiet_until - time.monotonic(), 0), len(plan.leaves(step))
        with tqdm(total=tasks, desc=title, unit="task", delay=delay, miniters=0) as bar:
            return compute(step, bar.update)

    def over(self, items: Sequence[Result], title: str) -> Iterable[Result]:
        """The `items`, under one bar."""
        if not self._shown:
            return items
        from tqdm import tqdm

        delay = max(self._quiet_until - time.monotonic(), 0)
        return (each for each in tqdm(items, title, unit="fit", delay=delay))


def _is_watched() -> bool:
    """Whether there is a terminal or a notebook to draw on."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def assemble(
    steps: Mapping[tuple[int, ...], Step[Result]],
    chunks: Sequence[Sequence[int]],
    dtype: DTypeLike,
    lazy: bool = False,
    deferred: bool = False,
) -> Values:
    """The array whose chunk at each index is that step's value. It is lazy if its data is, too.

    A `deferred` step gives an object that works out its values when it is indexed, so that a
    selection computes no others.
    """
    from xkoopman.execution.graph import compute, lazy_array

    if lazy or plan.dask_arrays(list(steps.values())):
        return lazy_array(steps, chunks, dtype, deferred)
    edges, placing = [np.cumsum([0, *sizes]) for sizes in chunks], []
    whole = np.empty([edge[-1] for edge in edges], dtype)
    for index, step in steps.items():
        place = tuple(slice(edge[at], edge[at + 1]) for edge, at in zip(edges, index, strict=True))
        value = Call(getitem, step, (slice(None),) * len(chunks)) if deferred else step
        placing.append(Call(whole.__setitem__, place, value))
    compute(Fold(plan.ignore, placing))
    return whole
