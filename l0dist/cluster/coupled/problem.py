"""`l0dist.solve` for Dask arrays: the same methods and driver, on vectors in slabs."""

import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from distributed import Client, default_client

from l0dist.cluster.coupled.checkpoints import OptionalCheckpoints, SlabCheckpoints, check_shared
from l0dist.cluster.coupled.executors import Executor, LocalExecutor
from l0dist.cluster.coupled.inputs import lazy_array, shaped
from l0dist.cluster.coupled.operators.base import SplitOperator
from l0dist.cluster.coupled.operators.matrix import SplitMatrix
from l0dist.cluster.coupled.operators.splitting import chunking_for, split_operator
from l0dist.cluster.coupled.recovery import until_done
from l0dist.cluster.coupled.slabs import Chunking
from l0dist.cluster.coupled.space import SlabSpace
from l0dist.cluster.coupled.vector import SlabVector
from l0dist.errors import InputError
from l0dist.operators.base import Operator, floating
from l0dist.operators.matrix import as_operator
from l0dist.solvers import vectors
from l0dist.solvers.driver import Hooks, run
from l0dist.solvers.method import Method, Problem
from l0dist.solvers.registry import make_method
from l0dist.solvers.result import Result
from l0dist.store.identity import identity_of
from l0dist.store.locations import Location

# Between checkpoints in a temporary folder, so that a short solve writes none.
_UNASKED_SECONDS = 60.0


def solve_coupled(
    A: Any,
    b: Any,
    method: str,
    options: dict[str, Any],
    client: Client | None,
    checkpoints: Location | None,
    checkpoint_seconds: float | None,
    hooks: Hooks,
) -> Result:
    """With no client and no default one, the slabs are worked through in this process."""
    x0 = options.pop("x0", None)
    chosen = make_method(method, options)
    operator = lazy_array(A, "A") if hasattr(A, "__dask_graph__") else as_operator(A)
    trial = split_operator(operator, SlabSpace(LocalExecutor(), Chunking(1)))
    data = shaped(b, "b", trial.output_shape)
    start = None if x0 is None else shaped(x0, "x0", trial.input_shape)
    del trial
    if client is None:
        with suppress(ValueError):
            client = default_client()
    with ExitStack() as stack:
        location = checkpoints
        if location is None and client is not None:
            folder = tempfile.TemporaryDirectory(prefix="l0dist-", ignore_cleanup_errors=True)
            location = stack.enter_context(folder)
        asked = checkpoints is not None
        solve = CoupledSolve(operator, data, start, chosen, location, checkpoint_seconds, asked)
        return until_done(client, hooks, solve.attempt)


@dataclass
class CoupledSolve:
    """One problem, and what an attempt at it needs. Its arrays are any that a space can load."""

    operator: Operator | da.Array
    data: Any
    x0: Any
    method: Method[Any]
    location: Location | None
    interval_seconds: float | None
    #: Whether the location is the user's, and not a temporary folder.
    asked: bool = True
    #: What tells this run's checkpoints from others'. By default, a digest of its content.
    identity: str | None = None
    #: What to solve in the loaded problem's place.
    pose: Callable[[Problem], Problem] | None = None
    #: What to make of x before the workers let go of it. By default, a Dask array.
    deliver: Callable[[SlabVector], Any] | None = None
    #: Kept from the first attempt, so that sums are rounded alike after a recovery.
    chunking: Chunking | None = None

    def attempt(self, executor: Executor, hooks: Hooks) -> Result:
        self.chunking = self.chunking or chunking_for(
            self.operator, self._data_type, executor.threads
        )
        space = SlabSpace(executor, self.chunking)
        shared = self._location_is_shared(space)
        problem = self._problem(split_operator(self.operator, space))
        problem = self.pose(problem) if self.pose else problem
        store = self._checkpoints(space, problem) if shared else None
        result = run(self.method, problem, replace(hooks, checkpoints=store))
        details = _handed_over(result.details) | {"traffic": asdict(executor.traffic)}
        details["resumed_from"] = store.resumed_from if store else 0
        result = replace(result, x=(self.deliver or space.to_dask)(result.x), details=details)
        if store:
            store.clear()
        return result

    @property
    def _data_type(self) -> np.dtype:
        operator, dtype = self.operator, floating(self.data.dtype)
        is_complex = (
            operator.is_complex if isinstance(operator, Operator) else np.iscomplexobj(operator)
        )
        return np.result_type(dtype, np.complex64) if is_complex else dtype

    def _problem(self, operator: SplitOperator) -> Problem:
        space, dtype = operator.space, self._data_type
        data = space.load(self.data, operator.output_axis(), dtype)
        _check_finite(data, "b")
        if isinstance(self.operator, da.Array):
            _check_finite(operator.column_norms(), "the matrix")
        if self.x0 is None:
            return Problem(operator, data)
        x0, dtype = space.load(self.x0, operator.input_axis()), operator.input_dtype(dtype)
        _check_finite(x0, "x0")
        if dtype.kind != "c" and vectors.count(x0.imag):
            raise InputError("x0 is complex, but the unknown of this problem is real")
        return Problem(operator, data, (x0 if dtype.kind == "c" else x0.real).astype(dtype))

    def _location_is_shared(self, space: SlabSpace) -> bool:
        if self.location is None:
            return False
        try:
            check_shared(space, self.location)
        except InputError:
            if self.asked:
                raise
            return False
        return True

    def _checkpoints(self, space: SlabSpace, problem: Problem) -> SlabCheckpoints:
        assert self.location is not None
        if not self.asked:
            seconds = _UNASKED_SECONDS if self.interval_seconds is None else self.interval_seconds
            return OptionalCheckpoints(space, self.location, "", seconds)
        split, identity = problem.operator, self.identity
        if identity is None:
            operator = (
                split.blocks if isinstance(split, SplitMatrix) and split.is_lazy else self.operator
            )
            identity = identity_of("coupled", self.method, operator, problem.data, problem.x0)
        return SlabCheckpoints(
            space, self.location, identity, self.interval_seconds, self.method.revision
        )


def _check_finite(vector: SlabVector, name: str) -> None:
    if vectors.count(~np.isfinite(vector)):
        raise InputError(f"{name} holds NaN or Inf")


def _handed_over(value: Any) -> Any:
    """A result's details, with any vectors in them as Dask arrays."""
    if isinstance(value, SlabVector):
        return value.space.to_dask(value)
    if isinstance(value, dict):
        return {name: _handed_over(each) for name, each in value.items()}
    return [_handed_over(each) for each in value] if isinstance(value, list) else value
