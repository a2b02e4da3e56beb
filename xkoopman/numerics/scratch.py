"""Memory that each thread reuses for the temporaries of its inner loops.

Dask's workers tell the allocator to hand memory back at once. Mapping it again for every piece
then costs more than the arithmetic.
"""

import ctypes
import math
import sys
import threading
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import DTypeLike

from xkoopman.numerics.arrays import Array

_MOST_BYTES = 2**24
_own = threading.local()


def scratch(purpose: str, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """An uninitialized array, which this thread's next call for the same `purpose` overwrites."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > _MOST_BYTES:
        return np.empty(shape, dtype)
    buffers = vars(_own)
    if purpose not in buffers or len(buffers[purpose]) < size:
        buffers[purpose] = np.empty(size, np.uint8)
    return np.ndarray(shape, dtype, buffers[purpose])


@cache
def _trim() -> Callable[[int], object] | None:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_freed_memory() -> None:
    """glibc keeps what each thread freed, which after a read adds up to several chunks."""
    if trim := _trim():
        trim(0)
