"""The objective and the constraints, in terms of the criteria of each scenario's run."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pharmaflow.case.tables.optimise import NO_TAGS, Limits, ProblemStatement
from pharmaflow.errors import InputError, Problem, collect_problems, quoted
from pharmaflow.quantities import Quantity, quantity, scale, show
from pharmaflow.scenarios.optimise.criteria import Criterion, resolve_criterion
from pharmaflow.scenarios.run import Run

ROUNDING = 1e-9
"""A criterion within this fraction of its limit meets it, whatever the last digits say."""
CriterionValues = Mapping[tuple[int, Criterion], float]
"""The exact value of each criterion, by scenario."""


class Term(NamedTuple):
    weight: float
    scenario: int
    criterion: Criterion

    @property
    def sign(self) -> int:
        return 1 if self.weight > 0 else -1


@dataclass(frozen=True)
class LinearForm:
    """A weighted sum of criteria and a constant."""

    terms: tuple[Term, ...]
    constant: float = 0.0

    def value(self, values: CriterionValues) -> float:
        return self.constant + sum(term.weight * values[term.scenario, term.criterion] for term in self.terms)

    def times(self, factor: float) -> "LinearForm":
        return LinearForm(
            tuple(term._replace(weight=term.weight * factor) for term in self.terms), self.constant * factor
        )


@dataclass(frozen=True)
class Constraint:
    """One side of one entry of `subject_to`. It holds in every scenario."""

    criterion: Criterion
    side: str
    limit: Quantity
    scenarios: int

    @property
    def name(self) -> str:
        return self.criterion.name

    def forms(self) -> list[LinearForm]:
        """Return, for each scenario, the form that gives the excess over the limit."""
        sign = 1 if self.side == "max" else -1
        return [LinearForm((Term(sign, index, self.criterion),), -sign * self.limit) for index in range(self.scenarios)]

    def tightest(self, values: CriterionValues) -> int:
        """Return the scenario in which the criterion is nearest its limit, or furthest past it."""
        excesses = [form.value(values) for form in self.forms()]
        return excesses.index(max(excesses))

    def reached(self, values: CriterionValues) -> float:
        return values[self.tightest(values), self.criterion]

    def excess(self, values: CriterionValues) -> float:
        return max(form.value(values) for form in self.forms())

    def is_met(self, values: CriterionValues) -> bool:
        return all(form.value(values) <= ROUNDING * abs(self.limit) for form in self.forms())

    def show(self, value: float, digits: int = 4) -> str:
        return show(value, self.limit.unit, digits, difference=is_difference(self.criterion))

    def with_limit(self, given: Any) -> "Constraint":
        return replace(self, limit=_read_limit(given, self.criterion))

    def __str__(self) -> str:
        return f"{self.name} {'≤' if self.side == 'max' else '≥'} {self.show(self.limit, 6)}{self.criterion.period}"


@dataclass(frozen=True)
class Goal:
    """A minimax problem: minimise the greatest of `objectives`, subject to `constraints`."""

    objectives: tuple[LinearForm, ...]
    constraints: tuple[Constraint, ...] = ()

    def objective(self, values: CriterionValues) -> float:
        return max(form.value(values) for form in self.objectives)

    def is_met(self, values: CriterionValues) -> bool:
        return all(constraint.is_met(values) for constraint in self.constraints)

    def terms(self) -> Iterator[Term]:
        for form in (*self.objectives, *(form for constraint in self.constraints for form in constraint.forms())):
            yield from form.terms


@dataclass(frozen=True)
class StatedObjective:
    """The objective as the user states it, which for `maximise` is the negative of the goal's."""

    name: str
    unit: str
    sign: int
    weights: Mapping[Criterion, float]

    def in_scenario(self, values: CriterionValues, index: int) -> float:
        return sum(weight * values[index, criterion] for criterion, weight in self.weights.items())

    def show(self, value: float, digits: int = 4) -> str:
        return show(value, self.unit, digits)


def is_difference(criterion: Criterion) -> bool:
    """Return whether "2 °C" would mean 2 K."""
    return criterion.statistic in ("range", "sd", "largest") or criterion.name.endswith("error")


def _read_limit(given: Any, criterion: Criterion) -> Quantity:
    return quantity(given, criterion.unit, difference=is_difference(criterion))


def _read_constraints(name: str, limits: Limits, runs: Sequence[Run]) -> list[Constraint]:
    problems: list[Problem] = []
    constraints = []
    for side, given in limits.given().items():
        criterion = _resolve_in_all(name, runs, side, limits)
        with collect_problems(problems, side):
            constraints.append(Constraint(criterion, side, _read_limit(given, criterion), len(runs)))
    if problems:
        raise InputError(problems)
    return constraints


def _resolve_in_all(name: str, runs: Sequence[Run], side: str = "", limits: Limits | None = None) -> Criterion:
    """Resolve a criterion that every scenario must have. An input that changes in any of them is no plain number."""
    criteria = [resolve_criterion(name, run, side, limits) for run in runs]
    return max(criteria, key=lambda criterion: criterion.statistic != "final")


def _read_objective(statement: ProblemStatement, runs: Sequence[Run]) -> StatedObjective:
    problems: list[Problem] = []
    weights = {}
    untagged = {
        variable.path: Criterion(
            variable.path, variable.unit, given=variable.first if variable.given is None else variable.given
        )
        for variable in statement.variables
        if variable.path.startswith(NO_TAGS)
    }
    for name, weight in statement.weights.items():
        with collect_problems(problems):
            weights[untagged.get(name) or _resolve_in_all(name, runs)] = weight
    if problems:
        raise InputError(problems)
    first, *others = weights
    dimension = scale(first.unit).dimension * weights[first].dimension
    for criterion in others:
        if scale(criterion.unit).dimension * weights[criterion].dimension != dimension:
            needed = (dimension / scale(criterion.unit).dimension).si
            cause = f"cannot be added to {quoted(first.name)}; give its weight a unit, such as {quoted(f'1 {needed}')}"
            problems.append(Problem(quoted(criterion.name), cause if needed else "its weight must be a plain number"))
    if problems:
        raise InputError(problems)
    is_plain = not others and weights[first] == 1
    keeps_unit = not weights[first].unit and (is_plain or not scale(first.unit).offset)
    return StatedObjective(
        first.name if is_plain else "the weighted sum",
        first.unit if keeps_unit else dimension.si,
        1 if statement.sense == "minimise" else -1,
        {criterion: float(weight) for criterion, weight in weights.items() if weight},
    )


def _objective_forms(statement: ProblemStatement, stated: StatedObjective) -> tuple[LinearForm, ...]:
    """Return the objective of each weighted scenario if the worst one counts, or else their weighted mean."""
    weights = {index: variant.weight for index, variant in enumerate(statement.variants) if variant.weight}
    forms = {}
    for index in weights:
        forms[index] = LinearForm(
            tuple(Term(stated.sign * weight, index, criterion) for criterion, weight in stated.weights.items())
        )
    if statement.worst:
        return tuple(forms.values())
    total = sum(weights.values())
    weighted = [form.times(weights[index] / total) for index, form in forms.items()]
    return (LinearForm(tuple(term for form in weighted for term in form.terms)),)


def formulate(statement: ProblemStatement, runs: Sequence[Run]) -> tuple[StatedObjective, Goal]:
    """Turn the statement into a goal. The run of each scenario shows which metrics there are."""
    problems: list[Problem] = []
    constraints: list[Constraint] = []
    with collect_problems(problems, f"optimise.{statement.sense}"):
        stated = _read_objective(statement, runs)
    for name, limits in statement.limits.items():
        with collect_problems(problems, f"optimise.subject_to.{quoted(name)}"):
            constraints += _read_constraints(name, limits, runs)
    for constraint in constraints:
        for index, given in enumerate(statement.trade_off.get(constraint.name, ())):
            with collect_problems(problems, f"optimise.trade_off.{quoted(constraint.name)}.{index}"):
                constraint.with_limit(given)
    if problems:
        raise InputError(problems)
    return stated, Goal(_objective_forms(statement, stated), tuple(constraints))
