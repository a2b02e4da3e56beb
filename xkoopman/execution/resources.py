"""What tasks share within a process: scratch memory, and the threads of BLAS.

Dask's workers tell the allocator to hand memory back at once. Mapping it again for every piece
then costs more than the arithmetic, so each thread reuses its temporaries.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
from numpy.typing import DTypeLike
from threadpoolctl import ThreadpoolController

from xkoopman.arrays import Array

_MOST_BYTES = 2**24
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


_owner = threading.RLock()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit holds for the whole process, and only the thread that set it can lift it.

    So one thread owns it at a time, and the others leave it alone.
    """
    with ExitStack() as stack:
        if _owner.acquire(blocking=False):
            stack.callback(_owner.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield
