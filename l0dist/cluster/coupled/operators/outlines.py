"""The blockwise form of an operator whose arrays the workers read from a store."""

from bisect import bisect_left
from typing import Any

import numpy as np

from l0dist.cluster.coupled.operators.base import SplitOperator
from l0dist.cluster.coupled.operators.coils import SplitCoils, SplitSense
from l0dist.cluster.coupled.operators.dct import SplitDCT
from l0dist.cluster.coupled.operators.fourier import LineFourier, SplitFourier
from l0dist.cluster.coupled.operators.matrix import SplitMatrix
from l0dist.cluster.coupled.slabs import Region
from l0dist.cluster.coupled.space import SlabSpace
from l0dist.errors import InputError
from l0dist.operators.outline import Outline


def split_outline(outline: Outline, space: SlabSpace) -> SplitOperator:
    arrays = outline.arrays
    match outline.kind:
        case "dense":
            return SplitMatrix(space, arrays["matrix"])
        case "sparse":
            return SplitMatrix(space, SparseColumns(outline))
        case "dct":
            return SplitDCT(space, outline, arrays["rows"])
        case "coils":
            return SplitCoils(space.load(arrays["maps"], 2))
        case "fourier" if arrays["mask"].ndim == 1:
            return LineFourier(space, outline, arrays["mask"])
        case "fourier":
            return SplitFourier(space, arrays["mask"], None, None, real=outline.real_input)
    if arrays["mask"].ndim == 1:
        raise InputError("a Sense operator with one axis cannot be split over Dask workers")
    fourier = SplitFourier(space, arrays["mask"], None, None, outline.output_shape[:1])
    return SplitSense(fourier, SplitCoils(space.load(arrays["maps"], 1 + fourier.image_axis)))


class SparseColumns:
    """A stored sparse matrix, from which a block of columns is read without the others."""

    ndim, is_sparse = 2, True

    def __init__(self, outline: Outline) -> None:
        if not outline.description.get("by_column"):
            raise InputError("this sparse matrix is not in order of columns, so it cannot be split")
        self._arrays, self.shape = outline.arrays, outline.shape
        self.dtype = np.dtype(self._arrays["values"].dtype)
        self.nbytes = outline.entries // 3 * (self.dtype.itemsize + 8)

    def __getitem__(self, region: Region) -> Any:
        from scipy.sparse import coo_array

        start, stop, columns = region[1].start, region[1].stop, self._arrays["columns"]
        places = range(columns.shape[0])
        part = slice(*(bisect_left(places, n, key=columns.__getitem__) for n in (start, stop)))
        where = self._arrays["rows"][part], columns[part] - start
        return coo_array(
            (self._arrays["values"][part], where), (self.shape[0], stop - start)
        ).tocsc()
