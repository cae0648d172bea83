"""How much memory a block along a trajectory needs: in one process, or spread over several."""

import math

from l0dist.mri.imaging import block_memory
from l0dist.mri.partition import Partition
from l0dist.mri.settings import Settings
from l0dist.mri.shots import PART_BYTES

# Bytes a sample, whatever the coils: its position, weight, and a transform's tables.
_PER_SAMPLE = 130


def off_grid_memory(partition: Partition, settings: Settings) -> int:
    """Bytes at the peak of `reconstruct_block`, its input included."""
    from l0dist.operators.off_grid import is_convolved

    shape, coils, frames = partition.block_shape, partition.coils, partition.frames
    samples, kernel = math.prod(partition.sample_shape), 2 ** len(shape) / 2
    images = 4 * kernel  # The oversampled grids of the transforms.
    if frames > 1:
        # The iterates, two more in a volume; in the Toeplitz form also Fᴴy and the kernel.
        iterates = (settings.coil.map_sets or 1) * (7 if len(shape) == 3 else 5) + 1
        convolved = coils + kernel if is_convolved(samples, shape) else 0
        images += 8 * coils + frames * (iterates + convolved)
    # The samples as given, compressed, and as the misfit keeps them or a method works on them.
    held = frames * samples * (8 * coils * (3 if frames > 1 else 5) + _PER_SAMPLE)
    return block_memory(shape, coils, settings) + int(8 * images * math.prod(shape)) + held


def share_memory(partition: Partition, settings: Settings, shares: int) -> int:
    """Bytes for one of so many threads, over which a volume's coils are spread."""
    sets, coils = settings.coil.map_sets or 1, settings.coil.coils or partition.coils
    # The kernel and two images to work in; for each set, its maps, x and two results.
    solving = 6 + sets * (math.ceil(min(coils, partition.coils) / shares) + 3)
    # Finding the kernel's norm takes the most among the tasks that come first.
    image, weights = 8 * math.prod(partition.block_shape), 12 * math.prod(partition.sample_shape)
    return max(max(solving, 13) * image, 4 * image + weights) + 6 * PART_BYTES


def driver_memory(partition: Partition, settings: Settings, shares: int) -> int:
    """Bytes for the process that holds the iterates of such a volume, and each share's result."""
    return 8 * math.prod(partition.block_shape) * (settings.coil.map_sets or 1) * (9 + shares)
