import nbformat
import pytest

from notebooks.execute import NOTEBOOKS, execute

SMALL = {
    "1-first-reconstruction": "SHAPE = (64, 64)",
    "2-large-scan-as-a-job": "SHAPE = (48, 48, 8)",
    "3-tuning-by-sweep": "SHAPE, WEIGHTS = (48, 48), [0.01, 0.1]",
    "4-phase-transitions": "ROWS, COLUMNS, SEEDS, TENTHS, WORKERS = 20, 40, [0], [1, 6], 0",
    # With fewer lines, a frame alone has no centre to calibrate from.
    "5-series": "SHAPE, FRAMES = (112, 32), 4",
    "6-stored-problem": "SIDE, NONZEROS, WORKERS = 32, 6, 0",
}


def pictures(notebook):
    """For each cell, how many it shows."""
    return [
        sum("image/png" in output.get("data", {}) for output in cell.get("outputs", ()))
        for cell in notebook.cells
    ]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws_the_pictures_that_it_was_committed_with(path):
    committed = pictures(nbformat.read(path, as_version=4))
    assert max(committed) == 1
    assert pictures(execute(path, SMALL[path.stem])) == committed
