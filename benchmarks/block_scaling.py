"""Independent blocks on one worker and on two: the whole command, and on a running cluster."""

import argparse
import tempfile
from pathlib import Path

import l0dist
from benchmarks.large_scans import QUICK, STANDARD, recon_command, write_volume
from benchmarks.measure import best_time, print_table, run_measured, verdict
from l0dist.cluster.start import embedded_cluster

LEAST_SPEED_UP = 1.8


def whole_command(source: Path, workers: int) -> float:
    return run_measured(recon_command(source, source.with_name("image.cfl"), "--workers", workers))[
        0
    ]


def running_cluster(source: Path, workers: int) -> float:
    with embedded_cluster(workers) as client:
        l0dist.reconstruct(source.with_name("warm.cfl"), client=client)
        return best_time(lambda: l0dist.reconstruct(source, client=client).image)[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny size, to see that it runs")
    shape = QUICK if parser.parse_args().quick else STANDARD
    with tempfile.TemporaryDirectory() as folder:
        source, warm = Path(folder, "k.cfl"), Path(folder, "warm.cfl")
        write_volume(source, shape)
        write_volume(warm, (4, *shape[1:]))
        whole_command(warm, 2)  # Compiles the kernels and plans the FFTs.
        rows = []
        for name, timed in (("running cluster", running_cluster), ("whole command", whole_command)):
            one, two = timed(source, 1), timed(source, 2)
            rows.append([name, one, two, one / two, verdict(one / two >= LEAST_SPEED_UP)])
    header = ["1 worker, s", "2 workers, s", "speed-up", f"at least {LEAST_SPEED_UP}"]
    print_table([" × ".join(map(str, shape)), *header], rows)


if __name__ == "__main__":
    main()
