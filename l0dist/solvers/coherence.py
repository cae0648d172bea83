"""Mutual coherence, and the sparsity below which a solution is the only sparsest one."""

import math
from typing import Any

import numpy as np

from l0dist.operators.base import Operator
from l0dist.operators.fourier import PartialFourier
from l0dist.operators.matrix import Matrix, as_operator

# How many inner products are held at once.
_PRODUCTS = 2**22


def mutual_coherence(A: Any) -> float:
    """The largest |aⱼᴴaₖ| / (‖aⱼ‖·‖aₖ‖) over pairs of columns; 1 if a column is zero.

    A Fourier mask takes two FFTs and a matrix one Gram product. Any other operator is applied
    twice for each of its columns.
    """
    operator = as_operator(A)
    if operator.is_unitary:
        return 0.0
    if isinstance(operator, PartialFourier):
        # Every column of AᴴA is a shift of the first.
        point_spread = np.abs(_gram_column(operator, 0))
        coherence = point_spread[1:].max(initial=0) / point_spread[0]
    elif isinstance(operator, Matrix):
        coherence = _of_matrix(operator)
    else:
        coherence = _by_columns(operator)
    rounding = 16 * np.finfo(float).eps
    return 0.0 if coherence < rounding else 1.0 if coherence > 1 - rounding else float(coherence)


def uniqueness_bound(A: Any) -> float:
    """(1 + 1/μ)/2, for the mutual coherence μ (Borwein and Luke 2011, (1.28)).

    A solution of Ax = b with fewer non-zeros than this is the one sparsest solution, and `omp` and
    `dual-descent` find it. The bound is cautious: they usually find far less sparse ones too.
    """
    coherence = mutual_coherence(A)
    return (1 + 1 / coherence) / 2 if coherence else math.inf


def _gram_column(operator: Operator, index: int) -> np.ndarray:
    unit = np.zeros(operator.input_shape, operator.input_dtype(float))
    unit.flat[index] = 1
    return operator.normal(unit).reshape(-1)


def _of_matrix(operator: Matrix) -> float:
    norms = operator.column_norms()
    if not norms.all():
        return 1.0
    matrix = operator.matrix
    unit = matrix.multiply(1 / norms).tocsc() if operator.is_sparse else matrix / norms
    width, largest = max(1, _PRODUCTS // norms.size), 0.0
    for first in range(0, norms.size, width):
        products = unit[:, first : first + width].conj().T @ unit[:, first:]
        magnitudes = np.abs(products.toarray() if operator.is_sparse else products)
        np.fill_diagonal(magnitudes, 0)
        largest = max(largest, magnitudes.max())
    return largest


def _by_columns(operator: Operator) -> float:
    """Each column against those before it, whose exact norms are known by then."""
    norms, largest = np.zeros(operator.shape[1]), 0.0
    for index in range(norms.size):
        products = np.abs(_gram_column(operator, index))
        norms[index] = math.sqrt(products[index])
        if not norms[index]:
            return 1.0
        largest = max(largest, (products[:index] / norms[:index]).max(initial=0) / norms[index])
    return largest
