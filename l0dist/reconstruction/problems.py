"""From a stored problem to its x: the one way through, for commands, Python and jobs.

    open -> plan -> check -> for each right-hand side: solve, write x -> gather the endings

The work directory holds x and remembers the right-hand sides that are finished. Each of the others
is a task, or, if it is coupled, takes all the workers in its turn.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from l0dist.cluster.start import embedded_cluster
from l0dist.cluster.tasks import Tasks
from l0dist.errors import InputError
from l0dist.formats.lazy import rearranged
from l0dist.mri.pieces import regions
from l0dist.operators.base import Operator
from l0dist.reconstruction.ingest import is_on_disk
from l0dist.reconstruction.output import checkpoint_folder
from l0dist.reconstruction.planner import Resources
from l0dist.reconstruction.problem_plan import ProblemPlan, data_type, plan_problem
from l0dist.reconstruction.work import WorkDirectory
from l0dist.solvers.driver import NO_HOOKS, Hooks, Progress, run
from l0dist.solvers.method import Method
from l0dist.solvers.problem import make_problem
from l0dist.solvers.registry import make_method
from l0dist.solvers.result import Result, Status, overall_status
from l0dist.store.checkpoints import ZarrCheckpoints
from l0dist.store.layout import StoredArray, create_array
from l0dist.store.locations import (
    DamagedStoreError,
    Location,
    children,
    join,
    read_json,
    remove,
    write_json,
)
from l0dist.store.problems import Findings, Piece, StoredProblem, slab_chunks

if TYPE_CHECKING:
    from distributed import Client

# Right-hand sides in one task, which loads the operator once.
_LARGEST_BATCH = 32


def solve_stored(
    problem: StoredProblem,
    method: str,
    options: Mapping[str, Any],
    *,
    client: "Client | None" = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    split: str = "auto",
    work_directory: Location | None = None,
    checkpoint_seconds: float | None = None,
    hooks: Hooks = NO_HOOKS,
    on_plan: Callable[[ProblemPlan], None] | None = None,
    keep: bool = False,
) -> Result:
    """Solve it, or carry on from what `work_directory` holds.

    x is read lazily from the work directory if it is large, or with `keep` if one was given.
    """
    began = time.perf_counter()
    problem, chosen = prepared(problem, method, options)
    plan = plan_problem(problem, Resources.of(client, workers, memory_limit, split, hooks))
    if on_plan:
        on_plan(plan)
    with ExitStack() as stack:
        if client is None and plan.workers:
            client = stack.enter_context(embedded_cluster(plan.workers, int(plan.memory_limit)))
        fingerprint = check(problem, client, hooks)
        identity = {"problem": fingerprint, "method": repr(chosen), "split": plan.split}
        work = stack.enter_context(WorkDirectory(work_directory, identity, chosen.revision, hooks))
        assert work.folder
        output = Solutions.declare(problem, work.folder)
        solver = _Solver(problem, chosen, output, checkpoint_seconds, hooks)
        endings, resumed = _solve_all(solver, plan, work, client)
        x = work.detached(output.as_given(problem.rhs_axis), keep)
    result = endings[0] if problem.rhs_axis is None else _together(endings)
    facts = {"plan": plan.to_json(), "fingerprint": fingerprint, "resumed_blocks": resumed}
    details = result.details | facts | {"notes": work.notes}
    return replace(result, x=x, seconds=time.perf_counter() - began, details=details)


def prepared(
    problem: StoredProblem, method: str, options: Mapping[str, Any]
) -> tuple[StoredProblem, Method[Any]]:
    """The problem with any x0 among its arrays, and the method. No array is read."""
    options = dict(options)
    x0 = options.pop("x0", problem.arrays.get("x0"))
    chosen = make_method(method, options)
    if options.get("keep_path"):
        raise InputError("a stored problem keeps only its last x: leave out keep_path")
    if x0 is None:
        return problem, chosen
    if not chosen.takes_x0:
        raise InputError(f"{chosen.name} cannot start from x0")
    shape = problem.outline().input_shape
    if not is_on_disk(x0) or tuple(x0.shape) != shape:
        from l0dist.cluster.coupled.inputs import shaped

        x0 = shaped(x0, "x0", shape)
    return replace(problem, arrays={**problem.arrays, "x0": x0}), chosen


def check(problem: StoredProblem, client: "Client | None", hooks: Hooks) -> str:
    """Read every value once, on the workers if they can, and return the problem's fingerprint."""

    def examined() -> Iterator[tuple[Piece, Findings]]:
        for stored, group in itertools.groupby(problem.pieces(), lambda p: is_on_disk(p.array)):
            tasks = Tasks(client if stored else None, hooks)
            yield from tasks.stage("checking", Piece.examine, list(group))

    return problem.fingerprint(examined())


@dataclass(frozen=True)
class Solutions:
    """Each right-hand side's x and ending, in the work directory. Any task may write any."""

    folder: str
    #: (right-hand side, *x's shape).
    x: StoredArray

    @classmethod
    def declare(cls, problem: StoredProblem, folder: str) -> "Solutions":
        """Its chunks depend on the problem alone, so a run resumes on any number of workers."""
        operator = problem.outline()
        shape, dtype = operator.input_shape, operator.input_dtype(data_type(problem))
        axis = next(n for n, size in enumerate(shape) if size >= min(8, max(shape)))
        chunks = (1, *slab_chunks(shape, dtype.itemsize, axis))
        x = create_array(join(folder, "x"), (problem.count, *shape), dtype, chunks, compress=True)
        return cls(folder, x)

    def as_given(self, rhs_axis: int | None) -> Any:
        """x, with its right-hand sides where b had them."""
        own = list(range(1, self.x.ndim))
        return rearranged(self.x, {None: own, 0: [0, *own], -1: [*own, 0]}[rhs_axis])

    def marked(self) -> list[int]:
        return sorted(map(int, filter(str.isdigit, children(join(self.folder, "finished")))))

    def finished(self, numbers: Sequence[int]) -> dict[int, Result]:
        """The endings of those whose x has been written, and is still intact."""
        endings = {}
        for number in numbers:
            try:
                if saved := read_json(join(self.folder, "finished", number)):
                    for region in regions(self.x.shape[1:], self.x.chunks[1:]):
                        self.x[(number, *region)]
                    endings[number] = Result(None, **saved | {"status": Status(saved["status"])})
            except DamagedStoreError:
                continue
        return endings

    def mark(self, number: int, result: Result) -> Result:
        """Record the ending of a right-hand side whose x has been written."""
        ending = replace(result, x=None)
        if self.x.shape[0] > 1:  # These grow with the iterations, and nobody reads thousands.
            ending = replace(ending, history=[], details={})
        saved = {each.name: getattr(ending, each.name) for each in fields(ending)[1:]}
        write_json(join(self.folder, "finished", number), saved)
        remove(checkpoint_folder(self.folder, number))
        return ending


@dataclass(frozen=True)
class _Solver:
    """What a task needs, besides the numbers of its right-hand sides."""

    problem: StoredProblem
    method: Method[Any]
    output: Solutions
    checkpoint_seconds: float | None
    hooks: Hooks

    def whole(self, numbers: Sequence[int]) -> dict[int, Result]:
        self.hooks.raise_if_cancelled()
        endings = self.output.finished(numbers)  # By a worker that has since died.
        operator = self.problem.operator()
        return endings | {n: self._one(operator, n) for n in numbers if n not in endings}

    def _one(self, operator: Operator, number: int) -> Result:
        self.hooks.raise_if_cancelled()
        posed = make_problem(operator, self.problem.data(number), self.problem.arrays.get("x0"))
        folder = checkpoint_folder(self.output.folder, number)
        store = ZarrCheckpoints(folder, "", self.checkpoint_seconds)
        follow = self.hooks.on_progress if self.problem.count == 1 else None
        result = run(self.method, posed, Hooks(follow, self.hooks.cancelled, store))
        result = replace(result, details=result.details | {"resumed_from": store.resumed_from})
        self.output.x[number] = result.x
        return self.output.mark(number, result)

    def coupled(self, client: "Client | None", numbers: Sequence[int]) -> dict[int, Result]:
        from l0dist.cluster.coupled.problem import CoupledSolve
        from l0dist.cluster.coupled.recovery import until_done

        (number,) = numbers
        solve = CoupledSolve(
            self.problem.outline(),
            self.problem.data(number),
            self.problem.arrays.get("x0"),
            self.method,
            checkpoint_folder(self.output.folder, number),
            self.checkpoint_seconds,
            identity="",
            deliver=lambda x: x.space.store(x, self.output.x, number),
        )
        return {number: self.output.mark(number, until_done(client, self.hooks, solve.attempt))}


def _solve_all(
    solver: _Solver, plan: ProblemPlan, work: WorkDirectory, client: "Client | None"
) -> tuple[list[Result], int]:
    """Every ending, and how many of them an earlier attempt had reached."""
    hooks, output, count = solver.hooks, solver.output, plan.blocks
    tasks = Tasks(client, hooks)
    endings: dict[int, Result] = {}
    for _, found in tasks.each("checking", output.finished, tasks.in_batches(output.marked())):
        endings |= found
    resumed, missing = len(endings), [n for n in range(count) if n not in endings]

    solve: Callable[[Sequence[int]], dict[int, Result]]
    if plan.split == "coupled":  # Each then uses every worker, and is driven from here.
        tasks, solve, size = Tasks(None, hooks), partial(solver.coupled, client), 1
    else:
        solve = replace(solver, hooks=work.task_hooks(client)).whole
        size = min(_LARGEST_BATCH, len(missing) // (4 * tasks.threads) + 1)
    batches = [missing[at : at + size] for at in range(0, len(missing), size)]
    for _, found in tasks.each("blocks", solve, batches, work.relay_progress):
        endings |= found
        if count > 1:
            hooks.report(Progress("blocks", len(endings), count, {}))
    return [endings[number] for number in range(count)], resumed


def _together(endings: list[Result]) -> Result:
    """One account of several right-hand sides, with each one's own in `details`."""
    details: dict[str, Any] = {
        "statuses": [str(each.status) for each in endings],
        "iterations": [each.iterations for each in endings],
        "residual_norms": [each.residual_norm for each in endings],
    }
    return replace(
        endings[0],
        status=overall_status([each.status for each in endings]),
        iterations=max(details["iterations"]),
        residual_norm=math.hypot(*details["residual_norms"]),
        operator_calls=sum(each.operator_calls for each in endings),
        details=details,
    )
