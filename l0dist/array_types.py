"""The kinds of array and matrix that public functions accept, for annotations."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike


class Sliceable(Protocol):
    """An array that may be on disk: a NumPy, zarr or Dask array, or what `l0dist.read` opens."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, key: Any, /) -> Any: ...


class SparseMatrix(Protocol):
    """A SciPy sparse array or matrix."""

    def tocsr(self) -> "SparseMatrix": ...


class LinearOperator(Protocol):
    """A SciPy or PyLops LinearOperator."""

    def matvec(self, x: np.ndarray, /) -> np.ndarray: ...


MatrixLike = ArrayLike | SparseMatrix | LinearOperator
