"""What a study varies: one path or several together, and the changes to the case that a value makes."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np

from pharmaflow.case.settings import resolve_path
from pharmaflow.case.validation import CORE_KEYS, ValidatedCase
from pharmaflow.errors import InputError, Problem, collect_problems, quoted, suggest
from pharmaflow.parameters import REST, Measure, Parameters, flatten
from pharmaflow.quantities import Quantity, quantity, scale, show

Effect = Literal["set", "scale", "total"]
_EFFECTS: tuple[Effect, ...] = ("set", "scale", "total")


class VariableTable(Parameters):
    """A variable is named by its path, unless it lists several paths that it moves together."""

    set: tuple[str, ...] = ()
    """Paths that all take the value."""
    scale: tuple[str, ...] = ()
    """Paths that are multiplied by the value, as is each value that an event gives them."""
    total: tuple[str, ...] = ()
    """Paths that are scaled alike so that they add up to the value, such as all feeders' rates."""

    @property
    def effect(self) -> Effect:
        return next((effect for effect in _EFFECTS if getattr(self, effect)), "set")

    def check_parameters(self) -> Iterator[Problem]:
        if sum(bool(getattr(self, effect)) for effect in _EFFECTS) > 1:
            yield Problem("", "give only one of set, scale and total")
        paths = getattr(self, self.effect)
        for path in {path for path in paths if paths.count(path) > 1}:
            yield Problem(self.effect, f"lists {quoted(path)} twice")


@dataclass(frozen=True)
class Variable:
    name: str
    paths: tuple[str, ...]
    effect: Effect
    unit: str | None
    """None where the values are not numbers."""
    nominal: float | None = None
    """The value that leaves the case as it is, if there is one."""
    difference: bool = False
    whole: bool = False

    def show(self, value: Any, digits: int = 4) -> str:
        return str(value) if self.unit is None else show(value, self.unit, digits, difference=self.difference)

    def to_display_unit(self, values: Any) -> Any:
        """Convert SI values to the variable's unit. Text is returned as it is."""
        return values if self.unit is None else scale(self.unit).from_si(np.array(values), difference=self.difference)


class Setting(NamedTuple):
    """One value of a variable."""

    variable: Variable
    given: Any
    """The value as a case file could hold it."""
    value: Any
    """The value in SI, or as text."""


@dataclass(frozen=True, eq=False)
class Variant:
    """The case as one named scenario has it."""

    name: str | None
    changes: Mapping[str, Any]
    case: ValidatedCase

    @cached_property
    def _events(self) -> dict[str, dict[str, Any]]:
        """For each path, what events give it, by the path of each such value."""
        by_path: dict[str, dict[str, Any]] = {}
        for index, event in enumerate(self.case.scenario.all_events):
            for verb in ("set", "ramp") if event else ():
                for path, given in getattr(event, verb).items():
                    by_path.setdefault(path, {})[f"events.{index}.{verb}.{path}"] = given
        return by_path

    def event_paths(self, path: str) -> list[str]:
        """Return the paths of the values that events give to `path`."""
        return list(self._events.get(path, ()))

    def value_at(self, path: str) -> Any:
        """Return what the case has at a path, or None if it has nothing."""
        if leaf := self.case.scenario.plant.leaves.get(path):
            return leaf.value
        keys = resolve_path(self.case.table, path, CORE_KEYS)
        node: Any = self.case.table
        while keys and isinstance(node, Mapping | list):
            if isinstance(node, Mapping) and ".".join(keys) in (flat := flatten(node)):
                return flat[".".join(keys)]
            entries = node if isinstance(node, Mapping) else {str(index): item for index, item in enumerate(node)}
            node, keys = entries.get(keys[0]), keys[1:]
        return None if keys else node

    def number_at(self, path: str) -> Quantity | None:
        with collect_problems([]):
            return quantity(self.value_at(path))
        return None

    def changes_for(self, settings: Iterable[Sequence[Setting]]) -> dict[str, Any]:
        """Return the changes to the case that groups of settings make.

        A total counts the values of its own group and of earlier ones.
        """
        changes: dict[str, Any] = dict(self.changes)
        values: dict[str, Any] = {}
        factors: dict[str, float] = {}

        def current_value(path: str) -> Quantity:
            return quantity(values[path] if path in values else self.value_at(path))

        for group in settings:
            for variable, given, value in sorted(group, key=lambda setting: _EFFECTS.index(setting.variable.effect)):
                if variable.effect == "set":
                    values |= dict.fromkeys(variable.paths, given)
                    continue
                if variable.effect == "total":
                    if not (total := sum(current_value(path) * factors.get(path, 1.0) for path in variable.paths)):
                        raise InputError("its paths add up to zero, so they cannot be scaled", where=variable.name)
                    value /= total
                factors |= {path: factors.get(path, 1.0) * value for path in variable.paths}
        scaled = {}
        for path, factor in factors.items():
            for target, given in {path: current_value(path), **self._events.get(path, {})}.items():
                before = quantity(values.get(target, given))
                scaled[target] = Quantity(before * factor, before.unit)
        return changes | values | scaled


def _check_path(path: str, variant: Variant) -> None:
    """Refuse a path that the case cannot have, or that does not change the results."""
    leaves = variant.case.scenario.plant.leaves
    top = resolve_path(variant.case.table, path, CORE_KEYS)[0]
    if top in ("title", "outputs"):
        raise InputError(f"{quoted(path)} does not change the results")
    if path in leaves or variant.value_at(path) is not None:
        return
    # A key that the case lacks may still be valid, such as a feeder's noise.
    try:
        variant.case.changed({path: 1})
    except InputError as error:
        if any(cause.startswith(("unknown key", "no parameter", "no item")) for _, cause in error.problems):
            within = f" in the scenario {quoted(variant.name)}" if variant.name else ""
            known = [
                *leaves,
                *(event_path for leaf in leaves for event_path in variant.event_paths(leaf)),
                "run.duration",
            ]
            raise InputError(f"no parameter {quoted(path)}{within}{suggest(path, known)}") from None


def _unit_of(examples: Sequence[Any]) -> str | None:
    """Return the unit of the first number, or None if any value is a table, a list, a switch or "rest"."""
    if any(isinstance(given, Mapping | list | tuple | bool) or given == REST for given in examples):
        return None
    for given in examples:
        with collect_problems([]):
            return quantity(given).unit
    return None


def _nominal_values(paths: Sequence[str], effect: Effect, variant: Variant) -> list[float | None]:
    """Check the paths in one scenario, and return the values of the variable that leave them as they are."""
    for path in paths:
        _check_path(path, variant)
    numbers = [variant.number_at(path) for path in paths]
    for path, number in zip(paths, numbers, strict=True):
        if effect != "set" and (number is None or scale(number.unit).offset):
            raise InputError(f"{quoted(path)} has no number that can be scaled", where=effect)
    if effect == "scale":
        return [1.0]
    present = [number for number in numbers if number is not None]
    if len({number.dimension for number in present}) > 1:
        raise InputError("these paths have different dimensions", where=effect)
    return [sum(present)] if effect == "total" else list(numbers)


def _display_unit(examples: Sequence[Any], case_unit: str | None) -> str | None:
    """Return the unit of the given values, unless it has another dimension than the case's unit."""
    unit = _unit_of(examples) if examples else case_unit
    if case_unit is None or any(isinstance(given, Mapping | list | tuple) or given == REST for given in examples):
        return unit
    # With the case's unit, a value of the wrong dimension is later refused for its dimension.
    return unit if unit is not None and scale(unit).dimension == scale(case_unit).dimension else case_unit


def resolve_variable(name: str, table: VariableTable, examples: Sequence[Any], variants: Sequence[Variant]) -> Variable:
    """Check a variable against each scenario. `examples` are the values given for it, which decide its unit."""
    effect, paths = table.effect, getattr(table, table.effect) or (name,)
    nominals = [value for variant in variants for value in _nominal_values(paths, effect, variant)]
    nominal = None if len(set(nominals)) > 1 or nominals[0] is None else float(nominals[0])
    leaf, number = variants[0].case.scenario.plant.leaves.get(paths[0]), variants[0].number_at(paths[0])
    measure = leaf.kind if leaf and isinstance(leaf.kind, Measure) and effect == "set" else Measure(None)
    is_text = leaf is not None and leaf.value is not None and not isinstance(leaf.kind, Measure) and leaf.value != REST
    if is_text or paths[0].endswith((".lot", ".file")):
        unit = None
    elif effect == "scale":
        unit = _display_unit(examples, "%")
    else:
        unit = _display_unit(examples, measure.unit if number is None else number.unit)
    return Variable(name, paths, effect, unit, nominal, measure.difference, measure.whole)


def _as_text(given: Any) -> str:
    if isinstance(given, Mapping):
        return ", ".join(f"{key} = {_as_text(value)}" for key, value in given.items())
    if isinstance(given, list | tuple):
        return ", ".join(map(_as_text, given))
    return show(given, given.unit, 8) if isinstance(given, Quantity) else str(given)


class Axis(VariableTable):
    """The values that one variable takes on a grid. A plain list stands for `values`."""

    values: tuple[Any, ...] = ()
    """Each value."""
    min: Any = None
    """In place of `values`: the first of `count` evenly spaced ones."""
    max: Any = None
    """The last of them."""
    count: Annotated[Quantity, Measure("", least=2, most=100_000, whole=True)] | None = None
    """How many there are."""

    def check_parameters(self) -> Iterator[Problem]:
        yield from super().check_parameters()
        ranged = [given is not None for given in (self.min, self.max, self.count)]
        if any(ranged) if self.values else not all(ranged):
            yield Problem("", "give either a list of values, or min, max and count")

    def settings(self, name: str, variants: Sequence[Variant]) -> list[Setting]:
        examples = self.values or (self.min, self.max)
        variable = resolve_variable(name, self, examples, variants)
        if variable.unit is None:
            if not self.values or variable.effect != "set":
                raise InputError("needs numbers with units here")
            settings = [Setting(variable, given, _as_text(given)) for given in self.values]
        else:
            numbers = [quantity(given, variable.unit, difference=variable.difference) for given in examples]
            if not self.values:
                spaced = np.linspace(numbers[0], numbers[1], int(self.count or 0)).tolist()
                numbers = [Quantity(number, variable.unit) for number in spaced]
            settings = [Setting(variable, number, float(number)) for number in numbers]
        seen = set()
        for setting in settings:
            if setting.value in seen:
                raise InputError(f"has the value {quoted(variable.show(setting.value))} twice")
            seen.add(setting.value)
        return settings
