"""Running a plan as a dask graph."""

import sys
import uuid
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import reduce
from graphlib import TopologicalSorter
from typing import TYPE_CHECKING, Any

import dask.array
import numpy as np
from dask.array.core import Array as DaskArray
from dask.array.core import getter
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, GraphNode, List, Task, TaskRef
from dask.typing import Graph, Key, SchedulerGetCallable
from numpy.typing import DTypeLike

from xkoopman.execution import plan
from xkoopman.execution.direct import quietly
from xkoopman.execution.plan import Advance, Argument, Call, Chunk, Fold, Result, Shared, Step
from xkoopman.execution.resources import single_threaded_blas

if TYPE_CHECKING:
    from distributed import Client

_MOST_MARKERS = 200
_LONGEST_CHAIN = 32
_POLL_SECONDS = 0.1
_AGAIN = "koopman-again-"


def _run(function: Callable[..., Result], *arguments: Argument) -> Result:
    with single_threaded_blas():
        return quietly(function, *arguments)


def _ignore(*results: Argument) -> None:
    """A task that only shows that others are done."""


def _layered(name: str, tasks: Graph, below: list[DaskArray]) -> HighLevelGraph:
    return HighLevelGraph.from_collections(name, tasks, below)  # type: ignore[arg-type]


class _Builder:
    """Turns steps into tasks. A call's own arguments are computed within its task."""

    def __init__(self) -> None:
        self.tasks: dict[Key, GraphNode] = {}
        self.token = uuid.uuid4().hex
        self._keys: dict[int, Key] = {}

    def key(self, step: Step[Result]) -> Key:
        """The key of a task that computes `step`."""
        if id(step) not in self._keys:
            self._keys[id(step)] = self._add(step)
        return self._keys[id(step)]

    def task(self, function: Callable[..., Result], *arguments: Argument) -> Key:
        """Add a task, and return its key."""
        key = self._new_key(function.__name__)
        self.tasks[key] = Task(key, _run, function, *arguments)
        return key

    def graph(self, name: str, step: Argument) -> HighLevelGraph:
        return _layered(name, self.tasks, plan.dask_arrays(step))

    def _new_key(self, name: str) -> tuple[str, int]:
        return f"koopman-{name.strip('_').replace('_', '-')}-{self.token}", len(self.tasks)

    def _add(self, step: Step[Result]) -> Key:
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

    def _argument(self, step: Argument) -> Argument:
        if isinstance(step, Call):
            return Task(None, _run, step.function, *map(self._argument, step.arguments))
        if isinstance(step, Chunk):
            return TaskRef(_chunk_key(step.array, step.index))
        if isinstance(step, Shared | Fold):
            return TaskRef(self.key(step))
        if isinstance(step, list):
            return Task(None, _listed, *map(self._argument, step))
        return step


def _chunk_key(array: DaskArray, index: tuple[int, ...]) -> Key:
    """Go past the aliases of `read_again`, whose keys would replace its ordered ones."""
    key: Key = (array.name, *index)
    return array.dask.layers[array.name][key].target if array.name.startswith(_AGAIN) else key


def _listed(*values: Result) -> list[Result]:
    return list(values)


def compute(step: Step[Result], advance: Advance | None) -> Result:
    """The value of `step`, from the active scheduler. `advance` hears of leaves that are done."""
    builder = _Builder()
    result = builder.key(step)
    markers: dict[Key, int] = {}
    if advance:
        keys = [builder.key(leaf) for leaf in plan.leaves(step)]
        for group in np.array_split(np.arange(len(keys)), min(len(keys), _MOST_MARKERS)):
            markers[builder.task(_ignore, TaskRef(keys[group[-1]]))] = len(group)
    wanted = [result, *markers]
    graph = dask.array.optimize(builder.graph(builder.token, step), wanted)
    schedule = get_scheduler(cls=DaskArray)
    value: Result
    if client := _client_behind(schedule):
        with _leaving_the_workers_pool():
            value = _on_cluster(client, graph, result, markers, advance or _ignore)
        return value
    # A list of our own keeps the callbacks of fits in other threads apart.
    listen = None, None, None, lambda key, *_: advance and advance(markers.get(key, 0)), None
    options = {"callbacks": [*Callback.active, listen]} if advance else {}
    with single_threaded_blas():
        value = schedule(graph, wanted, **options)[0]
    return value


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
    builder = _Builder()
    name = f"koopman-{builder.token}"
    for index, step in steps.items():
        key: Key = (name, *index)
        own = builder.key(step)
        whole = tuple(slice(0, sizes[at]) for sizes, at in zip(chunks, index, strict=True))
        builder.tasks[key] = Task(key, getter, TaskRef(own), whole) if deferred else Alias(key, own)
    meta = np.empty((0,) * len(chunks), dtype)
    graph = builder.graph(name, list(steps.values()))
    return DaskArray(graph, name, tuple(map(tuple, chunks)), meta=meta)


def read_again(array: DaskArray, earlier: DaskArray) -> DaskArray:
    """A copy of a (member, time, ...) array whose chunks are computed anew after `earlier`.

    This is what dask's own `bind` is for, but it leaves the tasks of some arrays shared.
    """
    token, keys = uuid.uuid4().hex, list(flatten(array.__dask_keys__()))
    name, gate = _AGAIN + token, f"koopman-gate-{token}"
    # Dask starts the tasks behind a gate in the order of their keys as text. Unless that is the
    # order of time, place by place, the sums of whole chains wait in memory until they are due.
    order = {key: at for at, key in enumerate(sorted(keys, key=lambda key: (key[3:], key[1:3])))}
    graph = dict(dask.array.optimize(array.__dask_graph__(), keys))
    tasks: dict[Key, GraphNode] = {
        gate: Task(gate, _ignore, *map(TaskRef, flatten(earlier.__dask_keys__())))
    }
    renamed: dict[Key, Key] = {}
    inputs = {key: set(getattr(node, "dependencies", ())) - {key} for key, node in graph.items()}
    for key in filter(graph.__contains__, TopologicalSorter(inputs).static_order()):
        node = graph[key]
        needs = {old: renamed[old] for old in inputs[key] if old in renamed}
        if needs or isinstance(node, Task):
            position = order.get(key, len(order) + len(renamed))
            new = renamed[key] = f"koopman-read-{token}", f"{position:09}"
            node = node.substitute(needs, key=new)
            tasks[new] = node if needs else Task(new, plan.after, TaskRef(gate), node)
        else:  # data that is in memory already, here or on a worker
            tasks[key] = node
    for key in keys:
        tasks[name, *key[1:]] = Alias((name, *key[1:]), renamed.get(key, key))
    layers = _layered(name, tasks, [earlier])
    return DaskArray(layers, name, array.chunks, meta=np.empty((0,) * array.ndim, array.dtype))
