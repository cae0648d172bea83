"""Whether a 3-D scan was measured in whole lines, which lets it split into planes."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from l0dist.mri.pieces import Region, broadcast_region
from l0dist.mri.scan import SPATIAL_AXES, TRAJECTORY_AXES

# Without a mask, this share of the samples on measured lines may be exact zeros by chance.
_STRAY_ZEROS = 0.01


@dataclass(frozen=True)
class Sampling:
    """A 3-D sampling mask, kept as its projections along each encoded axis to save memory.

    The axes are x, y and z; or, for a stack of stars or spirals, sample, shot and z. Every array
    has the scan's axes, of size 1 where they have been summed over or do not vary.
    """

    axes: tuple[str, ...]
    #: For each encoded axis, the lines along it that hold any sample.
    lines: dict[str, np.ndarray]
    #: Samples in each volume.
    counts: np.ndarray
    tolerance: float

    @classmethod
    def empty(cls, axes: tuple[str, ...], shape: tuple[int, ...]) -> Self:
        def without(*names: str) -> list[int]:
            return [1 if axis in names else n for axis, n in zip(axes, shape, strict=True)]

        encoded = [axis for axis in SPATIAL_AXES + TRAJECTORY_AXES if axis in axes]
        lines = {axis: np.zeros(without("coil", axis), bool) for axis in encoded}
        return cls(axes, lines, np.zeros(without("coil", *encoded), np.int64), _STRAY_ZEROS)

    @classmethod
    def of_mask(cls, axes: tuple[str, ...], mask: np.ndarray) -> Self:
        sampling = replace(cls.empty(axes, mask.shape), tolerance=0.0)
        sampling.add((slice(None),) * mask.ndim, mask)
        return sampling

    def add(self, region: Region, measured: np.ndarray) -> None:
        """Take in one more region, which spans all the coils."""
        if "coil" in self.axes:
            measured = self._projection(measured, "coil")
        for axis, lines in self.lines.items():
            lines[broadcast_region(region, lines.shape)] |= self._projection(measured, axis)
        self.counts[broadcast_region(region, self.counts.shape)] += self._total(measured)

    def merged(self, other: "Sampling") -> "Sampling":
        lines = {axis: self.lines[axis] | other.lines[axis] for axis in self.lines}
        return replace(self, lines=lines, counts=self.counts + other.counts)

    def extent(self, axis: str) -> np.ndarray:
        """The positions along an axis at which anything was measured."""
        first, second = (other for other in self.lines if other != axis)
        return self._projection(self.lines[first], second)

    def readout(self) -> str | None:
        """An axis along which each volume's lines all run alike, without a gap.

        One that is measured from end to end is preferred, and then x, the customary readout.
        """
        candidates = []
        for axis in self.lines.keys() & SPATIAL_AXES:
            extent = self.extent(axis)
            in_lines = self._total(self.lines[axis]) * self._total(extent)
            edges = np.diff(extent, axis=self.axes.index(axis), prepend=False, append=False)
            whole_lines = self.counts >= (1 - self.tolerance) * in_lines
            if whole_lines.all() and self._total(edges).max() <= 2:
                candidates.append((bool((~extent & (self.counts > 0)).any()), axis))
        return min(candidates)[1] if candidates else None

    def _projection(self, flags: np.ndarray, axis: str) -> np.ndarray:
        return np.asarray(flags.any(axis=self.axes.index(axis), keepdims=True))

    def _total(self, flags: np.ndarray) -> np.ndarray:
        return flags.sum(axis=tuple(map(self.axes.index, self.lines)), keepdims=True)
