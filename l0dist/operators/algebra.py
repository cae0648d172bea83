"""Operators made of other operators."""

from typing import Any

from l0dist.errors import InputError
from l0dist.operators.base import Operator, Vector


class Adjoint(Operator):
    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.input_shape, self.output_shape = operator.output_shape, operator.input_shape
        self.is_complex, self.is_unitary = operator.is_complex, operator.is_unitary
        self.orthonormal_rows = operator.is_unitary

    def forward(self, x: Vector) -> Vector:
        return self.operator.adjoint(x)

    def adjoint(self, y: Vector) -> Vector:
        return self.operator.forward(y)

    def norm_bound(self) -> float | None:
        return self.operator.norm_bound()

    @property
    def H(self) -> Operator:
        return self.operator


class Composition(Operator):
    """x -> outer(inner(x))."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        self.outer, self.inner = outer, inner
        self.input_shape, self.output_shape = inner.input_shape, outer.output_shape
        self.is_complex = outer.is_complex or inner.is_complex
        self.real_input = inner.real_input or (outer.real_input and not inner.is_complex)
        self.is_unitary = outer.is_unitary and inner.is_unitary
        self.orthonormal_rows = outer.orthonormal_rows and inner.is_unitary
        #: Groups of columns that have about the same norm, if the first factor is a wavelet.
        self.bands = getattr(inner, "bands", None)

    def forward(self, x: Vector) -> Vector:
        return self.outer.forward(self.inner.forward(x))

    def adjoint(self, y: Vector) -> Vector:
        return self.inner.adjoint(self.outer.adjoint(y))

    def normal(self, x: Vector) -> Vector:
        return self.inner.adjoint(self.outer.normal(self.inner.forward(x)))

    def norm_bound(self) -> float | None:
        outer, inner = self.outer.norm_bound(), self.inner.norm_bound()
        return None if outer is None or inner is None else outer * inner

    @property
    def measurement_count(self) -> int:
        return self.outer.measurement_count


def compose(outer: Operator, inner: Operator) -> Operator:
    if outer.input_shape != inner.output_shape:
        raise InputError(f"cannot compose {outer!r} with {inner!r}: the shapes do not meet")
    return Composition(outer, inner)


def shortcut(operator: Operator, name: str, *arguments: Vector) -> Any:
    """What one of `Matrix`'s faster ways gives, or None from an operator that lacks it."""
    method = getattr(operator, name, None)
    return method(*arguments) if method else None


class Counted(Operator):
    """The same operator, counting how often A or Aᴴ is applied."""

    def __init__(self, operator: Operator, whole: "Counted | None" = None) -> None:
        self.operator, self.calls, self._whole = operator, 0, whole
        self.input_shape, self.output_shape = operator.input_shape, operator.output_shape
        self.is_complex, self.real_input = operator.is_complex, operator.real_input
        self.is_unitary, self.orthonormal_rows = operator.is_unitary, operator.orthonormal_rows
        self.bands = getattr(operator, "bands", None)

    def forward(self, x: Vector) -> Vector:
        self._count(1)
        return self.operator.forward(x)

    def adjoint(self, y: Vector) -> Vector:
        self._count(1)
        return self.operator.adjoint(y)

    def normal(self, x: Vector) -> Vector:
        self._count(2)
        return self.operator.normal(x)

    def column_norms(self) -> Vector:
        probes = type(self.operator).column_norms is Operator.column_norms
        return super().column_norms() if probes else self.operator.column_norms()

    def columns(self, support: Vector, like: Vector) -> Operator | None:
        part = shortcut(self.operator, "columns", support, like)
        return part and Counted(part, self)

    def pseudo_inverse(self, y: Vector) -> Vector | None:
        x = shortcut(self.operator, "pseudo_inverse", y)
        self._count(x is not None)
        return x

    def distinct_columns(self) -> Vector | None:
        return shortcut(self.operator, "distinct_columns")

    def _count(self, calls: int) -> None:
        (self._whole or self).calls += calls

    def norm_bound(self) -> float | None:
        return self.operator.norm_bound()

    @property
    def measurement_count(self) -> int:
        return self.operator.measurement_count
