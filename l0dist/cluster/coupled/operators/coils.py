"""Coil sensitivities, whose slabs lie with those of the image."""

from collections.abc import Callable

import numpy as np

from l0dist.cluster.coupled.operators.base import SplitComposition, SplitOperator
from l0dist.cluster.coupled.vector import SlabVector
from l0dist.operators.base import Shape, Vector
from l0dist.operators.coils import Coils


class SplitCoils(SplitOperator):
    is_complex = True

    def __init__(self, maps: SlabVector) -> None:
        """`maps` is (set, coil, *grid), split along an axis of the grid."""
        self.space, self._maps, self._axis = maps.space, maps, maps.layout.axis - 1
        sets, coils, *grid = maps.shape
        self.input_shape, self.output_shape = (sets, *grid), (coils, *grid)

    def forward(self, x: SlabVector) -> SlabVector:
        return self._applied(Coils.forward, x, self.output_shape)

    def adjoint(self, y: SlabVector) -> SlabVector:
        return self._applied(Coils.adjoint, y, self.input_shape)

    def column_norms(self) -> SlabVector:
        layout = self.space.chunking.layout(self.input_shape, self._axis)
        real = np.finfo(self._maps.dtype).dtype
        return self.space.blockwise(layout, real, _on_slab, Coils.column_norms, self._maps)

    def norm_bound(self) -> float:
        return max(self.space.visit(self._maps.layout, _bound, self._maps))

    def _applied(self, method: Callable[..., Vector], x: SlabVector, shape: Shape) -> SlabVector:
        layout, x = self.space.chunking.layout(shape, self._axis), self.space.split(x, self._axis)
        dtype = self.input_dtype(x.dtype)
        return self.space.blockwise(layout, dtype, _on_slab, method, self._maps, x)


class SplitSense(SplitComposition):
    """A masked Fourier transform of each coil's image."""

    def column_norms(self) -> SlabVector:
        return self.inner.column_norms() * self.outer.column_norms()


def _on_slab(method: Callable[..., Vector], maps: np.ndarray, *vectors: np.ndarray) -> np.ndarray:
    return method(Coils(maps), *vectors)


def _bound(_: object, __: int, maps: np.ndarray) -> float:
    return Coils(maps).norm_bound()
