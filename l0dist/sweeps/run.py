"""`l0dist.sweep`: try many settings, score each, and keep the best."""

from __future__ import annotations

import os
import tempfile
import time
import warnings
import weakref
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from l0dist.array_types import MatrixLike
from l0dist.cluster.machine import parse_memory
from l0dist.errors import InputError
from l0dist.mri.scan import Scan, scan_facts
from l0dist.operators.base import Operator
from l0dist.reconstruction.planner import Resources
from l0dist.reconstruction.record import warn_of
from l0dist.solvers.driver import NO_HOOKS, Hooks
from l0dist.store.locations import Location, join, remove, write_json
from l0dist.store.problems import StoredProblem, is_problem_store, open_problem
from l0dist.store.reading import read
from l0dist.store.sweeps import SweepStore
from l0dist.sweeps import batches
from l0dist.sweeps.batches import Point
from l0dist.sweeps.grid import Grid, check_names, expand, key_of, label
from l0dist.sweeps.ledger import Ledger
from l0dist.sweeps.problems import GeneratedStudy, ProblemStudy, stored_study
from l0dist.sweeps.result import COLUMNS, SUBJECT, Sweep
from l0dist.sweeps.runner import Runner
from l0dist.sweeps.study import HELD_OUT, HIGHER_IS_BETTER, RERUN, Study

if TYPE_CHECKING:
    from distributed import Client

Problem = tuple[Operator | MatrixLike, ArrayLike]


def sweep(
    subject: Scan | Problem | StoredProblem | Location | Callable[..., tuple],
    grid: Grid,
    *,
    client: Client | None = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    store: Location | None = None,
    reference: ArrayLike | Location | None = None,
    score: str | None = None,
    draws: int | None = None,
    draw_seed: int = 0,
    progress: bool | None = None,
    on_row: Callable[[dict[str, Any]], None] | None = None,
    hooks: Hooks = NO_HOOKS,
    **options: Any,
) -> Sweep:
    """Solve one scan or problem at many settings, score each, and keep the best.

    After an interrupt, what is done is in the `store`. With no store, the interrupt ends only the
    sweep, and the finished rows are returned.

    Args:
        subject: A Scan or its file, a pair (A, b) or its store, or a function that makes (A, b, x)
            from some of the grid's axes, such as `random_problem`.
        grid: A mapping from options to lists of values, of which every combination is tried; or
            a list of such mappings.
        client: A Dask client, on whose workers the points then run.
        workers: How many worker processes to start; 0 for none. By default points run in this
            process unless they prove slow.
        memory_limit: For each worker, in bytes or as text such as "4GB".
        store: A folder or s3:// location for the results. The same one again computes only what
            is missing. By default a temporary folder.
        reference: The true image or signal, or its file.
        score: "psnr" (dB), "ssim", "relative_error", "support_recovery" or "held_out". With a
            reference the default is "psnr" for a scan and "relative_error" for a problem. Without
            one it is "held_out", the error in predicting samples that the solver was not given.
        draws: Draw this many points at random instead. An axis may then be a distribution, such
            as ``{"log_uniform": [0.001, 0.1]}``.
        draw_seed: Decides the draws.
        progress: Whether to show a progress bar; by default in a terminal or a notebook.
        on_row: Called with each row of the table as it arrives.
        hooks: Callbacks that follow or cancel the run.
        **options: Options of `reconstruct` or `solve` that every point shares, such as `method`.

    Example:
        >>> A, b, _, _ = l0dist.random_problem(nonzeros=10, noise=0.01)
        >>> l0dist.sweep((A, b), {"sparsity": [5, 10, 40]}, method="omp").best
        Best(method=omp, sparsity=10: held_out ...)
    """
    listed = expand(grid, draws, draw_seed)
    names = list({name: None for point in listed for name in point})
    if twice := options.keys() & set(names):
        raise InputError(f"{min(twice)} is both an axis and a fixed option")
    if workers is not None and not (isinstance(workers, int) and workers >= 0):
        raise InputError(f"workers must be a whole number, 0 or more, not {workers!r}")
    parse_memory(memory_limit)
    if isinstance(subject, str | os.PathLike):
        subject = open_problem(subject) if is_problem_store(subject) else read(os.fspath(subject))
    if isinstance(subject, StoredProblem):
        resources = Resources.of(client, workers, memory_limit, "auto", hooks)
        study = stored_study(subject, resources, reference, score, [*names, *options])
    else:
        study = _study(subject, reference, score, [*names, *options], options | listed[0])
    check_names([dict.fromkeys(names), options], study.axes is not None, study.data_axes)
    if taken := {*COLUMNS, *HIGHER_IS_BETTER}.intersection(names):
        raise InputError(f"an axis cannot be called {min(taken)!r}, as a column of the table is")

    settings = [{"method": study.default_method, **options, **point} for point in listed]
    varied = [name for name in names if len({label(point.get(name)) for point in listed}) > 1]
    keys = [key_of(point) for point in settings]
    stored = _open_store(store, study)
    write_json(join(stored.location, SUBJECT), _facts(subject))
    try:
        with ExitStack() as stack:
            if running := getattr(study, "running", None):  # Its points use the cluster themselves.
                stack.enter_context(running(client, join(stored.location, "work")))
                client, workers = None, 0
            ledger = Ledger(
                stored, study, dict(zip(keys, settings, strict=True)), hooks, progress, on_row
            )
            stack.enter_context(closing(ledger))
            runner = Runner(study, stack, hooks, client, workers, memory_limit)
            for outcomes in runner.run(batches.in_running_order(study, ledger.missing(), varied)):
                ledger.enter(outcomes)
            _rerun_winner(study, runner, ledger)
    except KeyboardInterrupt:
        if store:
            raise
        warnings.warn("the sweep was interrupted: these are the rows that were done", stacklevel=2)
    done = Sweep(stored, keys, names)
    warn_of(done.notes)
    return done


def _facts(subject: Any) -> dict[str, Any]:
    """What the winner needs in order to be judged, and to be written as a reconstruction is."""
    if not isinstance(subject, Scan):
        return {"generated": callable(subject)}
    facts = scan_facts(subject)
    placement = {name: facts[name] for name in ("voxel_size", "geometry")}
    return {"placement": placement | {"scan_axes": facts["axes"], "input": facts["source"]}}


def _open_store(location: Location | None, study: Study) -> SweepStore:
    """With no location, a temporary folder that lasts as long as something can read it."""
    identity = study.identity()
    folder = location or tempfile.mkdtemp(prefix="l0dist-sweep-")
    store = SweepStore.create_or_resume(folder, identity, study.score, study.axes)
    if not location:
        weakref.finalize(store, remove, folder)
    store.keep_reference(study.reference)
    return store


def _study(
    subject: Any, reference: Any, score: str | None, names: Sequence[str], first: dict[str, Any]
) -> Study:
    if isinstance(reference, str | os.PathLike):
        from l0dist.formats.reading import read_array

        reference = read_array(os.fspath(reference))
    if isinstance(subject, Scan):
        from l0dist.sweeps.scans import ScanStudy

        return ScanStudy(
            subject, reference, score, names, {"method": ScanStudy.default_method} | first
        )
    if isinstance(subject, tuple | list) and len(subject) == 2:
        return ProblemStudy(subject[0], subject[1], reference, score)
    if callable(subject) and reference is None:
        return GeneratedStudy(subject, score)
    raise InputError(
        "a sweep takes a Scan, its file, a pair (A, b), or a function that makes (A, b, x) and so "
        f"needs no reference, not {type(subject).__name__}"
    )


def _rerun_winner(study: Study, runner: Runner, ledger: Ledger) -> None:
    """Give the winner all the data, unless it has had them."""
    if ledger.winner is None:
        ledger.finish(None)
        return
    options = ledger.settings[ledger.winner]
    key = ledger.winner + RERUN if study.score == HELD_OUT or study.partial else ledger.winner
    if not ledger.has(key):
        point = Point(key, options, repr(study.sharing(options)), final=True)
        if study.partial:
            began = time.perf_counter()
            folder, hooks = join(ledger.store.location, "work"), Hooks(None, runner.hooks.cancelled)
            solved = study.solve_whole(options, runner.client, folder, hooks)
            ledger.store.append(
                [batches.success(study, point, solved, time.perf_counter() - began)]
            )
            remove(folder)
        else:
            for outcomes in runner.run([point]):
                runner.hooks.raise_if_cancelled()
                ledger.store.append(outcomes)
    ledger.finish(key)
