"""What the blockwise operators share."""

from typing import Any

from l0dist.cluster.coupled.operators.probing import probe_column_norms
from l0dist.cluster.coupled.space import SlabSpace
from l0dist.operators.algebra import Adjoint, Composition, shortcut
from l0dist.operators.base import Operator, Vector
from l0dist.operators.outline import Outline, factors
from l0dist.operators.wavelet import Wavelet

# Column norms of a problem this small come from the NumPy form: thousands of probes are cheaper
# there than one is here.
_TINY = 2**14


class SplitOperator(Operator):
    """An operator on vectors in slabs. It takes them split along any axis."""

    space: SlabSpace
    #: The NumPy form, if there is one.
    whole: Operator | None = None

    def imitate(self, space: SlabSpace, whole: Operator) -> None:
        """Take over the shapes and properties of the NumPy form."""
        self.space, self.whole = space, applicable(whole)
        self.input_shape, self.output_shape = whole.input_shape, whole.output_shape
        self.is_complex, self.real_input = whole.is_complex, whole.real_input
        self.is_unitary, self.orthonormal_rows = whole.is_unitary, whole.orthonormal_rows

    def column_norms(self) -> Vector:
        if self.is_unitary:
            return 1.0
        if self.whole is None or max(self.shape) > _TINY:
            return probe_column_norms(self)
        norms = self.whole.column_norms()
        return norms if isinstance(norms, float) else self.space.load(norms, self.input_axis())

    def separable_band_norms(self) -> list[float] | None:
        """The column norm in each wavelet band, if it is known without a probe."""
        return None

    def measured(self, x: Vector) -> Vector:
        """Any vector with the norm of Ax, which may cost fewer exchanges than Ax itself."""
        return self.forward(x)

    def input_axis(self) -> int:
        """The axis along which the unknown is best split."""
        return self.adjoint(self.space.blank(self.output_shape, complex)).layout.axis

    def output_axis(self) -> int:
        blank = self.space.blank(self.input_shape, float, self.input_axis())
        return self.forward(blank).layout.axis

    def __matmul__(self, other: Any) -> "SplitComposition":
        from l0dist.cluster.coupled.operators.splitting import split_operator

        return SplitComposition(self, split_operator(other, self.space))


class SplitComposition(SplitOperator, Composition):
    def __init__(
        self, outer: SplitOperator, inner: SplitOperator, whole: Operator | None = None
    ) -> None:
        super().__init__(outer, inner)
        self.space, self.whole, self._last = outer.space, applicable(whole), outer

    def separable_band_norms(self) -> list[float] | None:
        wavelet = getattr(self.inner, "whole", None)
        if isinstance(wavelet, Wavelet):
            return shortcut(self.outer, "band_norms", wavelet)
        return None

    def measured(self, x: Vector) -> Vector:
        return self._last.measured(self.inner.forward(x))


class SplitAdjoint(SplitOperator, Adjoint):
    def __init__(self, operator: SplitOperator, whole: Operator) -> None:
        super().__init__(operator)
        self.space, self.whole = operator.space, applicable(whole)


def applicable(whole: Operator | None) -> Operator | None:
    """The NumPy form, unless some of it is only an outline."""
    return None if any(isinstance(each, Outline) for each in factors(whole)) else whole
