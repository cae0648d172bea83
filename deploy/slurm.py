"""Run a Dask scheduler whose workers are Slurm jobs, for `l0dist serve --scheduler` to join.

Needs l0dist's [slurm] extra, and a file system that the service and the compute nodes share.
"""

import argparse
import getpass
import logging
import signal
import subprocess
import threading
import time
from pathlib import Path

from dask_jobqueue import SLURMCluster
from dask_jobqueue.slurm import SLURMJob
from distributed import Security
from distributed.core import Status

log = logging.getLogger("l0dist.slurm")

_LOOK_SECONDS = 1
#: Slurm's controller is shared, so it is asked seldom.
_QUEUE_SECONDS = 30
#: How long all of a job's workers may be away, as when their nannies restart them.
_AWAY_SECONDS = 15


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("certificates", type=Path, help="made by make-certificates.sh")
    parser.add_argument("--host", required=True, help="this host, as compute nodes reach it")
    parser.add_argument("--port", type=int, default=8786)
    parser.add_argument("--partition")
    parser.add_argument("--account")
    parser.add_argument("--jobs", type=int, default=4, help="Slurm jobs to keep")
    parser.add_argument("--cores", type=int, default=8, help="workers in each job")
    parser.add_argument("--memory", default="32GB", help="memory for each job")
    parser.add_argument("--walltime", default="04:00:00")
    parser.add_argument("--print-script", action="store_true", help="show a job, submit nothing")
    return parser.parse_args()


def security_from(folder: Path) -> Security:
    files = {
        f"tls_{role}_{part}": str(folder / f"{role}.{suffix}")
        for role in ("scheduler", "worker", "client")
        for part, suffix in (("cert", "pem"), ("key", "key"))
    }
    return Security(require_encryption=True, tls_ca_file=str(folder / "ca.pem"), **files)


class Job(SLURMJob):
    async def close(self) -> None:
        await super().close()
        self.status = Status.closed  # Or Dask fails at its end over a job that sbatch refused.


class JobKeeper:
    """Replaces the Slurm jobs that end. Dask does not, if a job holds several workers."""

    def __init__(self, cluster: SLURMCluster, count: int) -> None:
        self._cluster, self._count = cluster, count
        #: For each job that has had a worker, when it last had one.
        self._seen: dict[str, float] = {}
        self._asked = time.monotonic()

    def look(self) -> None:
        cluster = self._cluster
        ended = self._without_workers()
        if time.monotonic() - self._asked >= _QUEUE_SECONDS:
            self._asked = time.monotonic()
            ended |= self._out_of_queue()
        if ended:
            # The next job takes the same name, and must not inherit this one's past.
            self._seen = {name: self._seen[name] for name in self._seen.keys() - ended}
            cluster.sync(cluster.scale_down, ended)
        if len(cluster.worker_spec) < self._count:
            cluster.scale(jobs=self._count)

    def _without_workers(self) -> set[str]:
        now, specs = time.monotonic(), dict(self._cluster.worker_spec)
        present = {worker.name for worker in list(self._cluster.scheduler.workers.values())}
        for name, spec in specs.items():
            if any(name + suffix in present for suffix in spec.get("group", [""])):
                self._seen[name] = now
        return {name for name, when in self._seen.items() if now - when > _AWAY_SECONDS}

    def _out_of_queue(self) -> set[str]:
        """This also finds a job that sbatch refused, or that ended before any worker joined."""
        ids = {name: job.job_id for name, job in dict(self._cluster.workers).items()}
        command = ["squeue", "--noheader", "--format=%i", f"--user={getpass.getuser()}"]
        try:
            listed = subprocess.check_output(command, text=True, timeout=60).split()
        except (OSError, subprocess.SubprocessError) as error:
            log.warning("squeue did not answer: %s", error)
            return set()
        return {name for name, job_id in ids.items() if job_id not in listed}


def main() -> None:
    arguments = parse_arguments()
    with SLURMCluster(
        queue=arguments.partition,
        account=arguments.account,
        cores=arguments.cores,
        processes=arguments.cores,
        memory=arguments.memory,
        walltime=arguments.walltime,
        job_name="l0dist",
        job_cls=Job,
        protocol="tls://",
        security=security_from(arguments.certificates.resolve()),
        # Dask serves HTTP with no login even without a dashboard, so those ports stay on loopback.
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        scheduler_options={
            "host": arguments.host,
            "port": arguments.port,
            "dashboard_address": "127.0.0.1:0",
            "worker_ttl": "60s",
            "allowed_failures": 1,
        },
    ) as cluster:
        if arguments.print_script:
            print(cluster.job_script())
            return
        cluster.scale(jobs=arguments.jobs)
        print(cluster.scheduler_address, flush=True)
        stop = threading.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stop.set())
        keeper = JobKeeper(cluster, arguments.jobs)
        while not stop.wait(_LOOK_SECONDS):
            try:
                keeper.look()
            except RuntimeError as error:  # Slurm's controller may be back at the next look.
                log.warning("Slurm refused a command: %s", error)


if __name__ == "__main__":
    main()
