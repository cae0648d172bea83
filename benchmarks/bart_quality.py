"""Image quality with no options, against BART at its best, with one or two sets of coil maps.

BART gets 28 settings for each. Its best images are cached in the temporary folder, so only the
first run is long. Means are given apart for the scans on which our defaults were chosen.
"""

import argparse
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import scipy.io

import l0dist
from benchmarks import bart, cases
from benchmarks.measure import print_table
from l0dist.mri.metrics import psnr, ssim
from l0dist.mri.phantoms import head
from l0dist.mri.simulation import scan_image
from l0dist.operators.nufft import NonUniformFourier

# Name, reference, BART's image, ours.
Outcome = tuple[str, np.ndarray, np.ndarray, np.ndarray]

_SETS = 1, 2
_GRIDDED_MAPS = """bart nufft -i -d {size}:{size}:1 {source} coils; bart fft -u 3 coils grid
bart ecalib -m{sets} grid maps"""
_TITLES = {
    "standard": "The scans on which the defaults were chosen",
    "varied": "Those scans with other masks, coils and noise, and simulations that had a say",
    "unseen": "Scans that had no say in the defaults",
    "folded": "A head that folds over",
    "trajectories": "Off the grid",
}


def on_grid(case: cases.Case) -> Outcome:
    kspace = case.kspace * case.mask
    ones = "bart ones 3 1 {} {} maps".format(*case.mask.shape)
    with bart.folder_with(k=bart.as_bart(kspace)) as folder:
        maps = [f"bart ecalib -m{sets} k maps" for sets in _SETS] if len(kspace) > 1 else [ones]
        theirs = bart.best_image(folder, maps, case.reference)
    return case.name, case.reference, theirs, l0dist.reconstruct(l0dist.Scan(kspace)).image


def off_grid(name: str, folder: Path, reference: np.ndarray, source: str = "t k") -> Outcome:
    """From k.cfl and t.cfl, with BART's maps from `source`. Both get the scale that fits best."""
    maps = [_GRIDDED_MAPS.format(size=len(reference), source=source, sets=sets) for sets in _SETS]
    theirs = bart.best_image(folder, maps, reference, axes=3, options="-e -t t")
    scan = l0dist.read(folder / "k.cfl", trajectory=folder / "t.cfl")
    ours = np.squeeze(l0dist.reconstruct(scan).image)
    return name, reference, theirs, bart.best_scaled(ours, reference)


def trajectories() -> Iterator[Outcome]:
    with bart.folder_with() as folder:
        bart.shell(
            """bart traj -r -x 256 -y 40 wide; bart scale 0.5 wide t
            bart phantom -k -s 8 -t t clean; bart noise -s 1 -n 25 clean k
            bart phantom -k -s 8 -x 128 full
            bart fft -u -i 3 full coils; bart rss 8 coils truth""",
            folder,
        )
        yield off_grid("BART's phantom, 40 spokes", folder, np.abs(bart.load(folder, "truth")))

    spiral = scipy.io.loadmat(cases.sample_data() / "lustig-spiral/spiral.mat")
    # The inner part of each interleave, on a grid that spares BART an hour.
    size, inner = 128, np.abs(spiral["k"]).max(axis=1) < 1 / 6
    data, k, weights = (spiral[name][inner] for name in ("data", "k", "w"))
    points = 3 * size * np.stack([k.real, k.imag, 0 * weights])
    # The reference is plain gridding of all 60 interleaves, with the file's own weights.
    gridding = NonUniformFourier(points[:2].reshape(2, -1).T, (size, size), 8, weights.ravel())
    reference = np.linalg.norm(gridding.adjoint(data.reshape(-1, 8).T), axis=0)
    arrays = {"k": data[None, :, ::3], "t": points[..., ::3], "all_k": data[None], "all_t": points}
    with bart.folder_with(**arrays) as folder:
        yield off_grid("spiral, 20 of 60 interleaves", folder, reference)
        # `ecalib` does badly on the centre that 20 leave, so BART gets a second, unfair chance.
        yield off_grid("the same, BART's maps from all 60", folder, reference, "all_t all_k")


def report(title: str, outcomes: Iterable[Outcome]) -> None:
    leads = []
    print(f"{title}\n")

    def rows() -> Iterator[list[str]]:
        for name, reference, theirs, ours in outcomes:
            scores = [psnr(image, reference) for image in (theirs, ours)]
            leads.append(scores[1] - scores[0])
            likeness = [f"{ssim(image, reference):.3f}" for image in (theirs, ours)]
            yield [name, *(f"{score:.2f}" for score in scores), f"{leads[-1]:+.2f}", *likeness]

    print_table(["Case", "BART, dB", "l0dist, dB", "Lead", "BART, SSIM", "l0dist, SSIM"], rows())
    mean, median = np.mean(leads), np.median(leads)
    print(f"Lead: mean {mean:+.2f} dB, median {median:+.2f}, worst {min(leads):+.2f}.\n")


def draw(path: Path) -> None:
    from l0dist.plots import comparison

    scan, truth = scan_image(head((224, 224)), coils=8, rate=1, noise=0.02)
    case = cases.Case("", scan.kspace, cases.random_mask(truth.shape, rate=8), truth)
    _, _, theirs, ours = on_grid(case)
    zero_filled = cases.root_sum_of_squares(case.kspace * case.mask)
    images = {"zero-filled": zero_filled, "BART, best of 56": theirs, "l0dist, no options": ours}
    comparison(images, truth).savefig(path, dpi=90)


def main() -> None:
    groups = {
        "standard": lambda: map(on_grid, cases.standard_cases()),
        "varied": lambda: map(on_grid, cases.varied_cases()),
        "unseen": lambda: map(on_grid, cases.unseen_cases()),
        "folded": lambda: [on_grid(cases.folded_case())],
        "trajectories": trajectories,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=groups, action="append")
    parser.add_argument("--picture", type=Path, help="only draw a simulated case side by side")
    arguments = parser.parse_args()
    if arguments.picture:
        draw(arguments.picture)
        return
    for name in arguments.only or groups:
        report(_TITLES[name], groups[name]())


if __name__ == "__main__":
    main()
