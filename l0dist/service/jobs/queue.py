"""The durable queue: one SQLite file, which only the service writes.

A change is on disk before its method returns. Every change of state names the state and attempt
that it expects, so news from an old attempt changes nothing.
"""

import json
import sqlite3
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from l0dist.errors import InputError
from l0dist.formats.atomic import naming_full_disk
from l0dist.service.jobs import schema
from l0dist.service.models import BatchStatus, Estimate, Files, JobRequest, State
from l0dist.service.refusals import ConflictError, QueueFullError, UnknownJobError

#: A shorter search would find ids by chance.
_SHORTEST_ID_SEARCH = 4
# A range, unlike LIKE, uses the index and gives no character a meaning.
_ID_STARTS = "(id >= ? AND id < ? || '~')"


@dataclass(frozen=True)
class JobRow:
    id: str
    request: JobRequest
    #: A hash of the request and its input, to tell a repeat from a reused idempotency key.
    digest: str
    #: How each input file looked when the job was accepted; None if the job holds a copy.
    stamps: dict[str, list[int]] | None
    estimate: Estimate
    state: State = State.QUEUED
    attempts: int = 0
    failures: int = 0
    error: str | None = None
    submitted: float = 0.0
    started: float | None = None
    finished: float | None = None
    seconds: float = 0.0
    converged: bool | None = None
    #: What an upload was read from, as its sender says.
    origin: Files | None = None
    notes: Sequence[str] = ()
    #: When it last joined the queue.
    queued: float = 0.0
    #: What it had used when it was last retried, which no limit counts any more.
    earlier_attempts: int = 0
    earlier_seconds: float = 0.0

    @property
    def input(self) -> Files | None:
        return self.request.input or self.origin


class Queue:
    def __init__(self, path: Path, max_queued: int) -> None:
        self.max_queued = max_queued
        #: Each is called with a job's id after any change to that job.
        self.listeners: list[Callable[[str], None]] = []
        #: Each is called with a job as it was before a move, and as it is after.
        self.observers: list[Callable[[JobRow, JobRow], None]] = []
        self._path, self._lock = path, threading.RLock()
        try:
            self._database = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
            self._database.row_factory = sqlite3.Row
            # This keeps the log's index in memory. Network volumes cannot share it through a file.
            self._execute("PRAGMA locking_mode = EXCLUSIVE")
            version = self._execute("PRAGMA user_version")[0][0]
        except sqlite3.DatabaseError as error:
            raise InputError(f"{path} cannot be opened as a job queue: {error}") from error
        if version > schema.VERSION:
            self.close()
            raise InputError(f"{path} has version {version}, from a newer l0dist than this one")
        self._database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
        try:
            with naming_full_disk(path):
                schema.upgrade(self._database, version)
        except sqlite3.DatabaseError as error:
            self.close()
            raise InputError(f"{path} cannot be upgraded, and is unchanged: {error}") from error

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def add(self, job: JobRow) -> JobRow:
        """Accept a job, or return the one that was accepted before under its idempotency key."""
        with self._lock:
            if earlier := self.repeated(job.request.idempotency_key, job.digest):
                return earlier
            self.check_room()
            values = {
                "id": job.id,
                "idempotency_key": job.request.idempotency_key,
                "digest": job.digest,
                "request": job.request.model_dump_json(),
                "stamps": json.dumps(job.stamps),
                "priority": job.request.priority,
                "batch": job.request.batch,
                "origin": job.origin and job.origin.model_dump_json(),
                "notes": json.dumps(job.notes),
                "search_text": schema.search_text(job.request, job.input),
                **job.estimate.model_dump(),
                **dict.fromkeys(("turn", "submitted", "queued"), time.time()),
            }
            marks = ", ".join("?" * len(values))
            self._execute(
                f"INSERT INTO jobs ({', '.join(values)}) VALUES ({marks})", *values.values()
            )
            return self._changed(job.id)

    def repeated(self, key: str | None, digest: str) -> JobRow | None:
        jobs = self._select("WHERE idempotency_key = ?", key)
        if jobs and jobs[0].digest != digest:
            raise ConflictError(
                f"the idempotency key {key!r} belongs to job {jobs[0].id}, whose request differs"
            )
        return jobs[0] if jobs else None

    def knows_key(self, key: str | None) -> bool:
        return bool(self._execute("SELECT 1 FROM jobs WHERE idempotency_key = ?", key))

    def check_room(self) -> None:
        if self.count(State.QUEUED) >= self.max_queued:
            raise QueueFullError(f"the queue is full: it holds {self.max_queued} waiting jobs")

    def get(self, job_id: str) -> JobRow:
        jobs = self._select("WHERE id = ?", job_id)
        if not jobs:
            raise UnknownJobError(f"there is no job {job_id[:80]!r}")
        return jobs[0]

    def whole_id(self, start: str) -> str:
        """The id of the only job whose id starts like this."""
        rows = self._execute(f"SELECT id FROM jobs WHERE {_ID_STARTS} LIMIT 4", start, start)
        ids = [row[0] for row in rows]
        if len(ids) > 1:
            listed = ", ".join(ids[:3]) + (" and more" if ids[3:] else "")
            raise ConflictError(f"{start!r} is ambiguous: it starts the ids of {listed}")
        return ids[0] if ids else self.get(start).id

    def newest(
        self,
        state: State | None,
        limit: int,
        offset: int = 0,
        batch: str | None = None,
        search: str = "",
    ) -> list[JobRow]:
        """With `search`, only the jobs that have each of its words."""
        wanted = {"state = ?": state, "batch = ?": batch}
        tests = [test for test, value in wanted.items() if value is not None]
        values: list[str] = [value for value in wanted.values() if value is not None]
        for word in set(search.casefold().split()):
            places = ["instr(search_text, ?)", "instr(lower(error), ?)"]
            places += [_ID_STARTS] if len(word) >= _SHORTEST_ID_SEARCH else []
            tests.append(f"({' OR '.join(places)})")
            values += [word] * tests[-1].count("?")
        where = f"WHERE {' AND '.join(tests)}" if tests else ""
        return self._select(
            f"{where} ORDER BY number DESC LIMIT ? OFFSET ?", *values, limit, offset
        )

    def batches(self) -> list[BatchStatus]:
        """The one with the latest job first."""
        found: dict[str, BatchStatus] = {}
        for name, state, count, latest in self._execute(
            "SELECT batch, state, count(*), max(submitted) AS latest FROM jobs "
            "WHERE batch IS NOT NULL GROUP BY batch, state ORDER BY latest DESC"
        ):
            empty = BatchStatus(name=name, submitted=latest, counts=dict.fromkeys(State, 0))
            found.setdefault(name, empty).counts[State(state)] = count
        return list(found.values())

    def waiting_since(self) -> float | None:
        """When the job that has waited longest joined the queue."""
        return self._execute("SELECT min(queued) FROM jobs WHERE state = 'queued'")[0][0]

    def next_in_line(self, spread: bool, limit: int) -> list[JobRow]:
        return self._select(
            "INDEXED BY in_line WHERE state = 'queued' AND spread = ? "
            "ORDER BY priority DESC, turn LIMIT ?",
            spread,
            limit,
        )

    def finished_before(self, moment: float) -> list[str]:
        return [row[0] for row in self._execute("SELECT id FROM jobs WHERE finished < ?", moment)]

    def ids(self) -> set[str]:
        return {row[0] for row in self._execute("SELECT id FROM jobs")}

    def holds(self, job_id: str) -> bool:
        return bool(self._execute("SELECT 1 FROM jobs WHERE id = ?", job_id))

    def count(self, state: State) -> int:
        return self._execute("SELECT count(*) FROM jobs WHERE state = ?", state)[0][0]

    def start(self, job: JobRow) -> JobRow:
        started = job.started or time.time()
        return self.move(job, State.RUNNING, attempts=job.attempts + 1, started=started)

    def retry(self, job: JobRow) -> JobRow:
        """Put a stopped job at the back of the queue, with its retries and time limit renewed."""
        used = {"earlier_attempts": job.attempts, "earlier_seconds": job.seconds}
        with self._lock:
            self.check_room()
            return self.move(job, State.QUEUED, turn=time.time(), failures=0, error=None, **used)

    def delete(self, job_id: str) -> None:
        with self._lock:
            job = self.get(job_id)
            if not job.state.is_final:
                raise ConflictError(f"job {job_id} is {job.state}: cancel it before deleting it")
            self._execute("DELETE FROM jobs WHERE id = ?", job_id)

    def move(self, job: JobRow, state: State, **changes: Any) -> JobRow:
        """Change a job's state and other columns, unless it has moved on since `job` was read."""
        changes |= {"state": state, "finished": time.time() if state.is_final else None}
        if state is State.QUEUED:
            changes["queued"] = time.time()
        if "notes" in changes:
            changes["notes"] = json.dumps(changes["notes"])
        assignments = ", ".join(f"{column} = ?" for column in changes)
        with self._lock, naming_full_disk(self._path):
            moved = self._database.execute(
                f"UPDATE jobs SET {assignments} WHERE id = ? AND state = ? AND attempts = ?",
                (*changes.values(), job.id, job.state, job.attempts),
            ).rowcount
            if not moved:
                raise ConflictError(f"job {job.id} has moved on from attempt {job.attempts}")
            after = self._changed(job.id)
            for observer in self.observers:
                observer(job, after)
            return after

    def _changed(self, job_id: str) -> JobRow:
        for listener in self.listeners:
            listener(job_id)
        return self.get(job_id)

    def _select(self, clauses: str, *values: Any) -> list[JobRow]:
        return [_job(row) for row in self._execute(f"SELECT * FROM jobs {clauses}", *values)]

    def _execute(self, statement: str, *values: Any) -> list[sqlite3.Row]:
        with self._lock, naming_full_disk(self._path):
            return self._database.execute(statement, values).fetchall()


def _job(row: sqlite3.Row) -> JobRow:
    plain = ("id", "digest", "attempts", "failures", "error", "submitted", "started", "finished")
    later = ("queued", "earlier_attempts", "earlier_seconds")
    return JobRow(
        request=JobRequest.model_validate_json(row["request"]),
        stamps=json.loads(row["stamps"]),
        estimate=Estimate(worker_bytes=row["worker_bytes"], spread=row["spread"]),
        state=State(row["state"]),
        seconds=row["seconds"],
        converged=None if row["converged"] is None else bool(row["converged"]),
        origin=row["origin"] and Files.model_validate_json(row["origin"]),
        notes=tuple(json.loads(row["notes"])),
        **{column: row[column] for column in (*plain, *later)},
    )
