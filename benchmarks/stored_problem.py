"""A stored problem larger than its cluster, as a job whose service is killed on the way.

    python -m benchmarks.stored_problem [--side 512] [--memory-limit 1GB] [--lines]

A real volume with few Haar coefficients is measured at a quarter of its Fourier samples, with
noise. The service, with its two workers, is killed after a checkpoint and started again. The exit
status is 1 unless the job resumed, and recovered x to the noise level within the memory limit.
"""

import argparse
import math
import shutil
import sys
import tempfile
import threading
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

import l0dist
from benchmarks.service_rig import Server, is_alive, until
from l0dist.cluster.machine import format_memory, parse_memory
from l0dist.operators import PartialFourier, Wavelet

RATE = 0.25
DENSITY = 0.002
#: The standard deviation of a sample's real and imaginary parts. Coefficients are 1 to 2 in size.
NOISE = 0.003


class Truth(NamedTuple):
    indices: np.ndarray
    values: np.ndarray
    noise_norm: float

    @property
    def oracle_error(self) -> float:
        """About what least squares would leave of ‖x − truth‖ if it were told the support."""
        return NOISE * math.sqrt(self.indices.size / RATE)


def write_problem(store: Path, side: int, lines: bool) -> Truth:
    generator, shape = np.random.default_rng(0), (side,) * 3
    mask = generator.random(shape[lines:], np.float32) < RATE
    A = PartialFourier(np.broadcast_to(mask, shape), real=True) @ Wavelet(shape, "haar", levels=3)
    indices = generator.choice(side**3, round(DENSITY * side**3), replace=False)
    values = generator.uniform(1, 2, indices.size) * generator.choice([-1, 1], indices.size)
    x = np.zeros(shape, np.float32)
    x.flat[indices] = values
    noise = NOISE * generator.standard_normal((A.measurement_count, 2), np.float32)
    b = A @ x
    b[A.outer.mask] += noise.view(np.complex64)[:, 0]
    l0dist.write(store, (A, b))
    return Truth(indices, values, math.sqrt(np.square(noise).sum(dtype=float)))


class Peaks(threading.Thread):
    """The most memory that the service's own process, and any other of its family, has used."""

    def __init__(self, server: Server) -> None:
        super().__init__(daemon=True)
        self.server, self.bytes, self.ended = server, defaultdict(int), threading.Event()

    def run(self) -> None:
        while not self.ended.wait(0.2):
            with suppress(psutil.Error):
                for number, process in enumerate(self.server.family()):
                    role = "worker" if number else "driver"
                    self.bytes[role] = max(self.bytes[role], process.memory_info().rss)


def last_checkpoint(workspace: Path) -> int:
    markers = workspace.glob("jobs/*/attempt-*/work/run-*/checkpoints/*/*/*/zarr.json")
    with suppress(OSError):  # An earlier one is being removed.
        return max((int(path.parent.name.partition("-")[0]) for path in markers), default=0)
    return 0


def run(folder: Path, side: int, limit: str, lines: bool) -> bool:
    began, store = time.monotonic(), folder / "data" / "problem.zarr"

    def say(text: str) -> None:
        print(f"{time.monotonic() - began:5.0f} s  {text}", flush=True)

    store.parent.mkdir()
    truth = write_problem(store, side, lines)
    say(
        f"stored {side}³ unknowns, {truth.indices.size} not zero; b is {format_memory(8 * side**3)}"
    )
    flags = "--workers", 2, "--memory-limit", limit, "--data-root", store.parent
    with Server(folder / "workspace", *flags) as server:
        (peaks := Peaks(server)).start()
        with server.connect() as service:
            job = service.submit(store, noise_norm=truth.noise_norm)
            say(f"submitted to 2 workers of {limit}")
            until(
                lambda: last_checkpoint(server.workspace) or job.status().finished,
                "a checkpoint",
                seconds=3600,
                pause=0.2,
            )
            if not (saved := last_checkpoint(server.workspace)):
                say(f"FAILED  it ended before any checkpoint: {job.status().summary()}")
                return False
        family = server.family()
        server.kill()
        until(lambda: not any(map(is_alive, family)), "its workers to end with it")
        say(f"killed the service after the checkpoint of iteration {saved}")
        server.start()
        with server.connect() as service:
            job, seen = service.job(job.id), 0
            while (status := job.status()).finished is None:
                step = status.progress
                if step and step["stage"] == "pdasc" and step["done"] > seen:
                    seen = step["done"]
                    say(f"iteration {seen}: residual {step['metrics']['residual_norm']:.4g}")
                time.sleep(0.5)
            say(f"{status.state} in attempt {status.attempts}")
            peaks.ended.set()
            result = job.result()

    x = np.asarray(result.x).reshape(-1)
    missed, extra = (x[truth.indices] == 0).sum(), np.count_nonzero(x) - truth.indices.size
    x[truth.indices] -= truth.values
    error = math.sqrt(np.square(x).sum(dtype=float))
    resumed_from = result.details["resumed_from"]
    checks = {
        f"{result!r}, {result.details['plan']['split']}": result.converged,
        f"resumed from iteration {resumed_from}": resumed_from >= saved,
        f"residual / noise {result.residual_norm / truth.noise_norm:.4f}": (
            result.residual_norm <= truth.noise_norm
        ),
        f"error / that with the support known {error / truth.oracle_error:.3f}; relative error "
        f"{error / np.linalg.norm(truth.values):.2g}; {missed} entries missed, "
        f"{extra + missed} too many": error <= 1.2 * truth.oracle_error,
        **{
            f"peak memory of a {role}: {format_memory(size)}": size <= parse_memory(limit)
            for role, size in peaks.bytes.items()
        },
    }
    for text, holds in checks.items():
        say(f"{'ok    ' if holds else 'FAILED'}  {text}")
    return all(checks.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=512)
    parser.add_argument("--memory-limit", default="1GB", help="for each of the two workers")
    parser.add_argument("--lines", action="store_true", help="measure whole lines: no transposes")
    options = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="l0dist-benchmark-"))
    try:
        passed = run(folder, options.side, options.memory_limit, options.lines)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
    sys.exit(not passed)


if __name__ == "__main__":
    main()
