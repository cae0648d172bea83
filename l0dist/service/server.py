"""`l0dist serve`: start every part of the service, and stop them in order."""

import gc
import logging
import signal
import socket
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from l0dist.cluster.start import connect_scheduler, embedded_cluster, launching_ahead
from l0dist.errors import InputError, RunError
from l0dist.service.http.network import Network
from l0dist.service.jobs.workspace import Workspace

if TYPE_CHECKING:
    from l0dist.service.jobs.link import Link

log = logging.getLogger(__name__)

_OWN_CLUSTER = {
    "distributed.scheduler.worker-ttl": "60s",
    # The service retries by itself, from checkpoints.
    "distributed.scheduler.allowed-failures": 1,
}


@dataclass(frozen=True, kw_only=True)
class Configuration:
    workspace: Path
    network: Network
    data_roots: Sequence[Path]
    workers: int | None
    memory_limit: int | None
    max_queued: int
    max_upload: int
    drain_seconds: float


def serve(configuration: Configuration) -> None:
    """Run until SIGTERM or SIGINT. A second signal cuts the drain short."""
    network, workspace = configuration.network, Workspace(configuration.workspace)
    network.check()
    if network.scheduler and (configuration.workers or configuration.memory_limit):
        raise InputError("--workers and --memory-limit do not apply to another --scheduler")
    stop, hurry = threading.Event(), threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: (hurry if stop.is_set() else stop).set())

    with ExitStack() as stack:
        stack.enter_context(workspace.owned())
        token, last_port = workspace.identity()
        listener = stack.enter_context(network.listen(last_port))
        if not network.scheduler:
            stack.enter_context(launching_ahead())

        # These take a second to import, which the workers spend on their own imports.
        from l0dist.service.http.api import Api, Waiters
        from l0dist.service.http.application import make_application
        from l0dist.service.jobs.dispatcher import Dispatcher
        from l0dist.service.jobs.intake import Intake
        from l0dist.service.jobs.queue import Queue
        from l0dist.service.jobs.roots import Roots
        from l0dist.service.metrics import Metrics

        roots = Roots([workspace.folder, *configuration.data_roots], workspace.private)
        queue = stack.enter_context(closing(Queue(workspace.queue_file, configuration.max_queued)))
        link = stack.enter_context(closing(_link(configuration, stack)))
        dispatcher = Dispatcher(workspace, queue, link)
        metrics = Metrics(queue, link)
        dispatcher.start()
        intake = Intake(workspace, queue, roots, link, configuration.max_upload)
        api = Api(queue, intake, dispatcher, link, Waiters(queue), workspace, roots, metrics)
        application = make_application(api, token, configuration.max_upload)
        gc.freeze()  # A full collection of all that is imported would stall a request for 100 ms.

        answering = stack.enter_context(_http_server(application, listener, network))
        port = listener.getsockname()[1]
        workspace.announce(network.url(port), token, port, network.https_cert)
        log.info(
            "serving %s at %s (its token is in connection.json)",
            workspace.folder,
            network.url(port),
        )
        while answering.is_alive() and not stop.is_set():
            time.sleep(0.1)  # Waiting on the event would hold a lock that the handler needs.
        log.info("stopping: running jobs have %g s to finish", configuration.drain_seconds)
        dispatcher.drain(configuration.drain_seconds, hurry)
        if not stop.is_set():
            raise RunError("the HTTP server stopped")


def _link(configuration: Configuration, stack: ExitStack) -> "Link":
    import dask
    from distributed import Security

    from l0dist.service.jobs.link import Link

    # These print tracebacks for every lost peer. The link and the dispatcher say what matters.
    for name in ("asyncio", "distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    if address := configuration.network.scheduler:
        connect = partial(connect_scheduler, address, configuration.network.dask_security())
        return Link(connect(), connect)
    stack.enter_context(dask.config.set(_OWN_CLUSTER))
    cluster = embedded_cluster(
        configuration.workers, configuration.memory_limit, Security.temporary()
    )
    return Link(stack.enter_context(cluster), None)


@contextmanager
def _http_server(
    application: Any, listener: socket.socket, network: Network
) -> Iterator[threading.Thread]:
    import uvicorn

    server = uvicorn.Server(
        uvicorn.Config(
            application,
            ssl_certfile=network.https_cert,
            ssl_keyfile=network.https_key,
            lifespan="off",
            ws="none",
            log_config=None,
            log_level="error",
            access_log=False,
            server_header=False,
            timeout_keep_alive=30,
            timeout_graceful_shutdown=2,
        )
    )
    thread = threading.Thread(target=server.run, args=([listener],), name="http", daemon=True)
    thread.start()
    try:
        while not server.started:
            thread.join(0.01)
            if not thread.is_alive():
                raise RunError("the HTTP server did not start")
        yield thread
    finally:
        server.should_exit = True
        thread.join()
