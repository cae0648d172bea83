"""A dense, sparse or Dask matrix in column blocks, each of which lies with its slab of x."""

from functools import cached_property
from typing import Any

import dask
import dask.array as da
import numpy as np

from l0dist.cluster.coupled.operators.base import SplitOperator
from l0dist.cluster.coupled.slabs import Layout
from l0dist.cluster.coupled.space import Rows, SlabSpace
from l0dist.cluster.coupled.vector import SlabVector
from l0dist.errors import InputError
from l0dist.operators.base import floating
from l0dist.operators.matrix import Matrix, adjoint_product, matrix_column_norms, product

# With more rows than this, projections use conjugate gradients instead of factoring AAᴴ.
_MOST_FACTORED_ROWS = 4096
# The same for a stored matrix, whose workers were planned with little room to spare.
_MOST_STORED_ROWS = 1024


class SplitMatrix(SplitOperator):
    def __init__(self, space: SlabSpace, matrix: Any) -> None:
        """`matrix` is a `Matrix`, a Dask array, or an array on disk."""
        self.space, self._given, self.is_lazy = space, matrix, not isinstance(matrix, Matrix)
        if isinstance(matrix, Matrix):
            self._sparse = matrix.is_sparse
            source = matrix.matrix.tocsc() if self._sparse else matrix.matrix
        elif not isinstance(matrix, da.Array):
            self._sparse, source = getattr(matrix, "is_sparse", False), matrix
        elif matrix.ndim == 2 and matrix.size > 0:
            self._sparse, source = False, matrix.astype(floating(matrix.dtype))
        else:
            raise InputError(f"the matrix must have rows and columns, not shape {matrix.shape}")
        self.blocks = space.load(source, 1)
        self.output_shape, self.input_shape = source.shape[:1], source.shape[1:]
        self.is_complex = source.dtype.kind == "c"
        self._in_precision: dict[np.dtype, SlabVector] = {source.dtype: self.blocks}

    def forward(self, x: SlabVector) -> SlabVector:
        space, dtype = self.space, self.input_dtype(x.dtype)
        by_block = Layout((x.layout.count, *self.output_shape), 0, 1)
        parts = space.blockwise(by_block, dtype, _partial_product, self._like(x), x)
        layout = space.chunking.layout(self.output_shape, 0)
        return space.blockwise(layout, dtype, np.sum, Rows(parts, 1, layout.spans), 0)

    def adjoint(self, y: SlabVector) -> SlabVector:
        return self._adjoint(self._like(y), y)

    def column_norms(self) -> SlabVector:
        layout = self.space.chunking.layout(self.input_shape, 0)
        return self.space.blockwise(layout, float, matrix_column_norms, self.blocks, self._sparse)

    def pseudo_inverse(self, y: SlabVector) -> SlabVector | None:
        """The least-squares solution of least norm, if the matrix is dense and not too tall."""
        stored = not isinstance(self._given, Matrix | da.Array)
        if self._sparse or self.shape[0] > (_MOST_STORED_ROWS if stored else _MOST_FACTORED_ROWS):
            return None
        precise = y.astype(np.result_type(y.dtype, float))
        return self._adjoint(self._inverse_adjoint, precise).astype(self.input_dtype(y.dtype))

    @cached_property
    def _inverse_adjoint(self) -> SlabVector:
        if isinstance(self._given, Matrix):
            inverse: Any = self._given.pseudo_inverse(np.eye(self.shape[0]))
            return self.space.load(inverse.conj().T, 1)
        chunks, matrix = self.blocks.layout.chunks, self._given
        if not isinstance(matrix, da.Array):
            matrix = da.from_array(matrix, chunks, name=False, meta=np.zeros((0, 0), matrix.dtype))
        matrix = matrix.astype(np.result_type(matrix.dtype, float)).rechunk(chunks)
        gram = matrix @ matrix.conj().T
        cutoff = max(1e-13, (4 * np.finfo(self.blocks.dtype).eps) ** 2 * max(self.shape))
        inverse = dask.delayed(np.linalg.pinv)(gram, cutoff, hermitian=True)
        return self.space.load(da.from_delayed(inverse, gram.shape, gram.dtype) @ matrix, 1)

    def _adjoint(self, blocks: SlabVector, y: SlabVector) -> SlabVector:
        layout = self.space.chunking.layout(self.input_shape, 0)
        everything = Rows(y, 0, [(0, y.size)] * layout.count)
        dtype = self.input_dtype(y.dtype)
        return self.space.blockwise(layout, dtype, adjoint_product, blocks, everything)

    def _like(self, vector: SlabVector) -> SlabVector:
        """The blocks in the vector's precision."""
        real = np.finfo(floating(vector.dtype)).dtype
        dtype = np.result_type(real, np.complex64) if self.is_complex else real
        if dtype not in self._in_precision:
            layout = self.blocks.layout
            self._in_precision[dtype] = self.space.blockwise(
                layout, dtype, _converted, self.blocks, dtype
            )
            if self._sparse:  # Its shape says nothing of its size.
                self._in_precision[dtype].node.nbytes = 2 * self.blocks.node.nbytes
        return self._in_precision[dtype]


def _partial_product(block: Any, x: np.ndarray) -> np.ndarray:
    return product(block, x)[np.newaxis]


def _converted(block: Any, dtype: np.dtype) -> Any:
    return block.astype(dtype)
