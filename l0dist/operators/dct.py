"""Some rows of the discrete cosine transform."""

from __future__ import annotations

from functools import cached_property
from numbers import Integral

import numpy as np
import scipy  # It loads `fft` at first use, which a scan is spared.
from numpy.typing import ArrayLike

from l0dist.errors import InputError
from l0dist.operators.base import Operator


class PartialDCT(Operator):
    """Some rows of the orthonormal discrete cosine transform (DCT-II), applied by a fast transform.

    Args:
        n: The length of x.
        rows: Distinct indices, in the order in which they are measured, or a boolean mask.

    Example:
        >>> l0dist.operators.PartialDCT(4, rows=[0, 2]) @ np.ones(4)
        array([2., 0.])
    """

    orthonormal_rows = True

    def __init__(self, n: int, rows: ArrayLike) -> None:
        if not isinstance(n, Integral) or int(n) < 1:
            raise InputError(f"the length of a DCT must be a positive whole number, not {n!r}")
        self.rows: np.ndarray = _checked_rows(np.asarray(rows), int(n))
        self.input_shape, self.output_shape = (int(n),), self.rows.shape
        self.is_unitary = self.rows.size == n

    def forward(self, x: np.ndarray) -> np.ndarray:
        return scipy.fft.dct(x, norm="ortho").take(self.rows)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        spectrum = np.zeros(self.input_shape, y.dtype)
        spectrum[self.rows] = y
        return scipy.fft.idct(spectrum, norm="ortho", overwrite_x=True)

    def column_norms(self) -> np.ndarray:
        return self._column_norms

    @cached_property
    def _column_norms(self) -> np.ndarray:
        # cos²θ = (1 + cos 2θ) / 2, and 2θ of row k is the angle of row 2k, which folds back
        # with its sign changed beyond n. So one more DCT sums every column.
        (n,) = self.input_shape
        doubled = 2 * self.rows[(self.rows > 0) & (2 * self.rows != n)]
        spectrum = np.zeros(n)
        spectrum[doubled[doubled < n]] += 0.5
        spectrum[2 * n - doubled[doubled > n]] -= 0.5
        squares = (self.rows.size + scipy.fft.dct(spectrum, type=3)) / n
        return np.sqrt(np.where(squares > 1e-13 * squares.max(), squares, 0))


def _checked_rows(rows: np.ndarray, n: int) -> np.ndarray:
    if rows.dtype == bool and rows.shape == (n,):
        rows = np.flatnonzero(rows)
    if rows.ndim != 1 or not rows.size or rows.dtype.kind not in "iu":
        raise InputError(f"rows must be a non-empty list of indices, or a mask of length {n}")
    if rows.min() < 0 or rows.max() >= n:
        raise InputError(f"rows must lie from 0 to {n - 1}, not {rows.min()} to {rows.max()}")
    rows = rows.astype(np.intp)
    if np.bincount(rows).max() > 1:
        raise InputError("rows must be distinct, but one is repeated")
    return rows
