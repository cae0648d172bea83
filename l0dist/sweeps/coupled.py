"""Sweeps over a stored problem that fits no worker: each point in turn takes the whole cluster."""

import math
import numbers
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from l0dist.cluster.coupled.inputs import shaped
from l0dist.cluster.coupled.operators.base import SplitOperator
from l0dist.cluster.coupled.problem import CoupledSolve
from l0dist.cluster.coupled.recovery import until_done
from l0dist.cluster.coupled.vector import SlabVector
from l0dist.cluster.start import embedded_cluster
from l0dist.errors import InputError
from l0dist.operators.base import Vector
from l0dist.operators.probing import signs
from l0dist.reconstruction.problem_plan import ProblemPlan
from l0dist.reconstruction.problems import Solutions, check, prepared
from l0dist.solvers import reductions, vectors
from l0dist.solvers.driver import NO_HOOKS, Hooks
from l0dist.solvers.method import Problem
from l0dist.store.locations import join, remove
from l0dist.store.problems import StoredProblem
from l0dist.sweeps.grid import key_of
from l0dist.sweeps.study import HELD_OUT, Solved, Study, choose_score

if TYPE_CHECKING:
    from distributed import Client

# A row is held out if this many random signs are all positive: one in eight.
_SIGNS = 3
_KEPT_SHARE = 1 - 2.0**-_SIGNS


class CoupledStudy(Study):
    """It stays in this process, and its points are solved and scored on the workers."""

    default_method = "pdasc"
    data_axes = ()

    def __init__(
        self, problem: StoredProblem, plan: ProblemPlan, reference: Any, score: str | None
    ) -> None:
        self.score = choose_score(score, ("relative_error",), reference is not None)
        if reference is not None:
            shape = problem.outline().input_shape
            if tuple(getattr(reference, "shape", ())) != shape:
                reference = shaped(reference, "the reference", shape)
            problem = replace(problem, arrays={**problem.arrays, "truth": reference})
        self._problem, self._plan = problem, plan

    def identity(self) -> str:
        # Other rows are held out than in one process, so the two never share a table.
        return "coupled " + check(self._problem, None, NO_HOOKS)

    @contextmanager
    def running(self, client: "Client | None", folder: str) -> Iterator[None]:
        """Within this, points run on the client, or on workers of ours, and work in `folder`."""
        with ExitStack() as stack:
            if client is None:
                cluster = embedded_cluster(self._plan.workers, int(self._plan.memory_limit))
                client = stack.enter_context(cluster)
            self._client, self._folder = client, folder
            yield
        remove(folder)

    def solve(
        self,
        shared: Any,
        options: Mapping[str, Any],
        hold_out: bool,
        hooks: Callable[[int], Hooks],
    ) -> Solved:
        _, name, settings = self.split(options)
        if hold_out and isinstance(settings.get("noise_norm"), numbers.Real):
            settings["noise_norm"] *= math.sqrt(_KEPT_SHARE)
        problem, method = prepared(self._problem, name, settings)
        folder = join(self._folder, f"{key_of(options)}-{hold_out}")
        output = Solutions.declare(problem, folder)
        trial = _Trial(hold_out, problem.arrays.get("truth"), output)
        parts = problem.outline(), problem.data(), problem.arrays.get("x0"), method, folder, None
        solve = CoupledSolve(*parts, identity="", pose=trial.pose, deliver=trial.scores)
        result = until_done(self._client, Hooks(cancelled=hooks(0).cancelled), solve.attempt)
        image = output.as_given(None)
        weakref.finalize(image, remove, folder)  # Once the sweep's store has its copy.
        return Solved(image, result.status, result.iterations, result.history, result.x)


class _Trial:
    """What one point solves, and how its x is scored."""

    def __init__(self, hold_out: bool, truth: Any, output: Solutions) -> None:
        self._hold_out, self._truth, self._output = hold_out, truth, output

    def pose(self, problem: Problem) -> Problem:
        self._whole = problem
        if not self._hold_out:
            return problem
        kept = self._kept = vectors.indexed(_kept_rows, problem.data)
        return Problem(_SomeRows(problem.operator, kept), problem.data * kept, problem.x0)

    def scores(self, x: SlabVector) -> dict[str, float]:
        x.space.store(x, self._output.x, 0)
        scores, operator, data = {}, self._whole.operator, self._whole.data
        if self._truth is not None:
            truth = x.space.load(self._truth, x.layout.axis)
            scores["relative_error"] = _ratio(x - truth, truth, "the reference is all zero")
        if self._hold_out:
            missed, held = (operator.forward(x) - data) * ~self._kept, data * ~self._kept
            scores[HELD_OUT] = _ratio(missed, held, "b is zero on every row that was held out")
        return scores


class _SomeRows(SplitOperator):
    """An operator with a random share of its rows set to zero."""

    def __init__(self, operator: Any, kept: SlabVector) -> None:
        self.imitate(kept.space, operator)
        self.whole, self.is_unitary, self._operator, self._kept = None, False, operator, kept

    def forward(self, x: SlabVector) -> SlabVector:
        return self._operator.forward(x) * self._kept

    def adjoint(self, y: SlabVector) -> SlabVector:
        return self._operator.adjoint(y * self._kept)

    def column_norms(self) -> Vector:
        return self._operator.column_norms() * math.sqrt(_KEPT_SHARE)

    def norm_bound(self) -> float | None:
        return self._operator.norm_bound()

    @property
    def measurement_count(self) -> int:
        return math.ceil(_KEPT_SHARE * self._operator.measurement_count)


def _kept_rows(first: int, like: np.ndarray) -> np.ndarray:
    return np.any([signs(first, like.shape, seed) < 0 for seed in range(_SIGNS)], axis=0)


def _ratio(error: Vector, whole: Vector, if_zero: str) -> float:
    above, below = vectors.together(reductions.norm(error), reductions.norm(whole))
    if not below:
        raise InputError(if_zero)
    return above / below
