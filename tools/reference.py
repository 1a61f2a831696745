"""Writes the reference of every unit, controller and key from their declarations: `make reference`."""

import ast
import inspect
import sys
import textwrap
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from pharmaflow.case import catalogue
from pharmaflow.case.data import DataTable
from pharmaflow.case.validation import RunTable, verb_tables
from pharmaflow.flowsheet.events import Event
from pharmaflow.flowsheet.plant import Component
from pharmaflow.flowsheet.reactions import Reaction
from pharmaflow.flowsheet.unit import Unit
from pharmaflow.parameters import Label, Measure, Parameters, Switch, declarations_of, parts_of
from pharmaflow.quantities import Quantity, show

HEAD = """# Reference

Every table, unit, controller and key, generated from their declarations by `make reference`.

A unit of measure in the second column stands for any unit of that dimension. ↻ marks a key that an event, a log or a
controller can change during a run. Every unit with streams also gives the tags `flow` and `fraction.<component>`, and
`holdup` if it holds anything; see [the case file](case-file.md#tags). The examples' constants are illustrative unless
a paper is named. In the equations, E ∗ inflow is the inflow convolved with the residence time distribution,
which is stretched in time when the mean changes.
"""


def cell(text: str | None) -> str:
    return " ".join((text or "").split()).replace("|", "\\|")


def description_of(table: type[Parameters]) -> str:
    """The docstring as Markdown. Indented equations are code blocks already, and examples are fenced."""
    paragraphs = inspect.cleandoc(table.__doc__ or "").split("\n\n")
    return "\n\n".join(f"```pycon\n{text}\n```" if text.startswith(">>>") else text for text in paragraphs)


@cache
def field_docstrings(table: type) -> dict[str, str]:
    """The text that follows each field that a class itself declares."""
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(table))).body
    docstrings = {}
    for statements in pairwise(getattr(definition, "body", ())):
        match statements:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                docstrings[name] = text
    return docstrings


def meaning_of(table: type[Parameters], name: str) -> str | None:
    declaring = next(base for base in table.__mro__ if name in inspect.get_annotations(base))
    return field_docstrings(declaring).get(name)


def inner_tables(annotation: object) -> list[type[Parameters]]:
    return [part for part in parts_of(annotation) if isinstance(part, type) and issubclass(part, Parameters)]


def describe_number(measure: Measure) -> str:
    if measure.unit is None:
        return "quantity"
    name = {"": "whole number" if measure.whole else "number", "%": "share"}.get(measure.unit, measure.unit)
    signs = {"≥": measure.least, ">": measure.above, "≤": measure.most, "<": measure.below}
    bounds = [
        f"{sign} {show(value, measure.unit)}" for sign, value in signs.items() if value is not None and abs(value) < 1e8
    ]
    return ", ".join([name, *(bound for bound in bounds if "-273" not in bound)])


def describe_value(annotation: object, kind: Measure | Label | Switch | None) -> str:
    parts = list(parts_of(annotation))
    words = [f'`"{word}"`' for part in parts if get_origin(part) is Literal for word in get_args(part)]
    options = [describe_number(kind)] if isinstance(kind, Measure) else words
    options += [f"[{table.__name__}](#{table.__name__.lower()})" for table in dict.fromkeys(inner_tables(annotation))]
    plain = {Any: "any value", bool: "true or false", int: "whole number", float: "number", str: "text"}
    options = options or [name for known, name in plain.items() if known in parts][:1]
    origins = {get_origin(part) for part in parts}
    shape = "table by name" if dict in origins else "list" if origins & {tuple, list} else ""
    return ": ".join(filter(None, (shape, " or ".join(options))))


def default_of(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if isinstance(field.default, Quantity):
        return show(field.default, field.default.unit)
    return str(field.default).lower() if isinstance(field.default, str | int | float) else ""


def key_rows(table: type[Parameters], in_plant: bool) -> list[str]:
    rows = []
    for name, field in table.model_fields.items():
        kind = declarations_of(table)[name]
        if name == "to" and issubclass(table, Unit) and not table.outlets:
            continue
        changes = in_plant and (isinstance(kind, Label | Switch) or (isinstance(kind, Measure) and not kind.constant))
        value = describe_value(field.annotation, kind)
        value = "text, or table by outlet" if name == "to" and value == "any value" else value
        rows.append(f"| `{name}`{' ↻' * changes} | {value} | {default_of(field)} | {cell(meaning_of(table, name))} |")
    return rows


class Page:
    def __init__(self) -> None:
        self.inner: dict[type[Parameters], bool] = {}
        """The inner tables met so far, and whether each is part of the plant, whose keys can change in a run."""
        self.first_titles: dict[tuple[str, ...], str] = {}
        """The title under which each table of keys first stands."""

    def entry(self, title: str, table: type[Parameters], in_plant: bool) -> Iterator[str]:
        yield f"### {title}\n\n{description_of(table)}\n"
        rows = key_rows(table, in_plant)
        if rows and self.first_titles.setdefault(tuple(rows), title) != title:
            yield f"Its keys are those of {self.first_titles[tuple(rows)]}.\n"
        elif rows:
            yield "\n".join(["| Key | Value | Default | Meaning |", "|---|---|---|---|", *rows, ""])
        for field in table.model_fields.values():
            for inner in inner_tables(field.annotation):
                self.inner.setdefault(inner, in_plant)

    def unit(self, unit: type[Unit]) -> Iterator[str]:
        yield from self.entry(" or ".join(f"`{name}`" for name in (unit.type_name, *unit.aliases)), unit, True)
        for kind, ports in (("Inlets", unit.inlets), ("Outlets", unit.outlets)):
            if len(ports) > 1:
                yield f"{kind}: {', '.join(f'`{port}`' for port in ports)}.\n"
        if unit.readings:
            rows = [
                f"| `{name}` | {reading.unit} | {cell(reading.meaning)} |" for name, reading in unit.readings.items()
            ]
            yield "\n".join(["| Tag | Unit | Meaning |", "|---|---|---|", *rows, ""])

    def parts(self) -> Iterator[str]:
        yield HEAD
        yield "## Tables\n"
        tables: dict[str, type[Parameters]] = {
            "[run]": RunTable,
            "[components.NAME]": Component,
            "[reactions.NAME]": Reaction,
            "[[events]]": Event,
            "[[data]]": DataTable,
        }
        tables |= {f"[{name}]": import_module(f"pharmaflow.case.tables.{name}").TABLE for name in verb_tables()}
        for title, table in tables.items():
            yield from self.entry(f"`{title}`", table, False)
        for title, controllers in (("Units", False), ("Controllers", True)):
            yield f"## {title}\n"
            for name, unit in sorted(catalogue.types(controllers=controllers).items()):
                if name == unit.type_name and unit.is_built_in():
                    yield from self.unit(unit)
        yield "## Inner tables\n"
        done: set[type] = set()
        while inner := next((table for table in self.inner if table not in done), None):
            done.add(inner)
            yield from self.entry(inner.__name__, inner, self.inner[inner])


def reference() -> str:
    return "\n".join(Page().parts())


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(reference(), encoding="utf-8")
