"""ESPIRiT coil maps (Uecker et al., MRM 71:990, 2014), solved on a coarse grid and interpolated.

ESPIRiT cuts the calibration matrix's singular values into signal and null space. Here each
direction counts as null to the degree floor / (power + floor), which needs no cut-off and works
with smaller kernels. The maps are then the lowest eigenvectors of a small matrix at each pixel.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from l0dist.mri.coils.centre import blurred_images, centre_box

# Nodes across the field of view. Maps are smooth: 64 gains under 0.05 dB.
_COARSE = 32
# Directions weaker than this share of the total power count as null even without noise.
_FLOOR = 3e-7
# A pixel whose second eigenvalue is below the first figure holds two objects, folded onto each
# other. The second set of maps fades out between the other two, to leave a margin.
_FOLDED, _FADE_FROM, _FADE_TO = 0.003, 0.02, 0.05


def patch_matrix(region: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
    """A row for each window of a (coil, *box) region, and the windows' shape."""
    coils, dimensions = len(region), region.ndim - 1
    # Fewer coils need a wider kernel to leave a null space.
    widest = 6 if coils <= 3 else 5 if coils <= 5 else 4
    if dimensions == 3:
        # A volume has windows to spare, and all of them would fill a small worker.
        widest -= 1
        sizes = tuple(min(size, 16) for size in region.shape[1:])
        region = region[(slice(None), *centre_box(region.shape[1:], sizes))]
    kernel = tuple(max(1, min(widest, size // 2)) for size in region.shape[1:])
    windows = sliding_window_view(region, kernel, tuple(range(1, region.ndim)))
    return np.moveaxis(windows, 0, dimensions).reshape(-1, coils * math.prod(kernel)), kernel


def pixel_series(region: np.ndarray, noise: float) -> np.ndarray:
    """(*lags, coil, coil): the Fourier series of each pixel's matrix."""
    coils = len(region)
    patches, kernel = patch_matrix(region.astype(np.complex128))
    gram = patches.T @ patches.conj()
    floor = _FLOOR * np.trace(gram).real + len(patches) * noise**2 + 1e-300
    null = np.linalg.inv(gram / floor + np.eye(len(gram))).reshape(coils, *kernel, coils, *kernel)
    series = np.zeros((coils, *(2 * size - 1 for size in kernel), coils), complex)
    for offset in np.ndindex(kernel):
        lags = (slice(n - 1 - at, 2 * n - 1 - at) for n, at in zip(kernel, offset, strict=True))
        series[(slice(None), *lags)] += null[(..., *offset)]
    return (np.moveaxis(series, 0, -2) / math.prod(kernel)).astype(np.complex64)


def positions_of(size: int) -> np.ndarray:
    """Fractions of the field of view, from its centre."""
    return (np.arange(size) - size // 2) / size


def pixel_matrices(series: np.ndarray, positions: list[np.ndarray]) -> np.ndarray:
    """(*positions, coil, coil), with an eigenvalue near 0 for each object at a pixel."""
    values = series
    for axis, where in enumerate(positions):
        lags = np.arange(values.shape[axis]) - values.shape[axis] // 2
        values = along_axis(np.exp(2j * np.pi * np.outer(where, lags)), values, axis)
    return values


def one_set(series: np.ndarray, positions: list[np.ndarray]) -> np.ndarray:
    """Maps (1, coil, *positions) of unit norm and arbitrary phase."""
    coarse = [_coarse(fine) for fine in positions]
    vector = np.moveaxis(_at_each(_lowest_eigenvector, series, coarse), -1, 0)
    for axis in reversed(range(len(positions))):
        weights = _cubic_weights(coarse[axis], positions[axis])
        vector = along_axis(weights, _smooth_phase(vector, axis + 1), axis + 1)
    vector *= 1 / np.maximum(coil_norm(vector), 1e-12)
    return vector[None]


def two_sets(series: np.ndarray, positions: list[np.ndarray]) -> np.ndarray:
    """Maps (2, coil, *positions); the second fades to zero where nothing folds over.

    Where two objects overlap the pair can swap from one pixel to the next, so there each pixel
    is solved for itself.
    """
    coarse = [_coarse(fine) for fine in positions]
    second = _at_each(np.linalg.eigvalsh, series, coarse)[..., 1]
    for axis, fine in enumerate(positions):
        second = along_axis(_cubic_weights(coarse[axis], fine), second, axis).real
    first = one_set(series, positions)
    maps = np.concatenate([first, np.zeros_like(first)])
    for row, overlap in enumerate(second < _FADE_TO):
        matrices = pixel_matrices(series, [positions[0][row : row + 1], *positions[1:]])[0]
        values, vectors = np.linalg.eigh(matrices[overlap])
        vectors[..., 1] *= np.interp(values[..., 1:2], (_FADE_FROM, _FADE_TO), (1, 0))
        np.moveaxis(maps[:, :, row], (0, 1), (-1, -2))[overlap] = vectors[..., :2]
    return maps


def folded_share(region: np.ndarray, noise: float) -> float:
    """The share of a region's energy that only a second set of maps can explain."""
    if len(region) < 2:
        return 0.0
    positions = [positions_of(size) for size in region.shape[1:]]
    values, vectors = np.linalg.eigh(pixel_matrices(pixel_series(region, noise), positions))
    images = np.moveaxis(blurred_images(region), 0, -1)
    second = np.vecdot(vectors[..., 1], images)[values[..., 1] < _FOLDED]
    return float(np.linalg.norm(second) / max(float(np.linalg.norm(images)), 1e-30)) ** 2


def coil_norm(images: Iterable[np.ndarray]) -> np.ndarray:
    """The root sum of squares over the first axis."""
    return np.sqrt(sum(np.abs(image) ** 2 for image in images))


def _at_each(
    function: Callable[[np.ndarray], np.ndarray], series: np.ndarray, positions: list[np.ndarray]
) -> np.ndarray:
    """A function of every position's matrix; in a volume, of one plane's at a time."""
    first, *others = positions
    parts = np.split(first, len(first)) if len(others) == 2 else [first]
    return np.concatenate([function(pixel_matrices(series, [part, *others])) for part in parts])


def _lowest_eigenvector(matrices: np.ndarray) -> np.ndarray:
    """By squaring the inverse, which for many small matrices is far quicker than `eigh`."""
    power = np.linalg.inv(matrices + np.float32(1e-5) * np.eye(matrices.shape[-1], dtype="f4"))
    for _ in range(4):
        power *= 1 / np.einsum("...ii->...", power).real[..., None, None]
        power = power @ power
    best = np.einsum("...ii->...i", power).real.argmax(axis=-1)
    vector = np.take_along_axis(power, best[..., None, None], axis=-1)[..., 0]
    return vector / np.linalg.norm(vector, axis=-1, keepdims=True)


def _coarse(fine: np.ndarray) -> np.ndarray:
    """Nodes of one lattice for the whole field of view, with a margin for the cubic."""
    first, last = (math.floor(end * _COARSE) for end in (fine[0], fine[-1]))
    return np.arange(first - 1, last + 3) / _COARSE


def _cubic_weights(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Keys' cubic convolution."""
    d = np.abs(fine[:, None] - coarse) * _COARSE
    near, far = (1.5 * d - 2.5) * d**2 + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2
    return np.where(d <= 1, near, np.where(d < 2, far, 0))


def along_axis(matrix: np.ndarray, array: np.ndarray, axis: int) -> np.ndarray:
    stacked = np.ascontiguousarray(array).reshape(*array.shape[: axis + 1], -1)
    if axis == array.ndim - 1:
        result = stacked[..., 0] @ matrix.T.astype(np.complex64)
    else:
        result = matrix.astype(np.complex64) @ stacked
    return result.reshape(*array.shape[:axis], len(matrix), *array.shape[axis + 1 :])


def _smooth_phase(vectors: np.ndarray, axis: int) -> np.ndarray:
    """An eigenvector's phase is arbitrary; turn each to match the one before it on this axis."""
    overlap = (np.roll(vectors, 1, axis) * vectors.conj()).sum(axis=0, keepdims=True)
    return vectors * np.exp(1j * np.cumsum(np.angle(overlap), axis=axis))
