"""`[optimise]`: the objective, the decision variables and the constraints."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator

from pharmaflow.case.vary import Bounds, Variable, by_path, read_variable, read_variables
from pharmaflow.errors import InputError, Problem, collect_problems, quoted, suggest
from pharmaflow.flowsheet.events import Changes
from pharmaflow.flowsheet.schedule import changeable
from pharmaflow.parameters import Instant, Measure, Parameters, flatten
from pharmaflow.quantities import Quantity, quantity, show_time

if TYPE_CHECKING:
    from pharmaflow.case.validation import ValidatedCase

MOST_DECISIONS = 100
NO_TAGS = ("events.", "run.")
"""Such numbers can be an objective only if they are varied."""
_SPELLINGS = {"minimize": "minimise", "maximize": "maximise"}


class Period(Parameters):
    """A part of the run."""

    start: Instant | None = None
    """When it begins; by default, with the run."""
    end: Instant | None = None
    """When it ends; by default, with the run."""

    def check_parameters(self) -> Iterator[Problem]:
        if self.end is not None and self.end <= (self.start or 0):
            yield Problem("end", "must come after start")

    def require_within(self, duration: float) -> None:
        if (self.start or 0) >= duration or (self.end or 0) > duration:
            key = "start" if (self.start or 0) >= duration else "end"
            raise InputError(f"is not within the run of {show_time(duration)}", where=key)


class Limits(Period):
    """The range in which a metric must end up, or in which a tag must stay at every instant of a period."""

    min: Any = None
    """The lowest value allowed, with its unit."""
    max: Any = None
    """The highest value allowed, with its unit."""

    def check_parameters(self) -> Iterator[Problem]:
        yield from super().check_parameters()
        problems: list[Problem] = []
        ends = []
        for key, given in self.given().items():
            with collect_problems(problems, key):
                ends.append(quantity(given))
        yield from problems
        if not self.given():
            yield Problem("", "give min, max or both")
        elif len(ends) == 2 and ends[0].dimension == ends[1].dimension and ends[0] >= ends[1]:
            yield Problem("", f"min, {quoted(self.min)}, must be below max, {quoted(self.max)}")

    def given(self) -> dict[str, Any]:
        return {key: value for key, value in (("min", self.min), ("max", self.max)) if value is not None}


class ProfileTable(Period):
    """An input whose course over a period is sought. Before and after, it follows the case."""

    min: Any
    """The lowest value, with its unit."""
    max: Any
    """The highest value, with its unit."""
    points: Annotated[Quantity, Measure("", least=1, most=MOST_DECISIONS, whole=True)] = Quantity(4.0)
    """How many values to choose, evenly spaced in time."""
    shape: Literal["steps", "ramps"] = "steps"
    """Whether each value is held, or reached along a straight line."""


class ScenarioTable(Parameters):
    """A variant of the case in which the same decisions must serve."""

    set: Changes = {}  # noqa: RUF012 - pydantic copies defaults
    """Values that differ from the case's, by path."""
    events: list[Any] | None = None
    """Events in place of the case's."""
    weight: Annotated[Quantity, Measure("", least=0)] = Quantity(1.0)
    """How much it counts in the mean. With 0 it only has to meet the constraints."""


class OptimiseTable(Parameters):
    """What `pharmaflow optimise` solves."""

    minimise: Any = None
    """A metric's name, or a table of metrics and their weights."""
    maximise: Any = None
    """In place of `minimise`."""
    vary: Any = None
    """The parameters to choose: `vary."path" = { min, max }`."""
    profile: Annotated[dict[str, ProfileTable], BeforeValidator(by_path)] = {}  # noqa: RUF012
    """The inputs to choose over time, by path."""
    subject_to: Annotated[dict[str, Limits], BeforeValidator(by_path)] = {}  # noqa: RUF012
    """The constraints, by metric or by tag. Each holds in every scenario."""
    scenarios: dict[str, ScenarioTable] = {}  # noqa: RUF012
    """By name. Without any, the case is the one scenario."""
    over: Literal["mean", "worst"] = "mean"
    """Whether the objective is the scenarios' weighted mean, or the worst of them."""
    trade_off: Annotated[dict[str, Any], BeforeValidator(lambda x: flatten(x) if isinstance(x, dict) else x)] = {}  # noqa: RUF012
    """One constraint's name, and a list of other limits for it at which to solve too."""
    starts: Annotated[Quantity, Measure("", least=1, most=100, whole=True)] = Quantity(2.0)
    """How many descents to make. More are less likely to miss a better optimum elsewhere."""

    def check_parameters(self) -> Iterator[Problem]:
        if self.minimise is None and self.maximise is None:
            yield Problem("minimise", 'is missing; name a metric, such as minimise = "gate.rejected"')
        if self.minimise is not None and self.maximise is not None:
            yield Problem("maximise", "give minimise or maximise, not both; a negative weight turns a term round")
        if self.scenarios and not any(scenario.weight for scenario in self.scenarios.values()):
            yield Problem("scenarios", "at least one needs a weight above 0")
        if len(self.trade_off) > 1:
            yield Problem("trade_off", "takes one constraint")
        for name, limits in self.trade_off.items():
            where = f"trade_off.{quoted(name)}"
            if name not in self.subject_to:
                yield Problem(where, f"is not a constraint of subject_to{suggest(name, self.subject_to)}")
            elif len(self.subject_to[name].given()) > 1:
                yield Problem(where, f"has both min and max; constrain {name}.min and {name}.max apart, and name one")
            elif not (isinstance(limits, list) and limits):
                yield Problem(where, 'expected a list of limits, such as ["0.1 g", "1 g", "10 g"]')


TABLE = OptimiseTable


@dataclass(frozen=True)
class Profile:
    """An input whose values over a period are decision variables."""

    variable: Variable
    """The input, with its bounds."""
    start: float
    end: float | None
    """None if the profile lasts to the end of the run."""
    points: int
    ramps: bool


@dataclass(frozen=True, eq=False)
class WeightedVariant:
    """One scenario. Its name is empty if the case lists none."""

    name: str
    case: "ValidatedCase"
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class ProblemStatement:
    """The table, checked as far as it can be without a run. Only a run shows which metrics there are."""

    sense: Literal["minimise", "maximise"]
    weights: Mapping[str, Quantity]
    variables: Sequence[Variable]
    profiles: Sequence[Profile]
    limits: Mapping[str, Limits]
    variants: Sequence[WeightedVariant]
    worst: bool
    trade_off: Mapping[str, Sequence[Any]]
    starts: int


def _require_unit(name: str, case: "ValidatedCase") -> None:
    owner, names = name.partition(".")[0], list(case.scenario.plant.units)
    if owner not in names:
        raise InputError(f"no unit {quoted(owner)}{suggest(owner, names)}")


def _require_term(name: str, case: "ValidatedCase", variables: Sequence[Variable]) -> None:
    if not name.startswith(NO_TAGS):
        _require_unit(name, case)
    elif name not in (paths := [variable.path for variable in variables]):
        raise InputError(f"{quoted(name)} is not varied{suggest(name, paths)}")


def _read_weights(given: Any, case: "ValidatedCase", variables: Sequence[Variable]) -> dict[str, Quantity]:
    if isinstance(given, str):
        _require_term(given, case, variables)
        return {given: Quantity(1.0)}
    if not (isinstance(given, Mapping) and given):
        raise InputError('expected a metric in quotes, or weights such as { "gate.rejected" = 1, "gate.escaped" = 50 }')
    problems: list[Problem] = []
    weights = {}
    for name, weight in flatten(given).items():
        with collect_problems(problems, quoted(name)):
            _require_term(name, case, variables)
            weights[name] = quantity(weight, difference=True)
    if problems or not any(weights.values()):
        raise InputError(problems or "every weight is 0")
    return weights


def _read_profile(path: str, table: ProfileTable, case: "ValidatedCase") -> Profile:
    scenario = case.scenario
    variable = read_variable(path, Bounds(min=table.min, max=table.max), case)
    changeable(scenario.plant, path)
    if path in scenario.drivers:
        raise InputError(f"is set by the controller {quoted(scenario.drivers[path])}; give its setpoint a profile")
    table.require_within(scenario.duration)
    end = None if table.end is None or table.end == scenario.duration else float(table.end)
    return Profile(variable, float(table.start or 0), end, int(table.points), table.shape == "ramps")


def _read_variant(
    name: str, table: ScenarioTable, case: "ValidatedCase", variables: Sequence[Variable]
) -> WeightedVariant:
    for variable in variables:
        if variable.path in table.set:
            raise InputError("is varied, so it has one value for all scenarios", where=f"set.{quoted(variable.path)}")
        if table.events is not None and variable.path.startswith("events."):
            raise InputError(f"would replace the event that {quoted(variable.path)} varies", where="events")
    try:
        changed = case.changed(({} if table.events is None else {"events": table.events}) | table.set)
    except InputError as error:
        raise InputError(error.problems) from None
    return WeightedVariant(name, changed, float(table.weight))


def _input_changes(profile: Profile, case: "ValidatedCase") -> set[tuple[float, float]]:
    """Return the (time, value) of each change to a profile's input during it, and an earlier one that still holds."""
    if not (signal := case.scenario.inputs.get(profile.variable.path)):
        return set()
    changes = list(zip(signal.times.tolist(), signal.values.tolist(), strict=True))
    end = profile.end or case.scenario.duration
    earlier = [(at, value) for at, value in changes if at < profile.start]
    during = [(at, value) for at, value in changes if profile.start <= at < end]
    lasting = earlier[-1:] if signal.at(profile.start, before=True) != signal.first else []
    return {*lasting, *during}


def _refuse_setting_profiled_input(table: ScenarioTable, profiles: Sequence[Profile]) -> None:
    for profile in profiles:
        if profile.end and profile.variable.path in table.set:
            cause = "has a profile that ends, and the optimised case could lead back to only one value for all"
            raise InputError(cause, where=f"set.{quoted(profile.variable.path)}")


def _refuse_overridden_disturbance(
    variant: WeightedVariant, case: "ValidatedCase", profiles: Sequence[Profile]
) -> None:
    for profile in profiles:
        if lost := _input_changes(profile, variant.case) - _input_changes(profile, case):
            raise InputError(
                f"changes {quoted(profile.variable.path)} at {show_time(min(lost)[0])}, which its profile would undo; "
                "move the upset, or make it by another key, such as a feeder's calibration_error"
            )


def read(table: Any, case: "ValidatedCase") -> ProblemStatement:
    given = OptimiseTable.read(
        {_SPELLINGS.get(key, key): value for key, value in table.items()} if isinstance(table, dict) else table
    )
    sense: Literal["minimise", "maximise"] = "minimise" if given.maximise is None else "maximise"
    problems: list[Problem] = []
    weights, variables, profiles, variants = {}, [], [], []
    with collect_problems(problems):
        variables = [] if given.profile and given.vary is None else read_variables(given.vary, case)
    with collect_problems(problems, sense):
        weights = _read_weights(getattr(given, sense), case, variables)
    for path, profile in given.profile.items():
        with collect_problems(problems, f"profile.{quoted(path)}"):
            profiles.append(_read_profile(path, profile, case))
    if (count := len(variables) + sum(profile.points for profile in profiles)) > MOST_DECISIONS:
        problems.append(Problem("", f"has {count} values to choose; the limit is {MOST_DECISIONS}"))
    for name, scenario in given.scenarios.items():
        with collect_problems(problems, f"scenarios.{name}"):
            variants.append(_read_variant(name, scenario, case, variables))
            _refuse_setting_profiled_input(scenario, profiles)
            if scenario.events is not None or any(path.startswith("events") for path in scenario.set):
                _refuse_overridden_disturbance(variants[-1], case, profiles)
    variants = variants or [WeightedVariant("", case)]
    for name, limits in given.subject_to.items():
        with collect_problems(problems, f"subject_to.{quoted(name)}"):
            _require_unit(name, case)
            limits.require_within(min(variant.case.scenario.duration for variant in variants))
    if problems:
        raise InputError(problems)
    worst, starts = given.over == "worst", int(given.starts)
    return ProblemStatement(
        sense, weights, variables, profiles, given.subject_to, variants, worst, given.trade_off, starts
    )
