"""Where each readout off the grid goes: its image, its partition and its shot."""

from dataclasses import dataclass

import numpy as np

from l0dist.formats.acquisitions.cartesian import image_size
from l0dist.formats.acquisitions.centres import centre_step
from l0dist.formats.acquisitions.header import Encoding
from l0dist.formats.acquisitions.readouts import kept_samples
from l0dist.formats.acquisitions.table import group_numbers


@dataclass(frozen=True)
class Places:
    """The axes of k-space, and each readout's index along all but `coil` and `sample`."""

    sizes: dict[str, int]
    indices: dict[str, np.ndarray]

    def spoke_numbers(self, heads: np.ndarray) -> np.ndarray | None:
        """Each shot's line counter, with k-space's axes; None if the counter does not count."""
        if not np.ptp(heads["y"]):
            return None
        shape = [n if name in self.indices and name != "z" else 1 for name, n in self.sizes.items()]
        numbers = np.zeros(shape, int)
        at = [self.indices[name] if n > 1 else 0 for name, n in zip(self.sizes, shape, strict=True)]
        numbers[tuple(at)] = heads["y"]
        for axis in range(list(self.sizes).index("coil")):
            first = numbers.take([0], axis)
            numbers = first if (numbers == first).all() else numbers
        return numbers


def flat_places(heads: np.ndarray, counters: dict[str, np.ndarray]) -> Places:
    """Every readout of an image is a shot, in the order of the file."""
    return _places(heads, counters, {}, _ranks(group_numbers(heads, list(counters))))


def stack_places(heads: np.ndarray, counters: dict[str, np.ndarray], encoding: Encoding) -> Places:
    """Readouts of different partitions that have the same line counter are the same shot."""
    steps, size, _ = partitions(heads, encoding)
    images, names = group_numbers(heads, list(counters)), [*counters, "z"]
    repeats = _ranks(group_numbers(heads, [*names, "y"]))
    lines = group_numbers(heads, [*counters, "y"]) * (repeats.max() + 1) + repeats
    _, firsts, which = np.unique(lines, return_index=True, return_inverse=True)
    in_time = np.argsort(firsts)
    shots = np.empty_like(firsts)
    shots[in_time] = _ranks(images[firsts[in_time]])
    in_partition = _ranks(group_numbers(heads, names))
    # A counter that runs on through the partitions does not tell which shots are the same.
    shared = len(firsts) < len(heads)
    return _places(
        heads, counters, {"z": (steps + size // 2, size)}, shots[which] if shared else in_partition
    )


def partitions(heads: np.ndarray, encoding: Encoding) -> tuple[np.ndarray, int, int]:
    """Each readout's kz; the size of the grid along z; and how much of it the image keeps."""
    steps = heads["z"] - centre_step(heads, "z", encoding)
    needed = max(-2 * int(steps.min()), 2 * int(steps.max()) + 1)
    size = max(encoding.acquired.matrix.get("z", 0), int(np.ptp(steps)) + 1)
    size = size if needed <= size + 1 else needed
    # On a grid of even size, k = n / 2 and k = -n / 2 are the same frequency.
    steps = (steps + size // 2) % size - size // 2
    padded, kept = image_size(size, "z", encoding)
    # Finer slices than were measured would be missing partitions, which tie all planes together.
    return steps, size, max(1, round(kept * size / padded))


def _places(
    heads: np.ndarray,
    counters: dict[str, np.ndarray],
    grid: dict[str, tuple[np.ndarray, int]],
    shots: np.ndarray,
) -> Places:
    indices = {name: np.searchsorted(values, heads[name]) for name, values in counters.items()}
    indices |= {name: index for name, (index, _) in grid.items()} | {"shot": shots}
    sizes = {name: len(values) for name, values in counters.items()}
    sizes |= {"coil": int(heads["coils"][0])} | {name: size for name, (_, size) in grid.items()}
    sizes |= {"shot": int(shots.max()) + 1, "sample": int(kept_samples(heads)[1].max())}
    return Places(sizes, indices)


def _ranks(groups: np.ndarray) -> np.ndarray:
    """For each element, how many of its group come before it."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return ranks
