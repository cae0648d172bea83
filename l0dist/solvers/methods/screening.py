"""Finding a dense matrix's best column for half the memory traffic of Aᴴr.

A single-precision copy ranks all columns. Those within its rounding error of the best are then
computed in double precision, so the choice is the one that Aᴴr would give.
"""

import math
from weakref import WeakKeyDictionary

import numpy as np

from l0dist.operators.algebra import Counted
from l0dist.operators.base import Operator
from l0dist.solvers.least_squares.active_columns import dense_matrix

# A smaller matrix stays in the cache as it is.
_LARGE = 2**17
# The driver wraps the operator anew for each run, so a copy lasts as long as its run.
_COPIES: WeakKeyDictionary[Operator, np.ndarray] = WeakKeyDictionary()


def leading_correlations(
    operator: Operator, scales: np.ndarray, residual: np.ndarray
) -> np.ndarray | None:
    """scales·Aᴴr where it may be largest and zero elsewhere, or None if there is no saving."""
    matrix = dense_matrix(operator)
    if matrix is None or matrix.size < _LARGE or not isinstance(operator, Counted):
        return None
    length = math.sqrt(np.vdot(residual, residual).real)
    if not length or residual.dtype != matrix.dtype or np.finfo(matrix.dtype).bits < 64:
        return None
    if (copy := _COPIES.get(operator)) is None:
        single = np.complex64 if matrix.dtype.kind == "c" else np.float32
        copy = _COPIES[operator] = np.multiply(matrix, scales, out=np.empty_like(matrix, single))
    operator.calls += 1
    conjugate = residual.conj()
    rough = np.abs((conjugate / length).astype(copy.dtype) @ copy)
    margin = 5e-7 * math.sqrt(residual.size)
    (rivals,) = (rough >= rough.max() - margin).nonzero()
    if rivals.size > rough.size // 32:
        return None
    result = np.zeros(rough.size, residual.dtype)
    result[rivals] = (conjugate @ matrix[:, rivals]).conj() * scales[rivals]
    return result
