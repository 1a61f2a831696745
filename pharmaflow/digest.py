"""The hash of an input, by which a report names it and a results folder avoids overwriting it."""

import hashlib
from pathlib import Path
from typing import Self


class Digest(str):
    """A file's SHA-256 in hexadecimal, which remembers where the file was read."""

    path: Path

    @classmethod
    def of_file(cls, path: Path, content: bytes) -> Self:
        digest = cls(hashlib.sha256(content).hexdigest())
        digest.path = path.resolve()
        return digest
