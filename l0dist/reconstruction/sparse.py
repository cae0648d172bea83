"""`l0dist.solve`: in this process for NumPy data, as one coupled problem for Dask data."""

from dataclasses import replace
from numbers import Real
from typing import Any

from l0dist.errors import InputError
from l0dist.solvers.driver import NO_HOOKS, Hooks, run
from l0dist.solvers.problem import make_problem, solve_in_process
from l0dist.solvers.registry import make_method
from l0dist.solvers.result import Result


def solve(
    A: Any,
    b: Any,
    method: str = "pdasc",
    *,
    client: Any = None,
    checkpoints: Any = None,
    checkpoint_seconds: float | None = None,
    hooks: Hooks = NO_HOOKS,
    **options: Any,
) -> Result:
    """Find a sparse x with Ax ≈ b.

    A is an l0dist operator, an array, a sparse matrix, or a SciPy or PyLops LinearOperator.
    If b (or A) is a Dask array, every vector stays on the workers of `client` and `result.x` is a
    Dask array; otherwise the solve runs in this process.

    `checkpoints` is a folder or s3:// location that the workers can reach, written every
    `checkpoint_seconds`, or by default as often as costs 3% of the time. The same call again
    carries on from there; any other starts afresh.
    """
    if not isinstance(seconds := checkpoint_seconds or 0, Real) or not float(seconds) >= 0:
        raise InputError(f"checkpoint_seconds must be 0 or more, not {checkpoint_seconds!r}")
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
