import csv
import json

import numpy as np
import pytest

import l0dist
from l0dist.errors import CancelledError, InputError, RunError
from l0dist.solvers.driver import Hooks
from l0dist.sweeps.result import open_sweep


@pytest.fixture
def run(problem, tmp_path):
    def run(sparsities, **options):
        options = {"method": "htp", "workers": 0, "store": tmp_path / "store"} | options
        return l0dist.sweep(problem[:2], {"sparsity": sparsities}, **options)

    return run


def test_a_wider_grid_computes_only_what_is_missing(run, tmp_path):
    first = run([2, 4])
    fresh = []
    wider = run([8, 4.0, 2, 8], on_row=lambda row: fresh.append(row["sparsity"]))
    assert fresh == [8]
    assert list(wider.table["sparsity"]) == [8, 4, 2, 8]
    assert list(wider.table["seconds"][[2, 1]]) == list(first.table["seconds"])
    assert (first.best.parameters["sparsity"], wider.best.parameters["sparsity"]) == (4, 8)
    segments = list((tmp_path / "store/rows").iterdir())
    assert run([2, 4]).best.parameters["sparsity"] == 4
    assert list((tmp_path / "store/rows").iterdir()) == segments


def test_a_store_reopens_wherever_it_is_moved(run, tmp_path):
    done = run([2, 8])
    expected = done.table["score"].tolist(), done.best.x, done.history(1)
    reopened = open_sweep((tmp_path / "store").rename(tmp_path / "moved"))
    assert reopened.table["score"].tolist() == expected[0]
    np.testing.assert_array_equal(reopened.best.x, expected[1])
    assert reopened.history(1) == expected[2]
    assert [np.count_nonzero(image) for image in reopened.images] == [2, 8]


def test_a_store_refuses_other_data_other_folders_and_newer_versions(run, problem, tmp_path):
    run([2])
    A, b, x = problem
    with pytest.raises(InputError, match="other data"):
        l0dist.sweep((A, 2 * b), {"sparsity": [2]}, store=tmp_path / "store")
    with pytest.raises(InputError, match="another reference"):
        run([2], reference=x)
    with pytest.raises(InputError, match="not a stored sweep"):
        run([2], store=tmp_path)
    marker = tmp_path / "store/zarr.json"
    content = json.loads(marker.read_text())
    content["attributes"]["l0dist"]["version"] += 1
    marker.write_text(json.dumps(content))
    with pytest.raises(InputError, match="upgrade"):
        run([2])


def test_images_are_read_only_when_asked_for_and_a_lost_one_is_an_error(run, tmp_path):
    run([2, 8])
    for chunk in (tmp_path / "store/segments").glob("*/images-*/**/*"):
        if chunk.is_file() and chunk.name != "zarr.json":
            chunk.unlink()
    reopened = open_sweep(tmp_path / "store")
    assert len(reopened.table) == len(reopened.images) == 2
    with pytest.raises(InputError):
        reopened.images[0]


def interrupt_after(count):
    seen = []

    def on_row(row):
        seen.append(row)
        if len(seen) == count:
            raise KeyboardInterrupt

    return on_row


def test_an_interrupt_keeps_what_is_done(run, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(range(1, 30), on_row=interrupt_after(3))
    kept = open_sweep(tmp_path / "store")
    assert 3 <= len(kept) < 29
    with pytest.raises(RunError, match="did not finish"):
        kept.best  # noqa: B018
    fresh = []
    assert len(run(range(1, 30), on_row=fresh.append)) == 29
    assert len(fresh) == 29 - len(kept)


def test_with_no_store_an_interrupt_returns_what_is_done(run):
    with pytest.warns(UserWarning, match="interrupted"):
        done = run(range(1, 30), store=None, on_row=interrupt_after(3))
    assert 3 <= len(done.table) < 29
    assert np.count_nonzero(done.images[2]) == 3


def test_hooks_follow_and_cancel(run, tmp_path):
    steps = []
    with pytest.raises(CancelledError):
        run(range(1, 30), hooks=Hooks(steps.append, lambda: steps[-1].done >= 2))
    assert [step.total for step in steps] == [29] * len(steps)
    assert len(open_sweep(tmp_path / "store")) == steps[-1].done < 29


def test_the_progress_bar_goes_to_standard_error(run, capsys):
    run([2, 3], progress=True)
    shown = capsys.readouterr()
    assert "/2" in shown.err
    assert not shown.out


def test_text_stays_text_in_a_spreadsheet_and_in_a_notebook(run, tmp_path):
    texts = ["=1+1", " @SUM(A1)", "-2+3", 'a,"b"\nc', "<script>alert(1)</script>"]
    done = run([*texts, -1, 8])
    done.to_csv(tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    expected = ["'=1+1", "' @SUM(A1)", "'-2+3", *texts[3:], "-1", "8"]
    assert [row["sparsity"] for row in rows] == expected
    assert [row["score"] for row in rows[:-1]] == [""] * 6
    assert float(rows[-1]["score"]) == done.best.score
    assert "&lt;script&gt;" in done._repr_html_()
    assert "<script>" not in done._repr_html_() + done.best._repr_html_()
    with pytest.raises(InputError, match="exists"):
        done.to_csv(tmp_path / "table.csv")
