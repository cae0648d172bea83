"""The prior for a single image: sparsity in overlapping DCT blocks."""

from dataclasses import dataclass

import numpy as np

from l0dist.operators.base import Shape
from l0dist.operators.threads import in_threads
from l0dist.solvers.priors import groups
from l0dist.solvers.priors.prior import Prior
from l0dist.solvers.priors.shrinkage import BLOCK, REACH, shrink, smooth_phase

_SHIFTS, _QUICK_SHIFTS = 6, 4
# Of complex64 values, this many fill a cache line even where planes lie across the rows.
_PLANES_AT_ONCE = 8
_VOLUME_SHAKING = 1.5
# The plastic number's sequence spreads any run of shifts evenly over the block.
_SHIFT_STRIDES = np.array([0.7548777, 0.5698403])


@dataclass(frozen=True)
class LocalDct(Prior):
    """`shrinkage.shrink` over 1 to 3 axes. The planes of a volume take turns to be shrunk."""

    reach = REACH

    #: Keep or drop each coefficient, instead of scaling it.
    hard: bool = False
    #: Over which a volume's planes are shared.
    threads: int = 1

    @property
    def shaking(self) -> float:
        return _VOLUME_SHAKING if len(self.axes) == 3 else 1.0

    def shrink(self, threshold: float, iteration: int, first_row: int, x: np.ndarray) -> np.ndarray:
        grid = plane_axes(self.axes, iteration)
        arranged = np.moveaxis(x, grid, range(-len(grid), 0))
        rows, columns = (*(x.shape[each] for each in grid), 1)[:2]
        origin = (first_row if grid[0] == self.axes[0] else 0, 0)
        count = _QUICK_SHIFTS if self.finish and self.finish.quick else _SHIFTS
        shifts = spread_shifts(count * iteration, count, BLOCK)
        result = np.empty(x.shape, x.dtype)
        targets = np.moveaxis(result, grid, range(-len(grid), 0))

        def shrink_some(some: tuple[int | slice, ...]) -> None:
            planes = arranged[some].reshape(-1, rows, columns)
            shrunk = shrink(planes, threshold, shifts, self.hard, origin)
            shrunk = shrunk.reshape(arranged[some].shape)
            targets[some] = shrunk if np.iscomplexobj(x) else shrunk.real

        if len(self.axes) < 3:
            shrink_some(())
        else:
            starts = range(0, arranged.shape[-3], _PLANES_AT_ONCE)
            spans = [slice(start, start + _PLANES_AT_ONCE) for start in starts]
            parts = [(*first, span) for first in np.ndindex(arranged.shape[:-3]) for span in spans]
            in_threads(shrink_some, parts, self.threads)
        return result


@dataclass(frozen=True)
class SimilarPatches(Prior):
    """For a slice: `groups.filter_groups` on the real part, once the smooth phase is taken out."""

    reach = max(REACH, REACH - BLOCK + groups.REACH)

    def shrink(self, threshold: float, iteration: int, first_row: int, x: np.ndarray) -> np.ndarray:
        planes = x.reshape(-1, *x.shape[-2:])
        # The imaginary part holds little, so one shift of the DCT serves it.
        result = shrink(
            planes, threshold, spread_shifts(iteration, 1, BLOCK), origin=(first_row, 0)
        )
        [(top, left)] = spread_shifts(iteration, 1, groups.STRIDE)
        for plane, target in zip(planes, result, strict=True):
            image = np.ascontiguousarray(plane * (1 / threshold), np.complex64)
            cosine, sine = smooth_phase(image)
            real = image.real * cosine + image.imag * sine
            real = groups.filter_groups(real, (top - first_row, left)) * threshold
            real -= target.real * cosine + target.imag * sine
            target.real += real * cosine
            target.imag += real * sine
        return (result if np.iscomplexobj(x) else result.real).reshape(x.shape)


def plain_axes(shape: Shape) -> tuple[int, ...]:
    """The axes of an image that came unnamed: all but a first one that counts sets of maps."""
    return tuple(range(len(shape) == 4 or (len(shape) > 1 and shape[0] <= 2), len(shape)))


def plane_axes(axes: tuple[int, ...], iteration: int) -> list[int]:
    """The one or two axes whose turn it is."""
    return [axis for n, axis in enumerate(axes) if len(axes) < 3 or n != iteration % 3]


def spread_shifts(first: int, count: int, size: int) -> np.ndarray:
    """(count, 2) shifts below `size`, from an endless sequence that covers them evenly."""
    return (np.outer(first + np.arange(count), _SHIFT_STRIDES) % 1 * size).astype(np.int64)
