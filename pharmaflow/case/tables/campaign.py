"""`[campaign]`: tracer tests at many conditions, from which each unit's RTD and its law are fitted in turn."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Literal

from pharmaflow.errors import InputError, Problem, collect_problems, quoted, suggest
from pharmaflow.flowsheet.plant import Plant, reachable
from pharmaflow.historian.options import ReadOptions
from pharmaflow.parameters import Measure, Parameters
from pharmaflow.quantities import Quantity
from pharmaflow.units.balances.rtd_unit import RtdUnit

if TYPE_CHECKING:
    from pharmaflow.case.validation import ValidatedCase


def _units_with_rtd(plant: Plant) -> list[str]:
    return [name for name, unit in plant.units.items() if isinstance(unit, RtdUnit) and unit.rtd]


class LawFitOptions(Parameters):
    """How a law for the mean residence time is fitted."""

    power: Annotated[Quantity, Measure("", above=0, most=10)] = Quantity(2.0)
    """The power of the flow in the law "flow"."""
    weights: Literal["error", "variance", "equal"] = "error"
    """Divide each squared residual by the mean's error, as Hurley does; by its square; or by nothing."""


class TracerTest(ReadOptions):
    """One tracer test. Tests at the same conditions are replicates. Each option of `read` is a key too."""

    file: str
    """The export, relative to the case."""
    signal: str | None = None
    """The column that holds the tracer, if the file has several."""
    into: str
    """The unit whose inlet the tracer entered."""
    at: str | None = None
    """The unit at whose outlet it was measured. By default, the same."""
    flow: Annotated[Quantity, Measure("kg/h", above=0)]
    """The line's throughput."""
    speed: dict[str, Annotated[Quantity, Measure("rpm", above=0)]] = {}  # noqa: RUF012 - pydantic copies defaults
    """Speeds by unit, where they differ from the case's."""
    start: str | None = None
    """When the tracer went in: "1 min" or "14:05:30". By default, at 0."""
    since: str | None = None
    """Earlier samples are left out. By default, those before the baseline had settled."""
    end: str | None = None
    """Later samples are left out."""
    test: Literal["pulse", "step"] = "pulse"
    """How the tracer was added."""
    baseline: Literal["constant", "drift"] = "constant"
    """What the signal would be without tracer."""

    def path(self, plant: Plant) -> list[str]:
        """The units with hold-up that the tracer passed."""
        for key, name in (("into", self.into), ("at", self.at), *((f"speed.{name}", name) for name in self.speed)):
            if name is not None and name not in plant.units:
                raise InputError(f"no unit {quoted(name)}{suggest(name, plant.units)}", where=key)
        visited = [self.into]
        while visited[-1] != (self.at or self.into):
            targets = [link.target for link in plant.links if link.source == visited[-1] and link.target]
            if len(targets) != 1 or targets[0] in visited:
                raise InputError(f"no single line leads from {quoted(self.into)} to {quoted(self.at)}", where="at")
            visited += targets
        downstream = reachable(visited[-1:], [(link.source, link.target) for link in plant.links if link.target])
        if any(link.source in downstream and link.target in visited[:1] for link in plant.links):
            raise InputError("a recycle would bring the tracer round again, which this fit does not allow for")
        if others := [name for name in visited if plant.units[name].has_holdup and name not in _units_with_rtd(plant)]:
            raise InputError(f"the tracer passes {quoted(others[0])}, which has no rtd; use `estimate` for such a line")
        return [name for name in visited if name in _units_with_rtd(plant)]


class CampaignTable(LawFitOptions):
    """Tracer tests at many conditions, from which each unit's RTD and its law are fitted in turn."""

    units: tuple[str, ...]
    """The units to fit, in order. A test fits the last of them on its way; other units keep the case's RTD."""
    tests: tuple[TracerTest, ...]
    """The tests."""

    def check_parameters(self) -> Iterator[Problem]:
        if not self.units or len(set(self.units)) < len(self.units):
            yield Problem("units", "must name at least one unit, and each only once")

    def fitted_unit(self, trial: TracerTest, plant: Plant) -> str:
        """The unit that a test fits."""
        if not (fitted := [name for name in self.units if name in trial.path(plant)]):
            raise InputError("its tracer passes none of campaign.units")
        return fitted[-1]


TABLE = CampaignTable


def read(table: object, case: "ValidatedCase") -> CampaignTable:
    spec, plant = CampaignTable.read(table), case.scenario.plant
    with_rtd = _units_with_rtd(plant)
    problems = [
        Problem("units", f"no unit {quoted(name)} has an rtd{suggest(name, with_rtd)}")
        for name in spec.units
        if name not in with_rtd
    ]
    fitted_units = set()
    for index, trial in enumerate(spec.tests if not problems else ()):
        with collect_problems(problems, f"tests.{index}"):
            fitted_units.add(spec.fitted_unit(trial, plant))
    cause = "no test fits {}; list a unit after those that it is seen through"
    problems = problems or [
        Problem("units", cause.format(quoted(name))) for name in spec.units if name not in fitted_units
    ]
    if problems:
        raise InputError(problems)
    return spec
