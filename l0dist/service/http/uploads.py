"""The routes that take a scanner's files as they are, and make a job of them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fastapi import APIRouter, Request
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel

from l0dist.errors import InputError
from l0dist.formats.atomic import naming_full_disk
from l0dist.service.http.api import Api
from l0dist.service.jobs.queue import JobRow
from l0dist.service.jobs.workspace import flush
from l0dist.service.models import JobRequest, JobStatus
from l0dist.service.refusals import ConflictError, TooLargeError
from l0dist.service.transfers import Transfers

MAX_FILES = 32
_LONGEST_NAME_BYTES = 240
_WORKSPACE = "the service's workspace"
_BINARY = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}


class Upload(BaseModel):
    id: str
    max_bytes: int


class Uploads:
    def __init__(self, api: Api, max_upload: int) -> None:
        self._api, self._max_upload = api, max_upload
        self._transfers = Transfers(api.workspace.folder / ".uploads", "upload")
        #: Those that are receiving a file or becoming a job. Only the event loop touches this.
        self._busy: set[str] = set()

    def router(self) -> APIRouter:
        router = APIRouter(prefix="/api/v1/uploads")
        router.post("", status_code=201)(self.begin_upload)
        body = {"requestBody": {"required": True, "content": _BINARY}}
        router.put("/{upload_id}/files/{name}", status_code=204, openapi_extra=body)(self.add_file)
        router.post("/{upload_id}/job", status_code=201)(self.submit_upload)
        router.delete("/{upload_id}", status_code=204)(self.discard_upload)
        return router

    def begin_upload(self) -> Upload:
        """Make room for the files of one job."""
        self._api.check_open()
        self._api.queue.check_room()
        with naming_full_disk(_WORKSPACE):
            return Upload(id=self._transfers.new().name, max_bytes=self._max_upload)

    async def add_file(self, upload_id: str, name: str, http: Request) -> None:
        """Send one file's bytes."""
        with self._held(upload_id) as folder, naming_full_disk(_WORKSPACE):
            length = int(http.headers.get("content-length", 0))
            await run_in_threadpool(self._check_file, folder, name, length)
            try:
                with (folder / name).open("wb") as file:
                    async for piece in http.stream():
                        await run_in_threadpool(file.write, piece)
            except BaseException:
                (folder / name).unlink(missing_ok=True)
                raise

    async def submit_upload(self, upload_id: str, request: JobRequest) -> JobStatus:
        """Submit a job whose `input` names the files. If it is refused, they stay for another."""
        self._api.check_open()
        with self._held(upload_id) as folder, naming_full_disk(_WORKSPACE):
            return await run_in_threadpool(
                lambda: self._api.describe(self._accept(folder, request))
            )

    async def discard_upload(self, upload_id: str) -> None:
        """Remove the files of an upload that will not become a job."""
        await run_in_threadpool(self._transfers.remove, self._transfers.get(upload_id))

    @contextmanager
    def _held(self, upload_id: str) -> Iterator[Path]:
        """One request at a time, so that no limit is passed and no job reads half a file."""
        folder = self._transfers.get(upload_id)
        if upload_id in self._busy:
            raise ConflictError(f"upload {upload_id} is busy: send its files one after another")
        self._busy.add(upload_id)
        try:
            yield folder
        finally:
            self._busy.remove(upload_id)

    def _check_file(self, folder: Path, name: str, length: int) -> None:
        _check_name(name)
        others = [path for path in folder.iterdir() if path.name != name]
        if len(others) >= MAX_FILES:
            raise TooLargeError(f"an upload holds at most {MAX_FILES} files")
        if length + sum(path.stat().st_size for path in others) > self._max_upload:
            raise TooLargeError(f"the files are over the limit of {self._max_upload:,} bytes")
        self._api.intake.check_disk(length)

    def _accept(self, upload: Path, request: JobRequest) -> JobRow:
        """The files move into the job's folder, so that they are deleted with it."""
        if request.input is None or request.idempotency_key:
            raise InputError("name the uploaded files in input, and give no idempotency_key")
        names = request.input.paths
        for name in names.values():
            _check_name(name.partition(":")[0])
        with self._api.intake.new_input() as path:
            kept = upload.rename(path.with_name("files"))
            paths = {role: f"{kept}{os.sep}{name}" for role, name in names.items()}
            placed = request.model_copy(update={"input": request.input.model_copy(update=paths)})
            try:
                flush(*kept.iterdir(), kept, path.parent, self._api.workspace.jobs)
                job = self._api.intake.accept_files(placed, into=path)
            except Exception as error:
                kept.rename(upload)
                if isinstance(error, InputError):
                    raise type(error)(str(error).replace(f"{kept}{os.sep}", "")) from error
                raise
        if job.stamps is None:  # The job has copied its arrays.
            self._transfers.remove(kept)
        return job


def _check_name(name: str) -> None:
    plain = name.isprintable() and "/" not in name and "\\" not in name
    if not plain or name in ("", ".", "..") or len(name.encode()) > _LONGEST_NAME_BYTES:
        raise InputError(f"{name[:80]!r} is not the plain name of a file")
