"""`l0dist.sweep`: try many settings, score each, and keep the best."""

import os
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import Any

from l0dist.cluster.machine import default_workers, parse_memory
from l0dist.cluster.start import embedded_cluster
from l0dist.cluster.sweeps import batches
from l0dist.cluster.sweeps.batches import Backlog, Point
from l0dist.cluster.sweeps.grid import Grid, check_names, expand, key_of, label
from l0dist.cluster.sweeps.ledger import Ledger
from l0dist.cluster.sweeps.outcome import COLUMNS, RERUN, Sweep
from l0dist.cluster.sweeps.study import HELD_OUT, HIGHER_IS_BETTER, Study
from l0dist.errors import InputError
from l0dist.mri.scan import Scan
from l0dist.solvers.driver import NO_HOOKS, Hooks
from l0dist.store.locations import Location
from l0dist.store.sweeps import Outcome, SweepStore

#: With no client, workers are started once this much work seems to be left.
_WORTH_A_CLUSTER_SECONDS = 15


def sweep(
    subject: Any,
    grid: Grid,
    *,
    client: Any = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    store: Location | None = None,
    reference: Any = None,
    score: str | None = None,
    draws: int | None = None,
    draw_seed: int = 0,
    progress: bool | None = None,
    on_row: Callable[[dict[str, Any]], None] | None = None,
    hooks: Hooks = NO_HOOKS,
    **options: Any,
) -> Sweep:
    """Solve `subject` at every point of `grid`, with `options` fixed.

    `subject` is a Scan or its file, a pair (A, b), or a function that makes (A, b, x) from some of
    the axes. `grid` maps names to lists of values, or is a list of such mappings; with `draws`,
    points are drawn at random, and an axis may be a distribution.

    With a `reference`, the score is PSNR for a scan (higher is better) and the relative error for
    a problem. Without one it is the error on held-out samples (lower is better).

    The same `store` again computes only what is missing. Without `client` or `workers`, points
    run in this process unless they prove slow; `workers=0` keeps them there. `on_row` is given
    each row as it arrives. After an interrupt, what is done is in the `store`; with no store,
    the interrupt ends only the sweep, and the rows that are done are returned.
    """
    listed = expand(grid, draws, draw_seed)
    names = list({name: None for point in listed for name in point})
    if twice := options.keys() & set(names):
        raise InputError(f"{min(twice)} is both an axis and a fixed option")
    parse_memory(memory_limit)
    study = _study(subject, reference, score, [*names, *options])
    check_names([dict.fromkeys(names), options], study.axes is not None, study.data_axes)
    if taken := {*COLUMNS, *HIGHER_IS_BETTER}.intersection(names):
        raise InputError(f"an axis cannot be called {min(taken)!r}, as a column of the table is")

    settings = [{"method": study.default_method, **options, **point} for point in listed]
    varied = [name for name in names if len({label(point.get(name)) for point in listed}) > 1]
    keys = [key_of(point) for point in settings]
    folder = None if store else tempfile.TemporaryDirectory(prefix="l0dist-sweep-")
    location = folder.name if folder else str(store)
    stored = SweepStore.create_or_resume(location, study.identity(), study.score, study.axes)
    stored.keep_reference(study.reference)
    try:
        with ExitStack() as stack:
            ledger = Ledger(stored, dict(zip(keys, settings, strict=True)), hooks, progress, on_row)
            stack.enter_context(closing(ledger))
            runner = _Runner(study, stack, hooks, client, workers, memory_limit)
            for outcomes in runner.run(batches.in_running_order(study, ledger.missing(), varied)):
                ledger.enter(outcomes)
            _rerun_winner(study, runner, ledger)
    except KeyboardInterrupt:
        if store:
            raise
        warnings.warn("the sweep was interrupted: these are the rows that were done", stacklevel=2)
    return Sweep(stored, keys, names, folder)


def _study(subject: Any, reference: Any, score: str | None, names: Sequence[str]) -> Study:
    if isinstance(reference, str | os.PathLike):
        from l0dist.formats.reading import read_array

        reference = read_array(os.fspath(reference))
    if isinstance(subject, str | os.PathLike):
        from l0dist.store.files import read

        subject = read(os.fspath(subject))
    if isinstance(subject, Scan):
        from l0dist.cluster.sweeps.scans import ScanStudy

        return ScanStudy(subject, reference, score, names)
    from l0dist.cluster.sweeps.problems import GeneratedStudy, ProblemStudy

    if isinstance(subject, tuple | list) and len(subject) == 2:
        return ProblemStudy(subject[0], subject[1], reference, score)
    if callable(subject) and reference is None:
        return GeneratedStudy(subject, score)
    raise InputError(
        "a sweep takes a Scan, its file, a pair (A, b), or a function that makes (A, b, x) and so "
        f"needs no reference, not {type(subject).__name__}"
    )


class _Runner:
    """Runs points on the cluster, or in this process until a cluster is worth starting."""

    def __init__(
        self,
        study: Study,
        stack: ExitStack,
        hooks: Hooks,
        client: Any,
        workers: int | None,
        memory_limit: str | int | None,
    ) -> None:
        self._study, self._stack, self.hooks, self.client = study, stack, hooks, client
        self._workers, self._memory_limit = workers, memory_limit
        self._dispatcher: Any = None
        self._prepared: tuple[str, Any] | None = None

    def run(self, points: Sequence[Point]) -> Iterator[list[Outcome]]:
        backlog = Backlog(points)
        asked = self._workers or (self._memory_limit and self._workers is None)
        if self.client is None and not asked:
            yield from self._run_here(backlog)
        if not backlog:
            return
        if self._dispatcher is None:
            from l0dist.cluster.sweeps.dispatch import Dispatcher

            if self.client is None:
                cluster = embedded_cluster(self._workers, self._memory_limit)
                self.client = self._stack.enter_context(cluster)
            dispatcher = closing(Dispatcher(self.client, self._study))
            self._dispatcher = self._stack.enter_context(dispatcher)
        yield from self._dispatcher.run(backlog)

    def _run_here(self, backlog: Backlog) -> Iterator[list[Outcome]]:
        may_move = self._workers is None and default_workers() > 1
        first_done, count = None, 0
        while backlog:
            batch = backlog.take()
            if self._prepared is None or self._prepared[0] != batch[0].shared:
                self._prepared = batch[0].shared, batches.prepare(self._study, batch[0])
            outcomes = batches.run_batch(
                self._study, self._prepared[1], batch, self.hooks.cancelled
            )
            backlog.settle(batch, outcomes)
            yield outcomes
            # The first point also pays for imports and FFT plans, so the clock starts after it.
            if first_done is None:
                first_done = time.monotonic()
                continue
            count, spent = count + len(outcomes), time.monotonic() - first_done
            left = spent / count * len(backlog)
            if may_move and spent > 1 and len(backlog) > 2 and left > _WORTH_A_CLUSTER_SECONDS:
                return


def _rerun_winner(study: Study, runner: _Runner, ledger: Ledger) -> None:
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
            solved = study.solve_whole(
                options, runner.client, Hooks(cancelled=runner.hooks.cancelled)
            )
            ledger.store.append([batches.success(point, solved, "", time.perf_counter() - began)])
        else:
            for outcomes in runner.run([point]):
                runner.hooks.raise_if_cancelled()
                ledger.store.append(outcomes)
    ledger.finish(key)
