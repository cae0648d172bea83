"""From what a user passes to a finished solve, in this process."""

from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.operators.base import Shape, floating
from l0dist.operators.matrix import as_operator
from l0dist.solvers.driver import NO_HOOKS, Hooks, run
from l0dist.solvers.method import Problem
from l0dist.solvers.registry import make_method
from l0dist.solvers.result import Result


def solve_in_process(
    A: Any, b: Any, method: str = "pdasc", *, hooks: Hooks = NO_HOOKS, **options: Any
) -> Result:
    """Find a sparse x with Ax ≈ b. It has A's input shape and b's precision."""
    x0 = options.pop("x0", None)
    chosen = make_method(method, options)
    return run(chosen, make_problem(A, b, x0), hooks)


def make_problem(A: Any, b: Any, x0: Any = None) -> Problem:
    """Check shapes and values, and bring b and x0 to the types in which a method works."""
    operator = as_operator(A)
    data = _checked(b, "b", operator.output_shape, f"{operator!r} gives")
    if operator.is_complex:
        data = data.astype(np.result_type(data, np.complex64), copy=False)
    if x0 is not None:
        x0 = _checked(x0, "x0", operator.input_shape, f"{operator!r} takes")
        dtype = operator.input_dtype(data.dtype)
        if dtype.kind != "c" and x0.imag.any():
            raise InputError("x0 is complex, but the unknown of this problem is real")
        x0 = (x0 if dtype.kind == "c" else x0.real).astype(dtype)
    return Problem(operator, data, x0)


def _checked(given: Any, name: str, shape: Shape, wanted_by: str) -> np.ndarray:
    try:
        array = np.asarray(given.toarray() if hasattr(given, "toarray") else given)
    except ValueError as error:
        raise InputError(f"{name} is not an array: its rows differ in length") from error
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not values of type {array.dtype}")
    # A flat vector, a row or a column is unambiguous; a transposed grid is not.
    if np.squeeze(array).shape not in (tuple(n for n in shape if n != 1), (np.prod(shape),)):
        raise InputError(f"{name} has shape {array.shape}, but {wanted_by} shape {shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or Inf")
    return np.ascontiguousarray(array.reshape(shape), floating(array.dtype))
