"""Large scans off the grid, written as BART's files: a 3-D radial head, and a stack of stars."""

from pathlib import Path

import nibabel
import numpy as np

from benchmarks.cases import sample_data
from l0dist.mri.coils.centre import centre_box
from l0dist.mri.phantoms import enhancing
from l0dist.mri.simulated_sampling import complex_noise
from l0dist.mri.simulation import coil_maps
from l0dist.operators.fft import centred_fft
from l0dist.operators.nufft import NonUniformFourier

NOISE = 0.01


def save(folder: Path, stem: str, reversed_array: np.ndarray) -> None:
    """An array whose axes are BART's in reverse, which is the order that a .cfl holds."""
    _write_header(folder, stem, reversed_array.shape[::-1])
    reversed_array.astype(np.complex64).tofile(folder / f"{stem}.cfl")


def _write_header(folder: Path, stem: str, shape: tuple[int, ...]) -> None:
    (folder / f"{stem}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, shape))}\n")


def write_volume(folder: Path, side: int, coils: int = 8) -> np.ndarray:
    """k, t, w and maps of a real head, on a fifth of the spokes that it needs. Return the truth."""
    head = nibabel.load(sample_data() / "niivue/chris_t1.nii.gz").get_fdata(dtype=np.float32)
    cube = np.zeros((max(head.shape),) * 3, np.float32)
    cube[centre_box(cube.shape, head.shape)] = head
    spectrum = centred_fft(cube, range(3))[centre_box(cube.shape, (side,) * 3)]
    truth = np.abs(centred_fft(spectrum, range(3), inverse=True))
    truth /= truth.max()

    number = np.arange(side**2 // 3)  # A spiral from the pole to the equator.
    height, around = 1 - (number + 0.5) / len(number), np.exp(1j * np.pi * (3 - 5**0.5) * number)
    around *= np.sqrt(1 - height**2)
    radii = np.arange(2 * side) / 2 - side / 2
    points = np.stack([around.real, around.imag, height], -1)[:, None] * radii[:, None]
    maps, generator = coil_maps(truth.shape, coils), np.random.default_rng(0)
    fourier = NonUniformFourier(points.reshape(-1, 3), truth.shape)
    kspace = np.stack([fourier.forward((one * truth)[None])[0] for one in maps])
    kspace += complex_noise(kspace.size, NOISE, generator).reshape(kspace.shape)
    save(folder, "k", kspace.reshape(coils, *points.shape[:2], 1))
    save(folder, "t", points)
    save(folder, "maps", maps.transpose(0, 3, 2, 1))
    # The square root of the cells that a sample stands for, which is at most one.
    cells = np.pi * np.maximum(radii**2, 0.25) / len(number)
    save(
        folder, "w", np.broadcast_to(np.sqrt(np.minimum(cells, 1))[:, None], (*points.shape[:2], 1))
    )
    return truth


class Stack:
    """A golden-angle stack of stars through an enhancing phantom that narrows towards its ends."""

    def __init__(self, partitions: int, coils: int, frames: int, spokes: int, side: int) -> None:
        self.partitions, self.coils, self.frames, self.spokes = partitions, coils, frames, spokes
        self.grid = side, side
        angles = np.arange(frames * spokes) * np.pi * (5**0.5 - 1) / 2
        points = np.outer(np.exp(1j * angles), np.arange(2 * side) / 2 - side / 2)
        #: (frame, spoke, sample, 2)
        self.points = np.stack([points.real, points.imag], -1).reshape(frames, spokes, -1, 2)
        self.maps = coil_maps(self.grid, coils)

    def truth(self, plane: int) -> np.ndarray:
        """(frame, x, y)"""
        size = 2 * round(self.grid[0] * (0.5 - 0.4 * (plane / self.partitions - 0.5) ** 2))
        images = np.zeros((self.frames, *self.grid), np.float32)
        images[:, *centre_box(self.grid, (size, size))] = enhancing((size, size), self.frames)
        return images / images.max()

    def samples(self, plane: int) -> np.ndarray:
        """(frame, coil, spoke, sample), with noise."""
        kspace = np.stack(
            [
                NonUniformFourier(at.reshape(-1, 2), self.grid, self.coils).forward(self.maps * x)
                for at, x in zip(self.points, self.truth(plane), strict=True)
            ]
        )
        kspace += complex_noise(kspace.size, NOISE, np.random.default_rng(plane)).reshape(
            kspace.shape
        )
        return kspace.reshape(self.frames, self.coils, *self.points.shape[1:3])

    def write(self, folder: Path) -> None:
        """k.npy as (coil, z, shot, sample), and t.npy."""
        shape = self.coils, self.partitions, self.frames * self.spokes, self.points.shape[2]
        kspace = np.lib.format.open_memmap(folder / "k.npy", "w+", np.complex64, shape)
        for plane in range(self.partitions):
            kspace[:, plane] = self.samples(plane).swapaxes(0, 1).reshape(kspace[:, 0].shape)
        for coil in kspace:
            coil[...] = centred_fft(coil, [0])
        kspace.flush()
        np.save(folder / "t.npy", self.points.reshape(*shape[2:], 2).astype(np.float32))
