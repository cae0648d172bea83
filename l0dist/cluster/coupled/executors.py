"""Running the task graph of a coupled solve, on a cluster or in this thread."""

import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any

import cloudpickle
import dask
import dask.array as da
import numpy as np
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, TaskRef
from dask.typing import Key
from distributed import Client, Future

from l0dist.cluster.coupled.allocator import Recycling, return_free_memory
from l0dist.cluster.coupled.blocks import Blocks
from l0dist.cluster.coupled.graph import TaskGraph
from l0dist.cluster.coupled.program import Node, Stage
from l0dist.cluster.machine import IDLE_BYTES
from l0dist.cluster.watch import Watch
from l0dist.errors import RunError
from l0dist.solvers.driver import Hooks

_POLL_SECONDS = 0.5
#: What is not slabs: the process itself, compiled kernels, FFT buffers and temporaries.
RESERVED_BYTES = IDLE_BYTES + 140_000_000
# A worker that stays paused for this long while it spills nothing will never go on.
_PAUSED_SECONDS = 120


class SlabsLostError(RunError):
    """A worker has gone, and its slabs with it."""


@dataclass
class Traffic:
    """What a run has cost so far."""

    round_trips: int = 0
    stages: int = 0
    bytes_between_workers: int = 0


class Executor(ABC):
    """It runs stages, and keeps the slabs that they leave until it is closed."""

    def __init__(self, graph: TaskGraph) -> None:
        self.graph, self.threads, self.traffic = graph, len(graph.workers), Traffic()
        #: The results, or their futures, that later tasks may depend on.
        self.held: dict[Key, Any] = {}

    def run(self, nodes: list[Node], stages: list[Stage], wanted: Collection[int]) -> Blocks:
        """Compute the nodes in one round trip. Keep the `wanted` ones, and return the reports."""
        graph = self.graph
        reports = graph.add(nodes, stages, self._blocks_of)
        graph.retain(wanted)
        names = [
            (step.vector, slab)
            for stage in stages
            for step in stage.steps
            if step.vector in stage.report
            for slab in range(step.layout.count)
        ]
        answers = {
            worker: graph.pick(worker, names, [*keys, *graph.previous(worker)])
            for worker, keys in reports.items()
        }
        found = self._compute(answers, set(chain(*graph.holders.values())))
        self.traffic.round_trips += 1
        self.traffic.stages += len(stages)
        self.traffic.bytes_between_workers = graph.bytes_between_workers
        return Blocks(item for blocks in found for item in blocks.items())

    @abstractmethod
    def collect(self, node: Node, dtype: np.dtype) -> da.Array:
        """A stored vector as a Dask array, which outlives the executor."""

    def close(self) -> None:
        self.held.clear()

    @abstractmethod
    def _blocks_of(self, node: Node) -> list[Any]:
        """The slabs of a node's source, or references to them."""

    @abstractmethod
    def _compute(self, answers: dict[str, Key], kept: set[Key]) -> list[Blocks]:
        """Run the graph's new tasks, hold the `kept` keys, and fetch each worker's answer."""


class LocalExecutor(Executor):
    """This thread alone, for a Dask array with no cluster."""

    def __init__(self, memory: float = math.inf) -> None:
        super().__init__(TaskGraph([""], memory))

    def collect(self, node: Node, dtype: np.dtype) -> da.Array:
        name, keys = self.graph.chunks(node)
        slabs = dict(zip(keys, self._get(keys), strict=True))
        return da.Array(slabs, name, node.layout.chunks, dtype)

    def _blocks_of(self, node: Node) -> list[Any]:
        return list(dask.compute(*node.source_slabs(), scheduler="threads"))

    def _compute(self, answers: dict[str, Key], kept: set[Key]) -> list[Blocks]:
        keys = [*answers.values(), *kept]
        results = dict(zip(keys, self._get(keys), strict=True))
        self.held = {key: results[key] for key in kept}
        return [results[key] for key in answers.values()]

    def _get(self, keys: list[Key]) -> list[Any]:
        tasks, _ = self.graph.take()
        return dask.get(tasks | {key: DataNode(key, x) for key, x in self.held.items()}, keys)


class ClusterExecutor(Executor):
    """Every thread of every worker that a client has now. Losing one raises SlabsLostError.

    Dask remembers the ancestors of a result only while it could compute them again. Here each
    round trip depends on the answers of the last, and the first on scattered data that are then
    released. So the scheduler forgets each task with its result, however long the solve.
    """

    def __init__(self, client: Client, hooks: Hooks) -> None:
        self._client, self._hooks, self._watch = client, hooks, Watch(client, hooks)
        workers = sorted(client.scheduler_info(n_workers=-1)["workers"].items())
        if not workers:
            raise SlabsLostError("the cluster's last worker has gone")
        limits = {address: each["memory_limit"] or math.inf for address, each in workers}
        memory = min(
            (limits[address] - RESERVED_BYTES) / each["nthreads"] for address, each in workers
        )
        threads = [address for address, each in workers for _ in range(each["nthreads"])]
        super().__init__(TaskGraph(threads, memory, cloudpickle.dumps))
        self._paused: dict[tuple[str, int], float] = {}
        self._inputs: list[Any] = []
        self._answers: dict[str, Future] = {}
        self._answers = {address: self._scatter(Blocks(), address) for address in limits}
        self.graph.after = {address: each.key for address, each in self._answers.items()}
        self._recycling = [
            client.submit(Recycling, limit / 10, workers=[address], pure=False)
            for address, limit in limits.items()
        ]

    def collect(self, node: Node, dtype: np.dtype) -> da.Array:
        name, keys = self.graph.chunks(node)
        futures = self._submit(keys)
        with self._explaining():
            self._wait(futures.values())
        futures = {key: self.held.pop(key) for key in keys}
        array: Any = da.Array(futures, name, node.layout.chunks, dtype)
        # Dask's collection protocol: it computes where it lives, even with no default client.
        array.__dask_scheduler__ = self._client.get
        return array

    def close(self) -> None:
        # An exception's traceback may refer to them for a long time.
        for future in [*self.held.values(), *self._answers.values(), *self._recycling]:
            future.release()
        super().close()

    def _blocks_of(self, node: Node) -> list[Any]:
        if isinstance(node.source, da.Array):
            self._inputs += dask.optimize(node.source.rechunk(node.layout.chunks, method="tasks"))
            return [TaskRef(key) for key in flatten(self._inputs[-1].__dask_keys__())]
        references = []
        for slab, block in enumerate(node.source_slabs()):
            block = np.ascontiguousarray(block) if isinstance(block, np.ndarray) else block
            future = self._scatter(block, self.graph.home(slab, node.layout.count))
            self.held[future.key] = future
            references.append(TaskRef(future.key))
        return references

    def _compute(self, answers: dict[str, Key], kept: set[Key]) -> list[Blocks]:
        if not self.graph.fits:
            self._recycling.clear()  # Spilling must give memory back, or a paused worker stays so.
        futures = self._submit([*answers.values(), *(kept - self.held.keys())])
        for key in self.held.keys() - kept - futures.keys():
            self.held.pop(key).release()
        with self._explaining():
            self._wait(futures.values())
            found = self._client.gather([futures[key] for key in answers.values()])
        for worker, key in answers.items():
            self._answers[worker].release()
            self._answers[worker] = self.held.pop(key)
        self.graph.after = answers
        return found

    def _submit(self, keys: list[Key]) -> dict[Key, Future]:
        """Send the graph's new tasks as one message."""
        layer = MaterializedLayer(*self.graph.take())
        graph = HighLevelGraph.from_collections(str(keys[0]), layer, self._inputs)
        self._inputs = []
        futures = dict(zip(keys, self._client.get(graph, keys, sync=False), strict=True))
        self.held |= futures
        return futures

    def _scatter(self, block: Any, worker: str) -> Future:
        with self._explaining():
            while True:
                with suppress(TimeoutError):  # The worker is paused, or has gone.
                    return self._client.scatter([block], [worker], hash=False, timeout=1)[0]
                self._check()

    def _wait(self, futures: Collection[Future]) -> None:
        """Until they have all ended, so that no task still writes when an error is raised."""
        for future in futures:
            # Not with a future's own timeout, whose exception would keep our callers' frames, and
            # so their vectors, until the garbage collector next ran.
            ended = threading.Event()
            if not future.done():
                future.add_done_callback(lambda _, ended=ended: ended.set())
            while not (future.done() or ended.wait(_POLL_SECONDS)):
                self._check()  # A task that is bound to a lost worker would wait for ever.
        for future in futures:
            if future.status != "finished":
                future.result(_POLL_SECONDS)

    def _check(self) -> None:
        self._hooks.raise_if_cancelled()
        self._check_workers()
        self._check_paused()

    def _check_paused(self) -> None:
        workers, now = self._client.scheduler_info(n_workers=-1)["workers"], time.monotonic()
        paused = [
            (address, each["metrics"]["managed_bytes"] - each["metrics"]["spilled_bytes"]["memory"])
            for address, each in workers.items()
            if each["status"] == "paused" and address in self._answers
        ]
        self._paused = {state: self._paused.get(state, now) for state in paused}
        for (address, _), since in self._paused.items():
            # What it has spilled may have left holes in its heap, which Dask counts as in use.
            self._client.run(return_free_memory, workers=[address], on_error="ignore")
            if now - since > _PAUSED_SECONDS:
                raise RunError(
                    f"Dask has paused the worker at {address}, which can spill no more: it needs "
                    "a higher memory limit, or room in its local directory"
                )

    def _check_workers(self) -> None:
        missing = set(self.graph.workers) - set(self._watch.workers(fresh=True))
        # A worker may have been restarted at the same address.
        missing |= {each for each, answer in self._answers.items() if answer.status != "finished"}
        if missing:
            raise SlabsLostError(f"the worker at {min(missing)} has gone")

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        """Whatever goes wrong while a worker is missing, that is why."""
        try:
            yield
        except CancelledError as error:
            self._check_workers()
            raise RunError(
                "Dask lost or cancelled the input and cannot compute it again: give an array that "
                "is read from a store, not one that was scattered"
            ) from error
        except Exception:
            self._check()
            raise
