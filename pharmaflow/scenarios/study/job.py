"""All that a worker needs to solve a case on a machine that has none of the user's files."""

import hashlib
import inspect
import json
import sys
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from pharmaflow.case.files import with_files
from pharmaflow.case.imports import hash_user_imports
from pharmaflow.case.validation import ValidatedCase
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
    """A case with its files and user units, and the results to record of each run."""

    name: str
    table: Mapping[str, Any]
    files: Mapping[str, File]
    """The data files, by the text that names each in the case."""
    plugins: tuple[File, ...]
    classes: tuple[type[Unit], ...]
    """The user's units that no plugin defines."""
    imports: Mapping[str, str] = field(default_factory=dict)
    """The hashes of the user's modules that the plugins import, which a worker must have by itself."""
    metrics: tuple[str, ...] = ()
    trends: tuple[str, ...] = ()
    bins: int = 0
    """The number of time bins to which a trend is downsampled."""
    tags: tuple[str, ...] | None = None
    """The tags to solve for; None for all."""
    version: str = __version__

    def serialise(self) -> bytes:
        import cloudpickle

        # A module of the user's own is not on a remote worker, so its classes travel whole.
        modules = {sys.modules.get(kind.__module__) for kind in self.classes}
        registered = cloudpickle.list_registry_pickle_by_value()
        user_modules = [
            module for module in modules if module and _is_user_module(module) and module.__name__ not in registered
        ]
        for module in user_modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(self)
        except Exception as error:  # Pickling raises whatever the object at fault does.
            raise InputError(f"your own units cannot be sent to workers ({error}); define them in a plugin") from None
        finally:
            for module in user_modules:
                cloudpickle.unregister_pickle_by_value(module)

    def identity(self) -> dict[str, Any]:
        """Return what decides a run's results, besides its changes."""
        return {
            "version": self.version,
            "case": self.table,
            "files": {text: file.sha256 for text, file in self.files.items()},
            "plugins": [*(file.sha256 for file in self.plugins), *self.imports.values()],
            "classes": [_hash_sources(kind) for kind in self.classes],
            "recorded": [self.metrics, self.trends, self.bins],
        }


def _is_user_module(module: ModuleType) -> bool:
    """Return whether a module has a file outside the installed packages."""
    file = getattr(module, "__file__", None)
    return bool(file and "-packages" not in file)


def _hash_sources(kind: type) -> list[str]:
    """Hash the files that define a class. A class that no file defines gets a new hash each time."""
    try:
        user_classes = [base for base in kind.__mro__ if issubclass(base, Unit) and not base.is_built_in()]
        if not any("<locals>" in base.__qualname__ for base in user_classes):
            return [hashlib.sha256(Path(inspect.getfile(base)).read_bytes()).hexdigest() for base in user_classes]
    except (OSError, TypeError):
        pass
    return [uuid.uuid4().hex]


def canonical_bytes(value: Any) -> bytes:
    """Encode a table so that equal tables give equal bytes."""

    def to_plain(item: Any) -> Any:
        if isinstance(item, Mapping):
            return [[str(key), to_plain(inner)] for key, inner in item.items()]
        if isinstance(item, list | tuple):
            return [to_plain(inner) for inner in item]
        return f"{float(item)!r} in SI, as {item.unit}" if isinstance(item, Quantity) else item

    return json.dumps(to_plain(value), default=repr).encode()


def hash_imports(plugins: Iterable[File]) -> dict[str, str]:
    return {name: digest for file in plugins for name, digest in hash_user_imports(file.content).items()}


def _read_file(path: Path, expected_hashes: Iterable[str]) -> File:
    """Read a file, and refuse it if hashes are expected and it has none of them."""
    try:
        file = File(str(path.resolve()), path.name, path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", source=str(path)) from None
    if (known := list(expected_hashes)) and file.sha256 not in known:
        raise InputError("has changed since the case was loaded; load the case again", source=str(path))
    return file


def _collect_data_files(case: ValidatedCase, tables: list[Mapping[str, Any]]) -> dict[str, File]:
    """Read every data file that the tables name."""
    names: list[str] = []

    def note(name: str) -> str:
        names.append(name)
        return name

    with_files(tables, note)
    loaded = list(zip(case.records.tables, case.records.exports, strict=True))
    files = {}
    for name in dict.fromkeys(names):
        if name in case.origin.frames:
            files[name] = File("", name, case.origin.frames[name])
            continue
        hashes = [export.sha256 for table, export in loaded if table.file == name]
        files[name] = _read_file(case.origin.path_of(name), hashes)
    return files


def _collect_plugins(case: ValidatedCase, kinds: Iterable[type[Unit]]) -> tuple[File, ...]:
    """Read the case's plugins, and any other plugin that defines one of these kinds of unit."""
    origin = case.origin
    # The case keeps one hash for each file name, which is that of the last plugin so named.
    hashed = {path.name: path for path in origin.plugins}.values()
    plugins = [_read_file(path, [origin.hashes[path.name]] if path in hashed else ()) for path in origin.plugins]
    for kind in filter(_is_from_plugin, kinds):
        # A plugin's module is named after its hash. It may have been loaded with another case.
        digest = kind.__module__.removeprefix(PLUGIN_MODULE)
        if not any(file.sha256.startswith(digest) for file in plugins):
            plugins.append(_read_file(Path(inspect.getfile(kind)), ()))
        if not any(file.sha256.startswith(digest) for file in plugins):
            raise InputError("has changed since the case was loaded; load it again", source=inspect.getfile(kind))
    return tuple(plugins)


def _is_from_plugin(kind: type[Unit]) -> bool:
    return kind.__module__.startswith(PLUGIN_MODULE)


def build_job(case: ValidatedCase, variants: Iterable[ValidatedCase], changes: Iterable[Mapping[str, Any]]) -> Job:
    """Gather what a worker needs. `variants` and `changes` may bring units and files that the case does not have."""
    table = {key: value for key, value in case.table.items() if key not in _NO_EFFECT_ON_RUNS}
    files = _collect_data_files(case, [table, *changes])
    plants = [variant.scenario.plant for variant in (case, *variants)]
    kinds = dict.fromkeys(type(unit) for plant in plants for unit in plant.units.values())
    plugins = _collect_plugins(case, kinds)
    classes = tuple(kind for kind in kinds if not (_is_from_plugin(kind) or kind.is_built_in()))
    return Job(case.origin.name, table, files, plugins, classes, hash_imports(plugins))
