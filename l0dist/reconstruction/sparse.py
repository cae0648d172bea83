"""`l0dist.solve`: in this process for NumPy data, as one coupled problem for Dask data.

A problem store goes wherever its plan says.
"""

from __future__ import annotations

import os
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from l0dist.array_types import MatrixLike
from l0dist.errors import InputError
from l0dist.mri.pieces import piece_shape
from l0dist.operators.base import Operator
from l0dist.solvers.driver import NO_HOOKS, Hooks, run
from l0dist.solvers.problem import make_problem, solve_in_process
from l0dist.solvers.registry import make_method
from l0dist.solvers.result import Result

if TYPE_CHECKING:
    from distributed import Client

    from l0dist.store.locations import Location

_DASK_CHUNK_BYTES = 32 << 20


def solve(
    A: Operator | MatrixLike | Location,
    b: ArrayLike | None = None,
    method: str = "pdasc",
    *,
    client: Client | None = None,
    checkpoints: Location | None = None,
    checkpoint_seconds: float | None = None,
    hooks: Hooks = NO_HOOKS,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    split: str = "auto",
    work_directory: Location | None = None,
    **options: Any,
) -> Result:
    """Find a sparse x with Ax ≈ b.

    NumPy data are solved in this process. If A or b is a Dask array, every vector stays on the
    workers and `result.x` is a Dask array. A problem that `write` has stored is planned like a
    scan: ``solve("problem.zarr", method)``. Its x, if large, is a Dask array that is read from the
    work directory.

    Args:
        A: An l0dist operator, an array, a sparse matrix, or a SciPy or PyLops LinearOperator; or
            the location of a problem store.
        b: The measurements, real or complex. x gets their precision.
        method: "pdasc", which needs no options, or another that `l0dist methods` lists.
        client: The Dask client for Dask arrays or a stored problem.
        checkpoints: A folder or s3:// location, which the workers can reach, for the solver's
            state. The same call again resumes from it; any other starts afresh.
        checkpoint_seconds: The time between checkpoints. By default they cost 3% of the run.
        hooks: Callbacks that follow or cancel the run.
        workers: For a stored problem, how many worker processes to start; 0 for none.
        memory_limit: For a stored problem, each worker's, in bytes or as text such as "4GB".
        split: For a stored problem, "auto", "blocks" or "coupled", as in `reconstruct`.
        work_directory: For a stored problem, where unfinished work is kept. `checkpoints` is
            then another name for it.
        **options: The method's own, which `l0dist methods NAME` lists: such as `sparsity` (the
            number of non-zeros), `noise_norm` (in the units of b) and `max_iterations`.

    Example:
        >>> A, b, x, _ = l0dist.random_problem(rows=100, columns=200, nonzeros=10)
        >>> result = l0dist.solve(A, b)
        >>> result.converged, np.allclose(result.x, x)
        (True, True)
    """
    if not isinstance(seconds := checkpoint_seconds or 0, Real) or not float(seconds) >= 0:
        raise InputError(f"checkpoint_seconds must be 0 or more, not {checkpoint_seconds!r}")
    where: dict[str, Any] = {"workers": workers, "memory_limit": memory_limit, "split": split}
    if isinstance(A, str | os.PathLike):
        if not (b is None or isinstance(b, str)):
            raise InputError(f"{A} would hold b too: give a problem store alone, or arrays A and b")
        where |= {"client": client, "work_directory": work_directory or checkpoints}
        where |= {"checkpoint_seconds": checkpoint_seconds, "hooks": hooks}
        return _solve_store(A, b or method, options, where)
    if b is None:
        raise InputError("solve takes A and b, or the name of a problem store")
    if (workers, memory_limit, split, work_directory) != (None, None, "auto", None):
        raise InputError(
            "workers, memory_limit, split and work_directory are for a stored problem: "
            "make one with l0dist.write('problem.zarr', (A, b))"
        )
    if any(hasattr(each, "__dask_graph__") for each in (A, b)):
        from l0dist.cluster.coupled.problem import solve_coupled

        return solve_coupled(A, b, method, options, client, checkpoints, checkpoint_seconds, hooks)
    if checkpoints is None:
        return solve_in_process(A, b, method, hooks=hooks, **options)

    from l0dist.store.checkpoints import ZarrCheckpoints
    from l0dist.store.identity import identity_of

    x0 = options.pop("x0", None)
    chosen, problem = make_method(method, options), make_problem(A, b, x0)
    identity = identity_of(chosen, problem.operator, problem.data, problem.x0)
    store = ZarrCheckpoints(checkpoints, identity, checkpoint_seconds, chosen.revision)
    result = run(chosen, problem, replace(hooks, checkpoints=store))
    store.clear()
    return result


def _solve_store(
    location: str | os.PathLike[str], method: str, options: dict[str, Any], where: dict[str, Any]
) -> Result:
    from l0dist.reconstruction.problems import solve_stored
    from l0dist.store.overlap import check_apart
    from l0dist.store.problems import open_problem

    problem = open_problem(location)
    check_apart([location], [], [where["work_directory"]])
    result = solve_stored(problem, method, options, **where)
    if isinstance(result.x, np.ndarray):
        return result
    return replace(result, x=as_dask(result.x))


def as_dask(array: Any) -> Any:
    """An array on disk as a Dask array, which keeps it, and any temporary folder, alive."""
    import dask.array as da

    chunks = piece_shape(array, size=_DASK_CHUNK_BYTES)
    return da.from_array(array, chunks, name=False, meta=np.zeros((0,) * array.ndim, array.dtype))
