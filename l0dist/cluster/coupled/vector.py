"""A vector in slabs, which behaves like a NumPy array in elementwise expressions."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from l0dist.cluster.coupled.program import Node

if TYPE_CHECKING:
    from l0dist.cluster.coupled.space import SlabSpace


class SlabVector(NDArrayOperatorsMixin):
    """The workers keep a vector's slabs for as long as this handle to it exists."""

    def __init__(self, space: SlabSpace, node: Node, dtype: DTypeLike) -> None:
        self.space, self.node = space, node
        self.dtype: np.dtype = np.dtype(dtype)
        self.layout, self.shape = node.layout, node.layout.shape
        self.size, self.ndim = math.prod(self.shape), len(self.shape)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or ufunc.signature or ufunc.nout > 1 or "out" in options:
            return NotImplemented
        arguments = [
            np.broadcast_to(each, self.shape)
            if isinstance(each, np.ndarray) and each.ndim
            else each
            for each in inputs
        ]
        return self.space.apply(partial(ufunc, **options), *arguments)

    def conj(self) -> SlabVector:
        return np.conjugate(self) if self.dtype.kind == "c" else self  # type: ignore[return-value]

    @property
    def real(self) -> SlabVector:
        return self.space.apply(_real_part, self) if self.dtype.kind == "c" else self

    @property
    def imag(self) -> SlabVector:
        return self.space.apply(_imaginary_part, self)

    def astype(self, dtype: DTypeLike, copy: bool = False) -> SlabVector:
        """`copy` makes no difference, since vectors never change."""
        return self if self.dtype == dtype else self.space.apply(np.asarray, self, np.dtype(dtype))

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("a vector on the cluster is used only through l0dist.solvers.vectors")

    __bool__ = __array__

    def __repr__(self) -> str:
        return f"SlabVector({self.shape}, {self.dtype}, {self.layout.count} slabs)"


# Copies, since a view would keep twice its size alive.
def _real_part(block: np.ndarray) -> np.ndarray:
    return block.real.copy()


def _imaginary_part(block: np.ndarray) -> np.ndarray:
    return block.imag.copy()
