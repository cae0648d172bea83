import json
import pickle
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import l0dist
from l0dist.cli.options import METHOD_NAMES
from l0dist.cli.progress import _Pace
from l0dist.errors import InputError
from l0dist.solvers.driver import Progress
from l0dist.solvers.registry import METHODS
from tests.blocks.scans import slices


def test_a_record_is_shown_loaded_and_used_again(cli):
    cli("recon in/a.npy a.zarr --record a.json --set weight=0.02 --set coils=2")
    for name in ("a.zarr", "a.json"):
        assert "weight=0.02" in cli(f"info {name}")[1]
    loaded = l0dist.open_result("a.zarr")
    assert loaded.record == json.loads(Path("a.json").read_text())
    for like in (loaded, loaded.record, "a.json", "a.zarr"):
        assert np.array_equal(l0dist.reconstruct("in/a.npy", like=like), loaded)
    out = cli("recon in/b.npy b.npy --like a.json --set weight=0.03 --json")[1]
    assert json.loads(out)["options"] == {"weight": 0.03, "coils": 2}
    assert "<img" in loaded._repr_html_()


def test_a_record_gives_way_to_the_caller_and_is_never_half_used():
    scan, like = l0dist.Scan(slices(1)[0]), {"method": "zero-filled", "options": {"coils": 2}}
    assert l0dist.reconstruct(scan, like=like).record["method"] == "zero-filled"
    like["options"]["max_iterations"] = 1
    other = l0dist.reconstruct(scan, "frame", like=like).record
    assert (other["method"], other["options"]) == ("frame", {"coils": 2})
    with pytest.raises(InputError, match="give prior= again"):
        l0dist.reconstruct(scan, like=other | {"prior": "denoise"})


def test_a_newer_record_is_refused(cli):
    Path("new.json").write_text('{"record_version": 2}')
    assert "upgrade" in cli("recon in/a.npy a.npy --like new.json")[2]


def test_a_shell_completes_a_method(cli, monkeypatch):
    monkeypatch.setenv("_L0DIST_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", "l0dist recon --method f")
    monkeypatch.setenv("COMP_CWORD", "3")
    assert cli("")[1].split() == ["fista", "frame"]


def test_help_lists_the_methods(cli):
    assert list(METHOD_NAMES) == list(METHODS)
    assert "pdasc" in cli("recon -h")[1]
    assert all(f"{name}: " in cli("methods")[1] for name in METHODS)
    assert all("map_sets" in cli(f"methods {name}")[1] for name in METHODS)


def test_a_slow_start_does_not_count_towards_the_time_left():
    pace, steps = _Pace(), [(0, 0), (2, 5), (4, 5.2), (42, 9)]
    said = [pace.left(Progress("blocks", done, 112, {}), now) for done, now in steps]
    assert said == ["", "", "", "0:00:07 left"]


def test_an_array_is_read_as_its_file_is(cli):
    bare, filed = l0dist.reconstruct(np.load("in/a.npy")), l0dist.reconstruct("in/a.npy")
    assert np.array_equal(bare, filed)
    assert bare.notes == filed.notes
    assert pickle.loads(pickle.dumps(bare)).map_estimator is None
    with pytest.raises(InputError, match="k-space"):
        l0dist.reconstruct(abs(bare.image))


def test_a_notebook_is_shown_progress(monkeypatch):
    shown = []

    def display(content, **_):
        shown.append(content["text/plain"])
        return SimpleNamespace(update=display)

    monkeypatch.setattr("l0dist.reconstruction.notebook._in_notebook", lambda: True)
    monkeypatch.setattr("IPython.display.display", display)
    monkeypatch.setattr("l0dist.reconstruction.notebook._SECONDS_BETWEEN_UPDATES", 0)
    l0dist.reconstruct(l0dist.Scan(slices(2), "slice,coil,y,x"))
    assert shown[-2:] == ["blocks: 2/2", ""]
