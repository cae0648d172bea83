"""Checks of deploy/. Nothing here starts systemd or a container, and Slurm is a stand-in."""

import os
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from string import Template

import pytest
import typer
import yaml
from distributed.cli import dask_scheduler, dask_worker

from benchmarks.service_rig import DEPLOY, until
from l0dist.cli.main import app

UNITS = sorted((DEPLOY / "systemd").glob("*.service"))


def parse(command):
    """The options of a command line, as its real parser sees them. The command is not run."""
    _, name, *arguments = shlex.split(command)
    parsers = {"scheduler": dask_scheduler.main, "worker": dask_worker.main}
    parser = parsers.get(name) or typer.main.get_command(app).commands[name]
    options = parser.make_context(name, arguments).params
    if name != "serve":
        assert options["dashboard_address"].startswith("127.0.0.1:")
    return options


@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.name)
def test_units_run_valid_commands_and_always_restart(unit):
    def settings(path):
        lines = path.read_text().replace("\\\n", "").splitlines()
        return dict(line.split("=", 1) for line in lines if "=" in line and line[0] != "#")

    found = settings(unit)
    parse(Template(found["ExecStart"]).substitute(settings(unit.with_name("environment"))))
    assert found["Restart"] == "always"


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_units(tmp_path):
    for unit in UNITS:
        here = unit.read_text().replace("/opt/l0dist/bin", str(Path(sys.executable).parent))
        (tmp_path / unit.name).write_text(here)
    command = ["systemd-analyze", "verify", *sorted(tmp_path.iterdir())]
    checked = subprocess.run(command, capture_output=True, text=True, check=False)
    assert checked.returncode == 0, checked.stderr
    assert "l0dist" not in checked.stderr


def test_compose_runs_valid_commands_and_publishes_only_on_loopback(certificates):
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    for service in services.values():
        parse(service["command"].replace("/etc/l0dist/tls", str(certificates)))
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
    for line in (DEPLOY / "Dockerfile").read_text().splitlines():
        if line.startswith("COPY"):
            assert all((DEPLOY.parent / source).exists() for source in line.split()[1:-1])


def test_dasks_settings_name_the_certificates_that_are_made(certificates):
    import dask
    from distributed import Security

    text = (DEPLOY / "dask.yaml").read_text().replace("/etc/l0dist/tls", str(certificates))
    merged = dask.config.merge(dask.config.config, yaml.safe_load(text))
    with dask.config.set(distributed=merged["distributed"]):
        for role in ("scheduler", "worker", "client"):
            arguments = Security().get_connection_args(role)
            assert arguments["require_encryption"]
            assert arguments["ssl_context"].cert_store_stats()["x509_ca"] == 1


def test_the_slurm_job_runs_a_valid_tls_worker(certificates):
    pytest.importorskip("dask_jobqueue")
    command = [sys.executable, DEPLOY / "slurm.py", certificates, "--host", "127.0.0.1"]
    script = subprocess.check_output([*command, "--port", "0", "--print-script"], text=True)
    assert "#SBATCH --cpus-per-task=8" in script
    options = parse("dask worker " + script.partition("dask_worker")[2])
    assert (options["nthreads"], options["tls_key"]) == (1, str(certificates / "worker.key"))


def test_each_container_gets_only_its_own_keys(certificates):
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    roles = {"scheduler": ["scheduler"], "worker": ["worker"], "service": ["client", "https"]}
    for name, service in services.items():
        sources = [volume.split(":")[0] for volume in service["volumes"]]
        mounted = {Path(source).name for source in sources if source.startswith("./tls")}
        own = {f"{role}.{ending}" for role in roles[name] for ending in ("pem", "key")}
        assert mounted == own | {"ca.pem"}
        assert all((certificates / file).is_file() for file in mounted)


@pytest.mark.parametrize("sign", ["workers", "squeue", "refused"])
def test_a_slurm_job_of_several_workers_is_replaced_when_it_ends(tmp_path, monkeypatch, sign):
    jobqueue = pytest.importorskip("dask_jobqueue")
    from distributed import Worker

    submitted, queue = tmp_path / "submitted", tmp_path / "queue"
    commands = {
        "sbatch": f"[ ! -e {tmp_path}/down ] || ! rm {tmp_path}/down || exit 1\n"
        f"echo >> {submitted}; wc -l < {submitted} | tee -a {queue}",
        "scancel": f'sed -i "/^$1$/d" {queue}',
        "squeue": f"cat {queue}",
    }
    for name, script in commands.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    slurm = runpy.run_path(DEPLOY / "slurm.py")
    keeper_class = slurm["JobKeeper"]
    keeper_class.look.__globals__["_AWAY_SECONDS" if sign == "workers" else "_QUEUE_SECONDS"] = 0
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}

    def queue_becomes(*ids):
        def look():
            keeper.look()
            return queue.exists() and sorted(queue.read_text().split()) == list(ids)

        until(look, f"the jobs {ids}", 60)

    async def join(name):
        return await Worker(cluster.scheduler_address, name=name, nthreads=1, **loopback)

    options = {"cores": 2, "processes": 2, "memory": "1GB", "scheduler_options": loopback}
    with jobqueue.SLURMCluster(job_cls=slurm["Job"], **options) as cluster:
        keeper = keeper_class(cluster, 1)
        queue_becomes("1")
        if sign == "workers":
            (job,) = cluster.worker_spec
            first, second = (cluster.sync(join, f"{job}-{number}") for number in range(2))
            cluster.sync(first.close)
            for _ in range(3):
                queue_becomes("1")
            cluster.sync(second.close)
        else:
            if sign == "refused":  # The first try to replace it fails.
                (tmp_path / "down").touch()
            queue.write_text("")
        for _ in range(3):
            queue_becomes("2")
    assert queue.read_text() == ""
