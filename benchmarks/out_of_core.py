"""A 6 GB scan, file to file, on two workers of 700 MB, beside one a tenth of its size.

It needs 9 GB of disk in the temporary folder.
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks.large_scans import QUICK, STANDARD, quality, recon_command, write_volume
from benchmarks.measure import print_table, run_measured, verdict

LARGE = (405, 540, 420)
LIMIT = 700_000_000
MOST_TIMES_AS_LONG = 12


def measure(shape: tuple[int, int, int]) -> tuple[float, float, int, float]:
    """The input's gigabytes, the seconds, the largest process's peak bytes and the PSNR."""
    flags = "--workers", 2, "--memory-limit", LIMIT
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "k.cfl"), Path(folder, "image.cfl")
        # Two planes of this size, so that kernels are compiled and FFTs planned before the clock.
        write_volume(source, (2, *shape[1:]))
        run_measured(recon_command(source, output, *flags))
        write_volume(source, shape)
        seconds, peak = run_measured(recon_command(source, output, *flags))
        return source.stat().st_size / 1e9, seconds, peak, quality(output, shape)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    shapes = (
        (QUICK, (10 * QUICK[0], *QUICK[1:])) if parser.parse_args().quick else (STANDARD, LARGE)
    )
    figures = [measure(shape) for shape in shapes]
    print_table(
        ["volume", "GB", "seconds", "largest process, MB", "PSNR, dB"],
        (
            [" × ".join(map(str, shape)), size, seconds, round(peak / 1e6), score]
            for shape, (size, seconds, peak, score) in zip(shapes, figures, strict=True)
        ),
    )
    ratio, peak = figures[1][1] / figures[0][1], max(row[2] for row in figures)
    print_table(
        ["target", "measured", ""],
        [
            [f"no process above {LIMIT // 10**6} MB", round(peak / 1e6), verdict(peak <= LIMIT)],
            [
                f"at most {MOST_TIMES_AS_LONG} times as long",
                ratio,
                verdict(ratio <= MOST_TIMES_AS_LONG),
            ],
        ],
    )


if __name__ == "__main__":
    main()
