"""`[study]`: what to vary, and what to record of each run."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator

from pharmaflow.case.study_distributions import Distribution, Uncertain
from pharmaflow.case.study_variables import Axis, Setting, Variable, Variant, resolve_variable
from pharmaflow.case.validation import ValidatedCase
from pharmaflow.errors import InputError, Problem, collect_problems, quoted
from pharmaflow.parameters import Measure, Parameters, Seed, flatten
from pharmaflow.quantities import Quantity, quantity, scale

MOST_RUNS = 1_000_000
MOST_TRIALS = 50
DEFAULT_SAMPLES = 128


class SpecTable(Parameters):
    """The limits of one metric."""

    min: Any = None
    """Its lowest value in specification."""
    max: Any = None
    """Its highest."""

    def check_parameters(self) -> Iterator[Problem]:
        if self.min is None and self.max is None:
            yield Problem("", "give min, max or both")


class FitTable(Parameters):
    """A fit whose estimates are uncertain together."""

    file: str
    """The `summary.json` that `pharmaflow estimate` wrote, relative to the case."""


def _by_path(entry: type[Parameters]) -> Callable[[Any], Any]:
    """Return a validator that keys a table by whole paths. TOML nests `grid.api.rate = …` unless it is quoted."""

    def is_entry(value: Any) -> bool:
        if not (isinstance(value, Mapping) and value):
            return True
        plain = [key for key, item in value.items() if not isinstance(item, Mapping)]
        return any(key in entry.model_fields for key in plain) if entry is Axis else bool(plain)

    def by_dotted_path(given: Any, prefix: str = "") -> Any:
        if not isinstance(given, Mapping):
            return given
        by_path: dict[str, Any] = {}
        for key, value in given.items():
            if not is_entry(value):
                by_path |= by_dotted_path(value, f"{prefix}{key}.")
            elif entry is Axis and not isinstance(value, Mapping):
                listed = value.tolist() if isinstance(value, np.ndarray) else value
                by_path[prefix + key] = {"values": listed if isinstance(listed, list | tuple | range) else [listed]}
            else:
                by_path[prefix + key] = value
        return by_path

    return by_dotted_path


def _flatten_table(given: Any) -> Any:
    return flatten(given) if isinstance(given, Mapping) else given


_Units = Annotated[dict[str, str], BeforeValidator(_flatten_table)]


class StudyTable(Parameters):
    """Many runs of one case: every scenario, at every point of the grid, with every sample of what is uncertain."""

    scenarios: dict[str, dict[str, Any]] = {}  # noqa: RUF012 - pydantic copies defaults
    """Named sets of changes, by path. An empty one is the case as it stands."""
    grid: Annotated[dict[str, Axis], BeforeValidator(_by_path(Axis))] = {}  # noqa: RUF012
    """The values of each path. The last axis varies fastest."""
    uncertain: Annotated[dict[str, Uncertain], BeforeValidator(_by_path(Uncertain))] = {}  # noqa: RUF012
    """The distribution of each path."""
    fit: FitTable | None = None
    """A fit, whose estimates are drawn together from a normal distribution with its covariance."""
    samples: Annotated[Quantity, Measure("", least=2, most=MOST_RUNS, whole=True)] | None = None
    """How many samples to draw; by default 128. Every point of the grid gets the same ones."""
    sampling: Literal["latin-hypercube", "sobol"] | None = None
    """How to draw them; by default a Latin hypercube. "sobol" needs a power of two of them."""
    seed: Seed = Quantity(0.0)
    """The same seed gives the same samples."""
    sensitivity: bool = False
    """Whether to estimate Sobol indices. It samples by "sobol", and takes samples × (inputs + 2) runs at each point."""
    report: _Units = {}  # noqa: RUF012
    """The unit of each metric to record. Without this and `spec`, all that `run` gives."""
    spec: Annotated[dict[str, SpecTable], BeforeValidator(_by_path(SpecTable))] = {}  # noqa: RUF012
    """The limits of each metric. A run is in specification if it meets them all."""
    probability: Annotated[Quantity, Measure("%", above=0, most=1)] = Quantity(0.9, "%")
    """The design space is where the probability of staying in specification is at least this."""
    trends: _Units | None = None
    """The unit of each tag to draw against time; by default, the tags whose statistics are recorded."""

    def check_parameters(self) -> Iterator[Problem]:
        sampled = bool(self.uncertain or self.fit)
        if not (self.scenarios or self.grid or sampled):
            yield Problem("", "varies nothing; give grid, scenarios, uncertain or fit")
        for key in ("samples", "sampling", "sensitivity") if not sampled else ():
            if getattr(self, key):
                yield Problem(key, "needs something to sample; give uncertain or fit")
        if self.sensitivity and self.sampling == "latin-hypercube":
            yield Problem("sampling", 'sensitivity indices need "sobol"')
        elif (self.sensitivity or self.sampling == "sobol") and (count := int(self.samples or 0)) & (count - 1):
            above = 1 << count.bit_length()
            yield Problem("samples", f"a Sobol sequence needs a power of two, such as {above // 2} or {above}")
        if "probability" in self.model_fields_set and not (self.spec and sampled):
            yield Problem("probability", "needs a spec, and uncertain or fit")


TABLE = StudyTable


class SpecLimits(NamedTuple):
    low: float
    high: float
    unit: str


@dataclass(frozen=True, eq=False)
class Study:
    """The table, read against its case."""

    table: StudyTable
    variants: Sequence[Variant]
    axes: Sequence[Sequence[Setting]]
    uncertain: Sequence[tuple[Variable, Distribution]]
    spec: Mapping[str, SpecLimits]
    metrics: Mapping[str, str]
    """The unit of each metric that was asked for."""

    @property
    def samples(self) -> int:
        return int(self.table.samples or DEFAULT_SAMPLES) if self.uncertain or self.table.fit else 1


def is_difference(metric: str) -> bool:
    """Return whether 1 °C of a metric is 1 K."""
    return not metric.endswith((".min", ".max", ".mean", ".final"))


def _read_limits(metric: str, bounds: SpecTable) -> SpecLimits:
    unit = quantity(bounds.max if bounds.min is None else bounds.min).unit
    low, high = (
        absent if given is None else float(quantity(given, unit, difference=is_difference(metric)))
        for given, absent in ((bounds.min, -math.inf), (bounds.max, math.inf))
    )
    if low > high:
        raise InputError("cannot be below min", where="max")
    return SpecLimits(low, high, unit)


def _changes_by_path(changes: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Key a scenario's changes by path. Tables merge with the case's, unless they name a type, a law or a model."""
    by_path: dict[str, Any] = {}
    for key, value in changes.items():
        if isinstance(value, Mapping) and value and not {"type", "law", "model"} & set(value) and key != "to":
            by_path |= _changes_by_path(value, f"{prefix}{key}.")
        else:
            by_path[prefix + key] = value
    return by_path


def _apply_changes(case: ValidatedCase, changes: Mapping[str, Any]) -> ValidatedCase:
    try:
        return case.changed(changes)
    except InputError as error:
        raise InputError(error.problems if error.source == case.origin.name else str(error)) from None


def _read_variants(table: StudyTable, case: ValidatedCase) -> list[Variant]:
    problems: list[Problem] = []
    variants = []
    for name, given in table.scenarios.items():
        for path in _changes_by_path(given):
            if path.partition(".")[0] == "study":
                problems.append(Problem(f"scenarios.{quoted(name)}", f"cannot change {quoted(path)}, the study itself"))
        try:
            variants.append(Variant(name, _changes_by_path(given), _apply_changes(case, _changes_by_path(given))))
        except InputError as error:
            problems += [Problem(f"scenarios.{quoted(name)}", line) for line in str(error).splitlines()]
    if problems:
        raise InputError(problems)
    return variants or [Variant(None, {}, case)]


def find_clashes(variants: Sequence[Variant], variables: Sequence[tuple[str, Variable]]) -> Iterator[Problem]:
    """Find paths that are given two values, of which one would be lost, and names that two columns would share."""
    setters = {path: f"the scenario {quoted(variant.name)}" for variant in variants for path in variant.changes}
    names = dict.fromkeys(["run", "scenario", "in_spec", "failure", "warnings"], "a column of study.csv")
    for where, variable in variables:
        # A table takes the place of every key in it.
        taken = [set_path for path in variable.paths for set_path in setters if f"{set_path}.".startswith(f"{path}.")]
        if taken and variable.effect == "set":
            yield Problem(where, f"{quoted(taken[0])} is also set by {setters[taken[0]]}")
        elif variable.name in names:
            yield Problem(where, f"the name is taken by {names[variable.name]}")
        setters |= dict.fromkeys(variable.paths if variable.effect == "set" else (), where)
        names[variable.name] = where


def _require_valid_point(study: Study, case: ValidatedCase) -> None:
    """Refuse a study that has no valid point. A single value that makes an invalid case is only a failed run."""
    medians = [
        (variable, float(distribution.quantile(np.array([0.5]))[0])) for variable, distribution in study.uncertain
    ]
    drawn = [Setting(variable, Quantity(value, variable.unit or ""), value) for variable, value in medians]
    for variant in study.variants:
        errors: list[InputError] = []
        for settings in itertools.islice(itertools.product(*study.axes), MOST_TRIALS):
            try:
                _apply_changes(case, variant.changes_for([settings, drawn]))
                break
            except InputError as error:
                errors.append(error)
        else:
            if math.prod(map(len, study.axes)) <= MOST_TRIALS:
                within = f" of the scenario {quoted(variant.name)}" if variant.name else ""
                lines = str(errors[0]).splitlines()
                raise InputError([Problem("", f"no point{within} is a valid case: {line}") for line in lines])


def _check_trend_unit(tag: str, unit: str, variants: Sequence[Variant]) -> None:
    for variant in variants:
        variant.case.scenario.require_unit(tag, unit)


def _read_variables(
    table: StudyTable, variants: Sequence[Variant], problems: list[Problem]
) -> tuple[list[list[Setting]], list[tuple[Variable, Distribution]]]:
    """Return the grid's axes and the uncertain variables. What is wrong with them is added to `problems`."""
    axes, uncertain, located = [], [], []
    for name, axis in table.grid.items():
        with collect_problems(problems, where := f"grid.{quoted(name)}"):
            axes.append(axis.settings(name, variants))
            located.append((where, axes[-1][0].variable))
    for name, entry in table.uncertain.items():
        with collect_problems(problems, where := f"uncertain.{quoted(name)}"):
            variable = resolve_variable(name, entry, list(entry.numbers.values()), variants)
            if variable.unit is None:
                raise InputError("is not a number; put its choices on the grid")
            uncertain.append((variable, entry.resolve(variable)))
            located.append((where, variable))
    problems.extend(find_clashes(variants, located))
    return axes, uncertain


def read(given: Any, case: ValidatedCase) -> Study:
    table = StudyTable.read(given)
    variants = _read_variants(table, case)
    problems: list[Problem] = []
    axes, uncertain = _read_variables(table, variants, problems)
    spec = {}
    for metric, bounds in table.spec.items():
        with collect_problems(problems, f"spec.{quoted(metric)}"):
            spec[metric] = _read_limits(metric, bounds)
    for metric, unit in table.report.items():
        with collect_problems(problems, f"report.{quoted(metric)}"):
            scale(unit)
    for tag, unit in (table.trends or {}).items():
        with collect_problems(problems, f"trends.{quoted(tag)}"):
            _check_trend_unit(tag, unit, variants)
    metrics = table.report | {metric: limits.unit for metric, limits in spec.items() if metric not in table.report}
    study = Study(table, variants, axes, uncertain, spec, metrics)
    if (count := len(variants) * math.prod(map(len, axes)) * study.samples) > MOST_RUNS:
        problems.append(Problem("", f"has {count:,} runs; the limit is {MOST_RUNS:,}"))
    if problems:
        raise InputError(problems)
    _require_valid_point(study, case)
    return study
