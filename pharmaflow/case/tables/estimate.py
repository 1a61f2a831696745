"""`[estimate]`: the parameters to fit, and the experiments to fit them to."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator

from pharmaflow.case.columns import DataTable
from pharmaflow.case.data import list_batches
from pharmaflow.case.measurements import Measurement
from pharmaflow.case.vary import EXAMPLE, Bounds, Variable, by_path, read_variable
from pharmaflow.errors import InputError, Problem, collect_problems, quoted
from pharmaflow.flowsheet.events import Changes
from pharmaflow.parameters import Measure, Parameters, Seed
from pharmaflow.quantities import Quantity

if TYPE_CHECKING:
    from pharmaflow.case.validation import ValidatedCase


class FittedParameter(Bounds):
    """A parameter to fit. The case's own value is the first guess."""

    each: bool = False
    """Whether each experiment has a value of its own. Otherwise they share one."""


class ExperimentTable(Parameters):
    """A run of the same plant under other conditions, with its own clock."""

    data: list[Any]
    """Its data files, each with the keys of `[[data]]`."""
    set: Changes = {}  # noqa: RUF012 - pydantic copies defaults
    """How it differs from the case, by path."""
    events: list[Any] | None = None
    """Its events, in place of the case's."""
    validation: bool = False
    """Whether it is kept out of the fit, to test the fitted model."""
    for_each: str | None = None
    """The column that names the batches stacked in its first file. Each batch is then an experiment, "NAME-BATCH"."""


class EstimateTable(Parameters):
    """What `pharmaflow estimate` fits, and how."""

    vary: Annotated[dict[str, FittedParameter], BeforeValidator(by_path)]
    """The bounds of each parameter to fit, by its path."""
    experiments: dict[str, ExperimentTable] = {}  # noqa: RUF012
    """Further runs to fit together with the case's own `[[data]]`, by name."""
    loss: Literal["likelihood", "least-squares", "robust"] = "likelihood"
    """Maximum likelihood with a variance for each tag, least squares weighted by `sd`, or outliers discounted."""
    starts: Annotated[Quantity, Measure("", least=1, most=1000, whole=True)] = Quantity(3)
    """How many searches to make: one from the case's values, and the rest from seeded points within the bounds."""
    seed: Seed = Quantity(0)
    """Decides those points."""
    iterations: Annotated[Quantity, Measure("", least=1, most=10_000, whole=True)] = Quantity(100)
    """The most that one search may take."""
    profile: bool = False
    """Whether to trace each parameter's profile likelihood, which takes several further fits for each."""
    bands: tuple[str, ...] = ()
    """Tags to give prediction bands for, beside the measured ones."""

    def check_parameters(self) -> Iterator[Problem]:
        if not self.vary:
            yield Problem("vary", f"name at least one parameter, such as {EXAMPLE}")
        for name in self.experiments:
            if not re.fullmatch(r"[\w-]{1,60}", name):
                yield Problem("experiments", f"{quoted(name)} names a file too, so use only letters, digits, - and _")


TABLE = EstimateTable


@dataclass(frozen=True, eq=False)
class Experiment:
    """One run of the plant, with its measurements."""

    name: str
    """Empty for the case's own data."""
    case: "ValidatedCase"
    validation: bool = False
    variables: Sequence[Variable] = ()
    """The variables that act on it, under its own paths."""
    columns: Sequence[int] = ()
    """Their places among the fit's variables."""

    def with_variable(self, variable: Variable, column: int) -> "Experiment":
        return replace(self, variables=(*self.variables, variable), columns=(*self.columns, column))

    def fits(self, measurement: Measurement) -> bool:
        return not (self.validation or measurement.table.validation)

    @property
    def fitted(self) -> list[Measurement]:
        return [measurement for measurement in self.case.measurements if self.fits(measurement)]


@dataclass(frozen=True, eq=False)
class EstimationProblem:
    """The `[estimate]` table, resolved into its experiments and the variables to fit."""

    table: EstimateTable
    experiments: Sequence[Experiment]
    variables: Sequence[Variable]
    """A variable of one experiment alone has the path "experiments.NAME.path"."""


def _split_batches(table: EstimateTable, case: "ValidatedCase") -> EstimateTable:
    """Replace each experiment that has `for_each` by one for each batch, which selects that batch in all its files."""
    experiments: dict[str, ExperimentTable] = {}
    problems: list[Problem] = []
    for name, given in table.experiments.items():
        if given.for_each is None:
            experiments[name] = given
            continue
        with collect_problems(problems, f"experiments.{name}.for_each"):
            if not given.data:
                raise InputError("needs a file in data")
            selects = [DataTable.read(entry).select for entry in given.data]
            for batch in list_batches(DataTable.read(given.data[0]), case.origin, given.for_each):
                own_name = name + "-" + re.sub(r"[^\w-]", "_", batch)
                if own_name in experiments or own_name in table.experiments:
                    raise InputError(f"would make a second experiment called {quoted(own_name)}")
                data = [
                    {**entry, "select": [*select, f"{given.for_each}={batch}"]}
                    for entry, select in zip(given.data, selects, strict=True)
                ]
                experiments[own_name] = given.changed({"for_each": None, "data": data})
    if problems:
        raise InputError(problems)
    return table.model_copy(update={"experiments": experiments})


def _read_experiments(table: EstimateTable, case: "ValidatedCase") -> list[Experiment]:
    problems: list[Problem] = []
    experiments = [Experiment("", case)] if case.measurements or not table.experiments else []
    for name, given in table.experiments.items():
        with collect_problems(problems, f"experiments.{name}"):
            events = {} if given.events is None else {"events": given.events}
            try:
                changed = case.changed({"estimate": None, "data": given.data, **events, **given.set})
            except InputError as error:
                raise InputError(error.problems) from None
            if not changed.measurements:
                raise InputError("measures nothing; give measured", where="data")
            experiments.append(Experiment(name, changed, given.validation))
    if problems:
        raise InputError(problems)
    return experiments


def _read_variable_in(path: str, unknown: FittedParameter, experiment: Experiment) -> Variable:
    try:
        return read_variable(path, unknown, experiment.case)
    except InputError as error:
        note = f" (in the experiment {quoted(experiment.name)})" if experiment.name else ""
        raise InputError([Problem(where, cause + note) for where, cause in error.problems]) from None


def _expand_variable(
    path: str, table: EstimateTable, experiments: Sequence[Experiment]
) -> list[tuple[Variable, list[int]]]:
    """The variables that one key of `vary` makes, each with the experiments that it acts on."""
    unknown = table.vary[path]
    variables = [_read_variable_in(path, unknown, experiment) for experiment in experiments]
    if not unknown.each:
        if len({variable.given for variable in variables}) > 1:
            raise InputError(
                "the experiments give it different values, which one shared estimate would replace; "
                "add each = true, or give it one first guess"
            )
        return [(variables[0], list(range(len(experiments))))]
    if not table.experiments:
        raise InputError("has no meaning without [estimate.experiments]", where="each")
    return [
        (replace(variable, path=f"experiments.{experiment.name}.{path}" if experiment.name else path), [index])
        for index, (variable, experiment) in enumerate(zip(variables, experiments, strict=True))
        if experiment.fitted
    ]


def read(given: Mapping[str, Any], case: "ValidatedCase") -> EstimationProblem:
    table = _split_batches(EstimateTable.read(given), case)
    experiments = _read_experiments(table, case)
    problems: list[Problem] = []
    variables: list[Variable] = []
    for path in table.vary:
        with collect_problems(problems, f"vary.{quoted(path)}"):
            for variable, members in _expand_variable(path, table, experiments):
                for index in members:
                    experiments[index] = experiments[index].with_variable(replace(variable, path=path), len(variables))
                variables.append(variable)
    for tag in table.bands:
        with collect_problems(problems, "bands"):
            for experiment in experiments:
                experiment.case.scenario.reading(tag)
    if problems:
        raise InputError(problems)
    return EstimationProblem(table, experiments, variables)
