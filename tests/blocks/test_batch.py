import json
import shutil
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest

import l0dist
from l0dist.cli import batch
from l0dist.formats.inputs import named_scans
from tests.blocks.scans import wait_until
from tests.helpers import relative_error


@pytest.fixture
def outcomes(cli, monkeypatch):
    """Runs a batch with no cluster, and gives each scan's state and detail."""
    monkeypatch.setattr("l0dist.cli.recon_batch._looks_undone", lambda task: False)

    def run(line):
        rows = json.loads(cli(f"recon {line} --json")[1])
        return [f"{row['state']}: {row['detail']}" for row in rows]

    return run


def states(outcomes):
    return [outcome.partition(":")[0] for outcome in outcomes]


def test_pairs_and_stores_are_one_scan_each(tmp_path):
    for name in ("a.cfl", "a.hdr", "b.data", "b.list", "notes.txt", ".hidden.npy", "mask.npy"):
        (tmp_path / name).touch()
    (tmp_path / "c.zarr").mkdir()
    inputs = [str(tmp_path / name) for name in ("", "a.hdr", "a", "b.list", "c.zarr")]
    assert [scan.name for scan in named_scans(inputs, [str(tmp_path / "mask.npy")])] == list("abc")


def test_a_batch_outlives_a_bad_file_and_a_killed_worker(cli):
    Path("in/bad.npy").write_bytes(b"\x93NUMPY")
    for name in "cdef":
        shutil.copy("in/a.npy", f"in/{name}.npy")
    others, killed = set(psutil.Process().children(recursive=True)), []

    def kill_a_worker():
        wait_until(lambda: list(Path().glob("out/.*-work")))
        (launcher,) = set(psutil.Process().children()) - others
        killed.append(launcher.children()[0])
        killed[0].kill()

    killer = threading.Thread(target=kill_a_worker, daemon=True)
    killer.start()
    line = "recon in out/{name}.npy --record out/{name}.json --save-maps maps/{name} --workers 2"
    code, out, _ = cli(line)
    assert killed
    table = dict(row.split()[:2] for row in out.splitlines()[1:])
    assert (code, table.pop("bad"), list(table)) == (2, "refused", list("abcdef"))
    a, b = (l0dist.reconstruct(f"in/{name}.npy") for name in "ab")
    for name in table:
        assert relative_error(np.load(f"out/{name}.npy"), b if name == "b" else a) < 1e-4
    Path("in/bad.npy").unlink()
    code, out, _ = cli(line)
    assert (code, out.count("skipped")) == (0, 6)
    assert cli("recon in/a.npy again/{name}.npy --maps maps/{name}.cfl")[0] == 0
    assert relative_error(np.load("again/a.npy"), np.load("out/a.npy")) < 0.08


@pytest.mark.parametrize("ending", ["zarr", "dcm"])
def test_only_the_same_input_and_settings_are_skipped(outcomes, ending):
    line = f"in out/{{name}}.{ending} --method zero-filled"
    assert states(outcomes(line)) == ["done", "done"]
    assert "other settings" in outcomes(f"{line} --set coils=2")[0]
    assert "other data" in outcomes(f"{line} --fov 200")[0]
    np.save("in/b.npy", 2 * np.load("in/b.npy"))
    assert states(outcomes(line)) == ["skipped", "refused"]
    assert states(outcomes(f"{line} --overwrite")) == ["done", "done"]
    assert states(outcomes(f"{line} --preview out/{{name}}.png --dry-run")) == ["planned"] * 2
    assert states(outcomes(line)) == ["skipped", "skipped"]


def test_what_a_batch_did_not_write_is_neither_skipped_nor_replaced(outcomes):
    outcomes("in/a.npy out/{name}.npy")
    for name in "ab":
        Path(f"out/{name}.npy").write_text("mine")
    changed, unknown = outcomes("in out/{name}.npy")
    assert "has changed since" in changed
    assert "nothing says how" in unknown
    assert {file.read_text() for file in Path("out").glob("*.npy")} == {"mine"}


def test_a_batch_that_stops_as_it_writes_resumes(cli, outcomes, monkeypatch):
    def interrupt(output):
        raise KeyboardInterrupt

    line = "in in/{name}-image.npy --set max_iterations=1"
    with monkeypatch.context() as patch:
        patch.setattr("l0dist.cli.receipts._checksum", interrupt)
        code, out, _ = cli(f"recon {line}")
    assert (code, out.count("stopped"), Path("in/a-image.npy").exists()) == (130, 2, True)
    assert states(outcomes(line)) == ["done", "done"]
    assert "did not converge (max_iterations) [every scan]" in cli(f"recon {line}")[2]


def test_a_fault_in_one_scan_spares_the_next(cli, outcomes, monkeypatch):
    monkeypatch.setattr(
        batch, "read", lambda path, **_: 1 / 0 if "a.npy" in path else l0dist.read(path)
    )
    code, out, _ = cli("recon in {name}.npy")
    assert (code, "ZeroDivisionError" in out, Path("b.npy").exists()) == (1, True, True)


def test_what_a_worker_cannot_do_alone_is_spread(cli, client, monkeypatch):
    line = f"recon in {{name}}.npy --scheduler {client.scheduler.address} --json"

    def workers(line):
        return [row["record"]["plan"]["workers"] for row in json.loads(cli(line)[1])]

    assert workers(line) == [0, 0]
    monkeypatch.setattr(batch, "_inodes", lambda task: [])  # As if the disks were not shared.
    assert workers(f"{line} --overwrite") == [2, 2]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("in out.npy", "put {name}"),
        ("in/a.npy in/b.npy --overwrite in/{name}.npy", "the input"),
        ("in in/a.mat out/{name}.npy", "would both make"),
        ("in out/{name}.cfl --save-maps out/{name}", "the same"),
        ("in in/{name}.npy --overwrite", "the input"),
        ("in out/{name}.npy --split cupled", "did you mean"),
        ("in out/{name}.npy --set wieght=1", "did you mean"),
        ("in/a.npy o.npy --save-maps m --method zero-filled", "no coil maps"),
        ("in/a.npy o.npy --like in/b.npy", "not a record"),
    ],
)
def test_refusals_come_first(cli, line, cause):
    code, _, err = cli(f"recon {line}")
    assert (code, cause in err) == (2, True)
    assert sorted(map(str, Path().rglob("*"))) == ["in", "in/a.npy", "in/b.npy"]
