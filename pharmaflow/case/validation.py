"""A case file's table, validated into the case that every verb starts from."""

import os
import pkgutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

from pharmaflow.case import files, tables
from pharmaflow.case.catalogue import load_plugin
from pharmaflow.case.data import LoggedInput, Measurement, Records, read_records
from pharmaflow.case.files import Origin
from pharmaflow.case.logs import freeze_warnings
from pharmaflow.case.plant import get_section, read_events, read_plant
from pharmaflow.case.python_values import to_case_value
from pharmaflow.case.settings import apply_changes
from pharmaflow.errors import InputError, Problem, collect_problems, errors_in_source, quoted, suggest
from pharmaflow.flowsheet import limits
from pharmaflow.flowsheet.conditional_events import with_event_block
from pharmaflow.flowsheet.operating_state import BEFORE_THE_START, UNKNOWN_START, stated_rates
from pharmaflow.flowsheet.plant import Plant
from pharmaflow.flowsheet.scenario import Scenario, Start
from pharmaflow.flowsheet.shared_structure import shares_tags, with_structure_of
from pharmaflow.flowsheet.signals import Array, snap
from pharmaflow.flowsheet.solve.routes import Route
from pharmaflow.flowsheet.solve.steady_flows import with_steady_flows
from pharmaflow.flowsheet.unit import TransportUnit
from pharmaflow.parameters import Measure, Parameters, flatten
from pharmaflow.quantities import Quantity, scale, show_time

CORE_KEYS = ("title", "run", "components", "reactions", "units", "controllers", "events", "data", "outputs")
_Length = Annotated[Quantity, Measure("s", least=limits.SHORTEST_STEP, most=limits.DURATION)]


class RunTable(Parameters):
    """How long to simulate, and how."""

    duration: _Length | None = None
    """The length of the run. With data, it defaults to their span."""
    step: _Length | None = None
    """The time between rows of results; it does not affect accuracy. With data, the fastest input's period."""
    start: Start = "steady"
    """Whether the plant starts at the steady state of its first values, or empty."""
    route: Route = "auto"
    """How to solve. "auto" convolves wherever that applies, and otherwise integrates."""


@cache
def verb_tables() -> tuple[str, ...]:
    return tuple(module.name for module in pkgutil.iter_modules(tables.__path__))


def keys_of_table(name: str) -> list[str]:
    """Return the keys of `[run]`, or of a verb's table."""
    return list((RunTable if name == "run" else import_module(f"{tables.__name__}.{name}").TABLE).model_fields)


@dataclass(frozen=True, eq=False)
class ValidatedCase:
    origin: Origin
    table: Mapping[str, Any]
    """The case as TOML gives it, with `changes` made."""
    changes: Mapping[str, Any]
    title: str
    scenario: Scenario
    route: Route
    given_outputs: Mapping[str, str]
    records: Records
    logs: Mapping[str, LoggedInput]
    measurements: Sequence[Measurement]
    _verb_tables: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def outputs(self) -> Mapping[str, str]:
        """Return the unit of each column of the results."""
        scenario = self.scenario
        default_tags = [tag for tag, reading in scenario.readings.items() if reading.default]
        default_tags += [*scenario.drivers, *scenario.inputs, *(measurement.tag for measurement in self.measurements)]
        return self.given_outputs or {tag: scenario.reading(tag).unit for tag in default_tags}

    @property
    def hashes(self) -> dict[str, str]:
        hashes = dict(self.origin.hashes)
        for table, export in zip(self.records.tables, self.records.exports, strict=True):
            if hashes.setdefault(Path(table.file).name, export.sha256) != export.sha256:
                hashes[table.file] = export.sha256
        return hashes

    def hashes_with(self, variants: Iterable[tuple[str, "ValidatedCase"]]) -> dict[str, str]:
        """Return the files' hashes together with those of named variants, which may read other files."""
        hashes = self.hashes
        for variant, case in variants:
            for name, digest in case.hashes.items():
                hashes[name if hashes.get(name, digest) == digest else f"{name} ({variant})"] = digest
        return hashes

    @property
    def warnings(self) -> list[str]:
        """Return what was assumed about the files."""
        warnings = [*self.origin.warnings, *(warning for export in self.records.exports for warning in export.warnings)]
        for path, log in self.logs.items():
            warnings += log.warnings
            last = log.series.time[-1]
            tolerated = max(5 * (log.series.period or 0), self.scenario.duration / 100)
            if log.signal and self.scenario.duration - last > tolerated:
                warnings.append(
                    f"{quoted(log.series.name)} ends at {show_time(last)}; {path} holds its value from then on."
                )
        return list(dict.fromkeys([*warnings, *freeze_warnings(self.logs)]))

    def changed(self, changes: Mapping[str, Any]) -> "ValidatedCase":
        """Return a validated copy. A value is anything that a case file could hold, or a `Quantity`; None removes a
        key.
        """
        return validate_case(self.table, self.origin, changes, earlier=self.changes)

    def verb_table(self, name: str) -> Any:
        """Return the validated `[estimate]`, `[study]` or the like; None if the case has none."""
        if name in self.table and name not in self._verb_tables:
            with errors_in_source(self.origin.name):
                try:
                    self._verb_tables[name] = import_module(f"{tables.__name__}.{name}").read(self.table[name], self)
                except InputError as error:
                    raise error if error.source else InputError(error.under(name)) from None
        return self._verb_tables.get(name)

    def checked(self) -> "ValidatedCase":
        """Validate the verbs' tables too, and return this case."""
        problems: list[Problem] = []
        for name in verb_tables():
            try:
                self.verb_table(name)
            except InputError as error:
                if error.source != self.origin.name:
                    raise
                problems += error.problems
        if problems:
            raise InputError(problems, source=self.origin.name)
        return self


def _default_step(records: Records, logs: Mapping[str, LoggedInput]) -> float | None:
    """Return the period of the fastest logged input or, if there is none, of the fastest tag."""
    resampled = {f"data.{index}.": table.resample for index, table in enumerate(records.tables)}
    signals = [log for log in logs.values() if log.signal]
    input_periods = [resampled[log.where.partition("inputs")[0]] or log.series.period for log in signals]
    periods = [float(period) for period in input_periods if period]
    periods = periods or [tag.period for export in records.exports for tag in export.tags.values() if tag.period]
    return float(f"{min(periods):.6g}") if periods else None


def _read_run(
    table: Mapping[str, Any], records: Records, logs: Mapping[str, LoggedInput]
) -> tuple[RunTable, float, float]:
    """Read `[run]`, and return it with the duration and the step, which the data may supply."""
    run = RunTable.read(table.get("run", {}))
    duration, step = run.duration or records.span(), run.step or _default_step(records, logs)
    if not (duration and step):
        raise InputError(
            Problem(key, f'is missing; give one such as {key} = "{example}"')
            for key, value, example in (("duration", duration, "30 min"), ("step", step, "1 s"))
            if not value
        )
    if step > duration:
        raise InputError(f"is longer than the run's {show_time(duration)}", where="step")
    if duration / step > limits.OUTPUT_POINTS:
        cause = f"gives {duration / step:,.0f} output points; the limit is {limits.OUTPUT_POINTS:,}. Lengthen the step"
        raise InputError(cause, where="step")
    return run, float(snap(duration)), float(step)


def _refuse_misspelling(tag: str, plant: Plant) -> None:
    """While a case has other mistakes, a unit's tags are not all known, but a near miss of a usual one is."""
    name, _, key = tag.partition(".")
    common_keys = ["flow", "fraction", "holdup", "temperature", *plant.units[name].readings]
    first = key.partition(".")[0]
    if (
        tag not in plant.leaves
        and first not in common_keys
        and (close := get_close_matches(first, common_keys, 1, 0.8))
    ):
        raise InputError(f"no tag {quoted(tag)}; did you mean {quoted(f'{name}.{key.replace(first, close[0], 1)}')}?")


def _read_outputs(
    given: Mapping[str, Any], scenario: Scenario, plant_is_valid: bool, problems: list[Problem]
) -> dict[str, str]:
    outputs = flatten(given)
    for tag, unit in outputs.items():
        with collect_problems(problems, f"outputs.{quoted(tag)}"):
            if not isinstance(unit, str):
                raise InputError(f'expected a unit in quotes, such as "kg/h", not {quoted(unit)}')
            scale(unit)
            if plant_is_valid:
                scenario.require_unit(tag, unit)
                continue
            name = tag.partition(".")[0]
            if name not in (names := [*scenario.plant.units, *scenario.plant.unread, "components", "reactions"]):
                raise InputError(f"no unit {quoted(name)}{suggest(name, names)}")
            if name in scenario.plant.units:
                _refuse_misspelling(tag, scenario.plant)
    return outputs


def _with_first_logged_values(logs: Mapping[str, LoggedInput], plant: Plant, problems: list[Problem]) -> Plant:
    first_values: dict[str, dict[str, Any]] = {}
    for path, log in logs.items():
        name, key = plant.split_path(path)
        first_values.setdefault(name, {})[key] = log.first
    for name, values in first_values.items():
        with collect_problems(problems, plant.key(name)):
            plant = plant.with_table(name, plant.tables[name].changed(values))
    return plant


def _replays_journal(logs: Mapping[str, LoggedInput]) -> bool:
    return any(log.series.is_from_journal for log in logs.values())


def log_outages(logs: Mapping[str, LoggedInput], duration: float) -> dict[str, Array]:
    outages = {path: periods for path, log in logs.items() if len(periods := log.outages(duration))}
    return outages | ({UNKNOWN_START: BEFORE_THE_START} if _replays_journal(logs) else {})


def _unknown_keys(table: Mapping[str, Any], keys: Sequence[str]) -> list[Problem]:
    choices = (*keys, "extends")
    return [Problem(key, f"unknown key {quoted(key)}{suggest(key, choices)}") for key in table if key not in keys]


def _late_inputs(logs: Mapping[str, LoggedInput], duration: float) -> Iterator[Problem]:
    """Yield a problem for each logged input whose first good sample comes after the end of the run."""
    for log in logs.values():
        if (first := log.series.time[log.series.good][0]) > duration:
            cause = f"{quoted(log.series.name)} starts at {show_time(first)}, outside the run of {show_time(duration)}"
            yield Problem(log.where, cause)


def validate_case(
    table: Mapping[str, Any],
    origin: Origin,
    changes: Mapping[str, Any],
    earlier: Mapping[str, Any] | None = None,
    like: ValidatedCase | None = None,
) -> ValidatedCase:
    """Validate a case, and list all of its mistakes at once. It is quicker if only numbers differ from `like`."""
    keys = (*CORE_KEYS, *verb_tables())
    with errors_in_source(origin.name):
        changes = to_case_value(changes, origin.frames)
        table = apply_changes(table, changes, keys)
        problems = _unknown_keys(table, keys)
        title = table["title"] if "title" in table else Path(origin.name).stem
        if not isinstance(title, str):
            problems.append(Problem("title", "expected text in quotes"))
        plant, events = read_plant(table, problems), read_events(table, problems)
        plant = with_event_block(plant, events, problems)
        before_data = len(problems)
        data = get_section(table, "data", list, problems)
        records = read_records(data, plant, origin, problems) if data else Records()
        logs = records.logs(plant, problems)
        problems += [
            Problem(path, "is driven by a logged input, so a new value has no effect")
            for path in changes
            if path in logs
        ]
        data_is_faulty = len(problems) > before_data
        # These stand in if [run] is invalid, so that the rest of the case can still be checked.
        run, duration, step = RunTable(), 1.0, 1.0
        with collect_problems([] if data_is_faulty else problems, "run"):
            run, duration, step = _read_run(table, records, logs)
        timing_is_valid = len(problems) == before_data
        if timing_is_valid:
            problems += _late_inputs(logs, duration)
        scenario = Scenario(
            _with_first_logged_values(logs, plant, problems),
            duration,
            run.start,
            [None if event and event.when else event for event in events],
            {path: log.signal for path, log in logs.items() if log.signal},
            {path: log.labels for path, log in logs.items() if not log.signal},
            step,
            conditional_events={index: event for index, event in enumerate(events) if event and event.when},
            outages=log_outages(logs, duration),
            running_rates=stated_rates(plant) if _replays_journal(logs) else {},
        )
        scenario = with_structure_of(like.scenario, scenario) if like and not problems else scenario
        scenario_problems = list(scenario.check())
        problems += scenario_problems
        plant_is_valid = scenario.is_whole and not any(
            where.startswith(("units", "controllers")) for where, _ in scenario_problems
        )
        if like and shares_tags(scenario, like.scenario) and table.get("outputs") is like.table.get("outputs"):
            outputs = like.given_outputs
        else:
            outputs = _read_outputs(get_section(table, "outputs", dict, problems), scenario, plant_is_valid, problems)
        measurements = records.measurements(scenario, problems) if plant_is_valid and timing_is_valid else []
        if problems:
            raise InputError(problems)
        if any(isinstance(unit, TransportUnit) and unit.shape_follows_flow() for unit in plant.units.values()):
            scenario = with_steady_flows(scenario)
        changes = {**(earlier or {}), **changes}
        return ValidatedCase(origin, table, changes, title, scenario, run.route, outputs, records, logs, measurements)


def load(
    name: str | os.PathLike[str], changes: Mapping[str, Any], plugins: Iterable[str | os.PathLike[str]] = ()
) -> ValidatedCase:
    paths = tuple(map(Path, plugins))
    hashes = {path.name: load_plugin(path) for path in paths}
    table, origin = files.read(files.locate(os.fspath(name)), os.fspath(name))
    origin = replace(origin, hashes={**origin.hashes, **hashes}, plugins=tuple(path.resolve() for path in paths))
    return validate_case(table, origin, changes).checked()
