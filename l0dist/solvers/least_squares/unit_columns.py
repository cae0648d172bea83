"""An operator whose columns are brought to unit norm, by `least_squares.column_scales`."""

from l0dist.operators.base import Operator, Vector
from l0dist.solvers import vectors


def rescaled(operator: Operator, scales: Vector | None) -> Operator:
    """A·diag(scales), or A itself for None."""
    return operator if scales is None else _Rescaled(operator, scales)


def if_uneven(scales: Vector) -> Vector | None:
    """The scales, or None if they are all within a factor of two and not worth applying."""
    if isinstance(scales, float):
        return None
    return scales if vectors.count(scales < vectors.maximum(scales) / 2) else None


class _Rescaled(Operator):
    def __init__(self, operator: Operator, scales: Vector) -> None:
        self.operator, self.scales = operator, scales
        self.input_shape, self.output_shape = operator.input_shape, operator.output_shape
        self.is_complex, self.real_input = operator.is_complex, operator.real_input

    def forward(self, x: Vector) -> Vector:
        return self.operator.forward(x * self.scales)

    def adjoint(self, y: Vector) -> Vector:
        return self.operator.adjoint(y) * self.scales

    def normal(self, x: Vector) -> Vector:
        return self.operator.normal(x * self.scales) * self.scales

    @property
    def measurement_count(self) -> int:
        return self.operator.measurement_count
