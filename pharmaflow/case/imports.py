"""The user's own modules that a plugin imports, which decide its results as much as its own text does."""

import ast
import hashlib
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_SOURCE_CACHE: dict[str, bytes] = {}
"""Python imports a module once, so a later change to its file has no effect in this process."""


def _imported_names(source: bytes, package: str) -> Iterator[str]:
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parent = package.rsplit(".", node.level - 1)[0] if node.level else None
            module = ".".join(filter(None, (parent, node.module)))
            yield from (module, *(f"{module}.{alias.name}" for alias in node.names))


def _user_file(name: str) -> str | None:
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    installed = "-packages" in file or file.startswith(sysconfig.get_path("stdlib"))
    return file if file.endswith(".py") and not installed and name.partition(".")[0] != "pharmaflow" else None


def hash_user_imports(source: bytes) -> dict[str, str]:
    """Return the SHA-256 of each user module that a loaded plugin imports, directly or not, by its name."""
    hashes: dict[str, str] = {}
    pending = list(_imported_names(source, ""))
    while pending:
        if (name := pending.pop()) not in hashes and (file := _user_file(name)):
            with suppress(OSError, SyntaxError):
                text = _SOURCE_CACHE.setdefault(file, Path(file).read_bytes())
                hashes[name] = hashlib.sha256(text).hexdigest()
                pending += _imported_names(text, sys.modules[name].__package__ or "")
    return dict(sorted(hashes.items()))
