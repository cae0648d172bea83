"""Stages as ordinary Dask tasks, each of which works through a group of neighbouring slabs.

A group is all the slabs of one thread while the vectors fit in memory, which makes the fewest
tasks. Beyond that, groups shrink, so that Dask can spill those that are not being worked on.
"""

import itertools
import uuid
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from operator import getitem
from typing import Any

import numpy as np
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from l0dist.cluster.coupled import blocks
from l0dist.cluster.coupled.program import Node, Slab, Stage, Step, Window, by_slab_count
from l0dist.cluster.coupled.slabs import owner

# Shares of a thread's memory: for all its slabs, if Dask is not to spill; else for one group.
_FITS = 0.4
_GROUP = 0.15
_MOST_GROUPS = 2**20


class TaskGraph:
    """Builds the tasks, and remembers whose result holds each slab."""

    def __init__(
        self, workers: Sequence[str], memory: float, pack: Callable[[Any], Any] = lambda x: x
    ) -> None:
        """There is an address in `workers` and `memory` bytes for each thread.

        `pack` may pickle a stage's steps, once for all its tasks.
        """
        self.workers, self._memory, self._pack = workers, memory, pack
        self._tasks: dict[Key, Task] = {}
        self._homes: dict[Key, str] = {}
        self._priorities: dict[Key, int] = {}
        #: For each vector, the key that holds each of its slabs.
        self.holders: dict[int, list[Key]] = {}
        #: For each worker, a key whose `Blocks` every load and stage there depends on.
        self.after: dict[str, Key] = {}
        self.groups_per_thread = 1
        self.bytes_between_workers = 0
        self._sizes: dict[int, int] = {}
        self._name, self._serial = uuid.uuid4().hex, itertools.count()

    @property
    def fits(self) -> bool:
        return self.groups_per_thread == 1

    def add(
        self, nodes: list[Node], stages: list[Stage], blocks_of: Callable[[Node], list[Any]]
    ) -> dict[str, list[Key]]:
        """Add the tasks that compute these nodes, and return each worker's keys with reports.

        `blocks_of` gives the slabs of a node's source, or references to them.
        """
        self._sizes = {node.number: node.nbytes for node in nodes}
        self._make_room(stages[0])
        for node in nodes:
            if node.source is not None:
                self._load(node, blocks_of(node))
        reports: dict[str, list[Key]] = {worker: [] for worker in self.workers}
        for stage in stages:
            self._make_room(stage)
            for count, steps in by_slab_count(stage.steps):
                for key in self._add_steps(stage, steps, count, stage is stages[-1]):
                    reports[self._homes[key]].append(key)
        return reports

    def take(self) -> tuple[dict[Key, Task], dict[str, Any]]:
        """The tasks that were added since the last call, and Dask's annotations for them."""
        taken = self._tasks, {"workers": self._homes.get, "priority": self._priorities.get}
        self._tasks, self._homes, self._priorities = {}, {}, {}
        return taken

    def previous(self, worker: str) -> set[Key]:
        return {self.after[worker]} if self.after else set()

    def retain(self, vectors: Collection[int]) -> None:
        """Let go of all other vectors, and part these from any that share a result with them."""
        dropped = {key for each in self.holders.keys() - vectors for key in self.holders.pop(each)}
        left = defaultdict(list)
        for vector, keys in self.holders.items():
            for slab, key in enumerate(keys):
                if key in dropped:
                    left[self.home(slab, len(keys)), key].append((vector, slab))
        for (worker, key), names in left.items():
            self._hold(worker, names, key)

    def pick(self, worker: str, names: Iterable[Hashable], keys: Iterable[Key]) -> Key:
        """A task that takes some entries from other tasks' `Blocks`."""
        return self._task("part", worker, 0, blocks.pick, set(names), *map(TaskRef, keys))

    def chunks(self, node: Node) -> tuple[str, list[Key]]:
        """Add a task for each slab of a vector: the name and keys of a Dask array."""
        name, layout = f"l0dist_array-{uuid.uuid4().hex}", node.layout
        keys: list[Key] = [(name, *index) for index in np.ndindex(*map(len, layout.chunks))]
        for slab, (key, holder) in enumerate(zip(keys, self.holders[node.number], strict=True)):
            self._tasks[key] = Task(key, getitem, TaskRef(holder), (node.number, slab))
            self._homes[key], self._priorities[key] = self.home(slab, layout.count), 0
        return name, keys

    def home(self, slab: int, count: int) -> str:
        return self.workers[owner(slab, count, len(self.workers))]

    def _groups(self, count: int, per_thread: int | None = None) -> list[tuple[str, list[int]]]:
        """Each group's worker and slabs. Twice as many groups are the halves of these."""
        groups = len(self.workers) * (per_thread or self.groups_per_thread)
        runs = itertools.groupby(range(count), lambda slab: owner(slab, count, groups))
        return [(self.home(run[0], count), run) for run in (list(each) for _, each in runs)]

    def _make_room(self, stage: Stage) -> None:
        """Let go of what the stage does not need, and split the groups if they are too large."""
        self.retain(stage.inputs)
        held: float = sum(self._sizes[vector] for vector in stage.inputs | stage.keep)
        # A piece of a window may be copied at both ends of its journey.
        held += sum(2 * each.share() * self._sizes[each.vector] for each in _windows(stage.steps))
        share = held / len(self.workers)
        if self.fits and share <= _FITS * self._memory:
            return
        before = self.groups_per_thread
        while self.groups_per_thread < _MOST_GROUPS and (
            share / self.groups_per_thread > _GROUP * self._memory
        ):
            self.groups_per_thread *= 2
        if self.groups_per_thread > before:
            for vector, keys in self.holders.items():
                for worker, slabs in self._groups(len(keys)):
                    self._hold(worker, [(vector, slab) for slab in slabs], keys[slabs[0]])

    def _load(self, node: Node, sources: list[Any]) -> None:
        self.holders[node.number] = [""] * len(sources)
        for worker, slabs in self._groups(len(sources)):
            names = [(node.number, slab) for slab in slabs]
            given = [*(sources[slab] for slab in slabs), *map(TaskRef, self.previous(worker))]
            # Held by a second task, so that the scheduler can forget the first and its inputs.
            self._hold(worker, names, self._task("load", worker, 0, blocks.load, names, *given))

    def _add_steps(self, stage: Stage, steps: list[Step], count: int, last: bool) -> list[Key]:
        made = {step.vector for step in steps}
        keep, report = made & stage.keep, made & stage.report
        read = {vector for step in steps for vector in step.reads(Slab)} - made
        packed, reports = self._pack((steps, keep | report)), []
        self.holders |= {vector: [""] * count for vector in keep}
        views = [self._views(number, each, count) for number, each in enumerate(_windows(steps))]
        for worker, slabs in self._groups(count):
            inputs = {self.holders[vector][slabs[0]] for vector in read} | self.previous(worker)
            inputs.update(*(view[slabs[0]] for view in views))
            key = self._task(
                "stage", worker, 0, blocks.run_steps, packed, slabs, *map(TaskRef, inputs)
            )
            self._priorities[key] = -next(self._serial)
            for vector in keep:
                self.holders[vector][slabs[0] : slabs[-1] + 1] = [key] * len(slabs)
                if len(keep) > 1 and not self.fits:  # So that each is spilled and read by itself.
                    self._hold(worker, [(vector, slab) for slab in slabs], key)
            if report and keep and not (last and self.fits):  # Or the report would pin the slabs.
                reports.append(self.pick(worker, itertools.product(report, slabs), [key]))
            elif report:
                reports.append(key)
        return reports

    def _views(self, number: int, window: Window, count: int) -> dict[int, set[Key]]:
        """For each slab, the keys from which it can assemble its view through a window.

        An exchange may take a task for every pair of groups, but moves only one vector. So its
        groups are as large as that one vector allows, and each may serve several of the stage's.
        """
        each = self.groups_per_thread
        share = max(1, window.share()) * self._sizes[window.vector] / len(self.workers)
        while each > 2 and 2 * share / each <= _GROUP * self._memory:
            each //= 2
        views: dict[int, set[Key]] = {}
        for worker, slabs in self._groups(count, each):
            views |= dict.fromkeys(slabs, self._pieces(number, window, worker, slabs, each))
        return views

    def _pieces(
        self, number: int, window: Window, worker: str, slabs: list[int], per_thread: int
    ) -> set[Key]:
        """The keys that hold some slabs' views, cut from sources in so many groups a thread.

        Only the pieces travel, and where memory is short, only they are read back from disk.
        """
        holders, inputs = self.holders[window.vector], set()
        to_cut: dict[Any, dict[int, Key]] = defaultdict(dict)
        for source, share in window.sources(slabs).items():
            keeper = self.home(source, len(holders))
            if keeper != worker:
                self.bytes_between_workers += round(share * self._sizes[window.vector])
            if keeper == worker and self.fits:
                inputs.add(holders[source])
            else:
                group = owner(source, len(holders), len(self.workers) * per_thread)
                to_cut[keeper if self.fits else group][source] = holders[source]
        for sources in to_cut.values():
            first, keys = min(sources), map(TaskRef, set(sources.values()))
            keeper = self.home(first, len(holders))
            inputs.add(self._task("cut", keeper, first, blocks.cut, number, window, slabs, *keys))
        return inputs

    def _hold(self, worker: str, names: list[tuple[int, int]], key: Key) -> None:
        """Move some slabs, named by vector and number, from a result into one of their own."""
        part = self.pick(worker, names, [key])
        for vector, slab in names:
            self.holders[vector][slab] = part

    def _task(self, kind: str, worker: str, rank: int, *call: Any) -> Key:
        # One name for all the tasks of a kind, so that the scheduler's groups stay few.
        key = (f"l0dist_{kind}-{self._name}", next(self._serial))
        self._tasks[key], self._homes[key] = Task(key, *call), worker
        # Before any stage, and all the cuts of one group together, while it is in memory.
        self._priorities[key] = _MOST_GROUPS - rank
        return key


def _windows(steps: list[Step]) -> list[Window]:
    return [each for step in steps for each in step.arguments if isinstance(each, Window)]
