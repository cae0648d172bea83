import subprocess
import sys
from importlib import import_module

import pytest

PUBLIC = ["", ".operators", ".plots", ".mri.simulation", ".mri.masks", ".mri.metrics"]


@pytest.mark.parametrize("module", PUBLIC)
def test_every_listed_name_exists(module):
    loaded = import_module(f"l0dist{module}")
    assert [getattr(loaded, name).__name__ for name in loaded.__all__] == loaded.__all__


def test_the_command_line_loads_nothing_heavy():
    script = "import sys, l0dist.cli.main; print(sorted({'numpy', 'dask'} & sys.modules.keys()))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
