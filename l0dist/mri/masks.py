"""Sampling patterns on a centred grid. The last axis is the readout."""

import bisect
import itertools
import math
import numbers
from collections.abc import Callable, Sequence

import numpy as np

from l0dist.errors import InputError, unknown_name

__all__ = ["make_mask"]

#: Given the calibration centre and a number of samples, returns a mask that holds both.
Pattern = Callable[[np.ndarray, int, np.random.Generator], np.ndarray]

_GOLDEN_ANGLE = math.pi * (math.sqrt(5) - 1) / 2


def make_mask(
    shape: Sequence[int],
    pattern: str = "variable-density",
    rate: float = 4,
    seed: int = 0,
    centre: int = 24,
) -> np.ndarray:
    """Make a boolean sampling mask on a centred grid, with a filled centre for calibration.

    Args:
        shape: (y, x) or (z, y, x). The last axis is the readout, which a volume keeps whole.
        pattern: "variable-density", "poisson" or "radial"; or, for whole readouts in a slice,
            "lines" or "regular".
        rate: The acceleration: one sample in this many is kept, the centre included. Below 1, it
            is the share to keep.
        seed: Decides the random patterns.
        centre: The width of the filled centre in samples. It shrinks if it would take more than
            two thirds of the samples.

    Example:
        >>> float(make_mask((64, 64), "lines", rate=4).mean())
        0.25
    """
    shape = checked_shape(shape)
    if pattern not in PATTERNS:
        raise unknown_name("pattern", pattern, PATTERNS)
    checked_count(centre, "the centre", least=0)
    whole_readouts = len(shape) == 3 or (len(shape) == 2 and pattern in ("lines", "regular"))
    varied = shape[:-1] if whole_readouts else shape
    count = _count_kept(varied, rate, shape)
    generator = seeded(seed)
    if count == math.prod(varied):
        return np.ones(shape, bool)
    mask = PATTERNS[pattern](_centre_block(varied, centre, 2 * count // 3), count, generator)
    return np.broadcast_to(mask[..., None], shape).copy() if whole_readouts else mask


def kt_lines(shape: Sequence[int], frames: int, rate: float, seed: int, centre: int) -> np.ndarray:
    """(frame, *shape): whole readouts with variable density, drawn afresh for each frame.

    The frames calibrate together, so the centre takes at most a third of the lines.
    """
    lines = tuple(shape[:-1])
    count = _count_kept(lines, rate, shape)
    block = _centre_block(lines, checked_count(centre, "the centre", least=0), count // 3)
    generator = seeded(seed)
    drawn = np.stack([_variable_density(block, count, generator) for _ in range(frames)])
    return np.repeat(drawn[..., None], shape[-1], axis=-1)


def interleaved_lines(shape: Sequence[int], frames: int, rate: float) -> np.ndarray:
    """(frame, *shape): every `rate`th readout, moved on by one in each frame. No centre is kept."""
    step = round(1 / share_kept(rate))
    if not math.isclose(step * share_kept(rate), 1, rel_tol=0.02):
        raise InputError(f"interleaved lines need a whole rate, such as 4, not {rate:g}")
    if step > max(shape[:-1]):
        raise InputError(f"a rate of {rate:g} leaves frames of {tuple(shape)} with no line")
    frame, *lines = np.ix_(np.arange(frames), *(np.arange(n) - n // 2 for n in shape[:-1]))
    return np.repeat(((sum(lines) - frame) % step == 0)[..., None], shape[-1], axis=-1)


def golden_angle_spokes(shape: Sequence[int], frames: int, spokes: int) -> np.ndarray:
    """(frame, shot, sample, 2): kx and ky for a (y, x) image, in cycles per field of view.

    Each spoke is turned by 111.25° from the last, and is oversampled twice.
    """
    angles = np.arange(frames * spokes).reshape(frames, spokes, 1, 1) * _GOLDEN_ANGLE
    directions = np.concatenate([np.cos(angles), np.sin(angles)], axis=-1)
    along = np.linspace(-0.5, 0.5, 2 * max(shape), endpoint=False)[:, None]
    return (along * directions * tuple(shape)[::-1]).astype(np.float32)


def radial_lines(shape: Sequence[int], count: int) -> np.ndarray:
    """`count` evenly turned lines through k = 0, with a point for each step of the longer axis."""
    if len(shape) != 2:
        raise InputError(f"radial lines need two axes, not the shape {tuple(shape)}")
    mask = np.zeros(shape, bool)
    reach = (np.array(shape) - 1) // 2
    for angle in np.arange(count) * math.pi / max(count, 1):
        direction = reach * np.array([math.sin(angle), math.cos(angle)])
        steps = reach[np.argmax(np.abs(direction))]
        offsets = np.outer(np.arange(-steps, steps + 1), direction / max(*np.abs(direction), 1e-9))
        offsets = np.rint(offsets).astype(int)
        inside = offsets[(np.abs(offsets) <= reach).all(axis=1)]
        mask[tuple((inside + np.array(shape) // 2).T)] = True
    return mask


def share_kept(rate: float) -> float:
    if not (isinstance(rate, numbers.Real) and 0 < rate < math.inf):
        raise InputError(f"the rate must be a positive number, such as 4, not {rate!r}")
    return min(float(rate), 1 / float(rate))


def _count_kept(varied: Sequence[int], rate: float, shape: Sequence[int]) -> int:
    count = round(math.prod(varied) * share_kept(rate))
    if count < 1:
        raise InputError(f"a rate of {rate:g} leaves no sample of {tuple(shape)}")
    return count


def checked_count(count: int, name: str, least: int = 1) -> int:
    if not (isinstance(count, numbers.Integral) and count >= least):
        raise InputError(f"{name} must be a whole number, {least} or more, not {count!r}")
    return int(count)


def checked_shape(shape: Sequence[int]) -> tuple[int, ...]:
    sizes = tuple(shape) if np.iterable(shape) else (shape,)
    if not 1 <= len(sizes) <= 3 or not all(
        isinstance(size, numbers.Integral) and size >= 1 for size in sizes
    ):
        raise InputError(f"a shape is one to three positive whole numbers, not {shape!r}")
    return tuple(map(int, sizes))


def seeded(seed: int, *streams: int) -> np.random.Generator:
    """A generator for a user's seed; different `streams` are independent."""
    return np.random.default_rng([checked_count(seed, "the seed", least=0), *streams])


def radius(shape: Sequence[int]) -> np.ndarray:
    """The distance from k = 0, which is 1 at the middle of each edge."""
    axes = np.ix_(*((np.arange(size) - size // 2) * 2 / size for size in shape))
    return np.sqrt(sum(axis**2 for axis in axes))


def _centre_block(shape: tuple[int, ...], width: int, most: int) -> np.ndarray:
    width = min(width, max(shape))
    while math.prod(min(width, size) for size in shape) > most:
        width -= 1
    block = np.zeros(shape, bool)
    starts = (max(size // 2 - width // 2, 0) for size in shape)
    block[tuple(slice(start, start + width) for start in starts)] = True
    return block


def _variable_density(centre: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """A draw without replacement, with odds 1 / (1 + 16 r²)."""
    arrival = generator.exponential(size=centre.shape) * (1 + 16 * radius(centre.shape) ** 2)
    arrival[centre] = -1
    return arrival <= np.partition(arrival.ravel(), count - 1)[count - 1]


def _poisson_disc(centre: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """Darts that keep a distance, which widens outwards and relaxes until all have landed."""
    spacing = 1 + 2 * radius(centre.shape)
    gap = 1.2 * (np.sum(spacing**-centre.ndim) / count) ** (1 / centre.ndim)
    reach = math.ceil(gap * spacing.max())
    distances = np.linalg.norm(np.indices((2 * reach + 1,) * centre.ndim) - reach, axis=0)
    padded = np.full([size + 2 * reach for size in centre.shape], np.inf)
    nearest = padded[(slice(reach, -reach),) * centre.ndim]

    def land(point: Sequence[int]) -> None:
        window = padded[tuple(slice(index, index + 2 * reach + 1) for index in point)]
        np.minimum(window, distances, out=window)

    for given in np.argwhere(centre).tolist():
        land(given)
    missing = count - np.count_nonzero(centre)
    while missing:
        wanted = gap * spacing
        for point in map(tuple, generator.permutation(np.argwhere(nearest >= wanted)).tolist()):
            if missing and nearest[point] >= wanted[point]:
                land(point)
                missing -= 1
        gap *= 0.92
    return nearest == 0


def _radial(centre: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    def mask(spokes: int) -> np.ndarray:
        return centre | radial_lines(centre.shape, spokes)

    choices = range(1, 4 * max(centre.shape))
    above = 1 + bisect.bisect_left(choices, count, key=lambda spokes: mask(spokes).sum())
    return min(map(mask, (max(above - 1, 1), above)), key=lambda found: abs(found.sum() - count))


def _regular(centre: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """An even lattice, whose step may be fractional so that the centre fits in the count."""

    def mask(kept: Sequence[int]) -> np.ndarray:
        lattice = centre.copy()
        lines = (
            (size // 2 + np.arange(number) * size // number) % size
            for size, number in zip(centre.shape, np.clip(kept, 1, centre.shape), strict=True)
        )
        lattice[np.ix_(*lines)] = True
        return lattice

    share = ((count - centre.sum()) / (centre.size - centre.sum())) ** (1 / centre.ndim)
    nearby = ([round(size * share) + step for step in (0, -1, 1, -2, 2)] for size in centre.shape)
    return min(map(mask, itertools.product(*nearby)), key=lambda found: abs(found.sum() - count))


PATTERNS: dict[str, Pattern] = {
    "variable-density": _variable_density,
    "lines": _variable_density,
    "poisson": _poisson_disc,
    "radial": _radial,
    "regular": _regular,
}
