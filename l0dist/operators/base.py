"""What every linear map offers: shapes, an adjoint, composition and column norms."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from l0dist.errors import InputError

Shape = tuple[int, ...]
# A NumPy array, or, for an operator that the cluster has split, its blocks on the workers.
Vector = Any


class Operator(ABC):
    """A linear map A from arrays of one shape to arrays of another.

    `A @ x` applies it, after checking the shape; `A @ B` composes two; `A.H` is the adjoint. To
    make your own, set the two shapes and define `forward` and `adjoint`. These trust their
    argument, must not change it, keep its precision, and return a new array.

    Attributes:
        input_shape: The shape of x.
        output_shape: The shape of Ax.
        is_complex: A has complex entries, so that even real input gives complex output.
        real_input: The unknown is real though the data are complex; the adjoint is then Re(Aᴴy).
        is_unitary: A is square, with AᴴA = AAᴴ = I.
        orthonormal_rows: AAᴴ is the identity on the range of A, so that Aᴴ is its pseudo-inverse.

    Example:
        >>> class RunningSum(l0dist.operators.Operator):
        ...     input_shape = output_shape = (4,)
        ...
        ...     def forward(self, x):
        ...         return np.cumsum(x)
        ...
        ...     def adjoint(self, y):
        ...         return np.cumsum(y[::-1])[::-1]
        >>> RunningSum() @ [1, 0, 2, 0]
        array([1., 1., 3., 3.])
    """

    input_shape: Shape
    output_shape: Shape
    is_complex: bool = False
    real_input: bool = False
    is_unitary: bool = False
    orthonormal_rows: bool = False

    # Makes `array @ operator` a TypeError instead of an object array.
    __array_ufunc__ = None

    @abstractmethod
    def forward(self, x: Vector) -> Vector:
        """Compute Ax.

        Args:
            x: An array of `input_shape`.
        """

    @abstractmethod
    def adjoint(self, y: Vector) -> Vector:
        """Compute Aᴴy.

        Args:
            y: An array of `output_shape`.
        """

    def normal(self, x: Vector) -> Vector:
        """Compute AᴴAx, which is often quicker than the two steps.

        Args:
            x: An array of `input_shape`.
        """
        return self.adjoint(self.forward(x))

    def column_norms(self) -> Vector:
        """The norm of each column: one number if all are alike, else an array of `input_shape`."""
        if self.is_unitary:
            return 1.0
        from l0dist.operators.probing import probe_column_norms

        return probe_column_norms(self)

    def norm_bound(self) -> float | None:
        """An upper bound on the spectral norm, if one is known without iterating."""
        return 1.0 if self.is_unitary or self.orthonormal_rows else None

    @property
    def measurement_count(self) -> int:
        """The rows that measure something: fewer than the output's size under a mask."""
        return self.shape[0]

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix that acts on flattened arrays."""
        return math.prod(self.output_shape), math.prod(self.input_shape)

    @property
    def H(self) -> Operator:
        """The adjoint, as an operator."""
        from l0dist.operators.algebra import Adjoint

        return Adjoint(self)

    def input_dtype(self, data_dtype: DTypeLike) -> np.dtype:
        """The type of an unknown that explains data of a given type, in the same precision.

        Args:
            data_dtype: The type of b.
        """
        dtype = floating(data_dtype)
        if self.real_input:
            return np.finfo(dtype).dtype
        return np.result_type(dtype, np.complex64) if self.is_complex else dtype

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            from l0dist.operators.algebra import compose

            return compose(self, other)
        # An entry point, since this layer may not import the one that knows Dask.
        if (product := _foreign_product(other)) is not None:
            return product(self, other)
        x = np.asarray(other)
        x = x.astype(floating(x.dtype), copy=False)
        if x.shape == self.input_shape:
            return self.forward(x)
        if x.shape == (self.shape[1],):
            return self.forward(x.reshape(self.input_shape))
        raise InputError(f"{self!r} takes an array of shape {self.input_shape}, not {x.shape}")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.input_shape} -> {self.output_shape})"


def floating(dtype: DTypeLike) -> np.dtype:
    """The type in which to compute with values of `dtype`: single stays single."""
    given = np.dtype(dtype)
    if given.kind == "c":
        return np.dtype(np.complex64 if given.itemsize == 8 else np.complex128)
    if given.kind in "biuf":
        return np.dtype(np.float32 if given.kind == "f" and given.itemsize <= 4 else np.float64)
    raise InputError(f"expected numbers, not values of type {given}")


def _foreign_product(array: Any) -> Any:
    """The function that applies an operator to another package's lazy arrays, if there is one."""
    package = type(array).__module__.partition(".")[0]
    if package in ("numpy", "builtins"):
        return None
    from importlib.metadata import entry_points

    return next((point.load() for point in entry_points(group="l0dist.arrays", name=package)), None)
