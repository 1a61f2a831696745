"""Pickles of cases and results that open in another process, even if they have units of the user's own."""

import io
import pickle
from functools import reduce
from pathlib import Path
from typing import Any

import cloudpickle

from pharmaflow.case.catalogue import PLUGINS, run_plugin
from pharmaflow.flowsheet.unit import TYPES, Unit


def _find_in_plugin(path: Path, source: bytes, name: str) -> type:
    return reduce(getattr, name.split("."), run_plugin(path, source))  # type: ignore[arg-type, return-value]


class _Pickler(cloudpickle.Pickler):
    """A class from a notebook travels whole, as cloudpickle sends it, and one from a plugin as the plugin's text."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.own_units: list[type[Unit]] = []

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, type):
            if item.__module__ in PLUGINS and "<locals>" not in item.__qualname__:
                return _find_in_plugin, (*PLUGINS[item.__module__], item.__qualname__)
            if issubclass(item, Unit) and not item.is_built_in():
                self.own_units.append(item)
        return super().reducer_override(item)


def to_bytes(value: object) -> bytes:
    pickler = _Pickler(file := io.BytesIO())
    pickler.dump(value)
    pickler.dump(list(pickler.own_units))
    return file.getvalue()


def from_bytes(content: bytes) -> Any:
    unpickler = pickle.Unpickler(io.BytesIO(content))
    value = unpickler.load()
    # A case file names these by their `type_name`, which a changed copy of the case looks up again.
    for kind in unpickler.load():
        if vars(kind).get("type_name"):
            TYPES.setdefault(kind.type_name, kind)
    return value
