import json
import os
import pty
import random
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import l0dist
from l0dist.cli.main import main
from l0dist.cli.progress import progress_bar
from l0dist.mri.scan import Scan
from l0dist.reconstruction.claim import claimed
from l0dist.solvers.driver import Progress
from l0dist.store.locations import children
from tests.blocks.scans import finished_blocks, is_alive, start_cli, volume, wait_until
from tests.helpers import relative_error

PLANES, ITERATIONS = 48, 50
LONG = ["--axes", "coil,z,y,x", "--workers", "2", "--set", f"max_iterations={ITERATIONS}"]
LONG += ["--set", "tolerance=0"]  # So that a run cannot end before it is disturbed.


@pytest.fixture
def recon(tmp_path, monkeypatch, capsys):
    """The command, in this process, on a small volume unless another is saved over it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gc.freeze", lambda: None)
    np.save("k.npy", volume())

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["l0dist", "recon", "--axes", "coil,z,y,x", *arguments])
        with pytest.raises(SystemExit) as end:
            main()
        return end.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="module")
def long_run(tmp_path_factory):
    """A scan's file, and the image of an undisturbed run."""
    path, kspace = tmp_path_factory.mktemp("long") / "k.npy", volume((24, 28, PLANES))
    np.save(path, kspace)
    scan = Scan(kspace, "coil,z,y,x")
    return path, l0dist.reconstruct(scan, workers=0, max_iterations=ITERATIONS, tolerance=0).image


def test_an_image_a_preview_and_a_record(recon):
    code, out, err = recon("k.npy", "out.npy", "--preview", "out.png", "--json")
    assert code == 0
    assert "plan: 10 planes of 24 × 28 with 3 coils, in process" in err
    assert json.loads(out)["shape"] == list(np.load("out.npy").shape) == [24, 28, 10]
    assert children(".") == ["k.npy", "out.npy", "out.png"]

    np.save("out.npy", [1])
    assert recon("k.npy", "out.npy")[0] == recon("k.npy", "new.npy", "--preview", "out.png")[0] == 2
    assert np.load("out.npy") == [1]
    assert recon("k.npy", "out.npy", "--overwrite")[0] == 0
    assert np.load("out.npy").ndim == 3


def test_a_dry_run_explains_and_writes_nothing(recon):
    code, out, _ = recon("k.npy", "out.npy", "--dry-run", "--workers", "2")
    assert code == 0
    assert all(words in out for words in ("on 2 workers", "whole lines along x", "MB", "chunks"))
    assert children(".") == ["k.npy"]


@pytest.mark.parametrize(
    ("change", "arguments", "cause"),
    [
        (lambda k: k * np.nan, [], "NaN"),
        (lambda k: k * 0, [], "empty"),
        (lambda k: k * (np.arange(28) % 3 == 0)[:, None], [], "calibration"),
        (None, ["--memory-limit", "20MB"], "needs"),
        (None, ["--set", "workers=2"], "not an option of a method"),
        (None, ["--method", "frames"], "did you mean"),
        (None, ["--preview", "out.jpg"], ".png"),
        (None, ["--workers", "2", "--scheduler", "127.0.0.1:1"], "only one"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(recon, change, arguments, cause):
    if change:
        np.save("k.npy", change(volume()))
    code, _, err = recon("k.npy", "out.npy", *arguments)
    assert code == 2
    assert cause in err.splitlines()[-1]
    assert children(".") == ["k.npy"]


def test_the_users_own_scheduler_does_the_work(recon, client):
    code, out, _ = recon("k.npy", "out.zarr", "--scheduler", client.scheduler.address, "--json")
    assert (code, json.loads(out)["plan"]["workers"]) == (0, 2)
    assert children(".") == ["k.npy", "out.zarr"]


def test_a_second_run_on_one_output_is_refused_and_harms_nothing(recon):
    with claimed("out.cfl") as directory:
        code, _, err = recon("k.npy", "out")
        assert code == 2
        assert "already making" in err
        assert children(directory)
    left_by_a_killed_run, anothers = ".out.cfl.0a1b.partial", ".out2.cfl.0a1b.partial"
    for name in (left_by_a_killed_run, anothers):
        Path(name).touch()
    assert recon("k.npy", "out")[0] == 0
    assert sorted(map(str, Path().iterdir())) == [anothers, "k.npy", "out.cfl", "out.hdr"]


def test_a_real_scan_needs_no_option(sample_data, tmp_path):
    folder = sample_data / "espirit-brain8"
    full = l0dist.reconstruct(folder / "full.cfl", "zero-filled").image
    image = l0dist.reconstruct(folder / "und2x2.cfl").image
    assert image.shape == (1, 230, 180)
    assert relative_error(np.abs(image), full) < 0.15


def test_killed_at_any_moment_it_resumes_and_leaves_no_worker(long_run, tmp_path):
    source, expected = long_run
    output, generator, done = tmp_path / "out.npy", random.Random(4), {}

    def reached(blocks):
        return list(tmp_path.glob("*/run-*/input")) and len(finished_blocks(tmp_path)) >= blocks

    # While it imports the scan, and then twice among the blocks.
    for kill, most in ((signal.SIGKILL, 0), (signal.SIGKILL, 6), (signal.SIGINT, 6)):
        run = start_cli("recon", source, output, *LONG)
        wait_until(partial(reached, len(done) + (most and generator.randint(1, most))))
        family = run.children(recursive=True)
        run.send_signal(kill)
        assert "Traceback" not in run.communicate()[1]
        assert len(family) == 3
        wait_until(lambda family=family: not any(map(is_alive, family)))
        assert not output.exists()
        assert done.items() <= finished_blocks(tmp_path).items()
        done = finished_blocks(tmp_path)

    # The last run loses a worker, and has one fewer than the others had.
    run = start_cli("recon", source, output, *LONG, "--json", "--workers", 1)
    wait_until(lambda: len(finished_blocks(tmp_path)) > len(done))
    run.children()[0].children()[0].kill()
    out, err = run.communicate()
    assert run.returncode == 0, err
    assert json.loads(out)["resumed_blocks"] == len(done)
    assert relative_error(np.load(output), expected) < 1e-4
    assert children(tmp_path) == ["out.npy"]


def test_a_full_disk_is_a_clear_error_and_the_run_then_resumes(long_run, tmp_path):
    source, expected = long_run
    (tmp_path / "disk").mkdir()
    script = """
        mount -t tmpfs -o size=640k none disk || exit 77
        "$@"; echo $? > code; ls disk > listing
        mount -o remount,size=8m disk && "$@" --json && cp disk/out.npy .
    """
    command = [sys.executable, "-m", "l0dist", "recon", source, "disk/out.npy", *LONG]
    private = ["sh", "-c", 'unshare -rm true || exit 77; unshare -rm sh -c "$0" sh "$@"', script]
    done = subprocess.run([*private, *command], cwd=tmp_path, capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("a small file system cannot be mounted here")
    assert done.returncode == 0, done.stderr
    assert ((tmp_path / "code").read_text(), (tmp_path / "listing").read_text()) == ("1\n", "")
    assert "the disk is full" in done.stderr
    assert "Traceback" not in done.stderr
    assert 0 < json.loads(done.stdout)["resumed_blocks"] < PLANES
    assert relative_error(np.load(tmp_path / "out.npy"), expected) < 1e-4


def test_progress_gives_the_time_left_in_a_log(capsys, monkeypatch):
    clock = iter([0, 0, 10])
    with monkeypatch.context() as patch:
        patch.setattr("l0dist.cli.progress.time", type("Clock", (), {"monotonic": clock.__next__}))
        with progress_bar() as show:
            show(Progress("blocks", 20, 100, {}))
            show(Progress("blocks", 30, 100, {}))
    assert capsys.readouterr().err == "blocks: 30/100, 0:01:10 left\n"


def test_progress_is_a_bar_on_a_terminal(monkeypatch):
    screen, terminal = pty.openpty()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    with os.fdopen(terminal, "w", encoding="utf-8") as stream, monkeypatch.context() as patch:
        patch.setattr("sys.stderr", stream)
        with progress_bar() as show:
            show(Progress("frame", 3, 30, {"residual": 0.5}))
        shown = b""
        while b"residual 0.5" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert all(text in shown.decode() for text in ("frame", "━", "3/30", "left"))
