"""How a simulated scan samples k-space: a pattern laid over named axes, and the noise."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from l0dist.errors import InputError, unknown_name
from l0dist.mri import masks
from l0dist.mri.axes import arranged, series_axis
from l0dist.mri.masks import checked_count, seeded
from l0dist.mri.scan import Scan

#: These differ from frame to frame. Those of `make_mask` are the same in every frame.
SERIES_PATTERNS = ("kt-lines", "interleaved", "golden-angle")
NOISE_STREAM = 1
#: The order in which masks and phantoms have their axes.
GRID = ("z", "y", "x")


def is_off_grid(pattern: str, spokes: int | None) -> bool:
    if pattern not in (known := [*masks.PATTERNS, *SERIES_PATTERNS]):
        raise unknown_name("pattern", pattern, known)
    if spokes is not None and pattern != "golden-angle":
        raise InputError(f"spokes are counted only for the pattern golden-angle, not {pattern}")
    return pattern == "golden-angle"


def mask_for(
    sizes: Mapping[str, int], grid: list[str], pattern: str, rate: float, seed: int, centre: int
) -> np.ndarray:
    """A mask with the axes of `sizes`."""
    shape = [sizes[axis] for axis in grid]
    if pattern in masks.PATTERNS:
        return arranged(masks.make_mask(shape, pattern, rate, seed, centre), grid, list(sizes))
    series = series_axis(sizes)
    if series is None or len(grid) < 2:
        raise InputError(f"the pattern {pattern} needs a series: name its frame axis with --axes")
    if pattern == "interleaved":
        mask = masks.interleaved_lines(shape, sizes[series], rate)
    else:
        mask = masks.kt_lines(shape, sizes[series], rate, seed, centre)
    return arranged(mask, [series, *grid], list(sizes))


def along_spokes(
    seen: np.ndarray,
    axes: Sequence[str],
    rate: float,
    spokes: int | None,
    deviation: float,
    seed: int,
) -> Scan:
    """Golden-angle samples of the coils' images."""
    from l0dist.operators.nufft import NonUniformFourier

    sizes = dict(zip(axes, seen.shape, strict=True))
    grid = [axis for axis in GRID if sizes.get(axis, 1) > 1]
    if grid != ["y", "x"]:
        raise InputError(f"golden-angle spokes need slices with axes y,x, not {','.join(grid)}")
    shape = sizes["y"], sizes["x"]
    if spokes is None:
        spokes = max(1, round(math.pi / 2 * max(shape) * masks.share_kept(rate)))
    series = series_axis(sizes) or ""
    points = masks.golden_angle_spokes(shape, sizes.get(series, 1), checked_count(spokes, "spokes"))
    batch = [axis for axis in axes if axis not in (*GRID, "coil")]
    seen = arranged(seen, axes, (*batch, "coil", "x", "y"))
    kspace = np.empty((*seen.shape[:-2], *points.shape[1:3]), np.complex64)
    generator = seeded(seed, NOISE_STREAM)
    for index in np.ndindex(seen.shape[:-3]):
        path = points[index[batch.index(series)] if series else 0].reshape(-1, 2)
        samples = NonUniformFourier(path, seen.shape[-2:], seen.shape[-3]).forward(seen[index])
        noisy = samples.ravel() + complex_noise(samples.size, deviation, generator)
        kspace[index] = noisy.reshape(kspace.shape[-3:])
    names = (*batch, "coil", "shot", "sample")
    points = arranged(points, (series, "shot", "sample", "coordinate"), (*names, "coordinate"))
    return Scan(kspace, names, trajectory=points, matrix={"x": shape[1], "y": shape[0]})


def complex_noise(count: int, deviation: float, generator: np.random.Generator) -> np.ndarray:
    parts = generator.standard_normal(2 * count, np.float32)
    return parts.view(np.complex64) * np.float32(deviation / math.sqrt(2))
