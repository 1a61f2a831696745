"""`vary."path" = { min, max }`: the numbers that a fit or an optimiser may move."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pharmaflow.errors import InputError, Problem, collect_problems, quoted, suggest
from pharmaflow.parameters import Leaf, Measure, Parameters
from pharmaflow.quantities import Quantity, quantity, show

if TYPE_CHECKING:
    from pharmaflow.case.validation import ValidatedCase

CaseValue: TypeAlias = Any
"""A value as the case file gives it, before it is checked."""

EXAMPLE = 'vary."blender.rtd.mean" = { min = "30 s", max = "300 s" }'
LOG_SCALE_RATIO = 100.0
"""Positive bounds this many times apart are searched in the logarithm."""
OPEN_BOUND_MARGIN = 1e-6
"""How far a bound keeps from a limit that the parameter may not reach, as a share of the range or the case's value."""


class Bounds(Parameters):
    """The range in which one parameter is sought."""

    min: CaseValue
    """The lowest value, with its unit."""
    max: CaseValue
    """The highest value, with its unit."""


@dataclass(frozen=True)
class Variable:
    """One number to find. Values are in SI."""

    path: str
    unit: str
    low: float
    high: float
    given: float | None = None
    """The case's own value, if it has one."""
    difference: bool = False

    @property
    def logarithmic(self) -> bool:
        return self.low > 0 and self.high / self.low >= LOG_SCALE_RATIO

    @property
    def first(self) -> float:
        """The case's own value, brought within the bounds; without one, their middle."""
        if self.given is None:
            return math.sqrt(self.low * self.high) if self.logarithmic else (self.low + self.high) / 2
        return min(max(self.given, self.low), self.high)

    def scale_at(self, value: float, least: float | None = None) -> float:
        """A change that would matter near this value: its own size, unless it is near zero.

        `least` is the scale near zero. Without it, the case's own value stands in, or else a twentieth of the range.
        """
        width = self.high - self.low
        least = min(least or abs(self.given or math.inf), width / 20)
        return value if self.logarithmic else min(width, max(abs(value), least))

    @property
    def scale(self) -> float:
        return self.scale_at(self.first)

    def bound_at(self, value: float, scale: float | None = None) -> str | None:
        """The key of the bound at which the value sits, if any."""
        tolerance = 1e-4 * (scale or self.scale_at(value))
        return "min" if value - self.low <= tolerance else "max" if self.high - value <= tolerance else None

    def show(self, value: float, digits: int = 4) -> str:
        return show(value, self.unit, digits, difference=self.difference)

    def warnings(self) -> list[str]:
        if self.given is None or self.given == self.first:
            return []
        return [
            f"{self.path} is {self.show(self.given)}, outside its bounds; the search starts at {self.show(self.first)}."
        ]


def by_path(given: CaseValue, prefix: str = "") -> CaseValue:
    """Flatten nested tables to whole paths, since TOML nests `vary.api.rate = {…}` unless the path is quoted."""
    if not isinstance(given, Mapping):
        return given
    flat: dict[str, CaseValue] = {}
    for key, value in given.items():
        nested = isinstance(value, Mapping) and value and all(isinstance(item, Mapping) for item in value.values())
        flat |= by_path(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def _parameters_by_path(case: "ValidatedCase") -> dict[str, Leaf]:
    scenario = case.scenario
    leaves = {**scenario.plant.leaves, "run.duration": Leaf(Quantity(scenario.duration, "s"), Measure("s", above=0))}
    for index, event in enumerate(scenario.all_events):
        for key, leaf in event.leaves().items() if event else ():
            verb, _, target = key.partition(".")
            if verb in ("set", "ramp") and isinstance(kind := leaves.get(target, leaf).kind, Measure):
                leaf = Leaf(kind.read(leaf.value), kind)
            leaves[f"events.{index}.{key}"] = leaf
    return leaves


def number_at(case: "ValidatedCase", path: str, trials: Sequence[object] = ()) -> tuple[Quantity | None, Measure]:
    """The value at a path, if it has one, and its declaration.

    A key of a table that the case lacks, such as `initial`, comes to light by giving it one of `trials`.
    """
    if path in case.logs:
        raise InputError("is driven by a logged input, so it cannot be varied")
    leaves = _parameters_by_path(case)
    leaf, last_error = leaves.get(path), None
    if leaf is None and any(other.startswith(f"{path}.") for other in leaves):
        raise InputError(f"{quoted(path)} is a table; name one of its numbers")
    for trial in trials if leaf is None else ():
        try:
            if found := _parameters_by_path(case.changed({path: trial})).get(path):
                leaf = Leaf(None, found.kind)
                break
        except InputError as error:
            last_error = error.problems[0].cause
    if leaf is None:
        if last_error and any(path.startswith(f"{other}.") and leaves[other].value is None for other in leaves):
            raise InputError(last_error)
        numbers = [other for other, found in leaves.items() if isinstance(found.kind, Measure)]
        raise InputError(f"no parameter {quoted(path)}{suggest(path, numbers)}")
    if not isinstance(leaf.kind, Measure):
        raise InputError(f"{quoted(path)} is not a number, so it cannot be varied")
    return leaf.value, leaf.kind


def _clip_to_valid_range(low: float, high: float, kind: Measure, given: float | None) -> tuple[float, float]:
    """Narrow the user's bounds to the values that the parameter's declaration allows."""
    margin = OPEN_BOUND_MARGIN * (high - low)
    if kind.least is not None:
        low = max(low, kind.least)
    if kind.above is not None and low <= kind.above:
        low = kind.above + min(margin, OPEN_BOUND_MARGIN * (math.inf if given is None else given - kind.above))
    if kind.most is not None:
        high = min(high, kind.most)
    if kind.below is not None and high >= kind.below:
        high = kind.below - margin
    return low, high


def read_variable(path: str, bounds: Bounds, case: "ValidatedCase") -> Variable:
    given, kind = number_at(case, path, (bounds.min, bounds.max))
    if kind.whole:
        raise InputError("takes only whole numbers, which a search cannot vary; compare them in a study's grid")
    expected_unit = kind.unit if given is None else given.unit
    problems: list[Problem] = []
    ends: list[Quantity] = []
    for key, end in (("min", bounds.min), ("max", bounds.max)):
        with collect_problems(problems, key):
            ends.append(
                quantity(
                    end, ends[0].unit if ends and expected_unit is None else expected_unit, difference=kind.difference
                )
            )
    if problems:
        raise InputError(problems)
    unit = ends[1].unit if given is None else given.unit
    if ends[0] >= ends[1]:
        raise InputError(f"min, {quoted(bounds.min)}, must be below max, {quoted(bounds.max)}")
    low, high = _clip_to_valid_range(float(ends[0]), float(ends[1]), kind, given)
    if low >= high:
        broken = kind.broken_bound((ends[0] + ends[1]) / 2, unit)
        raise InputError(f"leaves no room to vary: the parameter {broken}")
    variable = Variable(path, unit, low, high, None if given is None else float(given), kind.difference)
    if given is None:
        _check_settable(variable, case)
    return variable


def _check_settable(variable: Variable, case: "ValidatedCase") -> None:
    """Refuse an absent key that the case's other keys rule out, as `n` rules out `sd`."""
    problems = []
    for value in (variable.first, *np.linspace(variable.low, variable.high, 9)):
        try:
            case.changed({variable.path: Quantity(value, variable.unit)})
        except InputError as error:
            problems.append(error.problems[0])
        else:
            return
    raise InputError(f"has no value in the case, and cannot take one: {': '.join(filter(None, problems[0]))}")


def read_variables(given: object, case: "ValidatedCase") -> list[Variable]:
    """Read a `vary` table. Its problems are located under "vary"."""
    if not (isinstance(given, Mapping) and given):
        raise InputError(f"name at least one parameter, such as {EXAMPLE}", where="vary")
    problems: list[Problem] = []
    variables = []
    for path, table in by_path(given).items():
        with collect_problems(problems, f"vary.{quoted(path)}"):
            variables.append(read_variable(path, Bounds.read(table), case))
    if problems:
        raise InputError(problems)
    return variables


def changes(variables: Sequence[Variable], values: ArrayLike) -> dict[str, Quantity]:
    return {
        variable.path: Quantity(value, variable.unit)
        for variable, value in zip(variables, np.asarray(values), strict=True)
    }


def with_values(case: "ValidatedCase", variables: Sequence[Variable], values: ArrayLike) -> "ValidatedCase":
    """The case at these values. An invalid corner of the bounds is an InputError."""
    return case.changed(changes(variables, values))
