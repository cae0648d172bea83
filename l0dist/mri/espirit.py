"""ESPIRiT coil maps (Uecker et al., MRM 71:990, 2014), solved on a coarse grid and interpolated."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

P = dict(kernel=6, cut=1e-3, noisecut=1.0, coarse=32, crop=0.8, soft=0.05)


def pixel_operator(region: np.ndarray, noise: float) -> np.ndarray:
    """(coil, coil, *lags): the Fourier series of the matrix whose top eigenvectors are the maps."""
    coils, dimensions = len(region), region.ndim - 1
    widest = P["kernel"] if dimensions < 3 else 4
    kernel = tuple(min(widest, max(1, (size + 1) // 2 - (size > 6))) for size in region.shape[1:])
    windows = sliding_window_view(region, kernel, tuple(range(1, region.ndim)))
    patches = np.moveaxis(windows, 0, dimensions).reshape(-1, coils * math.prod(kernel))
    power, basis = np.linalg.eigh(patches.T @ patches.conj())
    noise_edge = noise**2 * sum(map(math.sqrt, patches.shape)) ** 2
    signal = basis[:, power > max(P["cut"] * power[-1], P["noisecut"] * noise_edge)]
    projector = (signal @ signal.conj().T).reshape(coils, *kernel, coils, *kernel)
    series = np.zeros((coils, *(2 * size - 1 for size in kernel), coils), np.complex64)
    for offset in np.ndindex(kernel):
        lags = (slice(n - 1 - at, 2 * n - 1 - at) for n, at in zip(kernel, offset, strict=True))
        series[(slice(None), *lags)] += projector[(..., *offset)]
    return np.moveaxis(series, -1, 1) / math.prod(kernel)


def evaluate(series: np.ndarray, positions: list[np.ndarray]) -> np.ndarray:
    """(*positions, coil, coil); positions are fractions of the field of view from its centre."""
    values = np.moveaxis(series, (0, 1), (-2, -1))
    for axis, where in enumerate(positions):
        lags = np.arange(values.shape[axis]) - values.shape[axis] // 2
        waves = np.exp(2j * np.pi * np.outer(where, lags)).astype(np.complex64)
        values = np.moveaxis(np.tensordot(waves, values, (1, axis)), 0, axis)
    return np.ascontiguousarray(values)


def positions_of(size: int) -> np.ndarray:
    return (np.arange(size) - size // 2) / size


def espirit(series: np.ndarray, positions: list[np.ndarray], sets: int) -> np.ndarray:
    """Maps (set, coil, *positions) of unit norm, fading to zero where there is no object."""
    if sets > 1:
        values, vectors = np.linalg.eigh(evaluate(series, positions))
        maps = vectors[..., : -sets - 1 : -1] * _support(values[..., None, : -sets - 1 : -1])
        return np.ascontiguousarray(np.moveaxis(maps, (-1, -2), (0, 1)))
    coarse = [_coarse(fine) for fine in positions]
    value, vector = _top_eigenpair(evaluate(series, coarse))
    vector = np.moveaxis(vector, -1, 0)
    for axis in reversed(range(len(positions))):
        weights = _cubic_weights(coarse[axis], positions[axis])
        value = _along(weights, value, axis)
        vector = _along(weights, _smooth_phase(vector, axis + 1), axis + 1)
    vector *= _support(value) / np.maximum(coil_norm(vector), 1e-12)
    return vector[None]


def coil_norm(images: np.ndarray) -> np.ndarray:
    """The root sum of squares over the first axis."""
    return np.sqrt(sum(image.real**2 + image.imag**2 for image in images))


def _support(eigenvalue: np.ndarray) -> np.ndarray:
    return np.clip((eigenvalue - P["crop"]) / P["soft"] + 0.5, 0, 1).astype(np.float32)


def _top_eigenpair(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By repeated squaring, which for many small matrices is far quicker than LAPACK."""
    power = matrices
    for _ in range(6):
        trace = np.einsum("...ii->...", power).real[..., None, None]
        power = power * (1 / np.maximum(trace, 1e-12))
        power = power @ power
    best = np.einsum("...ii->...i", power).real.argmax(axis=-1)
    vector = np.take_along_axis(power, best[..., None, None], axis=-1)[..., 0]
    vector /= np.maximum(np.linalg.norm(vector, axis=-1, keepdims=True), 1e-12)
    return np.vecdot(vector, (matrices @ vector[..., None])[..., 0]).real, vector


def _coarse(fine: np.ndarray) -> np.ndarray:
    """Nodes of one lattice for the whole field of view, with a margin for the cubic."""
    n = P["coarse"]
    return np.arange(math.floor(fine[0] * n) - 1, math.floor(fine[-1] * n) + 3) / n


def _cubic_weights(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Keys' cubic convolution."""
    d = np.abs(fine[:, None] - coarse) * P["coarse"]
    near, far = (1.5 * d - 2.5) * d**2 + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2
    return np.where(d <= 1, near, np.where(d < 2, far, 0)).astype(np.float32)


def _along(weights: np.ndarray, array: np.ndarray, axis: int) -> np.ndarray:
    stacked = np.ascontiguousarray(array).reshape(*array.shape[: axis + 1], -1)
    result = (weights @ stacked.view(np.float32)).view(array.dtype)
    return result.reshape(*array.shape[:axis], len(weights), *array.shape[axis + 1 :])


def _smooth_phase(vectors: np.ndarray, axis: int) -> np.ndarray:
    """An eigenvector's phase is arbitrary; turn each to match the one before it on this axis."""
    overlap = (np.roll(vectors, 1, axis) * vectors.conj()).sum(axis=0, keepdims=True)
    return vectors * np.exp(1j * np.cumsum(np.angle(overlap), axis=axis))
