"""Choosing how to solve a stored problem: each right-hand side whole if it fits, else coupled."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from l0dist.cluster.machine import default_workers, format_memory, machine_memory
from l0dist.errors import InputError
from l0dist.operators.base import Shape, floating
from l0dist.operators.outline import factors
from l0dist.reconstruction.planner import Resources
from l0dist.store.problems import StoredProblem

#: No method holds more vectors than this at once.
_VECTORS = 24
# Entries of vectors and matrices over all right-hand sides, below which a cluster saves no time.
_SMALL_ENTRIES = 2**22
# Of one vector, on one worker. Beyond it the slabs are too many to schedule.
_LARGEST_SHARE = 2**35
# A checkpoint holds about this many vectors, and the next is written before it is removed.
_CHECKPOINT_VECTORS = 2 * 4


@dataclass(frozen=True)
class ProblemPlan:
    #: "blocks" or "coupled".
    split: str
    reason: str
    #: Right-hand sides.
    blocks: int
    #: Of one x.
    block_shape: Shape
    #: Worker processes; 0 for this process.
    workers: int
    #: The least memory limit under which a worker can do its part.
    worker_bytes: int
    memory_limit: float
    #: About how much the work directory will hold.
    disk_bytes: int

    def brief(self) -> str:
        kind = "coupled problem" if self.split == "coupled" else "problem"
        problems = f"{self.blocks} {kind}{'s' * (self.blocks != 1)}"
        workers = f"on {self.workers} worker{'s' * (self.workers != 1)}"
        shape = " × ".join(map(str, self.block_shape))
        return f"{problems} with {shape} unknowns, {workers if self.workers else 'in process'}"

    def explain(self) -> str:
        limit = format_memory(self.memory_limit) if self.memory_limit < math.inf else "none"
        spill = ", and what the workers spill" if self.split == "coupled" else ""
        return (
            f"plan: {self.brief()}\n"
            f"split: {self.split}, because {self.reason}\n"
            f"memory: {format_memory(self.worker_bytes)} a process (limit: {limit})\n"
            f"disk: about {format_memory(self.disk_bytes)} in the work directory{spill}"
        )

    def to_json(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if name != "memory_limit"}


def plan_problem(problem: StoredProblem, resources: Resources) -> ProblemPlan:
    """The coarsest split that fits, or an InputError with the memory needed. No array is read."""
    plans = [_blocks(problem, resources)]
    fits = plans[0].worker_bytes <= plans[0].memory_limit
    if resources.split == "coupled":
        plans = [_coupled(problem, resources, "it was asked for")]
    elif resources.split == "auto" and not fits:
        reason = f"it would need {_size(plans[0].worker_bytes)} in one process"
        plans.append(_coupled(problem, resources, reason))
    least = min(plans, key=lambda plan: (plan.worker_bytes > plan.memory_limit, plan.worker_bytes))
    if least.worker_bytes > least.memory_limit:
        raise InputError(
            f"{least.brief()}, needs {_size(least.worker_bytes)} of memory for each worker, but "
            f"the limit is {format_memory(least.memory_limit)} (see --memory-limit)"
        )
    return least


def data_type(problem: StoredProblem) -> np.dtype:
    """That in which a method works on b."""
    dtype = floating(problem.arrays["rhs"].dtype)
    return np.result_type(dtype, np.complex64) if problem.outline().is_complex else dtype


def whole_memory(problem: StoredProblem) -> int:
    """The bytes, beyond an idle process, to solve for one right-hand side in NumPy."""
    arrays = (array for name, array in problem.arrays.items() if name != "rhs")
    held = sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)
    return 2 * held + (_VECTORS + 2) * _vector_bytes(problem)


def _vector_bytes(problem: StoredProblem) -> int:
    longest = max(max(factor.shape) for factor in factors(problem.outline()))
    return longest * data_type(problem).itemsize


def _blocks(problem: StoredProblem, resources: Resources) -> ProblemPlan:
    count, workers, solving = problem.count, resources.workers, whole_memory(problem)
    needed = resources.idle_bytes + min(count, resources.threads) * solving
    if workers is None:
        small = count * solving <= 8 * _VECTORS * _SMALL_ENTRIES
        room = machine_memory() // (resources.memory_limit or needed)
        workers = 0 if small else max(1, min(default_workers(), room))
    if not resources.own_cluster:
        workers = min(workers, count) if count > 1 else 0
    reason = "each right-hand side is independent of the others, and" if count > 1 else "it"
    return _plan(problem, resources, "blocks", f"{reason} fits in one process", workers, needed)


def _coupled(problem: StoredProblem, resources: Resources, reason: str) -> ProblemPlan:
    from l0dist.cluster.coupled.memory import problem_memory

    workers = default_workers() if resources.workers is None else resources.workers
    needed = resources.idle_bytes + whole_memory(problem)
    if workers and _vector_bytes(problem) <= workers * _LARGEST_SHARE:
        needed = problem_memory(problem.outline(), data_type(problem), workers, resources.threads)
    return _plan(problem, resources, "coupled", reason, workers, needed)


def _plan(
    problem: StoredProblem, resources: Resources, split: str, reason: str, workers: int, needed: int
) -> ProblemPlan:
    at_once = 1 if split == "coupled" else max(1, workers)
    disk = (problem.count + at_once * _CHECKPOINT_VECTORS) * _vector_bytes(problem)
    shape, limit = problem.outline().input_shape, resources.limit_for(workers)
    return ProblemPlan(split, reason, problem.count, shape, workers, needed, limit, disk)


def _size(count: int) -> str:
    return format_memory(min(count, 2**100))  # A declared shape may be beyond any float.
