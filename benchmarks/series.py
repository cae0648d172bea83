"""Series against BART: quality, quality on held-out cases, peaks in time, speed and length.

BART gets the true coil maps and the best of twelve settings, picked with the truth in hand; l0dist
gets the k-space alone. BART's images are cached, since the search takes about half an hour.
"""

import argparse
import hashlib
import os
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import l0dist
from benchmarks import bart
from benchmarks.large_scans import recon_command
from benchmarks.measure import best_time, print_table, run_measured, verdict
from benchmarks.series_cases import FLASH, HELD_OUT, TUNING, WITH_FLASH, Case, phantom
from l0dist.mri.metrics import psnr
from l0dist.mri.phantoms import enhancing
from l0dist.mri.simulation import simulate_series
from l0dist.operators import memo
from l0dist.store.scans import write_scan

_CACHE = Path(tempfile.gettempdir()) / "l0dist-bart-series"
# Locally low rank; total variation along the series, alone and with space; joint wavelets.
_SETTINGS = (
    *(f"-e -i 100 -R L:3:3:{0.000125 * 2**n}" for n in range(7)),
    *(f"-i 150 -R T:1024:0:{weight}" for weight in (0.002, 0.008)),
    "-i 150 -u 0.1 -R T:1024:0:0.008 -R T:3:0:0.002",
    *(f"-e -i 100 -R W:3:1024:{weight}" for weight in (0.002, 0.008)),
)


class Contest:
    """One case, for both programs."""

    def __init__(self, case: Case, settings: Sequence[str]) -> None:
        self.case, self.settings = case, settings
        self.scan, self.maps, self.truth = case.measure()
        self.radial = case.pattern == "spokes"

    def ours(self) -> np.ndarray:
        return self._comparable(l0dist.reconstruct(self.scan).image)

    def best_of_bart(self) -> tuple[np.ndarray, str]:
        with self.folder() as folder, ThreadPoolExecutor(_cores()) as pool:
            images = list(pool.map(partial(self._cached, folder), self.settings))
        pairs = zip(images, self.settings, strict=True)
        return max(pairs, key=lambda pair: psnr(pair[0], self.truth))

    def folder(self) -> AbstractContextManager[Path]:
        """The inputs of `pics`, with the frames in BART's dimension 10."""

        def frames_last(array: np.ndarray) -> np.ndarray:
            ones = (1,) * (11 - array.ndim)
            return np.moveaxis(array, 0, -1).reshape(*array.shape[1:], *ones, -1)

        maps = np.moveaxis(self.maps, 0, -1)[:, :, None]
        if not self.radial:
            kspace = np.moveaxis(self.scan.kspace, 1, -1)[:, :, :, None]
            return bart.folder_with(k=frames_last(kspace), maps=maps)
        points = np.pad(self.scan.trajectory[:, 0], [(0, 0)] * 3 + [(0, 1)]).transpose(0, 3, 2, 1)
        density = np.clip(np.linalg.norm(points, axis=1, keepdims=True) / self.case.rate, 0.02, 1)
        kspace = self.scan.kspace.transpose(0, 3, 2, 1)[:, None]
        arrays = {"k": kspace, "t": points, "w": np.sqrt(density)}
        return bart.folder_with(maps=maps, **{n: frames_last(a) for n, a in arrays.items()})

    def run_bart(self, folder: Path, setting: str, threads: int, stem: str = "image") -> None:
        options = "-t t -p w" * self.radial
        bart.shell(
            f"OMP_NUM_THREADS={threads} bart pics -S {options} {setting} k maps {stem}", folder
        )

    def _cached(self, folder: Path, setting: str) -> np.ndarray:
        stem = hashlib.sha256(self.scan.kspace.tobytes() + setting.encode()).hexdigest()[:20]
        if not (path := _CACHE / f"{stem}.npy").exists():
            self.run_bart(folder, setting, 1, stem)
            _CACHE.mkdir(exist_ok=True)
            np.save(path, self._comparable(np.moveaxis(bart.load(folder, stem), -1, 0)))
        return np.load(path)

    def _comparable(self, image: np.ndarray) -> np.ndarray:
        """Off the grid BART's units are not the data's, so there both get the best scale."""
        size = np.nan_to_num(np.abs(image))
        return bart.best_scaled(size, self.truth).astype("f4") if self.radial else size


def _cores() -> int:
    return len(os.sched_getaffinity(0))


def quality(contests: Sequence[Contest]) -> Iterator[list[Any]]:
    leads = []
    for contest in contests:
        image, setting = contest.best_of_bart()
        theirs, ours = psnr(image, contest.truth), psnr(contest.ours(), contest.truth)
        leads.append(ours - theirs)
        scores = f"{theirs:.2f}", f"{ours:.2f}", f"{leads[-1]:+.2f}"
        yield [contest.case.name, *scores, verdict(ours >= theirs), f"`{setting}`"]
    yield ["mean", "", "", f"{np.mean(leads):+.2f}", verdict(np.mean(leads) >= 1), ""]


def peaks(contest: Contest) -> Iterator[list[Any]]:
    """The share of each peak's height that is kept."""
    frame, where, _ = FLASH
    rise = contest.truth.max(axis=0) - contest.truth[0]
    rise[where] = 0
    vessels = rise > np.quantile(rise, 0.995)

    def flash(images: np.ndarray) -> float:
        curve = images[(..., *where)].mean(axis=(1, 2))
        return curve[frame] - (curve[frame - 1] + curve[frame + 1]) / 2

    def enhancement(images: np.ndarray) -> float:
        curve = images[:, vessels].mean(axis=1)
        return curve[contest.truth[:, vessels].mean(axis=1).argmax()] - curve[0]

    images = contest.best_of_bart()[0], contest.ours()
    for name, height in (("4 × 4 pixels for one frame", flash), ("enhancement", enhancement)):
        theirs, ours = (float(height(each) / height(contest.truth)) for each in images)
        yield [name, theirs, ours, verdict(ours >= theirs)]


def speed(contests: Sequence[Contest]) -> Iterator[list[Any]]:
    """One run each: BART's best setting on all cores, and `reconstruct` in a warm process."""
    for contest in contests:
        best, setting = contest.best_of_bart()
        with contest.folder() as folder:
            theirs, _ = best_time(partial(contest.run_bart, folder, setting, _cores()))
        contest.ours()
        memo._kept.clear()  # The compiled kernels stay, but nothing that follows from this scan.
        ours, image = best_time(contest.ours)
        scores = (f"{psnr(each, contest.truth):.2f}" for each in (best, image))
        outcome = f"{theirs / ours:.1f} ×: {verdict(theirs >= 3 * ours)}"
        yield [contest.case.name, theirs, ours, *scores, outcome]


def lengths(side: int, counts: Sequence[int]) -> Iterator[list[Any]]:
    """An enhancing phantom with 4 coils, from file to file on two workers."""
    limit, first = 500_000_000, None
    for frames in counts:
        scan, truth = simulate_series((side, side), frames, 4, phantom="enhancing", centre=8)
        with tempfile.TemporaryDirectory() as name:
            source, output = Path(name, "scan.zarr"), Path(name, "image.npy")
            write_scan(scan, source)
            flags = "--workers", 2, "--memory-limit", limit
            seconds, peak = run_measured(recon_command(source, output, *flags))
            scores = [psnr(*pair) for pair in zip(np.load(output), truth, strict=True)]
        first = first or seconds / frames
        linear = verdict(seconds / frames <= 1.2 * first and peak <= limit)
        typical, worst = (f"{score:.2f}" for score in (np.median(scores), min(scores)))
        yield [frames, seconds, round(peak / 1e6), typical, worst, linear]


def main() -> None:
    names = ("quality", "held-out", "peaks", "speed", "lengths")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(names)}; by default all")
    parser.add_argument("--quick", action="store_true", help="a tiny case, to see that it runs")
    parser.add_argument("--cases", default="", help="only the cases whose names hold this")
    parser.add_argument(
        "--settings", type=int, nargs="+", help="only these of BART's, numbered from 0 to 11"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(names):
        parser.error(f"no part is called {unknown.pop()}")
    parts, tuning, held_out = arguments.parts or names, TUNING, HELD_OUT
    settings = [_SETTINGS[n] for n in arguments.settings or range(len(_SETTINGS))]
    if arguments.quick:
        tiny = partial(phantom, enhancing, 32, 4)
        tuning, held_out = [Case("lines", tiny, "lines", 2)], [Case("spokes", tiny, "spokes", 9)]
        settings = ["-e -i 10 -R L:3:3:0.001"]
    contest = cache(partial(Contest, settings=settings))

    def chosen(cases: Sequence[Case]) -> list[Contest]:
        return [contest(case) for case in cases if arguments.cases in case.name]

    for part, cases in (("quality", tuning), ("held-out", held_out)):
        if part in parts and (some := chosen(cases)):
            print_table(
                [part, "BART, dB", "l0dist, dB", "lead", "", "BART's setting"], quality(some)
            )
    if "peaks" in parts:
        print_table(["height kept", "BART", "l0dist", ""], peaks(contest(WITH_FLASH)))
    if "speed" in parts:
        header = ["speed", "BART, s", "l0dist, s", "BART, dB", "l0dist, dB", ""]
        print_table(header, speed(chosen(tuning)))
    if "lengths" in parts:
        header = ["frames", "seconds", "largest process, MB", "median frame, dB", "worst, dB", ""]
        print_table(header, lengths(32, (10, 20)) if arguments.quick else lengths(96, (100, 1000)))


if __name__ == "__main__":
    main()
