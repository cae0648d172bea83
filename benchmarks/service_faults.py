"""Jobs under fire: SIGKILL of clients, workers, the scheduler and the service, at seeded moments.

Half the jobs run on the service's own cluster, and half on a scheduler that it joins over TLS.
"""

import argparse
import random
import subprocess
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import l0dist
from benchmarks import service_rig as rig
from benchmarks.measure import print_table, verdict
from l0dist.mri.simulation import simulate
from l0dist.operators import PartialDCT

KINDS = ("client", "worker", "scheduler", "service")


def make_case(number: int) -> tuple[Any, dict[str, Any]]:
    """Every job has its own data, so that one job's result cannot pass for another's."""
    if number % 4 == 3:
        generator = np.random.default_rng(number)
        operator = PartialDCT(512, generator.choice(512, 200, replace=False))
        x = generator.standard_normal(512) * (generator.random(512) < 0.03)
        return (operator, operator @ x), {"method": "pdasc"}
    scan = simulate((32, 32), coils=4, rate=2, seed=number, centre=12)[0]
    if number % 10 == 4:  # With a limit this high, the planner spreads it over the cluster.
        slices = np.stack([(1 + index / 8) * scan.kspace for index in range(8)])
        return l0dist.Scan(slices, ("slice", *scan.axes)), {"max_iterations": 10**4}
    if number % 10 == 6:
        return scan, {"grid": {"weight": [0.003, 0.01, 0.1, 0.3]}}
    return scan, {"max_iterations": 200, "tolerance": 0}


def is_right(number: int, result: Any) -> bool:
    subject, options = make_case(number)
    if isinstance(subject, tuple):
        found, expected = result.x, l0dist.solve(*subject, **options).x
    elif "grid" in options:
        tables = result.table, l0dist.sweep(subject, workers=0, progress=False, **options).table
        found, expected = (table["score"].to_numpy() for table in tables)
    else:
        found, expected = result.image, l0dist.reconstruct(subject, workers=0, **options).image
    return bool(np.linalg.norm(found - expected) <= 1e-3 * np.linalg.norm(expected))


class Trial:
    """One service and its cluster. Whatever is killed is started again, as systemd would."""

    def __init__(self, folder: Path, stack: ExitStack, joined: bool, seed: int) -> None:
        self.folder, self.random = folder, random.Random(seed)
        self.acknowledged: dict[int, str] = {}
        self.kills: Counter[str] = Counter()
        self.orphans = 0
        self.workers: list[rig.Daemon] = []
        flags: list[Any] = ["--workers", 2]
        if joined:
            certificates, port = rig.make_certificates(folder / "tls"), rig.free_port()
            address = f"tls://127.0.0.1:{port}"
            self.scheduler = stack.enter_context(
                rig.start_scheduler(certificates, "127.0.0.1", port)
            )
            for _ in range(2):
                worker = rig.start_worker(certificates, "127.0.0.1", address)
                self.workers.append(stack.enter_context(worker))
            flags = ["--scheduler", address, *rig.tls_flags(certificates, "client")]
        self.server = stack.enter_context(rig.Server(folder / "workspace", *flags))
        self.service = stack.enter_context(self.server.connect())

    def run(self, numbers: list[int], kinds: list[str]) -> None:
        self.random.shuffle(kinds)
        for index, kind in enumerate(kinds):
            batch = numbers[index :: len(kinds)]
            if kind == "client":
                self.kill_client(batch[0])
                for number in batch:
                    self.submit(number)
            else:
                self.kill_amid(batch, kind)
            self.kills[kind] += 1
        self.wait_for(lambda: all(job.finished for job in self.service.jobs()), "the jobs", 900)

    def kill_amid(self, batch: list[int], kind: str) -> None:
        # An endless job makes sure that something is running when the kill comes.
        decoy = self.service.submit(make_case(0)[0], name="decoy", priority=1, **rig.ENDLESS)
        self.wait_for(lambda: self.server.runner_of(decoy.id), "a job to run")
        for number in batch:
            self.submit(number)
        time.sleep(self.random.uniform(0, 0.15))
        self.kill(kind, decoy.id)
        decoy.cancel()

    def submit(self, number: int) -> None:
        if number not in self.acknowledged:
            subject, options = make_case(number)
            self.acknowledged[number] = self.service.submit(subject, name=str(number), **options).id

    def wait_for(self, condition: Any, what: str, seconds: float = 180) -> None:
        def supervised() -> Any:
            for worker in self.workers:
                if worker.process.poll() is not None:
                    worker.start()
            return condition()

        rig.until(supervised, what, seconds)

    def kill_client(self, number: int) -> None:
        """Kill `submit` around the moment that it is heard, then run it again with the same key."""
        subject, options = make_case(number)
        source = self.folder / f"input-{number}.npy"
        if isinstance(subject, tuple):
            np.save(source, np.stack([subject[0] @ column for column in np.eye(512)], axis=1))
            np.save(self.folder / "rhs.npy", subject[1])
            flags = ["--rhs", str(self.folder / "rhs.npy")]
        else:
            np.save(source, subject.kspace)
            flags = ["--axes", ",".join(subject.axes)]
        for name, value in options.items():
            if name == "grid":
                flags += ["--grid", "weight=" + ",".join(map(str, value["weight"]))]
            else:
                flags += ["--method", value] if name == "method" else ["--set", f"{name}={value}"]
        flags += ["--name", str(number), "--idempotency-key", f"key-{number}"]
        command = [*rig.L0DIST, "submit", str(source), *flags, "--workspace", self.server.workspace]
        jobs = self.server.workspace / "jobs"
        before = set(jobs.iterdir())
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as client:
            while set(jobs.iterdir()) <= before and client.poll() is None:
                time.sleep(0.0005)
            time.sleep(self.random.uniform(0, 0.01))
            client.kill()
        self.acknowledged[number] = subprocess.check_output(command, text=True).strip()

    def kill(self, kind: str, decoy_id: str) -> None:
        if kind == "worker":
            running = [job.id for job in self.service.jobs("running") if not job.estimate["spread"]]
            victims = (self.server.runner_of(job_id) for job_id in [*running, decoy_id])
            with suppress(psutil.NoSuchProcess):
                next(filter(None, victims)).kill()
        elif kind == "scheduler":
            self.scheduler.kill()
            self.scheduler.start()
        else:
            family = self.server.family()
            self.server.kill()
            self.server.start()
            self.orphans += sum(map(rig.is_alive, family))

    def audit(self) -> Counter[str]:
        jobs = [job for job in self.service.jobs() if job.name != "decoy"]
        names = Counter(job.name for job in jobs)
        done = {job.id for job in jobs if job.state == "succeeded"}
        return Counter(
            jobs=len(self.acknowledged),
            restarted=sum(job.attempts > 1 for job in jobs),
            lost=len(set(self.acknowledged.values()) - done),
            duplicated=names.total() - len(names),
            wrong=sum(
                not is_right(number, self.service.job(job_id).result())
                for number, job_id in self.acknowledged.items()
                if job_id in done
            ),
            orphans=self.orphans,
        )


def run_trial(folder: Path, numbers: range, kinds: list[str], seed: int) -> Counter[str]:
    """What became of the jobs, and the kills of each kind."""
    with ExitStack() as stack:
        trial = Trial(folder, stack, "scheduler" in kinds, seed)
        trial.run(list(numbers), kinds)
        totals = trial.audit()
        totals.update(trial.kills)
        return totals


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="20 jobs and 2 kills of each kind")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jobs, kills = (20, 2) if arguments.quick else (200, 20)
    shared = ["client", "worker", "service"] * (kills // 2)
    plans = [(range(jobs // 2), shared), (range(jobs // 2, jobs), shared + ["scheduler"] * kills)]
    totals: Counter[str] = Counter()
    for numbers, kinds in plans:
        with tempfile.TemporaryDirectory(prefix="l0dist-faults-") as folder:
            totals.update(run_trial(Path(folder), numbers, list(kinds), arguments.seed))
    faults = ("lost", "duplicated", "wrong", "orphans")
    rows = [("jobs", totals["jobs"], 200, verdict(totals["jobs"] >= 200))]
    rows += [(f"{kind} kills", totals[kind], 20, verdict(totals[kind] >= 20)) for kind in KINDS]
    rows += [("jobs that were started again", totals["restarted"], "", "")]
    rows += [(name, totals[name], 0, verdict(not totals[name])) for name in faults]
    print_table(("count", "found", "target", ""), rows)
    raise SystemExit(any(totals[name] for name in faults))


if __name__ == "__main__":
    main()
