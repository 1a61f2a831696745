"""Lists the public surface: all that a program or a case file written against a release can rely on.

`python tools/surface.py` adds what is new to tests/promised.txt. It never removes a line.

Names, arguments, flags and case keys are read from the code. The options of a verb, and the files, columns and summary
keys that it gives, are found by calling it, so they do not depend on how the verb is written.
"""

import inspect
import tempfile
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer

import pharmaflow as pf
from pharmaflow import historian
from pharmaflow.case import catalogue
from pharmaflow.case.columns import DataTable
from pharmaflow.case.files import EXAMPLES, example_names
from pharmaflow.case.validation import CORE_KEYS, RunTable, verb_tables
from pharmaflow.cli.main import app
from pharmaflow.flowsheet import Unit
from pharmaflow.flowsheet.events import Event
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.plant import Component
from pharmaflow.flowsheet.reactions import Reaction
from pharmaflow.flowsheet.streams import Stream
from pharmaflow.parameters import Parameters

PROMISED = Path(__file__).parents[1] / "tests" / "promised.txt"
RELEASED = PROMISED.with_name("released")

PACKAGES = ("pharmaflow", "pharmaflow.flowsheet", "pharmaflow.historian", "pharmaflow.rtd")
WITH_MEMBERS = ("Case", "Flowsheet", "Result", "Simulator", "RTD", "Export", "Series")
"""The exported classes whose public members are all promised."""
NOT_CONSTRUCTED = ("Case", "Result", "Simulator", "Export", "Series", "InputError", "SolverError")
"""The exported classes that users receive and do not make."""

# What docs/own-unit.md promises to the author of a unit. The other members of these classes are internal.
OWN_UNIT = {
    "Unit": (Unit, "type_name inlets outlets readings has_holdup build carries drives"),
    "stream": (Stream, "keys mass_keys get total component fraction temperature"),
    "sheet": (
        UnitBuilder,
        "time now elapsed inlet outlet send holds feeds makes removes report integral require warn_unless "
        "start initially held every when takes_pulses read drive",
    ),
}


# Names and arguments


def _arguments(name: str, function: Callable[..., Any]) -> Iterator[str]:
    """Each keyword and position that a call can use. The name of `*args` or `**options` is no part of a call."""
    parameters = [one for one in inspect.signature(function).parameters.values() if one.name != "self"]
    for position, one in enumerate(parameters):
        if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY):
            yield f"{name}({one.name})"
        if one.kind is one.POSITIONAL_OR_KEYWORD:
            yield f"{name}({one.name}) in position {position}"
        if one.kind is one.VAR_POSITIONAL:
            yield f"{name}(*) from position {position}"


def _member_names(owner: type) -> set[str]:
    fields = (name for base in owner.__mro__ for name in inspect.get_annotations(base))
    return {name for name in (*dir(owner), *fields) if not name.startswith("_")}


def _members(prefix: str, owner: type, names: Iterable[str]) -> Iterator[str]:
    for name in _member_names(owner).intersection(names):
        yield f"{prefix}.{name}"
        if inspect.isfunction(member := getattr(owner, name, None)):
            yield from _arguments(f"{prefix}.{name}", member)


def _exports() -> Iterator[str]:
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            export, path = getattr(package, name), f"{package.__name__}.{name}"
            yield path
            # The arguments of a unit are its keys in a case.
            is_table = isinstance(export, type) and issubclass(export, Parameters)
            if not is_table and name not in NOT_CONSTRUCTED:
                yield from _arguments(path, export)
            if name in WITH_MEMBERS:
                yield from _members(path, export, _member_names(export))
    for prefix, (owner, names) in OWN_UNIT.items():
        yield from _members(prefix, owner, names.split())


def _flags(name: str, command: Any) -> Iterator[str]:
    yield name
    yield from (f"{name} {flag}" for option in command.params for flag in option.opts if flag.startswith("-"))
    for verb, inner in getattr(command, "commands", {}).items():
        yield from _flags(f"{name} {verb}", inner)


# The case file


def _keys(path: str, annotation: Any, enclosing: tuple[type, ...] = ()) -> Iterator[str]:
    """The keys and the choices under a path. `*` stands for a name that the user chooses."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        yield from (f"key {path} = {choice}" for choice in arguments)
    elif isinstance(origin, type) and issubclass(origin, Mapping):
        yield from _keys(f"{path}.*", arguments[1], enclosing)
    elif origin:
        for argument in arguments:
            yield from _keys(path, argument, enclosing)
    elif isinstance(annotation, type) and issubclass(annotation, Parameters) and annotation not in enclosing:
        for key, field in annotation.model_fields.items():
            yield f"key {path}.{key}"
            yield from _keys(f"{path}.{key}", field.annotation, (*enclosing, annotation))


def _case_file() -> Iterator[str]:
    yield from (f"key {key}" for key in (*CORE_KEYS, *verb_tables()))
    tables = {"run": RunTable, "components.*": Component, "reactions.*": Reaction, "events": Event, "data": DataTable}
    tables |= {name: import_module(f"pharmaflow.case.tables.{name}").TABLE for name in verb_tables()}
    for section in ("units", "controllers"):
        for name, kind in catalogue.types(controllers=section == "controllers").items():
            if kind.is_built_in():
                tables[f"{section}.<{name}>"] = kind
                yield from (f"port <{name}>.{port}" for port in (*kind.inlets, *kind.outlets))
                yield from (f"tag <{name}>.{tag} [{reading.unit}]" for tag, reading in kind.readings.items())
    for path, table in tables.items():
        yield from _keys(path, table)
    yield from (f"example {name}" for name in example_names())


def declared() -> set[str]:
    """The part of the surface that can be read from the code."""
    return {*_exports(), *_flags("pharmaflow", typer.main.get_command(app)), *_case_file()}


# The verbs


def _summary_keys(path: str, value: Any) -> Iterator[str]:
    """The paths to the values of a summary. Those under `inputs` are the names of the user's files."""
    if isinstance(value, dict) and value and path != ".inputs":
        for key, inner in value.items():
            yield from _summary_keys(f"{path}.{key}", inner)
    elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
        for item in value:
            yield from _summary_keys(f"{path}[]", item)
    else:
        yield path.removeprefix(".")


def _call(verb: Callable[..., Any], *arguments: Any, **options: Any) -> Iterator[str]:
    """Call a verb, and list the options that it took and what it gave."""
    name = verb.__name__
    result = verb(*arguments, **options)
    yield from (f"option {name}({option})" for option in options)
    if not isinstance(result, pf.Result):
        return
    with tempfile.TemporaryDirectory() as folder:
        yield from (f"output {name} {file.name}" for file in result.save(folder).parent.iterdir())
    for file, table in result.tables.items():
        yield from (f"output {name} {file}: {column}" for column in table.columns)
    yield from (f"output {name} summary.json: {key}" for key in _summary_keys("", result.summary))


def _line(**changes: Any) -> Any:
    return pf.load(RELEASED / "line.toml", set=changes)


def _run() -> Iterator[str]:
    yield from _call(_line().check)
    yield from _call(_line().run, route="integrate")
    for example in ("diversion", "pilot-plant-oalc"):
        yield from _call(pf.load(example).run)
    yield from _call(pf.load("blend-smith", set={"events": [], "run.duration": "1 min"}).run)


def _tags() -> Iterator[str]:
    for example in ("end-to-end", "blend-smith", "pilot-plant-pi-alc"):
        yield from (f"tag {example}: {tag}" for tag in pf.load(example).tags)


def _compare() -> Iterator[str]:
    cases, tag = (_line(), _line(title="Slower", **{"blender.rtd.mean": "60 s"})), "blender.fraction.api"
    yield from _call(pf.compare, *cases, tags=[tag], metrics=[f"{tag}.max"], start="10 s", end="3 min")


def _estimate() -> Iterator[str]:
    yield from _call(_line().estimate, route="auto", profile=True)


def _optimise() -> Iterator[str]:
    yield from _call(_line().optimise, route="auto", trade_off=True)


def _study() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        yield from _call(_line().study, route="auto", out=folder, workers=1, scheduler=None)
    yield from _call(_line(**{"study.sensitivity": True, "study.samples": 8, "study.grid": None}).study)


def _trace() -> Iterator[str]:
    trace = pf.load("lots").trace
    yield from _call(trace)
    yield from _call(trace, lot="API-042", share="1 %", at="gate")
    yield from _call(trace, feeder="api", fed_from="10 min", fed_until="20 min")
    yield from _call(trace, made_at="50 min", made_until="60 min")


def _show_rtd() -> Iterator[str]:
    limits = {"lower": "95 %", "upper": "105 %", "upset": "30 %", "batch": "15 min"}
    yield from _call(_line().show_rtd, at="blender", component="api", **limits)


def _fit_campaign() -> Iterator[str]:
    tests = tomllib.loads((EXAMPLES / "pulse-campaign.toml").read_text(encoding="utf-8"))["campaign"]["tests"]
    changes = {"campaign.units": ["blender2"], "campaign.tests": tests[0:12:2]}
    yield from _call(pf.load("pulse-campaign", set=changes).fit_campaign)


# An option that does not suit the file is given as None, which every verb takes to mean that it is left out.
_TABLE_OPTIONS = {"sheet": None, "header_row": 1, "separator": ",", "decimal": ".", "encoding": "utf-8"}
_READ_OPTIONS = {
    **_TABLE_OPTIONS,
    "time": "time",
    "time_unit": "s",
    "layout": "wide",
    "bad_values": [-9999],
    "repeats": "last",
    "resample": "10 s",
    "resample_by": "hold",
    **dict.fromkeys(["period", "time_zone", "date_order", "text", "good_quality"]),
}


def _read() -> Iterator[str]:
    for read in (pf.read, historian.read):
        yield from _call(read, RELEASED / "step.csv", **_READ_OPTIONS)


def _fit_rtd() -> Iterator[str]:
    test = {"signal": "NIR", "inlet": None, "start": "20 s", "end": "4 min", "test": "step"}
    yield from _call(pf.fit_rtd, RELEASED / "step.csv", model="tanks", baseline="constant", **test, **_READ_OPTIONS)


def _fit_law() -> Iterator[str]:
    fit_law = partial(_call, pf.fit_law, RELEASED / "means.csv")
    columns = {name: name for name in ("flow", "speed", "mean", "error")}
    yield from fit_law(law="flow-speed", power=None, weights=None, **columns, **_TABLE_OPTIONS)


def called() -> set[str]:
    """The part of the surface that shows only when the verbs are called."""
    probes = (_run, _tags, _compare, _estimate, _optimise, _study, _trace)
    probes += (_show_rtd, _fit_campaign, _read, _fit_rtd, _fit_law)
    return {line for probe in probes for line in probe()}


def is_called(line: str) -> bool:
    """Whether a line of the list comes from `called`."""
    return line.startswith(("option ", "output ", "tag ")) and not line.startswith("tag <")


def promised() -> set[str]:
    return set(PROMISED.read_text(encoding="utf-8").splitlines())


if __name__ == "__main__":
    PROMISED.write_text("\n".join(sorted(promised() | declared() | called())) + "\n", encoding="utf-8")
