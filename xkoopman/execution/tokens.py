"""Deterministic names for plans, so that dask knows equal lazy results for the same."""

import dataclasses
from functools import partial
from hashlib import sha256

import numpy as np
from dask.tokenize import tokenize

from xkoopman.execution.plan import Argument, Call, Chunk

_SMALL_ARRAY = 64


def token_of(plan: Argument) -> str:
    """A token that depends only on the functions, the constants and the dask arrays in a `plan`.

    dask's own `tokenize` would hash a constant again for each of the many steps that share it.
    """
    tokens: dict[int, tuple[Argument, str]] = {}  # Holding each object keeps its id from reuse.

    def parts(value: Argument) -> Argument:
        if isinstance(value, Chunk):
            return value.array.name, value.index, value.after
        if isinstance(value, Call):
            return value.function, *value.arguments
        if isinstance(value, partial):
            return value.func, *value.args, *value.keywords.items()
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            return [getattr(value, field.name) for field in dataclasses.fields(value)]
        if isinstance(value, np.ndarray) and value.size <= _SMALL_ARRAY:
            return value.dtype.str, value.shape, repr(value.tolist())
        return value if isinstance(value, list | tuple) else None

    def token(value: Argument) -> str:
        if isinstance(value, str | int | float | slice | None):
            return repr(value)
        if id(value) not in tokens:
            inside = parts(value)
            text = tokenize(value) if inside is None else ",".join(map(token, inside))
            tokens[id(value)] = value, sha256(f"{type(value)}{text}".encode()).hexdigest()[:32]
        return tokens[id(value)][1]

    return token(plan)
