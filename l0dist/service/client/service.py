"""`l0dist.connect`: submitting jobs to a service, and finding them again."""

import itertools
import os
import uuid
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

from l0dist.errors import ResultWarning
from l0dist.formats.sources import VALUE_OPTIONS
from l0dist.service.client.batch import Batch, BatchSubmitter
from l0dist.service.client.job import Job, JobStatus
from l0dist.service.client.request import as_files, origin_of, split_arguments
from l0dist.service.client.transport import Transport, origin_header, sources_header
from l0dist.service.refusals import ForbiddenPathError, UnknownJobError

if TYPE_CHECKING:
    from l0dist.mri.scan import Scan
    from l0dist.service.jobs.bundle import Bundle
    from l0dist.store.locations import Location
    from l0dist.sweeps.run import Problem

_PAGE = 1000


def connect(
    target: str | Path | None = None, token: str | None = None, *, ca_file: str | Path | None = None
) -> "Service":
    """Connect to a job service that `l0dist serve` has started.

    Args:
        target: The service's workspace folder, or its URL. By default L0DIST_URL.
        token: The token that goes with a URL. By default L0DIST_TOKEN.
        ca_file: The certificate of a private authority, for HTTPS. By default L0DIST_CA_FILE.

    Example:
        >>> with l0dist.connect("workspace") as service:  # After `l0dist serve workspace`.
        ...     service.url
        'http://127.0.0.1:...'
    """
    return Service(Transport(target, token, ca_file))


class Service:
    """A connection to the job service, from `connect`. It submits jobs and finds them again.

    Example:
        >>> A, b, _, _ = l0dist.random_problem()
        >>> with l0dist.connect("workspace") as service:
        ...     job = service.submit((A, b), "omp", name="first try")
        ...     service.job(job.id).wait().name  # Any process can do this.
        'first try'
    """

    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    @property
    def url(self) -> str:
        """The service's address, which is also that of its page."""
        return self._transport.url

    def submit(
        self, subject: "Scan | Problem | Location", method: str | None = None, **options: Any
    ) -> Job:
        """Queue a reconstruction, a solve or a sweep. Once this returns, the job is on disk.

        Args:
            subject: A Scan or its file, or a pair (A, b) or its store. The service itself reads a
                file under one of its data roots. Any other is read here and uploaded.
            method: By default "frame" for a scan and "pdasc" for a problem.
            **options: The method's own; the job's `name`, `batch`, `priority`, `idempotency_key`,
                `retries` and `time_limit` (seconds); `grid`, which makes it a sweep, with
                `reference`, `score` and `draws`; and, for a file, `rhs` and those of `read`.
        """
        if isinstance(subject, tuple | list) and len(subject) == 2:
            subject, options["rhs"] = cast(Any, subject)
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
        """Queue a job for each of many files.

        A file that is refused gives a ResultWarning, and the rest go on. The same call again skips
        the files that have a job and have not changed, and retries the jobs that had stopped.

        Args:
            inputs: Files, or folders of scans.
            method: As for `submit`.
            **options: Those of `submit`. `batch` names the batch; by default its folder and options
                do. In the name of a further file, such as a mask, "{name}" is each scan's name.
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
        """Find a job that any process submitted.

        Args:
            job_id: Its id, or a start of it that no other id has.
        """
        return Job(self._transport, Job(self._transport, job_id).status().id)

    def jobs(
        self,
        state: str | None = None,
        limit: int | None = None,
        *,
        batch: str | None = None,
        search: str | None = None,
    ) -> list[JobStatus]:
        """List the status of jobs, the newest first.

        Args:
            state: Only those that are "queued", "running", "succeeded", "failed" or "cancelled".
            limit: At most this many.
            batch: Only those of the batch with this name.
            search: Words that must each be in a job's name, batch, input, method, kind or error,
                in any case, or be the start of its id.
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
        """Find a batch that any process submitted.

        Args:
            name: The `batch` that its jobs were given.
        """
        if not self.jobs(limit=1, batch=name):
            raise UnknownJobError(f"there is no batch {name!r}")
        return Batch(self, self._transport, name)

    def batches(self) -> list[dict[str, Any]]:
        """The `name` of each batch and its `counts` of jobs by state, the newest first."""
        return self._transport.call("GET", "batches")

    def delete_jobs(self, older_than: float) -> list[str]:
        """Delete old jobs with their data, and return their ids.

        Args:
            older_than: Seconds since a job ended.
        """
        return self._transport.call("DELETE", "jobs", params={"older_than": older_than})

    def close(self) -> None:
        """Close the connection, as leaving a `with` block does. The jobs go on."""
        self._transport.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Service({self.url})"
