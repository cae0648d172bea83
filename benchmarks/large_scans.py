"""Simulated volumes of any size, written to a .cfl a plane at a time.

The object is a sum of boxes and each coil's sensitivity a product over the axes, so k-space is a
sum of outer products and needs no 3-D transform.
"""

import sys
from pathlib import Path

import numpy as np

from l0dist.mri.masks import make_mask
from l0dist.mri.metrics import psnr
from l0dist.operators.fft import centred_fft

COILS = 8
#: That of the volume on which l0dist is compared with BART: 585 MB.
STANDARD = (188, 256, 190)
QUICK = (16, 48, 40)
_BOXES = 24
_NOISE = 0.01


def _factors(shape: tuple[int, ...]) -> list[np.ndarray]:
    """For each axis, every coil's view of every box: (coil, box, position)."""
    generator = np.random.default_rng(0)
    angles = 2 * np.pi * np.arange(COILS) / COILS
    places = 0.4 * (-1.0) ** np.arange(COILS), np.cos(angles), np.sin(angles)
    factors = []
    for size, place in zip(shape, places, strict=True):
        position = np.linspace(-1, 1, size)
        centre = generator.uniform(-0.45, 0.45, (_BOXES, 1))
        half_width = generator.uniform(0.05, 0.35, (_BOXES, 1))
        centre[0], half_width[0] = 0, 0.8
        boxes = 0.6 * (np.abs(position - centre) < half_width)
        offset = position - place[:, None, None]
        factors.append(boxes * np.exp(-(offset**2) / 2 + 1j * place[:, None, None] * position))
    return factors


def write_volume(path: Path, shape: tuple[int, int, int]) -> None:
    """Six-fold undersampled in y and z, with the readout along x."""
    x, y, z = (centred_fft(factor, [2]).astype(np.complex64) for factor in _factors(shape))
    mask = make_mask(shape[1:], "variable-density", 6)
    generator = np.random.default_rng(1)
    with path.open("wb") as file:
        for coil, index in np.ndindex(COILS, shape[2]):
            rows = mask[:, index]
            lines = (y[coil][:, rows].T * z[coil, :, index]) @ x[coil]
            noise = generator.standard_normal((len(lines), 2 * shape[0]), np.float32)
            plane = np.zeros(shape[1::-1], np.complex64)
            plane[rows] = lines + noise.view(np.complex64) * np.float32(_NOISE / np.sqrt(2))
            file.write(plane.data)
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, shape))} {COILS}\n")


def quality(path: Path, shape: tuple[int, int, int]) -> float:
    """The PSNR of the middle cut across an image's planes."""
    x, y, z = _factors(shape)
    middle = shape[2] // 2
    truth = np.linalg.norm((x * z[:, :, middle, None]).transpose(0, 2, 1) @ y, axis=0)
    image = np.memmap(path, np.complex64, "r", shape=shape, order="F")
    return psnr(image[:, :, middle], truth)


def recon_command(source: Path, output: Path, *flags: object) -> list[object]:
    return [sys.executable, "-m", "l0dist", "recon", source, output, "--overwrite", *flags]
