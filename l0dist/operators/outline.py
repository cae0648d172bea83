"""An operator whose arrays stay where they are stored, for a problem that no process can hold."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

from l0dist.errors import InputError
from l0dist.operators.algebra import Adjoint, Composition
from l0dist.operators.base import Operator, Shape, Vector

#: The arrays that each kind of operator has.
ROLES = {
    "dense": ("matrix",),
    "sparse": ("values", "rows", "columns"),
    "dct": ("rows",),
    "fourier": ("mask",),
    "coils": ("maps",),
    "sense": ("maps", "mask"),
}


class Outline(Operator):
    """It knows its shapes and properties, and can be split over workers, but not applied."""

    def __init__(self, description: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
        self.kind, self.description, self.arrays = description["type"], description, arrays
        self.output_shape, self.input_shape = self._shapes()
        if min(*self.input_shape, *self.output_shape) < 1:
            raise InputError(f"the operator is empty: its shape is {self.shape}")
        entries = arrays.get("matrix", arrays.get("values"))
        self.is_complex = self.kind != "dct" if entries is None else entries.dtype.kind == "c"
        self.real_input = self.kind == "fourier" and bool(description.get("real"))
        self.orthonormal_rows = self.kind in ("fourier", "dct") and not self.real_input
        self.is_unitary = self.kind == "dct" and self.input_shape == self.output_shape

    def _shapes(self) -> tuple[Shape, Shape]:
        shapes = [tuple(array.shape) for array in self.arrays.values()]
        match self.kind, shapes, self.description.get("shape"):
            case "dense", [(rows, columns)], _:
                return (rows,), (columns,)
            case "sparse", [(_,), _, _], [int(rows), int(columns)] if len(set(shapes)) == 1:
                return (rows,), (columns,)
            case "dct", [(rows,)], [int(length)]:
                return (rows,), (length,)
            case "fourier", [grid], _ if 1 <= len(grid) <= 3:
                return grid, grid
            case "coils" | "sense", [(sets, coils, *grid), *mask], _ if grid and mask in (
                [],
                [tuple(grid)],
            ):
                return (coils, *grid), (sets, *grid)
        raise InputError(f"a {self.kind} operator cannot have arrays of shapes {shapes}")

    @property
    def entries(self) -> int:
        """How many numbers its arrays hold."""
        return sum(math.prod(array.shape) for array in self.arrays.values())

    def forward(self, x: Vector) -> NoReturn:
        raise TypeError("an outline of an operator cannot be applied")

    def adjoint(self, y: Vector) -> NoReturn:
        self.forward(y)

    def __repr__(self) -> str:
        return f"the {self.kind} operator ({self.input_shape} -> {self.output_shape})"


def factors(operator: Any) -> Iterator[Any]:
    """The operators of which one is composed, from the last applied to the first."""
    if isinstance(operator, Composition):
        yield from factors(operator.outer)
        yield from factors(operator.inner)
    elif isinstance(operator, Adjoint):
        yield from factors(operator.operator)
    else:
        yield operator
