"""Static checks of deploy/: nothing here starts systemd, a container or a Slurm job."""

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

from benchmarks.service_rig import DEPLOY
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
