"""Column norms of an operator that can only be applied."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from l0dist.operators.algebra import Composition, Counted
from l0dist.operators.base import Operator, Shape
from l0dist.operators.fft import centred_fft
from l0dist.operators.fourier import PartialFourier
from l0dist.operators.wavelet import Band, Wavelet

# Up to this many applications are spent on exact norms.
_EXACT = 512
_FIRST_PROBES = 8
_ALL_PROBES = 128


def probe_column_norms(operator: Operator) -> np.ndarray | float:
    """Exact for a small operator; else one value for each wavelet sub-band; else an estimate."""
    rows, columns = operator.shape
    bands = getattr(operator, "bands", None)
    if columns <= min(rows, _EXACT):
        return _by_columns(operator)
    if rows <= _EXACT:
        return _by_rows(operator)
    if bands:
        return fill_bands(bands, band_norms(operator, bands), operator.input_shape)
    return _sketch(operator)


def band_norms(operator: Operator, bands: Sequence[Band]) -> list[float]:
    """A typical column norm for each band.

    Under a Fourier mask the columns of a band are shifts of one another, so the middle one speaks
    for all. Under coil maps it may lie where the maps vanish, so the band's root mean square,
    measured with random signs, replaces it if that is much larger.
    """
    if (known := separable_band_norms(operator)) is not None:
        return known
    norms = []
    scattered = None if operator.orthonormal_rows else signs(0, operator.input_shape, 0)
    for band in bands:
        probe = np.zeros(operator.input_shape, _probe_dtype(operator))
        probe.flat[band_middle(band, probe.shape)] = 1
        norm = _norm(operator.forward(probe))
        if scattered is not None:
            probe[band] = scattered[band]
            typical = _norm(operator.forward(probe)) / math.sqrt(probe[band].size)
            norm = norm if norm > 0.7 * typical else typical
        norms.append(norm)
    return without_rounding(norms)


def separable_band_norms(operator: Operator | None) -> list[float] | None:
    """Those of a Fourier mask over wavelets, with no probe; None for any other operator.

    Such a column is a product of one 1-D wavelet for each axis, and so is its power spectrum.
    """
    if isinstance(operator, Counted):
        operator = operator.operator
    if not isinstance(operator, Composition):
        return None
    fourier, wavelet = operator.outer, operator.inner
    if not (isinstance(fourier, PartialFourier) and isinstance(wavelet, Wavelet)):
        return None
    return without_rounding(np.sqrt(band_powers(band_spectra(wavelet), fourier.mask)).tolist())


def band_spectra(wavelet: Wavelet) -> list[np.ndarray]:
    return [_power_spectra(wavelet, axis) for axis in range(len(wavelet.input_shape))]


def band_powers(spectra: Sequence[np.ndarray], mask: np.ndarray) -> np.ndarray:
    """How much of each band's power a mask keeps. Parts of a mask, with their spectra, add up."""
    # In parts, since the product turns its share of the mask into floats.
    flat = mask.reshape(len(mask), -1)
    parts = np.array_split(flat, min(1 + flat.size // 2**20, flat.shape[1]), axis=1)
    power = np.hstack([spectra[0] @ part for part in parts]).reshape(-1, *mask.shape[1:])
    for spectrum in spectra[1:]:
        power = np.einsum("bi,bi...->b...", spectrum, power)
    return power


def _power_spectra(wavelet: Wavelet, axis: int) -> np.ndarray:
    """(band, frequency): of the factor along this axis of each band's middle column."""
    size, lines = wavelet.input_shape[axis], []
    for band in wavelet.bands:
        levels = band[axis].step.bit_length() - 1 if axis in wavelet.axes else 0
        middle = _unit((size,), band_middle((band[axis],), (size,)), float)
        lines.append(Wavelet(size, wavelet.name, levels).forward(middle))
    return np.abs(centred_fft(np.array(lines), [1])) ** 2


def without_rounding(norms: list[float]) -> list[float]:
    """What is left of a band that the mask misses altogether is rounding error."""
    return [norm if norm > 1e-6 * max(norms) else 0.0 for norm in norms]


def band_middle(band: Band, shape: Shape) -> int:
    """The flat index of the coefficient that stands for a band."""
    spans = [range(size)[part] for part, size in zip(band, shape, strict=True)]
    return int(np.ravel_multi_index([span[(len(span) - 1) // 2] for span in spans], shape))


def fill_bands(bands: Sequence[Band], values: Sequence[float], shape: Shape) -> np.ndarray:
    """An array with each band's value at its coefficients."""
    result = np.empty(shape, np.float32 if math.prod(shape) > 2**20 else np.float64)
    for band, value in zip(bands, values, strict=True):
        result[band] = value
    return result


def signs(first: int, shape: Shape, seed: int) -> np.ndarray:
    """±1 with no pattern, from the flat index alone, so that blocks agree with the whole."""
    mixed = np.arange(first, first + math.prod(shape), dtype=np.uint64)
    mixed += np.uint64((seed + 1) << 40)
    for _ in range(3):
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return np.where(mixed.view(np.int64) < 0, np.float32(-1), np.float32(1)).reshape(shape)


def _by_columns(operator: Operator) -> np.ndarray:
    shape, dtype = operator.input_shape, operator.input_dtype(float)
    norms = [_norm(operator.forward(_unit(shape, at, dtype))) for at in range(operator.shape[1])]
    return np.reshape(norms, shape)


def _by_rows(operator: Operator) -> np.ndarray:
    dtype = complex if operator.is_complex else float
    # The adjoint for a real unknown keeps only the real part of a row.
    phases = (1, 1j) if operator.real_input else (1,)
    rows = (
        operator.adjoint(phase * _unit(operator.output_shape, at, dtype))
        for at in range(operator.shape[0])
        for phase in phases
    )
    return np.sqrt(sum(np.abs(row) ** 2 for row in rows))


def _sketch(operator: Operator) -> np.ndarray | float:
    """From E|Aᴴz|² for random z: to about 6%, or one number if the columns look alike."""
    seeds = itertools.count()

    def sample() -> np.ndarray:
        probe = signs(0, operator.output_shape, next(seeds)).astype(float)
        if operator.is_complex:
            probe = probe + 1j * signs(0, operator.output_shape, next(seeds))
            probe /= 1 if operator.real_input else math.sqrt(2)
        return np.abs(operator.adjoint(probe)) ** 2

    halves = [_mean(sample, _FIRST_PROBES // 2) for _ in range(2)]
    squares = (halves[0] + halves[1]) / 2
    if _alike(*halves):
        return math.sqrt(squares.mean())
    share = _FIRST_PROBES / _ALL_PROBES
    return np.sqrt(share * squares + (1 - share) * _mean(sample, _ALL_PROBES - _FIRST_PROBES))


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two independent estimates share no pattern, and no column stands out in both."""
    mean = (first.mean() + second.mean()) / 2
    if not mean:
        return True
    first, second = first / mean, second / mean
    shared = np.mean((first - 1) * (second - 1))
    both = (first + second) / 2
    return bool(shared < 0.02 + 1.5 / math.sqrt(both.size) and 3e-3 < both.min() <= both.max() < 9)


def _mean(sample: Callable[[], np.ndarray], count: int) -> np.ndarray:
    return sum((sample() for _ in range(count - 1)), sample()) / count


def _probe_dtype(operator: Operator) -> np.dtype:
    return operator.input_dtype(np.float32 if operator.shape[1] > 2**20 else np.float64)


def _unit(shape: Shape, index: int, dtype: np.dtype | type) -> np.ndarray:
    vector = np.zeros(shape, dtype)
    vector.flat[index] = 1
    return vector


def _norm(vector: np.ndarray) -> float:
    return math.sqrt(np.square(np.abs(vector), dtype=float).sum())
