"""Independent blocks on one worker and on two: the whole command, and on a running cluster."""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import l0dist
from benchmarks.large_scans import QUICK, STANDARD, recon_command, write_volume
from benchmarks.measure import best_times, print_table, run_measured, verdict
from l0dist.cluster.start import embedded_cluster

LEAST_SPEED_UP = 1.8


def whole_command(source: Path) -> list[float]:
    commands = (
        recon_command(source, source.with_name("image.cfl"), "--workers", n) for n in (1, 2)
    )
    return [seconds for seconds, _ in best_times([partial(run_measured, c) for c in commands], 3)]


def running_cluster(source: Path) -> list[float]:
    with embedded_cluster(1) as one, embedded_cluster(2) as two:
        runs = [partial(l0dist.reconstruct, source, client=client) for client in (one, two)]
        return [seconds for seconds, _ in best_times(runs, rounds=4)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny size, to see that it runs")
    shape = QUICK if parser.parse_args().quick else STANDARD
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "k.cfl")
        write_volume(source, shape)
        rows = []
        for name, timed in (("running cluster", running_cluster), ("whole command", whole_command)):
            one, two = timed(source)
            rows.append([name, one, two, one / two, verdict(one / two >= LEAST_SPEED_UP)])
    header = ["1 worker, s", "2 workers, s", "speed-up", f"at least {LEAST_SPEED_UP}"]
    print_table([" × ".join(map(str, shape)), *header], rows)


if __name__ == "__main__":
    main()
