"""Run a Dask scheduler whose workers are Slurm jobs, for `l0dist serve --scheduler` to join.

Needs l0dist's [slurm] extra, and a file system that the service and the compute nodes share.
"""

import argparse
import signal
import threading
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Security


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
        # Adapting, unlike scaling once, replaces the jobs that reach their wall time.
        cluster.adapt(minimum_jobs=arguments.jobs, maximum_jobs=arguments.jobs)
        print(cluster.scheduler_address, flush=True)
        stop = threading.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stop.set())
        stop.wait()


if __name__ == "__main__":
    main()
