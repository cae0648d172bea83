"""The default for scans: sparsity with continuation, in a shift-invariant frame."""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Literal

import numpy as np

from l0dist.errors import InputError
from l0dist.operators.base import Vector
from l0dist.solvers import reductions, vectors
from l0dist.solvers.method import Method, Problem
from l0dist.solvers.result import Status
from l0dist.solvers.shrinkage import BLOCK, shrink


@dataclass(frozen=True)
class FrameState:
    x: Vector
    previous: Vector
    back_projection: Vector
    step_size: float
    first_threshold: float
    last_threshold: float
    iteration: int = 0
    threshold: float = 0.0
    change: float = math.inf


@dataclass(frozen=True, kw_only=True)
class Frame(Method[FrameState]):
    """Shrinkage in overlapping DCT blocks."""

    name: ClassVar[str] = "frame"

    weight: float | None = None
    noise_norm: float | None = None
    variant: Literal["smooth", "hard"] = "smooth"
    tolerance: float = 0.02

    def check(self, problem: Problem) -> None:
        if not 1 <= len(problem.operator.input_shape) <= 4:
            raise InputError("frame reconstructs images of 1 to 3 dimensions")

    def default_iterations(self, problem: Problem) -> int:
        return 30

    def start(self, problem: Problem) -> FrameState:
        operator = problem.operator
        step_size = 1 / (operator.norm_bound() or 1.0) ** 2
        back = operator.adjoint(problem.data)
        peak = step_size * vectors.maximum(abs(back))
        noise = (self.noise_norm or 0.0) / math.sqrt(operator.measurement_count)
        last = max(0.7 * noise, 0.004 * peak) if self.weight is None else self.weight * peak
        x = step_size * back
        return FrameState(x, x, back, step_size, max(0.1 * peak, last), max(last, 1e-7 * peak))

    def step(self, problem: Problem, state: FrameState) -> FrameState:
        k, limit = state.iteration, self.iteration_limit(problem)
        ratio = state.last_threshold / state.first_threshold
        threshold = state.first_threshold * ratio ** min(1, (k + 1) / (0.8 * limit))
        v = state.x + k / (k + 3) * (state.x - state.previous)
        v = v + state.step_size * (state.back_projection - problem.operator.normal(v))
        function = partial(_shrink_image, threshold, k, self.variant == "hard")
        x = vectors.stencil(function, BLOCK, v, axis=int(len(v.shape) > 2))
        moved, size = vectors.together(reductions.norm(x - state.x), reductions.norm(x))
        return FrameState(
            x,
            state.x,
            state.back_projection,
            state.step_size,
            state.first_threshold,
            state.last_threshold,
            k + 1,
            threshold,
            moved / size if size else 0.0,
        )

    def finished(self, problem: Problem, state: FrameState) -> Status | None:
        if state.first_threshold == 0:
            return Status.CONVERGED
        done = state.iteration >= self.iteration_limit(problem) and state.change <= self.tolerance
        return Status.CONVERGED if done else None

    def metrics(self, state: FrameState) -> dict[str, float]:
        return {"threshold": state.threshold, "change": state.change}

    def solution(self, problem: Problem, state: FrameState) -> Vector:
        x = state.x
        return x + state.step_size * (state.back_projection - problem.operator.normal(x))


def _shrink_image(threshold: float, k: int, hard: bool, first: int, x: np.ndarray) -> np.ndarray:
    shifts = np.array([(i, (3 * i + 5 * k) % 8) for i in range(8)])
    planes = x.reshape(-1, *x.shape[-2:]) if x.ndim > 1 else x[None, None]
    origin = (first if x.ndim < 4 else 0, 0)
    return shrink(planes.astype(np.result_type(x, 1j)), threshold, shifts, hard, origin).reshape(
        x.shape
    )
