"""A case as files that can be moved together: its text, and copies of the data that lie outside its folder."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pharmaflow.case.validation import ValidatedCase
from pharmaflow.case.writing import case_text
from pharmaflow.errors import InputError, quoted

DATA_FOLDER = "data"


def require_type_names(case: ValidatedCase) -> None:
    """Refuse a unit whose class has no name by which a case file could find it."""
    plant = case.scenario.plant
    for name, unit in plant.units.items():
        if not vars(type(unit)).get("type_name") and not unit.is_built_in():
            cause = f"{type(unit).__name__} cannot be named in a case file; give the class a type_name of its own"
            raise InputError(cause, where=plant.key(name))


class SavedCase(NamedTuple):
    """What is to be written for one case."""

    text: str
    data: dict[str, bytes]
    """The copies of its data, by their paths within its folder."""
    omissions: list[str]
    """Why the folder is not enough to run the case, if it is not."""


@dataclass(frozen=True, eq=False)
class CaseFile:
    """A case that is to be saved, with the comments that head it."""

    case: ValidatedCase
    notes: Sequence[str] = ()

    def preview(self) -> str:
        """Return the case's text for a report, with its files named as the case names them."""
        return case_text(self.case, lambda name: name)

    def prepare(self, path: Path) -> SavedCase:
        """Return the files that make the case whole at `path`. Nothing is written."""
        origin, records, folder = self.case.origin, self.case.records, path.parent.resolve()
        as_loaded = {table.file: export.sha256 for table, export in zip(records.tables, records.exports, strict=True)}
        copies: dict[str, bytes] = {}
        omissions: dict[str, str] = {}

        def place(name: str) -> str:
            source = origin.path_of(name).resolve()
            try:
                content = origin.read_bytes(name)
            except OSError as error:
                # A study may name the summary of a fit that has not been run yet.
                if name in as_loaded:
                    omissions[name] = f"{quoted(name)} can no longer be read: {error.strerror}"
                return source.as_posix()
            digest = hashlib.sha256(content).hexdigest()
            if name in origin.frames:
                copy = f"{DATA_FOLDER}/{name}"
            else:
                if as_loaded.get(name, digest) != digest:
                    omissions[name] = f"{quoted(name)} has changed since the case was loaded"
                if source.is_relative_to(folder):
                    return source.relative_to(folder).as_posix()
                # Named by its content, a copy can never replace another file.
                copy = f"{DATA_FOLDER}/{digest[:12]}/{source.name}"
            copies[copy] = content
            return copy

        body = case_text(self.case, place)
        notes = [*self.notes, *(f"Take care: {omission}." for omission in omissions.values())]
        head = "".join(f"# {''.join(c if c.isprintable() else ' ' for c in note)}\n" for note in notes)
        return SavedCase(f"{head}\n{body}" if head else body, copies, list(omissions.values()))
