"""Checking a job before it is accepted, and estimating what it needs."""

from collections.abc import Mapping, Sequence
from typing import Any

from l0dist.errors import InputError, unknown_name
from l0dist.formats.contents import blaming
from l0dist.formats.lazy import EAGER_BYTES
from l0dist.mri.settings import Settings
from l0dist.reconstruction.planner import SPLITS, Resources, plan
from l0dist.reconstruction.problem_plan import ProblemPlan, plan_problem
from l0dist.reconstruction.problems import check, prepared
from l0dist.service.jobs import inputs
from l0dist.service.jobs.bundle import NO_PRIOR, Bundle
from l0dist.service.models import Estimate, JobRequest
from l0dist.solvers.driver import NO_HOOKS
from l0dist.solvers.method import Problem
from l0dist.solvers.problem import make_problem
from l0dist.solvers.registry import make_method, method_class
from l0dist.store.problems import StoredProblem
from l0dist.sweeps.grid import check_names, expand
from l0dist.sweeps.problems import plan_sweep
from l0dist.sweeps.study import HIGHER_IS_BETTER

#: Options of a sweep as a whole, not of its points.
SWEEP_OPTIONS = ("score", "draws", "draw_seed")
_UNLIMITED = 2**60


def validate(request: JobRequest, bundle: Bundle, workers: int, memory_limit: float) -> Estimate:
    """Raise InputError for a job that could not run, on this many workers of this size.

    Options become keyword arguments later, so every name in them must be checked here.
    """
    _check_no_prior(request)
    limit = int(min(memory_limit or _UNLIMITED, _UNLIMITED))
    for_scan, arrays = inputs.holds_scan(bundle), inputs.array_options(bundle)
    if "reference" in arrays and request.kind != "sweep":
        raise InputError("only a sweep takes a reference")
    if "x0" in arrays and for_scan:
        raise InputError("only a solve takes x0")
    if request.kind == "sweep":
        _check_grid(request, for_scan)
        if for_scan:
            needed = _plan_scan(bundle, "frame", {}, workers, limit).worker_bytes
        else:
            problem, grid = inputs.unpack_problem(bundle), _grids(request)
            names = [name for each in (request.options, *grid) for name in each]
            planned = plan_sweep(problem, _resources(workers, limit, "auto"), names)
            _small_problem(problem, planned, bundle)
            needed = planned.worker_bytes
        return Estimate(worker_bytes=needed, spread=True)
    if for_scan != (request.kind == "reconstruct"):
        wanted = "a scan" if request.kind == "reconstruct" else "a matrix and a right-hand side"
        raise InputError(f"a job of kind {request.kind} needs {wanted}")
    if for_scan:
        return _plan_scan(bundle, request.method_name, request.options, workers, limit)

    options = dict(request.options)
    resources = _resources(workers, limit, options.pop("split", "auto"))
    method, problem = make_method(request.method_name, options), inputs.unpack_problem(bundle)
    if "x0" in arrays and not method.takes_x0:
        raise InputError(f"{method.name} cannot start from x0")
    planned = plan_problem(problem, resources)
    spread = planned.split == "coupled" or problem.rhs_axis is not None
    if spread:
        prepared(problem, request.method_name, options | arrays)
    if posed := _small_problem(problem, planned, bundle):
        method.check(posed)
    return Estimate(worker_bytes=planned.worker_bytes, spread=spread)


def check_options(request: JobRequest, for_scan: bool) -> None:
    """Raise for those faults that `validate` would find whatever the input."""
    _check_no_prior(request)
    if request.kind == "sweep":
        _check_grid(request, for_scan)
        return
    options = dict(request.options)
    if (split := options.pop("split", "auto")) not in SPLITS:
        raise unknown_name("split", split, SPLITS)
    (Settings.parse if for_scan else make_method)(request.method_name, options)


def _grids(request: JobRequest) -> Sequence[Mapping[str, Any]]:
    return request.grid if isinstance(request.grid, list) else [request.grid or {}]


def _check_no_prior(request: JobRequest) -> None:
    if any("prior" in names for names in (request.options, *_grids(request))):
        raise InputError(NO_PRIOR)


def _plan_scan(
    bundle: Bundle, method: str, options: Mapping[str, Any], workers: int, limit: int
) -> Estimate:
    scan, options = inputs.unpack_scan(bundle), dict(options)
    split = options.pop("split", "auto")
    planned = plan(
        scan,
        Settings.parse(method, options),
        workers=max(1, workers),
        memory_limit=limit,
        split=split,
        # A large scan's samples are checked by the workers, as the job's first step.
        examine=bundle.array_bytes <= EAGER_BYTES,
    )
    alone = planned.split == "blocks" and (planned.small or planned.geometry.count == 1)
    return Estimate(worker_bytes=planned.worker_bytes, spread=not alone)


def _resources(workers: int, limit: int, split: Any) -> Resources:
    return Resources.of(None, max(1, workers), limit, split)


def _small_problem(problem: StoredProblem, planned: ProblemPlan, bundle: Bundle) -> Problem | None:
    """Check a small problem's values, and return it if it is solved whole.

    A large one's are checked by the workers, as the job's first step.
    """
    if bundle.array_bytes > EAGER_BYTES:
        return None
    with blaming("the job's input"):
        check(problem, None, NO_HOOKS)
        if planned.split == "coupled":
            return None
        operator = problem.operator()
    return make_problem(operator, problem.data(), inputs.array_options(bundle).get("x0"))


def _check_grid(request: JobRequest, for_scan: bool) -> None:
    options: dict[str, Any] = request.options
    points = expand(request.grid or (), options.get("draws"), options.get("draw_seed", 0))
    fixed = {name: value for name, value in options.items() if name not in SWEEP_OPTIONS}
    fixed |= {"method": request.method} if request.method else {}
    if request.method:
        method_class(request.method)
    if (score := options.get("score")) not in (None, *HIGHER_IS_BETTER):
        raise unknown_name("score", score, HIGHER_IS_BETTER)
    check_names([*points, fixed], for_scan)
    if twice := fixed.keys() & {name for point in points for name in point}:
        raise InputError(f"{min(twice)} is both an axis and a fixed option")
