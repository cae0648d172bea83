"""Jobs under fire: SIGKILL of clients, workers, the scheduler and the service, at seeded moments.

Several services run side by side, so that one's restart overlaps another's work. One joins a
scheduler over TLS, and the others have their own clusters. Every result is compared with that of
an undisturbed run.
"""

import argparse
import io
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, redirect_stdout, suppress
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import psutil

from benchmarks import service_rig as rig
from benchmarks.measure import print_table, verdict
from benchmarks.service_cases import SMALL, SPREAD, Case, make_case
from l0dist.cli.main import app

KINDS = ("client", "worker", "scheduler", "service")
FAULTS = ("lost", "duplicated", "wrong", "orphans", "broken off")
JOBS = (*SMALL, *SPREAD)
# Of the kills, the rest are of a service's own workers, which are the quickest to replace.
_SHARES = {"client": 0.12, "scheduler": 0.02, "service": 0.04, "joined worker": 0.02}
#: After this many hits no worker is killed for a job's sake, so that it can finish.
_MOST_HITS = 4
_TRACE = str(Path(__file__).with_name("service_trace.py"))

Totals = Counter[Any]


@dataclass
class Entry:
    """A job that the service has acknowledged."""

    case: Case
    job: Any
    hits: int = 0
    asked: float = 0.0


class Trial:
    """One service and its cluster. Whatever is killed is started again, as systemd would.

    One small job and one that spreads are kept in flight, so each task has a known owner.
    """

    def __init__(self, folder: Path, stack: ExitStack, joined: bool, seed: int) -> None:
        self.folder, self.random = folder, random.Random(seed)
        self.totals: Totals = Counter()
        self.flying: dict[tuple[str, ...], Entry] = {}
        self.workers: list[rig.Daemon] = []
        self.traces = folder / "traces"
        self.traces.mkdir()
        traced = ["env", f"L0DIST_TRACE_FOLDER={self.traces}"]
        traced.append(f"DASK_DISTRIBUTED__WORKER__PRELOAD={[_TRACE]}")
        flags: list[Any] = ["--workers", 2, "--memory-limit", "1GB"]
        if joined:
            certificates, port = rig.make_certificates(folder / "tls"), rig.free_port()
            address = f"tls://127.0.0.1:{port}"
            scheduler = rig.start_scheduler(certificates, "127.0.0.1", port)
            self.scheduler = stack.enter_context(scheduler)
            for _ in range(2):
                worker = rig.start_worker(certificates, "127.0.0.1", address, traced)
                self.workers.append(stack.enter_context(worker))
            flags = ["--scheduler", address, *rig.tls_flags(certificates, "client")]
        self.server = stack.enter_context(rig.Server(folder / "workspace", *flags, prefix=traced))
        self.service = stack.enter_context(self.server.connect())

    def kill(self, kind: str) -> None:
        killers = {"client": self._kill_client, "worker": self._kill_worker}
        hit = killers[kind]() if kind in killers else self._kill_daemon(kind)
        self.totals.update([kind, *([("effective", kind)] if hit else [])])
        for entry in hit:
            self.totals["interrupted", entry.case.kind] += not entry.hits
            entry.hits += 1
            self.totals[entry.case.kind, kind] += 1

    def finish(self, jobs: int) -> Totals:
        """Go on until there have been this many jobs, and audit the service's list of them."""
        self._wait_for(lambda: self.totals["jobs"] >= jobs, "enough jobs", seconds=900)
        self._wait_for(lambda: not self.flying, "the last jobs", submitting=False)
        names = Counter(job.name for job in self.service.jobs())
        self.totals["duplicated"] = names.total() - len(names)
        return self.totals

    def _wait_for(
        self, condition: Callable[[], Any], what: str, submitting: bool = True, seconds: float = 180
    ) -> Any:
        """Meanwhile restart workers, check the jobs that end, and submit others."""

        def attend() -> Any:
            for worker in self.workers:
                if worker.process.poll() is not None:
                    worker.start()
            for kinds in (SMALL, SPREAD):
                if kinds in self.flying and self._has_ended(self.flying[kinds]):
                    self._check(self.flying.pop(kinds))
                if submitting and kinds not in self.flying:
                    case, name = self._next_case(kinds)
                    job = self.service.submit(case.subject, name=name, retries=100, **case.options)
                    self.flying[kinds] = Entry(case, job)
            return condition()

        return rig.until(attend, what, seconds, pause=0.05)

    def _has_ended(self, entry: Entry) -> bool:
        """Asking costs more than looking in its folder, and the cores are needed for the jobs."""
        committed = any(self._folder_of(entry).glob("*/outcome.json"))
        if not committed and time.monotonic() - entry.asked < 2:
            return False
        entry.asked = time.monotonic()
        return entry.job.status().finished is not None

    def _folder_of(self, entry: Entry) -> Path:
        return self.server.workspace / "jobs" / entry.job.id

    def _next_case(self, kinds: tuple[str, ...]) -> tuple[Case, str]:
        kind = kinds[self.totals[kinds] % len(kinds)]
        self.totals.update(["jobs", kinds, ("jobs", kind)])
        return make_case(kind, self.totals["jobs", kind]), str(self.totals["jobs"])

    def _check(self, entry: Entry) -> None:
        status, kind = entry.job.status(), entry.case.kind
        self.totals["checked"] += 1
        self.totals["restarted", kind] += status.attempts > 1
        if status.state != "succeeded" or not entry.case.is_right(entry.job):
            fault = "wrong" if status.state == "succeeded" else "lost"
            self.totals[fault] += 1
            print(f"{fault}: a job of kind {kind}: {status.summary()}", file=sys.stderr)

    def _kill_client(self) -> list[Entry]:
        """Kill `submit` around the moment that it is heard, then run it again with the same key."""
        self._wait_for(lambda: len(self.flying) < 2, "a job to end", submitting=False)
        kinds = self.random.choice([kinds for kinds in (SMALL, SPREAD) if kinds not in self.flying])
        case, name = self._next_case(kinds)
        command = ["submit", *case.as_arguments(self.folder), "--name", name, "--retries", "100"]
        command += ["--idempotency-key", name, "--workspace", str(self.server.workspace)]
        jobs = self.server.workspace / "jobs"
        before = jobs.stat().st_mtime_ns
        with subprocess.Popen([*rig.L0DIST, *command], stdout=subprocess.PIPE) as client:
            while jobs.stat().st_mtime_ns == before and client.poll() is None:
                time.sleep(0.002)
            time.sleep(self.random.uniform(0, 0.01))
            client.kill()
            answered = client.communicate()[0]
        with redirect_stdout(io.StringIO()) as printed:
            app(command, standalone_mode=False)
        self.flying[kinds] = Entry(case, self.service.job(printed.getvalue().strip()))
        return [] if answered else [self.flying[kinds]]

    def _kill_worker(self) -> list[Entry]:
        def aim() -> psutil.Process | None:
            time.sleep(self.random.uniform(0, 0.1))
            pids = [int(path.name) for path in self.traces.iterdir()]
            pids = [pid for pid in pids if any(e.hits < _MOST_HITS for e in self._running_on(pid))]
            if not pids:
                return None
            family = [p for daemon in (self.server, *self.workers) for p in daemon.family()]
            busy = [process for process in family if process.pid in pids and rig.is_alive(process)]
            return self.random.choice(busy) if busy else None

        victim = self._wait_for(aim, "a busy worker")
        victim.kill()
        rig.until(lambda: not rig.is_alive(victim), "the worker to die")
        hit = [entry for entry in self._running_on(victim.pid) if self._is_under_way(entry)]
        (self.traces / str(victim.pid)).unlink(missing_ok=True)
        return hit

    def _running_on(self, pid: int) -> list[Entry]:
        """The job whose task a worker is running, or was when it died."""
        with suppress(FileNotFoundError, KeyError):
            key = (self.traces / str(pid)).read_text()
            if key.startswith("job-"):
                return [entry for entry in self.flying.values() if entry.job.id in key]
            return [self.flying[SPREAD]] if key else []
        return []

    def _is_under_way(self, entry: Entry) -> bool:
        """Whether its own code has begun, and has not yet committed a result."""
        folder = self._folder_of(entry)
        return any(folder.glob("attempt-*/claim")) and not any(folder.glob("*/outcome.json"))

    def _kill_daemon(self, kind: str) -> list[Entry]:
        def under_way() -> list[tuple[Entry, int]]:
            time.sleep(self.random.uniform(0, 0.3))
            begun = filter(self._is_under_way, self.flying.values())
            found = [(entry, entry.job.status()) for entry in begun]
            return [(entry, now.attempts) for entry, now in found if now.state == "running"]

        running = self._wait_for(under_way, "a job to be under way")
        daemon = self.scheduler if kind == "scheduler" else self.server
        family = daemon.family()
        daemon.kill()
        running = [pair for pair in running if self._is_under_way(pair[0])]
        daemon.start()
        self.totals["orphans"] += sum(map(rig.is_alive, family))

        def has_moved_on(entry: Entry, attempts: int) -> bool:
            time.sleep(0.1)
            now = entry.job.status()
            return bool(now.finished or now.attempts > attempts)

        hit = []
        for entry, attempts in running:
            self._wait_for(lambda pair=(entry, attempts): has_moved_on(*pair), "a job to resume")
            hit += [entry] if entry.job.status().attempts > attempts else []
        return hit


def run_trial(folder: Path, jobs: int, kinds: list[str], seed: int) -> Totals:
    """Make these kills amid at least this many jobs, and count what became of them."""
    with ExitStack() as stack:
        trial = Trial(folder, stack, "scheduler" in kinds, seed)
        began = time.monotonic()
        for done, kind in enumerate(trial.random.sample(kinds, len(kinds)), start=1):
            trial.kill(kind)
            if done % 10 == 0 or done == len(kinds):
                faults = sum(trial.totals[name] for name in FAULTS)
                print(
                    f"{folder.name}: {done}/{len(kinds)} kills, {trial.totals['checked']} jobs "
                    f"checked, {faults} faults, {time.monotonic() - began:.0f} s",
                    file=sys.stderr,
                )
        return trial.finish(jobs)


def share_out(kills: int, own: int) -> list[list[str]]:
    """The kills for a service that joins a scheduler, and for each with its own cluster."""
    counts = {kind: max(1, round(share * kills)) for kind, share in _SHARES.items()}
    joined = ["scheduler"] * counts["scheduler"] + ["worker"] * counts["joined worker"]
    anywhere = ["client"] * counts["client"] + ["service"] * counts["service"]
    workers = ["worker"] * (kills - len(joined) - len(anywhere))
    plans = [anywhere[index :: own + 1] for index in range(own + 1)]
    return [plans[0] + joined, *(plans[1 + n] + workers[n::own] for n in range(own))]


def report(totals: Totals) -> None:
    print_table(
        ("kill of the", "kills", "that interrupted a job", *JOBS),
        [
            (kill, totals[kill], totals["effective", kill], *(totals[job, kill] for job in JOBS))
            for kill in KINDS
        ],
    )
    columns = ("jobs", "interrupted", "restarted")
    rows = [(job, *(totals[column, job] for column in columns)) for job in JOBS]
    rows.append(("all", *(sum(row[n] for row in rows) for n in (1, 2, 3))))
    print_table(("kind of job", "jobs", "interrupted", "started again by the service"), rows)
    rows = [(name, totals[name], 0, verdict(not totals[name])) for name in FAULTS]
    print_table(("count", "found", "target", ""), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--quick", action="store_true", help="the same as --kills 12")
    parser.add_argument("--services", type=int, default=3, help="with their own clusters")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.kills < len(_SHARES) or arguments.services < 1:
        parser.error(f"it takes at least {len(_SHARES)} kills and one service")
    plans = share_out(12 if arguments.quick else arguments.kills, arguments.services)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    for kind in JOBS:  # A worker would be killed before it had compiled and cached the kernels.
        _ = make_case(kind, 0).undisturbed
    totals: Totals = Counter()
    with (
        tempfile.TemporaryDirectory(prefix="l0dist-faults-") as scratch,
        ProcessPoolExecutor(len(plans), get_context("spawn")) as pool,
    ):
        trials = []
        for number, kinds in enumerate(plans):
            folder = Path(scratch, f"service-{number}")
            folder.mkdir()
            trials.append(pool.submit(run_trial, folder, 0, kinds, 100 * arguments.seed + number))
        for trial in trials:
            if error := trial.exception():  # The other services' counts are still worth having.
                print(f"a trial broke off: {error!r}", file=sys.stderr)
            totals.update({"broken off": 1} if error else trial.result())
    report(totals)
    raise SystemExit(any(totals[name] for name in FAULTS))


if __name__ == "__main__":
    main()
