"""Running a plan as a dask graph, whose name depends only on what it computes."""

import dataclasses
import os
import sys
import uuid
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache, partial, reduce
from hashlib import sha256
from typing import TYPE_CHECKING, Any, cast

import dask.array
import dask.local
import dask.threaded
import numpy as np
from dask.array.core import Array as DaskArray
from dask.array.core import getter
from dask.base import get_scheduler, named_schedulers
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.task_spec import Alias, DataNode, GraphNode, List, Task, TaskRef
from dask.tokenize import tokenize
from dask.typing import Graph, Key, SchedulerGetCallable
from numpy.typing import DTypeLike

from xkoopman.errors import DataError
from xkoopman.execution import plan
from xkoopman.execution.plan import (
    Advance,
    Argument,
    Call,
    Chunk,
    Fold,
    Gate,
    Result,
    Shared,
    Step,
    When,
    quietly,
)
from xkoopman.execution.resources import single_threaded_blas

if TYPE_CHECKING:
    from distributed import Client

_MOST_MARKERS = 200
_LONGEST_CHAIN = 32
_POLL_SECONDS = 0.1
_SMALL_ARRAY = 64


def _run(function: Callable[..., Result], *arguments: Argument) -> Result:
    with single_threaded_blas():
        return quietly(function, *arguments)


class _Builder:
    """Turns steps into tasks. A call's own arguments are computed within its task."""

    def __init__(self, token: str, run: Callable[..., Any] = _run) -> None:
        self.tasks: dict[Key, GraphNode] = {}
        self.token, self._run = token, run
        self._keys: dict[int, Key] = {}
        self._sources: dict[Key, Any] = {}  # the tasks behind the chunks that are read anew
        self._copies: dict[tuple[Key, int], Key] = {}

    def key(self, step: Step[Result]) -> Key:
        """The key of a task that computes `step`."""
        if id(step) not in self._keys:
            self._keys[id(step)] = self._add(step)
        return self._keys[id(step)]

    def task(self, function: Callable[..., Result], *arguments: Argument) -> Key:
        """Add a task, and return its key."""
        key = self._new_key(getattr(function, "__name__", "merge"))
        self.tasks[key] = Task(key, self._run, function, *arguments)
        return key

    def graph(self, name: str, step: Argument) -> HighLevelGraph:
        if dask.config.get("array.query-planning", None):
            raise DataError(
                "Lazy data and results do not work with dask's setting array.query-planning. Set "
                "it to False before dask.array is imported, or load the data."
            )
        return HighLevelGraph.from_collections(name, self.tasks, plan.dask_arrays(step))  # type: ignore[arg-type]

    def _new_key(self, name: str) -> tuple[str, int]:
        return f"koopman-{name.strip('_').replace('_', '-')}-{self.token}", len(self.tasks)

    def _add(self, step: Step[Result]) -> Key:
        if isinstance(step, When):
            task = self._argument(Call(step.function, *step.arguments))
            return self._gated(task, self.key(step.condition), step.function.__name__)
        if isinstance(step, Call):
            return self.task(step.function, *map(self._argument, step.arguments))
        if isinstance(step, Fold):

            def merge(*group: Key) -> Key:
                return self.task(step.combine, List(*map(TaskRef, group)))

            keys = [self.key(part) for part in step.parts]
            if step.width == plan.WIDE_FOLD:  # chains keep fewer waiting than a tree
                starts = range(0, len(keys), _LONGEST_CHAIN)
                keys = [reduce(merge, keys[at : at + _LONGEST_CHAIN]) for at in starts]
            while True:
                groups = [keys[at : at + step.width] for at in range(0, len(keys), step.width)]
                keys = [merge(*group) for group in groups]
                if len(keys) == 1:
                    return keys[0]
        assert isinstance(step, Shared)
        if isinstance(step.value, Step):
            return self.key(step.value)
        key = self._new_key("constant")
        self.tasks[key] = DataNode(key, step.value)
        return key

    def _gated(self, node: GraphNode, gate: Key, name: str) -> Key:
        """Add a task that works out the `node`, unless the `gate` gives False."""
        key, needs = self._new_key(name), sorted(node.dependencies, key=str)
        inputs = List(*map(TaskRef, needs))
        self.tasks[key] = Task(key, partial(_unless_false, node, needs), TaskRef(gate), inputs)
        return key

    def _copy(self, key: Key, after: Gate) -> Key:
        """Copy a task, and all that it needs, to run `after` a gate. Data in memory is shared.

        This is what dask's own `bind` is for, but that leaves the tasks of some arrays shared.
        """
        place = key, after.read
        if place not in self._copies and isinstance(node := self._sources.get(key), Task | Alias):
            needs = sorted(node.dependencies - {key}, key=str)
            inputs: dict[Key, Any] = {each: self._copy(each, after) for each in needs}
            renamed = node.substitute(inputs, key=self._new_key("read"))
            self._copies[place] = self._gated(renamed, self.key(after.step), "read")
        elif place not in self._copies and key in self._sources:
            self.tasks[key] = self._sources[key]
        return self._copies.get(place, key)

    def _argument(self, step: Argument) -> Argument:
        if isinstance(step, Shared | Fold | When):
            return TaskRef(self.key(step))
        if isinstance(step, Call):
            return Task(None, self._run, step.function, *map(self._argument, step.arguments))
        if isinstance(step, Chunk):
            key = step.array.name, *step.index
            if step.after is not None and key not in self._sources:
                graph, keys = step.array.__dask_graph__(), step.array.__dask_keys__()
                self._sources = {**dask.array.optimize(graph, keys), **self._sources}
            return TaskRef(key if step.after is None else self._copy(key, step.after))
        if isinstance(step, list):
            return Task(None, _listed, *map(self._argument, step))
        return step


def _listed(*values: Result) -> list[Result]:
    return list(values)


def _unless_false(node: GraphNode, keys: list[Key], gate: object, values: list[Any]) -> Any:
    return None if gate is False else node(dict(zip(keys, values, strict=True)))


def compute(step: Step[Result], advance: Advance | None = None) -> Result:
    """The value of `step`. `advance` hears of leaves that are done.

    Dask arrays are read by the active scheduler. Tasks on arrays in memory write into those of this
    process, so they never go to the user's pool or cluster.
    """
    lazy, leaves = bool(plan.dask_arrays(step)), plan.leaves(step)
    builder = _Builder(uuid.uuid4().hex, _run if lazy else quietly)
    result, markers = builder.key(step), dict[Key, int]()
    if advance:
        for group in np.array_split(np.arange(len(leaves)), min(len(leaves), _MOST_MARKERS)):
            markers[builder.task(plan.ignore, TaskRef(builder.key(leaves[group[-1]])))] = len(group)
    wanted, graph = [result, *markers], cast("Graph", builder.tasks)
    if lazy:
        graph = dask.array.optimize(builder.graph(builder.token, step), wanted)
    schedule = get_scheduler(cls=DaskArray) if lazy else _in_this_process(len(leaves))
    if lazy and (client := _client_behind(schedule)):
        with _leaving_the_workers_pool():
            value: Result = _on_cluster(client, graph, result, markers, advance or plan.ignore)
            return value
    # A list of our own keeps the callbacks of fits in other threads apart.
    listen = None, None, None, lambda key, *_: advance and advance(markers.get(key, 0)), None
    options = {"callbacks": [*Callback.active, listen] if lazy else [listen]}
    with single_threaded_blas() if len(leaves) > 1 else nullcontext():
        return cast("Result", schedule(graph, wanted, **options if advance or not lazy else {})[0])


def _in_this_process(tasks: int) -> SchedulerGetCallable:
    """Return a scheduler on our own threads, unless the user has asked dask for none."""
    chosen, serial = dask.config.get("scheduler", None), dask.local.get_sync
    if tasks < 2 or (named_schedulers.get(chosen) if isinstance(chosen, str) else chosen) is serial:
        return serial
    workers = dask.config.get("num_workers", None) or CPU_COUNT
    return partial(dask.threaded.get, pool=_threads(workers, os.getpid()))


@cache
def _threads(count: int, process: int) -> ThreadPoolExecutor:
    """The threads stay, with their scratch arrays. A forked `process` needs its own."""
    return ThreadPoolExecutor(count, "xkoopman")


def _leaving_the_workers_pool() -> AbstractContextManager[object]:
    """Within a task, free its thread: the tasks that it waits for may need it."""
    from distributed import get_worker, worker_client

    try:
        get_worker().get_current_task()
    except (ValueError, KeyError):
        return nullcontext()
    leaving: AbstractContextManager[object] = worker_client()
    return leaving


def _client_behind(schedule: SchedulerGetCallable) -> "Client | None":
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # there is no client
            chosen = dask.config.get("scheduler", None)
            client: Client = (
                chosen if isinstance(chosen, distributed.Client) else distributed.get_client()
            )
            return client if schedule == client.get else None
    return None


def _on_cluster(
    client: "Client", graph: Graph, key: Key, markers: Mapping[Key, int], advance: Advance
) -> Any:
    with warnings.catch_warnings():
        # The constants are in the graph once, so that a lost worker can get them again.
        warnings.filterwarnings("ignore", "Sending large graph")
        result, *waiting = client.get(graph, [key, *markers], sync=False)
    try:
        while waiting:
            try:
                value = result.result(timeout=_POLL_SECONDS)
            except TimeoutError:
                done = {future for future in waiting if future.done()}
                advance(sum(markers[future.key] for future in done))
                waiting = [future for future in waiting if future not in done]
            else:
                advance(sum(markers[future.key] for future in waiting))
                return value
        return result.result()
    except BaseException:
        client.cancel([result, *waiting])
        raise


def lazy_array(
    steps: Mapping[tuple[int, ...], Step[Result]],
    chunks: Sequence[Sequence[int]],
    dtype: DTypeLike,
    deferred: bool = False,
) -> DaskArray:
    """The dask array whose chunk at each index is that step's value.

    A `deferred` value is read by dask's own getter, as a file is. Dask fuses later slices into it.
    """
    builder = _Builder(token_of([list(steps), list(steps.values()), chunks, str(dtype), deferred]))
    name = f"koopman-{builder.token}"
    for index, step in steps.items():
        key: Key = (name, *index)
        own = builder.key(step)
        whole = tuple(slice(0, sizes[at]) for sizes, at in zip(chunks, index, strict=True))
        builder.tasks[key] = Task(key, getter, TaskRef(own), whole) if deferred else Alias(key, own)
    meta = np.empty((0,) * len(chunks), dtype)
    graph = builder.graph(name, list(steps.values()))
    return DaskArray(graph, name, tuple(map(tuple, chunks)), meta=meta)


def token_of(plan: Argument) -> str:
    """A token that depends only on the functions, the constants and the dask arrays in a `plan`.

    dask's own `tokenize` would hash a constant again for each of the many steps that share it.
    """
    tokens: dict[int, tuple[Argument, str]] = {}  # Holding each object keeps its id from reuse.

    def parts(value: Argument) -> Argument:
        if isinstance(value, Chunk):
            return value.array.name, value.index, value.after
        if isinstance(value, Call):
            return value.function, *value.arguments, getattr(value, "condition", None)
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
