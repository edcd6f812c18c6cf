"""Each step's messages and answers, in SQLite."""

import json
import sqlite3
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from aggregator.core.errors import InputError
from aggregator.live.link import Message
from aggregator.live.notices import Notices
from aggregator.live.payloads import encoded

RECORD = "record.sqlite"
_VERSION = 2
_WAITING_BYTES = 100_000_000  # of steps that could not be written yet
_SCHEMA = f"""
BEGIN;
CREATE TABLE steps (
    id INTEGER PRIMARY KEY, number INTEGER NOT NULL, time REAL NOT NULL, step_s REAL NOT NULL,
    state TEXT NOT NULL, bands TEXT NOT NULL, saturated INTEGER NOT NULL, setpoint_kw REAL, baseline_kw REAL,
    capacity_kw REAL, ambient_c REAL, estimated_kw REAL, uncertainty_kw REAL, metered_kw REAL,
    read_share REAL, latency_ms REAL, bias_kw REAL, comfort_share REAL
);
CREATE INDEX steps_by_number ON steps (number);
CREATE TABLE messages (step INTEGER NOT NULL REFERENCES steps, topic TEXT NOT NULL, payload TEXT NOT NULL);
CREATE INDEX messages_by_step ON messages (step);
PRAGMA user_version = {_VERSION};
COMMIT;
"""
# In version 1, `metered_kw` had the learnt bias taken off, and the estimate in place of any missing reading.
# Its rows keep that meaning, and are told by having no `bias_kw`.
_UPGRADE = f"""
BEGIN;
ALTER TABLE steps ADD COLUMN bias_kw REAL;
ALTER TABLE steps ADD COLUMN comfort_share REAL;
PRAGMA user_version = {_VERSION};
COMMIT;
"""
_OLD_VIEW = "CREATE TEMP VIEW steps AS SELECT *, NULL AS bias_kw, NULL AS comfort_share FROM main.steps"


@dataclass(frozen=True)
class Step:
    """A row of the table `steps`, which docs/live.md explains."""

    number: int
    time: float
    step_s: float
    state: str
    bands: list[list[float]]
    saturated: bool = False
    setpoint_kw: float | None = None
    baseline_kw: float | None = None
    capacity_kw: float | None = None
    ambient_c: float | None = None
    estimated_kw: float | None = None
    uncertainty_kw: float | None = None
    metered_kw: float | None = None
    read_share: float | None = None
    latency_ms: float | None = None
    bias_kw: float | None = None
    comfort_share: float | None = None


def credited_kw(metered_kw: Any, read_share: Any, baseline_kw: Any) -> Any:
    """The fleet's power, if the part that no meter saw is taken to have given no response."""
    return metered_kw + (1 - read_share) * baseline_kw


COLUMNS = [each.name for each in fields(Step)]
_INSERT = f"INSERT INTO steps ({', '.join(COLUMNS)}) VALUES ({', '.join(f':{name}' for name in COLUMNS)})"


def open_record(path: Path, writes: bool) -> sqlite3.Connection:
    """Raises `sqlite3.OperationalError` for what may pass, such as a full disk."""
    db = sqlite3.connect(f"{path.resolve().as_uri()}?mode={'rwc' if writes else 'ro'}", 0.1, uri=True)
    try:
        version = db.execute("PRAGMA user_version").fetchone()[0]
        empty = not db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]
        if version > _VERSION:
            raise InputError(
                f"{path}: version is {version}, but this release reads {_VERSION}. Upgrade tcl-aggregator."
            )
        if not version and not (empty and writes):
            raise sqlite3.DatabaseError
        if writes:
            db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;" + _SCHEMA * empty)
        if version == 1 and writes:
            db.executescript(_UPGRADE)
        elif version == 1:
            db.execute(_OLD_VIEW)
    except BaseException as error:
        db.close()
        if type(error) is sqlite3.DatabaseError:
            raise damaged(path) from None
        raise
    return db


def damaged(path: Path) -> InputError:
    return InputError(
        f"{path}: not a service's record, or a damaged one. Move it away, and a new one is made."
    )


class Record:
    """A step that cannot be written waits in memory, and is tried again with the next."""

    def __init__(self, folder: Path, kept_steps: int, notices: Notices) -> None:
        self._path, self._kept, self._notices = folder / RECORD, kept_steps, notices
        self._db: sqlite3.Connection | None = None
        self._waiting: deque[tuple[Step, list[Message], int]] = deque()
        try:
            self._db = open_record(self._path, writes=True)
        except sqlite3.OperationalError as error:
            self._failed(error)

    def last(self) -> Step | None:
        return next((step for _, step in self._steps("ORDER BY id DESC LIMIT 1")), None)

    def since(self, number: int) -> Iterator[tuple[Step, list[Message]]]:
        """Each step after this one, with its messages."""
        for key, step in self._steps("WHERE number > ? ORDER BY id", number):
            rows = self._rows("SELECT topic, payload FROM messages WHERE step = ? ORDER BY rowid", key)
            yield step, [Message(topic, payload.encode()) for topic, payload in rows]

    def add(self, step: Step, messages: list[Message]) -> None:
        size = 1000 + 100 * len(step.bands) + sum(200 + len(each.payload) for each in messages)
        self._waiting.append((step, messages, size))
        try:
            self._db = self._db or open_record(self._path, writes=True)
            while self._waiting:
                self._write(self._db, *self._waiting[0][:2])
                self._waiting.popleft()
            self._notices.warn("record", None)
        except (sqlite3.Error, InputError) as error:
            self._failed(error)
            over = sum(size for _, _, size in self._waiting) - _WAITING_BYTES
            while over > 0:
                over -= self._waiting.popleft()[2]
                self._notices.fault("lost_steps", "Some steps could not be recorded, and have been given up.")

    def close(self) -> None:
        if self._db:
            self._db.close()

    def _write(self, db: sqlite3.Connection, step: Step, messages: list[Message]) -> None:
        with db:
            key = db.execute(_INSERT, asdict(step) | {"bands": encoded(step.bands)}).lastrowid or 0
            rows = ((key, topic, payload.decode()) for topic, payload in messages)
            db.executemany("INSERT INTO messages VALUES (?, ?, ?)", rows)
            # By count and not by time, so that a wrong clock cannot wipe the record. A few at a time.
            first = db.execute("SELECT min(id) FROM steps").fetchone()[0]
            old = min(key - self._kept, first + 9)
            db.execute("DELETE FROM messages WHERE step <= ?", (old,))
            db.execute("DELETE FROM steps WHERE id <= ?", (old,))

    def _steps(self, which: str, *values: int) -> Iterator[tuple[int, Step]]:
        for key, *row in self._rows(f"SELECT id, {', '.join(COLUMNS)} FROM steps {which}", *values):
            found = dict(zip(COLUMNS, row, strict=True))
            found |= {"bands": json.loads(found["bands"]), "saturated": bool(found["saturated"])}
            yield key, Step(**found)

    def _rows(self, query: str, *values: int) -> list[tuple]:
        if not self._db:
            return []
        try:
            with closing(self._db.execute(query, values)) as cursor:
                return cursor.fetchall()
        except sqlite3.Error:
            raise damaged(self._path) from None

    def _failed(self, error: Exception) -> None:
        self._notices.fault(
            "record",
            f"Cannot write {self._path} ({error}). Broadcasts go on. Make room, or end any lock on it.",
        )
