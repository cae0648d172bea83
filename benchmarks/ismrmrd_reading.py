"""Reading 100,000 ISMRMRD acquisitions into k-space, against the ismrmrd package's loop."""

import argparse
import tempfile
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_dtype

from benchmarks.measure import best_time, print_table, verdict
from l0dist import read

COILS, LINES, SAMPLES = 4, 250, 128
TARGET = 10


def write_file(path: Path, count: int) -> None:
    """One record to a chunk, as the ISMRMRD libraries write them."""
    generator = np.random.default_rng(0)
    size = f"<matrixSize><x>{SAMPLES}</x><y>{LINES}</y><z>1</z></matrixSize>"
    header = (
        f"<ismrmrdHeader><encoding><encodedSpace>{size}</encodedSpace></encoding></ismrmrdHeader>"
    )
    records = np.zeros(LINES, acquisition_dtype)
    head = records["head"]
    head["version"], head["active_channels"], head["available_channels"] = 1, COILS, COILS
    head["number_of_samples"], head["center_sample"] = SAMPLES, SAMPLES // 2
    head["idx"]["kspace_encode_step_1"] = np.arange(LINES)
    with h5py.File(path, "w") as file:
        file.create_dataset("dataset/xml", data=[header], dtype=h5py.string_dtype("ascii"))
        table = file.create_dataset(
            "dataset/data", (count,), acquisition_dtype, chunks=(1,), maxshape=(None,)
        )
        for number in range(count // LINES):
            head["idx"]["slice"] = number
            for record in records:
                record["data"] = generator.standard_normal(2 * COILS * SAMPLES, np.float32)
                record["traj"] = np.zeros(0, np.float32)
            table[number * LINES : (number + 1) * LINES] = records


def package_loop(path: Path, count: int) -> np.ndarray:
    kspace = np.zeros((count // LINES, COILS, LINES, SAMPLES), np.complex64)
    with ismrmrd.Dataset(path, mode="r") as dataset:
        for number in range(count):
            line = dataset.read_acquisition(number)
            kspace[line.idx.slice, :, line.idx.kspace_encode_step_1] = line.data
    return kspace


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small file, as a check")
    parser.add_argument("--whole", action="store_true", help="run the loop to the end (minutes)")
    arguments = parser.parse_args()
    count = 1000 if arguments.quick else 100_000
    # The loop costs the same for every acquisition, so a tenth of it shows its rate.
    looped = count if arguments.whole else max(LINES, count // 10)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "scan.h5"
        write_file(path, count)
        theirs, expected = best_time(lambda: package_loop(path, looped))
        ours, kspace = best_time(lambda: np.asarray(read(path).kspace), repeats=2)
    np.testing.assert_array_equal(kspace[: len(expected)], expected)
    theirs *= count / looped
    peer = "ismrmrd loop (s)" if looped == count else f"ismrmrd loop (s, scaled from {looped:,})"
    ratio = theirs / ours
    print_table(
        ["acquisitions", peer, "l0dist.read, loaded whole (s)", "ratio", f"at least {TARGET}"],
        [[f"{count:,}", theirs, ours, ratio, verdict(ratio >= TARGET)]],
    )


if __name__ == "__main__":
    main()
