"""Running BART on arrays, through files of its own format."""

import hashlib
import itertools
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from l0dist.formats.reading import read_array
from l0dist.mri.metrics import psnr

_WEIGHTS = (0.0003, 0.001, 0.002, 0.004, 0.008, 0.016, 0.032)
_CACHE = Path(tempfile.gettempdir()) / "l0dist-bart-best"
_ONE_THREAD = "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1"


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
    folder: Path, ways: Sequence[str], reference: np.ndarray, axes: int = 6, options: str = ""
) -> np.ndarray:
    """BART's best on k.cfl, picked with the reference in hand, over these ways to make `maps`.

    Each way gets 28 runs of `pics`: wavelets and total variation, at 7 weights, for 30 and 100
    iterations. Its best image is kept on disk, under a digest of the data, the commands and BART's
    version. Off the grid its units are not the data's, so there it gets the scale that fits best.
    """
    score = partial(psnr, reference=reference)
    runs = [
        f"bart pics {options} -S -i {steps} -R {penalty}:{axes}:0:{weight}"
        for steps, penalty, weight in itertools.product((100, 30), "WT", _WEIGHTS)
    ]
    version = subprocess.run(["bart", "version"], check=True, capture_output=True).stdout
    files = [
        part
        for path in sorted(folder.iterdir())
        for part in (path.name.encode(), path.read_bytes())
    ]
    inputs = b"".join([*files, reference.tobytes(), repr(runs).encode(), version])

    def image_of(work: Path, number: int) -> np.ndarray:
        shell(
            f"{_ONE_THREAD}; {runs[number]} k maps s{number}; bart rss 16 s{number} x{number}", work
        )
        image = np.nan_to_num(np.abs(load(work, f"x{number}")))
        return best_scaled(image, reference) if options else image

    def best_with(make_maps: str) -> np.ndarray:
        cached = _CACHE / f"{hashlib.sha256(inputs + make_maps.encode()).hexdigest()[:20]}.npy"
        if not cached.exists():
            # A process for each core is quicker than BART's own threads on a slice.
            with folder_with() as work, ThreadPoolExecutor(os.cpu_count()) as pool:
                shutil.copytree(folder, work, dirs_exist_ok=True)
                shell(make_maps, work)
                best = max(pool.map(partial(image_of, work), range(len(runs))), key=score)
            _CACHE.mkdir(parents=True, exist_ok=True)
            np.save(partly := cached.with_suffix(".partial.npy"), best)
            partly.replace(cached)
        return np.load(cached)

    return max(map(best_with, ways), key=score)


def best_scaled(image: np.ndarray, reference: np.ndarray) -> np.ndarray:
    size = np.abs(image).astype(float)
    return size * (np.vdot(size, reference) / (np.vdot(size, size) or 1.0))
