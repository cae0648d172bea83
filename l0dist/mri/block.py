"""The unit of reconstruction: one slice, plane, volume or series, held in memory."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from l0dist.solvers.result import Status

#: An `Excerpt` has at most this many scattered samples, from which the noise is settled.
SCATTERED = 2**17
#: The arrays that have a first axis for the frames when a block is a series.
_PER_FRAME = ("kspace", "mask", "reference", "trajectory", "density")


@dataclass(frozen=True)
class Block:
    """Finite complex64 k-space that is solved as one problem, with no spatial axis of size 1.

    The shapes below are those of a single image. In a series, every array but `maps` has one
    further, first axis that counts the frames; a frame may hold no sample at all.
    """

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
    #: The name of the scan's axis that is solved as one series, such as "frame" or "echo".
    joint: str | None = None
    #: How many samples were left out as spikes.
    spikes: int = 0
    #: Whether it is one of the planes into which a volume on a grid was split.
    plane: bool = False

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The grid of one image."""
        return self.matrix or self.mask.shape[bool(self.joint) :]

    @property
    def coils(self) -> int:
        return self.kspace.shape[bool(self.joint)]

    def scattered(self) -> tuple[np.ndarray, np.ndarray]:
        """The measured samples: (sample, dimension) in cycles a pixel, and (coil, sample)."""
        if self.trajectory is None:
            points = np.argwhere(self.mask) - np.array(self.mask.shape) // 2
        else:
            points = self.trajectory[self.mask]
        return points / self.image_shape, self.kspace[:, self.mask]

    def frames(self) -> list["Block"]:
        """Each frame of a series as a block of its own; any other block is its one frame."""
        if not self.joint:
            return [self]
        arrays = {name: array for name in _PER_FRAME if (array := getattr(self, name)) is not None}
        return [
            replace(self, joint=None, **{name: array[number] for name, array in arrays.items()})
            for number in range(len(self.kspace))
        ]


@dataclass(frozen=True, kw_only=True)
class Excerpt(Block):
    """The centre of a block that is too large to hold, with some samples from all over the rest."""

    points: np.ndarray
    values: np.ndarray

    def scattered(self) -> tuple[np.ndarray, np.ndarray]:
        return self.points, self.values


def series_of(frames: Iterable[Block], count: int, joint: str) -> Block:
    """So many frames as one block. They come one at a time, so that none is held twice."""
    arrays: dict[str, Any] = {}
    spikes = 0
    for number, frame in enumerate(frames):
        spikes += frame.spikes
        for name in _PER_FRAME:
            if (array := getattr(frame, name)) is not None:
                if name not in arrays:
                    arrays[name] = np.empty((count, *array.shape), array.dtype)
                arrays[name][number] = array
    return replace(frame, joint=joint, spikes=spikes, **arrays)


@dataclass(frozen=True)
class BlockImage:
    """What a block gives: its image, how the solve ended, and what was chosen on the way."""

    #: Complex64 in the data's own units, uncropped: (*grid), or (frame, *grid) for a series.
    #: A coupled solve's is on the workers, and None once they have stored it.
    image: Any
    status: Status = Status.CONVERGED
    iterations: int = 0
    history: list[dict[str, float]] = field(default_factory=list)
    #: Numbers that were chosen or found automatically, by name, for the record.
    choices: dict[str, Any] = field(default_factory=dict)
