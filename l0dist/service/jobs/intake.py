"""Accepting a job. It is acknowledged only once its input and its row are on the disk."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from l0dist.errors import InputError
from l0dist.formats.lazy import EAGER_BYTES
from l0dist.service.jobs import inputs, labels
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

    def accept_files(self, request: JobRequest, into: Path | None = None) -> JobRow:
        """Small input is copied. Large input stays where it is, and must stay as it is.

        `into` is from the caller's own `new_input`, if it has put files in the job's folder.
        """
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
        if request.kind == "reconstruct" and not (files.rhs or inputs.holds_scan(bundle)):
            # A problem store, which a client that only names it cannot tell from a scan.
            request = request.model_copy(update={"kind": "solve"})
        with nullcontext(into) if into else self.new_input() as path:
            copied = bundle.array_bytes <= EAGER_BYTES
            estimate = self._estimate(request, bundle)
            if copied:
                self._copy(bundle, path, files, stamps)
            check_unchanged(files, stamps)
            job = JobRow(path.parent.name, request, digest, None if copied else stamps, estimate)
            return self._add(job, bundle)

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
        self.check_disk(length)
        return request

    def check_disk(self, length: int) -> None:
        if length + _SPARE_DISK_BYTES > shutil.disk_usage(self._workspace.folder).free:
            raise TooLargeError(f"the workspace's disk has no room for {length:,} bytes")

    def accept_upload(
        self, path: Path, request: JobRequest, digest: str, origin: Files | None = None
    ) -> JobRow:
        """`origin` says what the arrays were read from. It is shown, and never opened."""
        if earlier := self._queue.repeated(request.idempotency_key, digest):
            return earlier
        bundle = open_bundle(path)
        job = JobRow(path.parent.name, request, digest, None, self._estimate(request, bundle))
        return self._add(replace(job, origin=origin or labels.origin_of(bundle)), bundle)

    def _estimate(self, request: JobRequest, bundle: Bundle) -> Estimate:
        return validate(request, bundle, len(self._link.view.workers), self._link.largest_worker)

    def _add(self, job: JobRow, bundle: Bundle) -> JobRow:
        if job.stamps is None:
            path = self._workspace.input_file(job.id)
            flush(path, path.parent, self._workspace.jobs)
        name = job.request.name or labels.default_name(job.input)
        request = job.request.model_copy(update={"name": name})
        return self._queue.add(replace(job, request=request, notes=labels.notes_of(bundle)))


def _linked(path: Path, target: Path) -> bool:
    try:
        path.hardlink_to(target)
    except OSError:  # Its job was deleted, or this file system has no hard links.
        return False
    return True
