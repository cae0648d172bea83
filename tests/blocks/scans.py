"""Scans for these tests, and ways of watching a run from outside."""

import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial

import numpy as np
import psutil

from l0dist.formats.raw import RawArray
from l0dist.mri.scan import Scan
from l0dist.mri.simulation import simulate


def volume(shape=(24, 28, 10), coils=3, seed=0):
    """K-space as (coil, z, y, x), measured in whole lines along x."""
    return simulate(shape, coils, rate=2, seed=seed, centre=12)[0].kspace


def slices(count=3, shape=(32, 28), coils=3):
    """K-space as (slice, coil, y, x), with a mask of its own for each slice."""
    scans = (simulate(shape, coils, rate=2, seed=seed, centre=12)[0] for seed in range(count))
    return np.stack([scan.kspace for scan in scans])


def on_disk(array, path, fortran=True):
    path.write_bytes(array.tobytes("F" if fortran else "C"))
    return RawArray(path, array.shape, array.dtype, fortran=fortran)


def volume_scan(**options):
    return Scan(volume(**options), "coil,z,y,x")


def inverse_fft(array, axes):
    shifted = np.fft.ifftshift(np.asarray(array, complex), axes)
    return np.fft.fftshift(np.fft.ifftn(shifted, axes=axes, norm="ortho"), axes)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)
    return found


def start_cli(*arguments):
    command = [sys.executable, "-m", "l0dist", *map(str, arguments)]
    # A test run that a script started in the background would hand down an ignored SIGINT.
    interruptible = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return psutil.Popen(command, text=True, preexec_fn=interruptible, **pipes)


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def finished_blocks(folder):
    """When each finished block was marked so, by its number."""
    with suppress(FileNotFoundError):
        paths = [path for path in folder.glob("**/finished/*") if path.name.isdigit()]
        return {int(path.name): path.stat().st_mtime_ns for path in paths}
    return {}
