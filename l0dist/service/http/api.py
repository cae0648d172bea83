"""The routes under /api/v1/, and /metrics."""

import asyncio
import hashlib
import json
import time
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from pydantic import TypeAdapter

from l0dist import __version__
from l0dist.cluster.watch import WAITING
from l0dist.errors import InputError
from l0dist.formats.atomic import naming_full_disk
from l0dist.formats.preview import preview_png
from l0dist.reconstruction.record import doubts
from l0dist.service.archive import Archive
from l0dist.service.connection import ORIGIN_HEADER, SOURCES_HEADER
from l0dist.service.jobs.attempts import AttemptFolder
from l0dist.service.jobs.bundle import MAX_HEADER_BYTES
from l0dist.service.jobs.dispatcher import Dispatcher
from l0dist.service.jobs.intake import Intake
from l0dist.service.jobs.link import Link
from l0dist.service.jobs.queue import JobRow, Queue
from l0dist.service.jobs.results import finished_points
from l0dist.service.jobs.roots import Roots
from l0dist.service.jobs.workspace import Workspace
from l0dist.service.metrics import Metrics
from l0dist.service.models import (
    BatchStatus,
    Files,
    JobRequest,
    JobStatus,
    Overview,
    Progress,
    State,
)
from l0dist.service.refusals import ConflictError, UnavailableError
from l0dist.store.locations import DamagedStoreError, children, read_json, write_json
from l0dist.store.results import open_result

if TYPE_CHECKING:
    from l0dist.sweeps.result import Sweep

_WORKSPACE = "the service's workspace"
_SOURCES_FILE = "sources.json"
_BINARY = {"schema": {"type": "string", "format": "binary"}}
_UPLOAD = {"requestBody": {"required": True, "content": {"application/octet-stream": _BINARY}}}


@dataclass(frozen=True)
class Api:
    queue: Queue
    intake: Intake
    dispatcher: Dispatcher
    link: Link
    waiters: "Waiters"
    workspace: Workspace
    roots: Roots
    metrics: Metrics

    def router(self) -> APIRouter:
        router = APIRouter(prefix="/api/v1")
        router.post("/jobs", status_code=201)(self.submit)
        router.post("/jobs/upload", status_code=201, openapi_extra=_UPLOAD)(self.upload)
        router.get("/jobs")(self.list_jobs)
        router.delete("/jobs")(self.delete_old_jobs)
        router.get("/jobs/{job_id}")(self.status)
        router.delete("/jobs/{job_id}", status_code=204)(self.delete)
        router.post("/jobs/{job_id}/cancel")(self.cancel)
        router.post("/jobs/{job_id}/retry")(self.retry)
        router.get("/jobs/{job_id}/history")(self.history)
        router.get("/jobs/{job_id}/inputs")(self.inputs)
        router.get("/jobs/{job_id}/result", response_class=Response)(self.result)
        router.get("/jobs/{job_id}/preview.png", response_class=Response)(self.preview)
        router.get("/batches")(self.batches)
        router.get("/overview")(self.overview)
        router.get("/health", openapi_extra={"security": [{}]})(self.health)
        root = APIRouter()
        root.include_router(router)
        root.get("/metrics", response_class=Response)(self.prometheus)
        return root

    def submit(self, request: JobRequest) -> JobStatus:
        """Submit a job on files that are under one of the service's data roots."""
        self.check_open()
        with naming_full_disk(_WORKSPACE):
            return self.describe(self.intake.accept_files(request))

    async def upload(self, http: Request) -> JobStatus:
        """Submit a job with its arrays: a line of JSON that declares them, then their bytes."""
        self.check_open()
        stream = http.stream()
        line, rest = await _first_line(stream)
        request = self.intake.check_header(line, int(http.headers.get("content-length", 0)))
        digest = hashlib.sha256(line + rest)
        sources = _sources(http.headers.get(SOURCES_HEADER))
        origin = _origin(http.headers.get(ORIGIN_HEADER))
        with naming_full_disk(_WORKSPACE), self.intake.new_input() as path:
            with path.open("wb") as file:
                file.write(line + rest)
                async for piece in stream:
                    digest.update(piece)
                    await run_in_threadpool(file.write, piece)
            if sources:
                write_json(path.with_name(_SOURCES_FILE), sources)
            accept = self.intake.accept_upload
            job = await run_in_threadpool(accept, path, request, digest.hexdigest(), origin)
            return self.describe(job)

    def list_jobs(
        self,
        state: State | None = None,
        limit: Annotated[int, Query(ge=1, le=1000)] = 100,
        offset: Annotated[int, Query(ge=0, le=10**12)] = 0,
        batch: Annotated[str | None, Query(max_length=200)] = None,
        search: Annotated[str, Query(max_length=200)] = "",
    ) -> list[JobStatus]:
        """Jobs, the newest first.

        Each word of `search` must be in a job's name, batch, input, method, kind or error, or be
        the start of its id.
        """
        jobs = self.queue.newest(state, limit, offset, batch, search)
        return [self.describe(job, brief=True) for job in jobs]

    def batches(self) -> list[BatchStatus]:
        """How many of each batch's jobs are in each state, the newest batch first."""
        return self.queue.batches()

    async def status(
        self, job_id: str, wait: Annotated[float, Query(ge=0, le=60)] = 0
    ) -> JobStatus:
        """A job's status, by its id or the start of it.

        With `wait`, the answer comes when it ends or that many seconds pass.
        """
        if wait:
            await self.waiters.until_final(self.queue.whole_id(job_id), wait)
        return await run_in_threadpool(
            lambda: self.describe(self.queue.get(self.queue.whole_id(job_id)))
        )

    def cancel(self, job_id: str) -> JobStatus:
        """Cancel a job. One that has already ended is left as it is."""
        return self.describe(self.dispatcher.cancel(job_id))

    def retry(self, job_id: str) -> JobStatus:
        """Queue a failed or cancelled job again, to resume from what it had done."""
        self.check_open()
        return self.describe(self.dispatcher.retry(job_id))

    def delete(self, job_id: str) -> None:
        """Delete a job that has ended, with its input and result."""
        self.dispatcher.delete(job_id)

    def delete_old_jobs(self, older_than: Annotated[float, Query(ge=0)]) -> list[str]:
        """Delete every job that ended more than `older_than` seconds ago, and list their ids."""
        old = self.queue.finished_before(time.time() - older_than)
        for job_id in old:
            with suppress(InputError):  # Somebody else has just deleted it.
                self.dispatcher.delete(job_id)
        return old

    def history(self, job_id: str) -> list[dict[str, float | None]]:
        """A few hundred rows of the job's convergence so far."""
        job = self.queue.get(job_id)
        folder = self.dispatcher.folder(job)
        return (folder.outcome() or folder.report())["history"]

    def inputs(self, job_id: str) -> list[str]:
        """The files that the job was made from, and its own folder: what no fetch may replace."""
        job = self.queue.get(job_id)
        folder = self.dispatcher.folder(job).job_folder
        named = job.request.input.paths.values() if job.request.input else ()
        with suppress(DamagedStoreError):  # A power cut came before it was on the disk.
            named = read_json(folder / _SOURCES_FILE) or named
        return [*named, str(folder)]

    def result(self, job_id: str, partial: bool = False) -> Response:
        """A tar file that holds the zarr store `result.zarr`.

        With `partial`, a sweep that was cancelled or failed gives the points that it had finished.
        """
        job = self.queue.get(job_id)
        if partial and job.state.is_stopped:
            folder = self._with_points(job)
            paths = [path for path in folder.result.iterdir() if path.name != "work"]
        else:
            folder = self.finished(job_id)
            paths = [folder.result, folder.details]
        archive = Archive(folder.path, paths)
        headers = {"Content-Length": str(archive.size)}
        return StreamingResponse(iter(archive), headers=headers, media_type="application/x-tar")

    def preview(self, job_id: str) -> Response:
        """The magnitude of the image, or of a sweep's winner."""
        location = self.finished(job_id).result
        if self.queue.get(job_id).request.kind == "sweep":
            from l0dist.sweeps.result import open_sweep

            found: Any = open_sweep(location).best
        else:
            found = open_result(location)
        if not found.axes or found.image.ndim < 2:
            raise ConflictError(f"the result of job {job_id} is a vector, not an image")
        return Response(preview_png(found.image, found.axes), media_type="image/png")

    def overview(self) -> Overview:
        """How many jobs are in each state, and the workers."""
        view = self.link.view
        return Overview(
            version=__version__,
            counts={state: self.queue.count(state) for state in State},
            scheduler_connected=view.client is not None,
            workers=list(view.workers),
        )

    def prometheus(self, http: Request) -> Response:
        """The queue, waiting and running times, and failures, for Prometheus."""
        text, media_type = self.metrics.exposition(http.headers.get("accept", ""))
        return Response(text, headers={"Content-Type": media_type})

    async def health(self) -> dict[str, str]:
        """Needs no token, and tells nothing but whether the service takes jobs."""
        self.check_open()
        return {"status": "ok"}

    def check_open(self) -> None:
        if self.dispatcher.draining:
            raise UnavailableError("the service is stopping, and takes no more jobs")

    def finished(self, job_id: str) -> AttemptFolder:
        job = self.queue.get(job_id)
        if job.state is not State.SUCCEEDED:
            raise ConflictError(f"job {job_id} has no result: its state is {job.state}")
        return self.dispatcher.folder(job)

    def sweep(self, job_id: str) -> "Sweep":
        """The finished points of a sweep that has ended, in whatever way."""
        job = self.queue.get(job_id)
        location = self._with_points(job).result
        return finished_points(location, job.request.grid, job.request.options)

    def _with_points(self, job: JobRow) -> AttemptFolder:
        if job.request.kind != "sweep":
            raise ConflictError(f"job {job.id} is not a sweep, so it has no points")
        if not job.state.is_final:
            raise ConflictError(f"job {job.id} has no result: its state is {job.state}")
        self.dispatcher.settle(job.id)
        folder = self.dispatcher.folder(job)
        if not children(folder.result / "rows"):
            raise ConflictError(f"job {job.id} had finished no point when it was stopped")
        return folder

    def describe(self, job: JobRow, brief: bool = False) -> JobStatus:
        folder, request = self.dispatcher.folder(job), job.request
        outcome = folder.outcome() if job.state is State.SUCCEEDED and not brief else None
        notes = list(outcome["record"].get("notes", job.notes) if outcome else job.notes)
        asked = ("name", "batch", "kind", "options", "grid", "priority", "idempotency_key")
        same = ("id", "state", "attempts", "failures", "error", "estimate", "converged")
        return JobStatus(
            **{name: getattr(job, name) for name in (*same, "submitted", "started", "finished")},
            **{name: getattr(request, name) for name in asked},
            input=job.input.model_dump(exclude_none=True) if job.input else None,
            method=request.method_name,
            notes=notes,
            warnings=doubts(notes),
            seconds=self.dispatcher.running_seconds(job),
            progress=self._progress(job),
            record=outcome["record"] if outcome else None,
        )

    def _progress(self, job: JobRow) -> Any:
        if not (job.state.is_final or self.link.view.workers):
            return Progress(stage=WAITING, done=0, total=0, metrics={})
        running = job.state is State.RUNNING
        return self.dispatcher.folder(job).report()["progress"] if running else None


class Waiters:
    """Requests that wait for a job to end. They hold no thread, and are woken, not polled."""

    def __init__(self, queue: Queue) -> None:
        self._queue = queue
        self._events: dict[str, set[asyncio.Event]] = defaultdict(set)
        self._loop: asyncio.AbstractEventLoop | None = None
        queue.listeners.append(self._changed)

    async def until_final(self, job_id: str, seconds: float) -> None:
        self._loop, event = asyncio.get_running_loop(), asyncio.Event()
        self._events[job_id].add(event)
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    while not self._queue.get(job_id).state.is_final:
                        await event.wait()
                        event.clear()
        finally:
            self._events[job_id].discard(event)
            if not self._events[job_id]:
                del self._events[job_id]

    def _changed(self, job_id: str) -> None:
        for event in list(self._events.get(job_id, ())):
            if self._loop and not self._loop.is_closed():
                self._loop.call_soon_threadsafe(event.set)


def _sources(header: str | None) -> list[str]:
    """The client's names for the files that it uploads. The service never opens them."""
    try:
        return TypeAdapter(list[str]).validate_python(json.loads(header)) if header else []
    except (ValueError, RecursionError) as error:
        raise InputError(f"{SOURCES_HEADER} must be a JSON list of paths") from error


def _origin(header: str | None) -> Files | None:
    try:
        return Files.model_validate_json(header) if header else None
    except ValueError as error:
        raise InputError(f"{ORIGIN_HEADER} must be JSON, like the input of a request") from error


async def _first_line(stream: AsyncIterator[bytes]) -> tuple[bytes, bytes]:
    received = b""
    async for piece in stream:
        received += piece
        if end := received.find(b"\n", 0, MAX_HEADER_BYTES) + 1:
            return received[:end], received[end:]
        if len(received) >= MAX_HEADER_BYTES:
            break
    raise InputError(f"an upload begins with a line of JSON of at most {MAX_HEADER_BYTES:,} bytes")
