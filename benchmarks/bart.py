"""Running BART on arrays, through files of its own format."""

import hashlib
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from l0dist.formats.reading import read_array
from l0dist.mri.metrics import psnr

_WEIGHTS = (0.0003, 0.001, 0.002, 0.004, 0.008, 0.016, 0.032)
_CACHE = Path(tempfile.gettempdir()) / "l0dist-bart-best"


@contextmanager
def folder_with(**arrays: np.ndarray) -> Iterator[Path]:
    """A scratch folder that holds each array as a .cfl of that name."""
    with tempfile.TemporaryDirectory() as name:
        for stem, array in arrays.items():
            sizes = " ".join(map(str, array.shape))
            Path(name, f"{stem}.hdr").write_text(f"# Dimensions\n{sizes}\n")
            array.astype(np.complex64, copy=False).T.tofile(Path(name, f"{stem}.cfl"))
        yield Path(name)


def as_bart(kspace: np.ndarray) -> np.ndarray:
    """(coil, y, z) in BART's order, (1, y, z, coil)."""
    return np.moveaxis(kspace, 0, -1)[None]


def shell(script: str, folder: Path) -> None:
    subprocess.run(["sh", "-ec", script], cwd=folder, check=True, capture_output=True)


def load(folder: Path, stem: str) -> np.ndarray:
    return np.squeeze(read_array(folder / f"{stem}.cfl"))


def best_image(
    folder: Path, make_maps: str, reference: np.ndarray, axes: int = 6, options: str = ""
) -> np.ndarray:
    """The best of 28 runs of `pics` on k.cfl, picked with the reference in hand.

    They are wavelets and total variation, at 7 weights, for 30 and 100 iterations. Off the grid
    BART's units are not the data's, so there it is also given the scale that fits best.
    """
    inputs = (folder / "k.cfl").read_bytes() + reference.tobytes() + (make_maps + options).encode()
    cached = _CACHE / f"{hashlib.sha256(inputs).hexdigest()[:20]}.npy"
    if not cached.exists():
        shell(make_maps, folder)
        images = []
        for penalty in "WT":
            for weight in _WEIGHTS:
                for steps in (30, 100):
                    pics = f"bart pics {options} -S -i {steps} -R {penalty}:{axes}:0:{weight}"
                    shell(f"{pics} k maps sets; bart rss 16 sets image", folder)
                    image = np.nan_to_num(np.abs(load(folder, "image")))
                    images.append(best_scaled(image, reference) if options else image)
        _CACHE.mkdir(exist_ok=True)
        np.save(cached, max(images, key=lambda image: psnr(image, reference)))
    return np.load(cached)


def best_scaled(image: np.ndarray, reference: np.ndarray) -> np.ndarray:
    size = np.abs(image).astype(float)
    return size * (np.vdot(size, reference) / (np.vdot(size, size) or 1.0))
