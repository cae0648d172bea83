"""Least squares by conjugate gradients, and the other linear algebra that methods share.

A conjugate-gradient step costs one AᴴA and one round trip: its two inner products are taken
together, as Chronopoulos and Gear (1989) arrange it.
"""

import math
from dataclasses import dataclass

import numpy as np

from l0dist.operators.algebra import shortcut
from l0dist.operators.base import Operator, Vector
from l0dist.operators.probing import signs
from l0dist.solvers import reductions, vectors


@dataclass(frozen=True)
class Fit:
    """An x, with what it leaves unexplained."""

    x: Vector
    #: Aᴴ(b − Ax), on every column.
    dual: Vector
    #: ‖b − Ax‖. After conjugate gradients it comes from a recurrence, good to √eps of its start.
    residual_norm: float


def rounding(like: Vector) -> float:
    """The relative rounding error of a vector's precision."""
    return float(np.finfo(like.dtype).eps)


def column_scales(operator: Operator, data: Vector) -> Vector:
    """1 / norm of each column, or 0 for a zero column, in the data's precision.

    It is one number if all columns are alike. It may cost many probes, so keep it in the state.
    """
    norms = operator.column_norms()
    if isinstance(norms, int | float | np.number):
        return 1 / float(norms) if norms else 0.0
    return vectors.apply(_reciprocal, norms, np.finfo(data.dtype).dtype)


def distinct_scales(operator: Operator, data: Vector) -> Vector:
    """`column_scales`, with 0 also for a matrix's columns that repeat an earlier one.

    A method that admits many columns at once would otherwise admit every copy.
    """
    scales = column_scales(operator, data)
    distinct = shortcut(operator, "distinct_columns")
    return scales if distinct is None else scales * distinct


def tolerance_for(like: Vector, asked: float | None) -> float:
    """What was asked, or else a relative residual that the precision reaches with room to spare."""
    return max(32 * rounding(like), 1e-12) if asked is None else asked


def fit_at(operator: Operator, data: Vector, x: Vector | None = None) -> Fit:
    """The fit of a given x, or of zero."""
    residual = data if x is None else data - operator.forward(x)
    dual = operator.adjoint(residual)
    return Fit(vectors.zeros_like(dual) if x is None else x, dual, vectors.norm(residual))


def refit(
    operator: Operator,
    data: Vector,
    start: Fit | Vector,
    support: Vector | None = None,
    scales: Vector = 1.0,
    *,
    iterations: int,
    gain: float = 0.0,
    share: float = 0.0,
) -> Fit:
    """Lower ‖Ax − b‖ by conjugate gradients on the entries in a boolean `support` (None: all).

    `start` is an x or its Fit, and is zero off the support. `scales` precondition the columns.
    It stops once a step moves Ax by less than `gain`, or by less than `share` of the residual (a
    share that shrinks as the columns prove ill conditioned), or when only rounding error is left.
    """
    part = None if support is None else shortcut(operator, "columns", support, data)
    weights = scales * scales
    if support is not None:
        weights = vectors.apply(_masked, support, weights, np.finfo(data.dtype).dtype)
    fit = _conjugate_gradients(part or operator, data, start, weights, iterations, gain, share)
    if part is None:
        return fit
    residual = data - part.forward(fit.x)
    return Fit(fit.x, operator.adjoint(residual), vectors.norm(residual))


def least_squares(
    operator: Operator,
    data: Vector,
    support: Vector | None = None,
    x0: Vector | None = None,
    scales: Vector = 1.0,
    *,
    tolerance: float = 0.0,
    max_iterations: int = 1000,
) -> Fit:
    """min ‖Ax − b‖ on a support, from x0, until a step moves Ax by under `tolerance`·‖b‖.

    The default is as accurate as the precision allows. The Fit's residual is measured afresh.
    """
    if x0 is not None and support is not None:
        x0 = x0 * support
    fit = fit_at(operator, data, x0)
    size = fit.residual_norm if x0 is None else vectors.norm(data)
    gain = max(tolerance, rounding(data)) * size
    # Starting again from the true residual removes the error that the recurrences gather.
    for _ in range(3):
        before = fit.residual_norm
        x = refit(operator, data, fit, support, scales, iterations=max_iterations, gain=gain).x
        fit = fit_at(operator, data, x)
        if fit.residual_norm <= 4 * gain or fit.residual_norm > before / 100:
            break
    return fit


def spectral_norm(operator: Operator, like: Vector, scales: Vector | None = None) -> float:
    """‖A·diag(scales)‖ from just above: a known bound, or Lanczos with a margin.

    `like` is any vector shaped and typed like x.
    """
    if scales is None and (bound := operator.norm_bound()) is not None:
        return bound
    scales = 1.0 if scales is None else scales
    vector = vectors.indexed(_scattered_values, like)
    vector = vector / vectors.norm(vector)
    earlier, estimate = vector, 0.0
    diagonal: list[float] = []
    beside: list[float] = []
    for _ in range(60):
        image = operator.normal(vector * scales) * scales
        if beside:
            image = image - beside[-1] * earlier
        along, length = vectors.together(reductions.dot(vector, image), reductions.norm(image))
        if not math.isfinite(length):
            return math.inf
        diagonal.append(along)
        previous = estimate
        estimate = float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))[-1])
        image = image - along * vector
        across = vectors.norm(image)
        if across <= 1e-5 * length or (len(diagonal) > 5 and estimate < 1.001 * previous):
            break
        beside.append(across)
        earlier, vector = vector, image / across
    return 1.01 * math.sqrt(max(estimate, 0.0))


def _conjugate_gradients(
    operator: Operator,
    data: Vector,
    start: Fit | Vector,
    weights: Vector,
    iterations: int,
    gain: float,
    share: float,
) -> Fit:
    if isinstance(start, Fit):
        x, dual, squared, pending = start.x, start.dual, start.residual_norm**2, []
    else:  # The residual's norm travels with the first step's inner products.
        residual = data - operator.forward(start)
        x, dual, squared = start, operator.adjoint(residual), 0.0
        pending = [reductions.dot(residual, residual)]
        del residual
    eps = rounding(dual)
    direction = change = None
    first_slope = first_squared = slope_before = step = length = 0.0
    softness = 1.0
    for _ in range(max(iterations, 1)):
        descent = dual * weights
        response = operator.normal(descent)
        slope, curvature, *measured = vectors.together(
            reductions.dot(descent, dual), reductions.dot(descent, response), *pending
        )
        squared, pending = (measured[0] if measured else squared), []
        if not math.isfinite(slope + curvature):
            return Fit(x, dual, math.nan)
        if direction is None:
            first_slope, first_squared = slope, squared
            direction, change, length = descent, response, slope
        else:
            memory = slope / slope_before
            curvature -= memory * slope / step
            length = slope + memory**2 * length
            direction = vectors.add_scaled(descent, memory, direction)
            change = vectors.add_scaled(response, memory, change)
        del descent, response
        # Beyond this lies the null space of dependent columns, where a step is all rounding error.
        if slope <= (16 * eps) ** 2 * first_slope or curvature <= 4 * eps * length:
            break
        step, slope_before = slope / curvature, slope
        x, dual = vectors.add_scaled(x, step, direction), vectors.add_scaled(dual, -step, change)
        squared = max(squared - step * slope, 64 * eps * first_squared)
        # Where A is soft, a small gain hides a large error in x and slow progress to come.
        softness = max(softness, length / curvature)
        if step * slope <= gain**2 + (share / softness) ** 2 * squared:
            break
    return Fit(x, dual, math.sqrt(squared))


def _masked(support: np.ndarray, weights: np.ndarray | float, dtype: np.dtype) -> np.ndarray:
    return np.multiply(support, weights, dtype=dtype)


def _reciprocal(norms: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.divide(1, norms, out=np.zeros(norms.shape, dtype), where=norms != 0)


def _scattered_values(first: int, like: np.ndarray) -> np.ndarray:
    # Unequal sizes, so that no eigenvector of a tiny matrix is missed by symmetry.
    values = sum(signs(first, like.shape, seed) * 0.61**seed for seed in range(3)) + 0.137
    return np.asarray(values, like.dtype)
