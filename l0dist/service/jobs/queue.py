"""The durable queue: one SQLite file, which only the service writes.

A change is on disk before its method returns. Every change of state names the state and attempt
that it expects, so news from an old attempt changes nothing.
"""

import json
import sqlite3
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from l0dist.errors import InputError
from l0dist.formats.atomic import naming_full_disk
from l0dist.service.models import Estimate, JobRequest, State
from l0dist.service.refusals import ConflictError, QueueFullError, UnknownJobError

VERSION = 1

_SCHEMA = f"""
BEGIN;
CREATE TABLE jobs (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    idempotency_key TEXT UNIQUE,
    digest TEXT NOT NULL,
    request TEXT NOT NULL,
    stamps TEXT,
    priority INTEGER NOT NULL,
    worker_bytes INTEGER NOT NULL,
    spread INTEGER NOT NULL,
    state TEXT NOT NULL DEFAULT 'queued',
    turn REAL NOT NULL,
    attempts INTEGER NOT NULL DEFAULT 0,
    failures INTEGER NOT NULL DEFAULT 0,
    error TEXT,
    submitted REAL NOT NULL,
    started REAL,
    finished REAL,
    seconds REAL NOT NULL DEFAULT 0,
    converged INTEGER
);
CREATE INDEX in_line ON jobs (spread, priority DESC, turn) WHERE state = 'queued';
CREATE INDEX by_state ON jobs (state);
PRAGMA user_version = {VERSION};
COMMIT;
"""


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


class Queue:
    def __init__(self, path: Path, max_queued: int) -> None:
        self.max_queued = max_queued
        #: Each is called with a job's id after any change to that job.
        self.listeners: list[Callable[[str], None]] = []
        self._path, self._lock = path, threading.RLock()
        try:
            self._database = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
            self._database.row_factory = sqlite3.Row
            # This keeps the log's index in memory. Network volumes cannot share it through a file.
            self._execute("PRAGMA locking_mode = EXCLUSIVE")
            version = self._execute("PRAGMA user_version")[0][0]
        except sqlite3.DatabaseError as error:
            raise InputError(f"{path} cannot be opened as a job queue: {error}") from error
        if version > VERSION:
            self.close()
            raise InputError(f"{path} has version {version}, from a newer l0dist than this one")
        self._database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
        if version == 0:
            self._database.executescript(_SCHEMA)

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
                **job.estimate.model_dump(),
                **dict.fromkeys(("turn", "submitted"), time.time()),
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

    def newest(self, state: State | None, limit: int, offset: int = 0) -> list[JobRow]:
        where, values = ("WHERE state = ?", [state]) if state else ("", [])
        return self._select(
            f"{where} ORDER BY number DESC LIMIT ? OFFSET ?", *values, limit, offset
        )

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

    def delete(self, job_id: str) -> None:
        with self._lock:
            job = self.get(job_id)
            if not job.state.is_final:
                raise ConflictError(f"job {job_id} is {job.state}: cancel it before deleting it")
            self._execute("DELETE FROM jobs WHERE id = ?", job_id)

    def move(self, job: JobRow, state: State, **changes: Any) -> JobRow:
        """Change a job's state and other columns, unless it has moved on since `job` was read."""
        changes |= {"state": state, "finished": time.time() if state.is_final else None}
        assignments = ", ".join(f"{column} = ?" for column in changes)
        with self._lock, naming_full_disk(self._path):
            moved = self._database.execute(
                f"UPDATE jobs SET {assignments} WHERE id = ? AND state = ? AND attempts = ?",
                (*changes.values(), job.id, job.state, job.attempts),
            ).rowcount
            if not moved:
                raise ConflictError(f"job {job.id} has moved on from attempt {job.attempts}")
            return self._changed(job.id)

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
    return JobRow(
        request=JobRequest.model_validate_json(row["request"]),
        stamps=json.loads(row["stamps"]),
        estimate=Estimate(worker_bytes=row["worker_bytes"], spread=row["spread"]),
        state=State(row["state"]),
        seconds=row["seconds"],
        converged=None if row["converged"] is None else bool(row["converged"]),
        **{column: row[column] for column in plain},
    )
