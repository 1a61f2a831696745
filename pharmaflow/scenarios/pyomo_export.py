"""The outcome of `Case.to_pyomo`: a case, idealised if need be, as a Pyomo model."""

from collections.abc import Iterable, Mapping
from typing import Any

from pharmaflow.case.validation import ValidatedCase
from pharmaflow.case.vary import number_at
from pharmaflow.errors import InputError, Problem, collect_problems, errors_in_source, quoted
from pharmaflow.flowsheet.aliases import PyomoBlock
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.export.free import FreeParameter
from pharmaflow.flowsheet.solve.export.model import export_model
from pharmaflow.flowsheet.solve.export.pulses import burst_length
from pharmaflow.parameters import flatten
from pharmaflow.quantities import Quantity, scale, show_time


def _without_paths(event: Mapping[str, Any], paths: Iterable[str]) -> dict[str, Any] | None:
    """Return an event that no longer changes these paths or what is under them; None if it then does nothing."""
    prefixes, kept = tuple(f"{path}." for path in paths), dict(event)
    for verb in ("set", "ramp"):
        changes = flatten(kept.pop(verb, {}))
        if remaining := {path: value for path, value in changes.items() if not f"{path}.".startswith(prefixes)}:
            kept[verb] = remaining
    if "ramp" not in kept:
        kept.pop("over", None)
    return kept if kept.keys() & {"set", "ramp", "pulse"} else None


def idealise_case(case: ValidatedCase) -> tuple[ValidatedCase, list[str]]:
    """Return the case with each unit in its continuous form, and a sentence for each that has changed."""
    changes: dict[str, Any] = {}
    notes = []
    for name, unit in case.scenario.plant.units.items():
        if idealisation := unit.idealise():
            changes |= {f"{name}.{key}": value for key, value in idealisation.changes.items()}
            notes.append(f"{name} {idealisation.description}.")
    if not changes:
        return case, []
    events = [event for given in case.table.get("events", ()) if (event := _without_paths(given, changes))]
    if dropped := len(case.table.get("events", ())) - len(events):
        notes.append(f"{dropped} of the events changed only what is idealised, and so are left out.")
    tuned = [name for name, unit in case.scenario.plant.units.items() if getattr(unit, "tuning", None)]
    notes += [f"{name} is tuned by its rule for the idealised plant." for name in tuned]
    idealised = case.changed(changes | {"events": events, "outputs": None})
    # An idealised unit may lack a result, as a feeder that is never refilled lacks its weight.
    lost = case.scenario.readings.keys() - idealised.scenario.readings.keys()
    outputs = {tag: unit for tag, unit in case.given_outputs.items() if tag not in lost}
    return idealised.changed({"outputs": outputs}) if outputs else idealised, notes


def _read_free(case: ValidatedCase, paths: Iterable[str]) -> dict[FreeParameter, str]:
    """Return each parameter with the unit in which the case gives it."""
    problems: list[Problem] = []
    units = {}
    for path in dict.fromkeys(paths):
        with collect_problems(problems, f"free.{quoted(path)}"):
            value, kind = number_at(case, str(path))
            if path in case.scenario.drivers:
                raise InputError(f"is set by the controller {quoted(case.scenario.drivers[path])}")
            if value is None:
                raise InputError("has no value; give it one in the case")
            if kind.whole:
                raise InputError("is a whole number, which decides the structure of the equations")
            units[FreeParameter(path, float(value), abs(value) or scale(value.unit).factor)] = value.unit
    if problems:
        raise InputError(problems)
    return units


def export_case(case: ValidatedCase, free: Iterable[str], *, continuous: bool) -> PyomoBlock:
    """Return the model. Its `idealisations` are sentences that say what `continuous` changed."""
    with errors_in_source(case.origin.name):
        events = len(case.scenario.events)
        case, notes = idealise_case(case) if continuous else (case, [])
        units = _read_free(case, free)
        if len(case.scenario.events) < events and any(one.path.startswith("events.") for one in units):
            cause = "idealising leaves out some events, and so renumbers the rest; export case.idealised() instead"
            raise InputError(cause, where="free")

        def scenario_at(values: Array) -> Scenario:
            pairs = zip(units.items(), values.tolist(), strict=True)
            return case.changed({one.path: Quantity(value, unit) for (one, unit), value in pairs}).scenario

        model = export_model(case.scenario, continuous=continuous, free=list(units), scenario_at=scenario_at)
    if case.scenario.pulses:
        notes.append(f"Each pulse enters over {show_time(burst_length(case.scenario))}, and not at an instant.")
    model.idealisations = notes
    return model
