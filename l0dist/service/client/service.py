"""`l0dist.connect`: submitting jobs to a service, and finding them again."""

import itertools
import os
import uuid
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from l0dist.errors import ResultWarning
from l0dist.formats.sources import VALUE_OPTIONS
from l0dist.service.client.batch import Batch, BatchSubmitter
from l0dist.service.client.job import Job, JobStatus
from l0dist.service.client.request import as_files, origin_of, split_arguments
from l0dist.service.client.transport import Transport, origin_header, sources_header
from l0dist.service.refusals import ForbiddenPathError, UnknownJobError

if TYPE_CHECKING:
    from l0dist.service.jobs.bundle import Bundle

_PAGE = 1000


def connect(
    target: str | Path | None = None, token: str | None = None, *, ca_file: str | Path | None = None
) -> "Service":
    """The service that owns a workspace, or the one at a URL.

    The defaults come from L0DIST_URL, L0DIST_TOKEN and L0DIST_CA_FILE.
    """
    return Service(Transport(target, token, ca_file))


class Service:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    @property
    def url(self) -> str:
        return self._transport.url

    def submit(self, subject: Any, method: str | None = None, **options: Any) -> Job:
        """Submit a Scan, its file, a pair (A, b) or its store. Once this returns, the job is safe.

        `options` are the method's, and any of: `name`, `batch`, `priority`, `idempotency_key`,
        `retries`, `time_limit` (seconds); `grid`, which makes the job a sweep, with `reference`,
        `score` and `draws`; and, for a file, `rhs` and the arguments of `l0dist.read`.

        The service reads a file that is under one of its data roots. Any other is read here, and
        its arrays are uploaded.
        """
        if isinstance(subject, tuple | list) and len(subject) == 2:
            subject, options["rhs"] = subject
        request, sources = split_arguments(method, options)
        # With a key, a request whose answer was lost can be sent again.
        request.setdefault("idempotency_key", uuid.uuid4().hex)

        if files := as_files(subject, sources):
            from l0dist.service.jobs.bundle import to_json

            try:
                body = to_json(request | {"input": files})
                headers = {"Content-Type": "application/json"}
                return self._post("jobs", body=lambda: body, headers=headers)
            except ForbiddenPathError:
                if "://" in files["path"] and not files["path"].startswith("s3://"):
                    raise
        from l0dist.service.jobs.inputs import gather, holds_scan

        files_read = [value for name, value in sources.items() if name not in VALUE_OPTIONS]
        headers = sources_header(subject, *files_read) | origin_header(origin_of(subject, sources))
        bundle = gather(subject, **sources)
        if request["kind"] == "reconstruct" and not holds_scan(bundle):
            request["kind"] = "solve"
        return self._upload(request, bundle, headers)

    def submit_batch(
        self, inputs: str | Path | Iterable[str | Path], method: str | None = None, **options: Any
    ) -> Batch:
        """Submit a job for each file, and for each scan in a folder, with the options of `submit`.

        `batch` names the batch; by default its folder and options do. In the name of a further
        file, such as a mask, "{name}" stands for each scan's name.

        A file that is refused gives a ResultWarning, and the rest go on. The same call again skips
        the files that have a job and have not changed, and retries the jobs that had stopped.
        The batch's `submissions` say what became of each file.
        """
        named = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
        submitter = BatchSubmitter(self, list(map(str, named)), options | {"method": method})
        submissions = list(map(submitter.submit, submitter.scans))
        for each in submissions:
            if each.job is None:
                message = f"{each.source} was not submitted: {each.detail}"
                warnings.warn(message, ResultWarning, stacklevel=2)
        return Batch(self, self._transport, submitter.name, submissions)

    def _upload(self, request: dict[str, Any], bundle: "Bundle", sources: dict[str, str]) -> Job:
        header = bundle.header(request=request)
        headers = {"Content-Length": str(len(header) + bundle.array_bytes)} | sources
        return self._post(
            "jobs/upload", body=lambda: itertools.chain([header], bundle.pieces()), headers=headers
        )

    def _post(self, path: str, **options: Any) -> Job:
        return Job(self._transport, self._transport.call("POST", path, **options)["id"])

    def job(self, job_id: str) -> Job:
        """A job that any process submitted, by its id or a start of it that no other id has."""
        return Job(self._transport, Job(self._transport, job_id).status().id)

    def jobs(
        self,
        state: str | None = None,
        limit: int | None = None,
        *,
        batch: str | None = None,
        search: str | None = None,
    ) -> list[JobStatus]:
        """The status of each job, or of the newest `limit`, the newest first.

        Each word of `search` must be in a job's name, batch, input, method, kind or error, in any
        case, or be the start of its id.
        """
        filters = {"state": state, "batch": batch, "search": search}
        filters = {name: value for name, value in filters.items() if value}
        found: dict[str, JobStatus] = {}
        for offset in itertools.count(0, _PAGE):
            count = _PAGE if limit is None else min(_PAGE, limit - offset)
            query = {"limit": count, "offset": offset, **filters}
            page = self._transport.call("GET", "jobs", params=query) if count > 0 else []
            found |= {item["id"]: JobStatus(item) for item in page}
            if len(page) < _PAGE:
                break
        # A service of release 0.1.0 ignores `batch`, and would have all its jobs taken for one.
        return [job for job in found.values() if batch is None or job.get("batch") == batch]

    def batch(self, name: str) -> Batch:
        """The jobs that any process submitted with `batch=name`."""
        if not self.jobs(limit=1, batch=name):
            raise UnknownJobError(f"there is no batch {name!r}")
        return Batch(self, self._transport, name)

    def batches(self) -> list[dict[str, Any]]:
        """The `name` of each batch and its `counts` of jobs by state, the newest first."""
        return self._transport.call("GET", "batches")

    def delete_jobs(self, older_than: float) -> list[str]:
        """Delete, with their data, the jobs that ended over `older_than` seconds ago."""
        return self._transport.call("DELETE", "jobs", params={"older_than": older_than})

    def close(self) -> None:
        self._transport.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Service({self.url})"
