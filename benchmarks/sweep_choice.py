"""How much image quality is lost by choosing `weight` from held-out k-space, with no reference.

python -m benchmarks.sweep_choice [--quick]
"""

import argparse
import itertools

import numpy as np

import l0dist
from benchmarks.cases import Case, standard_cases
from benchmarks.measure import print_table, verdict

TARGET_DB = 0.3


def compare(case: Case, weights: np.ndarray) -> tuple[str, float, float, float, float]:
    scan = l0dist.Scan(case.kspace * case.mask, "coil,y,x")
    blind = l0dist.sweep(scan, {"weight": weights}, workers=0).best.parameters["weight"]
    seeing = l0dist.sweep(scan, {"weight": weights}, workers=0, reference=case.reference)
    psnr = seeing.table.set_index("weight")["psnr"]
    return case.name, psnr.idxmax(), blind, psnr.max() - psnr.min(), psnr.max() - psnr[blind]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one case and three weights")
    quick = parser.parse_args().quick
    weights = np.geomspace(0.0005, 0.128, 3 if quick else 13)
    rows = [
        compare(case, weights) for case in itertools.islice(standard_cases(), 1 if quick else None)
    ]
    header = [
        "case",
        "reference's weight",
        "held-out weight",
        "worst loss on the grid (dB)",
        "loss (dB)",
    ]
    print_table(header, rows)
    loss = float(np.mean([row[-1] for row in rows]))
    print(f"mean loss {loss:.2f} dB; target at most {TARGET_DB} dB: {verdict(loss <= TARGET_DB)}")


if __name__ == "__main__":
    main()
