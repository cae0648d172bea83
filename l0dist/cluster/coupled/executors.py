"""The driver's side: who keeps the slabs and runs the stages."""

import asyncio
import itertools
import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError, wait
from dataclasses import dataclass
from typing import Any, Protocol

import cloudpickle
import dask
import dask.array as da
import distributed
import numpy as np
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task, TaskRef

from l0dist.cluster.coupled import lane
from l0dist.cluster.coupled.lane import Lane, Roster
from l0dist.cluster.coupled.program import Node, Stage
from l0dist.cluster.coupled.shelf import Shelf, SlabsLostError
from l0dist.errors import RunError

_POLL_SECONDS = 0.5
# Beyond this many threads, one barrier task is cheaper than each waiting for all the others.
_DIRECT_BARRIER = 8


@dataclass
class Traffic:
    """What a run has cost so far."""

    round_trips: int = 0
    stages: int = 0
    bytes_between_workers: int = 0


class Executor(Protocol):
    threads: int
    traffic: Traffic

    def load(self, node: Node) -> None:
        """Cut the node's source into slabs, and put each where it belongs."""

    def run(self, stages: list[Stage]) -> dict[tuple[int, int], Any]: ...

    def collect(self, node: Node, dtype: np.dtype) -> da.Array:
        """A stored vector as a Dask array, which outlives the executor."""

    def close(self) -> None: ...


class LocalExecutor:
    """This thread alone, for a Dask array with no cluster."""

    threads = 1

    def __init__(self) -> None:
        self.traffic = Traffic()
        self._lane = Lane(Roster("", ("",)), 0, Shelf())

    def load(self, node: Node) -> None:
        regions = map(node.layout.region, range(node.layout.count))
        blocks = dask.compute(*(node.source[region] for region in regions), scheduler="threads")
        for slab, block in enumerate(blocks):
            self._lane.shelf.put(node.number, slab, block)

    def run(self, stages: list[Stage]) -> dict[tuple[int, int], Any]:
        self.traffic.round_trips += 1
        self.traffic.stages += len(stages)
        return {key: value for stage in stages for key, value in self._lane.run(stage).items()}

    def collect(self, node: Node, dtype: np.dtype) -> da.Array:
        name = f"l0dist-x-{uuid.uuid4().hex}"
        keys = enumerate(slab_keys(name, node))
        graph = {key: self._lane.shelf.get(node.number, slab) for slab, key in keys}
        return da.Array(graph, name, node.layout.chunks, dtype)

    def close(self) -> None:
        self._lane.shelf.close()


class ClusterExecutor:
    """Every thread of every worker that a client has now. Losing one raises SlabsLostError."""

    def __init__(self, client: distributed.Client, check: Callable[[], None]) -> None:
        """`check` is called while waiting, and may raise to give up."""
        threads = worker_threads(client)
        addresses = tuple(each for each in sorted(threads) for _ in range(threads[each]))
        if not addresses:
            raise SlabsLostError("the cluster has no workers")
        self.threads, self.traffic = len(addresses), Traffic()
        self._client, self._check = client, check
        self._roster = Roster(uuid.uuid4().hex, addresses)
        self._serial = itertools.count()
        self._shelves: list[distributed.Future] = []
        homes = {f"l0dist_shelf-{uuid.uuid4().hex}": address for address in threads}
        tasks = [Task(key, lane.open_shelf, self._roster.run, key) for key in homes]
        self._shelves = self._submit(tasks, homes, list(homes))
        self._gather(self._shelves)

    def load(self, node: Node) -> None:
        run, layout = self._roster.run, node.layout
        keepers = [self._roster.keeper(slab, layout.count) for slab in range(layout.count)]
        if not isinstance(node.source, da.Array):
            for slab, keeper in enumerate(keepers):
                place, block = (run, keeper, node.number, slab), node.source[layout.region(slab)]
                self._await(self._client.run, lane.deposit, *place, block, workers=[keeper])
            return
        (array,) = dask.optimize(node.source.rechunk(layout.chunks, method="tasks"))
        homes = dict(zip(self._keys("load", layout.count), keepers, strict=True))
        tasks = [
            Task(key, lane.deposit, run, homes[key], node.number, slab, TaskRef(block))
            for slab, (key, block) in enumerate(
                zip(homes, flatten(array.__dask_keys__()), strict=True)
            )
        ]
        self._gather(self._submit(tasks, homes, list(homes), [array]))

    def run(self, stages: list[Stage]) -> dict[tuple[int, int], Any]:
        tasks: list[Task] = []
        homes: dict[Any, str] = {}
        earlier: list[Any] = []
        for stage in stages:
            keys, pickled = self._keys("stage", self.threads), cloudpickle.dumps(stage)
            everyone = earlier
            if len(earlier) > _DIRECT_BARRIER:
                everyone = self._keys("barrier", 1)
                tasks.append(Task(everyone[0], _nothing, *map(TaskRef, earlier)))
            for number, key in enumerate(keys):
                after = map(TaskRef, [*earlier[number : number + 1], *everyone])
                tasks.append(Task(key, lane.run_stage, self._roster, number, pickled, *after))
            homes.update(zip(keys, self._roster.addresses, strict=True))
            earlier = keys
        answers = self._gather(self._submit(tasks, homes, earlier))
        self.traffic.round_trips += 1
        self.traffic.stages += len(stages)
        self.traffic.bytes_between_workers += sum(fetched for _, fetched in answers)
        return {key: value for results, _ in answers for key, value in results.items()}

    def collect(self, node: Node, dtype: np.dtype) -> da.Array:
        name, count = f"l0dist-x-{uuid.uuid4().hex}", node.layout.count
        keys = slab_keys(name, node)
        homes = {key: self._roster.keeper(slab, count) for slab, key in enumerate(keys)}
        tasks = [
            Task(key, lane.withdraw, self._roster.run, homes[key], node.number, slab)
            for slab, key in enumerate(keys)
        ]
        # Not pinned strictly: if one is lost later, it must fail, and not wait for its worker.
        receipts = self._keys("receipt", count)
        tasks += [
            Task(each, _nothing, TaskRef(key)) for each, key in zip(receipts, keys, strict=True)
        ]
        futures = self._submit(tasks, homes, keys + receipts, strict=False)
        self._gather(futures[count:])
        array = da.Array(dict(zip(keys, futures, strict=False)), name, node.layout.chunks, dtype)
        # So that it computes where it lives, even if this client is not Dask's default.
        vars(array)["__dask_scheduler__"] = self._client.get
        return array

    def close(self) -> None:
        for future in self._shelves:
            future.release()

    def _keys(self, kind: str, count: int) -> list[Any]:
        # One name for all the tasks of a kind, so that the scheduler's groups stay few as well.
        return [(f"l0dist_{kind}-{self._roster.run}", next(self._serial)) for _ in range(count)]

    def _submit(
        self,
        tasks: list[Task],
        homes: Mapping[Any, str],
        wanted: list[Any],
        inputs: Sequence[Any] = (),
        strict: bool = True,
    ) -> list[distributed.Future]:
        """Send tasks as one message, each to its home."""
        annotations = {"workers": dict(homes).get, "allow_other_workers": not strict}
        layer = MaterializedLayer({task.key: task for task in tasks}, annotations=annotations)
        graph = HighLevelGraph.from_collections(uuid.uuid4().hex, layer, inputs)
        return self._client.get(graph, wanted, sync=False)

    def _gather(self, futures: list[distributed.Future]) -> list[Any]:
        try:
            return self._await(self._client.gather, futures)
        except BaseException:
            for future in futures:
                future.release()
            raise

    def _await(self, call: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Make one of the client's calls, which could wait for ever for a worker that has gone."""

        async def in_loop() -> Any:
            return await call(*arguments, **options)

        loop: Any = self._client.loop
        answer = asyncio.run_coroutine_threadsafe(in_loop(), loop.asyncio_loop)
        try:
            while not wait([answer], _POLL_SECONDS).done:
                self._check()
                self._check_workers()
            if answer.cancelled() or answer.exception():
                self._check_workers()  # Whatever goes wrong while one is missing, that is why.
            return answer.result()
        except CancelledError as error:
            raise RunError(
                "Dask lost or cancelled the input and cannot compute it again: give an array that "
                "is read from a store, not one that was scattered"
            ) from error
        finally:
            answer.cancel()

    def _check_workers(self) -> None:
        if missing := set(self._roster.addresses) - set(worker_threads(self._client)):
            raise SlabsLostError(f"the worker at {min(missing)} has gone")


def worker_threads(client: distributed.Client) -> dict[str, int]:
    try:
        if client.status == "running":
            return client.nthreads()
    except OSError:
        pass
    raise RunError("the connection to the Dask scheduler was lost")


def slab_keys(name: str, node: Node) -> list[Any]:
    """The keys of a Dask array with the node's layout."""
    shape = [
        node.layout.count if a == node.layout.axis else 1 for a in range(len(node.layout.shape))
    ]
    return [(name, *index) for index in np.ndindex(*shape)]


def _nothing(*_: Any) -> None:
    return None
