"""What tasks share within a process: scratch memory, and the threads of BLAS.

Dask's workers tell the allocator to hand memory back at once. Mapping it again for every piece
then costs more than the arithmetic, so each thread reuses its temporaries.
"""

import math
import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache

import numpy as np
from numpy.typing import DTypeLike
from threadpoolctl import ThreadpoolController

from xkoopman.arrays import Array

_MOST_BYTES = 2**24
_SMALL_MATRIX = 600  # Factoring a matrix with more rows is worth several threads.
_own = threading.local()

# Once glibc has freed a block this large, it keeps smaller ones for reuse. Until then it maps
# each piece's temporaries afresh, and the page faults cost more than the arithmetic.
np.empty(30 * 2**20, np.uint8)


def scratch(purpose: str, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """An uninitialized array, which this thread's next call for the same `purpose` overwrites."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > _MOST_BYTES:
        return np.empty(shape, dtype)
    buffers = vars(_own)
    if purpose not in buffers or len(buffers[purpose]) < size:
        buffers[purpose] = np.empty(size, np.uint8)
    return np.ndarray(shape, dtype, buffers[purpose])


class _Limit:
    """The limit on BLAS. It holds for the whole process, but only its own thread can lift it.

    So a task that ends before the others hands it to a keeper, which lifts it after the last.
    """

    def __init__(self) -> None:
        self._lock, self._stack, self._keeper = threading.Lock(), ExitStack(), ThreadPoolExecutor(1)
        self._holders: list[int] = []
        self._owner: int | None = None  # None for the keeper

    def _set(self) -> None:
        controller = _controller("scipy.linalg" in sys.modules)
        self._stack.enter_context(controller.limit(limits=1, user_api="blas"))

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._set()
                self._owner = threading.get_ident()
            self._holders.append(threading.get_ident())

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders.remove(threading.get_ident())
            if self._owner is None and not self._holders:
                self._keeper.submit(self._stack.close).result()
            elif self._owner is not None and self._owner not in self._holders:
                self._stack.close()
                if self._holders:
                    self._keeper.submit(self._set).result()
                    self._owner = None


_limits: dict[int, _Limit] = {}  # by process, as a forked one has none of its parent's tasks


@cache
def _controller(has_scipy: bool) -> ThreadpoolController:
    """Find the libraries. SciPy brings a BLAS of its own, so they are found again once it loads."""
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    with _limits.setdefault(os.getpid(), _Limit()):
        yield


def blas_threads_for(rows: int) -> AbstractContextManager[None]:
    """Keep BLAS to one thread, unless the matrices to be factored have so many `rows`.

    Its threads gain nothing on small matrices. And where another process holds a core, they wait
    for each other at every call, which made some bare fits over 20 times slower.
    """
    return single_threaded_blas() if rows <= _SMALL_MATRIX else nullcontext()
