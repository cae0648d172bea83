"""Sparse signal and MRI reconstruction from too few measurements, on a Dask cluster."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from l0dist.errors import Error

if TYPE_CHECKING:
    from l0dist.cluster.reconstruct import reconstruct
    from l0dist.cluster.reconstruction import Reconstruction
    from l0dist.cluster.solve import solve
    from l0dist.cluster.sweeps.generators import random_problem
    from l0dist.cluster.sweeps.outcome import open_sweep
    from l0dist.cluster.sweeps.run import sweep
    from l0dist.mri.scan import Scan
    from l0dist.service.client import connect
    from l0dist.solvers.coherence import mutual_coherence, uniqueness_bound
    from l0dist.solvers.driver import Hooks
    from l0dist.solvers.result import Result, Status
    from l0dist.store.files import read, write

__version__ = "0.1.0"

__all__ = [
    "Error",
    "Hooks",
    "Reconstruction",
    "Result",
    "Scan",
    "Status",
    "connect",
    "mutual_coherence",
    "open_sweep",
    "random_problem",
    "read",
    "reconstruct",
    "solve",
    "sweep",
    "uniqueness_bound",
    "write",
]

# Names load on first use, so that `l0dist --help` pays for neither NumPy nor Dask.
_HOMES = {
    "Hooks": "solvers.driver",
    "Reconstruction": "cluster.reconstruction",
    "Result": "solvers.result",
    "Scan": "mri.scan",
    "Status": "solvers.result",
    "connect": "service.client",
    "mutual_coherence": "solvers.coherence",
    "open_sweep": "cluster.sweeps.outcome",
    "random_problem": "cluster.sweeps.generators",
    "read": "store.files",
    "reconstruct": "cluster.reconstruct",
    "solve": "cluster.solve",
    "sweep": "cluster.sweeps.run",
    "uniqueness_bound": "solvers.coherence",
    "write": "store.files",
}


def __getattr__(name: str) -> Any:
    if name in ("operators", "plots"):
        return import_module(f"l0dist.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'l0dist' has no attribute {name!r}")
    return getattr(import_module(f"l0dist.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
