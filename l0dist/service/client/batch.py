"""Jobs that belong together, and submitting a job for each of many files."""

import hashlib
import json
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from l0dist.errors import Error, InputError
from l0dist.formats.inputs import NamedScan, named_scans
from l0dist.formats.sources import FILE_OPTIONS, exists, split_variable, spoke_order
from l0dist.service.client.job import Job, JobStatus, WaitTimeoutError
from l0dist.service.client.request import split_arguments
from l0dist.service.client.transport import Transport
from l0dist.service.refusals import QueueFullError, UnavailableError

if TYPE_CHECKING:
    from l0dist.service.client.service import Service

SUBMITTED, SKIPPED, RETRIED, REFUSED = "submitted", "skipped", "retried", "refused"
#: The options that may name a further file, in which "{name}" stands for each scan's name.
_FILE_OPTIONS = ("rhs", "reference", "x0", *FILE_OPTIONS)
# The key of a batch's job is "batch:WHAT:WHEN": a file with its options, and that file's state.
_KEY_START = "batch:"


@dataclass(frozen=True)
class Submission:
    """What became of one file that was given to `Service.submit_batch`.

    Attributes:
        name: The scan's name, which its job takes.
        source: The file.
        outcome: "submitted"; "skipped" or "retried", if it already had a job; or "refused".
        detail: Why it was refused, or the state of the job that it already had.
        job: Its job. None if it was refused.

    Example:
        >>> from l0dist.mri.simulation import simulate
        >>> np.save("knee.npy", simulate((32, 32), coils=4, rate=2)[0].kspace)
        >>> service = l0dist.connect("workspace")
        >>> [service.submit_batch("knee.npy").submissions[0].outcome for _ in range(2)]
        ['submitted', 'skipped']
    """

    name: str
    source: str
    outcome: str
    detail: str = ""
    job: Job | None = None


class Batch:
    """The jobs that were submitted under one name. Iterating gives each `Job`, the oldest first.

    Attributes:
        name: What finds the batch again, through `Service.batch`.
        submissions: What became of each file, if `submit_batch` returned this batch.

    Example:
        >>> A, b, _, _ = l0dist.random_problem()
        >>> service = l0dist.connect("workspace")
        >>> jobs = [service.submit((A, b), method, batch="trial") for method in ("omp", "pdasc")]
        >>> [status.state for status in service.batch("trial").wait()]
        ['succeeded', 'succeeded']
    """

    def __init__(
        self,
        service: "Service",
        transport: Transport,
        name: str,
        submissions: Sequence[Submission] = (),
    ) -> None:
        self._service, self._transport, self.name = service, transport, name
        self.submissions = list(submissions)

    def status(self) -> list[JobStatus]:
        """The status of each job, less those whose file has changed and been submitted again."""
        return list({_subject(job): job for job in reversed(self._all())}.values())

    def jobs(self, superseded: bool = False) -> list[Job]:
        """The batch's jobs, the oldest first.

        Args:
            superseded: Whether to include those whose file has changed and been submitted again.
        """
        return list(map(self._job, self._all()[::-1] if superseded else self.status()))

    def wait(self, timeout: float | None = None) -> list[JobStatus]:
        """Wait until every job has ended, in whatever way, and return the status of each.

        Args:
            timeout: Seconds after which to raise `TimeoutError`, if given. The jobs go on.
        """
        return list(wait_for_each(self.jobs(), timeout))

    def cancel(self) -> list[JobStatus]:
        """Stop the jobs that have not ended, and return the status of those."""
        # The newest go first, so that none starts in the place of one that was just stopped.
        return [self._job(job).cancel() for job in self._all() if job.finished is None]

    def retry(self) -> list[JobStatus]:
        """Queue the failed and cancelled jobs again, and return the status of those."""
        return [self._job(job).retry() for job in self.status() if job.is_stopped]

    def _all(self) -> list[JobStatus]:
        return self._service.jobs(batch=self.name)

    def _job(self, status: JobStatus) -> Job:
        return Job(self._transport, status.id)

    def __iter__(self) -> Iterator[Job]:
        return iter(self.jobs())

    def __len__(self) -> int:
        return len(self.status())

    def __repr__(self) -> str:
        return f"Batch({self.name!r})"


def _subject(job: JobStatus) -> str:
    key = job.idempotency_key or ""
    return key.rpartition(":")[0] if key.startswith(_KEY_START) else job.id


def wait_for_each(
    jobs: Sequence[Job], timeout: float | None, on_status: Callable[[JobStatus], Any] | None = None
) -> Iterator[JobStatus]:
    """Each job's status as it ended, in their order. The timeout is for all of them."""
    deadline = time.monotonic() + (math.inf if timeout is None else timeout)
    for job in jobs:
        try:
            yield job.wait(max(0.0, deadline - time.monotonic()), on_status)
        except WaitTimeoutError:
            raise WaitTimeoutError(f"job {job.id} has not ended after {timeout:g} s") from None


class BatchSubmitter:
    """The files of a batch, and submitting each at most once as it is now."""

    def __init__(self, service: "Service", inputs: Sequence[str], options: dict[str, Any]) -> None:
        if not inputs:
            raise InputError("a batch needs at least one file or folder")
        if own := [key for key in ("name", "idempotency_key") if options.get(key) is not None]:
            raise InputError(
                f"each job of a batch takes its {min(own).replace('_', ' ')} from its file: "
                "name the batch instead"
            )
        self._service, self._options = service, options
        names = [scan.name for scan in named_scans(inputs)]
        companions = {file for name in names for file in _files(options, name).values()}
        self.scans = named_scans(inputs, companions)
        request, sources = split_arguments(options.get("method"), _less(options, "method"))
        self._request, self._for_scans = request, "rhs" not in sources
        settings = _less(request, "batch", "priority"), sources | _files(options, "{name}")
        self._settings = _digest(settings)
        self.name: str = request.get("batch") or self._default_name()
        self._earlier = {job.idempotency_key: job for job in service.jobs(batch=self.name)}

    def _default_name(self) -> str:
        """The files' folder, and a mark of the options. The same command gives the same name."""
        files = [split_variable(_whole(scan.source))[0] for scan in self.scans]
        folder = os.path.commonprefix(files).rpartition("/")[0]  # noqa: RUF071 - some may be URLs
        label = "".join(filter(str.isprintable, folder.rpartition("/")[2]))[:100] or "batch"
        return f"{label}-{_digest([folder, self._settings])[:6]}"

    def submit(self, scan: NamedScan) -> Submission:
        """Raises only for what would go as wrong with every other file."""
        try:
            return self._submit(scan)
        except (UnavailableError, QueueFullError):
            raise
        except (Error, OSError, MemoryError) as error:
            if str(error) == self._fault_in_options():
                raise
            cause = " ".join(str(error).split()).removeprefix(f"{_whole(scan.source)}: ")
            return Submission(scan.name, scan.source, REFUSED, cause or type(error).__name__)

    def _fault_in_options(self) -> str | None:
        """What the service would say against the options, whatever the file."""
        from l0dist.service.jobs.bundle import to_json
        from l0dist.service.jobs.validation import check_options
        from l0dist.service.models import parse_request

        try:
            check_options(parse_request(json.loads(to_json(self._request))), self._for_scans)
        except InputError as error:
            return str(error)
        return None

    def _submit(self, scan: NamedScan) -> Submission:
        from l0dist.service.jobs.roots import stamp

        source, files = _whole(scan.source), _files(self._options, scan.name)
        what = _digest([self.name, self._settings, source])
        key = f"{_KEY_START}{what}:{_digest(stamp([source, *files.values()]))}"
        if (earlier := self._earlier.get(key)) is None:
            labels = {"name": scan.name[:200], "batch": self.name, "idempotency_key": key}
            job = self._service.submit(source, **self._options | files | labels)
            return Submission(scan.name, scan.source, SUBMITTED, "", job)
        job = self._service.job(earlier.id)
        if not earlier.is_stopped:
            return Submission(scan.name, scan.source, SKIPPED, earlier.state, job)
        job.retry()
        return Submission(scan.name, scan.source, RETRIED, earlier.error or earlier.state, job)


def _less(options: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in names}


def _files(options: Mapping[str, Any], name: str) -> dict[str, str]:
    """The further files that go with the scan of this name."""
    return {
        role: _whole(os.fspath(file).replace("{name}", name))
        for role, file in options.items()
        if role in _FILE_OPTIONS
        and isinstance(file, str | os.PathLike)
        and not (role == "trajectory" and spoke_order(file))
    }


def _whole(source: str) -> str:
    """The same text from any working folder. A file that is not here may be under a data root."""
    file, variable = split_variable(source)
    if not exists(file):
        return source
    return str(Path(file).parent.resolve() / Path(file).name) + (f":{variable}" if variable else "")


def _digest(value: Any) -> str:
    def plain(item: Any) -> Any:
        import numpy as np

        if (array := np.asarray(item)).dtype == object:
            return repr(item)
        return [array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).hexdigest()]

    text = json.dumps(value, sort_keys=True, default=plain)
    return hashlib.sha256(text.encode()).hexdigest()[:32]
