"""Operators as JSON and plain arrays, so that a problem can be stored or sent without any code.

The names in a description are a stored format: problem stores and the service's uploads hold them.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.operators.algebra import Adjoint, Composition, compose
from l0dist.operators.base import Operator
from l0dist.operators.coils import Coils, Sense
from l0dist.operators.dct import PartialDCT
from l0dist.operators.fourier import PartialFourier
from l0dist.operators.matrix import Matrix, as_operator
from l0dist.operators.outline import ROLES, Outline
from l0dist.operators.wavelet import Wavelet

Description = dict[str, Any]


def describe(A: Any, arrays: dict[str, Any]) -> Description:
    """Describe an operator or matrix. Its arrays are added to `arrays`, and referred to by name."""

    def keep(array: Any) -> str:
        arrays[name := f"operator-{len(arrays)}"] = array
        return name

    if hasattr(A, "__dask_graph__"):
        return {"type": "dense", "matrix": keep(A)}
    operator: Any = as_operator(A)
    # Types must match exactly: a subclass may do something else.
    kind = type(operator)
    if kind is Composition:
        outer, inner = describe(operator.outer, arrays), describe(operator.inner, arrays)
        return {"type": "composition", "outer": outer, "inner": inner}
    if kind is Adjoint:
        return {"type": "adjoint", "of": describe(operator.operator, arrays)}
    if kind is Matrix and operator.is_sparse:
        matrix = operator.matrix.tocsc().tocoo()
        parts = {"values": keep(matrix.data), "rows": keep(matrix.row), "columns": keep(matrix.col)}
        return {"type": "sparse", "shape": operator.shape, "by_column": True, **parts}
    if kind is Matrix:
        return {"type": "dense", "matrix": keep(operator.matrix)}
    if kind is PartialDCT:
        return {"type": "dct", "shape": operator.input_shape, "rows": keep(operator.rows)}
    if kind is PartialFourier:
        lazy = operator.lazy_mask
        mask = operator.mask if lazy is None else lazy
        return {"type": "fourier", "mask": keep(mask), "real": operator.real_input}
    if kind is Wavelet:
        settings = {"name": operator.name, "levels": operator.levels, "axes": operator.axes}
        return {"type": "wavelet", "shape": operator.input_shape, **settings}
    if kind is Coils:
        return {"type": "coils", "maps": keep(operator.maps)}
    if kind is Sense:
        return {"type": "sense", "maps": keep(operator.maps), "mask": keep(operator.mask)}
    raise InputError(
        "a store or the service runs no code of yours, so it takes only arrays, sparse matrices "
        "and l0dist's own operators: for any other, use l0dist.solve(A, b)"
    )


def build(description: Description, arrays: Mapping[str, Any]) -> Operator:
    """The operator, with its arrays loaded."""
    return _assembled(description, arrays, _loaded)


def outline(description: Description, arrays: Mapping[str, Any]) -> Operator:
    """The operator with an `Outline` for each factor that has arrays, none of which is read."""
    return _assembled(description, arrays, Outline)


def array_roles(description: Description) -> Iterator[tuple[str, str]]:
    """The name of each array in a description, and its role, such as "mask"."""
    for role, value in description.items():
        if isinstance(value, dict):
            yield from array_roles(value)
        elif role in ROLES.get(description["type"], ()):
            yield value, role


def _assembled(
    description: Description,
    arrays: Mapping[str, Any],
    factor: Callable[[Description, dict[str, Any]], Operator],
) -> Operator:
    match description:
        case {"type": "composition", "outer": outer, "inner": inner}:
            return compose(_assembled(outer, arrays, factor), _assembled(inner, arrays, factor))
        case {"type": "adjoint", "of": inner}:
            return _assembled(inner, arrays, factor).H
        case {"type": "wavelet", "shape": shape, "name": name, "levels": levels}:
            return Wavelet(shape, name, levels, description.get("axes"))
        case {"type": str(kind)} if kind in ROLES:
            return factor(description, {role: arrays[description[role]] for role in ROLES[kind]})
    raise InputError("the operator's description is not one that this l0dist knows")


def _loaded(description: Description, stored: dict[str, Any]) -> Operator:
    arrays = {role: np.asarray(array) for role, array in stored.items()}
    match description["type"]:
        case "sparse":
            from scipy.sparse import coo_array

            # Of SciPy's formats, this is the one that checks its indices against its shape.
            entries = arrays["values"], (arrays["rows"], arrays["columns"])
            return Matrix(coo_array(entries, shape=tuple(description["shape"])))
        case "dense":
            return Matrix(**arrays)
        case "dct":
            (length,) = description["shape"]
            return PartialDCT(length, **arrays)
        case "fourier":
            return PartialFourier(**arrays, real=description.get("real", False))
        case "coils":
            return Coils(**arrays)
    return Sense(**arrays)
