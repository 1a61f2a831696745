"""Checking a journal's hash chain."""

from pathlib import Path
from typing import NamedTuple

from pharmaflow.errors import errors_in_source
from pharmaflow.historian.journal.records import BrokenChain, checked_records, open_journal
from pharmaflow.live.journal import JOURNAL


class Verification(NamedTuple):
    """What a check of a journal found."""

    records: int
    """How many records are as they were written, up to the first that is not."""
    last_hash: str
    """The hash of the last of them."""
    fault: str
    """Names the first record that was altered or removed. It is empty if the journal is whole."""


def verify_journal(path: Path, noted_hash: str | None = None) -> Verification:
    """Check a journal, or the one in a folder. `noted_hash` is one that was noted earlier, and must still be in it."""
    path = path / JOURNAL if path.is_dir() else path
    count, last_hash, is_found = 0, "", noted_hash is None
    with errors_in_source(str(path)), open_journal(path) as database:
        try:
            for record in checked_records(database):
                count, last_hash = record.number, record.hash
                is_found = is_found or last_hash == str(noted_hash).strip().lower()
        except BrokenChain as error:
            return Verification(count, last_hash, str(error))
    fault = "" if is_found else "no record has that hash, so the chain was cut short or written anew"
    return Verification(count, last_hash, fault)
