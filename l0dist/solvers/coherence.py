"""Mutual coherence, and the sparsity below which a solution is the only sparsest one."""

from __future__ import annotations

import math

import numpy as np

from l0dist.array_types import MatrixLike
from l0dist.operators.base import Operator
from l0dist.operators.fourier import PartialFourier
from l0dist.operators.matrix import Matrix, as_operator

# How many inner products are held at once.
_PRODUCTS = 2**22


def mutual_coherence(A: Operator | MatrixLike) -> float:
    """The mutual coherence μ of a matrix: the largest cosine between two columns, from 0 to 1.

    It is 1 if a column is zero. A Fourier mask takes two FFTs and a matrix one Gram product. Any
    other operator is applied twice for each of its columns.

    Args:
        A: An l0dist operator, an array, a sparse matrix, or a SciPy or PyLops LinearOperator.

    Example:
        >>> round(l0dist.mutual_coherence([[1, 0, 1], [0, 1, 1]]), 3)
        0.707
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


def uniqueness_bound(A: Operator | MatrixLike) -> float:
    """The number of non-zeros below which a solution of Ax = b is the only sparsest one.

    It is (1 + 1/μ)/2 for the mutual coherence μ (Borwein and Luke 2011, (1.28)). Below it, `omp`
    and `dual-descent` find that solution. They usually find far less sparse ones too.

    Args:
        A: An l0dist operator, an array, a sparse matrix, or a SciPy or PyLops LinearOperator.

    Example:
        >>> round(l0dist.uniqueness_bound([[1, 0, 1], [0, 1, 1]]), 2)
        1.21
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
