"""Fully sampled slices with masks, on which image quality is scored."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import nibabel
import numpy as np
import scipy.io

import l0dist
from l0dist.mri.masks import make_mask
from l0dist.mri.phantoms import head
from l0dist.mri.simulation import scan_image
from l0dist.operators.fft import centred_fft


class Case(NamedTuple):
    name: str
    #: (coil, y, x), fully sampled.
    kspace: np.ndarray
    mask: np.ndarray
    #: The magnitude image that a reconstruction should give.
    reference: np.ndarray


def sample_data() -> Path:
    folder = Path(os.environ.get("L0DIST_SAMPLE_DATA", ""))
    if not (folder / "espirit-brain8").is_dir():
        raise SystemExit("set L0DIST_SAMPLE_DATA to the folder of sample scans")
    return folder


def root_sum_of_squares(kspace: np.ndarray) -> np.ndarray:
    return np.linalg.norm(centred_fft(kspace, (1, 2), inverse=True), axis=0)


def real_scans() -> dict[str, np.ndarray]:
    folder = sample_data()
    brain8 = np.fromfile(folder / "espirit-brain8/full.cfl", np.complex64).reshape(8, 180, 230)
    with h5py.File(folder / "chiew-brain16/raw_data.mat", "r") as file:
        brain16 = file["raw"][:, 0].view(np.complex128)
    head1 = scipy.io.loadmat(folder / "larson-t1sag/se_t1_sag_data.mat")["data"]
    return {
        "brain8": brain8.swapaxes(1, 2),
        "brain16": brain16.swapaxes(1, 2),
        "head1": head1[None],
    }


def abdomen() -> np.ndarray:
    """(echo, coil, y, x): the Philips Dixon scan, cropped to its field of view."""
    scan = l0dist.read(sample_data() / "philips-dixon/raw_000.data")
    images = centred_fft(scan.kspace, (3,), inverse=True)
    width = scan.image_sizes["x"]
    left = scan.sizes["x"] // 2 - width // 2
    return centred_fft(images[..., left : left + width], (3,))


def random_mask(
    shape: tuple[int, ...], rate: float, lines: bool = False, centre: int = 24, seed: int = 0
) -> np.ndarray:
    """A race in which each point or line runs at a speed that falls with its radius."""
    drawn = shape[1:] if lines else shape
    offsets = np.indices(drawn) - np.reshape(drawn, (-1,) + (1,) * len(drawn)) // 2
    slowness = 1 + 16 * sum((2 * k / n) ** 2 for k, n in zip(offsets, drawn, strict=True))
    times = np.random.default_rng(seed).exponential(size=drawn) * slowness
    times[((offsets >= -centre // 2) & (offsets < centre // 2)).all(axis=0)] = -1
    kept = np.zeros(times.size, bool)
    kept[np.argsort(times, axis=None)[: int(times.size / rate)]] = True
    return np.broadcast_to(kept.reshape(drawn), shape)


def with_noise(kspace: np.ndarray, level: float, seed: int) -> np.ndarray:
    """Add complex noise whose deviation is this share of the image's peak."""
    pairs = np.random.default_rng(seed).standard_normal((*kspace.shape, 2), dtype=np.float32)
    deviation = level * root_sum_of_squares(kspace).max() / np.sqrt(2)
    return kspace + deviation * (pairs[..., 0] + 1j * pairs[..., 1])


def standard_cases() -> Iterator[Case]:
    """Three real scans under nine masks; the reference is the full scan, noise and all."""
    scans = real_scans()
    scans["head1 noisy"] = with_noise(scans["head1"], 0.05, seed=1)
    rates = {"brain8": (4, 8, 3), "brain16": (4, 8, 3), "head1": (3, 5), "head1 noisy": (3,)}
    for name, kspace in scans.items():
        for rate in rates[name]:
            lines = rate == 3 and len(kspace) > 1
            mask = random_mask(kspace.shape[1:], rate, lines, 16 if name == "brain16" else 24)
            label = f"{name} {rate}x{' lines' * lines}"
            yield Case(label, kspace, mask, root_sum_of_squares(kspace))


def _even(array: np.ndarray) -> np.ndarray:
    """On an axis of odd length `bart pics` moves the image by a pixel, which would cost it dear."""
    return array[..., : array.shape[-2] // 2 * 2, : array.shape[-1] // 2 * 2]


def real(name: str, kspace: np.ndarray, pattern: str, rate: float) -> Case:
    kspace = _even(kspace)
    mask = make_mask(kspace.shape[1:], pattern, rate, seed=7)
    return Case(f"{name}, {pattern} {rate:g}x", kspace, mask, root_sum_of_squares(kspace))


def simulated(name: str, image: np.ndarray, coils: int, noise: float, *mask: Any) -> Case:
    scan, truth = scan_image(_even(image), coils, rate=1, noise=noise, seed=7)
    case = real(f"{name}, {coils} coils, noise {noise:g}", scan.kspace, *mask)
    return case._replace(reference=truth)


def varied_cases() -> Iterator[Case]:
    """The same scans with other coils, masks and noise, and images that had a say in defaults."""
    scans, folder = real_scans(), sample_data()
    yield real("brain8", scans["brain8"], "poisson", 6)
    yield real("brain8, 3 coils", scans["brain8"][::3], "variable-density", 4)
    yield real("brain8, noise 0.03", with_noise(scans["brain8"], 0.03, seed=7), "lines", 2.5)
    yield real("brain16, 8 coils", scans["brain16"][::2], "radial", 4)
    yield real("brain16, noise 0.005", with_noise(scans["brain16"], 0.005, 7), "poisson", 5)
    yield real("head1", scans["head1"], "lines", 2.5)
    lattice = np.fromfile(folder / "espirit-brain8/und2x2.cfl", np.complex64).reshape(8, 180, 230)
    full = scans["brain8"]
    yield Case("brain8, 2 × 2 lattice", full, lattice.any(axis=0).T, root_sum_of_squares(full))

    volume = nibabel.load(folder / "niivue/chris_t1.nii.gz").get_fdata(dtype=np.float32)
    with h5py.File(folder / "ismrmrd-image/image.h5", "r") as file:
        [series] = file.values()
        other = series["image_0/data"][0, 0, 0].reshape(256, 2, 256, 2).mean(axis=(1, 3))
    yield simulated("coronal", volume[:180, 120, :178], 6, 0.005, "regular", 3)
    yield simulated("coronal", volume[:, 80], 16, 0.1, "variable-density", 4)
    yield simulated("viewer image", other, 4, 0.01, "variable-density", 5)
    yield simulated("viewer image", other, 1, 0.003, "poisson", 3)
    yield simulated("phantom", head((160, 160), seed=7), 8, 0.02, "lines", 4)


def unseen_cases() -> Iterator[Case]:
    """Scans that had no say in the defaults for a slice. Keep it so: tune on the others."""
    folder = sample_data()
    first, second = abdomen()
    yield real("abdomen, echo 1", first, "lines", 2.5)
    yield real("abdomen, echo 2", second, "variable-density", 4)
    [path] = (folder / "low-field-slices").rglob("*.mat")
    yield real("head at 0.055 T", scipy.io.loadmat(path)["ksp"][None, ..., 5], "lines", 2)
    [path] = (folder / "kellman-echoes").rglob("*.mat")
    echoes = scipy.io.loadmat(path, simplify_cells=True)["data"]["images"]
    yield simulated("chest", echoes[..., 0], 8, 0.01, "poisson", 5)
    [path] = (folder / "ong-dce").rglob("*.mat")
    yield simulated("kidneys", scipy.io.loadmat(path)["Y"][..., 10], 6, 0.02, "lines", 3)


def folded_case() -> Case:
    """brain8 in a field of view a third narrower than its own, so that the head folds over."""
    images = centred_fft(real_scans()["brain8"], (1, 2), inverse=True)
    wide = np.pad(images, ((0, 0), (0, 0), (90, 90)))
    kspace = centred_fft(wide.reshape(8, 230, 3, 120).sum(axis=2), (1, 2))
    mask = make_mask(kspace.shape[1:], "regular", 2)
    return Case("brain8 folded, regular 2x", kspace, mask, root_sum_of_squares(kspace))
