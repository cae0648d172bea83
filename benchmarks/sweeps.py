"""A sweep's overhead and memory on small points, and its speed on a real scan against BART.

python -m benchmarks.sweeps [--quick]
"""

import argparse
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import l0dist
from benchmarks.cases import standard_cases
from benchmarks.measure import best_times, print_table, verdict
from l0dist.cluster.start import embedded_cluster
from l0dist.solvers.driver import Hooks, Progress
from l0dist.sweeps.generators import random_problem

Row = tuple[str, Any, str, str]


def small_points(count: int) -> Iterator[Row]:
    """The scheduler runs in this process, so one figure bounds its memory and the client's."""
    options = {"rows": 16, "columns": 32, "nonzeros": 2, "method": "omp"}
    memory, tasks = [], []
    with embedded_cluster(2) as client:

        def watch(step: Progress) -> None:
            memory.append((step.done, psutil.Process().memory_info().rss / 1e6))
            tasks.append(len(client.cluster.scheduler.tasks))

        l0dist.sweep(random_problem, {"seed": range(50)}, client=client, **options)
        began = time.perf_counter()
        grid = {"seed": range(count)}
        table = l0dist.sweep(
            random_problem, grid, client=client, hooks=Hooks(watch), **options
        ).table
        seconds = time.perf_counter() - began
    assert table["score"].notna().sum() == count
    # Every moment in which either worker is not inside a point counts.
    overhead = 1000 * (2 * seconds - table["seconds"].sum()) / count
    early = max(size for done, size in memory if done <= count / 5)
    growth = max(size for _, size in memory) - early
    yield f"{count:,} small points, 2 workers (s)", seconds, "", ""
    yield "worker time outside points (ms a point)", overhead, "under 3", verdict(overhead < 3)
    yield (
        "client and scheduler growth after the first fifth (MB)",
        growth,
        "under 10",
        verdict(growth < 10),
    )
    yield "most tasks on the scheduler", max(tasks), "under 20", verdict(max(tasks) < 20)


def real_scan(count: int) -> Iterator[Row]:
    case = next(standard_cases())
    kspace = case.kspace * case.mask
    scan, weights = l0dist.Scan(kspace, "coil,y,x"), np.geomspace(0.004, 0.1, count)
    seconds = {}
    with embedded_cluster(1) as one, embedded_cluster(2) as two:
        runs = [partial(l0dist.sweep, scan, {"weight": weights}, client=c) for c in (one, two)]
        for workers, (seconds[workers], done) in enumerate(best_times(runs, rounds=4), 1):
            assert done.table["score"].notna().all()
            yield (
                f"{count} points of {case.name}, {workers} worker(s) (s)",
                seconds[workers],
                "",
                "",
            )
    gain = seconds[1] / seconds[2]
    yield "two workers against one", gain, "at least 1.8", verdict(gain >= 1.8)
    bart = min(bart_seconds(kspace, weights) for _ in range(2))
    yield f"bart ecalib, then {count} × pics -i 30, two at a time (s)", bart, "", ""
    yield "against BART", bart / seconds[2], "at least 4", verdict(bart >= 4 * seconds[2])


def bart_seconds(kspace: np.ndarray, weights: np.ndarray) -> float:
    """Two single-threaded processes side by side use two cores better than BART's threads do."""
    with tempfile.TemporaryDirectory() as folder:
        l0dist.write(Path(folder, "k.cfl"), kspace.transpose(1, 2, 0)[None], "x,y,z,coil")

        def bart(arguments: str) -> None:
            single = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
            command = ["bart", *arguments.split()]
            subprocess.run(command, cwd=folder, env=single, check=True, capture_output=True)

        began = time.perf_counter()
        bart("ecalib -m1 k maps")
        with ThreadPoolExecutor(2) as pool:
            list(
                pool.map(
                    bart, (f"pics -S -i 30 -R W:6:0:{w} k maps x{n}" for n, w in enumerate(weights))
                )
            )
        return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few points only")
    quick = parser.parse_args().quick
    rows = [*small_points(1000 if quick else 10_000), *real_scan(2 if quick else 64)]
    print_table(["measure", "result", "target", ""], rows)


if __name__ == "__main__":
    main()
