"""The queue's table, as the steps that bring each version of it to the next."""

import sqlite3

from l0dist.service.models import Files, JobRequest

VERSION = 2

_TO_VERSION_1 = (
    """CREATE TABLE jobs (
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
    )""",
    "CREATE INDEX in_line ON jobs (spread, priority DESC, turn) WHERE state = 'queued'",
    "CREATE INDEX by_state ON jobs (state)",
)
_TO_VERSION_2 = (
    "ALTER TABLE jobs ADD batch TEXT",
    "ALTER TABLE jobs ADD origin TEXT",
    "ALTER TABLE jobs ADD notes TEXT NOT NULL DEFAULT '[]'",
    "ALTER TABLE jobs ADD search_text TEXT NOT NULL DEFAULT ''",
    "ALTER TABLE jobs ADD queued REAL NOT NULL DEFAULT 0",
    "ALTER TABLE jobs ADD earlier_attempts INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE jobs ADD earlier_seconds REAL NOT NULL DEFAULT 0",
    "UPDATE jobs SET queued = turn, search_text = search_text_of(request)",
    "CREATE INDEX by_batch ON jobs (batch) WHERE batch IS NOT NULL",
)
STEPS = (_TO_VERSION_1, _TO_VERSION_2)


def upgrade(database: sqlite3.Connection, version: int) -> None:
    """Bring a queue to our version, wholly or not at all. An empty file has version 0."""
    if version == VERSION:
        return
    database.create_function("search_text_of", 1, _search_text_of)
    database.execute("BEGIN")
    with database:
        for step in STEPS[version:]:
            for statement in step:
                database.execute(statement)
        database.execute(f"PRAGMA user_version = {VERSION}")


def search_text(request: JobRequest, files: Files | None) -> str:
    """What a search looks in. SQLite itself can fold only the case of ASCII."""
    path = files.path if files else None
    parts = (request.name, request.batch, path, request.method_name, request.kind)
    return " ".join(filter(None, parts)).casefold()


def _search_text_of(stored: str) -> str:
    request = JobRequest.model_validate_json(stored)
    return search_text(request, request.input)
