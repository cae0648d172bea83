"""What planning has learnt about this machine, kept on disk so that only one process pays."""

import hashlib
import json
import os
import platform
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs

from l0dist.operators.fftw import pyfftw

#: pyFFTW's own lock does not cover wisdom, so planning and wisdom share this one.
PLANNING = threading.RLock()

# For each transform that has been timed, whether FFTW beat SciPy.
_fftw_wins: dict[str, bool] = {}


def wisdom_file() -> Path:
    folder = os.environ.get("L0DIST_CACHE_DIR") or platformdirs.user_cache_dir("l0dist")
    return Path(folder) / f"fftw-{_machine()}.json"


def recall(transform: str) -> bool | None:
    """Whether FFTW was the faster for this transform, or None if no process has timed it."""
    if transform not in _fftw_wins:
        _load()
    return _fftw_wins.get(transform)


def remember(transform: str, fftw_wins: bool) -> None:
    _load()  # Keep what other processes have added meanwhile.
    _fftw_wins[transform] = fftw_wins
    wisdom = [part.decode() for part in pyfftw.export_wisdom()]
    path = wisdom_file()
    partial = path.with_suffix(f".{os.getpid()}.partial")
    with suppress(OSError):  # A cache that cannot be written costs only time.
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_text(json.dumps({"wisdom": wisdom, "fftw_wins": _fftw_wins}))
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def _load() -> None:
    # A missing or damaged cache is measured again.
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        stored = json.loads(wisdom_file().read_text())
        if all(pyfftw.import_wisdom([part.encode() for part in stored["wisdom"]])[:2]):
            _fftw_wins.update(stored["fftw_wins"])


@cache
def _machine() -> str:
    """Wisdom holds for one kind of processor and one build, and homes are shared across nodes."""
    model = platform.machine()
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        model += next((line for line in lines if line.startswith("model name")), "")
    build = pyfftw.export_wisdom()[0].splitlines()[0]
    return hashlib.sha256(model.encode() + build).hexdigest()[:12]
