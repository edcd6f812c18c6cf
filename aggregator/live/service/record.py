"""Each step's messages and answers, in SQLite.

The record is the SQLite file `record.sqlite` in the state folder. Each step is committed before its
`tcl/step` is sent. The table `messages` has each accepted `topic` and `payload`, with the `id` of the `step`
that followed. The table `steps` has:

- `time`, `step_s`, `number`, `latency_ms`: When the step was, its length, its number counting missed steps
  too, and the time until its broadcast.
- `state`: `following`, `event`, `resting` with no capacity, `no_setpoint`, `waiting` for the first messages,
  `offline` or `fault`.
- `setpoint_kw`, `baseline_kw`, `capacity_kw`, `signal`, `ambient_c`, `event`: What it acted on.
- `shed_kw`, `add_kw`, `left_alone_kw`, `sheddable_kw`: The capacity that was committed on each side, its own
  baseline, and what it could shed for 15 minutes, which is worked out once a minute.
- `bands`, `comfort_share`, `estimated_kw`, `uncertainty_kw`, `saturated`: Each zone's band as JSON, the share
  that went with it, and what it expected of the coming interval.
- `metered_kw`, `read_share`, `bias_kw`: What the meters saw of the fleet in the interval before, the share of
  its rating that they cover, and their learnt bias. In rows that release 0.2.0 wrote, `bias_kw` is empty,
  that bias is taken off, and the estimate fills in for missing meters.
"""

import json
import math
import sqlite3
from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from aggregator.core.errors import InputError
from aggregator.live.link import Message
from aggregator.live.notices import Notices
from aggregator.live.payloads import encoded

RECORD = "record.sqlite"
_VERSION = 3
_WAITING_BYTES = 100_000_000  # of steps that could not be written yet
_SPARE = 0.25  # of the file, beyond which it is made smaller at a start
_SCHEMA = """
CREATE TABLE steps (
    id INTEGER PRIMARY KEY, number INTEGER NOT NULL, time REAL NOT NULL, step_s REAL NOT NULL,
    state TEXT NOT NULL, bands TEXT NOT NULL, saturated INTEGER NOT NULL, setpoint_kw REAL, baseline_kw REAL,
    capacity_kw REAL, ambient_c REAL, estimated_kw REAL, uncertainty_kw REAL, metered_kw REAL,
    read_share REAL, latency_ms REAL
);
CREATE INDEX steps_by_number ON steps (number);
CREATE TABLE messages (step INTEGER NOT NULL REFERENCES steps, topic TEXT NOT NULL, payload TEXT NOT NULL);
CREATE INDEX messages_by_step ON messages (step);
"""
# The columns of `steps` that each version added. In version 1, `metered_kw` had the learnt bias taken off,
# and the estimate in place of any missing reading. Its rows keep that meaning, and have no `bias_kw`.
_ADDED = {
    2: ("bias_kw", "comfort_share"),
    3: ("signal", "shed_kw", "add_kw", "left_alone_kw", "sheddable_kw", "event"),
}
TEXTS = ("state", "bands", "event")
BLOCK_COLUMNS = (
    "start",
    "duration_s",
    "product",
    "baseline_kw",
    "committed_kwh",
    "delivered_kwh",
    "shed_kwh",
    "add_kwh",
    "score",
    "metered_share",
    "event_s",
    "energy_kwh",
    "shifted_kwh",
    "prices",
    "currency",
    "earnings",
    "energy_cost",
)
_LEDGER = f"""
CREATE {{0}} TABLE blocks (start REAL PRIMARY KEY, {", ".join(BLOCK_COLUMNS[1:])});
CREATE {{0}} TABLE comfort (
    day INTEGER, load TEXT, minutes_outside REAL, degree_hours_outside REAL, minutes_seen REAL,
    starts INTEGER, overrides INTEGER, PRIMARY KEY (day, load)
) WITHOUT ROWID;
CREATE {{0}} TABLE last_words (id INTEGER PRIMARY KEY, number INTEGER, entries BLOB);
"""


@dataclass(frozen=True)
class Step:
    """A row of the table `steps`."""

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
    signal: float | None = None
    shed_kw: float | None = None
    add_kw: float | None = None
    left_alone_kw: float | None = None
    sheddable_kw: float | None = None
    event: str | None = None


def credited_kw(metered_kw: Any, read_share: Any, baseline_kw: Any) -> Any:
    """The fleet's power, if the part that no meter saw is taken to have given no response."""
    return metered_kw + (1 - read_share) * baseline_kw


def bands_in(text: Any) -> list[list[float]] | None:
    """None if they are damaged."""
    try:
        bands = [[float(low), float(high)] for low, high in json.loads(text)]
    except (ValueError, TypeError, OverflowError, RecursionError):
        return None
    return bands if bands and all(0 <= low <= high <= 1 for low, high in bands) else None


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
        db.text_factory = lambda text: text.decode(errors="replace")
        if writes:
            db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
        if version < _VERSION:
            db.executescript(_upgrade(version) if writes else _as_if_upgraded(version))
    except BaseException as error:
        db.close()
        if type(error) in (sqlite3.DatabaseError, UnicodeDecodeError):
            raise damaged(path) from None
        raise
    return db


def _lacking(version: int) -> list[str]:
    return [name for since, names in _ADDED.items() if since > version for name in names]


def _upgrade(version: int) -> str:
    columns = "".join(
        f"ALTER TABLE steps ADD COLUMN {name} {'TEXT' if name in TEXTS else 'REAL'};"
        for name in _lacking(version)
    )
    return (
        f"BEGIN; {'' if version else _SCHEMA} {columns} {_LEDGER.format('')}"
        f"CREATE INDEX steps_by_time ON steps (time); PRAGMA user_version = {_VERSION}; COMMIT;"
    )


def _as_if_upgraded(version: int) -> str:
    """For a reader, who must leave the file as it is."""
    columns = ", ".join(f"NULL AS {name}" for name in _lacking(version))
    return f"CREATE TEMP VIEW steps AS SELECT *, {columns} FROM main.steps; {_LEDGER.format('TEMP')}"


def damaged(path: Path) -> InputError:
    return InputError(
        f"{path}: not a service's record, or a damaged one. Move it away, and a new one is made."
    )


class Record:
    """A step that cannot be written waits in memory, and is tried again with the next.

    Attributes:
        needed_from_s: Steps from this time on are kept beyond the retention, though not their messages.
    """

    def __init__(self, folder: Path, kept_steps: int, notices: Notices) -> None:
        self._path, self._kept, self._notices = folder / RECORD, kept_steps, notices
        self._db: sqlite3.Connection | None = None
        self.needed_from_s = math.inf
        self._waiting: deque[tuple[Step, list[Message], int]] = deque()
        try:
            self._db = open_record(self._path, writes=True)
        except sqlite3.OperationalError as error:
            self.failed(error)

    @property
    def is_whole(self) -> bool:
        return bool(self._db and not self._waiting)

    def shrink(self) -> None:
        """Delete all that is beyond the retention, and give its room back to the disk."""
        try:
            with self.writing() as db:
                self._prune(db, db.execute("SELECT max(id) FROM steps").fetchone()[0] or 0, math.inf)
            free, pages = (
                db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("freelist_count", "page_count")
            )
            if free > _SPARE * pages:
                db.executescript("VACUUM; PRAGMA wal_checkpoint(TRUNCATE);")
        except sqlite3.Error as error:
            self.failed(error)

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        if not self._db:
            raise sqlite3.OperationalError("it could not be opened")
        with self._db:
            yield self._db

    def last(self) -> Step | None:
        return next((step for _, step in self._steps("ORDER BY id DESC LIMIT 1")), None)

    def last_event_s(self) -> float:
        found = self.rows("SELECT time FROM steps WHERE state = 'event' ORDER BY id DESC LIMIT 1")
        return found[0][0] if found and isinstance(found[0][0], float) else -math.inf

    def since(self, number: int) -> Iterator[tuple[Step, list[Message]]]:
        """Each step after this one, with its messages."""
        for key, step in self._steps("WHERE number > ? ORDER BY id", number):
            rows = self.rows("SELECT topic, payload FROM messages WHERE step = ? ORDER BY rowid", key)
            yield step, [Message(str(topic), str(payload).encode()) for topic, payload in rows]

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
            self.failed(error)
            over = sum(size for _, _, size in self._waiting) - _WAITING_BYTES
            while over > 0:
                over -= self._waiting.popleft()[2]
                self._notices.fault("lost_steps", "Some steps could not be recorded, and have been given up.")

    def close(self) -> None:
        if self._db:
            self._db.close()

    def _write(self, db: sqlite3.Connection, step: Step, messages: list[Message]) -> None:
        with db:
            key = db.execute(_INSERT, vars(step) | {"bands": encoded(step.bands)}).lastrowid or 0
            rows = ((key, topic, payload.decode()) for topic, payload in messages)
            db.executemany("INSERT INTO messages VALUES (?, ?, ?)", rows)
            self._prune(db, key, 10)

    def _prune(self, db: sqlite3.Connection, last: int, most: float) -> None:
        """By count and not by time, so that a wrong clock cannot wipe the record."""
        first = db.execute("SELECT min(step) FROM messages").fetchone()[0] or 0
        db.execute("DELETE FROM messages WHERE step <= ?", (min(last - self._kept, first + most - 1),))
        first = db.execute("SELECT min(step) FROM messages").fetchone()[0] or math.inf
        old = min(last - self._kept, first - 1)
        db.execute("DELETE FROM steps WHERE id <= ? AND +time < ?", (old, self.needed_from_s))

    def _steps(self, which: str, *values: int) -> Iterator[tuple[int, Step]]:
        for key, *row in self.rows(f"SELECT id, {', '.join(COLUMNS)} FROM steps {which}", *values):
            found: dict[str, Any] = dict(zip(COLUMNS, row, strict=True))
            numbers = [found[name] for name in COLUMNS if name not in TEXTS and found[name] is not None]
            if (
                not all(isinstance(each, int | float) and abs(each) < 1e15 for each in numbers)
                or None in row[:3]
            ):
                raise damaged(self._path)
            if (bands := bands_in(found["bands"])) is None:
                self._notices.fault(
                    "record", f"Step {found['number']} is damaged in the record, and counts as idle."
                )
            found |= {"bands": bands or [[0.0, 1.0]], "saturated": bool(found["saturated"])}
            yield key, Step(**found)

    def rows(self, query: str, *values: float) -> list[tuple]:
        if not self._db:
            return []
        try:
            with closing(self._db.execute(query, values)) as cursor:
                return cursor.fetchall()
        except (sqlite3.Error, UnicodeDecodeError):
            raise damaged(self._path) from None

    def failed(self, error: Exception) -> None:
        self._notices.fault(
            "record",
            f"Cannot write {self._path} ({error}). Broadcasts go on. Make room, or end any lock on it.",
        )
