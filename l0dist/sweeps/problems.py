"""Sweeps over one problem Ax ≈ b, and over problems that a function makes for each point."""

import inspect
import math
import numbers
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from l0dist.errors import InputError
from l0dist.mri import metrics
from l0dist.mri.masks import seeded, share_kept
from l0dist.mri.simulation import checked_noise
from l0dist.operators.base import Operator
from l0dist.operators.matrix import Matrix
from l0dist.reconstruction.planner import Resources
from l0dist.reconstruction.problem_plan import ProblemPlan, plan_problem
from l0dist.solvers.driver import Hooks
from l0dist.solvers.method import Problem
from l0dist.solvers.options import option_types
from l0dist.solvers.problem import make_problem, solve_in_process
from l0dist.solvers.registry import method_class
from l0dist.solvers.result import Result
from l0dist.store.identity import identity_of
from l0dist.store.problems import StoredProblem
from l0dist.store.reading import read_solution
from l0dist.store.sweeps import Record
from l0dist.sweeps.grid import PROBLEM_AXES, key_of
from l0dist.sweeps.study import HELD_OUT, Solved, Study, choose_score

_SCORES = ("relative_error", "support_recovery", "psnr")
_HELD_SHARE = 0.1


class ProblemStudy(Study):
    """`rate` keeps some rows at random, and `noise` adds Gaussian noise as a share of b's peak."""

    default_method = "pdasc"
    data_axes = PROBLEM_AXES

    def __init__(self, A: Any, b: Any, reference: Any, score: str | None) -> None:
        self.score = choose_score(score, _SCORES, reference is not None)
        self._problem = make_problem(A, b)
        self.reference = None if reference is None else _as_unknown(reference, self._problem)
        operator, data = self._problem.operator, self._problem.data
        # An operator with a mask gives zeros where it measures nothing.
        masked = operator.measurement_count < data.size
        self._rows = data != 0 if masked else np.ones(data.shape, bool)

    def identity(self) -> str:
        return identity_of(self._problem.operator, self._problem.data, self.reference)

    def solve(
        self,
        shared: Any,
        options: Mapping[str, Any],
        hold_out: bool,
        hooks: Callable[[int], Hooks],
    ) -> Solved:
        changes, method, settings = self.split(options)
        operator = self._problem.operator
        data, rows = self._degraded(**changes)
        held = _some(rows, _HELD_SHARE, seeded(0)) if hold_out else np.zeros_like(rows)
        if hold_out and isinstance(settings.get("noise_norm"), numbers.Real):
            settings["noise_norm"] *= math.sqrt(1 - held.sum() / rows.sum())
        kept = rows & ~held
        A, b = (operator, data) if (kept == self._rows).all() else _only(kept, operator, data)
        result = solve_in_process(A, b, method, hooks=hooks(0), **settings)
        scores = {} if self.reference is None else _scores(result.x, self.reference)
        if hold_out:
            missed = np.linalg.norm((operator.forward(result.x) - data)[held].astype(complex))
            scores[HELD_OUT] = float(missed / (np.linalg.norm(data[held].astype(complex)) or 1))
        return _solved(result, scores)

    def _degraded(
        self, rate: float = 1, noise: float = 0, seed: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        data, rows = self._problem.data, self._rows
        if rate != 1:
            rows = _some(rows, share_kept(rate), seeded(seed, 1))
        if noise != 0:
            parts = seeded(seed, 2).standard_normal((2, *data.shape))
            values = (parts[0] + 1j * parts[1]) / 2**0.5 if np.iscomplexobj(data) else parts[0]
            data = data + (checked_noise(noise) * abs(data).max() * rows * values).astype(
                data.dtype
            )
        return data, rows


def stored_study(
    problem: StoredProblem,
    resources: Resources,
    reference: Any,
    score: str | None,
    names: Collection[str],
) -> Study:
    """The study of a stored problem: that of its A and b if they fit a worker, else coupled."""
    plan = plan_sweep(problem, resources, names)
    if isinstance(reference, str | os.PathLike):
        reference = read_solution(reference)
    if plan.split == "blocks":
        return ProblemStudy(problem.operator(), problem.data(), reference, score)
    from l0dist.sweeps.coupled import CoupledStudy

    return CoupledStudy(problem, plan, reference, score)


def plan_sweep(problem: StoredProblem, resources: Resources, names: Collection[str]) -> ProblemPlan:
    """The plan for one point of a sweep with options of these names."""
    if problem.rhs_axis is not None:
        raise InputError(f"a sweep takes one right-hand side, and this b has {problem.count}")
    plan = plan_problem(problem, resources)
    if plan.split == "coupled" and (changes := set(PROBLEM_AXES).intersection(names)):
        raise InputError(f"{min(changes)} cannot be swept on a problem that fits no worker")
    return plan


class _Generated(NamedTuple):
    key: str
    problem: Problem
    truth: np.ndarray
    #: What methods may be told.
    known: dict[str, Any]
    signature: list[float]


class GeneratedStudy(Study):
    """`make(**axes)` returns A, b, the true x and, optionally, what methods may be told.

    The axes that `make` names as parameters go to it, and the others to the method.
    """

    default_method = "pdasc"

    def __init__(self, make: Callable[..., Any], score: str | None) -> None:
        self.score = choose_score(score, _SCORES, True)
        if self.score == HELD_OUT:
            raise InputError("generated problems are scored against their true x")
        self._make = make
        self.data_axes = tuple(
            name
            for name, parameter in inspect.signature(make).parameters.items()
            if name != "method"
            and parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        )
        self._latest: _Generated | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None}

    def identity(self) -> None:
        return None

    def still_holds(self, options: Mapping[str, Any], record: Record) -> bool:
        """The problem is made again, since nothing else shows all that a function depends on."""
        if record["problem"] is None or not super().still_holds(options, record):
            return False
        axes = self.split(options)[0]
        if _alike(now := self._generated(axes).signature, record["problem"]):
            return True
        self._latest = None
        if _alike(now, self._generated(axes).signature):
            raise InputError(
                f"the store holds a sweep of other data: with {axes} the function no longer makes "
                "the problem that it did; choose another store"
            )
        return True  # It draws a new problem every time, so the stored row is as good as any.

    def _generated(self, axes: dict[str, Any]) -> "_Generated":
        latest = self._latest  # Points that differ only in their method come one after another.
        if latest is None or latest.key != key_of(axes):
            A, b, x, *told = self._make(**axes)
            problem, known = make_problem(A, b), dict(*told)
            truth = _as_unknown(x, problem)
            signature = _signature(problem, truth, known)
            latest = self._latest = _Generated(key_of(axes), problem, truth, known, signature)
        return latest

    def solve(
        self,
        shared: Any,
        options: Mapping[str, Any],
        hold_out: bool,
        hooks: Callable[[int], Hooks],
    ) -> Solved:
        axes, method, settings = self.split(options)
        _, problem, truth, known, signature = self._generated(axes)
        kind = method_class(method)
        takes = option_types(kind).keys() - kind.caps
        settings = {name: value for name, value in known.items() if name in takes} | settings
        result = solve_in_process(
            problem.operator, problem.data, method, hooks=hooks(0), **settings
        )
        return replace(_solved(result, _scores(result.x, truth)), problem=signature)


class _Rows(Operator):
    """Zeroes all but some entries."""

    def __init__(self, kept: np.ndarray) -> None:
        self.kept = kept
        self.input_shape = self.output_shape = kept.shape

    def forward(self, x: np.ndarray) -> np.ndarray:
        return x * self.kept

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return y * self.kept

    def norm_bound(self) -> float:
        return 1.0

    @property
    def measurement_count(self) -> int:
        return int(self.kept.sum())


def _some(rows: np.ndarray, share: float, generator: np.random.Generator) -> np.ndarray:
    """Mark a random share of the marked rows: at least one, if there is one."""
    candidates = generator.permutation(np.flatnonzero(rows))
    chosen = np.zeros_like(rows)
    chosen.flat[candidates[: max(1, round(share * len(candidates)))]] = True
    return chosen


def _only(rows: np.ndarray, operator: Operator, data: np.ndarray) -> tuple[Any, np.ndarray]:
    if isinstance(operator, Matrix):
        return operator.matrix[np.flatnonzero(rows)], data[rows]
    fewer = _Rows(rows) @ operator
    fewer.orthonormal_rows = operator.orthonormal_rows and not operator.real_input
    return fewer, data * rows


def _as_unknown(reference: Any, problem: Problem) -> np.ndarray:
    values, shape = np.asarray(reference), problem.operator.input_shape
    if values.size != math.prod(shape):
        raise InputError(f"the reference has shape {values.shape}, but x has shape {shape}")
    return metrics.checked_reference(values).reshape(shape)


def _scores(x: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    return {name: getattr(metrics, name)(x, truth) for name in _SCORES}


def _solved(result: Result, scores: dict[str, float]) -> Solved:
    return Solved(result.x, result.status, result.iterations, result.history, scores)


def _signature(problem: Problem, truth: np.ndarray, known: Mapping[str, Any]) -> list[float]:
    """Random projections of A, b and x. Unlike a digest, they survive different rounding."""
    generator, operator = seeded(0), problem.operator
    seen = operator.forward(generator.standard_normal(operator.input_shape))
    told = [np.asarray(known[name]) for name in sorted(known)]
    signature = []
    for vector in (
        seen,
        problem.data,
        truth,
        *(each for each in told if each.dtype.kind in "biufc"),
    ):
        norm = float(np.linalg.norm(vector.astype(complex)))
        along = np.vdot(generator.standard_normal(vector.shape), vector) / (norm or 1)
        signature += [math.log(norm or 1), float(along.real), float(along.imag)]
    return signature


def _alike(one: list[float], other: list[float]) -> bool:
    return len(one) == len(other) and np.allclose(one, other, rtol=0, atol=1e-5)
