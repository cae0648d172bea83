"""A sweep's overhead and memory on small points, and its speed on a real scan against BART.

python -m benchmarks.sweeps [--quick]
"""

import argparse
import time
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import psutil

import l0dist
from benchmarks import bart
from benchmarks.bart_speed import L0DIST
from benchmarks.cases import standard_cases
from benchmarks.measure import best_times, print_table, verdict
from l0dist.cluster.start import embedded_cluster
from l0dist.mri.metrics import psnr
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


def real_scan(count: int, rounds: int, with_bart: bool) -> Iterator[Row]:
    """On running clusters. Against BART it is the command, with its start; each has a reference."""
    case = next(standard_cases())
    kspace = (case.kspace * case.mask).astype(np.complex64)
    scan, weights = l0dist.Scan(kspace, "coil,y,x"), np.geomspace(0.004, 0.1, count)
    with embedded_cluster(1) as one, embedded_cluster(2) as two:
        for client in (one, two):  # Each worker loads its kernels.
            l0dist.sweep(scan, {"weight": [0.01, 0.02, 0.04, 0.08]}, client=client)
        runs = [partial(l0dist.sweep, scan, {"weight": weights}, client=c) for c in (one, two)]
        (slow, first), (fast, second) = best_times(runs, rounds)
        assert all(done.table["score"].notna().all() for done in (first, second))
    label = f"{count} points of {case.name}, 2 workers against 1 ({fast:.3g} s, {slow:.3g} s)"
    yield label, slow / fast, "at least 1.8", verdict(slow >= 1.8 * fast)
    if with_bart:
        yield against_bart(kspace, case.reference, count, rounds)


def against_bart(kspace: np.ndarray, reference: np.ndarray, count: int, rounds: int) -> Row:
    """Two single-threaded BARTs side by side use two cores better than its threads do."""
    weights = " ".join(f"{n} {w:.4g}" for n, w in enumerate(np.geomspace(3e-4, 0.03, count)))
    theirs = f"""bart ecalib -m1 k maps; echo {weights} |
        OMP_NUM_THREADS=1 xargs -n 2 -P 2 sh -c 'bart pics -S -i 30 -R W:6:0:$1 k maps x$0'"""
    ours = f"""rm -rf tuned; {L0DIST} sweep k.cfl tuned --workers 2 --reference truth.cfl \
        --grid weight=log:0.004:0.1:{count}"""
    with bart.folder_with(k=bart.as_bart(kspace), truth=reference[None]) as folder:
        runs = [partial(bart.shell, script, folder) for script in (theirs, ours)]
        (slow, _), (fast, _) = best_times(runs, rounds)
        best = max(psnr(bart.load(folder, f"x{n}"), reference) for n in range(count))
        score = l0dist.open_sweep(folder / "tuned").table["score"].max()
    label = (
        f"`l0dist sweep` ({fast:.3g} s, best {score:.2f} dB) against `ecalib` and {count} × "
        f"`pics -i 30` ({slow:.3g} s, best {best:.2f} dB)"
    )
    return label, slow / fast, "at least 4", verdict(slow >= 4 * fast)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few points only")
    quick = parser.parse_args().quick
    long = [] if quick else real_scan(1000, rounds=3, with_bart=False)
    short = real_scan(2 if quick else 64, rounds=3, with_bart=True)
    rows = chain(small_points(1000 if quick else 10_000), short, long)
    print_table(["measure", "result", "target", ""], rows)


if __name__ == "__main__":
    main()
