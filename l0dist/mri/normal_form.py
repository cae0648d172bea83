"""`frame` for a volume off the grid, with the misfit kept as AᴴA, Aᴴb and ‖b‖.

The samples are then used once, and an iteration's cost does not grow with their number.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from l0dist.mri.settings import Settings
from l0dist.operators.base import Operator, Shape
from l0dist.operators.coils import Coils
from l0dist.operators.off_grid import NonCartesianSense, convolved
from l0dist.operators.toeplitz import Convolution
from l0dist.solvers import vectors
from l0dist.solvers.driver import Hooks, run
from l0dist.solvers.least_squares.conjugate_gradients import spectral_norm
from l0dist.solvers.method import Problem
from l0dist.solvers.methods.frame import Frame, FrameState, Projection
from l0dist.solvers.options import build
from l0dist.solvers.priors.prior import ImageProblem
from l0dist.solvers.result import Result


class NormalOnly(Operator):
    """An operator A of which only AᴴA can be applied, with the shape of its measured samples."""

    is_complex = True

    def __init__(
        self, normal: Callable[[np.ndarray], np.ndarray], input_shape: Shape, output_shape: Shape
    ) -> None:
        self._normal, self.input_shape, self.output_shape = normal, input_shape, output_shape

    def normal(self, x: np.ndarray) -> np.ndarray:
        return self._normal(x)

    def forward(self, x: np.ndarray) -> np.ndarray:
        raise TypeError("the samples are not held, so only AᴴA can be applied")

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self.forward(y)


def sampling_norm(convolution: Convolution, grid: Shape) -> float:
    """‖F‖ from just above. Times the maps' norm it bounds ‖A‖, at the cost of one coil."""
    ones = Coils(np.ones((1, 1, *grid), np.complex64))
    operator = NormalOnly(partial(convolved, ones, convolution), ones.input_shape, ())
    return spectral_norm(operator, ones.maps[0])


@dataclass(frozen=True, kw_only=True)
class _NormalProblem(ImageProblem):
    project: Callable[[], Projection]


@dataclass(frozen=True, kw_only=True)
class _NormalFrame(Frame):
    def projection(self, problem: Problem) -> Projection:
        assert isinstance(problem, _NormalProblem)
        return problem.project()

    def residual_norm(self, state: FrameState) -> float:
        # Only so that the driver does not ask for Ax; `solve_normal_form` puts it right.
        return state.misfit if state.iteration else state.data_norm

    def details(self, problem: Problem, state: Any) -> dict[str, Any]:
        kept = {"back_projection": state.back_projection, "data_norm": state.data_norm}
        return super().details(problem, state) | kept


def solve_normal_form(
    operator: Operator,
    project: Callable[[], Projection],
    noise: float,
    settings: Settings,
    hooks: Hooks,
    threads: int,
) -> Result:
    """`project` is not called if the solve resumes. `details["data_norm"]` is ‖b‖."""
    options = settings.completed(noise, operator.measurement_count, operator.shape[1])
    method = build(_NormalFrame, options, settings.method)
    prior = settings.image_prior(len(operator.input_shape) - 1, threads)
    result = run(method, _NormalProblem(operator, None, prior=prior, project=project), hooks)
    details = dict(result.details)
    gradient = operator.normal(result.x) - 2 * details.pop("back_projection")
    square = vectors.dot(result.x, gradient) + details["data_norm"] ** 2
    return replace(result, residual_norm=math.sqrt(max(square, 0)), details=details)


def projection_of(operator: NonCartesianSense, data: np.ndarray) -> Projection:
    size = sampling_norm(operator.convolution, operator.input_shape[1:])
    return Projection(
        operator.adjoint(data), vectors.norm(data), size * operator.coils.norm_bound()
    )
