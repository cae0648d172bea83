"""Large scans off the grid: a 3-D radial head and a stack of stars, against BART and on workers.

BART gets the true coil maps and density weights, and all cores. l0dist gets the k-space and the
trajectory. Both images are given the scale that fits best. The stack needs 6 GB of disk.
"""

import argparse
import json
import math
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks import bart
from benchmarks.coupled import BYTES_PER_SECOND
from benchmarks.measure import best_time, print_table, run_measured, verdict
from benchmarks.radial_cases import Stack, write_volume
from benchmarks.series import Contest
from l0dist.mri.metrics import psnr
from l0dist.mri.scan import Scan
from l0dist.mri.simulated_sampling import complex_noise
from l0dist.operators.coils import Coils
from l0dist.operators.off_grid import convolved
from l0dist.operators.toeplitz import Convolution, doubled
from l0dist.solvers.priors.local_dct import LocalDct

_MODELLED = 2, 4, 8, 16, 32, 128
_PICS = "bart pics -S -e -i 30 -R W:7:0:0.0005 -t t -p w k maps bart"


def recon(folder: Path, *arguments: Any) -> tuple[float, int, dict[str, Any]]:
    """Seconds, the largest process's peak bytes, and the record."""
    flags = "--overwrite", "--record", "record.json"
    cost = run_measured([sys.executable, "-m", "l0dist", "recon", *arguments, *flags], folder)
    return *cost, json.loads((folder / "record.json").read_text())


@contextmanager
def killing_a_worker(folder: Path) -> Iterator[None]:
    """SIGKILL one of our own command's workers, a few seconds after its first checkpoint."""
    over, killed = threading.Event(), []

    def watch() -> None:
        while not any(folder.glob("work/*/run-*/checkpoints/*/*/*/zarr.json")):
            if over.wait(0.1):
                return
        time.sleep(1)
        family = psutil.Process().children(recursive=True)
        killed.append(max(family, key=lambda process: (not process.children(), process.pid)))
        killed[0].kill()

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
    if not killed:
        raise SystemExit("the run ended before a worker could be killed")


def volume(side: int, limit: str | None, with_bart: bool) -> Iterator[list[Any]]:
    """With a limit, on two workers of that size, one of which is killed."""
    with tempfile.TemporaryDirectory() as name:
        folder, command = Path(name), ["k.cfl", "ours.cfl", "--trajectory", "t.cfl"]
        truth = write_volume(folder, side)

        def score(stem: str) -> float:
            return psnr(bart.best_scaled(bart.load(folder, stem), truth), truth)

        if limit:
            command += ["--workers", 2, "--memory-limit", limit, "--split", "coupled"]
            with killing_a_worker(folder):
                seconds, peak, _ = recon(folder, *command, "--work-directory", "work")
        else:
            recon(folder, *command, "--set", "max_iterations=1")  # Kernels and plans, made once.
            seconds, peak, _ = recon(folder, *command)
        where = f"2 workers of {limit}, one killed" if limit else "in process"
        yield [f"{side}³, l0dist, {where}", seconds, peak / 1e9, f"{score('ours'):.2f}", ""]
        if with_bart:
            theirs, peak = run_measured(_PICS.split(), folder)
            ratio, lead = theirs / seconds, score("ours") - score("bart")
            outcome = f"{ratio:.1f} ×, {lead:+.2f} dB: {verdict(ratio >= 4 and lead >= 1)}"
            yield [f"{side}³, BART", theirs, peak / 1e9, f"{score('bart'):.2f}", outcome]


def stack(
    case: Stack, limit: str, counts: list[int], modelled: list[list[Any]]
) -> Iterator[list[Any]]:
    """Rows of the model are added to `modelled`, if it runs on both one worker and two."""
    with tempfile.TemporaryDirectory() as name:
        folder, times, middle = Path(name), {}, case.partitions // 2
        case.write(folder)
        command = ["k.npy", "ours.npy", "--trajectory", "t.npy", "--axes", "coil,z,shot,sample"]
        command += ["--shots-per-frame", case.spokes, "--memory-limit", limit]
        for workers in counts:
            times[workers], peak, record = recon(folder, *command, "--workers", workers)
            image, truth = (
                np.load(folder / "ours.npy", mmap_mode="r")[:, middle],
                case.truth(middle),
            )
            yield [
                f"{(folder / 'k.npy').stat().st_size / 1e9:.1f} GB on {workers} of {limit}",
                f"{times[workers]:.0f}",
                f"{times[workers] - record['seconds']['solve']:.1f}",
                peak / 1e9,
                f"{psnr(bart.best_scaled(image, truth), truth):.2f}",
            ]
        if {1, 2} <= times.keys():
            ratio = times[1] / times[2]
            yield ["1 / 2 workers", ratio, "", "", verdict(ratio >= 1.7)]
            # Amdahl's law: all that the second worker did not halve counts as serial.
            serial = max(2 * times[2] - times[1], times[workers] - record["seconds"]["solve"])
            costs = serial, (times[1] - serial) / case.partitions
            modelled += [stack_model(*costs, partitions) for partitions in (case.partitions, 128)]


class _Plane:
    """The middle plane of a stack, as a case for `series.Contest`."""

    pattern = "spokes"

    def __init__(self, case: Stack) -> None:
        self.case, self.rate = case, case.spokes

    def measure(self) -> tuple[Scan, np.ndarray, np.ndarray]:
        case, plane = self.case, self.case.partitions // 2
        points = case.points[:, None].astype(np.float32)
        scan = Scan(case.samples(plane), "frame,coil,shot,sample", trajectory=points)
        return scan, case.maps, case.truth(plane)


def plane(case: Stack, settings: list[str]) -> Iterator[list[Any]]:
    """Each of BART's settings is one run on all cores, against one `reconstruct`."""
    contest = Contest(_Plane(case), settings)
    Contest(_Plane(Stack(4, 4, 5, 13, 48)), []).ours()  # Loads the compiled kernels.
    seconds, image = best_time(contest.ours)
    ours = psnr(image, contest.truth)
    yield ["l0dist", seconds, f"{ours:.2f}", ""]
    for setting in settings:
        with contest.folder() as folder:
            theirs, _ = best_time(partial(contest.run_bart, folder, setting, psutil.cpu_count()))
            image = bart.best_scaled(np.moveaxis(bart.load(folder, "image"), -1, 0), contest.truth)
        score = psnr(image, contest.truth)
        outcome = f"{theirs / seconds:.1f} ×: {verdict(theirs >= 3 * seconds and ours >= score)}"
        yield [f"BART, `{setting}`", theirs, f"{score:.2f}", outcome]


def model() -> Iterator[list[Any]]:
    """The speed-up over one worker, from the costs of one block's steps on one core here."""
    grid, generator = (192,) * 3, np.random.default_rng(0)
    x = complex_noise(math.prod(grid), 1.0, generator).reshape(1, *grid)
    convolution, one = (
        Convolution(np.ones(doubled(grid), "f4")),
        Coils(np.ones((1, *x.shape), "c8")),
    )
    coil, _ = best_time(partial(convolved, one, convolution, x), repeats=3)
    prior, _ = best_time(partial(LocalDct((1, 2, 3)).apply, x, 1.0, 0), repeats=3)
    print(f"A MODEL, not a measurement. At 192³ a coil takes {coil:.2f} s, a prior {prior:.2f} s.")
    for coils in (8, 32):

        def iteration(workers: int, coils: int = coils) -> float:
            shares = math.ceil(coils / math.ceil(coils / workers))
            # The submitting machine has one link, and as many cores as a worker has.
            network = 2 * shares * x.nbytes / BYTES_PER_SECOND * (workers > 1)
            return math.ceil(coils / workers) * coil + prior + network

        yield [f"192³, {coils} coils", *(iteration(1) / iteration(n) for n in _MODELLED)]


def stack_model(serial: float, plane: float, partitions: int) -> list[Any]:
    """`plane` is one worker's seconds for one, with its share of the import."""
    times = (serial + math.ceil(partitions / workers) * plane for workers in _MODELLED)
    return [f"stack of {partitions}", *((serial + partitions * plane) / each for each in times)]


def main() -> None:
    names = ("volume", "spread", "stack", "plane", "model")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(names)}; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--no-bart", action="store_true", help="BART takes long on 192³")
    parser.add_argument("--workers", type=int, nargs="+", default=[2, 1], help="for the stack")
    parser.add_argument("--pics", nargs="+", default=["-e -i 100 -R L:3:3:0.001"], help="its plane")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(names):
        parser.error(f"no part is called {unknown.pop()}")
    parts, quick = arguments.parts or names, arguments.quick
    case = Stack(4, 4, 5, 13, 48) if quick else Stack(32, 12, 14, 100, 256)
    modelled: list[list[Any]] = []
    for part, side, limit in (("volume", 96, None), ("spread", 192, "1.5GB")):
        if part in parts:
            rows = volume(side // 3 if quick else side, limit, not arguments.no_bart)
            print_table([part, "seconds", "largest process, GB", "PSNR, dB", ""], rows)
    if "stack" in parts:
        header = ["stack", "seconds", "of them start and end", "largest process, GB", "PSNR, dB"]
        print_table(header, stack(case, "1GB", arguments.workers, modelled))
    if "plane" in parts:
        print_table(["plane", "seconds", "PSNR, dB", ""], plane(case, arguments.pics))
    if "model" in parts:
        print_table(["workers", *map(str, _MODELLED)], [*model(), *modelled])


if __name__ == "__main__":
    main()
