"""Made-up heads, their slices and frames, and exact samples of them off the grid."""

import numpy as np

import l0dist
from tests.formats.making import centred_fft


def head(shape, coils=4):
    """(coil, *shape) images: a ball with smaller ones inside, seen by coils on a ring."""
    generator = np.random.default_rng(1)
    points = np.stack(np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij"), -1)
    image = 1.0 * (np.linalg.norm(points, axis=-1) < 0.8)
    for centre in generator.uniform(-0.45, 0.45, (20, len(shape))):
        image += generator.uniform(0.3, 1) * (np.linalg.norm(points - centre, axis=-1) < 0.2)
    ring = 1.6 * np.exp(2j * np.pi * np.arange(coils) / coils).reshape(-1, *[1] * len(shape))
    return (image / (points[..., 0] + 1j * points[..., 1] - ring)).astype(np.complex64)


def beating(frames, size=64, coils=4):
    """(frame, coil, size, size) images in which one small disc swells."""
    y, x = np.ogrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    discs = np.hypot(x - 0.1, y) < np.linspace(0.1, 0.25, frames)[:, None, None, None]
    return (head((size, size), coils) * (1 + discs)).astype(np.complex64)


def on_grid(images, deviation=0.002):
    noise = np.random.default_rng(0).standard_normal((*images.shape, 2)) @ [1, 1j]
    return (centred_fft(images, (-2, -1)) + deviation * noise).astype(np.complex64)


def spokes(angles, samples, size):
    """(*angles, sample, 2) in cycles per field of view."""
    radii = (np.arange(samples) - samples // 2) * size / samples
    return radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], -1)[..., None, :]


def golden(count):
    return np.arange(count) * np.pi * (np.sqrt(5) - 1) / 2


def along(images, points):
    """(..., *points) from images (..., x, y), by the sums that define them."""
    waves = [
        np.exp(-2j * np.pi * np.outer(points[..., i], np.arange(n) - n // 2) / n)
        for i, n in enumerate(images.shape[-2:])
    ]
    samples = ((waves[0] @ images) * waves[1]).sum(axis=-1) / np.sqrt(np.prod(images.shape[-2:]))
    return samples.reshape(*images.shape[:-2], *points.shape[:-1]).astype(np.complex64)


def read_saved(folder, array, **options):
    np.save(folder / "scan.npy", array)
    return l0dist.read(folder / "scan.npy", **options)


def warnings_of(scan):
    return [note for note in scan.notes if note.startswith("warning")]
