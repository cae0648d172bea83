"""The routes that the viewer reads: images, their slices, and a sweep's points."""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Annotated, TypeVar

from anyio import CapacityLimiter, to_thread
from fastapi import APIRouter, Query, Response

from l0dist.service.http.api import Api
from l0dist.service.jobs.queue import JobRow
from l0dist.service.models import JobStatus
from l0dist.service.points import Points, best_points
from l0dist.service.refusals import ConflictError
from l0dist.service.viewing import (
    RESULT,
    ImageLayout,
    Part,
    StoredImage,
    result_image,
    sweep_image,
)
from l0dist.service.zero_filled import ZeroFilling
from l0dist.store.layout import committed_kind
from l0dist.store.sweeps import SweepStore

Answer = TypeVar("Answer")

#: Further reads wait without a thread, so that viewers cannot starve the queue's own routes.
_READS_AT_ONCE = 2
_POSITION = Query(
    pattern=r"^(:|[0-9]{1,10})(,(:|[0-9]{1,10})){0,31}$",
    description="An index for each axis, and a colon for those that are shown: 3,:,:",
)


class Viewer:
    def __init__(self, api: Api) -> None:
        self._api = api
        self._zero_filling = ZeroFilling(api.workspace, api.queue, api.intake, api.dispatcher)
        self._limiter = CapacityLimiter(_READS_AT_ONCE)

    def router(self) -> APIRouter:
        router = APIRouter(prefix="/api/v1/jobs/{job_id}")
        router.get("/images/{image}")(self.image_layout)
        router.get("/images/{image}/slice", response_class=Response)(self.image_slice)
        router.get("/points")(self.points)
        router.get("/zero-filled")(self.zero_filled)
        router.post("/zero-filled")(self.make_zero_filled)
        return router

    async def image_layout(self, job_id: str, image: str) -> ImageLayout:
        """The axes of an image: `result`, or the key of a sweep's point."""

        def layout() -> ImageLayout:
            job = self._api.queue.get(job_id)
            outcome = self._api.dispatcher.folder(job).outcome()
            voxel_size = outcome["record"].get("voxel_size") if outcome else None
            return self._image(job, image).layout(voxel_size or {})

        return await self._read(layout)

    async def image_slice(
        self, job_id: str, image: str, at: Annotated[str, _POSITION], part: Part = "magnitude"
    ) -> Response:
        """One slice, as little-endian float32 in C order."""
        position = [None if index == ":" else int(index) for index in at.split(",")]

        def values() -> bytes:
            stored = self._image(self._api.queue.get(job_id), image)
            return stored.read_slice(position, part).tobytes()

        return Response(await self._read(values), media_type="application/octet-stream")

    async def points(self, job_id: str) -> Points:
        """The points of a sweep that are done, the best first."""
        return await self._read(
            lambda: best_points(SweepStore(self._sweep_folder(self._api.queue.get(job_id))))
        )

    def zero_filled(self, job_id: str) -> JobStatus | None:
        """The job that makes this one's zero-filled image, if there is one."""
        found = self._zero_filling.find(self._api.queue.get(job_id))
        return self._api.describe(found) if found else None

    def make_zero_filled(self, job_id: str) -> JobStatus:
        """Submit the job that makes this one's zero-filled image, unless that has been done."""
        self._api.check_open()
        return self._api.describe(self._zero_filling.submit(self._api.queue.get(job_id)))

    async def _read(self, read: Callable[[], Answer]) -> Answer:
        return await to_thread.run_sync(read, limiter=self._limiter)

    def _image(self, job: JobRow, name: str) -> StoredImage:
        if job.request.kind == "sweep":
            return _open_image(self._sweep_folder(job), name, job.state)
        if name != RESULT:
            raise ConflictError(f"job {job.id} is not a sweep, so its only image is {RESULT!r}")
        return _open_image(self._api.finished(job.id).result, None, job.state)

    def _sweep_folder(self, job: JobRow) -> Path:
        if job.request.kind != "sweep":
            raise ConflictError(f"job {job.id} is not a sweep")
        if job.state.is_stopped:
            self._api.dispatcher.settle(job.id)
        location = self._api.dispatcher.folder(job).result
        if not committed_kind(location):
            raise ConflictError(f"job {job.id} has no finished point")
        return location


@lru_cache(maxsize=32)
def _open_image(location: Path, point: str | None, state: str) -> StoredImage:
    """Finding a point means reading the sweep's log. Its axes may change with the job's `state`."""
    return result_image(location) if point is None else sweep_image(SweepStore(location), point)
