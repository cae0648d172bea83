"""Coil maps followed by a sampling that differs from frame to frame."""

import math

import numpy as np

from l0dist.operators.base import Operator
from l0dist.operators.coils import Sense
from l0dist.operators.off_grid import NonCartesianSense
from l0dist.operators.threads import in_threads


class SeriesSense(Operator):
    """Images (set, frame, *grid) -> samples (coil, frame, *samples), under one set of coil maps.

    `weights` is (frame, *samples): a mask on the grid, or each sample's weight along `trajectory`.
    """

    is_complex = True

    def __init__(
        self, maps: np.ndarray, weights: np.ndarray, trajectory: np.ndarray | None = None
    ) -> None:
        self.maps, self.weights, self.trajectory = maps, weights, trajectory
        sets, coils, *grid = maps.shape
        self.input_shape, self.output_shape = (sets, len(weights), *grid), (coils, *weights.shape)

    def forward(self, x: np.ndarray) -> np.ndarray:
        result = np.zeros(self.output_shape, self.input_dtype(x.dtype))
        for frame in self._measured():
            result[:, frame] = self._of_frame(frame).forward(x[:, frame])
        return result

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        result = np.zeros(self.input_shape, self.input_dtype(y.dtype))
        for frame in self._measured():
            result[:, frame] = self._of_frame(frame).adjoint(y[:, frame])
        return result

    def residual_norm(self, x: np.ndarray, y: np.ndarray, threads: int = 1) -> float:
        """‖Ax − y‖, a frame at a time."""

        def of_frame(frame: int) -> float:
            return float(np.linalg.norm(self._of_frame(frame).forward(x[:, frame]) - y[:, frame]))

        return math.hypot(*in_threads(of_frame, self._measured(), threads))

    def _measured(self) -> list[int]:
        return [frame for frame, weights in enumerate(self.weights) if weights.any()]

    def _of_frame(self, frame: int) -> Operator:
        if self.trajectory is None:
            return Sense(self.maps, self.weights[frame])
        return NonCartesianSense(self.maps, self.trajectory[frame], self.weights[frame])

    @property
    def measurement_count(self) -> int:
        return self.output_shape[0] * int(np.count_nonzero(self.weights))
