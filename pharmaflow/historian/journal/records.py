"""The journal's format: one SQLite table of records, each chained to the one before it by a hash."""

import hashlib
import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from pharmaflow.errors import InputError

FORMAT = 1
APPLICATION_ID = int.from_bytes(b"PhFl")
"""SQLite keeps this in the file's header, where it tells a journal from any other database."""
SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE records (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    written TEXT NOT NULL,
    time REAL NOT NULL,
    kind TEXT NOT NULL,
    body TEXT NOT NULL,
    hash TEXT NOT NULL
);
CREATE INDEX by_kind ON records (kind, time);
"""


class Record(NamedTuple):
    """One row of a journal."""

    number: int
    written: str
    """When it was written, by the computer's clock, in UTC."""
    time: float
    """The seconds that the model had reached."""
    kind: str
    body: str
    """As JSON."""
    hash: str = ""

    @property
    def content(self) -> Any:
        return json.loads(self.body)

    def hash_after(self, previous: str) -> str:
        """Return the hash that this record has if it follows one with the hash `previous`."""
        text = f"{previous}\n{self.number}\n{self.written}\n{self.time!r}\n{self.kind}\n{self.body}"
        return hashlib.sha256(text.encode(errors="replace")).hexdigest()


class BrokenChain(InputError):
    """A record is not as it was written."""


def is_database(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(16) == b"SQLite format 3\0"
    except (OSError, ValueError):
        return False


def check_format(database: sqlite3.Connection) -> None:
    if database.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise InputError("is a database, but not a journal of `pharmaflow live`; export the data as CSV")
    if (found := database.execute("PRAGMA user_version").fetchone()[0]) != FORMAT:
        raise InputError(f"is a journal of format {found}, and this pharmaflow reads format {FORMAT}; upgrade it")


@contextmanager
def open_journal(path: Path) -> Iterator[sqlite3.Connection]:
    """Open a journal to read it as it stands now, even while it is being written."""
    if not is_database(path):
        raise InputError("is not a journal of `pharmaflow live`" if path.exists() else "no such file")
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as database:
            database.text_factory = lambda text: text.decode(errors="replace")
            database.execute("BEGIN")
            check_format(database)
            yield database
    except sqlite3.Error as error:
        raise InputError(f"is damaged, or cannot be read: {error}") from None


def checked_records(database: sqlite3.Connection) -> Iterator[Record]:
    """Yield every record in order, and raise BrokenChain at the first that was altered or removed."""
    previous, count = "", 0
    for record in map(Record._make, database.execute("SELECT * FROM records ORDER BY number")):
        count += 1
        if record.number > count:
            raise BrokenChain(f"record {count} has been removed")
        if record.number < count or record.hash != record.hash_after(previous):
            raise BrokenChain(f"record {record.number} ({record.kind}, written {record.written}) has been altered")
        previous = record.hash
        yield record
    (ever,) = database.execute("SELECT max(seq) FROM sqlite_sequence").fetchone()
    if count < (ever or 0):
        raise BrokenChain(f"record {count + 1} and all after it have been removed")
