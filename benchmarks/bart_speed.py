"""Speed against BART and SigPy: a volume from file to file, and one slice, cold and warm."""

import argparse
import os
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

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


def volume() -> Iterator[list[object]]:
    source = nibabel.load(cases.sample_data() / "niivue/chris_t1.nii.gz")
    scan, truth = scan_image(source.get_fdata(dtype=np.float32).T, coils=8, rate=6, noise=0.01)
    last, cores = scan.shape[-1] - 1, os.cpu_count()
    script = _BART_VOLUME.format(last=last, cores=cores, one=_BART_SLICE.format("N"))
    with bart.folder_with(k=scan.kspace.T) as folder:
        del scan
        their_seconds, _ = run_measured(["sh", "-ec", script], folder)
        command = [L0DIST, "recon", "k.cfl", "ours.cfl", "--overwrite"]
        run_measured(command, folder)  # Fills the caches of compiled kernels and plans.
        seconds, peak = run_measured(command, folder)
        theirs, ours = (psnr(bart.load(folder, name), truth.T) for name in ("theirs", "ours"))
    speed_up = their_seconds / seconds
    yield ["Volume, seconds", their_seconds, seconds, f"{speed_up:.1f} ×", verdict(speed_up >= 6)]
    lead = ours - theirs
    yield ["Volume, dB", f"{theirs:.2f}", f"{ours:.2f}", f"{lead:+.2f}", verdict(lead >= 0.6)]
    yield ["Volume, largest process in GB", "", peak / 1e9, "", verdict(peak <= 1e9)]


def one_slice() -> Iterator[list[object]]:
    case = next(cases.standard_cases())
    kspace = (case.kspace * case.mask).astype(np.complex64)
    scan = l0dist.Scan(kspace)
    warm, _ = best_time(lambda: l0dist.reconstruct(scan), repeats=6)
    with bart.folder_with(k=bart.as_bart(kspace)) as folder:
        theirs, _ = best_time(lambda: bart.shell(_BART_SLICE.format(""), folder), repeats=3)
        cold, _ = best_time(
            lambda: bart.shell(f"{L0DIST} recon k.cfl x.cfl --overwrite", folder), 3
        )
        helped, _ = best_time(lambda: bart.shell(f"{L0DIST} --help", folder), repeats=5)
    sigpy, _ = best_time(lambda: _with_sigpy(kspace), repeats=2)
    for name, peer, wanted in (("BART", theirs, 3), ("SigPy", sigpy, 10)):
        ratio = peer / warm
        label = f"Slice, warm, against {name}, seconds"
        yield [label, peer, warm, f"{ratio:.1f} ×", verdict(ratio >= wanted)]
    yield [
        "Slice from a cold shell, seconds",
        theirs,
        cold,
        f"{theirs / cold:.1f} ×",
        verdict(cold < 2),
    ]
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
    rows = [*one_slice(), *([] if parser.parse_args().quick else volume())]
    print_table(["Measure", "Peer", "l0dist", "Ratio", "Target"], rows)


if __name__ == "__main__":
    main()
