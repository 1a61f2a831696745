"""`[correction]`: the measurements by which a Kalman filter corrects the prediction, and how far it may."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, NamedTuple

from pydantic import BeforeValidator

from pharmaflow.case.columns import ErrorSize
from pharmaflow.case.measurements import read_error_size
from pharmaflow.case.vary import by_path
from pharmaflow.errors import InputError, Problem, collect_problems, quoted, suggest
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.parameters import Instant, Measure, Parameters, Period
from pharmaflow.quantities import Quantity, scale
from pharmaflow.units.diverter import diverters

if TYPE_CHECKING:
    from pharmaflow.case.validation import ValidatedCase

_Share = Annotated[Quantity, Measure("%", above=0, most=0.5)]


class Instrument(Parameters):
    """An analyser or an assay that corrects the prediction."""

    sd: ErrorSize
    """The standard deviation of one result's error."""
    offset_sd: ErrorSize | None = None
    """The standard deviation of an offset in all its results, which is then estimated too. By default it has none."""
    delay: Instant = Quantity(0.0, "s")
    """How long a result takes to come. Live, one is used when it comes, unless that takes twice this and 2 min more."""


class CorrectionTable(Parameters):
    """Corrects the feeders' calibration from measurements, in `live` and in a `run` on logs."""

    feeders: tuple[str, ...]
    """The feeders that may deliver more or less than they report."""
    measured: Annotated[dict[str, Instrument], BeforeValidator(by_path)]
    """The instrument of each measured tag that is used."""
    sd: _Share = Quantity(0.05, "%")
    """The standard deviation of each feeder's calibration error, before anything is measured."""
    max_error: _Share = Quantity(0.15, "%")
    """The correction of a feeder's calibration stops at this, either way."""
    drift_time: Period = Quantity(4 * 3600.0, "h")
    """The time in which a calibration error or an offset wanders by its standard deviation."""
    alarm: _Share = Quantity(0.03, "%")
    """The alarm is raised while the corrected and the plain potency are further apart than this."""

    def check_parameters(self) -> Iterator[Problem]:
        if not self.feeders:
            yield Problem("feeders", "name at least one")
        if not self.measured:
            yield Problem("measured", 'name at least one, such as measured."blender.fraction.api" = { sd = "0.3 %" }')


TABLE = CorrectionTable


class InstrumentErrors(NamedTuple):
    """An instrument's keys in SI."""

    sd: float
    offset_sd: float
    delay: float


@dataclass(frozen=True, eq=False)
class CorrectionSetup:
    """The `[correction]` table, bound to the model."""

    table: CorrectionTable
    instruments: Mapping[str, InstrumentErrors]

    @property
    def paths(self) -> list[str]:
        """The parameters that are estimated."""
        return [f"{name}.calibration_error" for name in dict.fromkeys(self.table.feeders)]


def potency_tags(scenario: Scenario) -> list[str]:
    """Return the tags of the gates' potencies or, if there is no gate, those of any other unit."""
    at_gates = [f"{name}.potency" for name in diverters(scenario)]
    return at_gates or [tag for tag in scenario.readings if tag.endswith(".potency")]


def read(given: object, case: "ValidatedCase") -> CorrectionSetup:
    table, scenario, instruments = CorrectionTable.read(given), case.scenario, {}
    feeders = [name for name in scenario.plant.units if f"{name}.calibration_error" in scenario.numbers]
    problems = [
        Problem("feeders", f"no feeder {quoted(name)}{suggest(name, feeders)}")
        for name in table.feeders
        if name not in feeders
    ]
    for tag, instrument in table.measured.items():
        with collect_problems(problems, f"measured.{quoted(tag)}"):
            unit = scale(scenario.reading(tag).unit)
            sd, offset_sd = (read_error_size(getattr(instrument, key), unit, key) for key in ("sd", "offset_sd"))
            instruments[tag] = InstrumentErrors(sd or 0.0, offset_sd or 0.0, float(instrument.delay))
    if not potency_tags(scenario):
        problems.append(Problem("", "has no potency to correct; add a diverter, or a tablet press with a label claim"))
    if problems:
        raise InputError(problems)
    return CorrectionSetup(table, instruments)
