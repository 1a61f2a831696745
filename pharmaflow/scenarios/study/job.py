"""All that a worker needs to solve a case on a machine that has none of the user's files."""

import hashlib
import inspect
import json
import sys
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from pharmaflow.case.description import ValidatedCase
from pharmaflow.case.files import with_files
from pharmaflow.case.imports import own_imports
from pharmaflow.errors import InputError
from pharmaflow.flowsheet.unit import Unit
from pharmaflow.quantities import Quantity
from pharmaflow.version import __version__

PLUGIN_MODULE = "pharmaflow_plugin_"
_NO_EFFECT_ON_RUNS = ("title", "study", "estimate", "optimise")


class File(NamedTuple):
    path: str
    name: str
    content: bytes

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.content).hexdigest()


@dataclass(frozen=True, eq=False)
class Job:
    name: str
    table: Mapping[str, Any]
    files: Mapping[str, File]
    """By the text that names each in the case."""
    plugins: tuple[File, ...]
    classes: tuple[type[Unit], ...]
    """The user's units that no plugin defines."""
    imports: Mapping[str, str] = field(default_factory=dict)
    """The hashes of the user's modules that the plugins import, which a worker must have by itself."""
    metrics: tuple[str, ...] = ()
    trends: tuple[str, ...] = ()
    bins: int = 0
    """How many stretches of time a trend is reduced to."""
    tags: tuple[str, ...] | None = None
    """The tags to solve for; None for all."""
    version: str = __version__

    def packed(self) -> bytes:
        import cloudpickle

        # A module of the user's own is not on a remote worker, so its classes travel whole.
        modules = {sys.modules.get(kind.__module__) for kind in self.classes}
        own = [m for m in modules if m and "-packages" not in (getattr(m, "__file__", None) or "-packages")]
        own = [module for module in own if module.__name__ not in cloudpickle.list_registry_pickle_by_value()]
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(self)
        except Exception as error:  # Pickling raises whatever the object at fault does.
            raise InputError(f"your own units cannot be sent to workers ({error}); define them in a plugin") from None
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)

    def identity(self) -> dict[str, Any]:
        """What decides a run's results, besides its changes."""
        return {
            "version": self.version,
            "case": self.table,
            "files": {text: file.sha256 for text, file in self.files.items()},
            "plugins": [*(file.sha256 for file in self.plugins), *self.imports.values()],
            "classes": [_source_of(kind) for kind in self.classes],
            "recorded": [self.metrics, self.trends, self.bins],
        }


def _source_of(kind: type) -> list[str]:
    """The hashes of the files that define a class. One that no file pins down is never the same twice."""
    try:
        own = [base for base in kind.__mro__ if issubclass(base, Unit) and not base.is_built_in()]
        if not any("<locals>" in base.__qualname__ for base in own):
            return [hashlib.sha256(Path(inspect.getfile(base)).read_bytes()).hexdigest() for base in own]
    except (OSError, TypeError):
        pass
    return [uuid.uuid4().hex]


def canonical(value: Any) -> bytes:
    """Equal bytes for equal tables."""

    def plain(item: Any) -> Any:
        if isinstance(item, Mapping):
            return [[str(key), plain(inner)] for key, inner in item.items()]
        if isinstance(item, list | tuple):
            return [plain(inner) for inner in item]
        return f"{float(item)!r} in SI, as {item.unit}" if isinstance(item, Quantity) else item

    return json.dumps(plain(value), default=repr).encode()


def imports_of(plugins: Iterable[File]) -> dict[str, str]:
    return {name: digest for file in plugins for name, digest in own_imports(file.content).items()}


def _file(path: Path, expected: Iterable[str]) -> File:
    try:
        file = File(str(path.resolve()), path.name, path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", source=str(path)) from None
    if (known := list(expected)) and file.sha256 not in known:
        raise InputError("has changed since the case was loaded; load the case again", source=str(path))
    return file


def job(case: ValidatedCase, variants: Iterable[ValidatedCase], changes: Iterable[Mapping[str, Any]]) -> Job:
    """`variants` and `changes` may bring units and files that the case itself does not have."""
    table = {key: value for key, value in case.table.items() if key not in _NO_EFFECT_ON_RUNS}
    names: list[str] = []

    def note(name: str) -> str:
        names.append(name)
        return name

    with_files([table, *changes], note)
    read = list(zip(case.records.tables, case.records.exports, strict=True))
    files = {
        name: _file(case.origin.folder / name.replace("\\", "/"), (e.sha256 for t, e in read if t.file == name))
        for name in dict.fromkeys(names)
    }
    kinds = dict.fromkeys(type(unit) for one in (case, *variants) for unit in one.scenario.plant.units.values())
    # The case keeps one hash for each file name, which is that of the last plugin so named.
    hashed = {path.name: path for path in case.origin.plugins}.values()
    plugins = [_file(p, [case.origin.hashes[p.name]] if p in hashed else ()) for p in case.origin.plugins]
    classes = []
    for kind in kinds:
        if kind.__module__.startswith(PLUGIN_MODULE):
            # A plugin's module is named after its hash. It may have been loaded with another case.
            digest = kind.__module__.removeprefix(PLUGIN_MODULE)
            if not any(file.sha256.startswith(digest) for file in plugins):
                plugins.append(_file(Path(inspect.getfile(kind)), ()))
            if not any(file.sha256.startswith(digest) for file in plugins):
                raise InputError("has changed since the case was loaded; load it again", source=inspect.getfile(kind))
        elif not kind.is_built_in():
            classes.append(kind)
    return Job(case.origin.name, table, files, tuple(plugins), tuple(classes), imports_of(plugins))
