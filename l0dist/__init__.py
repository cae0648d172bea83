"""Sparse signal and MRI reconstruction from too few measurements, on a Dask cluster."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from l0dist.errors import Error, ResultWarning

if TYPE_CHECKING:
    from l0dist.mri.scan import Scan
    from l0dist.reconstruction.pipeline import reconstruct
    from l0dist.reconstruction.result import Reconstruction, open_result
    from l0dist.reconstruction.sparse import solve
    from l0dist.service.client.service import connect
    from l0dist.solvers.coherence import mutual_coherence, uniqueness_bound
    from l0dist.solvers.driver import Hooks
    from l0dist.solvers.result import Result, Status
    from l0dist.store.reading import read
    from l0dist.store.writing import write
    from l0dist.sweeps.generators import random_problem
    from l0dist.sweeps.result import open_sweep
    from l0dist.sweeps.run import sweep

__version__ = "0.2.0"

__all__ = [
    "Error",
    "Hooks",
    "Reconstruction",
    "Result",
    "ResultWarning",
    "Scan",
    "Status",
    "connect",
    "mutual_coherence",
    "open_result",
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
    "Reconstruction": "reconstruction.result",
    "Result": "solvers.result",
    "Scan": "mri.scan",
    "Status": "solvers.result",
    "connect": "service.client.service",
    "mutual_coherence": "solvers.coherence",
    "open_result": "reconstruction.result",
    "open_sweep": "sweeps.result",
    "random_problem": "sweeps.generators",
    "read": "store.reading",
    "reconstruct": "reconstruction.pipeline",
    "solve": "reconstruction.sparse",
    "sweep": "sweeps.run",
    "uniqueness_bound": "solvers.coherence",
    "write": "store.writing",
}


def __getattr__(name: str) -> Any:
    if name in ("operators", "plots"):
        return import_module(f"l0dist.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'l0dist' has no attribute {name!r}")
    return getattr(import_module(f"l0dist.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
