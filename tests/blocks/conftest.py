from pathlib import Path

import numpy as np
import pytest

from l0dist.cli.main import main
from tests.blocks.scans import slices


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, in a folder that holds in/a.npy and in/b.npy."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gc.freeze", lambda: None)
    Path("in").mkdir()
    for name, kspace in zip("ab", slices(2, (32, 28)), strict=True):
        np.save(f"in/{name}.npy", kspace)

    def run(line):
        monkeypatch.setattr("sys.argv", ["l0dist", *line.split()])
        with pytest.raises(SystemExit) as end:
            main()
        return end.value.code, *capsys.readouterr()

    return run
