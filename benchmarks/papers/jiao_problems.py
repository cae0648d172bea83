"""The test problems of Jiao, Jin and Lu (2015), Section 4."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from l0dist.mri.masks import radial_lines
from l0dist.mri.phantoms import shepp_logan
from l0dist.operators import PartialDCT, PartialFourier, Wavelet, as_operator
from l0dist.solvers.least_squares.conjugate_gradients import least_squares


@dataclass(frozen=True)
class Instance:
    operator: Any
    data: np.ndarray
    truth: np.ndarray
    noise_norm: float
    #: From coefficients to the signal, where they differ.
    basis: Wavelet | None = None

    @property
    def sparsity(self) -> int:
        return int(np.count_nonzero(self.truth))

    def error(self, x: np.ndarray) -> float:
        return float(np.linalg.norm(x - self.truth) / np.linalg.norm(self.truth))

    def has_support_of(self, x: np.ndarray) -> bool:
        return np.array_equal(x != 0, self.truth != 0)

    def psnr(self, x: np.ndarray) -> float:
        assert self.basis
        signal, found = self.basis @ self.truth, self.basis @ x
        return float(10 * np.log10(np.abs(signal).max() ** 2 / np.mean(abs(found - signal) ** 2)))

    def oracle(self) -> np.ndarray:
        """Least squares on the true support."""
        operator = as_operator(self.operator)
        return least_squares(operator, self.data, self.truth != 0, tolerance=1e-10).x


def dense(
    kind: str, rows: int, columns: int, sparsity: int, span: float, sigma: float, seed: int = 0
) -> Instance:
    """A Gaussian or Bernoulli matrix with unit columns; `span` is the dynamic range."""
    generator = np.random.default_rng(seed)
    matrix = generator.standard_normal((rows, columns))
    if kind == "bernoulli":
        np.sign(matrix, out=matrix)
    matrix /= np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    return _measured(matrix, _spikes(columns, sparsity, span, generator), sigma, generator)


def partial_dct(
    columns: int, sparsity: int | None = None, span: float = 100, sigma: float = 0.01, seed: int = 0
) -> Instance:
    """Table 4.3. Its errors are those of orthonormal rows, whose columns have norm ½."""
    generator = np.random.default_rng(seed)
    rows = np.sort(generator.choice(columns, columns // 4, replace=False))
    truth = _spikes(columns, sparsity or rows.size // 3, span, generator)
    return _measured(PartialDCT(columns, rows), truth, sigma, generator)


def piecewise_constant(seed: int = 0) -> Instance:
    """Table 4.4's sizes and noise, on a signal of our own with 247 Haar coefficients."""
    generator = np.random.default_rng(seed)
    basis = Wavelet((1024,), "haar", levels=2)
    while True:
        edges = np.sort(generator.choice(1024, 16, replace=False))
        heights = generator.uniform(-1, 1, 17) * (generator.random(17) < 0.85)
        truth = _cleaned(basis.H @ heights[np.searchsorted(edges, np.arange(1024))])
        if np.count_nonzero(truth) == 247:
            break
    # The coarse band is nearly full, so sparsity cannot stand in for the 17 lowest frequencies.
    mask = np.insert(generator.permutation(1007) < 648, 504, np.ones(17, bool))
    return _scanned(mask, basis, truth, 1e-4, generator)


def phantom(size: int = 512, lines: int = 60, seed: int = 0) -> Instance:
    """Table 4.5: Shepp–Logan in four Haar levels, from radial lines."""
    basis = Wavelet((size, size), "haar", levels=4)
    truth = _cleaned(basis.H @ shepp_logan((size, size)).astype(float))
    mask = radial_lines((size, size), lines)
    return _scanned(mask, basis, truth, 1e-3, np.random.default_rng(seed))


def _spikes(size: int, count: int, span: float, generator: np.random.Generator) -> np.ndarray:
    truth = np.zeros(size)
    values = span ** generator.random(count) * generator.choice([-1, 1], count)
    truth[generator.choice(size, count, replace=False)] = values
    return truth


def _cleaned(coefficients: np.ndarray) -> np.ndarray:
    return np.where(np.abs(coefficients) > 1e-6, coefficients, 0)


def _measured(
    operator: Any, truth: np.ndarray, sigma: float, generator: np.random.Generator
) -> Instance:
    noise = sigma * generator.standard_normal(operator.shape[0])
    return Instance(operator, operator @ truth + noise, truth, float(np.linalg.norm(noise)))


def _scanned(
    mask: np.ndarray, basis: Wavelet, truth: np.ndarray, sigma: float, generator: Any
) -> Instance:
    operator = PartialFourier(mask, real=True) @ basis
    real, imaginary = generator.standard_normal((2, *mask.shape))
    noise = sigma / np.sqrt(2) * (real + 1j * imaginary) * mask
    return Instance(operator, operator @ truth + noise, truth, float(np.linalg.norm(noise)), basis)
