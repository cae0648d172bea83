"""Speed against BART, SigPy and an earlier release: a volume from file to file, and one slice.

Both sides get the same number of tries, in turn, and each time has its image's PSNR beside it.
Our cluster's start is counted. Our caches of compiled kernels and FFT plans are filled beforehand.
"""

import argparse
import os
import sys
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

import l0dist
from benchmarks import bart, cases
from benchmarks.measure import best_time, best_times, print_table, run_measured, verdict
from l0dist.mri.coils.calibration import calibrate
from l0dist.mri.imaging import solve_model
from l0dist.mri.metrics import psnr
from l0dist.mri.model import prepare
from l0dist.mri.settings import Settings
from l0dist.mri.simulation import scan_image
from l0dist.mri.sources import in_memory_blocks
from l0dist.operators.fft import plan

L0DIST = Path(sys.executable).with_name("l0dist")

_BART_SLICE = "bart ecalib -m1 k{0} maps{0} && bart pics -S -i 30 -R W:6:0:0.005 k{0} maps{0} x{0}"
# BART's quickest way through a volume: plane by plane, with one single-threaded process a core.
_BART_VOLUME = """export OMP_NUM_THREADS=1
bart fft -u -i 1 k planes
seq 0 {last} | xargs -P {cores} -I N sh -c 'bart slice 0 N planes kN && {one}'
bart join 0 $(seq -f x%g 0 {last}) theirs"""


#: Seconds, and PSNR in dB.
Figures = tuple[float, float]


def _row(name: str, theirs: Figures, ours: Figures, speed: float, lead: float = 0) -> list[Any]:
    """The target is to be `speed` times as fast, and `lead` dB better."""
    ratio, gain = theirs[0] / ours[0], ours[1] - theirs[1]
    both = (f"{seconds:.3g} s, {score:.2f} dB" for seconds, score in (theirs, ours))
    met = verdict(ratio >= speed and gain >= lead)
    return [name, *both, f"{ratio:.2f} ×, {gain:+.2f} dB", f"{speed:g} ×, {lead:+g} dB: {met}"]


def volume(with_bart: bool, release: Path | None) -> Iterator[list[Any]]:
    source = nibabel.load(cases.sample_data() / "niivue/chris_t1.nii.gz")
    scan, truth = scan_image(source.get_fdata(dtype=np.float32).T, coils=8, rate=6, noise=0.01)
    last, cores = scan.shape[-1] - 1, os.cpu_count()
    script = _BART_VOLUME.format(last=last, cores=cores, one=_BART_SLICE.format("N"))
    commands = {
        "ours": [L0DIST, "recon", "k.cfl", "ours.cfl", "--overwrite"],
        "theirs": ["sh", "-ec", script],
    }
    with bart.folder_with(k=scan.kspace.T) as folder:
        del scan

        def race(peer: str, tries: int) -> Iterator[Figures]:
            runs = [partial(run_measured, commands[name], folder) for name in (peer, "ours")]
            for name, (seconds, _) in zip((peer, "ours"), best_times(runs, tries), strict=True):
                yield seconds, psnr(bart.load(folder, name), truth.T)

        _, peak = run_measured(commands["ours"], folder)
        yield ["Volume, largest process", "", f"{peak / 1e9:.2f} GB", "", verdict(peak <= 1e9)]
        if release:
            commands["old"] = ["env", f"PYTHONPATH={release.resolve()}", L0DIST, "recon"]
            commands["old"] += ["k.cfl", "old.cfl", "--overwrite"]
            run_measured(commands["old"], folder)
            yield _row("Volume, against the release", *race("old", 3), 1.15, 0.3)
        if with_bart:
            yield _row("Volume, against BART", *race("theirs", 1), 6, 0.6)


def one_slice() -> Iterator[list[Any]]:
    case = next(cases.standard_cases())
    kspace = (case.kspace * case.mask).astype(np.complex64)
    scan = l0dist.Scan(kspace)
    with bart.folder_with(k=bart.as_bart(kspace)) as folder:

        def command(script: str) -> Callable[[], np.ndarray]:
            return lambda: bart.shell(script, folder) or bart.load(folder, "x")

        runs = [
            lambda: l0dist.reconstruct(scan).image,
            command(f"{L0DIST} recon k.cfl x.cfl --overwrite"),
            command(_BART_SLICE.format("")),
            partial(_with_sigpy, kspace),
        ]
        warm, cold, theirs, sigpy = (
            (seconds, psnr(image, case.reference)) for seconds, image in best_times(runs, rounds=4)
        )
        helped, _ = best_time(lambda: bart.shell(f"{L0DIST} --help", folder), repeats=4)
    yield _row("Slice in a warm process, against BART", theirs, warm, 3)
    yield _row("Slice in a warm process, against SigPy", sigpy, warm, 10)
    yield _row("Slice from a cold shell, against BART", theirs, cold, 1)
    yield ["`l0dist --help`, seconds", "", helped, "", verdict(helped < 0.3)]
    yield _iteration_against_its_transforms(scan)


def _with_sigpy(kspace: np.ndarray) -> np.ndarray:
    from sigpy.mri import app

    maps = app.EspiritCalib(kspace, show_pbar=False).run()
    return app.L1WaveletRecon(kspace, maps, 0.5, show_pbar=False).run()


def _iteration_against_its_transforms(scan: l0dist.Scan) -> list[object]:
    """An iteration is the difference between runs of 10 and 30, which leaves out the set-up."""
    settings, (_, blocks) = Settings.parse(), in_memory_blocks(scan)
    model = prepare(blocks[0], calibrate(blocks, settings), settings)
    planned = plan(model.mask.shape, np.complex64)

    def transforms() -> None:
        planned.buffer[...] = 0
        for _ in range(20 * len(model.data)):
            planned.forward()
            planned.backward()

    limited = (Settings.parse("frame", {"max_iterations": n, "tolerance": 0}) for n in (10, 30))
    runs = [*(partial(solve_model, model, each) for each in limited), transforms]
    short, long, bare = (1e3 * seconds / 20 for seconds, _ in best_times(runs, rounds=15))
    whole = long - short
    label = "An iteration against its bare FFTs, ms"
    return [label, bare, whole, f"{whole / bare:.2f} × as long", verdict(whole <= 2 * bare)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out the volume")
    parser.add_argument("--no-bart", action="store_true", help="for the volume: it takes minutes")
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release")
    given = parser.parse_args()
    volumes = [] if given.quick else volume(not given.no_bart, given.release)
    print_table(["Measure", "Peer", "l0dist", "Ratio", "Target"], chain(one_slice(), volumes))


if __name__ == "__main__":
    main()
