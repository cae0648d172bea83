"""`l0dist.reconstruct`. This module is light, so that workers can start before the rest loads."""

import math
import os
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any

from l0dist.cluster.start import Launcher
from l0dist.errors import InputError
from l0dist.mri.scan import Scan
from l0dist.solvers.driver import NO_HOOKS, Hooks
from l0dist.store.locations import Location

if TYPE_CHECKING:
    from l0dist.reconstruction.planner import Plan
    from l0dist.reconstruction.result import Reconstruction

# A scan with this many samples will almost surely need workers.
_MANY_SAMPLES = 2**24


def reconstruct(
    scan: Scan | Location,
    method: str = "frame",
    *,
    client: Any = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    split: str = "auto",
    work_directory: Location | None = None,
    hooks: Hooks = NO_HOOKS,
    on_plan: "Callable[[Plan], None] | None" = None,
    **options: Any,
) -> "Reconstruction":
    """Reconstruct a Scan, or the scan in a file. `options` are the method's.

    With a `client` the work runs on its workers. Otherwise a small scan is done in this process
    and a large one on `workers` processes started here; `workers=0` keeps any in this process.
    `memory_limit` is for each worker. `split` is "auto", "blocks" or "coupled".

    `work_directory` is a folder or s3:// location that the workers can reach, and is the caller's
    to remove. The same call with the same one resumes; any other call starts afresh there.
    `on_plan` is told the plan before the long work begins.
    """
    if isinstance(scan, str | os.PathLike):
        from l0dist.store.reading import read

        scan = read(os.fspath(scan))
    if not isinstance(scan, Scan):
        raise InputError(
            f"reconstruct takes a Scan or a file's path, not {type(scan).__name__}: "
            "name an array's axes with l0dist.Scan(kspace, axes='coil,y,x')"
        )
    with ExitStack() as stack:
        launcher = None
        if client is None and workers != 0 and math.prod(scan.shape) > _MANY_SAMPLES:
            launcher = stack.enter_context(closing(Launcher()))

        from l0dist.reconstruction.pipeline import Run

        run = Run(scan, stack, client, work_directory, hooks)
        plan = run.prepare(method, options, workers, memory_limit, split)
        if on_plan:
            on_plan(plan)
        return run.execute(plan, launcher)
