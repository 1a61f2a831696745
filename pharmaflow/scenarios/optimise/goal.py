"""The objective and the constraints, in terms of the figures of each scenario's run."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pharmaflow.case.tables.optimise import NO_TAGS, Limits, Statement
from pharmaflow.errors import InputError, Problem, collecting, quoted
from pharmaflow.quantities import Quantity, quantity, scale, show
from pharmaflow.scenarios.optimise.figures import Figure, figure_of
from pharmaflow.scenarios.run import Run

ROUNDING = 1e-9
"""Of a limit: a figure that sits on it meets it, whatever the last digits say."""
Values = Mapping[tuple[int, Figure], float]
"""The exact value of each figure, by scenario."""


class Term(NamedTuple):
    weight: float
    scenario: int
    figure: Figure

    @property
    def sign(self) -> int:
        return 1 if self.weight > 0 else -1


@dataclass(frozen=True)
class Form:
    """A weighted sum of figures and a constant."""

    terms: tuple[Term, ...]
    constant: float = 0.0

    def value(self, values: Values) -> float:
        return self.constant + sum(term.weight * values[term.scenario, term.figure] for term in self.terms)

    def times(self, factor: float) -> "Form":
        return Form(tuple(term._replace(weight=term.weight * factor) for term in self.terms), self.constant * factor)


@dataclass(frozen=True)
class Constraint:
    """One side of one entry of `subject_to`. It holds in every scenario."""

    figure: Figure
    side: str
    limit: Quantity
    scenarios: int

    @property
    def name(self) -> str:
        return self.figure.name

    def forms(self) -> list[Form]:
        """For each scenario, by how much the limit is passed."""
        sign = 1 if self.side == "max" else -1
        return [Form((Term(sign, index, self.figure),), -sign * self.limit) for index in range(self.scenarios)]

    def tightest(self, values: Values) -> int:
        """The scenario in which the figure is nearest its limit, or furthest past it."""
        excesses = [form.value(values) for form in self.forms()]
        return excesses.index(max(excesses))

    def reached(self, values: Values) -> float:
        return values[self.tightest(values), self.figure]

    def excess(self, values: Values) -> float:
        return max(form.value(values) for form in self.forms())

    def is_met(self, values: Values) -> bool:
        return all(form.value(values) <= ROUNDING * abs(self.limit) for form in self.forms())

    def show(self, value: float, digits: int = 4) -> str:
        return show(value, self.limit.unit, digits, difference=is_difference(self.figure))

    def with_limit(self, given: Any) -> "Constraint":
        return replace(self, limit=_limit(given, self.figure))

    def __str__(self) -> str:
        return f"{self.name} {'≤' if self.side == 'max' else '≥'} {self.show(self.limit, 6)}{self.figure.period}"


@dataclass(frozen=True)
class Goal:
    """The greatest of `aims` is to be least."""

    aims: tuple[Form, ...]
    constraints: tuple[Constraint, ...] = ()

    def objective(self, values: Values) -> float:
        return max(aim.value(values) for aim in self.aims)

    def is_met(self, values: Values) -> bool:
        return all(constraint.is_met(values) for constraint in self.constraints)

    def terms(self) -> Iterator[Term]:
        for form in (*self.aims, *(form for constraint in self.constraints for form in constraint.forms())):
            yield from form.terms


@dataclass(frozen=True)
class Aim:
    """The objective as the user states it, which for `maximise` is the negative of the goal's."""

    name: str
    unit: str
    sign: int
    weights: Mapping[Figure, float]

    def in_scenario(self, values: Values, index: int) -> float:
        return sum(weight * values[index, figure] for figure, weight in self.weights.items())

    def show(self, value: float, digits: int = 4) -> str:
        return show(value, self.unit, digits)


def is_difference(figure: Figure) -> bool:
    """Whether "2 °C" would mean 2 K."""
    return figure.statistic in ("range", "sd", "largest") or figure.name.endswith("error")


def _limit(given: Any, figure: Figure) -> Quantity:
    return quantity(given, figure.unit, difference=is_difference(figure))


def _constraints(name: str, limits: Limits, runs: Sequence[Run]) -> list[Constraint]:
    problems: list[Problem] = []
    found = []
    for side, given in limits.given().items():
        figure = _shared(name, runs, side, limits)
        with collecting(problems, side):
            found.append(Constraint(figure, side, _limit(given, figure), len(runs)))
    if problems:
        raise InputError(problems)
    return found


def _shared(name: str, runs: Sequence[Run], side: str = "", limits: Limits | None = None) -> Figure:
    """The figure, which every scenario must have. An input that changes in any of them is not a plain number."""
    figures = [figure_of(name, run, side, limits) for run in runs]
    return max(figures, key=lambda figure: figure.statistic != "final")


def _aim(statement: Statement, runs: Sequence[Run]) -> Aim:
    problems: list[Problem] = []
    weights = {}
    untagged = {
        one.path: Figure(one.path, one.unit, given=one.first if one.given is None else one.given)
        for one in statement.variables
        if one.path.startswith(NO_TAGS)
    }
    for name, weight in statement.weights.items():
        with collecting(problems):
            weights[untagged.get(name) or _shared(name, runs)] = weight
    if problems:
        raise InputError(problems)
    first, *others = weights
    due = scale(first.unit).dimension * weights[first].dimension
    for figure in others:
        if scale(figure.unit).dimension * weights[figure].dimension != due:
            needed = (due / scale(figure.unit).dimension).si
            cause = f"cannot be added to {quoted(first.name)}; give its weight a unit, such as {quoted(f'1 {needed}')}"
            problems.append(Problem(quoted(figure.name), cause if needed else "its weight must be a plain number"))
    if problems:
        raise InputError(problems)
    is_plain = not others and weights[first] == 1
    keeps_unit = not weights[first].unit and (is_plain or not scale(first.unit).offset)
    return Aim(
        first.name if is_plain else "the weighted sum",
        first.unit if keeps_unit else due.si,
        1 if statement.sense == "minimise" else -1,
        {figure: float(weight) for figure, weight in weights.items() if weight},
    )


def formulate(statement: Statement, runs: Sequence[Run]) -> tuple[Aim, Goal]:
    """A run of each scenario shows which metrics there are. Mistakes are located within `[optimise]`."""
    problems: list[Problem] = []
    constraints: list[Constraint] = []
    with collecting(problems, f"optimise.{statement.sense}"):
        aim = _aim(statement, runs)
    for name, limits in statement.limits.items():
        with collecting(problems, f"optimise.subject_to.{quoted(name)}"):
            constraints += _constraints(name, limits, runs)
    for constraint in constraints:
        for index, given in enumerate(statement.trade_off.get(constraint.name, ())):
            with collecting(problems, f"optimise.trade_off.{quoted(constraint.name)}.{index}"):
                constraint.with_limit(given)
    if problems:
        raise InputError(problems)
    shares = {index: variant.weight for index, variant in enumerate(statement.variants) if variant.weight}
    each = {i: Form(tuple(Term(aim.sign * w, i, figure) for figure, w in aim.weights.items())) for i in shares}
    mean = Form(tuple(term for i in shares for term in each[i].times(shares[i] / sum(shares.values())).terms))
    return aim, Goal(tuple(each.values()) if statement.worst else (mean,), tuple(constraints))
