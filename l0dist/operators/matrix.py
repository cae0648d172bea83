"""Dense matrices, sparse matrices and other packages' linear operators, as operators."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from l0dist.array_types import MatrixLike
from l0dist.errors import InputError
from l0dist.operators.base import Operator, floating

# Gathering columns pays only for a matrix that overflows the cache, and for few enough of them.
_LARGE = 2**17
_FEW_FOR_ONE_PRODUCT = 1 / 24
_FEW_FOR_MANY_PRODUCTS = 1 / 4


def as_operator(anything: Operator | MatrixLike) -> Operator:
    """Wrap a matrix as an `Operator`, so that it can be composed with others.

    Args:
        anything: An array, a sparse matrix, or a SciPy or PyLops LinearOperator. An Operator is
            returned as it is. A matrix is not copied, so do not change it afterwards.

    Example:
        >>> from l0dist.operators import Wavelet, as_operator
        >>> (as_operator(np.ones((3, 8))) @ Wavelet(8)).shape
        (3, 8)
    """
    if isinstance(anything, Operator):
        return anything
    if hasattr(anything, "matvec") and hasattr(anything, "shape"):
        return Foreign(anything)
    return Matrix(anything)


class Matrix(Operator):
    """A dense or SciPy sparse matrix, kept in `.matrix`. It is not copied, so do not change it."""

    def __init__(self, matrix: Any) -> None:
        self.is_sparse = hasattr(matrix, "tocsr")
        self.matrix = _checked_matrix(matrix, self.is_sparse)
        self.output_shape, self.input_shape = self.matrix.shape[:1], self.matrix.shape[1:]
        self.is_complex = self.matrix.dtype.kind == "c"
        self._norms = matrix_column_norms(self.matrix, self.is_sparse)
        if not np.isfinite(self._norms).all():
            raise InputError("the matrix holds NaN or Inf, or values too large to square")

    def forward(self, x: np.ndarray) -> np.ndarray:
        matrix = self._like(x)
        if self._worth_gathering(x, _FEW_FOR_ONE_PRODUCT):
            used = np.flatnonzero(x)
            return product(_gather(matrix, used), x[used])
        return product(matrix, x)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return adjoint_product(self._like(y), y)

    def column_norms(self) -> np.ndarray:
        return self._norms

    def columns(self, support: np.ndarray, like: np.ndarray) -> Operator | None:
        """The same map with only these columns left, if that makes repeated products cheaper."""
        if not self._worth_gathering(support, _FEW_FOR_MANY_PRODUCTS):
            return None
        used = np.flatnonzero(support)
        return _Columns(_gather(self._like(like), used), used, support.size)

    def distinct_columns(self) -> np.ndarray:
        """Marks the columns that are no multiple of an earlier one."""
        real = np.finfo(self.matrix.dtype)
        probes = np.random.default_rng(0).standard_normal((4, self.shape[0]), real.dtype)
        marks = np.abs(probes @ self.matrix) / np.where(self._norms > 0, self._norms, 1)
        order = np.argsort(marks[0])
        differs = np.abs(np.diff(marks[:, order])).max(axis=0) > 64 * real.eps
        distinct = np.zeros(self.input_shape, bool)
        distinct[np.minimum.reduceat(order, np.flatnonzero(np.r_[True, differs]))] = True
        return distinct

    def pseudo_inverse(self, y: np.ndarray) -> np.ndarray | None:
        """The least-squares solution of least norm, if the matrix is dense enough to factor."""
        if self.is_sparse:
            return None
        return product(self._inverse, y.astype(np.result_type(y, float))).astype(
            self.input_dtype(y.dtype)
        )

    @cached_property
    def _inverse(self) -> np.ndarray:
        cutoff = np.finfo(self.matrix.dtype).eps * max(self.shape) ** 0.5 * 4
        return np.linalg.pinv(self.matrix.astype(np.result_type(self.matrix, float)), cutoff)

    def _like(self, vector: np.ndarray) -> Any:
        """The matrix in the vector's precision."""
        same = np.finfo(floating(vector.dtype)).bits == np.finfo(self.matrix.dtype).bits
        return self.matrix if same else self._in_other_precision

    @cached_property
    def _in_other_precision(self) -> Any:
        other = {"f": "d", "d": "f", "F": "D", "D": "F"}
        return self.matrix.astype(other[self.matrix.dtype.char])

    def _worth_gathering(self, x: np.ndarray, share: float) -> bool:
        large = not self.is_sparse and self.matrix.size >= _LARGE
        return large and int(np.count_nonzero(x)) <= share * x.size


class _Columns(Operator):
    """A matrix that is zero but for some columns, which are held side by side."""

    def __init__(self, block: np.ndarray, used: np.ndarray, width: int) -> None:
        self.block, self.used = block, used
        self.input_shape, self.output_shape = (width,), block.shape[:1]
        self.is_complex = block.dtype.kind == "c"

    def forward(self, x: np.ndarray) -> np.ndarray:
        return product(self.block, x[self.used])

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        result = np.zeros(self.input_shape, self.input_dtype(y.dtype))
        result[self.used] = adjoint_product(self.block, y)
        return result


class Foreign(Operator):
    """An object with `shape`, `matvec` and `rmatvec`, which acts on flat vectors."""

    def __init__(self, operator: Any) -> None:
        self.operator = operator
        rows, columns = map(int, operator.shape)
        if not rows or not columns:
            raise InputError(f"the operator is empty: its shape is {(rows, columns)}")
        self.input_shape, self.output_shape = (columns,), (rows,)
        self.is_complex = np.dtype(getattr(operator, "dtype", None)).kind == "c"
        # PyLops marks real-to-complex maps, such as its real FFT, as not linear over ℂ.
        self.real_input = self.is_complex and not getattr(operator, "clinear", True)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._apply(self.operator.matvec, x)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        try:
            x = self._apply(getattr(self.operator, "rmatvec", _no_adjoint), y)
        except NotImplementedError as error:
            raise InputError("the operator has no adjoint: give it an rmatvec") from error
        return x.real.copy() if self.real_input else x

    def _apply(self, function: Any, vector: np.ndarray) -> np.ndarray:
        dtype = floating(vector.dtype)
        if self.is_complex:
            dtype = np.result_type(dtype, np.complex64)
        elif dtype.kind == "c":  # A real operator may drop an imaginary part without a word.
            return self._apply(function, vector.real) + 1j * self._apply(function, vector.imag)
        # Both are copies: foreign code may overwrite its argument, or return a buffer it reuses.
        given = floating(vector.dtype) if self.real_input else dtype
        result = np.asarray(function(np.array(vector, given)))
        if result.dtype.kind == "c" and dtype.kind != "c":
            raise InputError("the operator returns complex values, but its dtype is real")
        return result.astype(dtype).reshape(-1)


def _no_adjoint(_: np.ndarray) -> np.ndarray:
    raise NotImplementedError


def _checked_matrix(matrix: Any, is_sparse: bool) -> Any:
    try:
        array = matrix if is_sparse else np.asarray(matrix)
    except ValueError as error:
        raise InputError("the rows of the matrix differ in length") from error
    if array.dtype == object:
        raise InputError(f"A must be a matrix or a linear operator, not {type(matrix).__name__}")
    if array.ndim != 2 or 0 in array.shape:
        raise InputError(f"the matrix must have rows and columns, not shape {array.shape}")
    if is_sparse:
        return matrix.tocsr().astype(floating(array.dtype), copy=False)
    return np.asarray(array, floating(array.dtype), order="F" if array.flags.f_contiguous else "C")


def matrix_column_norms(matrix: Any, is_sparse: bool) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        if is_sparse:
            squares = abs(matrix.copy()).astype(float).power(2).sum(axis=0)
            return np.sqrt(np.asarray(squares).reshape(-1))
        parts = (matrix.real, matrix.imag) if matrix.dtype.kind == "c" else (matrix,)
        return np.sqrt(sum(np.einsum("ij,ij->j", part, part, dtype=float) for part in parts))


def _gather(matrix: np.ndarray, used: np.ndarray) -> np.ndarray:
    return matrix.T[used].T if matrix.flags.f_contiguous else matrix.take(used, axis=1)


def product(matrix: Any, vector: np.ndarray) -> np.ndarray:
    if vector.dtype.kind == "c" and matrix.dtype.kind != "c":
        # NumPy would make a complex copy of the whole matrix for every product.
        return matrix @ vector.real.copy() + 1j * (matrix @ vector.imag.copy())
    return matrix @ vector


def adjoint_product(matrix: Any, vector: np.ndarray) -> np.ndarray:
    if matrix.dtype.kind == "c":
        return product(matrix.T, vector.conj()).conj()
    return product(matrix.T, vector)
