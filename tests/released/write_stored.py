"""Write one of each stored format, with the l0dist that is on the path, and pack them.

It is run once for each release, from a checkout of it: `python -m tests.released.write_stored
FILE.tar.gz`. The archive is then never written again.
"""

import sys
import tarfile
import tempfile
from contextlib import chdir, suppress
from pathlib import Path

import dask.array as da
import numpy as np

import l0dist
from benchmarks.service_rig import ENDLESS, Server, until
from l0dist.errors import CancelledError
from l0dist.mri.simulation import simulate
from l0dist.operators import PartialDCT
from tests.helpers import run_cli
from tests.released import inputs


def write_scans_and_results():
    made = [simulate((16, 16), 2, rate=1.5, centre=8, seed=seed)[0] for seed in range(3)]
    np.save("kspace.npy", np.stack([scan.kspace for scan in made]))
    run_cli("import", "kspace.npy", "scan.zarr", "--axes", "slice,coil,y,x").check_returncode()
    result = l0dist.reconstruct("scan.zarr")
    l0dist.write("result.zarr", result)
    np.save("image.npy", result.image)
    # A limit this high makes the planner use the work directory, though it is never reached.
    with suppress(CancelledError):
        hooks = inputs.stop_after("blocks", 2)
        l0dist.reconstruct(
            "scan.zarr", workers=0, work_directory="work", hooks=hooks, max_iterations=10**6
        )


def write_checkpoints():
    generator = np.random.default_rng(0)
    rows, x = np.sort(generator.choice(64, 36, replace=False)), np.zeros(64)
    x[generator.choice(64, 9, replace=False)] = np.geomspace(1, 30, 9) * generator.choice(
        [-1, 1], 9
    )
    np.savez("system.npz", rows=rows, b=PartialDCT(64, rows) @ x, x=x)
    A, b, _ = inputs.system(Path())
    runs = [(name, name, b) for name in inputs.METHOD_OPTIONS]
    for folder, name, data in [*runs, ("coupled", "pdasc", da.from_array(b))]:
        with suppress(CancelledError):
            l0dist.solve(
                A,
                data,
                name,
                checkpoints=f"checkpoints/{folder}",
                checkpoint_seconds=0,
                hooks=inputs.stop_after(name, 1),
                **inputs.METHOD_OPTIONS[name],
            )
        assert any(Path("checkpoints", folder).glob("*/*/zarr.json")), folder


def write_sweeps():
    A, b, x = inputs.system(Path())
    l0dist.sweep("scan.zarr", inputs.SCAN_GRID, store="scan.sweep", workers=0)
    l0dist.sweep((A, b), inputs.PROBLEM_GRID, store="problem.sweep", reference=x, method="omp")
    l0dist.sweep(l0dist.random_problem, inputs.GENERATED_GRID, store="generated.sweep", workers=0)


def write_workspace():
    """The service is killed, so one job is left running and the rest waiting behind it."""
    scan, (A, b, _) = l0dist.read("scan.zarr"), inputs.system(Path())
    with Server(Path("workspace"), "--workers", 1) as server, server.connect() as service:

        def submit_each(state):
            return [
                service.submit(scan, name=f"{state} reconstruct"),
                service.submit((A, b), name=f"{state} solve"),
                service.submit(scan, grid=inputs.SCAN_GRID, name=f"{state} sweep"),
            ]

        for job in submit_each("finished"):
            job.result()
        one = l0dist.Scan(scan.kspace[0], scan.axes[1:])
        endless = service.submit(one, name="endless", **ENDLESS)
        until(lambda: endless.status().progress, "the endless job")
        submit_each("waiting")
    for name in ("connection.json", "identity.json", "service.lock"):
        Path("workspace", name).unlink(missing_ok=True)
    Path("workspace.log").unlink()
    for claim in Path("workspace").glob("jobs/*/*/claim"):
        claim.write_text("host 1\n")


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


if __name__ == "__main__":
    archive = Path(sys.argv[1]).absolute()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_scans_and_results()
        write_checkpoints()
        write_sweeps()
        write_workspace()
        with tarfile.open(archive, "w:gz") as packed:
            packed.add(".", filter=anonymous)
