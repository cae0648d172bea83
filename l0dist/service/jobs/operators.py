"""Operators as JSON and plain arrays, so that a solve can be sent without sending code."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.operators.algebra import Adjoint, Composition, compose
from l0dist.operators.base import Operator
from l0dist.operators.coils import Coils, Sense
from l0dist.operators.dct import PartialDCT
from l0dist.operators.fourier import PartialFourier
from l0dist.operators.matrix import Matrix
from l0dist.operators.wavelet import Wavelet

Description = dict[str, Any]


def describe(operator: Any, arrays: dict[str, Any]) -> Description:
    """Describe an operator. Its arrays are added to `arrays`, and referred to by name."""

    def keep(array: Any) -> str:
        arrays[name := f"operator-{len(arrays)}"] = array
        return name

    # Types must match exactly: a subclass may do something else.
    kind = type(operator)
    if kind is Composition:
        outer, inner = describe(operator.outer, arrays), describe(operator.inner, arrays)
        return {"type": "composition", "outer": outer, "inner": inner}
    if kind is Adjoint:
        return {"type": "adjoint", "of": describe(operator.operator, arrays)}
    if kind is Matrix and operator.is_sparse:
        matrix = operator.matrix.tocoo()
        parts = {"values": keep(matrix.data), "rows": keep(matrix.row), "columns": keep(matrix.col)}
        return {"type": "sparse", "shape": operator.shape, **parts}
    if kind is Matrix:
        return {"type": "dense", "matrix": keep(operator.matrix)}
    if kind is PartialDCT:
        return {"type": "dct", "shape": operator.input_shape, "rows": keep(operator.rows)}
    if kind is PartialFourier:
        return {"type": "fourier", "mask": keep(operator.mask), "real": operator.real_input}
    if kind is Wavelet:
        settings = {"name": operator.name, "levels": operator.levels, "axes": operator.axes}
        return {"type": "wavelet", "shape": operator.input_shape, **settings}
    if kind is Coils:
        return {"type": "coils", "maps": keep(operator.maps)}
    if kind is Sense:
        return {"type": "sense", "maps": keep(operator.maps), "mask": keep(operator.mask)}
    raise InputError(
        "the service runs no code of yours, so it takes only arrays, sparse matrices and "
        "l0dist's own operators: for any other, use l0dist.solve"
    )


def build(description: Description, arrays: Mapping[str, Any]) -> Operator:
    def array(role: str) -> np.ndarray:
        return np.asarray(arrays[description[role]])

    match description:
        case {"type": "composition", "outer": outer, "inner": inner}:
            return compose(build(outer, arrays), build(inner, arrays))
        case {"type": "adjoint", "of": inner}:
            return build(inner, arrays).H
        case {"type": "sparse", "shape": [rows, columns]}:
            from scipy.sparse import coo_array

            # Of SciPy's formats, this is the one that checks its indices against its shape.
            entries = (array("values"), (array("rows"), array("columns")))
            return Matrix(coo_array(entries, shape=(rows, columns)))
        case {"type": "dense"}:
            return Matrix(array("matrix"))
        case {"type": "dct", "shape": [length]}:
            return PartialDCT(length, array("rows"))
        case {"type": "fourier"}:
            return PartialFourier(array("mask"), description.get("real", False))
        case {"type": "wavelet", "shape": shape, "name": name, "levels": levels}:
            return Wavelet(shape, name, levels, description.get("axes"))
        case {"type": "coils"}:
            return Coils(array("maps"))
        case {"type": "sense"}:
            return Sense(array("maps"), array("mask"))
    raise InputError("the operator's description is not one that this service knows")


def longest_vector(description: Description, arrays: Mapping[str, Any]) -> int:
    """The most elements that any factor takes or gives, found without building it."""
    match description:
        case {"type": "composition", "outer": outer, "inner": inner}:
            return max(longest_vector(outer, arrays), longest_vector(inner, arrays))
        case {"type": "adjoint", "of": inner}:
            return longest_vector(inner, arrays)
        case {"type": "sparse", "shape": shape}:
            return max(map(int, shape))
        case {"type": "dense", "matrix": name}:
            return max(arrays[name].shape)
        case {"shape": shape}:
            return math.prod(map(int, shape))
        case {"maps": name} | {"mask": name}:
            return math.prod(arrays[name].shape)
    return 0  # `build` refuses it.
