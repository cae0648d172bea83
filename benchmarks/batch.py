"""A folder of slices as one batch, against a command for each, and against BART's loop."""

import argparse
import os
from collections.abc import Iterator

import numpy as np

from benchmarks import bart
from benchmarks.bart_speed import L0DIST
from benchmarks.measure import print_table, run_measured, verdict
from l0dist.mri.metrics import psnr
from l0dist.mri.simulation import simulate

# BART's quickest way through many slices: one single-threaded process a core.
_BART_LOOP = """seq 0 {last} | OMP_NUM_THREADS=1 xargs -P {cores} -I N sh -c \
"bart ecalib -m1 kN mapsN && bart pics -S -i 30 -R W:6:0:0.005 kN mapsN xN" """
_COMMANDS = "for n in $(seq 0 {last}); do {l0dist} recon k$n.cfl alone$n.cfl; done"


def measure(count: int, sample: int, shape: tuple[int, ...]) -> Iterator[list[object]]:
    simulated = [simulate(shape, coils=8, rate=4, seed=seed) for seed in range(count)]
    scans = {f"k{n}": bart.as_bart(scan.kspace) for n, (scan, _) in enumerate(simulated)}
    batch = [L0DIST, "recon", *(f"{name}.cfl" for name in scans), "out/{name}.cfl"]
    with bart.folder_with(**scans) as folder:
        # Fills the caches of compiled kernels and plans.
        run_measured([L0DIST, "recon", "k0.cfl", "k1.cfl", "warm/{name}.cfl"], folder)
        seconds, _ = run_measured(batch, folder)
        again, _ = run_measured(batch, folder)
        script = _COMMANDS.format(last=sample - 1, l0dist=L0DIST)
        commands = run_measured(["sh", "-ec", script], folder)[0] * count / sample
        script = _BART_LOOP.format(last=count - 1, cores=os.cpu_count())
        theirs, _ = run_measured(["sh", "-ec", script], folder)

        def quality(stem: str, images: int = count) -> float:
            pairs = enumerate(simulated[:images])
            return np.mean([psnr(bart.load(folder, f"{stem}{n}"), each[1]) for n, each in pairs])

        ours_db, theirs_db = quality("out/k"), quality("x")
        loss = quality("alone", sample) - quality("out/k", sample)

    label = f"{count} commands in turn (from {sample} timed), seconds"
    yield [
        label,
        commands,
        seconds,
        f"{commands / seconds:.1f} ×",
        verdict(5 * seconds <= commands),
    ]
    label = "BART's `ecalib` and `pics -i 30` on every core, seconds"
    yield [label, theirs, seconds, f"{theirs / seconds:.1f} ×", verdict(seconds < theirs)]
    yield ["The same, mean dB", theirs_db, ours_db, f"{ours_db - theirs_db:+.2f}", ""]
    yield ["dB lost against single commands", "", f"{loss:.3f}", "", verdict(abs(loss) < 0.01)]
    yield ["The batch again, all skipped, seconds", "", again, "", ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slices", type=int, default=100)
    parser.add_argument("--sample", type=int, default=20, help="how many single commands to time")
    parser.add_argument("--shape", default="230,180")
    given = parser.parse_args()
    shape = tuple(map(int, given.shape.split(",")))
    rows = measure(given.slices, min(given.sample, given.slices), shape)
    print_table(["Measure", "Peer", "Batch", "Ratio", "Target"], rows)


if __name__ == "__main__":
    main()
