"""The routes that write a result in a format of the user's choice, and then send it."""

import asyncio
import json
import os
import re
import sys
from pathlib import Path
from urllib.parse import quote

from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import FileResponse, StreamingResponse
from pydantic import BaseModel, Field
from starlette.background import BackgroundTask
from starlette.requests import ClientDisconnect

from l0dist.errors import InputError, RunError, unknown_name
from l0dist.formats.writing import ENDINGS
from l0dist.service.archive import Archive
from l0dist.service.http.api import Api
from l0dist.service.jobs.queue import JobRow
from l0dist.service.models import State, Strict, Text
from l0dist.service.refusals import ConflictError
from l0dist.service.transfers import Transfers
from l0dist.store.locations import children

_WRITERS_AT_ONCE = 2
_POLL_SECONDS = 0.25


class DownloadRequest(Strict):
    format: Text = Field(description="The ending of a file's name, such as .nii.gz.")


class Download(BaseModel):
    url: str = Field(description="It can be fetched once.")
    warnings: list[str]


class Downloads:
    def __init__(self, api: Api) -> None:
        self._api = api
        self._transfers = Transfers(api.workspace.folder / ".downloads", "download")
        self._writers = asyncio.Semaphore(_WRITERS_AT_ONCE)

    def router(self) -> APIRouter:
        router = APIRouter(prefix="/api/v1")
        router.get("/jobs/{job_id}/downloads")(self.download_formats)
        router.post("/jobs/{job_id}/downloads", status_code=201)(self.prepare_download)
        router.get("/downloads/{download_id}", response_class=Response)(self.download)
        return router

    def download_formats(self, job_id: str) -> list[str]:
        """The formats in which a job's result can be asked for. A stopped sweep has its table."""
        job = self._api.queue.get(job_id)
        has_table = job.state.is_final and children(
            self._api.dispatcher.folder(job).result / "rows"
        )
        return [
            *(ENDINGS if job.state is State.SUCCEEDED else ()),
            *([".csv"] if has_table else []),
        ]

    async def prepare_download(
        self, job_id: str, wanted: DownloadRequest, http: Request
    ) -> Download:
        """Write the result as `l0dist fetch` would. The answer comes when it is written."""
        job, attempt, folder = await run_in_threadpool(self._begin, job_id, wanted.format)
        try:
            output = folder / f"{_file_stem(job.request.name) or job.id}{wanted.format}"
            async with self._writers:
                warnings = await _export(http, str(attempt), job.request.kind, str(output))
        except BaseException:
            await run_in_threadpool(self._transfers.remove, folder)
            raise
        return Download(url=f"/api/v1/downloads/{folder.name}", warnings=warnings)

    def download(self, download_id: str) -> Response:
        """The file; or a tar file, for a format that has several."""
        folder = self._transfers.get(download_id)
        written = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
        if not written:
            raise ConflictError(f"download {download_id} is still being written")
        tidy = BackgroundTask(self._transfers.remove, folder)
        if len(written) == 1 and written[0].is_file():
            kind = "application/octet-stream"
            return FileResponse(
                written[0], filename=written[0].name, media_type=kind, background=tidy
            )
        archive = Archive(folder, written)
        headers = {
            "Content-Length": str(archive.size),
            "Content-Disposition": f"attachment; filename*=utf-8''{quote(written[0].name)}.tar",
        }
        return StreamingResponse(iter(archive), 200, headers, "application/x-tar", tidy)

    def _begin(self, job_id: str, ending: str) -> tuple[JobRow, Path, Path]:
        job, endings = self._api.queue.get(job_id), self.download_formats(job_id)
        if not endings:
            raise ConflictError(f"job {job_id} has no result: its state is {job.state}")
        if ending not in endings:
            raise unknown_name("format", ending, endings)
        attempt = self._api.dispatcher.folder(job)
        stored = (path for path in attempt.result.rglob("*") if path.is_file())
        self._api.intake.check_disk(sum(path.stat().st_size for path in stored))
        return job, attempt.path, self._transfers.new()


def _file_stem(name: str) -> str:
    """A job's name, less all that means something in a path, a header or a shell."""
    return re.sub(r"[^\w-]+", "_", name).strip("_-")[:50]


async def _export(http: Request, *arguments: str) -> list[str]:
    """Run `service.export`, and end it if the client leaves or the service stops."""
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "l0dist.service.export", *arguments),
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(path or os.curdir for path in sys.path)},
    )
    ended = asyncio.ensure_future(process.communicate())
    try:
        while not (await asyncio.wait([ended], timeout=_POLL_SECONDS))[0]:
            if await http.is_disconnected():
                raise ClientDisconnect
    finally:
        if process.returncode is None:
            process.kill()
        printed, complaints = await ended
    if process.returncode:
        last = complaints.decode(errors="replace").strip().rpartition("\n")[2]
        raise RunError(f"writing the file failed: {last or 'it may have run out of memory'}")
    answer = json.loads(printed.splitlines()[-1])
    if "refusal" in answer:
        raise InputError(answer["refusal"])
    return answer["warnings"]
