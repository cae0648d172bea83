"""Coil sensitivities, alone and followed by Cartesian sampling."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from l0dist.errors import InputError
from l0dist.operators.base import Operator, floating
from l0dist.operators.compiled import kernel
from l0dist.operators.fourier import PartialFourier


class Coils(Operator):
    """Multiplication by coil sensitivities: from images ``(set, *grid)`` to ``(coil, *grid)``.

    Args:
        maps: The sensitivities, ``(set, coil, *grid)``. Most scans have one set.

    Example:
        >>> l0dist.operators.Coils(np.ones((1, 4, 16, 16)))
        Coils((1, 16, 16) -> (4, 16, 16))
    """

    is_complex = True

    def __init__(self, maps: ArrayLike) -> None:
        given = np.asarray(maps)
        if given.ndim < 3:
            raise InputError(f"coil maps have the shape (set, coil, *grid), not {given.shape}")
        self.maps = np.ascontiguousarray(given, np.result_type(floating(given.dtype), np.complex64))
        sets, coils, *grid = self.maps.shape
        self.input_shape, self.output_shape = (sets, *grid), (coils, *grid)

    def forward(self, x: np.ndarray) -> np.ndarray:
        x = self.as_complex(x)
        result = np.empty(self.output_shape, x.dtype)
        for coil, image in enumerate(result):
            self.spread(x, coil, image)
        return result

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        y = self.as_complex(y)
        result = np.zeros(self.input_shape, y.dtype)
        for coil, image in enumerate(y):
            self.gather(image, coil, result)
        return result

    def as_complex(self, array: np.ndarray) -> np.ndarray:
        """The array, contiguous and complex, as the compiled loops need it.

        :meta private:
        """
        return np.ascontiguousarray(array, self.input_dtype(array.dtype))

    def spread(self, x: np.ndarray, coil: int, target: np.ndarray) -> None:
        """Write what one coil sees of x into `target`.

        :meta private:
        """
        _spread(self._flat_maps, coil, x.reshape(len(x), -1), target.reshape(-1))

    def gather(self, image: np.ndarray, coil: int, total: np.ndarray) -> None:
        """Add one coil's part of the adjoint to `total`.

        :meta private:
        """
        _gather(self._flat_maps, coil, image.reshape(-1), total.reshape(len(total), -1))

    @property
    def _flat_maps(self) -> np.ndarray:
        return self.maps.reshape(*self.maps.shape[:2], -1)

    def column_norms(self) -> np.ndarray:
        return np.linalg.norm(self.maps, axis=1)

    def norm_bound(self) -> float:
        # Gershgorin's bound on each pixel's Gram matrix: exact for orthogonal sets.
        rows = (sum(np.abs(_overlap(one, other)) for other in self.maps) for one in self.maps)
        return float(np.sqrt(max(np.max(row) for row in rows)))


class Sense(Operator):
    """The SENSE model of a Cartesian scan: coil sensitivities, a centred unitary FFT, and a mask.

    It maps images ``(set, *grid)`` to k-space ``(coil, *grid)``, one coil at a time.

    Args:
        maps: The sensitivities, ``(set, coil, *grid)``. Most scans have one set.
        mask: 1 where a sample was measured and 0 elsewhere, in the grid's shape.

    Example:
        >>> A = l0dist.operators.Sense(np.ones((1, 4, 16, 16)), np.eye(16))
        >>> (A @ np.ones((1, 16, 16))).shape, A.measurement_count
        ((4, 16, 16), 64)
    """

    is_complex = True

    def __init__(self, maps: ArrayLike, mask: ArrayLike) -> None:
        self.coils, self.fourier = Coils(maps), PartialFourier(mask)
        self.maps, self.mask = self.coils.maps, self.fourier.mask
        if self.maps.shape[2:] != self.mask.shape:
            raise InputError(f"coil maps {self.maps.shape} do not fit a mask of {self.mask.shape}")
        self.input_shape, self.output_shape = self.coils.input_shape, self.coils.output_shape
        single = self.maps.shape[:2] == (1, 1)
        self.orthonormal_rows = single and bool((np.abs(self.maps) == 1).all())

    def forward(self, x: np.ndarray) -> np.ndarray:
        result = self.coils.forward(x)
        for image in result:
            image[...] = self.fourier.forward(image)
        return result

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        result = np.zeros(self.input_shape, self.input_dtype(y.dtype))
        for coil, kspace in enumerate(y):
            self.coils.gather(self.fourier.adjoint(kspace), coil, result)
        return result

    def normal(self, x: np.ndarray) -> np.ndarray:
        x = self.coils.as_complex(x)
        planned = self.fourier.convolution_plan(x.dtype)
        result = np.zeros_like(x)
        for coil in range(self.output_shape[0]):
            self.coils.spread(x, coil, planned.buffer)
            self.fourier.convolve(planned)
            self.coils.gather(planned.buffer, coil, result)
        result *= 1 / planned.points
        return result

    def column_norms(self) -> np.ndarray:
        return self.coils.column_norms() * self.fourier.column_norms()

    def norm_bound(self) -> float:
        return self.coils.norm_bound()

    @property
    def measurement_count(self) -> int:
        return self.output_shape[0] * self.fourier.measurement_count


def _overlap(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.asarray(sum(a.conj() * b for a, b in zip(one, other, strict=True)))


@kernel
def _spread(maps: np.ndarray, coil: int, x: np.ndarray, target: np.ndarray) -> None:
    weights, image = maps[0, coil], x[0]
    for pixel in range(target.size):
        target[pixel] = weights[pixel] * image[pixel]
    for extra in range(1, len(x)):
        weights, image = maps[extra, coil], x[extra]
        for pixel in range(target.size):
            target[pixel] += weights[pixel] * image[pixel]


@kernel
def _gather(maps: np.ndarray, coil: int, image: np.ndarray, total: np.ndarray) -> None:
    for number in range(len(total)):
        weights, sums = maps[number, coil], total[number]
        for pixel in range(image.size):
            sums[pixel] += weights[pixel].conjugate() * image[pixel]


@kernel
def add_conjugate_product(first: np.ndarray, second: np.ndarray, total: np.ndarray) -> None:
    """total += conj(first) · second, for flat arrays."""
    for pixel in range(len(total)):
        total[pixel] += first[pixel].conjugate() * second[pixel]
