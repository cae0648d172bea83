import json
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import l0dist
from l0dist.sweeps.result import open_sweep
from tests.helpers import relative_error, run_cli


@pytest.fixture
def folder(simulated, tmp_path):
    np.save(tmp_path / "scan.npy", simulated[0].kspace)
    return tmp_path


def test_a_folder_gets_the_table_and_the_winner(folder):
    extras = ("--best", "best.npy", "--plot", "curve.png", "--json")
    done = run_cli("sweep", "scan.npy", "out", "--grid", "weight=0.02,0.5,-1", *extras, cwd=folder)
    assert done.returncode == 0, done.stderr
    summary = json.loads(done.stdout)
    assert (summary["points"], summary["failed"], summary["best"]["weight"]) == (3, 1, 0.02)
    assert list(pd.read_csv(folder / "out/table.csv")["weight"]) == [0.02, 0.5, -1]
    direct = l0dist.reconstruct(folder / "scan.npy", weight=0.02).image
    assert relative_error(np.load(folder / "best.npy"), direct) < 1e-4
    assert Image.open(folder / "curve.png").width > 300


def test_a_problem_swept_into_one_file_leaves_nothing_else(problem, tmp_path):
    for name, values in zip("Abx", problem, strict=True):
        np.save(tmp_path / f"{name}.npy", values)
    flags = ("--rhs", "b.npy", "--reference", "x.npy", "--method", "omp")
    done = run_cli("sweep", "A.npy", "t.csv", "--grid", "sparsity=4:12:3", *flags, cwd=tmp_path)
    assert "best: method=omp, sparsity=8" in done.stdout, done.stderr
    assert list(pd.read_csv(tmp_path / "t.csv")["support_recovery"] == 1) == [False, True, False]
    assert {path.name for path in tmp_path.iterdir()} == {"A.npy", "b.npy", "x.npy", "t.csv"}


@pytest.mark.parametrize(
    ("output", "axis", "cause"),
    [
        ("out", "wieght=1", "did you mean 'weight'"),
        ("scan.npy", "weight=1", "already exists"),
        ("best.npy", "weight=-1,-2", "every point failed"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_no_file(folder, output, axis, cause):
    done = run_cli("sweep", "scan.npy", output, "--grid", axis, cwd=folder)
    assert done.returncode == 2
    assert cause in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr
    assert [path.name for path in folder.iterdir()] == ["scan.npy"]


def test_control_c_ends_the_workers_and_keeps_the_rows(folder):
    arguments = ["sweep", "scan.npy", "out", "--grid", "weight=0.001:0.1:9999", "--workers", "1"]
    with subprocess.Popen(
        [sys.executable, "-m", "l0dist", *arguments],
        cwd=folder,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            while not list(folder.glob("out/rows/*.json")):
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.05)
            process.send_signal(signal.SIGINT)
            # The pipe closes only when the workers, which share it, have ended too.
            _, errors = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode != 0
    assert "Traceback" not in errors
    assert open_sweep(folder / "out").table["score"].notna().sum() >= 1
