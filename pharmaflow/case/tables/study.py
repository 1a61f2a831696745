"""`[study]`: what to vary, and what to record of each run."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator

from pharmaflow.case.description import ValidatedCase
from pharmaflow.case.study_distributions import Distribution, Uncertain
from pharmaflow.case.study_variables import Axis, Setting, Variable, Variant, variable
from pharmaflow.errors import InputError, Problem, collecting, quoted
from pharmaflow.parameters import Measure, Parameters, Seed, flattened
from pharmaflow.quantities import Quantity, quantity, scale

MOST_RUNS = 1_000_000
MOST_TRIALS = 50
USUAL_SAMPLES = 128


class Bounds(Parameters):
    """The limits of one metric."""

    min: Any = None
    """Its lowest value in specification."""
    max: Any = None
    """Its highest."""

    def check_parameters(self) -> Iterator[Problem]:
        if self.min is None and self.max is None:
            yield Problem("", "give min, max or both")


class Fit(Parameters):
    """A fit whose estimates are uncertain together."""

    file: str
    """The `summary.json` that `pharmaflow estimate` wrote, relative to the case."""


def _by_path(entry: type[Parameters]) -> Callable[[Any], Any]:
    """TOML nests `grid.api.rate = …` unless the path is quoted."""

    def is_entry(value: Any) -> bool:
        if not (isinstance(value, Mapping) and value):
            return True
        plain = [key for key, item in value.items() if not isinstance(item, Mapping)]
        return any(key in entry.model_fields for key in plain) if entry is Axis else bool(plain)

    def flat(given: Any, prefix: str = "") -> Any:
        if not isinstance(given, Mapping):
            return given
        found: dict[str, Any] = {}
        for key, value in given.items():
            if not is_entry(value):
                found |= flat(value, f"{prefix}{key}.")
            elif entry is Axis and not isinstance(value, Mapping):
                listed = value.tolist() if isinstance(value, np.ndarray) else value
                found[prefix + key] = {"values": listed if isinstance(listed, list | tuple | range) else [listed]}
            else:
                found[prefix + key] = value
        return found

    return flat


def _flat(given: Any) -> Any:
    return flattened(given) if isinstance(given, Mapping) else given


_Units = Annotated[dict[str, str], BeforeValidator(_flat)]


class StudyTable(Parameters):
    """Many runs of one case: every scenario, at every point of the grid, with every sample of what is uncertain."""

    scenarios: dict[str, dict[str, Any]] = {}  # noqa: RUF012 - pydantic copies defaults
    """Named sets of changes, by path. An empty one is the case as it stands."""
    grid: Annotated[dict[str, Axis], BeforeValidator(_by_path(Axis))] = {}  # noqa: RUF012
    """The values of each path. The last axis varies fastest."""
    uncertain: Annotated[dict[str, Uncertain], BeforeValidator(_by_path(Uncertain))] = {}  # noqa: RUF012
    """The distribution of each path."""
    fit: Fit | None = None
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
    spec: Annotated[dict[str, Bounds], BeforeValidator(_by_path(Bounds))] = {}  # noqa: RUF012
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


class Limits(NamedTuple):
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
    spec: Mapping[str, Limits]
    metrics: Mapping[str, str]
    """The unit of each metric that was asked for."""

    @property
    def samples(self) -> int:
        return int(self.table.samples or USUAL_SAMPLES) if self.uncertain or self.table.fit else 1


def is_difference(metric: str) -> bool:
    """Whether 1 °C of a metric is 1 K."""
    return not metric.endswith((".min", ".max", ".mean", ".final"))


def _limits(metric: str, bounds: Bounds) -> Limits:
    unit = quantity(bounds.max if bounds.min is None else bounds.min).unit
    low, high = (
        absent if given is None else float(quantity(given, unit, difference=is_difference(metric)))
        for given, absent in ((bounds.min, -math.inf), (bounds.max, math.inf))
    )
    if low > high:
        raise InputError("cannot be below min", where="max")
    return Limits(low, high, unit)


def _paths(changes: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """A scenario's changes by path. Tables merge with the case's, unless they name a type, a law or a model."""
    found: dict[str, Any] = {}
    for key, value in changes.items():
        if isinstance(value, Mapping) and value and not {"type", "law", "model"} & set(value) and key != "to":
            found |= _paths(value, f"{prefix}{key}.")
        else:
            found[prefix + key] = value
    return found


def _changed(case: ValidatedCase, changes: Mapping[str, Any]) -> ValidatedCase:
    try:
        return case.changed(changes)
    except InputError as error:
        raise InputError(error.problems if error.source == case.origin.name else str(error)) from None


def _variants(table: StudyTable, case: ValidatedCase) -> list[Variant]:
    problems: list[Problem] = []
    variants = []
    for name, given in table.scenarios.items():
        for path in _paths(given):
            if path.partition(".")[0] == "study":
                problems.append(Problem(f"scenarios.{quoted(name)}", f"cannot change {quoted(path)}, the study itself"))
        try:
            variants.append(Variant(name, _paths(given), _changed(case, _paths(given))))
        except InputError as error:
            problems += [Problem(f"scenarios.{quoted(name)}", line) for line in str(error).splitlines()]
    if problems:
        raise InputError(problems)
    return variants or [Variant(None, {}, case)]


def clashes(variants: Sequence[Variant], variables: Sequence[tuple[str, Variable]]) -> Iterator[Problem]:
    """Paths that are given values twice, of which one would be lost, and names that two columns would share."""
    setters = {path: f"the scenario {quoted(variant.name)}" for variant in variants for path in variant.changes}
    names = dict.fromkeys(["run", "scenario", "in_spec", "failure", "warnings"], "a column of study.csv")
    for where, one in variables:
        # A table takes the place of every key in it.
        taken = [set_ for path in one.paths for set_ in setters if f"{set_}.".startswith(f"{path}.")]
        if taken and one.effect == "set":
            yield Problem(where, f"{quoted(taken[0])} is also set by {setters[taken[0]]}")
        elif one.name in names:
            yield Problem(where, f"the name is taken by {names[one.name]}")
        setters |= dict.fromkeys(one.paths if one.effect == "set" else (), where)
        names[one.name] = where


def _try_points(study: Study, case: ValidatedCase) -> None:
    """A value that makes an invalid case is a failed run, but a study with no valid point is a mistake."""
    middles = [(one, float(spread.quantile(np.array([0.5]))[0])) for one, spread in study.uncertain]
    drawn = [Setting(one, Quantity(value, one.unit or ""), value) for one, value in middles]
    for variant in study.variants:
        refusals: list[InputError] = []
        for settings in itertools.islice(itertools.product(*study.axes), MOST_TRIALS):
            try:
                _changed(case, variant.changes_for([settings, drawn]))
                break
            except InputError as error:
                refusals.append(error)
        else:
            if math.prod(map(len, study.axes)) <= MOST_TRIALS:
                within = f" of the scenario {quoted(variant.name)}" if variant.name else ""
                lines = str(refusals[0]).splitlines()
                raise InputError([Problem("", f"no point{within} is a valid case: {line}") for line in lines])


def _trend_unit(tag: str, unit: str, variants: Sequence[Variant]) -> None:
    for variant in variants:
        variant.case.scenario.require_unit(tag, unit)


def read(given: Any, case: ValidatedCase) -> Study:
    table = StudyTable.read(given)
    variants = _variants(table, case)
    problems: list[Problem] = []
    axes, uncertain, spec, placed = [], [], {}, []
    for name, axis in table.grid.items():
        with collecting(problems, where := f"grid.{quoted(name)}"):
            axes.append(axis.settings(name, variants))
            placed.append((where, axes[-1][0].variable))
    for name, entry in table.uncertain.items():
        with collecting(problems, where := f"uncertain.{quoted(name)}"):
            one = variable(name, entry, list(entry.numbers.values()), variants)
            if one.unit is None:
                raise InputError("is not a number; put its choices on the grid")
            uncertain.append((one, entry.resolved(one)))
            placed.append((where, one))
    problems += clashes(variants, placed)
    for metric, bounds in table.spec.items():
        with collecting(problems, f"spec.{quoted(metric)}"):
            spec[metric] = _limits(metric, bounds)
    for metric, unit in table.report.items():
        with collecting(problems, f"report.{quoted(metric)}"):
            scale(unit)
    for tag, unit in (table.trends or {}).items():
        with collecting(problems, f"trends.{quoted(tag)}"):
            _trend_unit(tag, unit, variants)
    metrics = table.report | {metric: limits.unit for metric, limits in spec.items() if metric not in table.report}
    study = Study(table, variants, axes, uncertain, spec, metrics)
    if (count := len(variants) * math.prod(map(len, axes)) * study.samples) > MOST_RUNS:
        problems.append(Problem("", f"has {count:,} runs; the limit is {MOST_RUNS:,}"))
    if problems:
        raise InputError(problems)
    _try_points(study, case)
    return study
