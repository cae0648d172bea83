"""Timing, peak memory and tables, for every benchmark."""

import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil


def best_time(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest wall time of several calls, and the last call's result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - began)
    return min(times), result


def best_times(functions: Sequence[Callable[[], Any]], rounds: int) -> list[tuple[float, Any]]:
    """`best_time` of each, taking turns, so that a machine's slow spells favour none of them."""
    table = [[best_time(function) for function in functions] for _ in range(rounds)]
    return [min(column, key=lambda run: run[0]) for column in zip(*table, strict=True)]


def run_measured(command: Sequence[Any], folder: Path | None = None) -> tuple[float, int]:
    """Run a command; return its wall seconds and the peak bytes of its largest process."""
    peak = 0
    with tempfile.TemporaryFile("w+") as log:
        began = time.perf_counter()
        process = psutil.Popen(list(map(str, command)), cwd=folder, stdout=log, stderr=log)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, *(_high_water_mark(member.pid) for member in family))
            with suppress(subprocess.TimeoutExpired, psutil.TimeoutExpired):
                process.wait(0.25)
        seconds = time.perf_counter() - began
        if process.returncode:
            log.seek(0)
            raise SystemExit(f"{log.read()[-2000:]}\nfailed: {command}")
    return seconds, peak


def _high_water_mark(pid: int) -> int:
    # The kernel keeps the peak, so a spike between two looks is not missed.
    with suppress(OSError):
        for line in Path(f"/proc/{pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return 1024 * int(line.split()[1])
    return 0


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, a row as soon as it is known."""
    print("| " + " | ".join(header) + " |\n|" + " --- |" * len(header), flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
    print()
