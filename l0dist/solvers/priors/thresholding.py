"""The elementwise pieces of hard thresholding, for columns of any norm."""

import numpy as np

from l0dist.operators.base import Vector
from l0dist.solvers import vectors
from l0dist.solvers.least_squares.conjugate_gradients import Fit, distinct_scales, fit_at
from l0dist.solvers.method import Problem


def first_fit(problem: Problem) -> tuple[Fit, Vector]:
    """The fit of x0 or of zero, and the column scales. Columns of scale 0 are never used."""
    scales = distinct_scales(problem.operator, problem.data)
    x0 = None if problem.x0 is None else problem.x0 * (scales > 0)
    return fit_at(problem.operator, problem.data, x0), scales


def stepped(x: Vector, dual: Vector, scales: Vector, step: float = 1.0) -> Vector:
    """x after a gradient step; a step of 1 is the best for each entry on its own."""
    return vectors.apply(_stepped, x, dual, scales, step)


def strengths(x: Vector, scales: Vector) -> Vector:
    """|x| times the column's norm: how much of the data each entry explains."""
    return vectors.apply(_strengths, x, scales)


def _stepped(x: np.ndarray, dual: np.ndarray, scales: np.ndarray, step: float) -> np.ndarray:
    result = dual * scales
    result *= scales if step == 1 else scales * step
    result += x
    return result


def _strengths(x: np.ndarray, scales: np.ndarray) -> np.ndarray:
    result = np.abs(x)
    result /= np.maximum(scales, np.finfo(result.dtype).tiny)
    return result
