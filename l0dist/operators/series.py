"""Coil maps followed by a sampling that differs from frame to frame."""

from collections.abc import Iterator

import numpy as np

from l0dist.operators.base import Operator
from l0dist.operators.coils import Sense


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
        for frame, operator in self._measured_frames():
            result[:, frame] = operator.forward(x[:, frame])
        return result

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        result = np.zeros(self.input_shape, self.input_dtype(y.dtype))
        for frame, operator in self._measured_frames():
            result[:, frame] = operator.adjoint(y[:, frame])
        return result

    def _measured_frames(self) -> Iterator[tuple[int, Operator]]:
        for frame, weights in enumerate(self.weights):
            if not weights.any():
                continue
            if self.trajectory is None:
                yield frame, Sense(self.maps, weights)
            else:
                from l0dist.operators.nufft import NonCartesianSense

                yield frame, NonCartesianSense(self.maps, self.trajectory[frame], weights)

    @property
    def measurement_count(self) -> int:
        return self.output_shape[0] * int(np.count_nonzero(self.weights))
