"""Saving a document's files, so that a results folder holds one whole run and a user's own files are never lost."""

import hashlib
import json
import os
import secrets
import signal
import threading
import time
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from pharmaflow.digest import Digest
from pharmaflow.errors import InputError, quoted
from pharmaflow.report.document import Document
from pharmaflow.report.manifest import REPORT, SUMMARY, add_manifest, hash_file, own_files
from pharmaflow.report.page import render_page
from pharmaflow.report.spreadsheet import encode_csv
from pharmaflow.report.summary import list_versions, summarise_document

_LOCK, _PART = ".pharmaflow-saving", ".pharmaflow-part-"
ABANDONED_LOCK_SECONDS, ABANDONED_PART_SECONDS = 30.0, 3600.0


class FileKeptWarning(UserWarning):
    """A user's file had the name of a result, and was renamed."""


def check_folder(folder: Path, names: Iterable[str] = (), inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work, a folder that cannot be written, or in which these names would replace an input."""
    with _explaining_failure(folder):
        existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
        if not existing.is_dir():
            cause = f"cannot write the results: {quoted(existing.name)} is not a folder; choose another with --out"
            raise InputError(cause, source=str(folder))
        _write_part(existing, b"").unlink()
        names = [REPORT, SUMMARY, *names]
        _refuse_inputs(folder, [name for name in names if any(_same_file(folder / name, path) for path in inputs)])
        _check_replaceable(folder, names)


def save_document(document: Document, folder: Path) -> Path:
    """Replace the last run's files in `folder` by this one's, and return the report's path."""
    contents = {name: encode_csv(table) for name, table in document.tables.items()}
    for name, file in document.files.items():
        if isinstance(file, str):
            contents[name] = file.encode()
            continue
        saved = file.prepare(folder / name)
        contents[name] = saved.text.encode()
        # A case's data are no results, so a later run leaves them for any copy of the case that names them.
        write_files(folder, saved.data)
    contents[SUMMARY] = (json.dumps(summarise_document(document), indent=2, allow_nan=False) + "\n").encode()
    contents[REPORT] = add_manifest(render_page(document, list_versions()).encode(), contents)
    parts: dict[str, Path] = {}
    with _explaining_failure(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            for name, content in contents.items():
                parts[name] = _write_part(folder, content)
            with _locked(folder):
                renamed = _swap_in(folder, parts, contents, list(document.inputs.values()))
        finally:
            for part in parts.values():
                part.unlink(missing_ok=True)
    for name, kept in renamed.items():
        message = f"{folder / name} was not an unchanged result of pharmaflow, so it was kept as {kept}."
        warnings.warn(message, FileKeptWarning, stacklevel=3)
    return folder / REPORT


def write_files(folder: Path, contents: dict[str, bytes]) -> None:
    """Write files in turn, by their paths within a folder. Each is replaced whole or not at all."""
    with _explaining_failure(folder):
        for name, content in contents.items():
            path = folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            part = _write_part(path.parent, content)
            try:
                part.replace(path)
            finally:
                part.unlink(missing_ok=True)


@contextmanager
def _explaining_failure(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = (
            f"cannot write the results: {error.strerror or error}; close any that are open, or choose another folder"
        )
        raise InputError(cause, source=str(folder)) from None


def _write_part(folder: Path, content: bytes) -> Path:
    """Write a file under a passing name. One from `tempfile` would be private to this user, and stay so when moved."""
    part = folder / f"{_PART}{secrets.token_hex(8)}"
    try:
        part.write_bytes(content)
    except BaseException:
        with suppress(OSError):
            part.unlink()
        raise
    return part


def _swap_in(folder: Path, parts: dict[str, Path], contents: dict[str, bytes], inputs: list[str]) -> dict[str, str]:
    """Put the new files in place, and return the new name of each user's file that stood in their way."""
    own = own_files(folder)
    taken = [name for name in contents if os.path.lexists(folder / name)]
    _refuse_inputs(folder, [name for name in taken if _is_input(folder / name, inputs)])
    stale = [name for name in own - set(contents) if not _is_input(folder / name, inputs)]
    _check_replaceable(folder, [*taken, *stale])
    foreign = [name for name in taken if name not in own and not _holds(folder / name, contents[name])]
    renamed = {name: _free_name(folder / name) for name in foreign}
    with _deferring_interrupt():
        for name, kept in renamed.items():
            (folder / name).rename(folder / kept)
        for name in stale:
            (folder / name).unlink(missing_ok=True)
        for name, part in parts.items():
            part.replace(folder / name)
    for part in folder.glob(f"{_PART}*"):
        if _age(part) > ABANDONED_PART_SECONDS:
            part.unlink(missing_ok=True)
    return renamed


def _same_file(one: Path, other: Path) -> bool:
    return one.exists() and other.exists() and one.samefile(other)


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and hash_file(path) == hashlib.sha256(content).hexdigest()


def _is_input(path: Path, inputs: Collection[str]) -> bool:
    """An input is known by where it was read or, failing that, by its content."""
    if any(_same_file(path, digest.path) for digest in inputs if isinstance(digest, Digest)):
        return True
    unplaced = [digest for digest in inputs if not isinstance(digest, Digest)]
    return bool(unplaced) and path.is_file() and hash_file(path) in unplaced


def _refuse_inputs(folder: Path, names: list[str]) -> None:
    if names:
        cause = "is an input, and a result of the same name would replace it; choose another folder with --out"
        raise InputError(cause, source=str(folder / names[0]))


def _check_replaceable(folder: Path, names: Iterable[str]) -> None:
    """A file that is open in a spreadsheet cannot be replaced on Windows: find that out before replacing any."""
    for name in names:
        if (folder / name).exists():
            (folder / name).open("ab").close()


def _free_name(path: Path) -> str:
    names = (f"{path.stem}.kept{f'-{number}' if number > 1 else ''}{path.suffix}" for number in count(1))
    return next(name for name in names if not os.path.lexists(path.with_name(name)))


def _age(path: Path) -> float:
    try:
        return time.time() - path.stat().st_mtime
    except FileNotFoundError:
        return 0.0


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Let one run at a time change the folder. Making a folder is atomic on every system, network drives included."""
    lock, holder, since = folder / _LOCK, None, time.monotonic()
    while True:
        try:
            lock.mkdir()
            break
        except FileExistsError:
            # The wait is timed here, since a file server's clock may be far from this machine's.
            with suppress(FileNotFoundError):
                if (made := lock.stat().st_mtime_ns) != holder:
                    holder, since = made, time.monotonic()
                elif time.monotonic() - since > ABANDONED_LOCK_SECONDS:
                    lock.rmdir()
            time.sleep(0.02)
    try:
        yield
    finally:
        with suppress(FileNotFoundError):
            lock.rmdir()


@contextmanager
def _deferring_interrupt() -> Iterator[None]:
    """Hold back Ctrl-C, which would otherwise leave the files of two runs side by side."""
    if threading.current_thread() is not threading.main_thread() or not callable(signal.getsignal(signal.SIGINT)):
        yield
        return
    arrived = []
    handler = signal.signal(signal.SIGINT, lambda *_: arrived.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if arrived:
            signal.raise_signal(signal.SIGINT)
