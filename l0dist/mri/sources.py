"""Where a scan's blocks are read from. This file has the common part, and a scan in memory."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from l0dist.mri.block import Block, BlockImage, series_of
from l0dist.mri.coils.calibration import Calibration
from l0dist.mri.coils.centre import NoCalibrationError
from l0dist.mri.imaging import reconstruct_block
from l0dist.mri.partition import Partition, energy
from l0dist.mri.pieces import read_complex
from l0dist.mri.sampling import Sampling
from l0dist.mri.scan import LARGE_ARRAYS, Scan
from l0dist.mri.settings import Settings
from l0dist.mri.spikes import without_spikes
from l0dist.mri.survey import survey
from l0dist.solvers.driver import Hooks


class Source:
    """A scan's arrays, in a form from which one block is cheap to cut."""

    partition: Partition
    arrays: Mapping[str, Any]
    #: Whether one block is spread over all the workers.
    spans_cluster = False
    #: Whether blocks come without their spikes.
    despiked = False
    #: The cores that one block may use.
    threads = 1

    def load(self, scan: Scan, tasks: Any, hooks: Hooks) -> np.ndarray | None:
        """Make the blocks readable, and return their energies if those come for nothing."""
        return None

    def batches(self, numbers: Sequence[int], threads: int) -> list[list[int]]:
        """These blocks, grouped into tasks."""
        return [[number] for number in numbers]

    def samples(self, numbers: Sequence[int]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The k-space and mask of these blocks of the unjoined partition."""
        return (self.partition.unjoined.samples(self.arrays, number) for number in numbers)

    def blocks(self, numbers: Sequence[int]) -> Iterator[Block]:
        partition = self.partition
        if not partition.joint:
            yield from self._frames(numbers)
            return
        for number in numbers:
            frames = self._frames(partition.frame_numbers(number))
            yield series_of(frames, partition.frames, partition.joint)

    def excerpts(self, numbers: Sequence[int]) -> Iterator[Block]:
        """As much of each block as calibration needs."""
        return self.blocks(numbers)

    def energies(self, numbers: Sequence[int]) -> list[float]:
        return [energy(block.kspace) for block in self.excerpts(numbers)]

    def solve(
        self, block: Block, calibration: Calibration, settings: Settings, hooks: Hooks
    ) -> BlockImage:
        """Model and solve one block. One that has no calibration region is only zero-filled."""
        try:
            solved = reconstruct_block(block, calibration, settings, hooks, self.threads)
        except NoCalibrationError:
            plain = reconstruct_block(block, calibration, Settings.parse("zero-filled"))
            return replace(plain, choices={"uncalibrated": 1})
        return replace(solved, choices=solved.choices | {"spikes": block.spikes})

    def _frames(self, numbers: Sequence[int]) -> Iterator[Block]:
        for number, samples in zip(numbers, self.samples(numbers), strict=True):
            block = self.partition.unjoined.block(self.arrays, number, *samples)
            yield without_spikes(block) if self.despiked else block


class InMemory(Source):
    def __init__(self, scan: Scan, partition: Partition, sampling: Sampling | None) -> None:
        arrays = scan.arrays
        for name in arrays.keys() & LARGE_ARRAYS:
            arrays[name] = read_complex(arrays[name], (slice(None),) * len(arrays[name].shape))
        if sampling and partition.readout:
            axis = scan.axes.index(partition.readout)
            if "mask" in arrays:
                arrays["kspace"] = arrays["kspace"] * arrays["mask"]
            for name in arrays.keys() & {"kspace", "reference"}:
                arrays[name] = partition.to_planes(arrays[name], axis)
            arrays["mask"] = sampling.lines[partition.readout]
        self.partition, self.arrays = partition, arrays


def in_memory_blocks(scan: Scan) -> tuple[Partition, list[Block]]:
    """Check a scan that fits in memory, and cut it into single images or planes."""
    sampling = survey(scan).sampling
    partition = Partition.of(scan, sampling)
    return partition, list(InMemory(scan, partition, sampling).blocks(range(partition.count)))
