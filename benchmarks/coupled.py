"""One coupled PDASC solve: its time on 1 and 2 workers, its traffic, and a model of many more."""

import argparse
import math
import tempfile
import time
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np

import l0dist
from benchmarks.measure import best_time, best_times, print_table, verdict
from l0dist.cluster.start import embedded_cluster
from l0dist.operators import PartialFourier, Wavelet

LEVELS = 4
# The model's assumptions. The first is a 10 Gbit/s link for each worker.
BYTES_PER_SECOND = 1.25e9
SECONDS_PER_MESSAGE = 2e-4
MODELLED_WORKERS = (2, 8, 16, 64, 256, 1024)


@dataclass
class Run:
    seconds: float
    result: l0dist.Result

    #: The traffic before the first iteration: loading, and the first product.
    start: dict[str, int] | None = None

    @property
    def traffic(self) -> dict[str, int]:
        return self.result.details["traffic"]

    def per_iteration(self, name: str) -> float:
        return (self.traffic[name] - self.start[name]) / self.result.iterations


def make_problem(side: int, all_axes: bool):
    """A quarter of the samples, and a thousandth of the Haar coefficients non-zero."""
    generator, shape = np.random.default_rng(0), (side,) * 3
    mask = np.broadcast_to(generator.random(shape if all_axes else shape[1:]) < 0.25, shape).copy()
    centre = slice(side // 2 - side // 2**LEVELS, side // 2 + side // 2**LEVELS)
    mask[centre if all_axes else slice(None), centre, centre] = True
    A = PartialFourier(mask) @ Wavelet(shape, "haar", levels=LEVELS)
    x = np.zeros(shape, np.complex64)
    where = generator.choice(x.size, x.size // 1000, replace=False)
    x.flat[where] = generator.uniform(1, 4, where.size) * generator.choice([-1, 1], where.size)
    return A, A @ x


def warm_up(A, b, client) -> None:
    """Plan the FFTs and load the kernels, which a user pays for once."""
    l0dist.solve(A, b, max_iterations=1, client=client)


def timed(A, b) -> list[Run]:
    """In NumPy, on one worker and on two."""
    with (
        tempfile.TemporaryDirectory() as folder,
        embedded_cluster(1) as one,
        embedded_cluster(2) as two,
    ):
        da.from_array(b, (max(1, len(b) // 8), -1, -1), name=False).to_zarr(folder + "/b.zarr")
        stored = da.from_zarr(folder + "/b.zarr")
        ways = ((b, None), (stored, one), (stored, two))
        for data, client in ways:
            warm_up(A, data, client)
        solves = [partial(l0dist.solve, A, data, client=client) for data, client in ways]
        runs = [Run(*each) for each in best_times(solves, rounds=3)]
        runs[2].start = l0dist.solve(A, stored, max_iterations=0, client=two).details["traffic"]
        return runs


def overheads() -> tuple[float, float]:
    """Seconds for a round trip, and the CPU seconds of scheduler and driver for each task."""
    A, b = make_problem(16, all_axes=True)
    with embedded_cluster(2) as client:
        lazy = da.from_array(b)
        warm_up(A, lazy, client)
        began = time.process_time()
        seconds, result = best_time(lambda: l0dist.solve(A, lazy, client=client))
        traffic, busy = result.details["traffic"], time.process_time() - began
    return seconds / traffic["stages"], busy / task_count(traffic, 2, 2)


def task_count(traffic: dict[str, int], workers: int, with_slabs: int) -> int:
    """Roughly, while the vectors fit in memory and every exchange is a transpose.

    Each worker has a task for a stage and one to release what it no longer needs, one for the
    answer of a round trip, and one to cut the pieces of a transpose for each other worker.
    """
    stages, round_trips = traffic["stages"], traffic["round_trips"]
    cuts = (stages - round_trips) * (with_slabs - 1)
    return workers * round_trips + with_slabs * (2 * stages + cuts)


def modelled_seconds(one: Run, two: Run, workers: int, side: int, scale: int, costs) -> float:
    """The same solve at `scale` times the side, from the measured one."""
    stage_seconds, task_seconds = costs
    useful = min(workers, side * scale // 2**LEVELS)
    compute = one.seconds * scale**3 / useful
    # Two workers exchange half of a vector in a transpose; P workers, (P − 1) / P of it.
    transposed = 2 * two.traffic["bytes_between_workers"] * scale**3
    network = transposed * (useful - 1) / useful**2 / BYTES_PER_SECOND
    stages = two.traffic["stages"]
    messages = (stages - two.traffic["round_trips"]) * (useful - 1) * SECONDS_PER_MESSAGE
    scheduling = stages * stage_seconds + task_count(two.traffic, workers, useful) * task_seconds
    return compute + network + messages + scheduling


def print_model(runs: dict[str, list[Run]], side: int) -> None:
    costs = overheads()
    print(f"A MODEL, not a measurement: speed-up over one worker. A stage costs {costs[0]:.2g} s")
    print(f"and a task {costs[1]:.2g} s (measured); each link is assumed to carry 10 Gbit/s,")
    print(
        f"a message to cost {SECONDS_PER_MESSAGE} s, and a slab to be {2**LEVELS} rows or more.\n"
    )
    rows = []
    for name, (_, one, two) in runs.items():
        for scale in (1, 4):
            alone = one.seconds * scale**3
            gains = {
                workers: alone / modelled_seconds(one, two, workers, side, scale, costs)
                for workers in (2**n for n in range(1, 1 + int(math.log2(MODELLED_WORKERS[-1]))))
            }
            best = max(gains, key=gains.get)
            rows.append([name, f"{side * scale}³", *map(gains.get, MODELLED_WORKERS), best])
    print_table(["mask", "size", *map(str, MODELLED_WORKERS), "scaling stops at"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="32³: only shows that it runs")
    side = 32 if parser.parse_args().quick else 256
    runs, rows = {}, []
    for name, all_axes in (("whole lines", False), ("every axis", True)):
        A, b = make_problem(side, all_axes)
        plain, one, two = timed(A, b)
        for run in (one, two):
            assert run.result.converged
            assert run.result.iterations == plain.result.iterations
            assert abs(
                run.result.residual_norm - plain.result.residual_norm
            ) <= 1e-3 * np.linalg.norm(b)
        runs[name] = [plain, one, two]
        slower, faster = one.seconds / plain.seconds, one.seconds / two.seconds
        rows.append([name, plain.seconds, one.seconds, two.seconds])
        rows[-1] += [slower, verdict(slower <= 1.3), faster, verdict(faster >= 1.5)]
    seconds = ["NumPy (s)", "1 worker (s)", "2 workers (s)"]
    print_table(["mask", *seconds, "1 worker / NumPy", "≤ 1.3", "1 / 2 workers", "≥ 1.5"], rows)
    counts = {"round_trips": 1, "stages": 1, "bytes_between_workers": 1e6}
    print_table(
        ["mask, on 2 workers", "round trips an iteration", "stages", "MB between workers"],
        (
            [name, *(two.per_iteration(count) / unit for count, unit in counts.items())]
            for name, (_, _, two) in runs.items()
        ),
    )
    print_model(runs, side)


if __name__ == "__main__":
    main()
