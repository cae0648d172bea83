"""What tests in several folders share."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

needs_bart = pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")


def run_cli(*arguments, **options):
    """Run the real command in a process of its own."""
    command = [sys.executable, "-m", "l0dist", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def random_array(shape, dtype, seed=0):
    generator = np.random.default_rng(seed)
    values = generator.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * generator.standard_normal(shape)
    return values.astype(dtype)


def relative_error(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)
