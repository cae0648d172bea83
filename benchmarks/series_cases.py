"""Series to judge on: real and simulated images under simulated coils, sampled anew in each frame.

The defaults were chosen on `TUNING`. Nothing was chosen on `HELD_OUT`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import scipy.io
import scipy.ndimage

from benchmarks.cases import sample_data
from l0dist.mri.masks import make_mask
from l0dist.mri.phantoms import beating, enhancing
from l0dist.mri.scan import Scan
from l0dist.mri.simulation import coil_maps
from l0dist.operators.fft import centred_fft
from l0dist.operators.nufft import NonUniformFourier


@dataclass(frozen=True)
class Case:
    name: str
    #: Makes the true series, (frame, y, x), with a peak of 1.
    images: Callable[[], np.ndarray]
    #: "lines", "interleaved" or "spokes".
    pattern: str
    #: The acceleration, or the spokes in a frame.
    rate: int
    coils: int = 4
    noise: float = 0.005
    axis: str = "frame"

    def measure(self) -> tuple[Scan, np.ndarray, np.ndarray]:
        """The scan, its true coil maps (coil, y, x), and the true magnitudes."""
        truth = self.images().astype(np.complex64)
        frames, shape = len(truth), truth.shape[1:]
        maps = coil_maps(shape, self.coils) if self.coils > 1 else np.ones((1, *shape), "c8")
        seen = truth[:, None] * maps
        if self.pattern == "spokes":
            angles = np.arange(frames * self.rate) * np.pi * (np.sqrt(5) - 1) / 2
            points = np.outer(np.exp(1j * angles), np.arange(-shape[0], shape[0]) / 2)
            path = np.stack([points.real, points.imag], -1).reshape(frames, self.rate, -1, 2)
            kspace = np.stack(
                [
                    NonUniformFourier(at.reshape(-1, 2), shape, self.coils).forward(images)
                    for at, images in zip(path, seen, strict=True)
                ]
            ).reshape(frames, self.coils, self.rate, -1)
            axes = f"{self.axis},coil,shot,sample"
            scan = Scan(self._noisy(kspace), axes, trajectory=path.astype(np.float32)[:, None])
        else:
            mask = np.stack([self._lines(shape[1], frame) for frame in range(frames)])
            kspace = self._noisy(centred_fft(seen, (2, 3))) * mask[:, None, None]
            scan = Scan(kspace, f"{self.axis},coil,y,x")
        return scan, maps, np.abs(truth)

    def _lines(self, count: int, frame: int) -> np.ndarray:
        if self.pattern == "interleaved":
            return np.arange(count) % self.rate == frame % self.rate
        return make_mask((count,), rate=self.rate, centre=8, seed=frame)

    def _noisy(self, kspace: np.ndarray) -> np.ndarray:
        parts = np.random.default_rng(1).standard_normal((*kspace.shape, 2))
        return (kspace + parts @ [1, 1j] * self.noise / np.sqrt(2)).astype(np.complex64)


def _series(frames_last: np.ndarray, shape: tuple[int, int] | None = None) -> np.ndarray:
    images = np.moveaxis(frames_last, -1, 0) / np.abs(frames_last).max()
    spare = np.subtract(shape or images.shape[1:], images.shape[1:])
    return np.pad(images, [(0, 0), *((n // 2, n - n // 2) for n in spare)])


@cache
def _stored(name: str) -> dict:
    return scipy.io.loadmat(sample_data() / name, simplify_cells=True)


def cine() -> np.ndarray:
    return _series(_stored("hggm-cine/dataCine8fr.mat")["image0"])


def perfusion(columns: int = 128) -> np.ndarray:
    return _series(_stored("ong-dce/dce_mri.mat")["Y"], (168, columns))


def echoes() -> np.ndarray:
    return _series(_stored("kellman-echoes/PKdata9.mat")["data"]["images"])


def long_cine() -> np.ndarray:
    """The middle of the cine, beating irregularly and breathing for 70 frames."""
    beat, times = cine()[:, 32:160, 64:], np.arange(70)
    phases = times * 0.61 + np.sin(times / 9)
    frames = []
    for phase, shift in zip(phases, 1.5 * np.sin(times / 4), strict=True):
        image = (1 - phase % 1) * beat[int(phase) % 8] + phase % 1 * beat[int(phase + 1) % 8]
        frames.append(scipy.ndimage.shift(image, (shift, 0), mode="nearest"))
    return _series(np.stack(frames, -1))


def phantom(kind: Callable[..., np.ndarray], size: int, frames: int) -> np.ndarray:
    y, x = np.ix_(*[np.linspace(-1, 1, size)] * 2)
    return _series(np.moveaxis(kind((size, size), frames) * np.exp(1j * (x + x * y)), 0, -1))


#: The frame that `flash` brightens, where, and by how much.
FLASH = 11, np.s_[100:104, 60:64], 0.2


def flash() -> np.ndarray:
    images = perfusion()
    frame, where, height = FLASH
    images[frame][where] += height * np.exp(1j * np.angle(images[frame][where].mean()))
    return images


TUNING = (
    Case("cine, lines 6x", cine, "lines", 6),
    Case("cine, interleaved 4x", cine, "interleaved", 4),
    Case("perfusion, lines 6x", perfusion, "lines", 6),
    Case("perfusion, 13 spokes", partial(perfusion, 168), "spokes", 13),
    Case("echoes, lines 4x", echoes, "lines", 4, axis="echo"),
    Case("cine, one coil, lines 4x", cine, "lines", 4, coils=1),
)
HELD_OUT = (
    Case("70 frames, one coil, lines 4x", long_cine, "lines", 4, coils=1),
    Case("echoes, one coil, lines 3x", echoes, "lines", 3, coils=1, axis="echo"),
    Case("noisy cine, 8 coils, lines 8x", cine, "lines", 8, coils=8, noise=0.02),
    Case("beating phantom, 11 spokes", partial(phantom, beating, 96, 16), "spokes", 11, noise=0.01),
    Case(
        "enhancing phantom, interleaved 3x", partial(phantom, enhancing, 96, 40), "interleaved", 3
    ),
)
WITH_FLASH = Case("perfusion with a flash, lines 6x", flash, "lines", 6)
