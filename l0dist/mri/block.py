"""The unit of reconstruction: one slice, frame, plane or whole volume, held in memory."""

from dataclasses import dataclass

import numpy as np

from l0dist.solvers.result import Status


@dataclass(frozen=True)
class Block:
    """One image's worth of finite complex64 k-space, with no spatial axis of size 1."""

    #: (coil, *grid), centred and zero off the mask; or (coil, sample) along a trajectory.
    kspace: np.ndarray
    #: Booleans, shaped like one coil of `kspace`.
    mask: np.ndarray
    #: (set, coil, *image_shape), if the user gave them.
    maps: np.ndarray | None = None
    #: (coil, *smaller grid): calibration data acquired separately, zero where not measured.
    reference: np.ndarray | None = None
    #: (sample, dimension), in cycles per field of view.
    trajectory: np.ndarray | None = None
    #: (sample,)
    density: np.ndarray | None = None
    #: The grid on which to reconstruct a trajectory.
    matrix: tuple[int, ...] | None = None

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self.matrix or self.kspace.shape[1:]


@dataclass(frozen=True)
class BlockImage:
    """A block's complex64 image in the data's own units, uncropped, and how its solve ended."""

    image: np.ndarray
    status: Status
    iterations: int
    history: list[dict[str, float]]
