"""Accepting a job. It is acknowledged only once its input and its row are on the disk."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from l0dist.errors import InputError
from l0dist.formats.lazy import EAGER_BYTES
from l0dist.service.jobs import inputs
from l0dist.service.jobs.bundle import Bundle, open_bundle, parse_header
from l0dist.service.jobs.link import Link
from l0dist.service.jobs.queue import JobRow, Queue
from l0dist.service.jobs.roots import Roots, Stamps, check_unchanged, stamp
from l0dist.service.jobs.validation import validate
from l0dist.service.jobs.workspace import Workspace, flush, new_job_id
from l0dist.service.models import Estimate, Files, JobRequest, parse_request
from l0dist.service.refusals import TooLargeError

#: Left free, so that an upload cannot stop the queue from recording other jobs.
_SPARE_DISK_BYTES = 64 * 2**20


class Intake:
    def __init__(
        self, workspace: Workspace, queue: Queue, roots: Roots, link: Link, max_upload: int
    ) -> None:
        self._workspace, self._queue, self._roots, self._link = workspace, queue, roots, link
        self._max_upload = max_upload
        self._last_copy: tuple[Any, Path | None] = (None, None)

    @contextmanager
    def new_input(self) -> Iterator[Path]:
        """Where a new job keeps its input. Its folder is removed unless the job is accepted."""
        job_id = new_job_id()
        self._workspace.job_folder(job_id).mkdir()
        try:
            yield self._workspace.input_file(job_id)
        finally:
            if not self._queue.holds(job_id):
                self._workspace.remove_job(job_id)

    def accept_files(self, request: JobRequest) -> JobRow:
        """Small input is copied. Large input stays where it is, and must stay as it is."""
        if request.input is None:
            raise InputError("the request names no input: give input.path, or upload the arrays")
        # This comes first: a client whose path is refused uploads instead, under the same key.
        files = self._roots.confine(request.input)
        digest = request.digest()
        if earlier := self._queue.repeated(request.idempotency_key, digest):
            return earlier
        self._queue.check_room()
        request = request.model_copy(update={"input": files})
        stamps = stamp(files.paths.values())
        bundle = inputs.gather(**files.model_dump())
        with self.new_input() as path:
            copied = bundle.array_bytes <= EAGER_BYTES
            estimate = self._estimate(request, bundle)
            if copied:
                self._copy(bundle, path, files, stamps)
            check_unchanged(files, stamps)
            return self._add(path, request, digest, None if copied else stamps, estimate)

    def _copy(self, bundle: Bundle, path: Path, files: Files, stamps: Stamps) -> None:
        # Many jobs on one file, as when trying options, share one copy.
        source, earlier = self._last_copy
        if not (earlier and source == (files, stamps) and _linked(path, earlier)):
            with path.open("wb") as file:
                file.write(bundle.header())
                file.writelines(bundle.pieces())
        self._last_copy = (files, stamps), path

    def check_header(self, line: bytes, length: int) -> JobRequest:
        """Refuse what can be refused from an upload's first line, before its arrays come."""
        header, declared = parse_header(line)
        if declared > self._max_upload:
            raise TooLargeError(f"the arrays are over the limit of {self._max_upload:,} bytes")
        if len(line) + declared != length:
            sent = length - len(line)
            raise InputError(f"the arrays declare {declared:,} bytes, but {sent:,} are sent")
        request = parse_request(header.get("request", {}))
        if request.input is not None:
            raise InputError("an upload brings its own arrays, so it cannot name an input")
        if not self._queue.knows_key(request.idempotency_key):
            self._queue.check_room()
        if length + _SPARE_DISK_BYTES > shutil.disk_usage(self._workspace.folder).free:
            raise TooLargeError(f"the workspace's disk has no room for {length:,} bytes")
        return request

    def accept_upload(self, path: Path, request: JobRequest, digest: str) -> JobRow:
        if earlier := self._queue.repeated(request.idempotency_key, digest):
            return earlier
        return self._add(path, request, digest, None, self._estimate(request, open_bundle(path)))

    def _estimate(self, request: JobRequest, bundle: Bundle) -> Estimate:
        return validate(request, bundle, len(self._link.view.workers), self._link.largest_worker)

    def _add(
        self,
        path: Path,
        request: JobRequest,
        digest: str,
        stamps: Stamps | None,
        estimate: Estimate,
    ) -> JobRow:
        if stamps is None:
            flush(path, path.parent, self._workspace.jobs)
        return self._queue.add(JobRow(path.parent.name, request, digest, stamps, estimate))


def _linked(path: Path, target: Path) -> bool:
    try:
        path.hardlink_to(target)
    except OSError:  # Its job was deleted, or this file system has no hard links.
        return False
    return True
