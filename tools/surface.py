"""Lists the public surface: exports with their arguments, flags, and the keys of a case.

`python tools/surface.py > tests/promised.txt` adds what is new to what is promised.
"""

import inspect
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import typer

from pharmaflow.case import catalogue
from pharmaflow.case.columns import DataTable
from pharmaflow.case.description import RunTable, verb_tables
from pharmaflow.cli.main import app
from pharmaflow.flowsheet.events import Event
from pharmaflow.flowsheet.plant import Component
from pharmaflow.parameters import Parameters, parts_of

PACKAGES = ("pharmaflow", "pharmaflow.flowsheet", "pharmaflow.historian", "pharmaflow.rtd")


def _callable(name: str, thing: Any) -> Iterator[str]:
    yield name
    if inspect.isfunction(thing):
        yield from (f"{name}({argument})" for argument in inspect.signature(thing).parameters if argument != "self")


def _exports() -> Iterator[str]:
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            thing = getattr(package, name)
            yield from _callable(f"{package.__name__}.{name}", thing)
            if name in ("Case", "Flowsheet", "Result", "RTD"):
                for member in (member for member in vars(thing) if not member.startswith("_")):
                    yield from _callable(f"{package.__name__}.{name}.{member}", getattr(thing, member))


def _flags(name: str, command: Any) -> Iterator[str]:
    yield from (f"{name} {flag}" for option in command.params for flag in option.opts if flag.startswith("--"))
    for verb, inner in getattr(command, "commands", {}).items():
        yield from _flags(f"{name} {verb}", inner)


def _keys() -> Iterator[str]:
    waiting: list[tuple[str, Any]] = [
        ("run", RunTable),
        ("components", Component),
        ("events", Event),
        ("data", DataTable),
    ]
    waiting += [(name, import_module(f"pharmaflow.case.tables.{name}").TABLE) for name in verb_tables()]
    kinds = catalogue.types(controllers=False) | catalogue.types(controllers=True)
    waiting += [(name, kind) for name, kind in kinds.items() if kind.is_built_in()]
    seen = set()
    for name, table in waiting:
        yield from (f"key {name}.{key}" for key in table.model_fields)
        for field in table.model_fields.values():
            for part in parts_of(field.annotation):
                if isinstance(part, type) and issubclass(part, Parameters) and part not in seen:
                    seen.add(part)
                    waiting.append((part.__name__, part))


def surface() -> set[str]:
    return {*_exports(), *_flags("pharmaflow", typer.main.get_command(app)), *_keys()}


if __name__ == "__main__":
    print("\n".join(sorted(surface())))
