"""The shipped cases: listing them, and copying one out to edit."""

from pathlib import Path
from typing import Any

from pharmaflow.case import files
from pharmaflow.errors import InputError, quoted, suggest


def _read_example(name: str) -> dict[str, Any]:
    return files.parse_toml((files.EXAMPLES / f"{name}.toml").read_text(encoding="utf-8"))


def titles() -> dict[str, str]:
    return {name: _read_example(name).get("title", "") for name in files.example_names()}


def _data_files(table: object) -> list[str]:
    items = table.values() if isinstance(table, dict) else table if isinstance(table, list) else ()
    own = [table["file"]] if isinstance(table, dict) and isinstance(table.get("file"), str) else []
    return own + [file for item in items for file in _data_files(item)]


def copy(name: str, folder: Path) -> list[Path]:
    """Copy an example and the data that it names into a folder. No file that differs is overwritten."""
    if name not in files.example_names():
        raise InputError(f"no example {quoted(name)}{suggest(name, files.example_names())}")
    contents = {
        folder / f: (files.EXAMPLES / f).read_bytes() for f in (f"{name}.toml", *_data_files(_read_example(name)))
    }
    try:
        for path, content in contents.items():
            if path.exists() and path.read_bytes() != content:
                raise InputError("exists already; move it, or copy to another folder with --out", source=str(path))
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}", source=str(error.filename)) from None
    return list(contents)
