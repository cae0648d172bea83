"""Checking a job before it is accepted, and estimating what it needs."""

import math
from collections.abc import Mapping
from typing import Any

from l0dist.cluster.machine import format_memory
from l0dist.errors import InputError, unknown_name
from l0dist.formats.contents import blaming
from l0dist.formats.lazy import EAGER_BYTES
from l0dist.mri.settings import Settings
from l0dist.reconstruction.planner import IDLE_BYTES, SPLITS, plan
from l0dist.service.jobs import inputs, operators
from l0dist.service.jobs.bundle import NO_PRIOR, Bundle
from l0dist.service.models import Estimate, JobRequest
from l0dist.solvers.problem import make_problem
from l0dist.solvers.registry import make_method, method_class
from l0dist.sweeps.grid import check_names, expand
from l0dist.sweeps.study import HIGHER_IS_BETTER

#: Options of a sweep as a whole, not of its points.
SWEEP_OPTIONS = ("score", "draws", "draw_seed")
#: No method holds more vectors than this at once.
_VECTORS = 24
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
            needed = _solve_memory(bundle, limit)
            make_problem(*inputs.unpack_system(bundle), arrays.get("x0"))
        return Estimate(worker_bytes=needed, spread=True)
    if for_scan != (request.kind == "reconstruct"):
        wanted = "a scan" if request.kind == "reconstruct" else "a matrix and a right-hand side"
        raise InputError(f"a job of kind {request.kind} needs {wanted}")
    if for_scan:
        return _plan_scan(bundle, request.method_name, request.options, workers, limit)

    method = make_method(request.method_name, request.options)
    if "x0" in arrays and not method.takes_x0:
        raise InputError(f"{method.name} cannot start from x0")
    needed = _solve_memory(bundle, limit)
    method.check(make_problem(*inputs.unpack_system(bundle), arrays.get("x0")))
    return Estimate(worker_bytes=needed, spread=False)


def check_options(request: JobRequest, for_scan: bool) -> None:
    """Raise for those faults that `validate` would find whatever the input."""
    _check_no_prior(request)
    if request.kind == "sweep":
        _check_grid(request, for_scan)
    elif for_scan:
        options = dict(request.options)
        if (split := options.pop("split", "auto")) not in SPLITS:
            raise unknown_name("split", split, SPLITS)
        Settings.parse(request.method_name, options)
    else:
        make_method(request.method_name, request.options)


def _check_no_prior(request: JobRequest) -> None:
    grids = request.grid if isinstance(request.grid, list) else [request.grid or {}]
    if any("prior" in names for names in (request.options, *grids)):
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


def _solve_memory(bundle: Bundle, limit: int) -> int:
    with blaming("the job's input"):
        longest = operators.longest_vector(bundle.content["operator"], bundle.arrays)
        itemsize = bundle.arrays["rhs"].dtype.itemsize
    needed = IDLE_BYTES + 2 * bundle.array_bytes + _VECTORS * itemsize * longest
    if needed > limit:
        needed_text = format_memory(min(needed, math.ldexp(1, 100)))
        raise InputError(
            f"the solve needs {needed_text} of memory on one worker, but the limit is "
            f"{format_memory(limit)} (see --memory-limit)"
        )
    return needed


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
