"""`l0dist.connect`: submitting jobs to a service, and finding them again."""

import itertools
import os
import uuid
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from l0dist.formats.sources import FILE_OPTIONS, VALUE_OPTIONS, exists, split_variable
from l0dist.service.client.job import Job, JobStatus
from l0dist.service.client.transport import Transport, origin_header, sources_header
from l0dist.service.refusals import ForbiddenPathError

if TYPE_CHECKING:
    from l0dist.service.jobs.bundle import Bundle

_JOB_FIELDS = ("name", "batch", "priority", "idempotency_key", "retries", "time_limit", "grid")
_FILE_FIELDS = ("rhs", "reference", *FILE_OPTIONS)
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
        """Submit a Scan, a scan's file, or a pair (A, b). Once this returns, the job is safe.

        `options` are the method's, and any of: `name`, `batch`, `priority`, `idempotency_key`,
        `retries`, `time_limit` (seconds); `grid`, which makes the job a sweep, with `reference`,
        `score` and `draws`; and, for a file, `rhs` and the arguments of `l0dist.read`.

        The service reads a file that is under one of its data roots. Any other is read here, and
        its arrays are uploaded.
        """
        request = _take(options, *_JOB_FIELDS)
        sources = _take(options, *_FILE_FIELDS, *VALUE_OPTIONS, "x0")
        if isinstance(sources.get("trajectory"), str | os.PathLike):
            sources["trajectory"] = _located(os.fspath(sources["trajectory"]))
        if isinstance(subject, tuple | list) and len(subject) == 2:
            subject, sources["rhs"] = subject
        kind = "sweep" if "grid" in request else "solve" if "rhs" in sources else "reconstruct"
        # With a key, a request whose answer was lost can be sent again.
        request.setdefault("idempotency_key", uuid.uuid4().hex)
        request |= {"kind": kind, "method": method, "options": options}

        if files := _as_files(subject, sources):
            from l0dist.service.jobs.bundle import to_json

            try:
                body = to_json(request | {"input": files})
                headers = {"Content-Type": "application/json"}
                return self._post("jobs", body=lambda: body, headers=headers)
            except ForbiddenPathError:
                if "://" in files["path"] and not files["path"].startswith("s3://"):
                    raise
        from l0dist.service.jobs.inputs import gather

        files_read = [value for name, value in sources.items() if name not in VALUE_OPTIONS]
        in_files = {name: value for name, value in sources.items() if _is_named(name, value)}
        headers = sources_header(subject, *files_read) | origin_header(_as_files(subject, in_files))
        return self._upload(request, gather(subject, **sources), headers)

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


def _take(options: dict[str, Any], *names: str) -> dict[str, Any]:
    taken = {name: options.pop(name, None) for name in names}
    return {name: value for name, value in taken.items() if value is not None}


def _as_files(subject: Any, sources: dict[str, Any]) -> dict[str, Any] | None:
    """The input as the service would name it, if all of it is in files."""
    paths = {"path": subject} | {k: v for k, v in sources.items() if k not in VALUE_OPTIONS}
    if "x0" in paths or not all(isinstance(path, str | os.PathLike) for path in paths.values()):
        return None
    values = {name: _plain(sources[name]) for name in VALUE_OPTIONS if name in sources}
    return {role: _located(os.fspath(path)) for role, path in paths.items()} | values


def _is_named(role: str, source: Any) -> bool:
    """Whether a request's `input` could hold this, as it could not an array in memory."""
    return role in VALUE_OPTIONS or (role != "x0" and isinstance(source, str | os.PathLike))


def _plain(value: Any) -> Any:
    """Several axes or lengths as the command line has them: one text, with commas."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else value


def _located(text: str) -> str:
    """A relative path means a file here if there is one, and otherwise one under a data root."""
    file, variable = split_variable(text)
    if not exists(file):
        return text
    return str(Path(file).absolute()) + (f":{variable}" if variable else "")
