"""Fourier samples off the grid, through FINUFFT."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from l0dist.errors import import_extra
from l0dist.operators.base import Operator, Shape

# Far below any scan's noise, and it lets FINUFFT use its smaller oversampled grid.
_ACCURACY = 1e-4
# Single precision places a sample only to about this many radians times the grid's size, and
# FINUFFT refuses to promise more.
_ROUNDING = 1.2e-7


class NonUniformFourier(Operator):
    """Images (count, *grid) -> weighted samples (count, sample), in single precision.

    The trajectory is (sample, dimension), in cycles per field of view. At whole numbers it gives
    the values of the centred, unitary transform.
    """

    is_complex = True

    def __init__(
        self, trajectory: np.ndarray, grid: Shape, count: int = 1, weights: Any = 1.0
    ) -> None:
        self.trajectory = trajectory
        self.input_shape, self.output_shape = (count, *grid), (count, len(trajectory))
        self._factors = weights / math.sqrt(math.prod(grid))

    def forward(self, x: np.ndarray) -> np.ndarray:
        samples = self._forward_plan.execute(np.ascontiguousarray(x, np.complex64))
        return samples.reshape(self.output_shape) * self._factors

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        images = self._adjoint_plan.execute(np.ascontiguousarray(y * self._factors, np.complex64))
        return images.reshape(self.input_shape)

    @cached_property
    def _forward_plan(self) -> Any:
        return self._plan(kind=2, sign=-1)

    @cached_property
    def _adjoint_plan(self) -> Any:
        return self._plan(kind=1, sign=1)

    def _plan(self, kind: int, sign: int) -> Any:
        finufft = import_extra("finufft", "nufft", "a radial or spiral scan")
        count, *grid = self.input_shape
        accuracy = max(_ACCURACY, _ROUNDING * max(grid))
        plan = finufft.Plan(
            kind, tuple(grid), count, accuracy, sign, "complex64", nthreads=1, upsampfac=1.25
        )
        angles = 2 * np.pi * self.trajectory / grid
        plan.setpts(*np.ascontiguousarray(angles.T, np.float32))
        return plan

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.endswith("_plan")}
