"""Where a sweep's points run: in this process, on workers started for them, or on a client's."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from typing import Any

from l0dist.cluster.machine import default_workers
from l0dist.cluster.start import embedded_cluster
from l0dist.errors import InputError
from l0dist.solvers.driver import Hooks
from l0dist.store.sweeps import Outcome
from l0dist.sweeps import batches
from l0dist.sweeps.batches import Backlog, Point
from l0dist.sweeps.study import Study

#: With no client, workers are started once this much work seems to be left.
_WORTH_A_CLUSTER_SECONDS = 15


class Runner:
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
        self._pickled = b""
        self._prepared: tuple[str, Any] | None = None

    def run(self, points: Sequence[Point]) -> Iterator[list[Outcome]]:
        backlog = Backlog(points)
        asked = self._workers or (self._memory_limit and self._workers is None)
        if self.client is None and not asked:
            yield from self._run_here(backlog)
        if not backlog:
            return
        if self._dispatcher is None:
            from l0dist.sweeps.dispatch import Dispatcher

            self._pickle_study()
            if self.client is None:
                cluster = embedded_cluster(self._workers, self._memory_limit)
                self.client = self._stack.enter_context(cluster)
            dispatcher = closing(Dispatcher(self.client, self._pickled, self.hooks))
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
                with suppress(InputError):
                    self._pickle_study()
                    return
                may_move = False

    def _pickle_study(self) -> None:
        import cloudpickle

        try:
            self._pickled = self._pickled or cloudpickle.dumps(self._study)
        except Exception as error:
            raise InputError(f"what is swept cannot be sent to workers: {error}") from error
