"""How quickly the service answers with a long queue, and what it adds to the time of a job."""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from random import Random
from typing import Any

import numpy as np

import l0dist
from benchmarks.measure import best_time, print_table, verdict
from benchmarks.service_rig import ENDLESS, Server, until
from l0dist.mri.simulation import simulate


def milliseconds(call: Callable[[], Any], count: int) -> list[float]:
    return [1000 * best_time(call)[0] for _ in range(count)]


def measure_overhead(service: Any, scan: l0dist.Scan, count: int) -> list[tuple[Any, ...]]:
    def through_service() -> Any:
        return service.submit(scan).result().image

    for warm_up in (through_service, lambda: l0dist.reconstruct(scan)):
        milliseconds(warm_up, 3)
    direct = statistics.median(milliseconds(lambda: l0dist.reconstruct(scan), count))
    alone = statistics.median(milliseconds(through_service, count))
    began = time.perf_counter()
    for job in [service.submit(scan) for _ in range(count)]:
        job.wait().raise_unless_succeeded()
    in_bulk = 1000 * (time.perf_counter() - began) / count
    rows = [("submit to image in hand", alone), (f"each of {count} submitted together", in_bulk)]
    return [(name, ms, direct, ms - direct, verdict(ms - direct < 200)) for name, ms in rows]


def measure_latency(
    service: Any, scan: l0dist.Scan, path: Path, queued: int, count: int
) -> list[tuple[Any, ...]]:
    """The one worker is kept busy, so that every other job stays in the queue."""
    blocker = service.submit(scan, priority=1, **ENDLESS)
    until(lambda: blocker.status().state == "running", "the worker to be busy")
    jobs, random = [service.submit(scan) for _ in range(queued)], Random(0)
    calls = {
        "submit, uploading a scan": lambda: service.submit(scan),
        "submit, by path": lambda: service.submit(path, axes=scan.axes),
        "status": lambda: random.choice(jobs).status(),
    }
    rows = []
    for name, call in calls.items():
        median, slowest = map(float, np.percentile(milliseconds(call, count), [50, 99]))
        rows.append((name, median, slowest, verdict(slowest < 50)))
    assert len(service.jobs("queued")) == queued + 2 * count
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    queued, calls, jobs = (50, 20, 5) if parser.parse_args().quick else (10_000, 1000, 50)
    scan = simulate((32, 32), coils=4, rate=2, centre=12)[0]
    with tempfile.TemporaryDirectory(prefix="l0dist-latency-") as name:
        folder = Path(name)
        np.save(folder / "scan.npy", scan.kspace)
        with Server(folder / "workspace", "--workers", 1, "--data-root", folder) as server:
            service = server.connect()
            header = ("one job", "service (ms)", "direct call (ms)", "overhead (ms)", "under 200")
            print_table(header, measure_overhead(service, scan, jobs))
            header = (f"with {queued:,} jobs queued", "median (ms)", "99th percentile", "under 50")
            print_table(header, measure_latency(service, scan, folder / "scan.npy", queued, calls))


if __name__ == "__main__":
    main()
