"""Writing the journal, in a folder that only one process may use at a time."""

import json
import sqlite3
from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path

from pharmaflow.errors import InputError, errors_in_source
from pharmaflow.historian.journal.records import SCHEMA, Record, check_format, checked_records

JOURNAL, LOCK = "journal.sqlite", "live.lock"


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Keep other processes out. The lock is SQLite's, which every system frees when its process dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(folder / LOCK, timeout=0)
    except (OSError, sqlite3.Error) as error:
        cause = f"cannot be written: {getattr(error, 'strerror', None) or error}; choose another folder"
        raise InputError(cause, source=str(folder)) from None
    with closing(lock):
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error:
            cause = "is in use by another `pharmaflow live`; stop that one, or choose another folder"
            raise InputError(cause, source=str(folder)) from None
        yield


class Journal:
    """Records are only ever added, and count once they are committed."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("PRAGMA synchronous = FULL")
        if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            database.executescript(f"BEGIN; {SCHEMA} COMMIT;")
        check_format(database)
        self.last = next(iter(deque(checked_records(database), maxlen=1)), Record(0, "", 0.0, "", ""))

    def add(self, time: float, kind: str, content: object) -> None:
        body = json.dumps(content, separators=(",", ":"), allow_nan=False)
        written = datetime.now(UTC).isoformat(timespec="milliseconds")
        record = Record(self.last.number + 1, written, float(time), kind, body)
        record = record._replace(hash=record.hash_after(self.last.hash))
        self._database.execute("INSERT INTO records VALUES (?, ?, ?, ?, ?, ?)", record)
        self.last = record

    def commit(self) -> None:
        self._database.commit()

    def _select(self, condition: str, *values: object) -> Iterator[Record]:
        return map(Record._make, self._database.execute(f"SELECT * FROM records WHERE {condition}", values))

    def latest(self, kind: str, until: float = float("inf")) -> Record | None:
        """Return the last record of a kind, up to a time."""
        return next(self._select("kind = ? AND time <= ? ORDER BY time DESC, number DESC LIMIT 1", kind, until), None)

    def newest(self, kind: str, count: int) -> Iterator[Record]:
        return self._select("kind = ? ORDER BY time DESC, number DESC LIMIT ?", kind, count)

    def since(self, kind: str, time: float = 0.0) -> Iterator[Record]:
        """Yield the records of a kind, from a time on."""
        return self._select("kind = ? AND time >= ? ORDER BY time, number", kind, time)

    def after(self, number: int) -> Iterator[Record]:
        return self._select("number > ? ORDER BY number", number)


@contextmanager
def open_for_writing(folder: Path) -> Iterator[Journal]:
    """Open or create a folder's journal. One whose chain is broken is refused."""
    path = folder / JOURNAL
    try:
        with closing(sqlite3.connect(path)) as database:
            with errors_in_source(str(path)):
                journal = Journal(database)
            yield journal
            journal.commit()
    except sqlite3.Error as error:
        raise InputError(f"cannot be used as the journal: {error}", source=str(path)) from None
