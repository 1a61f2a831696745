"""The types of unit and controller that a case can name: ours, those of entry points, and those of plugins."""

import hashlib
import pkgutil
import sys
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType

from pharmaflow.case.imports import hash_user_imports
from pharmaflow.errors import InputError, errors_in_source, quoted, suggest
from pharmaflow.flowsheet.model.user_units import failure_in_users_code
from pharmaflow.flowsheet.unit import BEFORE_OWN_TYPE, TYPES, Controller, Unit

ENTRY_POINTS = "pharmaflow.units"
PLUGINS: dict[str, tuple[Path, bytes]] = {}
"""The path and the text of each plugin that has run, by the name of its module."""


@cache
def _load_built_in() -> None:
    for package in ("pharmaflow.units", "pharmaflow.control"):
        for module in pkgutil.iter_modules(import_module(package).__path__):
            import_module(f"{package}.{module.name}")


BEFORE_OWN_TYPE.append(_load_built_in)


@cache
def _load_installed() -> None:
    for entry in entry_points(group=ENTRY_POINTS):
        try:
            entry.load()
        except Exception as error:
            cause = failure_in_users_code(error, entry.module)
            raise InputError(f"the installed units {quoted(entry.value)} failed to load: {cause}") from None


def types(*, controllers: bool) -> dict[str, type[Unit]]:
    _load_built_in()
    return {name: kind for name, kind in TYPES.items() if issubclass(kind, Controller) == controllers}


@cache
def _find_built_in(name: str, package: str) -> type[Unit] | None:
    """Import only the file that is named after a type, if there is one. Importing them all slows every start."""
    module = name.replace("-", "_")
    if module not in {found.name for found in pkgutil.iter_modules(import_module(package).__path__)}:
        return None
    import_module(f"{package}.{module}")
    return TYPES[name] if name in TYPES and TYPES[name].is_built_in() else None


def find_type(name: object, *, controllers: bool) -> type[Unit]:
    if not isinstance(name, str):
        raise InputError(f"is missing{suggest('', types(controllers=controllers))}" if name is None else "must be text")
    if built_in := _find_built_in(name, "pharmaflow.control" if controllers else "pharmaflow.units"):
        return built_in
    if name not in types(controllers=controllers):
        _load_installed()
    if name in types(controllers=not controllers):
        raise InputError(f"{quoted(name)} belongs under [{'units' if controllers else 'controllers'}.NAME]")
    if name not in TYPES:
        raise InputError(f"unknown type {quoted(name)}{suggest(name, types(controllers=controllers))}")
    return TYPES[name]


def _register_again(module: str) -> None:
    """Give a loaded plugin's units their type names back, which another plugin may have taken since."""
    for member in vars(sys.modules[module]).values():
        if isinstance(member, type) and issubclass(member, Unit) and member.__module__ == module and member.type_name:
            TYPES[member.type_name] = member


def load_plugin(path: Path) -> str:
    """Run a user's Python file, which defines units, and return its SHA-256."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"the plugin cannot be read: {error.strerror}", source=str(path)) from None
    run_plugin(path, source)
    return hashlib.sha256(source).hexdigest()


def run_plugin(path: Path, source: bytes) -> ModuleType:
    """Run a plugin's text as a module. The same text runs once."""
    _load_built_in()
    name = f"pharmaflow_plugin_{hashlib.sha256(source).hexdigest()[:16]}"
    if name in sys.modules:
        _register_again(name)
        return sys.modules[name]
    with errors_in_source(str(path)):
        spec = spec_from_file_location(name, path)
        if spec is None:
            raise InputError("a plugin must be a .py file")
        sys.modules[name] = module = module_from_spec(spec)
        try:
            exec(compile(source, str(path), "exec"), vars(module))
        except Exception as error:
            del sys.modules[name]
            raise InputError(f"the plugin failed to load: {failure_in_users_code(error, name)}") from None
    PLUGINS[name] = path, source
    # This caches the imported files' text now, while they are as Python read them.
    hash_user_imports(source)
    return module
